"""A policy's excess cost from every node of one grid.

    excess[t] = advantage[t] + discount * E[excess[t + 1]],    V = V* + excess

Working with the excess keeps the interpolation's error in proportion to the gap.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iclq_baselines.gap.grid.chain import Chain
from iclq_baselines.gap.grid.nodes import Grid, NextStates
from iclq_baselines.policies.batches import groups_of
from iclq_baselines.solver.closed_loop import times_or_zero
from iclq_baselines.solver.excess import excess_over
from iclq_baselines.solver.solution import Solution
from iclq_gym.model.arrays import SIGNS, Floats, Ints


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A policy, evaluated on one grid. Arrays over states are as in its chain."""

    solution: Solution
    chain: Chain
    advantages: Floats  # Q* - V* of each control, as [row, regime, side, node, draw]

    @classmethod
    def of(cls, solution: Solution, grid: Grid, controls: Floats) -> "Evaluation":
        """For the equally likely controls [row, regime, side, node, draw, n]."""
        advantages = np.empty(controls.shape[:-1])
        regime, side, node, _ = np.indices(advantages.shape[1:]).reshape(4, -1)
        x = SIGNS[side] * grid.sizes[node]
        for t, u in enumerate(controls):
            costs = solution.value_function.cost_after(t, regime, x, u.reshape(len(x), -1))
            least = times_or_zero(x**2, solution.values[t, regime, side])
            advantages[t] = excess_over(costs, least).reshape(advantages[t].shape)
        return cls(solution, Chain(solution.problem, grid, controls), advantages)

    def on_coarser_grid(self) -> "Evaluation":
        """The same policy at every second node."""
        grid, kept = self.grid.coarser()
        chain = Chain(self.chain.problem, grid, self.chain.controls[:, :, :, kept])
        return Evaluation(self.solution, chain, self.advantages[:, :, :, kept])

    def with_draws(self, draws: slice) -> "Evaluation":
        """The same policy with only some of its draws."""
        chain = Chain(self.chain.problem, self.grid, self.chain.controls[..., draws, :])
        return Evaluation(self.solution, chain, self.advantages[..., draws])

    @property
    def grid(self) -> Grid:
        """The grid."""
        return self.chain.grid

    @cached_property
    def mean_advantages(self) -> Floats:
        """The policy's expected Q* - V* in each state."""
        return self.advantages.mean(axis=-1)

    @cached_property
    def excess(self) -> Floats:
        """V - V* in each state."""
        return self.chain.total(self.mean_advantages)

    @cached_property
    def values(self) -> Floats:
        """V in each state."""
        optimal = self.solution.values[: len(self.excess), :, :, None]
        return times_or_zero(optimal, self.grid.sizes**2) + self.excess

    @property
    def start_excess(self) -> float:
        """The policy's expected cost less the optimal one."""
        return float(times_or_zero(self.chain.start, self.excess[0]).sum())

    @property
    def is_random(self) -> bool:
        """Whether a state has several controls."""
        return self.advantages.shape[-1] > 1

    def weights_over(self, steps: int | None = None) -> Floats:
        """The probability of each state, in episodes that are cut after so many steps.

        For an infinite horizon it is the mean over those steps, of which at most 100 count.
        """
        probability = self.chain.probability[:steps]
        if self.chain.problem.horizon is None:
            return probability.mean(axis=0)[None]
        return np.concatenate(
            [probability, np.zeros_like(self.chain.probability[len(probability) :])]
        )

    def breakdown(self) -> Floats:
        """The start's excess by [t, regime, side]."""
        chain = self.chain
        charged = np.broadcast_to(self.mean_advantages, chain.mass.shape).copy()
        charged[-1] = self.excess[-1]  # for an infinite horizon, the last row has all the rest
        return (chain.discounts * times_or_zero(chain.mass, charged)).sum(axis=-1)

    def mean_after(self, function: Floats, t: Ints, regime: Ints, x: Floats, u: Floats) -> Floats:
        """Discount * E[function at the next state], for a function that is 0 at the horizon.

        Args:
            function: Its value in each state of the grid.
            t: The steps [batch], which are 0 for an infinite horizon.
            regime: The regimes [batch].
            x: The states [batch].
            u: Feasible controls [batch, n].
        """
        problem, means = self.chain.problem, np.zeros(len(x))
        for rows in groups_of(t * problem.regimes + regime):
            step = t[rows[0]]
            if step + 1 != problem.horizon:
                law = problem.stage(step).laws[regime[rows[0]]]
                moves = NextStates.of(self.grid, law, x[rows], u[rows, None])
                means[rows] = moves.expect(function[step + 1 if problem.horizon else 0])
        return problem.discount * means

    def q_values(self, t: Ints, regime: Ints, x: Floats, u: Floats) -> Floats:
        """Q of feasible controls, with the arguments of `mean_after`."""
        costs = self.mean_after(self.excess, t, regime, x, u)
        optimal = self.solution.value_function
        for rows in groups_of(t):
            costs[rows] += optimal.cost_after(t[rows[0]], regime[rows], x[rows], u[rows])
        return costs
