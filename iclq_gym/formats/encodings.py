"""The one place where bytes are decoded to text."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from iclq_gym.errors import InputError, warn_user

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Each code page with its words for a date, which tell it where a header is too short to judge by.
_CODE_PAGES = {
    "gb18030": "日期",
    "big5": "日期",
    "cp932": "日付 年月日",
    "cp949": "날짜 일자",
    "cp1251": "Дата дата ДАТА",
    "cp1253": "Ημερομηνία",
}
# Accents seldom stand four in a row. Japanese kana are pairs whose second byte may be ASCII.
_FOREIGN_WORD = re.compile(rb"[\x81-\x9f\xa1-\xff]{4}|(?:[\x81-\x83][\x40-\xfc]){2}")
_SAMPLE_BYTES, _LEAST_SAMPLE_BYTES = 100_000, 500


class Decoded(NamedTuple):
    text: str  # with plain newlines
    guessed_encoding: str | None  # the code page, if it was not given and is no form of Unicode


def decode(path: Path, data: bytes, encoding: str | None = None) -> Decoded:
    """The text of a file in Unicode or in a common code page."""
    guess = None
    if not (encoding := encoding or _unicode_form(data)):
        western = "cp1252" if _decodes(data, "cp1252") else "latin-1"
        encoding = guess = _foreign_code_page(path, data) or western
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"encoding: {encoding!r} is unknown") from None
    except UnicodeError:
        raise InputError(f"{path}: not valid {encoding} text") from None
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path}: not a text file")
    text = text.replace("\ufeff", "").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return Decoded(text, guess)


def remark_on_guess(encoding: str) -> str:
    """What to tell a user whose file does not say how it is encoded."""
    return (
        f"it is not UTF-8, and seems to be {encoding}, which is a guess. If words look garbled, "
        "save it as UTF-8; for a history, encoding=... (--encoding) does too"
    )


def _unicode_form(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) / 4:
            return encoding
    return "utf-8" if _decodes(data, "utf-8") else None


def _foreign_code_page(path: Path, data: bytes) -> str | None:
    """Only for text that is plainly not Western, since on Western text the guess is often wrong."""
    sample = b"\n".join(line for line in data[:_SAMPLE_BYTES].splitlines() if not line.isascii())
    if b"\0" in sample:
        return None
    possible = [page for page in _CODE_PAGES if _decodes(data, page)]
    guess = next((page for page in possible if _names_a_date(sample, page)), None)
    if possible and not guess and _FOREIGN_WORD.search(sample):
        from charset_normalizer import from_bytes

        repeated = (sample + b"\n") * (1 + _LEAST_SAMPLE_BYTES // len(sample))  # it trusts no less
        best = from_bytes(repeated, cp_isolation=possible).best()
        guess = best.encoding if best else None
    if guess:
        warn_user(f"{path.name}: {remark_on_guess(guess)}")
    return guess


def _names_a_date(sample: bytes, page: str) -> bool:
    return any(word.encode(page) in sample for word in _CODE_PAGES[page].split())


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
