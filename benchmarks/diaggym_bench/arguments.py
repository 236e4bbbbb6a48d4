"""Read the small languages of the options."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from diaggym import EXTENDED_SCENARIOS, SCENARIOS
from diaggym.toolkit import InputError, plain_keys, whole_number

PICTURE_SUFFIXES = (".png", ".svg", ".pdf")
_GROUPS = {"all": SCENARIOS, "extended": EXTENDED_SCENARIOS}


def names(listing: str) -> list[str]:
    return [name.strip() for name in listing.split(",") if name.strip()]


def scenarios(listing: str) -> list[str]:
    if Path(listing).suffix and "," in listing and Path(listing).is_file():
        return [listing]
    return [scenario for name in names(listing) for scenario in _GROUPS.get(name, [name])]


def seeds(listings: list[str]) -> int | Iterator[int]:
    """One number is a count. Otherwise they are seeds, and ranges of them such as 100-104."""
    spans, counts = [], [text for text in listings if not re.search(r",|\d\s*-", text)]
    if counts and len(listings) > 1:
        raise InputError(
            f"--seeds {counts[0]} is a number of seeds, which cannot be added to others: list them "
            "all, as in --seeds 100,101"
        )
    if counts:
        return whole_number("--seeds", counts[0], 1)
    for word in names(",".join(listings)):
        ends = [
            whole_number("each of --seeds", end)
            for end in re.split(r"(?<=\d)\s*-", word, maxsplit=1)
        ]
        if ends[0] > ends[-1]:
            raise InputError(f"--seeds {word} runs backwards")
        spans.append(range(ends[0], ends[-1] + 1))
    return itertools.chain(*spans)


def assignments(texts: list[str]) -> dict[str, str]:
    """`field=value` pairs. The values stay text, which `load_model` reads."""
    for text in texts:
        if "=" not in text:
            raise InputError(f"--set takes field=value, such as base_rate=0.3, not {text!r}")
    return plain_keys(text.partition("=")[::2] for text in texts)


def check_picture(path: Path) -> None:
    if path.suffix.lower() not in PICTURE_SUFFIXES:
        raise InputError(f"{path}: a picture must end in {', '.join(PICTURE_SUFFIXES)}")
