"""Statistics of gaps and regrets, and their intervals over seeds.

A sample is a list with an array for each task, whose last axis is the seeds. A run that failed or
diverged counts as infinite, so it ranks last. Tasks weigh equally.
scripts/benchmarks/interval_coverage.py measures how often the intervals hold.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from iclq_agents.runs.record import Record
from iclq_gym.model.arrays import Floats

Sample = Sequence[Floats]
Statistic = Callable[[Sample], Floats]
# A bootstrap stays within the runs' range, and that of four holds their median only 7 times in 8.
SEEDS_FOR_AN_INTERVAL = 5
_TAIL = 0.025
_ROUNDING = 1e-12  # a weight this small is none, and must not bring in an infinite gap
_RESAMPLES, _AT_A_TIME = 2000, 200
LEAST_COUNTED, _MOST_COUNTED = 1e-5, 10.0  # so that no solved or hopeless task decides a score


class Estimate(NamedTuple):
    """A statistic and its 95% interval over seeds, whose ends are None where none would hold."""

    value: float
    low: float | None = None
    high: float | None = None


def score(sample: Sample, most: float = _MOST_COUNTED) -> Floats:
    """The geometric mean of the tasks' medians, each counted as 0.001% to `most`."""
    medians = [np.median(values, axis=-1) for values in sample]
    return np.exp(np.log(np.clip(medians, LEAST_COUNTED, most)).mean(axis=0))


def uncapped_score(sample: Sample) -> Floats:
    """The score of regrets, for which 1,000% is not yet hopeless."""
    return score(sample, math.inf)


def median(sample: Sample) -> Floats:
    """The median of the tasks' means, as in rliable."""
    return np.median([gaps.mean(axis=-1) for gaps in sample], axis=0)


def interquartile_mean(sample: Sample) -> Floats:
    """The mean of the middle half of all runs, in which one at its edge counts in part.

    rliable drops only whole runs. Its figure for the same gaps then changes with the number of
    seeds, which differs between the agents of a report.
    """
    gaps = np.concatenate(sample, axis=-1)
    seeds = [each.shape[-1] for each in sample]
    weights = np.repeat(1 / np.array(seeds) / len(sample), seeds)
    order = np.argsort(gaps, axis=-1)
    ordered, running = np.take_along_axis(gaps, order, -1), weights[order].cumsum(axis=-1)
    kept = np.diff(running.clip(0.25, 0.75), prepend=0.25)
    kept = np.where(kept > _ROUNDING, kept, 0.0)
    shares = kept / kept.sum(axis=-1, keepdims=True)
    return (np.where(kept > 0, ordered, 0.0) * shares).sum(axis=-1)


def estimate(statistic: Statistic, sample: Sample) -> Estimate:
    """A statistic, with an interval if one holds."""
    value, seeds = float(statistic(sample)), min(map(len, sample))
    # A few seeds say too little of the mean of skewed gaps, on which that median rests.
    if seeds < SEEDS_FOR_AN_INTERVAL or statistic is median:
        return Estimate(value)
    if statistic is interquartile_mean:
        return Estimate(value, *_interval_of_iqm(value, sample, seeds))
    return Estimate(value, *bootstrap(statistic, sample))


def bootstrap(statistic: Statistic, sample: Sample, tail: float = _TAIL) -> tuple[float, float]:
    """The quantiles `tail` and 1 - `tail`, when the seeds are drawn again within each task.

    SciPy's bootstrap interpolates between resamples, which gives NaN between infinite ones.
    """
    rng = np.random.default_rng(0)
    drawn = [
        statistic([rng.choice(gaps, (_AT_A_TIME, len(gaps))) for gaps in sample])
        for _ in range(_RESAMPLES // _AT_A_TIME)
    ]
    low, high = np.quantile(np.concatenate(drawn), (tail, 1 - tail), method="inverted_cdf")
    return float(low), float(high)


def _interval_of_iqm(value: float, sample: Sample, seeds: int) -> tuple[float, float]:
    """The bootstrap's, widened for the two ways in which that is too narrow with few seeds."""
    # Resamples of a mean spread too little, and take the spread as known. At this tail, those of
    # a normal mean give Student's interval.
    tail = ndtr(math.sqrt(seeds / (seeds - 1)) * stdtrit(seeds - 1, _TAIL))
    low, high = bootstrap(interquartile_mean, sample, float(tail))
    # The middle half may end in the best runs of a hard task, below which no resample can go.
    # So it reaches down by as large a factor as it reaches up, but not beyond the best run of all.
    if 0 < value < high < math.inf:
        best = min(float(gaps.min()) for gaps in sample)
        low = min(low, max(value * (value / high), best))
    return low, high


def task_median(values: Sequence[float] | Floats) -> float:
    return float(np.median(values))


def profile(sample: Sample, limits: Floats) -> Floats:
    """The share of runs whose gap is at most each limit."""
    return np.mean([(gaps[:, None] <= limits).mean(axis=0) for gaps in sample], axis=0)


def chance_to_beat(ours: Sample, theirs: Sample) -> float:
    """That a run of ours has a smaller gap than one of theirs on the same task; ties count half."""
    return float(
        np.mean(
            [
                (a[:, None] < b).mean() + (a[:, None] == b).mean() / 2
                for a, b in zip(ours, theirs, strict=True)
            ]
        )
    )


def steps_to_reach(record: Record, limit: float) -> float:
    """The first checkpoint with a gap within the limit; infinite if none, or the run broke."""
    if record.broke_down:
        return math.inf
    return next(
        (steps for steps, gap in record.curve if gap is not None and gap <= limit), math.inf
    )
