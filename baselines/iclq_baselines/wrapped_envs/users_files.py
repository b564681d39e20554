"""Keeps the copies of a user's wrappers from writing to the user's files.

A file that a wrapper holds open is left out of its copies, by `copying.py`. This covers the two
other ways in which a wrapper logs its episodes: it opens a file by name, or it calls a logger.
"""

import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

from iclq_gym.errors import InputError

_IN_A_COPY = ContextVar("in_a_copy", default=False)
_WRITING = os.O_WRONLY | os.O_RDWR
_COMPILED_CODE = re.compile(r"\.(pyc|nbi|nbc)\b")  # which an import or Numba keeps


class WritesFile(InputError):
    """A copy of a wrapper tried to open a file for writing."""


@contextmanager
def in_a_copy() -> Iterator[None]:
    """Within this, and in this thread, opening a file for writing raises WritesFile."""
    _watch_opened_files()
    token = _IN_A_COPY.set(True)
    try:
        yield
    finally:
        _IN_A_COPY.reset(token)


@contextmanager
def copies_log_nothing() -> Iterator[None]:
    """Within this, what is logged `in_a_copy` reaches no handler."""
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    handlers = {each for logger in loggers for each in getattr(logger, "handlers", ())}

    def is_the_users(record: logging.LogRecord) -> bool:
        return not _IN_A_COPY.get()

    for handler in handlers:
        handler.addFilter(is_the_users)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(is_the_users)


@cache
def _watch_opened_files() -> None:
    """An audit hook is Python's own way to see every file that is opened. It cannot be removed."""
    sys.addaudithook(_on_audit_event)


def _on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or not _IN_A_COPY.get():
        return
    path, _, flags = arguments
    if isinstance(path, int) or not flags & _WRITING:
        return
    name = os.fsdecode(path)
    if name != os.devnull and not (_COMPILED_CODE.search(name) or Path(name).is_dir()):
        raise WritesFile(
            f"env: a wrapper opens {name} for writing, so its copies would add their episodes to "
            "it. Pass the environment without that wrapper, or let it keep the file open on self, "
            "since copies discard what they write to such a file. An SB3 model that learned behind "
            "it is scored without it as model.policy"
        )
