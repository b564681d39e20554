"""A report's figures, on runs whose gaps and curves are set by hand."""

import math

import pytest

from cases import BOX3
from iclq_agents import train
from iclq_agents.studies.results import Results
from iclq_agents.studies.summary import Summary
from iclq_gym import list_tasks

HEAVY = list_tasks("heavy")


@pytest.fixture(scope="module")
def summarise():
    run = train(BOX3, "greedy")

    def record(task, gap, high=None, agent="a", **fields):
        result = run.record.result.model_copy(update={"gap": gap, "high": high or gap})
        fields |= {"task": task, "agent": agent, "result": result}
        return run.record.model_copy(update=fields)

    def summarise(*rows):
        records = [record(*row[:-1], **row[-1]) for row in rows]
        return Summary(Results(records, {each.task: run.problem for each in records}))

    return summarise


def test_a_family_score_is_the_geometric_mean_of_clipped_medians(summarise):
    gaps = {HEAVY[0]: [0.001, 0.01, 5], HEAVY[1]: [0.0], HEAVY[2]: [None]}
    rows = [(task, gap, {}) for task in gaps for gap in gaps[task]]
    summary = summarise(*rows, (HEAVY[0], 0.5, {"agent": "b"}), (BOX3, 0.2, {}))
    assert summary.families() == {"paper": [BOX3], "heavy": HEAVY}
    assert summary.family_score(HEAVY, "a") == pytest.approx((0.01 * 1e-5 * 10) ** (1 / 3))
    assert summary.family_score(HEAVY, "b") is None


def test_steps_to_a_gap_are_the_median_of_the_first_steps_within_it(summarise):
    curves = [
        [(10, None), (20, 0.1), (30, 0.5), (40, 0.01)],
        [(10, 0.3), (50, 0.05)],
        [(5, 0.001)],
        [(7, 0.001)],
    ]
    rows = [(BOX3, 0.01, {"curve": curve}) for curve in curves]
    [score] = summarise(*rows, (BOX3, None, {"curve": [(1, 0.0)], "status": "diverged"})).ranking
    # To 10%: 5, 7, 20, 50 and never. To 1%: 5, 7, 40, never and never.
    assert (score.steps_to_10_percent, score.steps_to_1_percent, score.diverged) == (20, 40, 1)
    assert summarise(rows[1]).ranking[0].steps_to_1_percent == math.inf


def test_the_measuring_error_is_the_largest_relative_reach_above_a_gap(summarise):
    rows = [(BOX3, 0.5, 0.55, {}), (BOX3, 0.01, 0.012, {}), (BOX3, 0.0, 1e-6, {}), (BOX3, None, {})]
    assert summarise(*rows).ranking[0].measuring_error == pytest.approx(0.2)
