"""A market as a problem file, and a policy on one as an investor would see it.

The problem's x is the wealth less the plan's threshold, scaled so that it starts at -1. Its `about`
keeps what is needed to turn that back into money.
"""

import csv
import io
import math
import re
from typing import Any, NamedTuple

import numpy as np

from iclq_baselines import Plan, mean_variance
from iclq_baselines.gap.measure import first_gains_of, table_of
from iclq_baselines.gap.policy_in_env import measuring
from iclq_baselines.portfolio.moments import final_mean, penalty_and_square
from iclq_baselines.wrapped_envs.batched_wrappers import NeedsStepping
from iclq_gym import Problem
from iclq_gym.model.arrays import Floats

_ABOUT = re.compile(r"(?:Wealth: (\S+)\. Target: (\S+)\. )?Assets: (.*)", re.DOTALL)
_UNSTATED = (100.0, 108.0)  # the command's default wealth and target; release 0.1 saved neither
_GAIN_HEADROOM = 1.25
_PATHS = 50_000
_STANDARD_ERRORS = 1.96  # in half of a 95% interval


def as_task(plan: Plan, assets: list[str]) -> Problem:
    """The plan's problem, with a gain limit that holds its optimum."""
    limit = max(_GAIN_HEADROOM * np.abs(plan.solution.gains).max(), 1.0)
    names = ", ".join(map(_quoted, assets))
    about = f"Wealth: {plan.wealth!r}. Target: {plan.target!r}. Assets: {names}"
    return plan.solution.problem.replace(gain_limit=float(f"{limit:.2g}"), about=about)


class Investor(NamedTuple):
    """What one holds today, and the final wealth."""

    holdings: Floats
    mean: float
    deviation: float
    mean_error: float = 0.0  # half of its 95% interval, where the figures are estimates


class SavedMarket(NamedTuple):
    assets: list[str]
    plan: Plan

    @classmethod
    def of(cls, problem: Problem) -> "SavedMarket | None":
        """None for any other problem, and for a market that was edited into one."""
        match = _ABOUT.fullmatch(problem.to_dict().get("about") or "")
        if not (match and problem.system.is_tabular and problem.start_x.tolist() == [-1]):
            return None
        assets = next(csv.reader(io.StringIO(match[3]), skipinitialspace=True), [])
        try:
            wealth, target = map(float, match.group(1, 2)) if match[1] else _UNSTATED
            plan = mean_variance(problem, wealth, target)
        except ValueError:
            return None
        return cls(assets, plan) if len(assets) == problem.controls else None

    @property
    def planner(self) -> Investor:
        plan = self.plan
        holdings = plan.holdings(plan.wealth, 0, self._regime)
        return Investor(holdings, plan.mean, math.sqrt(plan.variance))

    def investor(
        self, policy: Any, env: Any, cost: float, deterministic: bool = True
    ) -> Investor | None:
        """One who follows the policy, whose expected cost is given; None if it must be stepped."""
        problem, thresholds = self.plan.solution.problem, self.plan.thresholds
        gains = table_of(policy, env) if deterministic else None
        if gains is None:  # a plain average would miss the tail of x^2, which the cost has
            try:
                mean, penalty = _simulate(problem, policy, env, deterministic)
            except NeedsStepping:
                return None
            square = cost - penalty
        else:
            mean, square = final_mean(problem, gains), penalty_and_square(problem, gains)[1]
        distance = thresholds[0] - self.plan.wealth
        deviation = distance * math.sqrt(max(square - mean**2, 0.0))
        return Investor(
            distance * first_gains_of(policy, env)[self._regime, 1],
            thresholds[-1] + distance * mean,
            deviation,
            _STANDARD_ERRORS * deviation / math.sqrt(_PATHS) if gains is None else 0.0,
        )

    def to_document(self, investor: Investor) -> dict[str, Any]:
        def fields(each: Investor) -> dict[str, Any]:
            return each._asdict() | {"holdings": dict(zip(self.assets, each.holdings, strict=True))}

        goal = {"wealth": self.plan.wealth, "target": self.plan.target}
        return goal | fields(investor) | {"plan": fields(self.planner)}

    @property
    def _regime(self) -> int:
        return int(self.plan.solution.problem.start_regimes.argmax())


def _quoted(name: str) -> str:
    """As a cell of CSV."""
    return '"' + name.replace('"', '""') + '"' if re.search(r'[",\r\n]', name) else name


def _simulate(problem: Problem, policy: Any, env: Any, deterministic: bool) -> tuple[float, float]:
    """E[x_T] and E[sum of u'Ru]."""
    with measuring(policy, env, 0, deterministic) as scored:
        controller, rng = scored.batched(), np.random.default_rng(0)
        (regime, x), penalty = problem.system.draw_starts(_PATHS, rng), 0.0
        for t in range(problem.steps):
            stage, now = problem.stage(t), regime.copy()
            u = controller.controls(t, regime, x, np.ones(_PATHS))
            penalty += stage.cost(x, u).mean()
            for present in np.unique(now):
                rows = now == present
                x[rows], regime[rows] = stage.laws[present].draw(x[rows], u[rows], rng)
    return float(x.mean()), penalty
