import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are

from cases import random_document, scalar
from iclq_baselines import (
    NoFiniteSolution,
    growth_rate,
    solve,
    sufficient_bound,
    uncertainty_threshold,
    value_iteration,
)
from iclq_gym import Problem, load_problem


def band(lower):
    return load_problem("iclq/Threshold-v0").replace(
        constraint={"lower": lower, "upper": lower + 1}
    )


@given(st.integers(0, 10**6))
def test_without_noise_or_constraint_it_is_scipys_riccati_solution(seed):
    rng = np.random.default_rng(seed)
    A, B, root = (
        2 * rng.standard_normal((1, 1)),
        rng.standard_normal((1, 3)),
        rng.standard_normal((4, 6)),
    )
    form = root @ root.T
    problem = Problem.from_arrays(
        horizon="infinite", A=A[0], B=B, R=form[1:, 1:], S=form[0, 1:], q=form[0, 0]
    )
    expected = solve_discrete_are(A, B, form[:1, :1], form[1:, 1:], s=form[:1, 1:])
    assert solve(problem).cost == pytest.approx(expected.item(), rel=1e-9)


@given(st.integers(0, 10**6))
def test_the_verdict_and_the_values_agree_with_value_iteration(seed):
    problem = load_problem(random_document(seed, "infinite"))
    history, (low, high) = value_iteration(problem, 120), growth_rate(problem)
    assert high * (1 - 1e-5) <= low <= high or high < 1e-15
    if problem.discount * high > 1:
        with pytest.raises(NoFiniteSolution):
            solve(problem)
        late = np.diff(history[[60, 62, 118, 120]].max(axis=(1, 2)))
        assert (late[2] / late[0]) ** (1 / 58) == pytest.approx(problem.discount * high, rel=0.03)
        return
    solution = solve(problem)
    assert (history[-1] <= solution.values[0] * (1 + 1e-10)).all()
    np.testing.assert_allclose(solve(problem, "cvxpy").values, solution.values, rtol=1e-6)
    if problem.discount * solution.growth_rate < 0.75:
        np.testing.assert_allclose(history[-1], solution.values[0], rtol=1e-8)


@pytest.mark.parametrize(("discount", "rate"), [(0.99999, 1.0), (1.0, 0.999), (1.0, 0.999999)])
def test_slow_convergence_is_not_divergence(discount, rate):
    # With A = 1 +- sqrt(rate) and B = R = q = 1, G solves a quadratic equation.
    solution = solve(scalar(1 + np.sqrt(rate) * np.array([1, -1]), 1, discount=discount))
    room = 1 - discount * rate
    expected = np.roots([discount * room, room - 2 * discount, -1]).max()
    assert solution.cost == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("problem", "rate"),
    [
        (band(2), 3.111299),
        (band(3), 6.089411),
        (scalar([0.7, 0.7], [0.9, 1.1], lower=0.4, upper=0.45), 1.2116),
        (scalar(1, 0), 1.0),
        (scalar(-2, 0, discount=0.25), 4.0),
        (scalar([3, 0.5], 0, transition=[[0, 1], [1, 0]]), 1.5),
        (scalar([2, 0.5], 0, transition=[[0.5, 0.5], [0, 1]]), 2.0),
    ],
)
def test_an_unbounded_problem_gives_its_rate(problem, rate):
    with pytest.raises(NoFiniteSolution, match=f"{rate:.7g}") as caught:
        solve(problem)
    assert caught.value.bracket == pytest.approx((rate, rate), abs=1e-6)


def test_a_periodic_chain_that_grows_every_other_step():
    # G0 = 1 + 0.09 G1 and G1 = 1 + 9 G0.
    solution = solve(scalar([3, 0.3], 0, transition=[[0, 1], [1, 0]]))
    np.testing.assert_allclose(solution.values[0, :, 0], [1.09 / 0.19, 10 / 0.19])


def test_an_explosive_regime_that_is_never_reached_does_no_harm():
    problem = scalar([2, 0.5], 0, transition=[[0.5, 0.5], [0, 1]], start={"regime": 1})
    np.testing.assert_allclose(solve(problem).values[0, :, 0], [np.inf, 4 / 3])
    assert growth_rate(problem) == pytest.approx((0.25, 0.25))


def test_an_explosive_side_is_avoided_where_it_can_be():
    problem = scalar([1, 2], 1, R=0.01, upper=0, start={"x": [1]})
    for backend in ("daqp", "cvxpy"):
        np.testing.assert_allclose(solve(problem, backend).values[0, 0], [2.02, np.inf])
    with pytest.raises(NoFiniteSolution, match=r"2\.5 a step"):
        solve(problem.replace(start={"x": [1, -1]}))


def test_the_least_cost_may_be_zero_and_unstable():
    solution = solve(scalar(2, 1, q=0))
    assert (solution.cost, solution.stable, solution.growth_rate) == (0, False, 4)
    assert solve(scalar(2, 1, q=1e-9)).cost == pytest.approx(3, rel=1e-6)


def test_the_threshold_is_the_growth_rate_without_a_constraint():
    assert uncertainty_threshold(band(2)) == pytest.approx(0.402 - 0.452**2 / 0.53)
    assert growth_rate(band(2).replace(constraint={})).high == pytest.approx(
        uncertainty_threshold(band(2))
    )


@given(st.integers(0, 10**6))
def test_the_sufficient_bound_is_above_the_root_of_the_rate(seed):
    problem = random_document(seed, "infinite", markov=False)
    assert growth_rate(problem).high <= sufficient_bound(problem) ** 2 * (1 + 1e-12)
