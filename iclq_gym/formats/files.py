"""The one place where files are decoded."""

import codecs
import json
import os
import re
import tempfile
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

from iclq_gym.errors import InputError, warn_user
from iclq_gym.limits import check_limit
from iclq_gym.model.arrays import without_numpy

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["gb18030", "big5", "cp932", "cp949", "cp1251", "cp1253"]
_FOREIGN_WORD = re.compile(rb"[\x81-\x9f\xa1-\xff]{4}")  # accents seldom stand four in a row
_SAMPLE_BYTES = 100_000


def read_bytes(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: not a regular file")
        check_limit(str(path), path.stat().st_size, "bytes")
        return path.read_bytes()
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}") from None


def decode(path: Path, data: bytes, encoding: str | None = None) -> str:
    """The text of a file in Unicode or in a common code page, with plain newlines."""
    encoding = encoding or _detect_encoding(path, data)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"encoding: {encoding!r} is unknown") from None
    except UnicodeError:
        raise InputError(f"{path}: not valid {encoding} text") from None
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path}: not a text file")
    return text.replace("\ufeff", "").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _detect_encoding(path: Path, data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) / 4:
            return encoding
    if _decodes(data, "utf-8"):
        return "utf-8"
    if (guess := _guess_code_page(data)) and _decodes(data, guess):
        warn_user(
            f"{path.name}: it is not UTF-8, and seems to be {guess}. If names look garbled, save "
            "it as UTF-8; for a history, encoding=... (--encoding) does too"
        )
        return guess
    return "cp1252" if _decodes(data, "cp1252") else "latin-1"


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _guess_code_page(data: bytes) -> str | None:
    """Only for text that is plainly not Western, since on Western text the guess is often wrong."""
    lines = [line for line in data[:_SAMPLE_BYTES].splitlines() if not line.isascii()]
    if not any(map(_FOREIGN_WORD.search, lines)):
        return None
    from charset_normalizer import from_bytes

    best = from_bytes(b"\n".join(lines), cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else None


def read_document(path: Path) -> dict[str, Any]:
    """A TOML or JSON file's top-level table. The content decides which it is."""
    text = decode(path, read_bytes(path)).replace("\u00a0", " ")  # as pasted from a page
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    is_json = text.lstrip().startswith("{") or path.suffix.lower() == ".json"
    try:
        document = json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    if not isinstance(document, dict):
        raise InputError(f"{path}: expected a table of keys at the top level")
    return document


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = dict(pairs)
    if len(table) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"the key {key!r} is given twice")
    return table


def check_format(where: object, version: object, newest: int) -> None:
    version = without_numpy(version)
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        raise InputError(f"{where}: format_version must be a number from 1, not {version!r:.40}")
    if version > newest:
        raise InputError(
            f"{where}: format version {version} is newer than this release reads ({newest}); "
            "upgrade iclq-gym"
        )


def make_writable_folder(folder: Path, refusal: str) -> None:
    """Make a folder if need be, and try it. An InputError gives `refusal`, and then the cause."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"0")
    except OSError as error:
        raise InputError(f"{refusal}: {error.strerror}") from None
