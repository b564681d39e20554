"""Keeps compiled kernels on disk.

Numba's own cache misses a change in a function or constant of another file, fails where no folder
is writable, and has an index that processes overwrite for each other. Here a file's name says all
that its content depends on, and it appears whole or not at all.

This uses Numba's internals. Any failure, as from a change in them, only means compiling again.
"""

import hashlib
import os
import pickle
import sys
from collections.abc import Iterator
from contextlib import suppress
from contextvars import Context
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
import numpy as np
import platformdirs
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from iclq_gym.atomic import write_atomically
from iclq_gym.kernels.fingerprint import fingerprint

_DIGITS = 16  # of each digest in a file's name


class KernelCache(NullCache):
    """It reads from any of its folders, and writes to the first that allows it, if one does."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        for folder in self._folders():
            with suppress(Exception):
                target_context.refresh()
                path = folder / self._file_name(sig, target_context.codegen())
                return CompileResult._rebuild(target_context, *pickle.loads(path.read_bytes()))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        for folder in self._folders():
            with suppress(Exception):
                if not cres.library.has_dynamic_globals:  # addresses hold in this process only
                    path = folder / self._file_name(sig, cres.codegen)
                    # In a new context, since a caller's may forbid writing to files.
                    Context().run(write_atomically, path, dumps(cres._reduce()))
                    _remove_other_versions(path)
                return

    @cached_property
    def _version(self) -> str:
        return _digest(fingerprint(self._function), numba.__version__, np.__version__)

    def _file_name(self, signature: Any, codegen: Any) -> str:
        """The function, who may run it, and its version. Installs may share a folder."""
        function = self._function
        user = _digest(signature, codegen.magic_tuple(), sys.version, function.__code__.co_filename)
        return f"{function.__qualname__}-{user}-{self._version}.nbc"

    def _folders(self) -> Iterator[Path]:
        if chosen := os.environ.get("NUMBA_CACHE_DIR"):
            yield Path(chosen) / "iclq-gym"
            return
        yield Path(self._function.__code__.co_filename).parent / "__pycache__"
        with suppress(KeyError, RuntimeError):  # a user without a home
            if (own := platformdirs.user_cache_path("iclq-gym")).is_absolute():
                yield own


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:_DIGITS]


def _remove_other_versions(current: Path) -> None:
    for path in current.parent.glob(current.name.rpartition("-")[0] + "-*.nbc"):
        if path != current:
            path.unlink(missing_ok=True)
