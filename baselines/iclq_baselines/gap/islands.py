"""Sequential Monte Carlo for the performance-difference lemma.

    cost - optimal cost = E[sum over t of discount^t (Q* - V*)]

The paths form islands, which are independent groups of particles. Each resamples by itself when its
weights spread, and gives an unbiased estimate, so the spread between islands is an honest measure
of the error.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import stdtrit

from iclq_baselines.gap.paths import Paths, PathVisits, Start
from iclq_baselines.gap.trend import Negligible, Trend
from iclq_baselines.solver.closed_loop import times_or_zero
from iclq_baselines.solver.excess import BREAKDOWN_STEPS, Excess
from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.errors import NotConverged
from iclq_gym.limits import BLOW_UP
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.systems.system import size_of

ISLANDS = 32
_STEPS_BETWEEN_CHECKS = 16
_LARGEST_WEIGHT = 1e280  # x may grow without bound for as long as that is free
_INFINITE_EXCESS = 1e250
_ROUNDED_WEIGHT = 1e-22  # of the weight: a little above what rounding can hide in a vector state
_ESCAPED_SHARE = 0.9  # of the weight, far past the blow-up limit
_UNEVEN = 1.5  # an island resamples once its weights' mean square is this many squared means
_DEFENSIVE_RANGE = 1e50
_DEFENSIVE_STEP = 4.0  # the square of the defensive scale changes by at most this factor a step
_STRETCH = 4.0  # fitted to the coverage of twelve policies whose intervals are wide

OnVisits = Callable[[PathVisits], None]


def draw_start(
    env_options: EnvOptions, islands: int, per_island: int, rng: np.random.Generator
) -> tuple[Start, Floats]:
    """Paths in proportion to their squared size, island after island, and their weights."""
    system = env_options.problem.system
    can_cost_at_zero = not (env_options.action_map.is_relative or system.is_bounded)
    scale = system.start_size if can_cost_at_zero else 0.0
    regimes, states, weights = [], [], []
    for _ in range(islands):
        regime, x, probability = system.starts(per_island, rng)
        chances = probability * (size_of(x) ** 2 + scale**2)
        # Shuffled, or one environment of a vector env would always get the same start.
        drawn = rng.permutation(_systematic(chances + (not chances.any()), per_island, rng))
        regimes.append(regime[drawn])
        states.append(x[drawn])
        weights.append(chances.sum())
    start = Start(np.concatenate(regimes), np.concatenate(states), scale)
    return start, np.repeat(weights, per_island)


def sum_advantages(
    paths: Paths,
    weight: Floats,
    islands: int,
    rng: np.random.Generator,
    negligible: Negligible,
    on_visits: OnVisits | None = None,
    most_steps: int | None = None,
) -> Excess:
    """The mean over paths of the sum over t of weight[t] * advantage[t], with its interval.

    Args:
        paths: The paths, island after island.
        weight: Their weights now [paths].
        islands: How many islands they form.
        rng: Draws the resampling.
        negligible: When to stop an infinite horizon.
        on_visits: Is shown the visits of each step.
        most_steps: After so many, an infinite horizon is cut off, with all its later cost.
    """
    problem, count, cells = paths.problem, len(weight), paths.solution.value_function.cells
    breakdown = np.zeros((problem.horizon or BREAKDOWN_STEPS, math.prod(cells)))
    totals, tail, trend = np.zeros(islands), 0.0, Trend([weight.mean()], paths.solution.cost)
    excess_per_effective_path = 0.0  # summed over the steps
    while not paths.is_finished.all() and trend.weights[-1] > 0:
        effective_paths = _effective_sample_size(weight * paths.twist)
        visits, factor = paths.step_tilted(_next_defensive_scale(paths, weight))
        if on_visits:
            on_visits(visits)
        _, advantage, cell = paths.charge(visits)
        terms = times_or_zero(weight[visits.path, None], advantage) / count
        weight = np.minimum(times_or_zero(weight, factor), _LARGEST_WEIGHT)
        if not terms.max(initial=0.0) < _INFINITE_EXCESS / count:
            return _infinite(paths, trend)
        island = visits.path * islands // count
        totals += islands * np.bincount(island, terms.sum(axis=1), islands)
        rows = np.minimum(visits.t, len(breakdown) - 1)[:, None]
        np.add.at(breakdown.reshape(-1), (rows * breakdown.shape[1] + cell).ravel(), terms.ravel())
        trend.add(paths.steps, weight.mean(), terms.sum())
        excess_per_effective_path += terms.sum() / effective_paths
        if problem.horizon is None and len(trend.excesses) == most_steps:
            break
        if problem.horizon is None and len(trend.excesses) % _STEPS_BETWEEN_CHECKS == 0:
            far_weight = weight[paths.norm > BLOW_UP**2].sum()
            if far_weight > _ESCAPED_SHARE * weight.sum() and trend.keeps_growing:
                return _infinite(paths, trend)
            if (rest := trend.tail(negligible)) is not None:
                tail = rest
                break
        if not paths.is_finished.all():
            weight = _resample(paths, weight, islands, rng)
    breakdown[-1] += tail * (breakdown.sum(axis=0) / (breakdown.sum() or 1.0))
    mean = totals.mean() + tail
    _check_not_lost_in_rounding(paths, trend, mean)
    # N paths may all miss an outcome whose chance is about 1/N, and then the spread between islands
    # cannot show it. So the interval is widened by that share of the estimate.
    for_unseen_turns = abs(mean) / count
    margin = margin_of_mean(totals) + tail + for_unseen_turns
    effective = (
        totals.mean() / excess_per_effective_path if excess_per_effective_path > 0 else count
    )
    by_cell = breakdown.reshape(-1, *cells)
    stretch = _stretch_for_skew(mean, margin)
    return Excess(
        mean, margin, by_cell, steps=paths.steps, effective_paths=effective, stretch=stretch
    )


def margin_of_mean(samples: Floats) -> float:
    """Half the width of Student's 95% interval, also where their squares would overflow."""
    unit, count = np.abs(samples).max() or 1.0, len(samples)
    return float(stdtrit(count - 1, 0.975) * unit * (samples / unit).std(ddof=1) / np.sqrt(count))


def _stretch_for_skew(mean: float, margin: float) -> float:
    """How many times as far the interval reaches above the mean as below it.

    No advantage is negative, so islands that spread widely are skewed to the right. A sample that
    lacks the rare large ones is both too low and too narrow, and its own skewness is too small to
    say so. The margin's share of the mean stands in for that skewness.
    """
    return float(1 + _STRETCH * margin / (max(mean, margin) or 1.0))


def _check_not_lost_in_rounding(paths: Paths, trend: Trend, excess: float) -> None:
    """A state's costly entries vanish in the rounding of others that have grown at no cost."""
    cost, growth = paths.solution.cost, max(trend.weights) / (trend.weights[0] or 1.0)
    if not paths.problem.system.is_scalar and _ROUNDED_WEIGHT * growth * cost > cost + excess:
        raise NotConverged(
            "x grows so far in directions that cost nothing that rounding hides the others, and "
            "their cost. Give those directions a small cost, or shorten the horizon"
        )


def _infinite(paths: Paths, trend: Trend) -> Excess:
    factor = None if paths.problem.horizon else trend.recent_factor()
    return Excess(np.inf, growth_rate=None if factor is None else factor / paths.problem.discount)


def _effective_sample_size(weights: Floats) -> float:
    """How many equal weights would average as well as these."""
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled**2).sum())


def _next_defensive_scale(paths: Paths, weight: Floats) -> float:
    """The root mean square of x, so that plain and tilted draws keep similar shares."""
    if not paths.defensive_scale:
        return 0.0
    squares = (paths.norm / paths.size) ** 2
    share_of_x = np.average(squares, weights=weight / weight.max())
    ratio = share_of_x / (1.001 - share_of_x)  # of x^2 to the squared scale, and never infinite
    scale = paths.defensive_scale * np.sqrt(np.clip(ratio, 1 / _DEFENSIVE_STEP, _DEFENSIVE_STEP))
    return float(np.clip(scale, 1 / _DEFENSIVE_RANGE, _DEFENSIVE_RANGE))


def _systematic(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """`count` indices in proportion to the weights, evenly spaced from one random offset."""
    running = weights.cumsum()
    levels = (np.arange(count) + 1 - rng.random()) / count * running[-1]
    return np.minimum(np.searchsorted(running, levels), len(weights) - 1)


def _resample(paths: Paths, weight: Floats, islands: int, rng: np.random.Generator) -> Floats:
    """By weight times twist, so that paths survive in proportion to the cost still to come.

    What is resampled is a group of `paths.width` paths: one path, or a copy of a vector env.
    """
    if len(weight) % (islands * paths.width):
        return weight
    of_groups = (weight * paths.twist).reshape(islands, -1, paths.width).sum(axis=2)
    means = of_groups.mean(axis=1, keepdims=True)
    relative = of_groups / np.where(means > 0, means, 1.0)
    uneven = np.flatnonzero((relative**2).mean(axis=1) > _UNEVEN)
    if not uneven.size:
        return weight
    rows = np.arange(len(weight)).reshape(*of_groups.shape, paths.width)
    divisors = np.ones(of_groups.shape)
    for island in uneven:
        chosen = _systematic(of_groups[island], of_groups.shape[1], rng)
        rows[island], divisors[island] = rows[island, chosen], relative[island, chosen]
    paths.reorder(rows.ravel())
    return weight[rows.ravel()] / divisors.ravel().repeat(paths.width)
