"""A control engineer's system and weights, as the arguments of `Problem.from_arrays`."""

import math
from numbers import Real
from typing import Annotated, Any, Protocol

import numpy as np
from pydantic import Field

from iclq_gym.errors import InputError
from iclq_gym.formats.validation import Array, Number, Table
from iclq_gym.limits import LARGEST_NUMBER, check_limit
from iclq_gym.model.arrays import Floats, semidefinite, shaped, square

_SAME_STEP = 1e-6  # relative; float32 rounds by less


class StateSpace(Protocol):
    """What is read of a StateSpace of SciPy or python-control."""

    A: Floats
    B: Floats
    dt: float | bool | None  # the length of a step, or True for steps of no stated length


class LinearQuadratic(Table):
    """The letters of `dlqr`. With `dt`, A and B are those of continuous time."""

    A: Array
    B: Array
    Q: Array
    R: Array
    N: Array | None = None
    dt: Annotated[Number, Field(gt=0)] | None = None

    def arguments(self) -> dict[str, Any]:
        """They are checked under these letters, so that an error names what the user wrote."""
        A, B = self.matrices()
        states, controls = B.shape
        Q = semidefinite("Q", square("Q", _number_if_single(self.Q), states, "states by states"))
        R = square("R", _number_if_single(self.R), controls, "controls by controls")
        arguments = {"states": states, "q": Q, "R": semidefinite("R", R)}
        if self.N is not None and self.N.any():
            meaning = "the cross term in 2 x'Nu; a number of steps is `horizon`"
            N = shaped("N", _as_columns(self.N, states), B.shape, meaning)
            semidefinite("N", np.block([[Q, N], [N.T, R]]), "the step cost [[Q, N], [N', R]]")
            arguments["S"] = N.T
        A, B = (A, B) if self.dt is None else _zero_order_hold(A, B, self.dt)
        return arguments | {"A": A[None], "B": B[None], "horizon": "infinite"}

    def matrices(self) -> tuple[Floats, Floats]:
        """A as [states, states], and B as [states, controls]."""
        A = np.atleast_2d(self.A)
        check_limit("A", len(A), "states")
        shaped("A", A, (max(len(A), 1),) * 2, "states by states")
        B = _as_columns(self.B, len(A))
        check_limit("B", B.shape[-1], "controls")
        return A, shaped("B", B, (len(A), max(B.shape[-1], 1)), "states by controls")


def model_of(system: StateSpace, dt: float | None) -> dict[str, Any]:
    """A, B and the time over which to hold them, from a StateSpace of SciPy or python-control."""
    if not all(hasattr(system, name) for name in ("A", "B", "dt")):
        raise InputError(
            "system: expected a StateSpace of SciPy or python-control, got a "
            f"{type(system).__name__}. Q weighs the states, so convert a transfer function "
            "yourself. Put plain matrices in a scipy.signal.StateSpace, which says whether their "
            "time is continuous"
        )
    from scipy.signal import lti  # slow to import

    model = {"A": system.A, "B": system.B}
    if system.dt is None and not isinstance(system, lti):
        raise InputError(
            "system: its dt is None, which does not say whether its time is continuous. Make it "
            "with dt=0 if it is, and with dt=True or the length of a step if it is discrete"
        )
    if not system.dt:  # None in SciPy, and 0 in python-control
        if dt is None:
            raise InputError("dt: the system has continuous time, so give the length of a step")
        return model | {"dt": dt}
    if system.dt is not True:
        check_same_step(dt, system.dt, "pass the continuous system")
    return model


def check_same_step(dt: Any, own_step: float, otherwise: str) -> None:
    """Raise InputError if a discrete system is given another dt than its own, but for rounding."""
    if dt is not None and not (
        isinstance(dt, Real) and math.isclose(dt, own_step, rel_tol=_SAME_STEP)
    ):
        raise InputError(
            f"dt: the system is already discrete, with steps of {own_step:g}. Leave dt out, or "
            f"{otherwise}"
        )


def _zero_order_hold(A: Floats, B: Floats, dt: float) -> tuple[Floats, Floats]:
    from scipy.signal import cont2discrete  # slow to import
    from scipy.sparse.csgraph import shortest_path

    with np.errstate(all="ignore"):
        held = np.hstack(cont2discrete((A, B, np.eye(len(A)), np.zeros(B.shape)), dt, "zoh")[:2])
    if not np.abs(held).max() <= LARGEST_NUMBER:
        raise InputError(
            f"dt: the state grows past {LARGEST_NUMBER:g} in a step; choose a shorter one"
        )
    # Rounding must not let a state drive one that it has no path to, and so cost something.
    drives = np.isfinite(shortest_path(A != 0, unweighted=True))
    held = np.where(np.hstack([drives, drives @ (B != 0)]), held, 0.0)
    return held[:, : len(A)], held[:, len(A) :]


def _number_if_single(matrix: Floats) -> Floats:
    """MATLAB stores a number as a 1 x 1 matrix."""
    return matrix.reshape(()) if matrix.size == 1 else matrix


def _as_columns(matrix: Floats, states: int) -> Floats:
    """One column, from a flat list or a row with an entry for each state."""
    is_one_column = matrix.shape in ((states,), (1, states))
    return matrix.reshape(states, 1) if is_one_column else np.atleast_2d(matrix)
