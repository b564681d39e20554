"""Array types, and the checks that turn users' numbers into arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iclq_gym.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

TINY = 1e-300  # keeps a quotient finite where its divisor may be 0
SIGNS = np.array([1.0, -1.0])  # the sign of x on side 0 and on side 1
SIGNS.flags.writeable = False
_SUM_TOLERANCE = 1e-6  # probabilities that people type are rounded
# In a matrix with a unit diagonal: what rounding can make of an eigenvalue or an asymmetry of 0.
_FLOAT64_ROUNDING = 1e-10
_FLOAT32_ROUNDING = 16 * float(np.finfo(np.float32).eps)  # times the root of its number of rows
_RANK_TOLERANCE = 1e-15  # for each row: smaller eigenvalues, beside the largest, count as 0


def frozen(values: Any, dtype: type = np.float64) -> NDArray[Any]:
    array: NDArray[Any] = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


def without_numpy(value: Any) -> Any:
    """The value with Python's numbers and lists for NumPy's, also within lists and tables."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if type(value) is dict:
        return {key: without_numpy(each) for key, each in value.items()}
    return type(value)(map(without_numpy, value)) if type(value) in (list, tuple) else value


def namespace_of(array: Any) -> Any:
    """The module whose functions take this array: numpy, or jax.numpy."""
    return array.__array_namespace__()


def shaped(key: str, values: Floats, shape: tuple[int, ...], meaning: str) -> Floats:
    if values.shape != shape:
        raise InputError(f"{key}: expected shape {shape} ({meaning}), got {values.shape}")
    return values


def square(key: str, values: Floats, size: int, meaning: str) -> Floats:
    """A square matrix; a single number stands for that times the identity."""
    if values.ndim == 0:
        return values * np.eye(size)
    return shaped(key, values, (size, size), f"{meaning}, or one number")


def stack_padded(arrays: Sequence[NDArray[Any]], fill: float | None) -> NDArray[Any]:
    """Stack arrays, each padded to the largest: with `fill`, or for None with its last entries."""
    if len({array.shape for array in arrays}) == 1:
        return np.array(arrays)
    shape = np.max([array.shape for array in arrays], axis=0)
    options: dict[str, Any] = {"mode": "edge"} if fill is None else {"constant_values": fill}
    widths = ([(0, more) for more in shape - array.shape] for array in arrays)
    return np.array([np.pad(*pair, **options) for pair in zip(arrays, widths, strict=True)])


def per_control(key: str, values: Floats, controls: int) -> Floats:
    """One number for each control; a single number stands for all."""
    if values.ndim == 0:
        return np.full(controls, values)
    return shaped(key, values, (controls,), "one number for each control")


def probabilities(key: str, values: Floats) -> Floats:
    """Rows that sum to 1, with their rounding error removed."""
    if (values < 0).any():
        raise InputError(f"{key}: a probability is negative ({values.min():g})")
    totals = values.sum(axis=-1, keepdims=True)
    wrong = np.flatnonzero(np.abs(totals - 1) > _SUM_TOLERANCE)
    if wrong.size:
        where = f"row {wrong[0]} sums" if values.ndim > 1 else "the probabilities sum"
        raise InputError(f"{key}: {where} to {totals.flat[wrong[0]]:.9g}, not 1")
    return values / totals


def square_root(key: str, matrix: Floats, name: str = "the matrix") -> Floats:
    """F with F F' = matrix and as many columns as its rank.

    Raises:
        InputError: Unless it is symmetric and positive semidefinite, but for float32's rounding.
    """
    scale, eigenvalues, vectors = _checked_spectrum(key, matrix, name)
    kept = eigenvalues > _RANK_TOLERANCE * len(matrix) * eigenvalues[-1]
    root = scale[:, None] * vectors[:, kept] * np.sqrt(eigenvalues[kept])
    return np.where(np.diag(matrix)[:, None] > 0, root, 0.0)


def semidefinite(key: str, matrix: Floats, name: str = "the matrix") -> Floats:
    """The matrix, symmetric and without the negative eigenvalues that float32 may have left.

    The environment and the solver then have the same cost, which is never below 0.

    Raises:
        InputError: As `square_root` does.
    """
    _, eigenvalues, _ = _checked_spectrum(key, matrix, name)
    if eigenvalues.min() < -_FLOAT64_ROUNDING:
        root = square_root(key, matrix, name)
        matrix = root @ root.T
    return (matrix + matrix.T) / 2


def _checked_spectrum(key: str, matrix: Floats, name: str) -> tuple[Floats, Floats, Floats]:
    """The scale that gives the matrix a unit diagonal, and the eigenvalues and vectors of that.

    So the verdict of the checks does not depend on units.
    """
    diagonal, rounding = np.diag(matrix), _FLOAT32_ROUNDING * len(matrix) ** 0.5
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    with np.errstate(over="ignore"):
        unit = np.clip(matrix / scale / scale[:, None], -2, 2)
    asymmetry = np.abs(unit - unit.T).max()
    if asymmetry > rounding:
        raise InputError(f"{key}: {name} is not symmetric")
    if asymmetry > _FLOAT64_ROUNDING:  # eigh reads only one triangle
        unit = (unit + unit.T) / 2
    eigenvalues, vectors = np.linalg.eigh(unit)
    if eigenvalues[0] < -rounding or matrix[diagonal <= 0].any():
        raise InputError(f"{key}: {name} is not positive semidefinite")
    return scale, eigenvalues, vectors
