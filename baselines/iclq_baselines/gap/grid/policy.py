"""From a policy in an environment to its evaluation, or to the reason why it has none."""

import numpy as np

from iclq_baselines.gap.estimator import Estimator
from iclq_baselines.gap.grid.refinement import Refined, Tolerances, evaluate_table, refine
from iclq_baselines.gap.policy_in_env import PolicyInEnv
from iclq_baselines.solver.excess import Excess
from iclq_baselines.solver.solution import Solution
from iclq_baselines.wrapped_envs.batched_wrappers import NeedsStepping
from iclq_baselines.wrapped_envs.controllers import BatchedController
from iclq_gym.errors import InputError, NotConverged
from iclq_gym.problem import Problem

_CHECKED_ACTIONS = 2**19  # over all paths and steps
_CHECKED_PATHS = (2**12, 2**16)
_USUAL_STEPS = 128  # of an estimate over an infinite horizon


class InfiniteCost(NotConverged):
    """The policy is not stable enough to have values. `rate` is its factor on E[x^2] a step."""

    def __init__(self, rate: float) -> None:
        super().__init__(rate)
        self.rate = rate

    def __str__(self) -> str:
        return (
            "the policy's cost is infinite, so it has no values: E[x^2] is multiplied by "
            f"{self.rate:.6g} a step"
        )


def require_scalar_state(problem: Problem) -> None:
    """Raise InputError for a problem whose states no grid could hold."""
    if problem.system.hides_regime:
        raise InputError(
            "problem: a grid of a policy's values needs a regime that is seen, and so does a "
            "diagnosis, which rests on it. Here a policy's value depends on its memory. Its gap "
            'needs neither: method="auto" gives it, with a breakdown by step, regime and side'
        )
    if not problem.system.is_scalar:
        raise InputError(
            "problem: a grid of a policy's values needs a scalar state, and so does a diagnosis, "
            'which rests on it. This state is a vector. Its gap needs neither: use method="auto"'
        )
    if not problem.system.is_tabular:
        raise InputError(
            "problem: this kind of system has no grid of a policy's values, and so no diagnosis. "
            'Its gap needs neither: use method="auto"'
        )


def evaluate_policy(
    scored: PolicyInEnv, solution: Solution, tolerances: Tolerances, seed: int | None
) -> Refined:
    """Evaluate a policy on a grid. The solution may be that of its problem with another discount.

    Raises:
        InputError: If the state is a vector, or the policy or a wrapper has memory.
        InfiniteCost: If the policy is unstable.
        NotConverged: If the tolerance cannot be met.
    """
    require_scalar_state(solution.problem)
    rng = np.random.default_rng(seed)
    try:
        controller = scored.batched()
        if controller.is_recurrent:
            raise InputError(
                "policy: it has memory, so its value is no function of the state and there is no "
                'grid of it. Its gap can be measured with method="auto"'
            )
        if (unstable := Estimator(solution, controller, None, rng).instability()) is not None:
            raise InfiniteCost(unstable.growth_rate or 1.0)
        if (gains := scored.table_of_gains()) is None:
            refined = refine(solution, controller, tolerances, rng)
            if refined.evaluation.is_random and controller.normal_actions is None:
                refined = _with_rare_actions(refined, solution, controller, tolerances, rng)
        else:
            refined = evaluate_table(solution, gains, tolerances)
        scored.check_no_memory()
    except NeedsStepping as reason:
        raise InputError(
            "env: a grid needs wrappers that are functions of an observation or an action, and "
            f'{reason}. Its gap can be measured with method="auto"'
        ) from None
    return refined


def grid_excess(scored: PolicyInEnv, solution: Solution, seed: int | None) -> Excess:
    """The excess cost at the start, with the grid's error as its margin."""
    try:
        evaluation, error = evaluate_policy(scored, solution, Tolerances(), seed)
    except InfiniteCost as infinite:
        return Excess(np.inf, growth_rate=infinite.rate)
    excess = evaluation.start_excess
    return Excess(excess, error * (solution.cost + excess), evaluation.breakdown())


def _with_rare_actions(
    refined: Refined,
    solution: Solution,
    controller: BatchedController,
    tolerances: Tolerances,
    rng: np.random.Generator,
) -> Refined:
    """Let the error cover the difference from an estimate, whose paths meet far rarer actions.

    A node's few draws can all miss an action, and their spread then says nothing of it.
    """
    count = np.clip(_CHECKED_ACTIONS // (solution.problem.horizon or _USUAL_STEPS), *_CHECKED_PATHS)
    estimate = Estimator(solution, controller, int(count), rng).tilted()
    cost = (solution.cost + refined.evaluation.start_excess) or 1.0
    shortfall = (estimate.mean - refined.evaluation.start_excess) / cost
    difference, tolerance = abs(shortfall), tolerances.if_random
    below, above = estimate.margin / cost, estimate.upper_margin / cost
    toward_grid, away_from_grid = (below, above) if shortfall > 0 else (above, below)
    if not difference - 2 * toward_grid <= tolerance:
        raise NotConverged(
            f"the policy's cost on the grid is off by {difference:.2g}, since it has costly "
            "actions that are too rare for the grid's draws. Pass a larger `tolerance`, or measure "
            'its gap with method="auto"'
        )
    return refined._replace(error=max(refined.error, min(difference + away_from_grid, tolerance)))
