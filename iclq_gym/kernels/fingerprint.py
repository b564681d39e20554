"""A digest of all that goes into a kernel's machine code, in whichever file it is written."""

import hashlib
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.extending import is_jitted

OPTIONS_ATTRIBUTE = "compiled_with"  # which every kernel and helper has


def fingerprint(function: Any) -> str:
    """It is read from the running code, since an upgrade may already have replaced the files."""
    return hashlib.sha256(repr(list(_ingredients(function))).encode()).hexdigest()


def _ingredients(value: Any) -> Iterator[Any]:
    function = value.py_func if is_jitted(value) else value
    if isinstance(function, FunctionType) and hasattr(function, OPTIONS_ATTRIBUTE):
        yield getattr(function, OPTIONS_ATTRIBUTE), function.__defaults__
        yield from _of_code(function.__code__, function.__globals__)
    elif isinstance(value, type):
        yield value.__qualname__, getattr(value, "_fields", None)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, int | float | str | tuple):
        yield value


def _of_code(code: CodeType, known: dict[str, Any]) -> Iterator[Any]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        yield from _of_code(constant, known) if isinstance(constant, CodeType) else [constant]
    for value in map(known.get, code.co_names):
        if isinstance(value, ModuleType):  # any of the names may be one of its attributes
            for name in code.co_names:
                yield from _ingredients(vars(value).get(name))
        else:
            yield from _ingredients(value)
