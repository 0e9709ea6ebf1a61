"""Print to any terminal, whatever its encoding and whatever the user's text holds."""

import codecs
import io
import re
import sys
import unicodedata

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_PLAIN = {"−": "-", "–": "-", "—": "-", "─": "-", "×": "x", "…": "...", "≥": ">=", "≤": "<="}
_GREEK = "GREEK SMALL LETTER "


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    name = unicodedata.name(character, "")
    if name.startswith(_GREEK):
        return name.removeprefix(_GREEK).lower().replace("lamda", "lambda"), error.start + 1
    return _PLAIN.get(character, ascii(character)[1:-1]), error.start + 1


def spell_out_what_cannot_be_shown() -> None:
    """Write ``lambda`` for λ, and escapes for the rest, where the encoding lacks them."""
    codecs.register_error("cqrkit", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="cqrkit")


def _escaped(text: str) -> str:
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def show(text: str) -> None:
    """Print a result."""
    print(_escaped(text))


def report(kind: str, message: str) -> None:
    """Print an error or a warning on one line."""
    if sys.stderr is not None:
        print(f"cqrkit: {kind}: {_escaped(' '.join(message.splitlines()))}", file=sys.stderr)
