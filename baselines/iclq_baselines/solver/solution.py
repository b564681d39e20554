"""The exact optimum of a problem."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from iclq_baselines.kinds import kind_of, resolve
from iclq_baselines.policies.gain_policy import GainPolicy
from iclq_baselines.solver.certificate import check_residual
from iclq_baselines.solver.closed_loop import is_summable
from iclq_baselines.solver.queries import Queries
from iclq_baselines.solver.value_functions.value_function import ValueFunction
from iclq_gym.model.arrays import Floats
from iclq_gym.problem import Problem


@dataclass(frozen=True, eq=False)
class Solution:
    """The exact optimum of a problem. `solve` returns it.

        V*(t, regime, x) = values[t, regime, side] x^2,    u* = gains[t, regime, side] |x|

    Side 0 is x >= 0, and side 1 is x < 0. For parts, `values` and `gains` are tuples that hold
    such a table for each part. For matrices,

        V*(t, regime, x) = x' values[t, regime] x,    u* = gains[t, regime] x

    A vector state adds a last axis to each argument `x`, and parts add one to `regime` too.

    Where the regime is hidden, the points of a grid of `beliefs` take its place in the tables, and
    the values bound G from below.

    Attributes:
        problem: The problem.
        values: G as [T + 1, regimes, 2], or with one row for an infinite horizon. A regime and
            side that the start never has to reach may have an infinite value.
        gains: K as [T, regimes, 2, n], or with one row.
        kkt_residual: The worst relative residual of any minimisation's optimality conditions.

    Raises:
        NotConverged: If its residuals are not small. So every Solution is certified.

    Examples:
        >>> solution = solve(Problem.from_arrays(horizon=1, A=1, B=1, R=1, q=1, terminal=1))
        >>> solution.cost, solution.gains[0, 0].tolist()
        (1.5, [[-0.5], [0.5]])
    """

    problem: Problem
    values: Any
    gains: Any
    kkt_residual: float

    def __post_init__(self) -> None:
        check_residual("KKT residual", self.kkt_residual)
        check_residual("Bellman residual", self.bellman_residual)
        self.value_function.certify()

    @cached_property
    def value_function(self) -> ValueFunction:
        """The same, in the form that the estimators use."""
        value_function = resolve(kind_of(self.problem).value_function)
        return value_function(self.problem, self.values, self.gains, self.kkt_residual)

    @cached_property
    def parts(self) -> tuple["Solution", ...]:
        """The solution of each part; none if the problem has no parts."""
        return tuple(
            Solution(part, self.values[k], self.gains[k], self.kkt_residual)
            for k, part in enumerate(self.problem.parts)
        )

    @property
    def cost(self) -> float:
        """The expected cost from the start distribution."""
        return self.value_function.cost

    @property
    def cost_bounds(self) -> tuple[float, float]:
        """(low, high) around `cost`, which hold the true optimum. Only hidden regimes part them."""
        return self.value_function.cost_bounds

    @property
    def beliefs(self) -> Floats:
        """For hidden regimes, the belief [rows, regimes] in each row of the tables."""
        return self.value_function.beliefs

    @cached_property
    def bellman_residual(self) -> float:
        """The worst relative difference between a value and what its own gain costs."""
        return self.value_function.bellman_residual()

    @cached_property
    def growth_rate(self) -> float | None:
        """The factor on E[x^2] a step under the optimal policy; None for a finite horizon."""
        return None if self.problem.horizon else self.value_function.growth_rate()

    @property
    def stable(self) -> bool | None:
        """Whether the optimal policy takes E[x^2] to 0; None for a finite horizon."""
        return None if self.growth_rate is None else is_summable(1.0, self.growth_rate)

    def policy(self, env: Any) -> GainPolicy:
        """Make the optimal policy.

        Args:
            env: The environment whose observations and actions it is to use. A task id or a
                problem stands for its environment with the default options.

        Returns:
            A function of one observation or of a batch, which also has SB3's `predict`. For hidden
            regimes it is recurrent, with its belief as the state.

        Raises:
            InputError: If wrappers give the environment other observations or actions.

        Examples:
            >>> env = gym.make("iclq/Box3-v0")
            >>> measure_gap(solve("iclq/Box3-v0").policy(env), env).gap < 1e-12
            True
        """
        return GainPolicy.for_env(self.gains, env)

    def value(self, x: Any, t: Any = 0, regime: Any = None, *, belief: Any = None) -> Floats:
        """Evaluate V*, the least expected cost from some states. The arguments broadcast.

        Args:
            x: The states [...].
            t: The steps [...].
            regime: The regimes [...].
            belief: For hidden regimes, their chances [..., regimes] in place of a known one. With
                neither, it is the start's.

        Returns:
            The costs [...].

        Raises:
            InputError: If an argument is out of range.

        Examples:
            >>> solution = solve(Problem.from_arrays(horizon=1, A=1, B=1, R=1, q=1, terminal=1))
            >>> solution.value([1, -2]).tolist()
            [1.5, 6.0]
        """
        return self._evaluate(self.value_function.value, t, regime, belief, x)

    def q_value(
        self, x: Any, u: Any, t: Any = 0, regime: Any = None, *, belief: Any = None
    ) -> Floats:
        """Evaluate Q*, the expected cost of some controls followed by the optimal policy.

            Q*(t, regime, x, u) = u'Ru + 2 x S'u + q x^2 + discount E[V*(t + 1, regime', A x + B u)]

        Args:
            x: The states [...].
            u: The controls [..., n], which are projected as the environment does.
            t: The steps [...].
            regime: The regimes [...].
            belief: For hidden regimes, their chances [..., regimes] in place of a known one. With
                neither, it is the start's.

        Returns:
            The costs [...].

        Raises:
            InputError: If an argument is out of range.

        Examples:
            >>> solution = solve(Problem.from_arrays(horizon=1, A=1, B=1, R=1, q=1, terminal=1))
            >>> solution.q_value(1, [[0], [-0.5]]).tolist()
            [2.0, 1.5]
        """
        return self._evaluate(self.value_function.cost_after, t, regime, belief, x, u)

    def advantage(
        self, x: Any, u: Any, t: Any = 0, regime: Any = None, *, belief: Any = None
    ) -> Floats:
        """Evaluate Q* - V*: what some controls add to the expected cost.

        Args:
            x: The states [...].
            u: The controls [..., n], which are projected as the environment does.
            t: The steps [...].
            regime: The regimes [...].
            belief: For hidden regimes, their chances [..., regimes] in place of a known one. With
                neither, it is the start's.

        Returns:
            The advantages [...], none of them negative.

        Raises:
            InputError: If an argument is out of range.

        Examples:
            >>> solution = solve(Problem.from_arrays(horizon=1, A=1, B=1, R=1, q=1, terminal=1))
            >>> solution.advantage(1, [[0], [-0.5]]).tolist()
            [0.5, 0.0]
        """

        def advantage(*batch: Any) -> Floats:
            return self.value_function.charge(*batch).advantage.sum(axis=1).clip(0.0)

        return self._evaluate(advantage, t, regime, belief, x, u)[()]

    def _evaluate(
        self,
        at_step: Callable[..., Floats],
        t: Any,
        regime: Any,
        belief: Any,
        x: Any,
        u: Any = None,
    ) -> Floats:
        """Call a method of the value function on users' arguments, one step at a time."""
        queries = Queries.of(self.problem, t, regime, x, u, belief)
        result = np.empty(len(queries.t))
        for step in np.unique(queries.t):
            rows = queries.t == step
            batch = [queries.regime[rows], queries.x[rows]]
            if queries.u is not None:
                batch.append(self.problem.system.project(step, queries.x[rows], queries.u[rows]))
            result[rows] = at_step(step, *batch)
        return result.reshape(queries.shape)
