"""Keeps the copies of a user's wrappers from writing to the user's files.

A file that a wrapper holds open is left out of its copies, by `copying.py`. This covers the two
other ways in which a wrapper logs its episodes: it opens a file by name, or it calls a logger.
"""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from iclq_gym.errors import InputError

_IN_A_COPY = ContextVar("in_a_copy", default=False)
_WRITING = os.O_WRONLY | os.O_RDWR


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
    """Within this, what is logged `in_a_copy` reaches no log file."""
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    handlers = {each for logger in loggers for each in getattr(logger, "handlers", ())}
    files = [each for each in handlers if isinstance(each, logging.FileHandler)]

    def is_the_users(record: logging.LogRecord) -> bool:
        return not _IN_A_COPY.get()

    for handler in files:
        handler.addFilter(is_the_users)
    try:
        yield
    finally:
        for handler in files:
            handler.removeFilter(is_the_users)


@cache
def _watch_opened_files() -> None:
    """An audit hook is Python's own way to see every file that is opened. It cannot be removed."""
    sys.addaudithook(_refuse_writing)


def _refuse_writing(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or not _IN_A_COPY.get():
        return
    path, _, flags = arguments
    if isinstance(path, int) or not flags & _WRITING:
        return
    name = os.fsdecode(path)
    if name != os.devnull and "__pycache__" not in name:  # an import writes there
        raise WritesFile(
            f"env: a wrapper opens {name} for writing, so its copies would add their episodes to "
            "it. Pass the environment without that wrapper, or let it keep the file open on self, "
            "since copies discard what they write to such a file"
        )
