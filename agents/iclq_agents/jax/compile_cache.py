"""Keeps our compiled loops on disk, and leaves the user's own settings and functions alone."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

_FOLDER = "jax_compilation_cache_dir"
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
_LEAST_SECONDS = 0.2  # what compiles faster than this is not worth a file
_MOST_BYTES = 256 * 2**20


@contextmanager
def cached_compilation() -> Iterator[None]:
    """What is compiled within this goes to our folder, unless the user has given JAX a cache."""
    before = {name: getattr(jax.config, name) for name in (_FOLDER, _THRESHOLD)}
    if before[_FOLDER] is not None or (folder := _own_folder()) is None:
        yield
        return
    try:
        _configure({_FOLDER: str(folder), _THRESHOLD: _LEAST_SECONDS})
        yield
    finally:
        _configure(before)
        _remove_oldest(folder)


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()  # or JAX would keep the folder that it first used


def _own_folder() -> Path | None:
    with suppress(OSError, KeyError, RuntimeError):  # a user without a home that is writable
        folder = platformdirs.user_cache_path("iclq-gym") / "jax"
        folder.mkdir(parents=True, exist_ok=True)
        return folder if os.access(folder, os.W_OK) else None
    return None


def _remove_oldest(folder: Path) -> None:
    with suppress(OSError):  # another process is doing the same
        files = [(path.stat(), path) for path in folder.rglob("*") if path.is_file()]
        kept = 0
        for facts, path in sorted(files, key=lambda pair: -pair[0].st_mtime):
            kept += facts.st_size
            if kept > _MOST_BYTES:
                path.unlink()
