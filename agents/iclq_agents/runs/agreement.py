"""Whether a gap that is measured again agrees with the recorded one."""

import math
import warnings

from scipy.special import stdtrit

from iclq_agents.learners.user_code import reporting_faults_of
from iclq_agents.runs.record import Result
from iclq_agents.runs.run import Run
from iclq_agents.runs.scorer import CURVE_PATHS
from iclq_baselines import Gap
from iclq_baselines.gap.islands import ISLANDS
from iclq_baselines.text import percent
from iclq_gym import InputError, NotConverged

_FALSE_ALARMS = 1e-4  # the chance that any of so many right gaps is said to differ
_INTERVAL_QUANTILE = 0.975  # a gap's 95% interval ends there
_ROUNDING = 1e-4  # of a gap: networks in float32 differ by less from one machine to another
_LEAST_GAP = 1e-7  # what float32 actions leave of the optimal policy's
# Neither interval may excuse a difference by being far wider than the other.
_MOST_WIDENING = 4  # of the recorded interval over the new one
_MOST_NEW_WIDENING = 16  # the reverse; a quick check's few paths alone make it 4 times as wide
_USUAL_MARGIN = 0.05  # of the gap: so wide a new interval counts even beside an exact record


def agrees(recorded: Result, again: Gap, comparisons: int = 1) -> bool:
    """Whether the two differ by no more than their intervals explain.

    Args:
        recorded: The gap on record.
        again: The same policy's, from other draws.
        comparisons: How many such pairs are looked at. Bonferroni's correction widens the margin.
    """
    if recorded.gap is None or math.isinf(again.gap):
        return recorded.gap is None and math.isinf(again.gap)
    # An interval reaches further up than down, and each counts on the side of the other gap.
    if again.gap > recorded.gap:
        recorded_side, new_side = (recorded.high or 0.0) - recorded.gap, again.gap - again.low
    else:
        recorded_side, new_side = recorded.gap - (recorded.low or 0.0), again.high - again.gap
    recorded_margin = max(recorded_side, 0.0)
    widest = max(_MOST_NEW_WIDENING * recorded_margin, _USUAL_MARGIN * recorded.gap)
    new_margin = min(new_side, widest)
    old_margin = min(recorded_margin, _MOST_WIDENING * new_margin)
    quantile = stdtrit(ISLANDS - 1, 1 - _FALSE_ALARMS / 2 / comparisons)
    widening = quantile / stdtrit(ISLANDS - 1, _INTERVAL_QUANTILE)
    margin = widening * math.hypot(new_margin, old_margin)
    return abs(again.gap - recorded.gap) <= margin + _ROUNDING * recorded.gap + _LEAST_GAP


def doubt_about_load(run: Run) -> str | None:
    """Why a run's saved policy would not be confirmed. It is asked as soon as the run ends."""
    try:
        with warnings.catch_warnings(action="ignore"), reporting_faults_of("the loaded policy"):
            loaded = run.measure(seed=1, paths=CURVE_PATHS)
    except (InputError, NotConverged) as error:
        return f"the run is stored, but cannot be verified: {error}"
    if agrees(run.record.result, loaded):
        return None
    return (
        f"{run.record.agent}: the policy that it returned has a gap of {percent(run.record.gap)}, "
        f"and that from `load` {percent(loaded.gap)}. Save all that the policy needs, normalisers "
        "too, and end with `return load(tensors, training)`"
    )
