"""Chooses how a policy's gap is measured."""

import warnings
from functools import lru_cache
from typing import Any

import numpy as np

from iclq_baselines.env_view import EnvView, view_of
from iclq_baselines.gain_policy import GainPolicy
from iclq_baselines.gap.actor import Actor
from iclq_baselines.gap.exact import exact_excess
from iclq_baselines.gap.instability import unstable_rate
from iclq_baselines.gap.plain import plain_excess
from iclq_baselines.gap.result import Excess, Gap
from iclq_baselines.gap.tilted import ISLANDS, tilted_excess
from iclq_baselines.gap.training_view import view_for
from iclq_baselines.solution import Solution
from iclq_baselines.solver import optimum
from iclq_gym.arrays import Floats
from iclq_gym.envs.conventions import Conventions
from iclq_gym.errors import InputError, check_choice
from iclq_gym.limits import check_limit

METHODS = ("auto", "exact", "tilted", "plain")


def measure_gap(
    policy: Any,
    env: Any,
    seed: int | None = 0,
    *,
    method: str = "auto",
    paths: int = 4096,
    deterministic: bool = True,
) -> Gap:
    """The policy's gap to the optimum of the environment's problem. `env` is never stepped.

    `policy` has predict() as SB3 models do, or maps a batch of observations to a batch of
    actions, or is an array of gains [t, regime, side, n]. `deterministic` goes to predict().
    "auto" is "exact" where the policy is a table of gains, and "tilted" otherwise.
    """
    check_choice("method", method, METHODS)
    check_limit("paths", paths, "paths")
    if paths < 4 * ISLANDS:
        raise InputError(f"paths: expected at least {4 * ISLANDS}, got {paths}")
    if seed is not None and seed < 0:
        raise InputError(f"seed: expected 0 or more, got {seed}")
    policy, view = _prepared(policy, env)
    solution = optimum(view.conventions.problem)
    _warn_if_out_of_reach(view.conventions)

    if _is_table(policy, view):
        if method in ("auto", "exact"):
            return Gap.of(exact_excess(solution, policy.applied_gains()), solution.cost, "exact")
        if view.conventions.action == "control":  # so that it is shown |x| whatever the env shows
            view = EnvView(Conventions(solution.problem, "state", "control"))
            policy = GainPolicy(policy.gains, view.conventions)
    actor = Actor(policy, view, deterministic)
    if method in ("auto", "exact") and (table := actor.table()) is not None:
        return Gap.of(exact_excess(solution, table), solution.cost, "exact")
    if method == "exact":
        raise InputError(
            'method: "exact" needs a table of gains, or a deterministic policy without memory '
            'under observation="scale_free" and action="gain"'
        )
    method = "tilted" if method == "auto" else method
    excess = _sampled(solution, actor, method, paths, np.random.default_rng(seed))
    return Gap.of(excess, solution.cost, method)


def table_of(policy: Any, env: Any) -> Floats | None:
    """The gains [t, regime, side, n] that a policy applies, if that table is all there is to it."""
    policy, view = _prepared(policy, env)
    if _is_table(policy, view):
        return np.array(policy.applied_gains())
    return Actor(policy, view, deterministic=True).table()


def first_gains_of(policy: Any, env: Any) -> Floats:
    """The mean gains [regime, side, n] that any policy applies at t = 0 and |x| = 1."""
    policy, view = _prepared(policy, env)
    if _is_table(policy, view):
        return np.array(policy.applied_gains()[0])
    return Actor(policy, view, deterministic=True).gains_at(1.0, draws=64).mean(axis=2)


def _prepared(policy: Any, env: Any) -> tuple[Any, EnvView]:
    view = view_of(env)
    if isinstance(policy, np.ndarray | list):
        policy = GainPolicy.for_view(policy, view)
    return policy, view_for(policy, view)


def _is_table(policy: Any, view: EnvView) -> bool:
    return isinstance(policy, GainPolicy) and policy.conventions == view.conventions


def _sampled(
    solution: Solution, actor: Actor, method: str, paths: int, rng: np.random.Generator
) -> Excess:
    horizon = solution.problem.horizon
    if horizon and method == "plain":
        return plain_excess(solution, actor, paths, horizon, rng)
    if not horizon and (rate := unstable_rate(solution, actor, rng)) is not None:
        return Excess(np.inf, growth_rate=rate)
    excess = tilted_excess(solution, actor, paths, rng)
    if method == "plain" and np.isfinite(excess.mean):  # it runs for as long as cost was found
        return plain_excess(solution, actor, paths, excess.steps, rng)
    return excess


@lru_cache(maxsize=8)
def _gap_of_optimal_gains(conventions: Conventions) -> float:
    solution = optimum(conventions.problem)
    applied = GainPolicy(solution.gains, conventions).applied_gains()
    return exact_excess(solution, applied).mean / (solution.cost or 1.0)


def _warn_if_out_of_reach(conventions: Conventions) -> None:
    if conventions.action == "gain" and (gap := _gap_of_optimal_gains(conventions)) > 1e-7:
        stages = map(conventions.problem.stage, range(conventions.problem.steps))
        gains = zip(optimum(conventions.problem).gains, stages, strict=True)
        needed = max(np.abs(table - stage.polytope.nearest_zero).max() for table, stage in gains)
        warnings.warn(
            f"the optimal gain lies outside what the action space can reach, and cut to it has a "
            f"gap of {gap:.3g}; set gain_limit above {needed:.4g} in the problem",
            stacklevel=3,
        )
