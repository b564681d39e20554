"""The exact optimum of a problem."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from iclq_baselines.policies.gain_policy import GainPolicy
from iclq_baselines.solver.closed_loop import (
    close_loop,
    is_summable,
    reachable,
    spectral_radius,
    times_or_zero,
)
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.noise.law import Law
from iclq_gym.problem import Problem

_LEAST_JUDGED = 1e-6  # of q: the least size against which a residual is judged


@dataclass(frozen=True, eq=False)
class Solution:
    """The exact optimum of a problem. `solve` returns it.

        V*(t, regime, x) = values[t, regime, side] x^2,    u* = gains[t, regime, side] |x|

    Side 0 is x >= 0, and side 1 is x < 0.

    Attributes:
        problem: The problem.
        values: G as [T + 1, regimes, 2], or with one row for an infinite horizon. A regime and
            side that the start never has to reach may have an infinite value.
        gains: K as [T, regimes, 2, n], or with one row.
        kkt_residual: The worst relative residual of any minimisation's optimality conditions.

    Example:
        >>> solution = solve(Problem.from_arrays(horizon=1, A=1, B=1, R=1, q=1, terminal=1))
        >>> solution.cost, solution.gains[0, 0].tolist()
        (1.5, [[-0.5], [0.5]])
    """

    problem: Problem
    values: Floats
    gains: Floats
    kkt_residual: float

    @property
    def cost(self) -> float:
        """The expected cost from the start distribution."""
        return float(times_or_zero(self.problem.start_moments(), self.values[0]).sum())

    @cached_property
    def bellman_residual(self) -> float:
        """The worst relative difference between a value and what its own gain costs."""
        worst = 0.0
        for t, gains in enumerate(self.gains):
            c, L = close_loop(self.problem.stage(t), gains)
            values, again = (
                self.values[t].ravel(),
                c + times_or_zero(L, self.next_values(t).ravel()).sum(1),
            )
            judged = np.isfinite(values) & (values > 0)
            # A value far below q is what is left of terms that cancel, and has their rounding.
            sizes = np.maximum(values[judged], _LEAST_JUDGED * self.problem.stage(t).cost.q)
            worst = max(worst, (np.abs(again[judged] - values[judged]) / sizes).max(initial=0.0))
        return float(worst)

    @cached_property
    def growth_rate(self) -> float | None:
        """The factor on E[x^2] a step under the optimal policy; None for a finite horizon."""
        if self.problem.horizon:
            return None
        L = close_loop(self.problem.stage(0), self.gains[0]).L
        return spectral_radius(L, reachable(L, self.problem.start_moments().ravel() > 0))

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
            A function of one observation or of a batch, which also has SB3's `predict`.

        Raises:
            InputError: If wrappers give the environment other observations or actions.

        Example:
            >>> env = gym.make("iclq/Box3-v0")
            >>> measure_gap(solve("iclq/Box3-v0").policy(env), env).gap < 1e-12
            True
        """
        return GainPolicy.for_env(self.gains, env)

    def value(self, x: Any, t: Any = 0, regime: Any = 0) -> Floats:
        """Evaluate V*, the least expected cost from some states. The arguments broadcast.

        Args:
            x: The states [...].
            t: The steps [...].
            regime: The regimes [...].

        Returns:
            The costs [...].

        Raises:
            InputError: If an argument is out of range.

        Example:
            >>> solution = solve(Problem.from_arrays(horizon=1, A=1, B=1, R=1, q=1, terminal=1))
            >>> solution.value([1, -2]).tolist()
            [1.5, 6.0]
        """
        x, t, regime = self._states(x, t, regime)
        return times_or_zero(x**2, self.values[t, regime, (x < 0).astype(int)])

    def q_value(self, x: Any, u: Any, t: Any = 0, regime: Any = 0) -> Floats:
        """Evaluate Q*, the expected cost of some controls followed by the optimal policy.

            Q*(t, regime, x, u) = u'Ru + 2 x S'u + q x^2 + discount E[V*(t + 1, regime', A x + B u)]

        Args:
            x: The states [...].
            u: The controls [..., n], which are projected as the environment does.
            t: The steps [...].
            regime: The regimes [...].

        Returns:
            The costs [...].

        Raises:
            InputError: If an argument is out of range.

        Example:
            >>> solution = solve(Problem.from_arrays(horizon=1, A=1, B=1, R=1, q=1, terminal=1))
            >>> solution.q_value(1, [[0], [-0.5]]).tolist()
            [2.0, 1.5]
        """
        u = np.asarray(u, dtype=np.float64)
        if u.shape[-1:] != (self.problem.controls,) or not np.isfinite(u).all():
            raise InputError(f"u: expected finite numbers of shape [..., {self.problem.controls}]")
        x, t, regime, _ = np.broadcast_arrays(*self._states(x, t, regime), u[..., 0])
        if self.problem.horizon and (t >= self.problem.horizon).any():
            raise InputError(f"t: no control is applied at the horizon, {self.problem.horizon}")
        u, result = np.broadcast_to(u, (*x.shape, u.shape[-1])), np.empty(x.shape)
        for step in np.unique(t):
            rows, polytope = t == step, self.problem.stage(step).polytope
            feasible = polytope.project_each(u[rows], np.abs(x[rows]))
            result[rows] = self.cost_after(step, regime[rows], x[rows], feasible)
        return result

    def advantage(self, x: Any, u: Any, t: Any = 0, regime: Any = 0) -> Floats:
        """Evaluate Q* - V*: what some controls add to the expected cost.

        Args:
            x: The states [...].
            u: The controls [..., n], which are projected as the environment does.
            t: The steps [...].
            regime: The regimes [...].

        Returns:
            The advantages [...], none of them negative.

        Raises:
            InputError: If an argument is out of range.

        Example:
            >>> solution = solve(Problem.from_arrays(horizon=1, A=1, B=1, R=1, q=1, terminal=1))
            >>> solution.advantage(1, [[0], [-0.5]]).tolist()
            [0.5, 0.0]
        """
        return excess_over(self.q_value(x, u, t, regime), self.value(x, t, regime))

    def next_values(self, t: int) -> Floats:
        """Look up the discounted values one step later.

        Args:
            t: The present step.

        Returns:
            discount * G[t + 1] as [regimes, 2].

        Example:
            >>> solution = solve(Problem.from_arrays(horizon=1, A=1, B=1, R=1, q=1, terminal=1))
            >>> solution.next_values(0).tolist()
            [[1.0, 1.0]]
        """
        return self.problem.discount * self.values[t + 1 if self.problem.horizon else 0]

    following = next_values  # its name in release 0.1

    def cost_after(self, t: int, regime: Ints, x: Floats, u: Floats) -> Floats:
        """Evaluate Q* at one step, quickly: nothing is checked or projected.

        Args:
            t: The step.
            regime: The regimes [batch].
            x: The states [batch].
            u: Feasible controls [batch, n].

        Returns:
            The costs [batch].

        Example:
            >>> solution = solve(Problem.from_arrays(horizon=1, A=1, B=1, R=1, q=1, terminal=1))
            >>> solution.cost_after(0, np.array([0]), np.array([1.0]), np.array([[0.0]])).tolist()
            [2.0]
        """
        stage = self.problem.stage(t)
        total = stage.cost(x, u)
        for present in np.unique(regime):
            rows, law = regime == present, stage.laws[present]
            total[rows] += expected_value(law.moments(x[rows], u[rows]), law, self.next_values(t))
        return total

    def _states(self, x: Any, t: Any, regime: Any) -> tuple[Any, ...]:
        x, t, regime = np.broadcast_arrays(np.asarray(x, dtype=np.float64), t, regime)
        if not np.isfinite(x).all():
            raise InputError("x: expected finite numbers")
        t = t if self.problem.horizon else np.zeros_like(t)
        for key, given, count in (
            ("t", t, len(self.values)),
            ("regime", regime, self.problem.regimes),
        ):
            if not np.isin(given, range(count)).all():
                raise InputError(f"{key}: expected whole numbers from 0 to {count - 1}")
        return x, t.astype(int), regime.astype(int)


def expected_value(moments: Floats, law: Law, values: Floats) -> Floats:
    """E[y^2 values(next pair)] from a law's moments; the values may be infinite."""
    infinite = np.isinf(values)
    flat = moments.reshape(len(moments), -1)
    total = flat @ (law.successors @ np.where(infinite, 0.0, values)).ravel()
    if infinite.any():
        total[flat @ (law.successors @ infinite).ravel() > 0] = np.inf
    return total


def excess_over(cost: Floats, least: Floats) -> Floats:
    """Cost - least, without rounding's negatives; infinite wherever the cost is."""
    return np.maximum(cost - np.where(np.isinf(least), 0.0, least), 0.0)
