"""Finds policies whose infinite-horizon cost is infinite, which no finite sample would show."""

from collections.abc import Callable

import numpy as np

from iclq_baselines.gap.actor import Actor
from iclq_baselines.gap.batched_paths import BatchedPaths
from iclq_baselines.gap.paths import Paths
from iclq_baselines.gap.sampled_paths import SampledPaths
from iclq_baselines.gap.tilted import tilted_excess
from iclq_baselines.gap.trend import Negligible
from iclq_baselines.policies.batches import FLOAT32_ERROR
from iclq_baselines.solver.closed_loop import (
    Loop,
    close_loop,
    costly_pairs,
    is_summable,
    spectral_radius,
)
from iclq_baselines.solver.excess import Excess
from iclq_baselines.solver.solution import Solution
from iclq_gym.limits import BLOW_UP, LIMITS
from iclq_gym.model.arrays import Bools
from iclq_gym.model.systems.system import size_of

_FAR = 1e18  # every observation has stopped changing here
_SIZES = np.logspace(-12, 18, 16)  # from the least starting |x| to _FAR
_PROBES = 256
_GAIN_DRAWS, _LEAST_GAIN_DRAWS = 8192, 64  # of a random policy's gain: in all, and for each pair
_SEARCH_PATIENCE = 200  # steps without a larger |x| before the search gives up
_SETTLING_PROBES, _OUTWARD_PROBES, _OUTWARD_ISLANDS = 128, 32, 8  # where each may be a real copy
_OUTWARD_PATIENCE = 32
_SETTLING_STEPS = 2048
_VANISHED = 1e-14  # times the largest starting |x|
_ROUNDING = 1e-12  # of the optimal cost: what float32 observations can make a step cost
_STEADY_COST = 0.9  # of the quarter before; a cost that falls by more is dying out
_STEADY_SHARE = 1 / 16  # of the paths; fewer could be stragglers
_STANDARD_ERRORS = 4.0  # a drift within so many of 0 counts as none
_STEADY_DRIFT = (-1e-9, 1e-2)  # of log|x| over a quarter of the steps; growth is measured later


def find_instability(
    new_paths: Callable[[int], SampledPaths], negligible: Negligible, rng: np.random.Generator
) -> Excess | None:
    """An infinite excess if x can reach a size where it is unstable, or never settles.

    Args:
        new_paths: Gives so many paths from the problem's start.
        negligible: When to stop following a path that comes back.
        rng: Draws the resampling.
    """
    paths = new_paths(_OUTWARD_PROBES)
    record, idle_steps = 0.0, 0
    while idle_steps < _OUTWARD_PATIENCE and paths.t < LIMITS["steps"] and record < BLOW_UP**2:
        paths.advance_outward()
        largest = size_of(paths.x).max()
        record, idle_steps = (largest, 0) if largest > record else (record, idle_steps + 1)
    is_far = size_of(paths.x) > BLOW_UP
    if is_far.any():
        from_afar = tilted_excess(
            paths, is_far.astype(np.float64), _OUTWARD_ISLANDS, rng, negligible
        )
        if not np.isfinite(from_afar.mean):
            return from_afar
    if paths.solution.problem.discount == 1 and _never_settles(new_paths(_SETTLING_PROBES)):
        return Excess(np.inf, growth_rate=1.0)
    return None


def unstable_rate(solution: Solution, actor: Actor, rng: np.random.Generator) -> float | None:
    """For a scalar state behind a shortcut: the growth rate if the cost is infinite, else None."""
    rate = None if actor.is_recurrent else _rate_far_away(solution, actor, rng)
    if rate is None and solution.problem.discount == 1:
        return 1.0 if _never_settles(_probes(solution, actor, rng)) else None
    return rate


def _never_settles(paths: Paths) -> bool:
    """Whether some paths keep a steady distance from 0, and pay for it at every step."""
    count = len(paths.x)
    vanished = _VANISHED * (paths.solution.problem.system.largest_start or 1.0)
    quarter = _SETTLING_STEPS // 4
    mean_logs, mean_costs = np.zeros((2, 2, count))  # over the third and the last quarter
    is_left = np.ones(count, dtype=np.bool_)
    for step in range(_SETTLING_STEPS):
        cost = paths.advance_plain().cost
        is_left &= (size_of(paths.x) > vanished) & (size_of(paths.x) < _FAR)
        if not is_left.any():
            return False
        if step >= 2 * quarter:
            mean_logs[step // quarter - 2] += np.log(paths.size) / quarter
            mean_costs[step // quarter - 2] += cost / quarter
    # A vector may rest in a direction that is free, while what it pays for dies out.
    least_cost = _ROUNDING * paths.solution.cost / paths.solution.problem.system.start_size**2
    still_pays = mean_costs[1] > np.maximum(_STEADY_COST * mean_costs[0], least_cost)
    drift = (mean_logs[1] - mean_logs[0])[is_left & still_pays]
    if len(drift) < _STEADY_SHARE * count:
        return False
    chance, (least, most) = _STANDARD_ERRORS * drift.std() / np.sqrt(len(drift)), _STEADY_DRIFT
    return bool(least - chance < drift.mean() < most + chance)


def _probes(solution: Solution, actor: Actor, rng: np.random.Generator) -> BatchedPaths:
    return BatchedPaths(solution, actor, *solution.problem.system.draw_starts(_PROBES, rng), rng)


def _rate_far_away(solution: Solution, actor: Actor, rng: np.random.Generator) -> float | None:
    """Far from 0 a policy is a table of gains. If that is unstable, any way there is fatal."""
    problem = solution.problem

    far_gains = actor.gains_at(_FAR, max(_LEAST_GAIN_DRAWS, _GAIN_DRAWS // problem.regimes))
    is_random = not np.allclose(far_gains, far_gains[:, :, :1], FLOAT32_ERROR, FLOAT32_ERROR)
    draws = far_gains.shape[2] if is_random else _LEAST_GAIN_DRAWS

    def loop_at(size: float) -> Loop:
        return close_loop(problem.stage(0), actor.gains_at(size, draws))

    def rate_from(loop: Loop, sources: Bools) -> float | None:
        rate = spectral_radius(loop.L, costly_pairs(loop, sources))
        return None if is_summable(problem.discount, rate) else rate

    far, start = close_loop(problem.stage(0), far_gains), problem.start_moments().ravel() > 0
    if rate_from(far, np.ones_like(start)) is None:
        return None
    if all(rate_from(loop_at(size), start) for size in _SIZES):
        return rate_from(far, start)
    return rate_from(far, _pairs_reached_far_away(_probes(solution, actor, rng)))


def _pairs_reached_far_away(paths: BatchedPaths) -> Bools:
    """A beam search for possible paths on which |x| passes the blow-up limit."""
    record, last_record = 0.0, 0
    while paths.t < min(last_record + _SEARCH_PATIENCE, LIMITS["steps"]) and record < BLOW_UP:
        paths.advance_tilted(np.ones(_PROBES), 0.0)
        paths.reorder(np.tile(np.argsort(np.abs(paths.x))[_PROBES // 2 :], 2))
        if (largest := np.abs(paths.x).max()) > record:
            record, last_record = largest, paths.t
    far = paths.pair[np.abs(paths.x) >= BLOW_UP]
    return np.bincount(far, minlength=2 * paths.solution.problem.regimes) > 0
