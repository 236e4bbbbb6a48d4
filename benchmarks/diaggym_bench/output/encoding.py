"""Print on a console of any encoding: what it lacks is spelled out in ASCII."""

import codecs
import unicodedata
from typing import TextIO

_HANDLER = "diaggym.spell_out"
_SPELLINGS = {
    "±": "+/-",
    "−": "-",
    "–": "-",
    "×": "x",
    "·": "*",
    "…": "...",
    "∞": "inf",
    "≤": "<=",
    "≥": ">=",
    "≈": "~",
    "→": "->",
    "─": "-",
    "│": "|",
    "├": "+",
    "└": "+",
}


def make_forgiving(*streams: TextIO) -> None:
    """Let each stream spell out what it cannot encode, where it would raise an error."""
    for stream in streams:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=_HANDLER)


def writable(text: str, stream: TextIO) -> str:
    """The text, with what the stream cannot encode spelled out."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


def _spelling(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK") and name.split()[-1].isalpha():
        return name.split()[-1].lower().replace("lamda", "lambda")
    return _SPELLINGS.get(character) or ascii(character)[1:-1]


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelling, error.object[error.start : error.end])), error.end


codecs.register_error(_HANDLER, _spell_out)
