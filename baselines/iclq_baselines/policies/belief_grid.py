"""A grid of beliefs over two or three regimes, with Freudenthal's interpolation.

A belief b has the coordinates b[1] + b[2] and b[2]. The grid's points are those where both lie on
its nodes, in ascending order, and each rectangle is cut in two triangles along its diagonal.

The nodes are even, unless some switch of regime is rare. Beliefs then come very near 0 and 1, where
a small chance of a costly regime can decide the control, and most nodes go by the log odds.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit

from iclq_gym.kernels import clip, helper, kernel
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.systems.belief import BeliefSystem
from iclq_gym.problem import Problem

_RARE = 0.012  # no belief after a step is smaller than the least chance of a switch
_LOG_ODDS_SCALE, _FARTHEST = 1.6, 3.5  # log odds are that times sinh(z), up to this z: about 1e-12
_LOG_ODDS_SHARE = 2 / 3  # of the nodes
_TABULATED = 4001  # values of z, between which the nodes are interpolated


@dataclass(frozen=True)
class BeliefGrid:
    """With no divisions it has a single point, which stands for every belief."""

    regimes: int
    divisions: int
    crowds_the_ends: bool = False

    @classmethod
    def of_size(cls, problem: Problem, size: int) -> "BeliefGrid":
        """The problem's finest one with at most so many points."""
        system: BeliefSystem[Any] = BeliefSystem.of(problem.system)
        regimes, steps = problem.regimes, system.markov_steps.values()
        divisions = size - 1 if regimes == 2 else (math.isqrt(8 * size + 1) - 3) // 2
        return cls(regimes, divisions, any(step.transition.min() < _RARE for step in steps))

    @property
    def size(self) -> int:
        """How many points it has."""
        return math.comb(self.divisions + self.regimes - 1, self.regimes - 1)

    @cached_property
    def nodes(self) -> Floats:
        """The values of a coordinate, from 0 to 1."""
        even = np.arange(self.divisions + 1) / max(self.divisions, 1)
        return _crowded(even) if self.crowds_the_ends else even

    @cached_property
    def beliefs(self) -> Floats:
        """The points, as [points, regimes]."""
        steps = self.divisions + 1
        coordinates = [np.arange(steps)] if self.regimes == 2 else np.tril_indices(steps)
        tails = self.nodes[np.column_stack(coordinates)]
        return -np.diff(tails, axis=1, prepend=1.0, append=0.0) + 0.0

    def corners(self, beliefs: Floats) -> tuple[Ints, Floats]:
        """The points around each belief [..., regimes], and their weights, in that same shape."""
        rows = np.array(beliefs, np.float64, order="C").reshape(-1, self.regimes)
        points, weights = np.empty(rows.shape, np.int64), np.empty(rows.shape)
        _write_corners(self.nodes, self.crowds_the_ends, rows, points, weights)
        return points.reshape(beliefs.shape), weights.reshape(beliefs.shape)

    def nearest(self, beliefs: Floats) -> Ints:
        """The corner that has the most weight.

        On a grid that crowds the ends, none rules out a regime that the belief does not, if that
        can be helped: with rare switches, no evidence would bring it back.
        """
        points, weights = self.corners(beliefs)
        if self.crowds_the_ends:
            rules_out = ((self.beliefs[points] == 0) & (beliefs[..., None, :] > 0)).any(axis=-1)
            weights = weights - rules_out
        return np.take_along_axis(points, weights.argmax(axis=-1)[..., None], axis=-1)[..., 0]

    @cached_property
    def borders(self) -> Floats:
        """For two regimes, the chances of regime 1 that lie halfway between points in log odds."""
        log_odds = logit(self.nodes)
        return expit(((log_odds[:-1] + log_odds[1:]) / 2).round(9))  # so that an even belief is 1/2

    def nearest_in_log_odds(self, beliefs: Floats) -> Ints:
        """For two regimes. Only a certain belief gets a certain point, which no evidence moves."""
        return np.searchsorted(self.borders, beliefs[..., 1], "right") * (beliefs[..., 1] > 0)

    def interpolate(self, table: Floats, beliefs: Floats, side: Ints) -> Floats:
        """A table [points, side, ...] at beliefs [batch..., regimes] and sides [batch...]."""
        points, weights = self.corners(beliefs)
        entries = table[points, side[..., None]]
        weights = weights.reshape(weights.shape + (1,) * (table.ndim - 2))
        return (weights * entries).sum(axis=side.ndim)


@helper(inline=True)
def corners_at(nodes: Floats, is_crowded: bool, regimes: int, first: float, second: float) -> Any:
    """Three points around a belief with these coordinates, and their weights, for kernels.

    With two regimes the second coordinate is 0, and so is the last weight.
    """
    row, along = _cell(nodes, is_crowded, first)
    onward = int(len(nodes) > 1)
    if regimes == 2:
        return (row, row + onward, row), (1 - along, along, 0.0)
    column, across = _cell(nodes, is_crowded, second)
    corner = row * (row + 1) // 2 + column
    opposite = corner + onward * (row + 2)
    if along >= across:
        return (corner, corner + onward * (row + 1), opposite), (1 - along, along - across, across)
    return (corner, corner + onward, opposite), (1 - across, across - along, along)


@helper()
def _cell(nodes: Floats, is_crowded: bool, coordinate: float) -> tuple[int, float]:
    """The last node below a coordinate, and the share of the way from there to the next."""
    divisions, coordinate = len(nodes) - 1, clip(coordinate, 0.0, 1.0)
    if not is_crowded or divisions == 0:
        node = max(min(int(divisions * coordinate), divisions - 1), 0)
        return node, divisions * coordinate - node
    node, left = 0, divisions
    while left > 1:
        half = left >> 1
        node += half * (nodes[node + half] <= coordinate)
        left -= half
    return node, (coordinate - nodes[node]) / (nodes[node + 1] - nodes[node])


@kernel(allocates=False)
def _write_corners(
    nodes: Floats, is_crowded: bool, beliefs: Floats, points: Ints, weights: Floats
) -> None:
    regimes = beliefs.shape[1]
    for i in range(len(beliefs)):
        second = beliefs[i, 2] if regimes == 3 else 0.0
        around, shares = corners_at(nodes, is_crowded, regimes, beliefs[i, 1] + second, second)
        for k in range(regimes):
            points[i, k], weights[i, k] = around[k], shares[k]


def _crowded(even: Floats) -> Floats:
    """Nodes from 0 to 1, spaced evenly in a blend of the chance itself and of z."""
    share = np.linspace(0, 1, _TABULATED)
    log_odds = _LOG_ODDS_SCALE * np.sinh(_FARTHEST * (2 * share - 1))
    blend = _LOG_ODDS_SHARE * share + (1 - _LOG_ODDS_SHARE) * expit(log_odds)
    return np.where((even == 0) | (even == 1), even, expit(np.interp(even, blend, log_odds)))
