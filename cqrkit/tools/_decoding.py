"""From the bytes of a file to its text."""

import codecs
import re
from collections.abc import Sequence

import charset_normalizer

from ..errors import CqrkitWarning, DataError, ParameterError
from ..support._arguments import quote
from ..support._runtime import warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gb18030", "cp949", "cp950", "cp874", "mac_roman", "cp850", "koi8_r"),
)
_SAMPLE_BYTES = 65536
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}")


def decode(raw: bytes, encoding: str | None, names: Sequence[str]) -> str:
    """Decode a file. The column ``names`` it should hold can tell one code page from another."""
    encoding = encoding or _unicode_form(raw)
    if encoding:
        text = _decode_as(raw, encoding)
    elif control := _CONTROL.search(raw[:_SAMPLE_BYTES].decode("latin-1")):
        raise _not_text(control.string, control.start())
    else:
        text = _attempt(raw, "utf-8") or _decode_legacy(raw, names)
    if "\x00" in text:
        raise _not_text(text, text.index("\x00"))
    return text.replace("\ufeff", "").rstrip("\x1a")


def _not_text(text: str, place: int) -> DataError:
    line = text.count("\n", 0, place) + 1
    return DataError(
        f"The file is not readable as text: line {line} has the character {quote(text[place])}. "
        "Remove it, save the file as CSV, TSV or xlsx, uncompressed, or name its encoding with "
        "--encoding."
    )


def _unicode_form(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # In UTF-16, digits and delimiters leave a zero in every other byte.
    sample = raw[:_SAMPLE_BYTES]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > max(len(sample) / 10, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_as(raw: bytes, encoding: str) -> str:
    try:
        return raw.decode(encoding)
    except LookupError:
        raise ParameterError(
            f"Unknown encoding {quote(encoding)}. Try utf-8, utf-16 or a code page such as cp1252."
        ) from None
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(
            f"Line {line} is not valid {encoding}. Name the file's encoding with --encoding."
        ) from None


def _attempt(raw: bytes, encoding: str) -> str:
    try:
        return raw.decode(encoding)
    except UnicodeError:
        return ""


def _decode_legacy(raw: bytes, names: Sequence[str]) -> str:
    telling = [name for name in names if not name.isascii()]
    for encoding in _CODE_PAGES if telling else ():
        text = _attempt(raw, encoding)
        if all(name in text for name in telling):
            return text
    damaged = raw.decode("utf-8", errors="replace")
    if len(re.findall(r"[^\x00-\x7f]", damaged)) > 2 * damaged.count("\ufffd"):
        line = damaged.count("\n", 0, damaged.index("\ufffd")) + 1
        raise DataError(
            f"The file is mostly UTF-8, but line {line} is not. Retype that line's special "
            "characters, or name the encoding with --encoding."
        )
    encoding = _likely_code_page(raw)
    text = _decode_as(raw, encoding)
    word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
    warn(
        CqrkitWarning(
            f"The file is not UTF-8 and was read as {encoding}, which gives "
            f"{quote(word[0] if word else '')}. If that is misspelt, use --encoding."
        )
    )
    return text


def _likely_code_page(raw: bytes) -> str:
    # Detection is unreliable on a few accented letters, which are most often Western.
    western = _attempt(raw, "cp1252")
    if western and not _NOT_WESTERN.search(western):
        return "cp1252"
    words = b" ".join(re.findall(rb"[A-Za-z\x80-\xff]{2,}", raw[: 16 * _SAMPLE_BYTES]))
    for match in charset_normalizer.from_bytes(words, cp_isolation=list(_CODE_PAGES)):
        if _attempt(raw, match.encoding):
            return match.encoding
    raise DataError(
        "The file is not UTF-8 and its encoding is unclear. Name it with --encoding, "
        "such as cp1252, or save the file as UTF-8."
    )
