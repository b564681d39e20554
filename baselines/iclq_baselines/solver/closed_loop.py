"""What a table of gains does: G = c + discount L G', linear over the pairs (regime, side).

Vectors and matrices here are flat over the pairs, with the side varying fastest.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from iclq_gym.model.arrays import SIGNS, Bools, Floats
from iclq_gym.model.stage import Stage
from iclq_gym.problem import Problem

MARGIN = 1e-12  # a factor within this of 1 counts as 1


class Loop(NamedTuple):
    c: Floats  # the step cost at |x| = 1
    L: Floats  # L[i, j] = E[y^2; next pair j | pair i]


def close_loop(stage: Stage, gains: Floats) -> Loop:
    """For gains [regime, side, n], or [regime, side, draws, n] of a policy that is random."""
    pairs = 2 * len(stage.laws)
    gains = gains.reshape(len(stage.laws), -1, gains.shape[-1])
    x = np.repeat(SIGNS, gains.shape[1] // 2)
    rows = []
    for law, u in zip(stage.laws, gains, strict=True):
        moments = law.moments(x, u).reshape(2, -1, len(law.successors), 2).mean(axis=1)
        rows.append(law.successors.T @ moments)
    c = stage.cost(x, gains).reshape(pairs, -1).mean(axis=1)
    return Loop(c, np.reshape(rows, (pairs, pairs)))


def second_moments(problem: Problem, gains: Floats, start: Floats) -> Iterator[tuple[Floats, Loop]]:
    """discount^t E[x^2; pair] at each step of a finite horizon, with that step's loop."""
    moments = start.ravel()
    for t, table in enumerate(gains):
        loop = close_loop(problem.stage(t), table)
        yield moments, loop
        moments = problem.discount * times_or_zero(loop.L.T, moments).sum(axis=1)


def times_or_zero(mass: Floats, values: Floats) -> Floats:
    """The product, in which 0 times infinity is 0 and overflow is infinity."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where((mass == 0) | (values == 0), 0.0, mass * values)


def reachable(L: Floats, sources: Bools) -> Bools:
    reached, frontier = sources.copy(), sources
    while frontier.any():
        frontier = (L[frontier] > 0).any(axis=0) & ~reached
        reached |= frontier
    return reached


def spectral_radius(L: Floats, pairs: Bools) -> float:
    """Over the chosen pairs, class by class: there the root is simple, and so accurate."""
    L = L[np.ix_(pairs, pairs)]
    if not L.size:
        return 0.0
    _, labels = connected_components(L > 0, connection="strong")
    blocks = (L[np.ix_(labels == label, labels == label)] for label in np.unique(labels))
    return max(float(np.abs(np.linalg.eigvals(block)).max()) for block in blocks)


def geometric_sum(L: Floats, source: Floats, pairs: Bools) -> Floats:
    """Source + L source + L^2 source + ... over the chosen pairs, and 0 elsewhere."""
    system, total = np.eye(pairs.sum()) - L[np.ix_(pairs, pairs)], np.zeros(len(pairs))
    first = np.linalg.solve(system, source[pairs])
    # One refinement makes the small entries as accurate as the large ones.
    total[pairs] = np.abs(first + np.linalg.solve(system, source[pairs] - system @ first))
    return total


def costly_pairs(loop: Loop, sources: Bools) -> Bools:
    """The pairs that are reached from the sources and from which some cost is still to come."""
    return reachable(loop.L, sources) & reachable(loop.L.T, loop.c > 0)


def is_summable(discount: float, rate: float) -> bool:
    return discount * rate < 1 - MARGIN
