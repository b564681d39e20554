"""The default estimator: the sum of advantages along paths tilted toward the cost.

The paths form independent islands. Each resamples by itself when its weights spread and gives
an unbiased estimate, so the spread between islands is an honest measure of the error.
"""

import numpy as np
from scipy.special import stdtrit

from iclq_baselines.closed_loop import close_loop, is_summable, spectral_radius, sum_forever, weigh
from iclq_baselines.gap.actor import Actor
from iclq_baselines.gap.paths import Paths
from iclq_baselines.gap.result import BREAKDOWN_STEPS, Excess
from iclq_baselines.solution import Solution
from iclq_gym.arrays import Floats, Ints
from iclq_gym.errors import NotConverged
from iclq_gym.limits import BLOW_UP, LIMITS
from iclq_gym.problem import Problem

ISLANDS = 32
_GUIDE_DRAWS = 16
_NEGLIGIBLE = 1e-8  # without a horizon, simulate until this share of the weight is left


def tilted_excess(solution: Solution, actor: Actor, count: int, rng: np.random.Generator) -> Excess:
    problem = solution.problem
    guide = _guide(solution, actor)
    paths, mass = _start(solution, actor, -(-count // ISLANDS), rng)
    paths.guide = guide
    breakdown = np.zeros((problem.horizon or BREAKDOWN_STEPS, 2 * problem.regimes))
    totals, tail = np.zeros(ISLANDS), 0.0
    masses, excesses = [mass.mean()], []
    while paths.t != problem.horizon and masses[-1] > 0:
        pair, floor = paths.pair, _next_floor(paths, mass)
        step = paths.advance(mass, floor)
        parts, mass = weigh(mass, step.advantage), weigh(mass, step.factor)
        mass = np.minimum(mass, 1e280)  # x may grow without bound for as long as that is free
        if not parts.max() < 1e250:
            return Excess(np.inf, growth_rate=_recent_rate(solution, masses))
        totals += parts.reshape(ISLANDS, -1).mean(axis=1)
        by_pair = np.bincount(pair, parts, breakdown.shape[1]) / len(parts)
        breakdown[min(paths.t, len(breakdown)) - 1] += by_pair
        masses.append(mass.mean())
        excesses.append(parts.mean())
        if problem.horizon is None and paths.t % 16 == 0:
            if _has_escaped(paths, mass, masses, excesses):
                return Excess(np.inf, growth_rate=_recent_rate(solution, masses))
            if (rest := _tail(masses, excesses)) is not None:
                tail = rest
                break
        mass = _resample(paths, mass, rng)
    breakdown[-1] += tail * breakdown.sum(axis=0) / (breakdown.sum() or 1.0)
    mean = totals.mean() + tail
    spread = mean * (totals / mean).std(ddof=1) if mean else 0.0
    margin = stdtrit(ISLANDS - 1, 0.975) * spread / np.sqrt(ISLANDS) + tail
    margin += mean / len(mass)  # for turns so unlikely that no path took them
    return Excess(mean, margin, breakdown.reshape(len(breakdown), -1, 2), steps=paths.t)


def _guide(solution: Solution, actor: Actor) -> Floats:
    """The policy's own values, were it always to act as at the starting |x|; or else V*.

    Any positive tilt leaves the estimate unbiased. This one is V* for a good policy, and for a
    bad one it points to where that policy's cost is.
    """
    problem, values = solution.problem, solution.values.copy()
    size = _start_size(problem)
    if actor.is_recurrent:
        return values
    for t in reversed(range(problem.steps)):
        c, L = close_loop(problem.stage(t), actor.gains_at(size, _GUIDE_DRAWS, t))
        everywhere = np.ones(len(c), dtype=np.bool_)
        if problem.horizon:
            values[t].flat = c + weigh(problem.discount * L, values[t + 1].ravel()).sum(axis=1)
        elif is_summable(problem.discount, spectral_radius(L, everywhere)):
            values[t].flat = sum_forever(problem.discount * L, c, everywhere)
    return values


def _start_size(problem: Problem) -> float:
    """The root mean square of the starting x, or 1 where that is 0."""
    return float(np.sqrt(problem.start_moments().sum())) or 1.0


def _start(
    solution: Solution, actor: Actor, per_island: int, rng: np.random.Generator
) -> tuple[Paths, Floats]:
    problem = solution.problem
    floor = 0.0
    boxes = (np.array(stage.polytope.bounding_box) for stage in problem.stages)
    if actor.conventions.action == "control" and any(np.isinf(box).any() for box in boxes):
        floor = _start_size(problem)
    squares = (problem.start_x**2 + floor**2) / len(problem.start_x)
    chances = np.outer(problem.start_regimes, squares).ravel()
    drawn = [_systematic(chances + (not chances.any()), per_island, rng) for _ in range(ISLANDS)]
    regime, index = np.divmod(np.concatenate(drawn), len(problem.start_x))
    paths = Paths(solution, actor, regime, problem.start_x[index], rng)
    paths.floor = floor
    return paths, np.full(len(regime), chances.sum())


def _next_floor(paths: Paths, mass: Floats) -> float:
    """The root mean square of x, so that plain and tilted draws keep similar shares."""
    if not paths.floor:
        return 0.0
    share = np.average((paths.x / paths.size) ** 2, weights=mass / mass.max())
    return float(
        np.clip(paths.floor * np.sqrt(np.clip(share / (1.001 - share), 0.25, 4)), 1e-50, 1e50)
    )


def _systematic(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    running = weights.cumsum()
    levels = (np.arange(count) + 1 - rng.random()) / count * running[-1]
    return np.searchsorted(running, levels).clip(max=len(weights) - 1)


def _resample(paths: Paths, mass: Floats, rng: np.random.Generator) -> Floats:
    """By weight times tilt, so that paths survive in proportion to the cost still to come."""
    tilt, rows = paths.tilt.ravel()[paths.pair], np.arange(len(mass)).reshape(ISLANDS, -1)
    islands = (mass * tilt).reshape(rows.shape)
    means = islands.mean(axis=1, keepdims=True)
    uneven = np.flatnonzero(((islands / np.where(means > 0, means, 1.0)) ** 2).mean(axis=1) > 1.5)
    if not uneven.size:
        return mass
    for island in uneven:
        rows[island] = rows[island, _systematic(islands[island], islands.shape[1], rng)]
        islands[island] = means[island]
    paths.reorder(rows.ravel())
    return islands.ravel() / tilt[rows.ravel()]


def _tail(masses: list[float], excesses: list[float]) -> float | None:
    """The excess still to come, extrapolated, once it is negligible; None until then."""
    quarter = len(excesses) // 4
    last, before = sum(excesses[-quarter:]), sum(excesses[-2 * quarter : -quarter])
    if masses[-1] <= _NEGLIGIBLE * masses[0] and last <= min(0.5 * before, 1e-4 * sum(excesses)):
        return last * last / (before - last) if last else 0.0
    if masses[-1] <= _NEGLIGIBLE**2 * masses[0] or (len(excesses) >= 4096 and not last + before):
        return last
    if len(excesses) >= LIMITS["steps"]:
        raise NotConverged(
            f"the policy's cost had not settled after {len(excesses):,} steps, so it is at the "
            'edge of instability; with observation="scale_free" its gap would be exact'
        )
    return None


def _has_escaped(paths: Paths, mass: Floats, masses: list[float], excesses: list[float]) -> bool:
    """Whether the weight sits past the blow-up limit, and still grows and costs there."""
    is_far = mass[np.abs(paths.x) > BLOW_UP**2].sum() > 0.9 * mass.sum()
    is_growing = masses[-1] > 1e3 * masses[len(masses) // 2]
    return bool(paths.t >= 128 and is_far and is_growing and excesses[-1] > 0)


def _recent_rate(solution: Solution, masses: list[float]) -> float | None:
    half = len(masses) // 2
    if solution.problem.horizon or not half:
        return None
    growth = np.exp((np.log(masses[-1]) - np.log(masses[-1 - half])) / half)
    return float(growth / solution.problem.discount)
