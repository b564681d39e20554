"""Chooses how a policy's gap is measured."""

from contextlib import suppress
from typing import Any

import numpy as np

from iclq_baselines.gap.batched import BatchedEstimator
from iclq_baselines.gap.batched_vectors import BatchedVectorEstimator
from iclq_baselines.gap.cautions import warn_if_cut, warn_if_out_of_reach, warn_if_sign_is_reversed
from iclq_baselines.gap.grid.policy import InfiniteCost, evaluate_policy, require_scalar_state
from iclq_baselines.gap.grid.refinement import Tolerances
from iclq_baselines.gap.policy_in_env import PolicyInEnv, borrowed_randomness, prepare
from iclq_baselines.gap.result import Gap
from iclq_baselines.gap.sampled import SampledEstimator
from iclq_baselines.gap.stepped import SteppedEstimator
from iclq_baselines.gap.tilted import DEFAULT_PATHS, ISLANDS
from iclq_baselines.policies.global_randomness import borrowed_generators
from iclq_baselines.solver.excess import Excess
from iclq_baselines.solver.solution import Solution
from iclq_baselines.solver.solve import optimum
from iclq_baselines.stacks.shortcut import NoShortcut
from iclq_gym.errors import InputError, check_choice
from iclq_gym.limits import check_limit
from iclq_gym.model.arrays import Floats

METHODS = ("auto", "exact", "tilted", "stepped", "grid", "plain")
_NEED_A_SHORTCUT = ("exact", "tilted", "grid")
_LEAST_PATHS = 4 * ISLANDS


def measure_gap(
    policy: Any,
    env: Any,
    seed: int | None = 0,
    *,
    method: str = "auto",
    paths: int | None = None,
    deterministic: bool = True,
) -> Gap:
    """Measure how far a policy's expected cost is above the optimum.

        gap = (the policy's cost - the optimal cost) / the optimal cost

    Only copies of the environment are stepped. It keeps its state, its generators and its running
    statistics, and so do the global generators of NumPy, Python and torch, and the policy's own.

    Args:
        policy: An object with predict(), as SB3's models are; a torch Module; a function of one
            observation or of a batch; a JAX function of an observation and a `key` or `rng`; or
            an array of gains, shaped as a `Solution`'s. For matrices, one K [n, m] means u = K x.
        env: The environment whose observations and actions the policy uses, with its wrappers: a
            Gymnasium environment or vector environment, an SB3 VecEnv, or a JAX environment.
            A task id or a problem stands for its environment with the default options.
        seed: Seeds an estimate. None gives a new one each time.
        method: "exact", "tilted" or "stepped", of which "auto" takes the first that is right for
            the policy and the wrappers; or, for comparison, "grid" or "plain".
        paths: How many episodes an estimate uses. By default 4,096, and for "stepped" fewer if
            they give 1% or are very long.
        deterministic: False lets the policy sample its actions.

    Returns:
        The gap, with its 95% interval and its breakdown.

    Raises:
        InputError: If the policy and the environment do not go together, or have no single gap.
        NotConverged: If the estimate cannot be trusted.

    Examples:
        >>> env = gym.wrappers.FrameStackObservation(gym.make("iclq/Box3-v0"), 2)
        >>> result = measure_gap(lambda frames: [0.0, 0.0, 0.0], env, paths=256)
        >>> print(f"{result.gap:.1f}", result.method)
        0.5 stepped
    """
    check_choice("method", method, METHODS)
    check_limit("paths", paths or 0, "paths")
    if paths is not None and paths < _LEAST_PATHS:
        raise InputError(f"paths: expected at least {_LEAST_PATHS}, got {paths}")
    with borrowed_randomness(seed, policy, env):
        scored = prepare(policy, env, deterministic, allows_memory=method in _NEED_A_SHORTCUT)
        solution = optimum(scored.stack.conventions.problem)
        warn_if_out_of_reach(scored.stack.conventions)
        if scored.table is not None:
            warn_if_cut(scored.table)
        if scored.table is not None and isinstance(policy, np.ndarray | list | tuple):
            warn_if_sign_is_reversed(solution, scored.table.table)
        if method == "grid":
            require_scalar_state(solution.problem)
        if method != "stepped":
            try:
                return _by_shortcut(scored, solution, method, paths, seed)
            except NoShortcut as reason:
                if method in _NEED_A_SHORTCUT:
                    raise InputError(
                        f'method: "{method}" does not step the environment, and {reason}. '
                        'Use "auto" or "stepped"'
                    ) from None
        return _by_stepping(scored, solution, method, paths, seed)


def table_of(policy: Any, env: Any) -> Any:
    """The gains that a policy applies, if that table is all there is to it; or else None."""
    with borrowed_randomness(0, policy, env):
        scored = prepare(policy, env)
        with suppress(NoShortcut):
            table = scored.table_of_gains()
            scored.require_shortcut().check_no_memory()
            return table
    return None


def first_gains_of(policy: Any, env: Any) -> Floats:
    """The mean gains [regime, side, n] that any policy applies at t = 0 and a scalar |x| = 1."""
    with borrowed_randomness(0, policy, env):
        return prepare(policy, env).first_gains()


def _by_shortcut(
    scored: PolicyInEnv, solution: Solution, method: str, paths: int | None, seed: int | None
) -> Gap:
    shortcut, actor = scored.require_shortcut(), scored.actor()
    gains = scored.table_of_gains() if method in ("auto", "exact", "grid") else None
    if gains is not None:
        label = "exact" if method == "auto" else method
        gap = Gap.of(solution.value_function.excess_of(gains), solution.cost, label)
    elif method == "grid":
        gap = Gap.of(_grid_excess(scored, solution, seed), solution.cost, method)
    elif method == "exact":
        raise InputError(
            'method: "exact" needs a table of gains, which for a vector state must lie within the '
            "action's reach; or a deterministic policy of a scalar state without memory, under "
            'observation="scale_free" and action="gain"'
        )
    else:
        kind = BatchedEstimator if solution.problem.system.is_scalar else BatchedVectorEstimator
        estimator = kind(solution, actor, paths or DEFAULT_PATHS, np.random.default_rng(seed))
        gap = _estimate(estimator, solution, "tilted" if method == "auto" else method)
    if method not in _NEED_A_SHORTCUT:  # memory may show only in states that the short run missed
        shortcut.check_no_memory()
    return gap


def _grid_excess(scored: PolicyInEnv, solution: Solution, seed: int | None) -> Excess:
    try:
        evaluation, error = evaluate_policy(scored, solution, Tolerances(), seed)
    except InfiniteCost as infinite:
        return Excess(np.inf, growth_rate=infinite.rate)
    excess = evaluation.start_excess
    return Excess(excess, error * (solution.cost + excess), evaluation.breakdown())


def _by_stepping(
    scored: PolicyInEnv, solution: Solution, method: str, paths: int | None, seed: int | None
) -> Gap:
    scored.check_fit_for_stepping()
    with borrowed_generators(seed):  # the checks left them at fixed seeds
        rng = np.random.default_rng(seed)
        estimator = SteppedEstimator(solution, scored.stack, scored.adapter, paths, rng)
        return _estimate(estimator, solution, "stepped" if method == "auto" else method)


def _estimate(
    estimator: BatchedEstimator | SampledEstimator, solution: Solution, method: str
) -> Gap:
    horizon = solution.problem.horizon
    if method == "plain" and horizon:
        excess = estimator.plain(horizon)
    else:
        excess = estimator.tilted()
        if method == "plain" and np.isfinite(excess.mean):  # it runs for as long as cost was found
            excess = estimator.plain(excess.steps)
    return Gap.of(excess, solution.cost, method)
