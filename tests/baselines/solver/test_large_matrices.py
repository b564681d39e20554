"""Loops that are too large for the dense matrix, against Kronecker products and SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are

from iclq_baselines import NoFiniteSolution, measure_gap, solve
from iclq_baselines.solver.matrices import closed_loop, krylov
from iclq_gym import InputError, NotConverged, Problem
from vector_cases import matrices


@pytest.fixture(scope="module", autouse=True)
def never_dense():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(closed_loop, "_FEW_ENTRIES", 0)
        patch.setattr(closed_loop, "_MOST_DENSE_ENTRIES", 0)
        patch.setattr(krylov, "_ENTRIES_A_STEP", 1)
        yield


def noisy_law(rng, m, n=3):
    A, C = rng.standard_normal((m, m)) / m**0.5, rng.standard_normal((3, m, m)) / m**0.5
    B, D = rng.standard_normal((m, n)), rng.standard_normal((3, m, n))
    return {"kind": "multiplicative", "A": 0.8 * A, "B": B, "C": 0.1 * C, "D": 0.1 * D}


def by_kronecker(laws, transition, gains):
    """The matrix that takes every regime's flat P one step back."""
    rows = []
    for law, chances, K in zip(laws, transition, gains, strict=True):
        moves = [law["A"] + law["B"] @ K, *(law["C"] + law["D"] @ K)]
        rows.append(np.kron(chances, sum(np.kron(F.T, F.T) for F in moves)))
    return np.vstack(rows)


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([1, 2]), st.sampled_from([1.0, 0.9]))
def test_cost_breakdown_and_growth_rate_are_those_of_the_kronecker_matrix(seed, regimes, discount):
    rng, m = np.random.default_rng(seed), 10
    laws = [noisy_law(rng, m) for _ in range(regimes)]
    transition = 0.7 * np.eye(regimes) + 0.3 * rng.dirichlet(np.ones(regimes), regimes)
    noise = {"kind": "regimes", "laws": laws, "transition": transition}
    cost = {"q": 1, "R": 1}
    problem = Problem(horizon="infinite", states=m, discount=discount, cost=cost, noise=noise)
    solution = solve(problem)
    for gains in (solution.gains[0], 0.9 * solution.gains[0]):
        L = by_kronecker(laws, transition, gains)
        step_costs = (np.eye(m) + gains.mT @ gains).ravel()
        P = np.linalg.solve(np.eye(len(L)) - discount * L, step_costs).reshape(regimes, m, m)
        result = measure_gap(gains, problem)
        assert result.cost == pytest.approx(np.einsum("rii", P).mean() / m, rel=1e-11)
        assert result.growth_rate == pytest.approx(np.abs(np.linalg.eigvals(L)).max(), rel=1e-8)
    assert result.breakdown.sum() == pytest.approx(result.excess)
    assert result.gap > 0
    assert measure_gap(9 * gains, problem).gap == np.inf


def test_a_hundred_states_without_noise_have_scipys_solution():
    law = noisy_law(np.random.default_rng(0), 100, n=10)
    A, B = 1.3 * law["A"], law["B"]
    P = solve_discrete_are(A, B, np.eye(100), np.eye(10))
    np.testing.assert_allclose(solve(matrices(A, B)).values[0, 0], P, atol=1e-10 * P.max())


def test_additive_noise_on_every_state_adds_the_trace_that_lqg_gives():
    law = noisy_law(np.random.default_rng(0), 30)
    A, B = law["A"], law["B"]
    P = solve_discrete_are(0.9**0.5 * A, 0.9**0.5 * B, np.eye(30), np.eye(3))
    solution = solve(matrices(A, B, additive=0.2, discount=0.9))
    assert solution.cost == pytest.approx(np.trace(P) * (1 / 30 + 0.2 * 9), rel=1e-10)
    radius = np.abs(np.linalg.eigvals(A + B @ solution.gains[0, 0, :, :30])).max()
    assert solution.growth_rate == pytest.approx(radius**2, rel=1e-7)


@pytest.mark.parametrize("margin", [1e-3, 1e-7, -1e-3])
def test_noise_that_takes_a_loop_to_the_edge_of_stability(margin):
    """A rotation and noise on all of x multiply |x|^2 by 1 - margin, so the cost is 1 / margin."""
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((12, 12)))[0]
    problem = matrices(0.9 * turn, np.zeros((12, 1)), C=[(0.19 - margin) ** 0.5 * np.eye(12)])
    if margin > 0:
        solution = solve(problem)
        assert (solution.cost, solution.growth_rate) == pytest.approx((1 / margin, 1 - margin))
    else:
        with pytest.raises(NoFiniteSolution, match=r"at least 1\.001 a step"):
            solve(problem)


@pytest.mark.parametrize("pole", [0.0, 1e-9, 0.1])
def test_noise_sets_the_growth_rate_of_a_loop_that_would_soon_come_to_rest(pole, capfd):
    rng = np.random.default_rng(0)
    A, C = np.eye(26, k=1) + pole * np.eye(26), 0.01 * rng.standard_normal((26, 26))
    result = measure_gap(np.zeros((1, 26)), matrices(A, np.ones((26, 1)), C=[C]))
    radius = np.abs(np.linalg.eigvals(np.kron(A, A) + np.kron(C, C))).max()
    assert result.growth_rate == pytest.approx(radius, rel=1e-7)
    assert capfd.readouterr().out == ""  # LAPACK prints a complaint if it is given an overflow


def test_where_the_iteration_does_not_settle_the_dense_matrix_takes_over(monkeypatch):
    law = noisy_law(np.random.default_rng(0), 12)
    problem = Problem(horizon="infinite", states=12, cost={"q": 1, "R": 1}, noise=law)
    cost = solve(problem).cost
    monkeypatch.setattr(krylov, "_GMRES_VECTORS", 1)
    monkeypatch.setattr(krylov, "_MOST_STEPS", 1)
    with pytest.raises(NotConverged):
        solve(problem)
    monkeypatch.setattr(closed_loop, "_MOST_DENSE_ENTRIES", 100)
    assert solve(problem).cost == pytest.approx(cost, rel=1e-12)


def test_the_limit_is_512_states():
    assert matrices(np.eye(512), np.ones((512, 1))).states == 512
    with pytest.raises(InputError, match=r"noise\.additive: .* stored numbers"):
        matrices(np.eye(512), np.ones((512, 1)), additive=1.0, discount=0.9)
