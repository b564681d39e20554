"""Finds the policies whose cost without an end is infinite, which no finite sample would show."""

import numpy as np

from iclq_baselines.closed_loop import Loop, close_loop, costly_pairs, is_summable, spectral_radius
from iclq_baselines.gap.actor import Actor
from iclq_baselines.gap.paths import plain_start
from iclq_baselines.solution import Solution
from iclq_gym.arrays import Bools
from iclq_gym.limits import BLOW_UP, LIMITS

_FAR = 1e18  # every observation has stopped changing here
_PROBES = 256
_PATIENCE = 2048


def unstable_rate(solution: Solution, actor: Actor, rng: np.random.Generator) -> float | None:
    """The growth rate of E[x^2] if the policy's cost is found to be infinite, or else None."""
    rate = None if actor.is_recurrent else _rate_far_away(solution, actor, rng)
    if rate is None and solution.problem.discount == 1 and _never_settles(solution, actor, rng):
        return 1.0
    return rate


def _rate_far_away(solution: Solution, actor: Actor, rng: np.random.Generator) -> float | None:
    """Far from 0 a policy is a table of gains. If that is unstable, any way there is fatal."""
    problem = solution.problem

    def loop_at(size: float) -> Loop:
        draws = max(64, 8192 // problem.regimes)
        return close_loop(problem.stage(0), actor.gains_at(size, draws))

    def rate_from(loop: Loop, sources: Bools) -> float | None:
        rate = spectral_radius(loop.L, costly_pairs(loop, sources))
        return None if is_summable(problem.discount, rate) else rate

    far, start = loop_at(_FAR), problem.start_moments().ravel() > 0
    if rate_from(far, np.ones_like(start)) is None:
        return None
    if all(rate_from(loop_at(size), start) for size in np.logspace(-12, 18, 16)):
        return rate_from(far, start)
    return rate_from(far, _pairs_reached_far_away(solution, actor, rng))


def _pairs_reached_far_away(solution: Solution, actor: Actor, rng: np.random.Generator) -> Bools:
    """A beam search for possible paths on which |x| passes the blow-up limit."""
    paths = plain_start(solution, actor, _PROBES, rng)
    record, last_record = 0.0, 0
    while paths.t < min(last_record + 200, LIMITS["steps"]) and record < BLOW_UP:
        paths.advance(mass=np.ones(_PROBES))
        paths.reorder(np.tile(np.argsort(np.abs(paths.x))[_PROBES // 2 :], 2))
        if (largest := np.abs(paths.x).max()) > record:
            record, last_record = largest, paths.t
    far = paths.pair[np.abs(paths.x) >= BLOW_UP]
    return np.bincount(far, minlength=2 * solution.problem.regimes) > 0


def _never_settles(solution: Solution, actor: Actor, rng: np.random.Generator) -> bool:
    """Whether some paths keep a steady distance from 0, and pay for it at every step."""
    paths = plain_start(solution, actor, _PROBES, rng)
    vanished = 1e-14 * (np.abs(solution.problem.start_x).max() or 1.0)
    logs, paid = np.zeros((2, _PROBES)), np.zeros(_PROBES)
    is_left = np.ones(_PROBES, dtype=np.bool_)
    while paths.t < _PATIENCE:
        step = paths.advance()
        is_left &= (np.abs(paths.x) > vanished) & (np.abs(paths.x) < _FAR)
        if not is_left.any():
            return False
        if paths.t > _PATIENCE // 2:
            logs[int(paths.t > 3 * _PATIENCE // 4)] += np.log(paths.size) / (_PATIENCE // 4)
            paid += step.cost > 0
    drift = (logs[1] - logs[0])[is_left & (paid > 0)]
    if len(drift) < _PROBES // 16:
        return False
    chance = 4 * drift.std() / np.sqrt(len(drift))
    return bool(-chance - 1e-9 < drift.mean() < chance + 1e-2)  # real growth is measured later
