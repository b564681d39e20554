import pytest

from iclq_agents.runs.agreement import agrees
from iclq_agents.runs.record import Result
from iclq_baselines import solve
from iclq_baselines.gap.result import gap_between_bounds
from iclq_baselines.solver.excess import Excess
from iclq_gym import Problem


def gap(mean, margin, stretch=1.0):
    costs_one = solve(Problem.from_arrays(horizon=1, A=1, B=1, R=1, q=1))
    return gap_between_bounds(Excess(mean, margin, stretch=stretch), costs_one, "tilted")


@pytest.mark.parametrize(
    ("recorded", "again", "is_confirmed"),
    [
        (gap(0.1, 0.001), gap(0.102, 0.001), True),
        (gap(0.1, 0.001), gap(0.106, 0.004), True),
        (gap(0.1, 0.0), gap(0.103, 0.002), True),
        (gap(0.1, 0.001), gap(0.11, 0.001), False),
        (gap(0.1, 50.0), gap(0.5, 0.001), False),
        (gap(0.1, 0.001), gap(0.5, 50.0), False),
        (gap(0.1, 0.0), gap(0.5, 50.0), False),
    ],
)
def test_intervals_explain_a_difference_unless_one_is_far_wider(recorded, again, is_confirmed):
    assert agrees(Result.of(recorded), again) == is_confirmed


def test_an_interval_counts_on_the_side_of_the_other_gap():
    skewed = gap(1.0, 0.1, stretch=3)
    above, below = gap(1.6, 0.1), gap(0.4, 0.1)
    assert agrees(Result.of(skewed), above)
    assert agrees(Result.of(above), skewed)
    assert not agrees(Result.of(skewed), below)
    assert not agrees(Result.of(below), skewed)
