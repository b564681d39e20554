"""Files as bytes and as documents."""

import json
import os
import tempfile
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

from iclq_gym.errors import InputError
from iclq_gym.formats.encodings import decode
from iclq_gym.limits import check_limit
from iclq_gym.model.arrays import without_numpy

PathLike = str | os.PathLike[str]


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


def read_document(path: Path) -> dict[str, Any]:
    """A TOML or JSON file's top-level table. The content decides which it is."""
    text = decode(path, read_bytes(path)).text.replace("\u00a0", " ")  # as pasted from a page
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
