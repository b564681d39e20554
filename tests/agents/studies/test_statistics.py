import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from iclq_agents.studies import statistics

INF = np.inf


@given(st.integers(0, 10**6), st.integers(1, 5))
def test_the_statistics_are_scipys(seed, tasks):
    rng = np.random.default_rng(seed)
    ours, theirs = (list(rng.lognormal(size=(tasks, 8)).round(1)) for _ in range(2))
    iqm = statistics.estimate(statistics.interquartile_mean, ours)
    assert iqm.value == pytest.approx(stats.trim_mean(np.ravel(ours), 0.25))
    assert statistics.estimate(statistics.median, ours).value == pytest.approx(np.median(ours))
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
    assert statistics.estimate(statistics.interquartile_mean, sample)[1:] == pytest.approx(
        expected, rel=0.04
    )


def test_infinite_gaps_and_unequal_seeds():
    assert statistics.estimate(statistics.interquartile_mean, [np.array([1, 2, 3, INF])]) == (
        2.5,
        1,
        INF,
    )
    assert statistics.estimate(statistics.median, [np.array([1, INF, INF])]).value == INF
    assert statistics.estimate(
        statistics.median, [np.ones(9), np.array([3.0])]
    ).value == pytest.approx(2)
    assert statistics.estimate(statistics.median, [np.ones(1)]) == (1, None, None)
    assert statistics.profile([np.array([1, INF]), np.array([5.0])], np.array([1, 9])).tolist() == [
        0.25,
        0.75,
    ]
    assert statistics.chance_to_beat([np.array([1, INF])], [np.array([INF])]) == 0.75
