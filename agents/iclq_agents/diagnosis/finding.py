"""Names the largest fault in a diagnosis.

Each fault has a severity, from 0 for none to 1 or more for a part that does harm. That is a
rule of thumb for where to look first, and no proof of the cause.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

from iclq_agents.diagnosis.metrics import Metrics, name_of_range

_SMALL_GAP = 0.01
_SLIGHT = 0.1  # a severity below this is not worth a sentence
_MATTERS = 0.05  # the share of the excess cost that a range of |x| needs, to be named for its error
_WEIGHT_OF_PROJECTION = 0.25  # optima lie on faces, so a good policy is often projected too


class _Fault(NamedTuple):
    severity: float
    sentence: str


def finding_of(diagnosis: Metrics, learns_by_size: bool, is_whole: bool = True) -> str:
    """The sentence, for a policy with a finite cost.

    Args:
        diagnosis: Its metrics.
        learns_by_size: Whether it learns by |x|, so that the place of its data counts.
        is_whole: False if a metric that applies to it could not be had.
    """
    assert diagnosis.gap is not None
    if diagnosis.relative and diagnosis.gap < _SMALL_GAP:
        return f"The policy is within {_SMALL_GAP:.0%} of the optimum, so no fault is large."
    faults = [*_of_critic(diagnosis), *_of_directions(diagnosis), *_of_projection(diagnosis)]
    if learns_by_size:
        faults += _of_data(diagnosis)
    largest = max(faults, default=_Fault(0.0, ""))
    if largest.severity >= _SLIGHT:
        return largest.sentence
    if is_whole:
        return "None of the metrics that apply to this agent shows a large fault."
    return "No large fault was seen, but it may lie in what the notes say was not scored."


def _of_critic(diagnosis: Metrics) -> Iterator[_Fault]:
    bias, error = diagnosis.critic_bias, diagnosis.critic_error
    if bias is None or error is None:
        return
    sentence = f"The critic is off by {error:,.0%} of the true value on average"
    if abs(bias) >= error / 2:
        way = "overestimates" if bias > 0 else "underestimates"
        sentence = f"The critic {way} the return by {abs(bias):,.0%} on average"
    ranges = zip(diagnosis.critic_error_by_size or [], diagnosis.excess_by_size or [], strict=False)
    errors = {k: each for k, (each, excess) in enumerate(ranges) if each and excess >= _MATTERS}
    if len(errors) > 1:
        worst = max(errors, key=errors.__getitem__)
        where = name_of_range(diagnosis.size_edges, worst)
        sentence += f". At |x| {where} its error is {errors[worst]:,.0%}"
    yield _Fault(error, f"{sentence}.")


def _of_directions(diagnosis: Metrics) -> Iterator[_Fault]:
    if (cosine := diagnosis.slope_cosine) is not None:
        yield _Fault(
            (1 - cosine) / 2,
            f"The critic's slope in the action has a cosine of {cosine:.2f} with the true one, so "
            "it leads the actor astray.",
        )
    if (cosine := diagnosis.gradient_cosine) is not None:
        yield _Fault(
            (1 - cosine) / 2,
            f"The gradient from one batch has a cosine of {cosine:.2f} with the true one, so much "
            "of each update goes the wrong way.",
        )


def _of_projection(diagnosis: Metrics) -> Iterator[_Fault]:
    if share := diagnosis.outside_polytope:
        yield _Fault(
            _WEIGHT_OF_PROJECTION * share,
            f"The action is outside the polytope {share:.0%} of the time, where moving it toward "
            "the polytope changes nothing.",
        )


def _of_data(diagnosis: Metrics) -> Iterator[_Fault]:
    """For each run of ranges of |x|, by how much its excess cost outweighs its data."""
    if diagnosis.excess_by_size is None:
        return
    for first, last in combinations_with_replacement(range(len(diagnosis.data_by_size)), 2):
        ranges = slice(first, last + 1)
        excess, data = sum(diagnosis.excess_by_size[ranges]), sum(diagnosis.data_by_size[ranges])
        yield _Fault(
            excess - data,
            f"{excess:.0%} of the excess cost arises at |x| "
            f"{name_of_range(diagnosis.size_edges, first, last)}, where {data:.0%} of the training "
            "data lay.",
        )
