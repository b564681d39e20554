"""The one place where bytes are decoded to text."""

import json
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
    # Two calls, since the detectors that know UTF-16 garble short Western headers.
    used = encoding or json.detect_encoding(data)
    if not encoding and used == "utf-8":
        used = chardetng_py.detect(data, allow_utf8=True)
    try:
        text = data.decode(_CODECS.get(used, used))
    except LookupError:
        raise InputError(f"encoding: {used!r} is unknown") from None
    except UnicodeError:
        raise InputError(f"{path}: not valid {used} text") from None
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path}: not a text file; if it is one, save it as UTF-8")
    text = text.replace("\ufeff", "").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return Decoded(text, None if encoding or used.lower().startswith("utf") else used)
