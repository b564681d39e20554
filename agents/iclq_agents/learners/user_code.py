"""A user's own functions: found by name, and called so that their faults read as bad input."""

import inspect
import pkgutil
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from iclq_agents.learners.learner import Diverged
from iclq_agents.learners.source_digest import (
    digest_of_functions,
    digest_of_module,
    digest_of_texts,
)
from iclq_baselines import NoFiniteSolution
from iclq_baselines.policies.policy import UnusablePolicy
from iclq_gym.errors import InputError, NotConverged, users_line

_ADDRESS = re.compile(r" at 0x[0-9a-f]+")  # in a repr; it differs from one process to another


class UserCode(NamedTuple):
    """An algorithm's `train`, any `load` that stands beside it, and their source's digest."""

    train: Callable[..., Any]
    load: Callable[..., Any] | None
    digest: str

    @classmethod
    def named(cls, name: str) -> "UserCode":
        """Import module:callable.

        Raises:
            InputError: If there is no such function.
        """
        if not callable(train := import_object(name)):
            raise InputError(f"agent: {name} is not callable")
        return cls.of(train, name.partition(":")[0])

    @classmethod
    def of(cls, train: Callable[..., Any], module_name: str | None = None) -> "UserCode":
        """From the function itself, which is by default looked at in the module that defines it."""
        defined, module = _definition(train), sys.modules.get(module_name or "")
        homes = [vars(module) if module else {}, getattr(defined, "__globals__", {})]
        module = module or inspect.getmodule(defined)
        homes.append(vars(module) if module else {})
        load = next((home["load"] for home in homes if callable(home.get("load"))), None)
        digest = digest_of_module(module) or digest_of_functions(defined, load)
        if values := _bound_values(train):
            digest = digest_of_texts([digest.encode(), _ADDRESS.sub("", repr(values)).encode()])
        return cls(train, load, digest)


def name_of(function: Callable[..., Any]) -> str:
    """Its module:callable."""
    defined = _definition(function)
    return f"{defined.__module__}:{defined.__qualname__}"


def is_importable(function: Callable[..., Any]) -> bool:
    """Whether another process would find this function by its name."""
    name = name_of(function)
    with suppress(ImportError, AttributeError, ValueError):
        return not name.startswith("__main__:") and pkgutil.resolve_name(name) is function
    return False


def import_object(name: str) -> Any:
    """The object that module:name stands for. The current folder is searched too."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return pkgutil.resolve_name(name)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        if ".py:" in name or "/" in name or "\\" in name:
            cause = "name a module, as mine:train for mine.py, and run the command in its folder"
        raise InputError(f"{name}: cannot be imported ({cause})") from None


@contextmanager
def reporting_faults_of(name: str) -> Iterator[None]:
    """Word a fault in a user's code as bad input, with the line where it arose."""
    try:
        yield
    except UnusablePolicy as error:
        raise InputError(f"{name}: {error}") from error
    except (InputError, Diverged, NoFiniteSolution, NotConverged, OSError, MemoryError):
        raise
    except Exception as error:
        where = users_line(error)
        raise InputError(f"{name} raised {type(error).__name__}: {error} ({where})") from error


def _definition(function: Any) -> Any:
    """The function behind a functools.partial, or the class of a callable object."""
    function = getattr(function, "func", function)
    return function if hasattr(function, "__qualname__") else type(function)


def _bound_values(function: Any) -> list[Any]:
    """A partial's arguments and a closure's numbers, which are part of the algorithm."""
    if isinstance(function, partial):
        return [function.args, function.keywords]
    with suppress(TypeError, ValueError):  # it is no plain function
        cells = inspect.getclosurevars(function).nonlocals.values()
        return [each for each in cells if isinstance(each, int | float | str)]
    return []
