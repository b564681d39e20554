"""What a control engineer writes first: 1 x 1 matrices are read, and each limit is named."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from iclq_gym.errors import InputError

STATE_WEIGHT = (
    "Did you mean 'q'? That weight of the state is one number for a scalar state, and a matrix in "
    "a problem that has `states`."
)
# The keys of these tables that are words are folded to lower case.
COST_HINTS = {
    "Q": STATE_WEIGHT,
    **dict.fromkeys(
        ("qf", "q_f", "qn", "q_n", "qt", "q_t"), "Did you mean 'terminal', of the cost?"
    ),
    "N": "The cross term is the cost's `S`, as in 2 u'Sx: the transpose of N in 2 x'Nu. A number "
    "of steps is `horizon`.",
}
TIME_HINTS = dict.fromkeys(
    ("dt", "ts"),
    "Here A and B are those of one step, so leave it out only if they are already discrete. For "
    "continuous time, use Problem.from_state_space, or a .mat or .npz file with Ts = 0 and dt.",
)
START_HINTS = dict.fromkeys(
    ("x", "x0", "x_0"), "The start is `x` in the table `start`: a list of equally likely states."
)
TOP_LEVEL_HINTS = {
    **COST_HINTS,
    **TIME_HINTS,
    **START_HINTS,
    **dict.fromkeys(
        "ABQqR",
        "A and B belong in [noise], and q and R in [cost]; matrices also need `states`. They are "
        "those of one step. A .mat or .npz file takes A, B, Q and R as they are, with Ts to "
        "say whether time is continuous.",
    ),
}
FIXED_BOUND = (
    "Every bound scales with the state, as in lower |x| <= u <= upper |x|. A fixed bound on u has "
    "no exact optimum; the nearest is `upper` = that bound over a typical |x|."
)
NO_ADDITIVE_NOISE = (
    "A scalar problem has no additive noise, since its optimum rests on scaling with |x|. So "
    "it works only with no constraint and no stages: then give `states = 1`, and the noise's "
    "variance as `additive` in [noise]."
)
_NORMAL_MATRICES = (
    'for matrices, normal noise has the kind "multiplicative": its terms are C and D, and '
    "`additive` is the covariance of additive noise"
)
HIDING_HINTS = dict.fromkeys(
    ("hidden", "outcomes_seen"),
    'Only a noise of the kind "regimes" can be hidden, with a scalar state.',
)
NOT_OUTPUTS = (
    "C and D are noise, as in x' = A x + B u + (C x + D u) w, and not the outputs y = C x + D u of "
    "a state-space model. Leave outputs out; to price them, give q = C'C. If you "
    'mean noise, that goes with kind = "multiplicative".'
)
ONE_COST = (
    "A cost for each regime is not supported: only the law of (A, B) follows the regime. Give one "
    "cost for all regimes."
)
COST_IN_LAW_HINTS = dict.fromkeys(("cost", "q", "Q", "R", "S"), f"It belongs in [cost]. {ONE_COST}")
FIXED_BOUND_KEYS = ("u_max", "u_min", "umax", "umin", "bound", "bounds", "limit", "saturation")
ADDITIVE_KEYS = ("additive", "additive_noise", "process_noise", "offset", "W", "w", "E", "G")


def refuse_output_matrix(C: Any, states: Any) -> None:
    """Raise InputError unless C has an entry for each term of noise, as no output matrix has."""
    axes = len(_shape_of(C))
    if not (C is None or axes == 3 or (axes == 1 and states == 1)):
        raise InputError(f"C: {NOT_OUTPUTS}")


def refuse_foreign_noise(key: str, kind: str, table: dict[str, Any], is_scalar: bool) -> None:
    """Raise InputError for a kind or a key that only the other sort of state has."""
    if is_scalar:
        kinds = {"additive": NO_ADDITIVE_NOISE}
        keys = dict.fromkeys(ADDITIVE_KEYS, NO_ADDITIVE_NOISE)
    else:
        kinds = dict.fromkeys(("additive", "gaussian"), _NORMAL_MATRICES)
        keys = HIDING_HINTS | {"file": "A file holds scenarios of a scalar state."}
    if kind in kinds:
        raise InputError(f"{key}.kind: {kinds[kind]}")
    for name in sorted(table.keys() & keys.keys()):
        raise InputError(f"{key}.{name}: unknown key. {keys[name]}")


@contextmanager
def noting_cost_by_regime(cost: Any, regimes: int) -> Iterator[None]:
    """Add to a refusal of the cost, if what was refused has an entry for each regime."""
    try:
        yield
    except InputError as error:
        table, _, name = str(error).partition(":")[0].partition(".")
        refused = cost.get(name) if isinstance(cost, Mapping) else cost
        is_shape = re.search("expected (shape|a single number|a table)", str(error))
        if table == "cost" and is_shape and regimes > 1 and _shape_of(refused)[:1] == (regimes,):
            raise InputError(f"{error}. {ONE_COST}") from None
        raise


def without_matrix_axes(key: str, value: Any, axes: int, state_axes: int = 2) -> Any:
    """A scalar problem's array of so many axes, from one that has axes for the state as well.

    Those are the last `state_axes`, and must have length 1. Any other value is left for the
    validation that follows.

    Raises:
        InputError: If they are square and larger, as those of a vector state are.
    """
    shape = _shape_of(value)
    if len(shape) <= axes or len(shape) > axes + state_axes:
        return value
    if set(shape[axes:]) == {1}:
        return np.reshape(value, () if shape == (1, 1) else shape[:axes])
    if len(shape) >= 2 and shape[-1] == shape[-2]:
        raise InputError(
            f"{key}: got a {shape[-1]} x {shape[-1]} matrix, but the state is scalar, one number, "
            f"unless the problem says otherwise. Add `states = {shape[-1]}` for matrices, with no "
            "constraint and no parts. Under a constraint only scalar `parts` have an exact optimum"
        )
    return value


def without_row_axis(value: Any, axes: int) -> Any:
    """A scalar problem's B or D of so many axes, from one whose rows are 1 x n matrices."""
    shape = _shape_of(value)
    return np.squeeze(value, -2) if len(shape) == axes + 1 and shape[-2] == 1 else value


def as_flat(value: Any) -> Any:
    """A list of numbers, from a matrix of one row or one column."""
    shape = _shape_of(value)
    return np.ravel(value) if len(shape) == 2 and 1 in shape else value


def _shape_of(value: Any) -> tuple[int, ...]:
    try:
        return np.shape(value) if isinstance(value, list | tuple | np.ndarray) else ()
    except (ValueError, RecursionError):
        return ()
