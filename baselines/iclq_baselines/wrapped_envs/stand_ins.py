"""What stands in a copy of an environment for the things that it must not share or cannot copy."""

import inspect
import io
from collections.abc import Callable
from functools import cache
from typing import Any, NoReturn

from iclq_gym.envs.layers import has_ancestor
from iclq_gym.errors import InputError

_WRITERS = (("_csv", "writer"), ("", "SummaryWriter"), ("tempfile", "_TemporaryFileWrapper"))


class Discard:
    """Stands for what `is_output`, and ignores every call."""

    def __getattr__(self, name: str) -> Callable[..., None]:
        if name.startswith("__"):
            raise AttributeError(name)
        return lambda *args, **kwargs: None


class Uncopied:
    """Stands for a generator, a connection or the like. A copy may hold it, but not use it."""

    def __init__(self, kind: str) -> None:
        self._kind = kind

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        self._refuse()

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise InputError(
            f"env: a wrapper uses a {self._kind}, which cannot be copied, and measuring must not "
            "use up yours. Keep its position as a number on the wrapper, or pass the environment "
            "without that wrapper. If all copies may share it, keep it on the wrapper's class"
        )

    __call__ = __enter__ = __exit__ = __getitem__ = __setitem__ = __iter__ = __next__ = _refuse


def is_output(value: Any) -> bool:
    """Whether this is a file that is open for writing, or a writer of CSV or for TensorBoard."""
    if any(has_ancestor(value, *kind) for kind in _WRITERS):
        return True
    is_on_disk = isinstance(value, io.IOBase) and not isinstance(value, io.StringIO | io.BytesIO)
    return is_on_disk and (value.closed or value.writable())


@cache
def has_finaliser(kind: type) -> bool:
    """Whether this is a plain class with a __del__, which would release what the original owns."""
    return inspect.isfunction(getattr(kind, "__del__", None)) and kind.__new__ is object.__new__


def blank_without_finaliser(kind: type) -> Any:
    """An instance with no attributes yet, of a subclass that does nothing in __del__."""
    return object.__new__(_without_finaliser(kind))


@cache
def _without_finaliser(kind: Any) -> type:
    if kind.__del__ is _do_nothing:
        return kind
    names = {"__module__": kind.__module__, "__qualname__": kind.__qualname__}
    return type(kind.__name__, (kind,), names | {"__del__": _do_nothing})


def _do_nothing(self: Any) -> None:
    pass
