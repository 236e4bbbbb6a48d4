"""Read TOML and JSON scenario files as people save them."""

import codecs
import csv
import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypeVar

from diaggym.base.errors import ModelError
from diaggym.base.validation import plain, shown

_Value = TypeVar("_Value")

SUFFIXES = (".toml", ".json")
MAX_BYTES = 1_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NAMED_LIST = r"(?<![\w-])([\w-]+)[\"']?\s*[=:]\s*\[([^][]*)\]"
_COMMA_ADVICE = "write a decimal point, no thousands separator, and a list as [0.6, 0.7]"


def read_fields(path: Path) -> dict[str, object]:
    """The file's keys and values as written. Errors leave naming the file to the caller."""
    if path.suffix.lower() not in SUFFIXES:
        raise ModelError("a scenario file must end in .toml or .json")
    try:
        with path.open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise ModelError(f"cannot read the file ({error.strerror})") from None
    if len(data) > MAX_BYTES:
        raise ModelError(f"the file is above the limit of {MAX_BYTES:,} bytes")
    text = decode_text(data).replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    for name, listed in re.findall(_NAMED_LIST, re.sub(r"#.*", "", text)):
        if not name.lower().endswith("names"):
            check_commas(name, listed)
    language = path.suffix[1:].upper()
    try:
        if language == "TOML":
            return tomllib.loads(text)
        content = json.loads(text, object_pairs_hook=plain_keys)
    except ModelError:
        raise
    except (ValueError, RecursionError) as error:
        raise ModelError(_syntax_message(language, text, str(error))) from None
    if not isinstance(content, dict):
        raise ModelError("the file must hold one JSON object of fields")
    return content


def plain_keys(pairs: Iterable[tuple[object, _Value]]) -> dict[str, _Value]:
    """Keys in snake case, so that `Base-Rate` and `baseRate` are `base_rate`."""
    found: dict[str, _Value] = {}
    for key, value in pairs:
        name = re.sub(r"[-\s]+|(?<=[a-z])(?=[A-Z])", "_", str(key).strip()).lower()
        if name in found:
            raise ModelError(f"{shown(name)} is given twice")
        found[name] = value
    return found


def has_range(name: str, value: object) -> bool:
    """Whether a value, or an entry of a list, is written as a range: in braces or as a mapping."""
    entries = listed if isinstance(listed := plain(value), list) else [value]
    return name != "test_names" and any(
        isinstance(entry, Mapping) or (isinstance(entry, str) and "{" in entry) for entry in entries
    )


def unquote(name: str, value: object) -> object:
    """Turn a value given as text, or a list of such, into the real thing."""
    value = plain(value)
    if name == "test_order":
        return value.strip().strip("\"'").lower() if isinstance(value, str) else value
    if name == "test_names":
        return _unquote_names(value) if isinstance(value, str) else value
    if isinstance(value, list):
        return [_unquote_number(f"{name}[{i}]", entry) for i, entry in enumerate(value)]
    if isinstance(value, str):
        text = value.strip()
        if text.startswith("[") and text.endswith("]"):
            check_commas(name, text[1:-1])
            return unquote(name, text[1:-1].split(",") if text[1:-1].strip() else [])
        if text.lower() in ("none", "null") or (name, text.lower()) == ("max_tests", "unlimited"):
            return None
    return _unquote_number(name, value)


def _unquote_names(text: str) -> list[str] | None:
    if text.strip().lower() in ("none", "null"):
        return None
    listed = text.strip().removeprefix("[").removesuffix("]")
    names = next(csv.reader([listed], skipinitialspace=True), [])
    return [name.strip().strip("'") for name in names]


def check_commas(name: str, listed: str) -> None:
    """`[1,5, 2,5]` parses as four numbers, but was surely meant as two."""
    if re.search(r"\d, ", listed) and re.search(r"(?<![\d.])\d+,\d+(?![\d.])", listed):
        raise ModelError(f"{name} has a decimal comma or uneven spacing: {_COMMA_ADVICE}")


def _unquote_number(name: str, value: object) -> object:
    if not isinstance(value, str):
        return plain(value)
    if re.search(r"\d,\s*\d", value):
        raise ModelError(f"{name} is {shown(value)}, and the comma is ambiguous: {_COMMA_ADVICE}")
    for convert in (int, float):
        try:
            return convert(value)
        except ValueError:
            continue
    raise ModelError(f"{name} must be a number, not {shown(value)}")


def decode_text(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Numbers are ASCII, so a wrong guess of code page can only garble a comment or a label.
    try:
        return data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        return data.decode(encoding or "cp1252", errors="replace")


def _syntax_message(language: str, text: str, problem: str) -> str:
    """The parser's complaint with the line that it is about, which names the field."""
    lines = text.split("\n")
    place = re.search(r"line (\d+),? column (\d+)", problem)
    if place is None or int(place[1]) > len(lines):
        return f"not valid {language}: {problem}"
    line = lines[int(place[1]) - 1]
    column = int(place[2])
    if re.search(r"\d,\d", line[max(column - 3, 0) : column + 1]):
        name = re.findall(r"([\w-]+)[\"']?\s*[=:]", line[:column]) or ["a number"]
        return f"line {place[1]}: {name[-1]} has a decimal comma or separator: {_COMMA_ADVICE}"
    return f"not valid {language}: {problem}: {shown(line.strip())}"
