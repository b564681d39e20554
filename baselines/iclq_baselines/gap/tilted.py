"""The sum of advantages along paths that are tilted toward the cost.

The paths form independent islands. Each resamples by itself when its weights spread and gives
an unbiased estimate, so the spread between islands is an honest measure of the error.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from iclq_baselines.gap.paths import Paths
from iclq_baselines.gap.trend import Negligible, Trend
from iclq_baselines.solver.closed_loop import times_or_zero
from iclq_baselines.solver.excess import BREAKDOWN_STEPS, Excess
from iclq_gym.envs.conventions import Conventions
from iclq_gym.errors import NotConverged
from iclq_gym.limits import BLOW_UP
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.systems.system import size_of

DEFAULT_PATHS = 4096
ISLANDS = 32
NEGLIGIBLE = Negligible(mass=1e-8, excess=1e-4)
_STEPS_BETWEEN_CHECKS = 16
_LARGEST_MASS = 1e280  # x may grow without bound for as long as that is free
_INFINITE_EXCESS = 1e250
_ROUNDED_MASS = 1e-22  # of the mass: a little above what the rounding of a vector can hide
_ESCAPED_SHARE = 0.9  # of the mass, far past the blow-up limit
_UNEVEN = 1.5  # an island resamples once its weights' mean square is this many squared means
_FLOOR_RANGE = 1e50
_FLOOR_STEP = 4.0  # the squared floor changes by at most this factor a step


class Start(NamedTuple):
    """Paths at t = 0, drawn in proportion to their squared size, island after island."""

    regime: Ints
    x: Floats
    mass: Floats
    floor: float


def draw_start(
    conventions: Conventions, islands: int, per_island: int, rng: np.random.Generator
) -> Start:
    """The start of the paths. The floor is positive where a control can cost at x = 0."""
    system = conventions.problem.system
    floor = 0.0 if conventions.action_map.is_relative or system.is_bounded else system.start_size
    regimes, states, masses = [], [], []
    for _ in range(islands):
        regime, x, probability = system.starts(per_island, rng)
        chances = probability * (size_of(x) ** 2 + floor**2)
        drawn = _systematic(chances + (not chances.any()), per_island, rng)
        regimes.append(regime[drawn])
        states.append(x[drawn])
        masses.append(chances.sum())
    return Start(
        np.concatenate(regimes), np.concatenate(states), np.repeat(masses, per_island), floor
    )


def tilted_excess(
    paths: Paths,
    mass: Floats,
    islands: int,
    rng: np.random.Generator,
    negligible: Negligible = NEGLIGIBLE,
) -> Excess:
    """The mean over paths of the sum over t of mass[t] * advantage[t].

    Args:
        paths: The paths, island after island.
        mass: Their masses now [paths].
        islands: How many islands they form.
        rng: Draws the resampling.
        negligible: When to stop an infinite horizon.
    """
    problem, count = paths.solution.problem, len(mass)
    cells = paths.solution.value_function.cells
    breakdown = np.zeros((problem.horizon or BREAKDOWN_STEPS, math.prod(cells)))
    totals, tail, trend = np.zeros(islands), 0.0, Trend([mass.mean()], paths.solution.cost)
    # The sum over steps of their excess, divided by their effective paths.
    excess_per_effective_path = 0.0
    while not paths.is_finished and trend.masses[-1] > 0:
        effective_paths = _effective_count(mass * paths.priority)
        visits, _, factor = paths.advance_tilted(mass, _next_floor(paths, mass))
        terms = times_or_zero(mass[visits.path, None], visits.advantage) / count
        mass = np.minimum(times_or_zero(mass, factor), _LARGEST_MASS)
        if not terms.max(initial=0.0) < _INFINITE_EXCESS / count:
            return _infinite(paths, trend)
        totals += islands * np.bincount(
            visits.path // (count // islands), terms.sum(axis=1), islands
        )
        rows = np.minimum(visits.t, len(breakdown) - 1)[:, None]
        np.add.at(breakdown.reshape(-1), rows * breakdown.shape[1] + visits.cell, terms)
        trend.add(paths.t, mass.mean(), terms.sum())
        excess_per_effective_path += terms.sum() / effective_paths
        if problem.horizon is None and len(trend.excesses) % _STEPS_BETWEEN_CHECKS == 0:
            is_far = mass[size_of(paths.x) > BLOW_UP**2].sum() > _ESCAPED_SHARE * mass.sum()
            if is_far and trend.keeps_growing:
                return _infinite(paths, trend)
            if (rest := trend.tail(negligible)) is not None:
                tail = rest
                break
        if not paths.is_finished:
            mass = _resample(paths, mass, islands, rng)
    breakdown[-1] += tail * (breakdown.sum(axis=0) / (breakdown.sum() or 1.0))
    mean = totals.mean() + tail
    _check_not_lost_in_rounding(paths, trend, mean)
    spread = mean * (totals / mean).std(ddof=1) if mean else 0.0
    margin = stdtrit(islands - 1, 0.975) * spread / np.sqrt(islands) + tail
    margin += mean / count  # for turns so unlikely that no path took them
    return Excess(
        mean,
        margin,
        breakdown.reshape(-1, *cells),
        steps=paths.t,
        effective_paths=totals.mean() / excess_per_effective_path
        if excess_per_effective_path
        else count,
    )


def _check_not_lost_in_rounding(paths: Paths, trend: Trend, excess: float) -> None:
    """A vector's costly entries vanish in the rounding of others that have grown at no cost."""
    cost, growth = paths.solution.cost, max(trend.masses) / (trend.masses[0] or 1.0)
    if (
        not paths.solution.problem.system.is_scalar
        and _ROUNDED_MASS * growth * cost > cost + excess
    ):
        raise NotConverged(
            "x grows so far in directions that cost nothing that rounding hides the others, and "
            "their cost. Give those directions a small cost, or shorten the horizon"
        )


def _infinite(paths: Paths, trend: Trend) -> Excess:
    problem = paths.solution.problem
    factor = None if problem.horizon else trend.recent_factor()
    return Excess(np.inf, growth_rate=None if factor is None else factor / problem.discount)


def _effective_count(weights: Floats) -> float:
    """How many equal weights would average as well as these."""
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled**2).sum())


def _next_floor(paths: Paths, mass: Floats) -> float:
    """The root mean square of x, so that plain and tilted draws keep similar shares."""
    if not paths.floor:
        return 0.0
    share_of_x = np.average((size_of(paths.x) / paths.size) ** 2, weights=mass / mass.max())
    ratio = share_of_x / (1.001 - share_of_x)  # of x^2 to the squared floor, and never infinite
    next_floor = paths.floor * np.sqrt(np.clip(ratio, 1 / _FLOOR_STEP, _FLOOR_STEP))
    return float(np.clip(next_floor, 1 / _FLOOR_RANGE, _FLOOR_RANGE))


def _systematic(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """`count` indices in proportion to the weights, evenly spaced from one random offset."""
    running = weights.cumsum()
    levels = (np.arange(count) + 1 - rng.random()) / count * running[-1]
    return np.searchsorted(running, levels).clip(max=len(weights) - 1)


def _resample(paths: Paths, mass: Floats, islands: int, rng: np.random.Generator) -> Floats:
    """By mass times priority, so that paths survive in proportion to the cost still to come.

    What is resampled is a block of `paths.width` paths: one path, or a copy of a vector env.
    """
    if len(mass) // islands % paths.width:
        return mass
    weights = (mass * paths.priority).reshape(islands, -1, paths.width).sum(axis=2)
    means = weights.mean(axis=1, keepdims=True)
    relative = weights / np.where(means > 0, means, 1.0)
    uneven = np.flatnonzero((relative**2).mean(axis=1) > _UNEVEN)
    if not uneven.size:
        return mass
    rows = np.arange(len(mass)).reshape(*weights.shape, paths.width)
    divisors = np.ones(weights.shape)
    for island in uneven:
        chosen = _systematic(weights[island], weights.shape[1], rng)
        rows[island], divisors[island] = rows[island, chosen], relative[island, chosen]
    paths.reorder(rows.ravel())
    return mass[rows.ravel()] / divisors.ravel().repeat(paths.width)
