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
    weigh,
)
from iclq_gym.envs.interface import interface_of
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.noise.law import Law
from iclq_gym.problem import Problem


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimal cost from (t, regime, x) is values[t, regime, side] x^2, by u = gain |x|.

    Side 0 is x >= 0. A pair that the start never has to reach may have an infinite value.
    """

    problem: Problem
    values: Floats  # [t, regime, side]: T + 1 rows, or one where there is no end
    gains: Floats  # [t, regime, side, n]: T rows, or one
    kkt_residual: float  # the worst over all minimisations, relative

    @property
    def cost(self) -> float:
        """The expected cost from the start distribution."""
        return float(weigh(self.problem.start_moments(), self.values[0]).sum())

    @cached_property
    def bellman_residual(self) -> float:
        """The worst relative difference between a value and what its own gain costs."""
        worst = 0.0
        for t, gains in enumerate(self.gains):
            c, L = close_loop(self.problem.stage(t), gains)
            values, again = self.values[t].ravel(), c + weigh(L, self.following(t).ravel()).sum(1)
            judged = np.isfinite(values) & (values > 0)
            # A value far below q is what is left of terms that cancel, and has their rounding.
            sizes = np.maximum(values[judged], 1e-6 * self.problem.stage(t).cost.q)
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
        """The optimal policy, in that environment's observations and actions."""
        return GainPolicy.for_interface(self.gains, interface_of(env))

    def value(self, x: Any, t: Any = 0, regime: Any = 0) -> Floats:
        """V*: the least expected cost from these states. The arguments broadcast."""
        x, t, regime = self._states(x, t, regime)
        return weigh(x**2, self.values[t, regime, (x < 0).astype(int)])

    def q_value(self, x: Any, u: Any, t: Any = 0, regime: Any = 0) -> Floats:
        """Q*: the cost of the controls u [..., n], projected as the env does, then the optimum."""
        u = np.asarray(u, dtype=np.float64)
        if u.shape[-1:] != (self.problem.controls,) or not np.isfinite(u).all():
            raise InputError(f"u: expected finite numbers of shape [..., {self.problem.controls}]")
        x, t, regime, _ = np.broadcast_arrays(*self._states(x, t, regime), u[..., 0])
        if self.problem.horizon and (t >= self.problem.horizon).any():
            raise InputError(f"t: no control is applied at the horizon, {self.problem.horizon}")
        u, result = np.broadcast_to(u, (*x.shape, u.shape[-1])), np.empty(x.shape)
        for step in np.unique(t):
            rows, polytope = t == step, self.problem.stage(step).polytope
            pairs = zip(u[rows], np.abs(x[rows]), strict=True)
            feasible = np.array([polytope.project(control, size) for control, size in pairs])
            result[rows] = self.cost_after(step, regime[rows], x[rows], feasible)
        return result

    def advantage(self, x: Any, u: Any, t: Any = 0, regime: Any = 0) -> Floats:
        """Q* - V*, never negative: what these controls add to the expected cost."""
        return excess_over(self.q_value(x, u, t, regime), self.value(x, t, regime))

    def following(self, t: int) -> Floats:
        """The discounted values one step after t."""
        return self.problem.discount * self.values[t + 1 if self.problem.horizon else 0]

    def cost_after(self, t: int, regime: Ints, x: Floats, u: Floats) -> Floats:
        """Q* for feasible controls at one step, unchecked."""
        stage = self.problem.stage(t)
        total = stage.cost(x, u)
        for present in np.unique(regime):
            rows, law = regime == present, stage.laws[present]
            total[rows] += expected_value(law.moments(x[rows], u[rows]), law, self.following(t))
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
    """cost - least, without rounding's negatives; infinite wherever the cost is."""
    return np.maximum(cost - np.where(np.isinf(least), 0.0, least), 0.0)
