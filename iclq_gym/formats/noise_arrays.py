"""The arrays of a noise table as matrices [A B], of shape [count, m, m + n].

`states` is None for a scalar state, whose arrays have no axes for it. Then m is 1.
"""

import numpy as np

from iclq_gym.errors import InputError
from iclq_gym.limits import check_limit
from iclq_gym.model.arrays import Floats, shaped


def scenario_matrices(key: str, A: Floats, B: Floats, states: int | None) -> Floats:
    """One for each scenario. A single A serves them all."""
    if states is None:
        B = B.reshape(-1, 1) if B.ndim < 2 else B  # a flat B is one control
        if B.ndim != 2 or B.size == 0:
            raise InputError(
                f"{key}.B: expected a row for each scenario, a column for each control"
            )
        if A.ndim:
            shaped(f"{key}.A", A, (len(B),), f"one for each row of {key}.B")
        B = B[:, None]
    matrices = _side_by_side(key, ("A", A), ("B", B), states or 1, "scenario")
    check_limit(f"{key}.B", len(matrices), "scenarios")
    return matrices


def mean_and_terms(
    key: str, A: Floats, B: Floats, C: Floats | None, D: Floats | None, states: int | None
) -> tuple[Floats, Floats]:
    """The one matrix [A B], and the matrix [C D] of each term of noise."""
    if states is None:
        B, C, D = _checked_as_scalar(key, A, B, C, D)
    m = states or 1
    mean = _side_by_side(key, ("A", A), ("B", B), m, "scenario")
    if len(mean) > 1:
        raise InputError(f"{key}.A: expected one matrix; C and D hold the noise")
    if C is None and D is None:
        return mean, mean[:0]
    left = np.zeros((m, m)) if C is None else C
    right = np.zeros((m, mean.shape[2] - m)) if D is None else D
    terms = _side_by_side(key, ("C", left), ("D", right), m, "noise term")
    if terms.shape[2] != mean.shape[2]:
        raise InputError(f"{key}.D: expected as many columns as B has")
    if C is not None and D is not None and _count(C) != _count(D):
        raise InputError(f"{key}.D: expected as many matrices as C has; some may be 0")
    return mean, terms


def _checked_as_scalar(
    key: str, A: Floats, B: Floats, C: Floats | None, D: Floats | None
) -> tuple[Floats, Floats | None, Floats | None]:
    shaped(f"{key}.A", A, (), "a single number")
    B = np.atleast_1d(B)
    shaped(f"{key}.B", B, (max(len(B), 1),), "one number for each control")
    sized = D if C is None else C
    terms = 0 if sized is None else len(np.atleast_1d(sized))
    if C is not None:
        C = shaped(f"{key}.C", np.atleast_1d(C), (terms,), "one number for each noise term")
        C = C[:, None, None]
    if D is not None:
        D = D.reshape(-1, 1) if D.ndim < 2 and len(B) == 1 else D
        D = shaped(f"{key}.D", D, (terms, len(B)), "noise terms by controls")[:, None]
    return (B, C, D) if terms else (B, None, None)


def _count(matrices: Floats) -> int:
    return len(matrices) if matrices.ndim == 3 else 1


def _side_by_side(
    key: str, left: tuple[str, Floats], right: tuple[str, Floats], states: int, each: str
) -> Floats:
    """[count, m, m + n] from m x m and m x n matrices. A single one serves for all."""
    (left_name, A), (right_name, B) = left, right
    if states == 1:  # plain numbers serve, as they do in a scalar problem
        A = A.reshape(-1, 1, 1) if A.ndim < 2 else A
        B = B.reshape(-1, 1, 1) if B.ndim < 2 and B.size == _count(A) else np.atleast_2d(B)
        B = B[:, None] if B.ndim == 2 else B
    elif B.shape == (states,):
        B = B[:, None]
    if A.ndim not in (2, 3) or A.shape[-2:] != (states, states) or not A.size:
        raise InputError(
            f"{key}.{left_name}: expected a {states} x {states} matrix, or one for each {each}; "
            f"got the shape {A.shape}"
        )
    if B.ndim not in (2, 3) or B.shape[-2] != states or not B.size:
        raise InputError(
            f"{key}.{right_name}: expected a matrix with {states} rows and a column for each "
            f"control, or one for each {each}; got the shape {B.shape}"
        )
    count = max(_count(A), _count(B))
    if not {_count(A), _count(B)} <= {1, count}:
        raise InputError(f"{key}.{right_name}: expected {_count(A)} matrices, as {left_name} has")
    check_limit(f"{key}.{right_name}", B.shape[-1], "controls")
    check_limit(key, count * states * (states + B.shape[-1]), "stored numbers")
    both = [np.broadcast_to(matrices, (count, *matrices.shape[-2:])) for matrices in (A, B)]
    return np.concatenate(both, axis=2)
