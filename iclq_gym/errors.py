"""The errors that bad input raises, and helpers that word them."""

import difflib
import importlib.util
import inspect
import re
import sysconfig
import traceback
import warnings
from collections.abc import Iterable
from numbers import Integral
from pathlib import Path

_OWN_PACKAGES = ("iclq_gym.", "iclq_baselines.", "iclq_agents.")


class InputError(ValueError):
    """Input that cannot be used. The message names the key or file, and the cause.

    Examples:
        >>> try:
        ...     list_tasks("quik")
        ... except InputError as error:
        ...     print(error)
        'quik' is no suite or family. Did you mean 'quick'?
    """


class NanAction(InputError):
    """An action contains NaN, as it does when a learner has diverged."""


class NotConverged(ArithmeticError):
    """A computation could not certify its result, so none is returned.

    Examples:
        >>> barely_stable = Problem.from_arrays(horizon="infinite", A=1 - 1e-11, B=0, R=1, q=1)
        >>> try:
        ...     solve(barely_stable)
        ... except NotConverged as error:
        ...     print(str(error).partition(".")[0])
        the optimal policy is too near instability for its cost to be computed
    """


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else all of them."""
    options = list(dict.fromkeys(known))
    by_folded = {_folded(option): option for option in options}
    nearest = difflib.get_close_matches(_folded(str(name)), by_folded, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"Choose from: {', '.join(options)}."


def _folded(name: str) -> str:
    """Without case or separators: the hyphen of "Heavy-2" would match that of "Heavy3-v0"."""
    return re.sub(r"[-_ ]", "", name.casefold())


def check_choice(key: str, name: object, known: Iterable[str], hint: str = "") -> None:
    """Raise InputError, with the nearest known name and any hint, unless the name is known."""
    options = list(known)
    if not isinstance(name, str) or name not in options:
        raise InputError(f"{key}: {name!r} is unknown. {suggestion(name, options)} {hint}".rstrip())


def require_extra(module: str, extra: str, purpose: str) -> None:
    """Raise InputError, with the command that installs the extra, if the module is missing."""
    if importlib.util.find_spec(module) is None:
        raise InputError(
            f"{purpose} needs the '{extra}' extra. "
            f'In a checkout of iclq-gym, run: pip install -e ".[{extra}]"'
        )


def warn_user(message: str) -> None:
    """Warn at the line of the user's own code that led here."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OWN_PACKAGES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def users_line(error: BaseException) -> str:
    """The file and line at which an error left the user's code; if it passed none, its origin."""
    libraries = tuple(map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))
    calls = list(traceback.walk_tb(error.__traceback__))
    users = [
        (frame, line)
        for frame, line in calls
        if not frame.f_globals.get("__name__", "").startswith(_OWN_PACKAGES)
        and not frame.f_code.co_filename.startswith(libraries)
    ]
    frame, line = (users or calls)[-1]
    return f"{Path(frame.f_code.co_filename).name}, line {line}"


def check_count(key: str, count: object, least: int = 1) -> None:
    """Raise InputError unless it is a whole number, and at least that."""
    if not (isinstance(count, Integral) and int(count) >= least):
        raise InputError(f"{key}: expected a whole number of at least {least}, got {count!r}")
