"""Tests of whether samples of actions differ by more than chance explains."""

import numpy as np

from iclq_baselines.policies.batches import FLOAT32_ERROR
from iclq_gym.model.arrays import Floats

_STANDARD_ERRORS = 7.0  # so many that thousands of tests raise no false alarm
_VARIANCE_RATIO = 3.0  # which some dozens of like groups seldom reach
_LARGEST = 1e30  # squares of this stay finite


def means_differ(left: Floats, right: Floats) -> bool:
    """Whether two samples [draws, numbers] differ in their mean by more than chance explains."""
    left, right = left.clip(-_LARGEST, _LARGEST), right.clip(-_LARGEST, _LARGEST)
    error = np.sqrt(left.var(axis=0) / len(left) + right.var(axis=0) / len(right))
    rounding = FLOAT32_ERROR * (1 + np.abs(left.mean(axis=0)))
    return bool(
        (np.abs(left.mean(axis=0) - right.mean(axis=0)) > _STANDARD_ERRORS * error + rounding).any()
    )


def groups_differ(sample: Floats) -> bool:
    """Whether the groups of a sample [groups, draws, numbers] differ in their means or spreads.

    It is an analysis of variance: without a difference, the two variances are about equal.
    """
    sample = sample.clip(-_LARGEST, _LARGEST)
    both = np.concatenate([sample, np.abs(sample - np.median(sample, axis=(0, 1)))], axis=2)
    between = both.shape[1] * both.mean(axis=1).var(axis=0, ddof=1)
    within = both.var(axis=1, ddof=1).mean(axis=0)
    rounding = FLOAT32_ERROR * (1 + np.abs(both).mean(axis=(0, 1)))
    return bool((between > _VARIANCE_RATIO * within + rounding**2).any())


def is_autocorrelated(sample: Floats, lags: int) -> bool:
    """Whether the rows of a sample [draws, numbers] depend on those up to `lags` before them."""
    sample = sample.clip(-_LARGEST, _LARGEST)
    centred = sample - sample.mean(axis=0)
    centred = centred[:, centred.std(axis=0) > FLOAT32_ERROR * (1 + np.abs(sample).mean(axis=0))]
    for lag in range(1, lags + 1):
        products = centred[lag:] * centred[:-lag]
        if (
            np.abs(products.sum(axis=0)) > _STANDARD_ERRORS * np.linalg.norm(products, axis=0)
        ).any():
            return True
    return False
