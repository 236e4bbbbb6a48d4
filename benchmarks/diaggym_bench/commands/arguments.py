"""Read the small languages of the options."""

from pathlib import Path

from diaggym import EXTENDED_SCENARIOS, SCENARIOS
from diaggym.toolkit import InputError, plain_keys

PICTURE_SUFFIXES = (".png", ".svg", ".pdf")
_GROUPS = {"all": SCENARIOS, "extended": EXTENDED_SCENARIOS}


def names(listing: str) -> list[str]:
    return [name.strip() for name in listing.split(",") if name.strip()]


def scenarios(listing: str) -> list[str]:
    if Path(listing).suffix and "," in listing and Path(listing).is_file():
        return [listing]
    return [scenario for name in names(listing) for scenario in _GROUPS.get(name, [name])]


def assignments(texts: list[str]) -> dict[str, str]:
    """`field=value` pairs. The values stay text, which `load_model` reads."""
    for text in texts:
        if "=" not in text:
            raise InputError(f"--set takes field=value, such as base_rate=0.3, not {text!r}")
    return plain_keys(text.partition("=")[::2] for text in texts)


def check_picture(path: Path) -> None:
    if path.suffix.lower() not in PICTURE_SUFFIXES:
        raise InputError(f"{path}: a picture must end in {', '.join(PICTURE_SUFFIXES)}")
