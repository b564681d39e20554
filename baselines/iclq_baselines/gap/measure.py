"""Chooses how a policy's gap is measured."""

from contextlib import suppress
from typing import Any

import numpy as np

from iclq_baselines.gap.cautions import warn_if_sign_is_reversed
from iclq_baselines.gap.estimator import Estimator
from iclq_baselines.gap.gain_limit import check_what_is_cut
from iclq_baselines.gap.grid.policy import grid_excess, require_scalar_state
from iclq_baselines.gap.islands import ISLANDS
from iclq_baselines.gap.policy_in_env import PolicyInEnv, measuring
from iclq_baselines.gap.result import Gap, gap_between_bounds
from iclq_baselines.policies.global_randomness import borrowed_generators
from iclq_baselines.solver.solution import Solution
from iclq_baselines.solver.solve import optimum
from iclq_baselines.wrapped_envs.batched_wrappers import NeedsStepping
from iclq_gym.errors import InputError, check_choice
from iclq_gym.limits import check_limit
from iclq_gym.model.arrays import Floats

# What each method tries, in order. The first way that suits the policy and its wrappers is taken.
_WAYS = {
    "auto": ("exact", "tilted", "stepped"),
    "exact": ("exact",),
    "tilted": ("tilted",),
    "stepped": ("stepped",),
    "grid": ("exact", "grid"),
    "plain": ("tilted", "stepped"),  # their controllers, with plain paths
}
METHODS = tuple(_WAYS)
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

    Only copies of the environment are stepped, and a module is called on a copy. The global
    generators of NumPy, Python and torch are put back afterwards.

    Args:
        policy: A `Policy`; an object with predict(), as SB3's models are; a module of torch or of
            Flax nnx; a function of one observation or of a batch; a JAX function of an observation
            and a `key` or `rng`; or an array of gains, shaped as a `Solution`'s. For matrices, one
            K [n, m] means u = K x. One that returns a tuple or takes a state needs a `Policy`.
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
    with measuring(policy, env, seed, deterministic) as scored:
        solution = optimum(scored.wrapped.env_options.problem)
        check_what_is_cut(scored.wrapped.env_options, scored.gain_policy)
        if scored.gain_policy is not None and isinstance(policy, np.ndarray | list | tuple):
            warn_if_sign_is_reversed(solution, scored.gain_policy.table)
        if method == "grid":
            require_scalar_state(solution.problem)
        return _by_first_way(method, scored, solution, paths, seed)


def table_of(policy: Any, env: Any) -> Any:
    """The gains that a policy applies, if that table is all there is to it; or else None."""
    with measuring(policy, env, 0) as scored, suppress(NeedsStepping):
        table = scored.table_of_gains()
        scored.check_no_memory()
        return table
    return None


def first_gains_of(policy: Any, env: Any) -> Floats:
    """The mean gains [regime, side, n] that any policy applies at t = 0 and a scalar |x| = 1."""
    with measuring(policy, env, 0) as scored:
        return scored.first_gains()


def _by_first_way(
    method: str, scored: PolicyInEnv, solution: Solution, paths: int | None, seed: int | None
) -> Gap:
    for way in _WAYS[method]:
        try:
            if way == "exact":
                if (gains := scored.table_of_gains()) is None:
                    continue
                excess = solution.value_function.excess_of(gains)
            elif way == "grid":
                excess = grid_excess(scored, solution, seed)
            else:
                controller = scored.stepped() if way == "stepped" else scored.batched()
                with borrowed_generators(seed):  # the checks left them at fixed seeds
                    estimator = Estimator(solution, controller, paths, np.random.default_rng(seed))
                    excess = estimator.plain() if method == "plain" else estimator.tilted()
            if way != "stepped":
                scored.check_no_memory()
            return gap_between_bounds(excess, solution, way if method == "auto" else method)
        except NeedsStepping as reason:
            if "stepped" not in _WAYS[method]:
                raise InputError(
                    f'method: "{method}" does not step the environment, and {reason}. '
                    'Use "auto" or "stepped"'
                ) from None
    raise InputError(
        'method: "exact" needs a table of gains, which for a vector state must lie within the '
        "action's reach; or a deterministic policy of a scalar state without memory, under "
        'observation="scale_free" and action="gain". With hidden regimes, it needs gains that '
        'follow no belief. Use "auto" for any other policy'
    )
