"""Read the values of command-line options: lists of names, seeds and `field=value` pairs."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from diaggym import EXTENDED_SCENARIOS, SCENARIOS
from diaggym.toolkit import InputError, plain_keys, whole_number

_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")
_GROUPS = {"all": SCENARIOS, "extended": EXTENDED_SCENARIOS}


def read_names(listing: str) -> list[str]:
    """The items between commas, without empty ones."""
    return [name.strip() for name in listing.split(",") if name.strip()]


def read_scenarios(listing: str) -> list[str]:
    """Names and files, with each group written out. A file's own name may have commas."""
    if Path(listing).suffix and "," in listing and Path(listing).is_file():
        return [listing]
    return [scenario for name in read_names(listing) for scenario in _GROUPS.get(name, [name])]


def read_seeds(listings: list[str]) -> int | Iterator[int]:
    """One number is a count. Otherwise they are seeds, and ranges of them such as 100-104."""
    counts = [text for text in listings if not re.search(r",|\d\s*-", text)]
    if counts and len(listings) > 1:
        raise InputError(
            f"--seeds {counts[0]} is a number of seeds, which cannot be added to others: list them "
            "all, as in --seeds 100,101"
        )
    if counts:
        return whole_number("--seeds", counts[0], 1)
    ranges = []
    for word in read_names(",".join(listings)):
        ends = [
            whole_number("each of --seeds", end)
            for end in re.split(r"(?<=\d)\s*-", word, maxsplit=1)
        ]
        if ends[0] > ends[-1]:
            raise InputError(f"--seeds {word} runs backwards")
        ranges.append(range(ends[0], ends[-1] + 1))
    return itertools.chain(*ranges)


def read_assignments(texts: list[str]) -> dict[str, str]:
    """`field=value` pairs. The values stay text, which `load_model` reads."""
    pairs = []
    for text in texts:
        field, equals_sign, value = text.partition("=")
        if not equals_sign:
            raise InputError(f"--set takes field=value, such as base_rate=0.3, not {text!r}")
        pairs.append((field, value))
    return plain_keys(pairs)


def check_picture_suffix(path: Path) -> None:
    if path.suffix.lower() not in _PICTURE_SUFFIXES:
        raise InputError(f"{path}: a picture must end in {', '.join(_PICTURE_SUFFIXES)}")
