"""The one place where bytes are decoded to text."""

import json
import re
from pathlib import Path
from typing import NamedTuple

import chardetng_py

from iclq_gym.errors import InputError

# The detector uses browsers' names, which in Python mean smaller sets of characters.
_CODECS = {"Shift_JIS": "cp932", "EUC-KR": "cp949", "Big5": "cp950"}


class Decoded(NamedTuple):
    text: str  # with plain newlines
    guessed_encoding: str | None  # the code page, if it was not given and is no form of Unicode


def decode(path: Path, data: bytes, encoding: str | None = None) -> Decoded:
    """The text of a file in Unicode or in a common code page."""
    guess = None
    try:
        text = data.decode(encoding or json.detect_encoding(data))
    except LookupError:
        raise InputError(f"encoding: {encoding!r} is unknown") from None
    except UnicodeError:
        if encoding:
            raise InputError(f"{path}: not valid {encoding} text") from None
        # No one detector serves: those that know UTF-16 garble short Western headers. This one gets
        # only the words, since it takes the signs of currency among numbers for letters.
        guess = chardetng_py.detect(b" ".join(re.findall(rb"[\x40-\xff]{3,}", data)))
        text = data.decode(_CODECS.get(guess, guess), errors="replace")
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path}: not a text file; if it is one, save it as UTF-8")
    text = text.replace("\ufeff", "").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return Decoded(text, guess)
