import runpy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cases import ROOT
from iclq_agents.studies import statistics

INF = np.inf
COVERAGE = runpy.run_path(str(ROOT / "scripts" / "benchmarks" / "interval_coverage.py"))


@given(st.integers(0, 10**6), st.integers(1, 5))
def test_the_statistics_are_scipys(seed, tasks):
    rng = np.random.default_rng(seed)
    ours, theirs = (list(rng.lognormal(size=(tasks, 8)).round(1)) for _ in range(2))
    iqm = statistics.estimate(statistics.interquartile_mean, ours)
    assert iqm.value == pytest.approx(stats.trim_mean(np.ravel(ours), 0.25))
    assert statistics.estimate(statistics.median, ours).value == pytest.approx(
        np.median(np.mean(np.transpose(ours), axis=0))  # rliable's aggregate_median
    )
    wins = [stats.mannwhitneyu(b, a).statistic / 64 for a, b in zip(ours, theirs, strict=True)]
    assert statistics.chance_to_beat(ours, theirs) == pytest.approx(np.mean(wins))


def test_the_interval_is_scipys_stratified_bootstrap():
    sample = list(np.random.default_rng(0).lognormal(size=(3, 20)) * [[1], [2], [9]])
    expected = stats.bootstrap(
        sample,
        lambda *strata, axis: stats.trim_mean(np.concatenate(strata, axis), 0.25, axis),
        method="percentile",
        rng=0,
    ).confidence_interval
    assert statistics.bootstrap(statistics.interquartile_mean, sample) == pytest.approx(
        expected, rel=0.04
    )


@pytest.mark.parametrize("statistic", [statistics.score, statistics.interquartile_mean])
def test_an_interval_takes_five_seeds_on_every_task(statistic):
    five, four = np.arange(1, 6) / 10, np.arange(1, 5) / 10
    assert statistics.estimate(statistic, [five]) == pytest.approx((0.3, 0.1, 0.5), abs=0.04)
    assert statistics.estimate(statistic, [five, four])[1:] == (None, None)
    assert statistics.estimate(statistics.median, [five]) == (pytest.approx(0.3), None, None)


@pytest.mark.parametrize(("name", "tasks"), [("score", 1), ("IQM", 3)])
def test_the_intervals_of_five_seeds_hold_and_those_of_two_would_not(name, tasks):
    laws = COVERAGE["like_the_reference"]
    two, five = (COVERAGE["coverage"](name, laws, tasks, seeds, 120) for seeds in (2, 5))
    assert two < 0.8 and five > 0.9


def test_the_iqm_of_the_same_gaps_does_not_depend_on_the_number_of_seeds():
    for seeds in range(1, 6):
        sample = [np.full(seeds, gap) for gap in (1.0, 2.0, 9.0)]
        assert statistics.interquartile_mean(sample) == pytest.approx((1 + 4 * 2 + 9) / 6)


def test_infinite_gaps_and_unequal_seeds():
    iqm = statistics.interquartile_mean
    assert statistics.estimate(iqm, [np.array([3, 3, 3, 3, INF])]) == (3, 3, INF)
    assert iqm([np.ones(9), np.array([3.0])]) == pytest.approx(2)
    assert statistics.median([np.array([1, 1, INF]), np.ones(1)]) == INF
    assert statistics.estimate(statistics.uncapped_score, [np.full(5, INF), np.zeros(5)]) == (
        (INF,) * 3
    )
    assert statistics.profile([np.array([1, INF]), np.array([5.0])], np.array([1, 9])).tolist() == [
        0.25,
        0.75,
    ]
    assert statistics.chance_to_beat([np.array([1, INF])], [np.array([INF])]) == 0.75
