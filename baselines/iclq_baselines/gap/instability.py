"""Finds policies whose infinite-horizon cost is infinite, which no finite sample would show.

A policy may be mean-square unstable only at large |x|, and then any way there is fatal. Or it may
keep x from ever settling at 0, and pay at every step.
"""

from collections.abc import Callable

import numpy as np

from iclq_baselines.checks.randomness import varies
from iclq_baselines.gap.islands import sum_advantages
from iclq_baselines.gap.paths import Paths
from iclq_baselines.gap.trend import Negligible
from iclq_baselines.solver.closed_loop import (
    Loop,
    close_loop,
    costly_pairs,
    is_summable,
    spectral_radius,
)
from iclq_baselines.solver.excess import Excess
from iclq_baselines.wrapped_envs.controllers import BatchedController, Controller
from iclq_gym.limits import BLOW_UP, LIMITS
from iclq_gym.model.arrays import Bools
from iclq_gym.problem import Problem

_FAR = 1e18  # every observation has stopped changing here
_SIZES = np.logspace(-12, 18, 16)  # from the least starting |x| to _FAR
_GAIN_DRAWS, _LEAST_GAIN_DRAWS = 8192, 64  # of a random policy's gain: in all, and for each pair
_OUTWARD_PATHS, _OUTWARD_ISLANDS = 32, 8  # few, since each may be a real environment
_OUTWARD_PATIENCE = 32  # steps without a larger |x| before the search gives up
_BEAM_PATHS, _BEAM_PATIENCE = 256, 200  # the same, where large states are known to be fatal
_SETTLING_PATHS, _SETTLING_STEPS = 128, 2048
_VANISHED = 1e-14  # times the largest starting |x|
_ROUNDING = 1e-12  # of the optimal cost: what float32 observations can make a step cost
_STEADY_COST = 0.9  # of the quarter before; a cost that falls by more is dying out
_STEADY_SHARE = 1 / 16  # of the paths; fewer could be stragglers
_STANDARD_ERRORS = 4.0  # a drift within so many of 0 counts as none
_STEADY_DRIFT = (-1e-9, 1e-2)  # of log|x| over a quarter of the steps; growth is measured later

NewPaths = Callable[[int], Paths]  # at least so many, from the problem's start


def find_instability(
    problem: Problem,
    controller: Controller,
    new_paths: NewPaths,
    negligible: Negligible,
    rng: np.random.Generator,
) -> Excess | None:
    """An infinite excess with its growth rate, or None.

    Args:
        problem: Its horizon is infinite.
        controller: The policy.
        new_paths: Gives paths that it steers.
        negligible: When to stop following a path that comes back from afar.
        rng: Draws the resampling.
    """
    if (
        isinstance(controller, BatchedController)
        and problem.system.is_tabular
        and not controller.is_recurrent
    ):
        if (rate := _exact_rate_far_away(problem, controller, new_paths)) is not None:
            return Excess(np.inf, growth_rate=rate)
    else:
        paths = new_paths(_OUTWARD_PATHS)
        if (is_far := _walk_outward(paths, _OUTWARD_PATIENCE)).any():
            from_afar = sum_advantages(
                paths, is_far.astype(float), _OUTWARD_ISLANDS, rng, negligible
            )
            if not np.isfinite(from_afar.mean):
                return from_afar
    if problem.discount == 1 and _never_settles(new_paths(_SETTLING_PATHS)):
        return Excess(np.inf, growth_rate=1.0)
    return None


def _exact_rate_far_away(
    problem: Problem, controller: BatchedController, new_paths: NewPaths
) -> float | None:
    """Far from 0, a scalar's policy without memory is a table of gains, whose rate is known."""
    far_gains = controller.gains_at(_FAR, max(_LEAST_GAIN_DRAWS, _GAIN_DRAWS // problem.regimes))
    draws = far_gains.shape[2] if varies(far_gains) else _LEAST_GAIN_DRAWS

    def loop_at(size: float) -> Loop:
        return close_loop(problem.stage(0), controller.gains_at(size, draws))

    def rate_from(loop: Loop, sources: Bools) -> float | None:
        rate = spectral_radius(loop.L, costly_pairs(loop, sources))
        return None if is_summable(problem.discount, rate) else rate

    far, start = close_loop(problem.stage(0), far_gains), problem.start_moments().ravel() > 0
    if rate_from(far, np.ones_like(start)) is None:
        return None
    if all(rate_from(loop_at(size), start) for size in _SIZES):
        return rate_from(far, start)
    paths = new_paths(_BEAM_PATHS)
    is_far = _walk_outward(paths, _BEAM_PATIENCE, as_a_beam=True)
    pairs = (2 * paths.regime + (paths.x < 0))[is_far]
    return rate_from(far, np.bincount(pairs, minlength=len(start)) > 0)


def _walk_outward(paths: Paths, patience: int, as_a_beam: bool = False) -> Bools:
    """Which paths find a way past the blow-up limit. A beam keeps only its larger half."""
    record, idle_steps = 0.0, 0
    while idle_steps < patience and paths.steps < LIMITS["steps"] and record < BLOW_UP**2:
        paths.step_outward()
        largest = paths.norm.max()
        if as_a_beam:
            paths.reorder(np.tile(np.argsort(paths.norm)[len(paths.norm) // 2 :], 2))
        record, idle_steps = (largest, 0) if largest > record else (record, idle_steps + 1)
    return paths.norm > BLOW_UP


def _never_settles(paths: Paths) -> bool:
    """Whether some paths keep a steady distance from 0, and pay for it at every step."""
    system, count, quarter = paths.problem.system, len(paths.t), _SETTLING_STEPS // 4
    vanished = _VANISHED * (system.largest_start or 1.0)
    mean_logs, mean_costs = np.zeros((2, 2, count))  # over the third and the last quarter
    is_left = np.ones(count, dtype=np.bool_)
    for step in range(_SETTLING_STEPS):
        visits, _ = paths.step_plain()
        is_left &= (paths.size > vanished) & (paths.size < _FAR)
        if not is_left.any():
            return False
        if step >= 2 * quarter:
            mean_logs[step // quarter - 2] += np.log(paths.size) / quarter
            mean_costs[step // quarter - 2] += paths.costs(visits) / quarter
    # A vector state may rest in a direction that is free, while what it pays for dies out.
    least_cost = _ROUNDING * paths.solution.cost / system.start_size**2
    still_pays = mean_costs[1] > np.maximum(_STEADY_COST * mean_costs[0], least_cost)
    drift = (mean_logs[1] - mean_logs[0])[is_left & still_pays]
    if len(drift) < _STEADY_SHARE * count:
        return False
    chance, (least, most) = _STANDARD_ERRORS * drift.std() / np.sqrt(len(drift)), _STEADY_DRIFT
    return bool(least - chance < drift.mean() < most + chance)
