"""The one place where users' text files are decoded, and where words become numbers, and values words."""

from __future__ import annotations

import codecs
import re
from pathlib import Path
from typing import Any

from .errors import InputError

_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d+$)")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes) -> str:
    """Text with plain newlines, spaces and minus signs, from UTF-8, UTF-16 or UTF-32, or else from Windows-1252."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    head = data[:200]
    if encoding == "utf-8-sig" and head.count(0) > len(head) // 4:  # UTF-16 without a mark
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    for odd, plain in (("\r\n", "\n"), ("\r", "\n"), ("\u00a0", " "), ("\u2212", "-"), ("\x1a", "")):
        text = text.replace(odd, plain)
    return text


def read_text(path: Path) -> str:
    """The decoded contents of `path`, or an InputError that names it."""
    try:
        return decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.") from error


def to_number(word: str, bare_exponent: bool = False) -> float | None:
    """The number that `word` spells, also with Fortran's D exponent; None if it is none. It need not be finite.

    `bare_exponent` takes 1.0-100 too, as Fortran prints three-digit exponents. In columns that is two numbers touching.
    """
    word = word.lower().replace("d", "e")
    try:
        return None if "_" in word else float(_BARE_EXPONENT.sub("e", word) if bare_exponent else word)
    except ValueError:
        return None


def spelled(value: Any, digits: int = 15, separator: str = " ") -> str:
    """A setting's value in words. The `separator` stands between the numbers of a list."""
    if isinstance(value, dict):
        return " ".join(f"{key}={spelled(each, digits, separator)}" for key, each in value.items()) or "none"
    if isinstance(value, list | tuple):
        return separator.join(spelled(each, digits, separator) for each in value)
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return value if isinstance(value, str) else str(value).lower()
