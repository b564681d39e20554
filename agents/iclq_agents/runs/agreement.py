"""Whether a gap that is measured again agrees with the recorded one."""

import math

from scipy.special import stdtrit

from iclq_agents.runs.record import Result
from iclq_baselines import Gap
from iclq_baselines.gap.tilted import ISLANDS

_FALSE_ALARMS = 1e-4  # the chance that any of so many right gaps is said to differ
_ROUNDING = 1e-4  # of a gap: networks in float32 differ by less from one machine to another
_LEAST_GAP = 1e-7  # what float32 actions leave of the optimal policy's
_MOST_WIDENING = 4  # of the recorded interval over the new one, so that a wide one excuses nothing


def agrees(recorded: Result, again: Gap, comparisons: int = 1) -> bool:
    """Whether the two differ by no more than their intervals explain.

    Args:
        recorded: The gap on record.
        again: The same policy's, from other draws.
        comparisons: How many such pairs are looked at. Bonferroni's correction widens the margin.
    """
    if recorded.gap is None or math.isinf(again.gap):
        return recorded.gap is None and math.isinf(again.gap)
    new_margin = again.high - again.gap
    old_margin = min((recorded.high or 0.0) - recorded.gap, _MOST_WIDENING * new_margin)
    quantile = stdtrit(ISLANDS - 1, 1 - _FALSE_ALARMS / 2 / comparisons)
    margin = quantile / stdtrit(ISLANDS - 1, 0.975) * math.hypot(new_margin, max(old_margin, 0.0))
    return abs(again.gap - recorded.gap) <= margin + _ROUNDING * again.gap + _LEAST_GAP
