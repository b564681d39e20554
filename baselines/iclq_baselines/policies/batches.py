"""Batches of observations or actions: arrays [batch, ...], or dicts and tuples of them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iclq_gym.model.arrays import Floats, Ints

Batch = Any

FLOAT32_ERROR = 1e-4  # networks differ by less than this from one batch position to another
_FLOAT32_BYTES = 4


def map_leaves(function: Callable[..., Any], first: Batch, *others: Batch) -> Batch:
    """Apply a function to the matching arrays of several batches."""
    if type(first) in (np.ndarray, list):  # nearly always, and the test for a Mapping is slow
        return function(first, *others)
    if isinstance(first, Mapping):
        return {key: map_leaves(function, first[key], *(o[key] for o in others)) for key in first}
    if isinstance(first, tuple):
        return tuple(map_leaves(function, *arrays) for arrays in zip(first, *others, strict=True))
    return function(first, *others)


def leaves(batch: Batch) -> list[Any]:
    """The arrays of a batch, in order."""
    found: list[Any] = []
    map_leaves(found.append, batch)
    return found


def to_numpy(value: Any) -> NDArray[Any]:
    """An array or a torch tensor as a NumPy array. Floats that NumPy lacks become float32."""
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        is_narrow = value.is_floating_point() and value.element_size() < _FLOAT32_BYTES
        value = value.float() if is_narrow else value
    array = np.asarray(value)
    return array.astype(np.float32) if array.dtype.type.__module__ == "ml_dtypes" else array


def count_rows(batch: Batch) -> int:
    """How many observations or actions the batch holds."""
    return len(leaves(batch)[0])


def take(batch: Batch, rows: Any) -> Batch:
    """The rows at an index, a slice or an array of indices."""
    return map_leaves(lambda array: array[rows], batch)


def stack(rows: Sequence[Batch]) -> Batch:
    """One batch from single observations or actions."""
    return map_leaves(lambda *arrays: np.array([to_numpy(each) for each in arrays]), *rows)


def concatenate(batches: Sequence[Batch]) -> Batch:
    """One batch from several."""
    return map_leaves(lambda *arrays: np.concatenate([to_numpy(p) for p in arrays]), *batches)


def flatten(batch: Batch) -> Floats:
    """Every number of each row, as [batch, numbers]."""
    arrays = [np.asarray(array, dtype=np.float64) for array in leaves(batch)]
    return np.concatenate([array.reshape(len(array), -1) for array in arrays], axis=1)


def agree(left: Batch, right: Batch, tolerance: float = FLOAT32_ERROR) -> bool:
    """Whether two batches have the same numbers in each row, but for rounding."""
    left, right = flatten(left), flatten(right)
    if left.shape != right.shape:
        return False
    is_equal = bool((left == right).all())  # the usual case, and far quicker to see
    return is_equal or np.allclose(left, right, rtol=tolerance, atol=tolerance, equal_nan=True)


def round_up(count: int, width: int) -> int:
    """The least multiple of the width that is at least the count."""
    return -(-count // width) * width


def groups_of(labels: Ints) -> list[Ints]:
    """The rows that have each label."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(labels) else []
