"""A .mat or .npz file with A, B, Q, R and Ts, as the arguments of `Problem.from_arrays`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from iclq_gym.errors import InputError, warn_user
from iclq_gym.formats.array_variables import Unread, read_variables
from iclq_gym.formats.state_space import LinearQuadratic, check_same_step
from iclq_gym.formats.validation import Array, Number, Table, fold_keys
from iclq_gym.model.arrays import Floats

SUFFIXES = (".mat", ".npz")
_SINGLE_VALUES = ("dt", "ts", "horizon", "discount", "gain_limit")
_STARTS = ("x0", "x0_rows", "x0_columns")
_CROSS_TERMS = ("S", "s")  # N, as problem files and SciPy call it; but these have other uses too
_READ = {*LinearQuadratic.model_fields, *_SINGLE_VALUES, *_STARTS, "qf"}
_OUTPUTS = ("C", "D")  # which have no part in the cost
_VARIABLES_OF_KEYS = {"cost.terminal": ("qf",), "start.x": _STARTS}

Made = TypeVar("Made")


class _Extras(Table):
    """What a file has beside the letters of `dlqr`."""

    ts: Number
    dt: Number | None = None
    x0: Array | None = None
    x0_rows: Array | None = None
    x0_columns: Array | None = None


def load_array_file(path: Path, make: Callable[[dict[str, Any]], Made]) -> Made:
    """Pass its arguments to `make`. Any error names the file, and the variable as that has it."""
    variables = read_variables(path, lambda name: _folded(name) in _READ)
    unread = {name: each for name, each in variables.items() if isinstance(each, Unread)}
    try:
        _check_names(variables)
        given = fold_keys("", {name: variables[name] for name in variables if name not in unread})
        made = make(_arguments(given, unread))
    except InputError as error:
        raise InputError(f"{path}: {_with_users_name(str(error), variables)}") from None
    if names := [name for name in unread if name not in _OUTPUTS]:
        warn_user(f"{path.name}: these variables are not read: {', '.join(names)[:200]}")
    return made


def _check_names(variables: dict[str, Any]) -> None:
    if missing := [name for name in "ABQR" if name not in variables]:
        raise InputError(
            f"it needs the capitals A, B, Q and R, and lacks {', '.join(missing)}. It has "
            f"{', '.join(variables)[:200] or 'none'}. In MATLAB, [A, B] = ssdata(sys) gives A and B"
        )
    folded = {_folded(name): each for name, each in variables.items()}
    for name in sorted(folded.keys() & _READ):
        if isinstance(folded[name], Unread):
            raise InputError(f"{name}: expected numbers; objects and pickles are not read")
    if "ts" not in folded:
        raise InputError(
            "it does not say whether its time is continuous, so add the variable Ts. If A and B "
            "are those of one step, Ts is that step's length, or 1. If their time is continuous, "
            "set Ts = 0, and let dt be the length of the step to sample"
        )
    if "ad" in folded and np.any(folded["ts"]):
        raise InputError(
            "Ts: it says that A and B are those of one step, but the file also has Ad. If A and B "
            "have continuous time, set Ts = 0 and give the step as dt. Otherwise leave Ad out"
        )
    if "qf" in folded and "horizon" not in folded:
        raise InputError("qf: a terminal cost needs the variable `horizon`, the number of steps")


def _arguments(given: dict[str, Any], unread: dict[str, Unread]) -> dict[str, Any]:
    for name in given.keys() & {*_SINGLE_VALUES, "qf"}:  # MATLAB stores a number as a matrix
        given[name] = given[name].item() if given[name].size == 1 else given[name]
    if given["ts"] is True:  # python-control's dt for steps of no stated length
        given["ts"] = -1
    extras = _Extras.read("", {k: given.pop(k) for k in _Extras.model_fields if k in given})
    letters = {k: given.pop(k) for k in LinearQuadratic.model_fields if k in given}
    model = LinearQuadratic.read("", letters | {"dt": _step_to_sample(extras)})
    states, controls = model.matrices()[1].shape
    for name in _CROSS_TERMS if model.N is None else ():
        if unread.get(name) == Unread(states * controls):
            raise InputError(
                f"{name}: it may be the cross term, or something else, such as the solution that "
                "dlqr returned. Call the cross term N, with a row for each state as in 2 x'Nu; or "
                "if there is none, add N = 0"
            )
    if "qf" in given:
        given["terminal"] = given.pop("qf")
    if (starts := _starts(extras, states)) is not None:
        given["start"] = {"x": starts}
    return model.arguments() | given


def _step_to_sample(extras: _Extras) -> float | None:
    """As in MATLAB, Ts is 0 for continuous time, and -1 for steps of no stated length."""
    if extras.ts == 0 and extras.dt is None:
        raise InputError("dt: Ts = 0 says that time is continuous, so give the length of a step")
    if extras.ts > 0:
        check_same_step(extras.dt, extras.ts, "if A and B have continuous time, set Ts = 0")
    return extras.dt if extras.ts == 0 else None


def _starts(extras: _Extras, states: int) -> Floats | None:
    """As rows."""
    given = {name: x for name in _STARTS if (x := getattr(extras, name)) is not None}
    if not given:
        return None
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} are both given; keep one")
    [(name, x)] = given.items()
    x = np.atleast_2d(x)
    if name == "x0" and x.shape == (states, states) and (x != x.T).any():
        raise InputError(
            "x0: it is square, so its rows or its columns may be the starting states. Call it "
            "x0_rows or x0_columns"
        )
    has_columns = (
        len(x) == states if name == "x0" else name == "x0_columns" and x.shape != (1, states)
    )
    return x.T if has_columns else x


def _with_users_name(message: str, variables: dict[str, Any]) -> str:
    """A message begins with a problem's key, for which the file has a variable."""
    key, colon, cause = message.partition(": ")
    spelt = {_folded(name): name for name in variables}
    names = (spelt[name] for name in _VARIABLES_OF_KEYS.get(key, (key,)) if name in spelt)
    return next(names, key) + colon + cause


def _folded(name: str) -> str:
    return name.lower() if len(name) > 1 else name
