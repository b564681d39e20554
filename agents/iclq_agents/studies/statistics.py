"""Statistics of gaps, modelled on those of the rliable library.

A sample is a list with an array of gaps for each task. Gaps may be infinite, and a run that
failed or diverged has an infinite gap, so it ranks last. Tasks weigh equally.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from iclq_agents.runs.record import Record
from iclq_gym.model.arrays import Floats

Sample = Sequence[Floats]
_MIDDLE = 1e-7  # the share of the weight on each side of the median that is kept
_ROUNDING = 1e-12  # a weight this small is none, and must not bring in an infinite gap
_RESAMPLES, _AT_A_TIME = 2000, 200
_COUNTED_GAPS = (1e-5, 10.0)  # so that one solved or hopeless task does not decide a score


class Estimate(NamedTuple):
    """A statistic and its 95% interval over seeds; that is None with a single seed."""

    value: float
    low: float | None
    high: float | None


def median(gaps: Floats, weights: Floats) -> Floats:
    """Along the last axis: the mean of the two values that meet at half the weight."""
    return trimmed_mean(gaps, weights, 0.5 - _MIDDLE)


def interquartile_mean(gaps: Floats, weights: Floats) -> Floats:
    return trimmed_mean(gaps, weights, 0.25)


def trimmed_mean(gaps: Floats, weights: Floats, cut: float) -> Floats:
    """The mean of what is left when the share `cut` of the weight is dropped from each end."""
    order = np.argsort(gaps, axis=-1)
    ordered, running = np.take_along_axis(gaps, order, -1), weights[order].cumsum(axis=-1)
    kept = np.diff(running.clip(cut, 1 - cut), prepend=cut)
    kept = np.where(kept > _ROUNDING, kept, 0.0)
    shares = kept / kept.sum(axis=-1, keepdims=True)
    return (np.where(kept > 0, ordered, 0.0) * shares).sum(axis=-1)


def estimate(statistic: Callable[[Floats, Floats], Floats], sample: Sample) -> Estimate:
    """A statistic of all runs together, with the weights that make their tasks equal."""
    weights = np.concatenate([np.full(len(gaps), 1 / len(gaps) / len(sample)) for gaps in sample])
    return bootstrap(lambda by_task: statistic(np.concatenate(by_task, axis=-1), weights), sample)


def score(sample: Sample) -> Floats:
    """The geometric mean of the tasks' median gaps, each counted as 0.001% to 1,000%."""
    medians = [np.median(gaps, axis=-1) for gaps in sample]
    return np.exp(np.log(np.clip(medians, *_COUNTED_GAPS)).mean(axis=0))


def bootstrap(statistic: Callable[[Sample], Floats], sample: Sample) -> Estimate:
    """Stratified: seeds, which lie along each array's last axis, are drawn again within each task.

    SciPy's bootstrap interpolates between resamples, which gives NaN between infinite ones.
    """
    value = float(statistic(sample))
    if all(len(gaps) == 1 for gaps in sample):
        return Estimate(value, None, None)
    rng = np.random.default_rng(0)
    drawn = [
        statistic([rng.choice(gaps, (_AT_A_TIME, len(gaps))) for gaps in sample])
        for _ in range(_RESAMPLES // _AT_A_TIME)
    ]
    low, high = np.quantile(np.concatenate(drawn), (0.025, 0.975), method="inverted_cdf")
    return Estimate(value, float(low), float(high))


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
