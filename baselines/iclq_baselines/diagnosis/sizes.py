"""Ranges of |x|, by which a diagnosis is broken down."""

import numpy as np

from iclq_gym.model.arrays import Floats
from iclq_gym.problem import Problem

_EDGES = (0.003, 0.03, 0.3, 3.0, 30.0, 300.0)  # so that a start at a power of ten is on none


def size_edges(problem: Problem) -> Floats:
    """The borders between the ranges, which are a factor of ten apart around the start's |x|."""
    power = round(np.log10(problem.system.start_size))
    return np.array([float(f"{edge}e{power}") for edge in _EDGES])


def sum_by_size(problem: Problem, sizes: Floats, amounts: Floats) -> Floats:
    """The total in each range, of amounts [..., len(sizes)]."""
    ranges = np.searchsorted(size_edges(problem), sizes, "right")
    totals = np.zeros(len(_EDGES) + 1)
    np.add.at(totals, ranges, amounts.reshape(-1, len(sizes)).sum(axis=0))
    return totals
