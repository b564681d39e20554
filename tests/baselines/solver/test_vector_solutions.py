import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are

from cases import scalar
from iclq_baselines import NoFiniteSolution, growth_rate, heuristic, solve, value_iteration
from iclq_gym import InputError, NotConverged, Problem
from vector_cases import (
    CART,
    FIRST_PART,
    SWITCHING_PART,
    DenseMatrices,
    DenseParts,
    cost_from,
    matrices,
    random_matrices,
    two_parts,
    walked_cost,
)

SEEDS = st.integers(0, 10**6)
TURNS = [np.eye(2), np.array([[0.6, 0.8], [-0.8, 0.6]])]  # zeros are exact only in the first


def turned(U, A, B, q=((1, 0), (0, 1)), **others):
    return matrices(U @ A @ U.T, U @ B, q=U @ q @ U.T, **others)


@given(SEEDS, st.sampled_from([1.0, 0.9]))
def test_without_noise_it_is_scipys_riccati_solution(seed, discount):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(2, 6), rng.integers(1, 4)
    A, B = 0.6 * rng.standard_normal((m, m)), rng.standard_normal((m, n))
    root = rng.standard_normal((m + n, m + n + 1))
    form = root @ root.T
    q, R, S = form[:m, :m], form[m:, m:], form[m:, :m]
    solution = solve(matrices(A, B, q=q, R=R, S=S, discount=discount))
    P = solve_discrete_are(np.sqrt(discount) * A, np.sqrt(discount) * B, q, R, s=S.T)
    np.testing.assert_allclose(solution.values[0, 0], P, atol=1e-9 * np.abs(P).max())
    radius = np.abs(np.linalg.eigvals(A + B @ solution.gains[0, 0])).max()
    assert solution.growth_rate == pytest.approx(radius**2, rel=1e-6)


@given(SEEDS, st.booleans())
def test_the_optimum_of_matrices_is_what_its_gains_cost_and_others_cost_more(seed, singular):
    problem = random_matrices(seed, singular=singular)
    solution = solve(problem)
    other = solution.gains + 0.1 * np.random.default_rng(seed).standard_normal(solution.gains.shape)
    own, others = (
        walked_cost(problem, lambda t, regime, x, K=K: K[t, regime] @ x)
        for K in (solution.gains, other)
    )
    assert own == pytest.approx(solution.cost, rel=1e-9, abs=1e-18)
    assert others - own == pytest.approx(solution.value_function.excess_of(other).mean, rel=1e-8)
    assert solution.kkt_residual < 1e-10


@pytest.mark.parametrize("horizon", [4, "infinite"])
@pytest.mark.parametrize("seed", range(4))
def test_the_semidefinite_program_agrees(seed, horizon):
    problem = random_matrices(seed, horizon)
    ours, theirs = solve(problem), solve(problem, "cvxpy")
    assert 0 < np.abs(ours.values - theirs.values).max() < 1e-8 * np.abs(ours.values).max()
    np.testing.assert_allclose(ours.gains, theirs.gains, atol=1e-6)
    assert ours.bellman_residual < 1e-12


@settings(max_examples=16)
@given(SEEDS, st.booleans())
def test_no_horizon_is_the_limit_of_long_ones_without_a_terminal_cost(seed, singular):
    problem = random_matrices(seed, "infinite", singular)
    assume(growth_rate(problem).high < 0.7)
    cost = problem.to_dict()["cost"] | {"terminal": 0.0}
    endless, long = solve(problem), solve(problem.replace(horizon=200, cost=cost))
    assume(endless.growth_rate < 0.85 or endless.cost == 0)  # or the limit may come slowly
    np.testing.assert_allclose(long.values[0], endless.values[0], rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("horizon", [5, "infinite"])
def test_one_state_is_the_scalar_problem(horizon):
    keys = {"A": [0.4, 1.3], "B": [1.0, 0.2], "terminal": 2.0, "horizon": horizon}
    as_matrices = Problem.from_arrays(states=1, R=1.0, q=1.0, **keys)
    assert solve(as_matrices).cost == pytest.approx(solve(scalar(**keys)).cost, rel=1e-12)
    assert growth_rate(as_matrices).high == pytest.approx(growth_rate(scalar(**keys)).high)


def test_normal_terms_count_as_scenarios_with_their_moments_do():
    A, B = np.array(CART["A"]), np.array(CART["B"])
    C, D = np.array([[0.0, 0.1], [0.2, 0.0]]), np.array([[0.0], [0.3]])
    normal = solve(matrices(A, B, C=C, D=D, covariance=4.0))
    two_point = solve(matrices([A + 2 * C, A - 2 * C], [B + 2 * D, B - 2 * D]))
    np.testing.assert_allclose(normal.values, two_point.values, rtol=1e-12)


def test_additive_noise_adds_the_trace_that_lqg_gives():
    W, x = np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([1.0, -2.0])
    solution = solve(matrices(**CART, additive=W, discount=0.9, start={"x": [x]}))
    P = solve_discrete_are(*(np.sqrt(0.9) * np.array(CART[key]) for key in "AB"), np.eye(2), 1.0)
    expected = x @ P @ x + 0.9 / (1 - 0.9) * np.trace(P @ W)
    assert (solution.cost, solution.value(x)) == pytest.approx((expected, expected), rel=1e-10)
    assert solution.stable
    with pytest.raises(NoFiniteSolution, match=r"Additive noise.*discount"):
        solve(matrices(**CART, additive=W))


@pytest.mark.parametrize("U", TURNS)
@pytest.mark.parametrize(
    ("A", "rate"),
    [([[2, 0], [1, 0.5]], 4.0), ([[1, 0], [1, 3]], 1.0), ([[-1.01, 0], [0, 0]], 1.0201)],
)
def test_a_mode_out_of_the_controls_reach_decides_existence(U, A, rate):
    problem = turned(U, A, [[0], [1]])
    assert tuple(growth_rate(problem)) == pytest.approx((rate, rate))
    with pytest.raises(NoFiniteSolution) as error:
        solve(problem)
    assert error.value.growth_rate == pytest.approx(rate)
    assert solve(problem.replace(discount=0.999 / rate)).bellman_residual < 1e-12


@pytest.mark.parametrize(("variance", "exists"), [(0.333, True), (0.334, False)])
def test_noise_in_the_control_has_its_known_threshold(variance, exists):
    """With one input, variance / (1 + variance) times the squared unstable poles must be < 1."""
    A, B = [[np.sqrt(2), 1], [0, np.sqrt(2)]], np.array([[0.0], [1.0]])
    problem = matrices(A, B, D=np.sqrt(variance) * B)
    assert (growth_rate(problem).high < 1) == exists
    if exists:
        assert solve(problem).stable
    else:
        with pytest.raises(NoFiniteSolution):
            solve(problem)


@pytest.mark.parametrize("U", TURNS)
def test_a_mode_that_costs_nothing_may_grow(U):
    problem = turned(U, [[2, 0], [0, 0.5]], [[1], [1]], [[0, 0], [0, 1]], start={"x": [U @ [1, 1]]})
    solution = solve(problem)
    assert solution.cost == pytest.approx(solve(scalar(0.5, 1)).cost, rel=1e-12)
    assert (solution.growth_rate, solution.stable) == (pytest.approx(4), False)
    assert solve(problem, "cvxpy").cost == pytest.approx(solution.cost, rel=1e-7)
    no_control = solution.value_function.excess_of(0 * solution.gains)
    assert solution.cost + no_control.mean == pytest.approx(4 / 3)


@pytest.mark.parametrize("U", TURNS)
def test_rounding_makes_no_cost_of_a_free_mode_over_a_long_horizon(U):
    problem = turned(U, [[2, 0], [0, 0.5]], [[1], [1]], [[0, 0], [0, 1]], horizon=600)
    assert solve(problem).cost == pytest.approx(solve(scalar(0.5, 1)).cost / 2, rel=1e-12)
    assert solve(problem).value_function.excess_of(solve(problem).gains).mean == 0


def test_an_excess_that_rounding_hides_is_not_returned():
    exact, hidden = (
        solve(turned(U, [[2, 0], [0, 0.5]], [[1], [1]], [[0, 0], [0, 1]], horizon=40))
        for U in TURNS
    )
    assert exact.cost + exact.value_function.excess_of(0 * exact.gains).mean == pytest.approx(2 / 3)
    with pytest.raises(NotConverged, match="rounding hides"):
        hidden.value_function.excess_of(0 * hidden.gains)


@pytest.mark.parametrize("U", TURNS)
def test_an_infinite_value_off_the_start_is_refused(U):
    with pytest.raises(InputError, match="from some states no policy has a finite cost"):
        solve(turned(U, [[2, 0], [0, 0.5]], [[0], [1]], start={"x": [U @ [0, 1]]}))


@pytest.mark.parametrize("horizon", [6, "infinite"])
def test_the_units_of_the_states_do_not_matter(horizon):
    units = np.diag([1e5, 1e-6])
    inverse = np.linalg.inv(units)
    A, B = units @ CART["A"] @ inverse, units @ CART["B"]
    rescaled = matrices(A, B, horizon, inverse**2, D=0.4 * B, start={"x": [units @ [1, 1]]})
    plain = matrices(**CART, horizon=horizon, D=0.4 * np.array(CART["B"]), start={"x": [[1, 1]]})
    assert solve(rescaled).cost == pytest.approx(solve(plain).cost, rel=1e-11)


def test_a_huge_terminal_cost_cancels_without_loss():
    """One step with a free hand: the cost is x^2 + min of u^2 + w (x + u)^2, for each state."""
    problem = matrices(np.eye(2), np.eye(2), 1, terminal=1e14)
    assert solve(problem).cost == pytest.approx(2, rel=1e-12)


def test_the_optimum_of_parts_is_the_sum_of_theirs_and_what_its_gains_cost():
    problem = two_parts(discount=0.9)
    solution = solve(problem)
    alone = [part | {"horizon": 3, "discount": 0.9} for part in (FIRST_PART, SWITCHING_PART)]
    assert [part.cost for part in solution.parts] == [solve(part).cost for part in alone]
    walked = walked_cost(problem, DenseParts(problem).by_tables(solution.gains))
    assert solution.cost == pytest.approx(walked, rel=1e-12)
    assert solution.value_function.difference_from(solve(problem, "cvxpy").value_function) < 1e-8


def test_the_fastest_part_decides_existence():
    parts = [{"cost": {"R": 1, "q": 1}, "noise": {"A": A, "B": 0}} for A in (0.5, 3, 2)]
    problem = Problem(horizon="infinite", parts=parts, mixing={"seed": 0})
    assert growth_rate(problem).high == pytest.approx(9)
    with pytest.raises(NoFiniteSolution, match=r"at least 9 .* Part 1"):
        solve(problem)
    assert solve(problem.replace(discount=0.1)).cost == pytest.approx(1 / 0.975 + 1 / 0.1 + 1 / 0.6)


@pytest.mark.parametrize("problem", [two_parts(), random_matrices(1)])
def test_values_and_advantages_are_those_of_a_walk(problem):
    solution, rng = solve(problem), np.random.default_rng(0)
    x, u = rng.standard_normal((5, problem.states)), rng.standard_normal((5, problem.controls))
    if problem.parts:
        dense, regime = DenseParts(problem), (0, 1)
        optimal = dense.by_tables(solution.gains)
    else:
        dense, regime = DenseMatrices(problem), 1

        def optimal(t, regime, x):
            return solution.gains[t, regime] @ x

    values = [cost_from(dense, optimal, 1, regime, state) for state in x]
    q_values = [
        cost_from(
            dense,
            lambda t, *at, first=first: first if t == 1 else optimal(t, *at),
            1,
            regime,
            state,
        )
        for state, first in zip(x, problem.system.project(1, x, u), strict=True)
    ]
    np.testing.assert_allclose(solution.value(x, 1, regime), values, rtol=1e-10)
    np.testing.assert_allclose(solution.q_value(x, u, 1, regime), q_values, rtol=1e-10)
    np.testing.assert_allclose(
        solution.advantage(x, u, 1, regime), np.subtract(q_values, values), rtol=1e-8
    )
    assert solution.q_value(x[:, None], u, [[0], [1], [2], [0], [1]]).shape == (5, 5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1.0,), r"x: .* shape \[..., 2\]"),
        (([1, 1], 4), "t: expected whole numbers from 0 to 3"),
        (([1, 1], 0, [1, 0]), "regime: expected whole"),
        (([1, 1], 0, [0, 0, 0]), "one for each part"),
        ((np.ones((3, 2)), [0, 1]), "do not broadcast"),
    ],
)
def test_bad_states_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        solve(two_parts()).value(*arguments)


def test_the_state_that_carries_additive_noise_must_be_1():
    solution = solve(matrices([[0.5]], [[1.0]], 3, additive=0.1))
    assert solution.value(-2.0) == solution.value([-2.0, 1.0]) == solution.value([[1], [-2]])[1]
    with pytest.raises(InputError, match="must be 1"):
        solution.value([1.0, -2.0])


def test_the_papers_tools_are_for_a_scalar_state():
    with pytest.raises(InputError, match="needs a scalar state"):
        value_iteration(two_parts(), 3)


def test_heuristics_of_matrices():
    A, B = np.array(CART["A"]), np.array(CART["B"])
    problem = matrices(A, B, D=B)
    P = solve_discrete_are(A, B, np.eye(2), 1.0)
    lqr = -np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)
    np.testing.assert_allclose(heuristic("certainty-equivalent", problem).gains[0, 0], lqr)
    greedy = -np.linalg.solve(1 + 2 * B.T @ B, B.T @ A)
    np.testing.assert_allclose(heuristic("greedy", problem).gains[0, 0], greedy)
    with pytest.raises(InputError, match="no constraint"):
        heuristic("projected", problem)
    alike = matrices(
        [A, 0.5 * A], [B, 2 * B], transition=[[0.3, 0.7]] * 2, start={"regime": 1}, horizon=1000
    )
    blind, optimal = heuristic("regime-blind", alike).gains, solve(alike).gains
    np.testing.assert_allclose(blind[0], optimal[0], rtol=1e-3)


def test_heuristics_of_parts_act_part_by_part():
    problem = two_parts()
    for name in ("projected", "certainty-equivalent", "greedy", "nearest-zero"):
        for gains, part in zip(heuristic(name, problem).gains, problem.parts, strict=True):
            np.testing.assert_allclose(gains, heuristic(name, part).gains, atol=1e-12)
