"""Units, coordinates and states that cost nothing change no cost and no gap."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov
from scipy.signal import StateSpace, cont2discrete

from iclq_baselines import NoFiniteSolution, measure_gap, solve
from iclq_gym import Problem
from vector_cases import matrices

SEEDS = st.integers(0, 10**6)


@given(
    SEEDS,
    st.sampled_from([6, "infinite"]),
    st.sampled_from([0.5, 1.0, 1.3]),
    st.sampled_from([1.0, 0.01]),
    st.booleans(),
)
def test_units_and_states_that_drive_nothing_change_nothing(seed, horizon, pole, dt, is_turned):
    """The added states follow the others, with that pole. Turned, no zero is left in the data."""
    rng = np.random.default_rng(seed)
    m, n, added, count = rng.integers(2, 6), rng.integers(1, 3), rng.integers(3), rng.integers(1, 3)
    size = m + added
    A = np.eye(size) + dt * (rng.standard_normal((count, size, size)) / m**0.5 - np.eye(size))
    A[:, :, m:] = pole**dt * np.eye(size)[:, m:]
    B, x = dt * rng.standard_normal((count, size, n)), rng.standard_normal((2, size))
    q = np.diag(np.append([1.0, *rng.integers(2, size=m - 1)], np.zeros(added)))
    others = {"transition": rng.dirichlet(np.ones(count), count)} if seed % 2 else {}
    plain = matrices(A[:, :m, :m], B[:, :m], horizon, q[:m, :m], start={"x": x[:, :m]}, **others)
    turn = np.linalg.qr(rng.standard_normal((size, size)))[0] if is_turned else np.eye(size)
    units, control_units = 10 ** rng.uniform(-4, 4, size), 10 ** rng.uniform(-4, 4, n)
    new, old = units[:, None] * turn, turn.T / units
    other = matrices(
        new @ A @ old,
        new @ B / control_units,
        horizon,
        q=old.T @ q @ old,
        R=np.diag(control_units**-2.0),
        start={"x": x @ new.T},
        **others,
    )
    try:
        solution = solve(plain)
    except NoFiniteSolution:
        assume(False)
    assert solve(other).cost == pytest.approx(solution.cost, rel=1e-7)
    gains = 0.9 * solution.gains
    same_gains = control_units[:, None] * gains @ old[:m]
    expected = pytest.approx(measure_gap(gains, plain).gap, rel=1e-6, abs=1e-9)
    assert measure_gap(same_gains, other).gap == expected


@given(SEEDS)
def test_a_plant_with_unweighted_states_in_any_units_has_scipys_optimum(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(3, 9), rng.integers(1, 3)
    A, B = rng.standard_normal((m, m)) / m**0.5, rng.standard_normal((m, n))
    A[:, -1] = 0.5 * np.eye(m)[-1]
    q, units = np.array([1.0, *rng.integers(2, size=m - 2), 0.0]), 10 ** rng.uniform(-4, 4, m)
    P = solve_discrete_are(A, B, np.diag(q), np.eye(n))
    scaled = matrices(A * units[:, None] / units, B * units[:, None], q=np.diag(q / units**2))
    ours = solve(scaled).values[0, 0] * units * units[:, None]
    np.testing.assert_allclose(ours, P, atol=1e-8 * P.max())


def test_states_in_thousands_and_thousandths_beside_one_that_is_free():
    A = np.array([[-1, 5, -4, 0], [4, 0, -3, 0], [5, 4, 3, 0], [-5, 2, 4, 5]]) / 10
    B, units = np.array([[0.5], [1], [1], [1]]), np.array([1e3, 1, 1e-3, 1])
    q = np.diag([1, 1, 1, 0] / units**2)
    problem = matrices(A * units[:, None] / units, B * units[:, None], q=q)
    assert solve(problem).cost == pytest.approx(347_523.2, abs=0.1)


@pytest.mark.parametrize("dt", [0.001, 0.01, 3.0])
@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 1, 2, 0]])
def test_a_sampled_integrator_without_a_weight_is_as_if_it_were_not_there(dt, order):
    A = np.array([[0, -0.6, 18, 16], [0, -1, 0, -1.4], [0, -1.8, 0, 0], [0, 0, 0.8, 0]])
    B, Q = np.array([[1], [-1], [-0.5], [-0.5]]), np.diag([0, 1.0, 0, 0])
    held = cont2discrete((A[1:, 1:], B[1:], np.eye(3), 0 * B[1:]), dt)[:2]
    system = StateSpace(A[order][:, order], B[order], np.eye(4), 0 * B)
    cost = solve(Problem.from_state_space(system, Q=Q[order][:, order], R=1, dt=dt)).cost
    assert cost == pytest.approx(np.trace(solve_discrete_are(*held, Q[1:, 1:], 1)) / 4, rel=1e-7)


@pytest.mark.parametrize("states", [11, 40])
def test_a_rod_that_is_weighed_at_one_end_and_heated_at_the_other(states):
    """In a step, the far states reach the cost only by factors such as 1e-60."""
    diffusion = np.eye(states, k=1) + np.eye(states, k=-1) - 2 * np.eye(states)
    B, Q = np.eye(states)[:, -1:], np.diag(np.eye(states)[0])
    A, B = cont2discrete((diffusion, B, np.eye(states), 0 * B), 0.1)[:2]
    solution = solve(matrices(A, B, q=Q))
    assert solution.cost == pytest.approx(np.trace(solve_discrete_are(A, B, Q, 1)) / states)
    radius = np.abs(np.linalg.eigvals(A + B @ solution.gains[0, 0])).max()
    assert solution.growth_rate == pytest.approx(radius**2, rel=1e-9)


@pytest.mark.parametrize(("pole", "delay"), [(2.0, 16), (1.3, 39)])
def test_an_unstable_pole_behind_a_long_delay_has_its_cost_by_hand(pole, delay):
    """It grows freely until the first control arrives, and is then the plant without a delay."""
    A, eye = np.eye(delay + 1, k=1), np.eye(delay + 1)
    A[0, 0] = pole
    problem = matrices(A, eye[:, -1:], q=np.diag(eye[0]), start={"x": eye[:1]})
    undelayed = (pole**2 + (pole**4 + 4) ** 0.5) / 2
    by_hand = (pole ** (2 * np.arange(delay))).sum() + undelayed * pole ** (2 * delay)
    assert solve(problem).cost == pytest.approx(by_hand, rel=1e-10)


@pytest.mark.parametrize(("order", "step"), [(3, 2**-7), (4, 2**-4)])
@pytest.mark.parametrize("is_noisy", [False, True])
def test_a_companion_form_has_the_costs_of_the_same_plant_as_a_chain(order, step, is_noisy):
    """Both are exact in float64. The companion form's states are the chain's next outputs."""
    eye, pole = np.eye(order), 1 - step
    chain = pole * eye + step * np.eye(order, k=1)
    companion = np.vstack([np.eye(order - 1, order, 1), -np.poly([pole] * order)[:0:-1]])
    outputs = np.array([np.linalg.matrix_power(chain, k)[0] for k in range(order)])
    B, q = eye[:, -1:], np.diag(eye[0])
    noise = {"D": 0 * B} if is_noisy else {}  # a term of 0 still takes the way of noisy loops
    as_chain = matrices(chain, B, q=q, start={"x": eye})
    problem = matrices(companion, outputs @ B, q=q, start={"x": outputs.T}, **noise)
    assert solve(problem).cost == pytest.approx(solve(as_chain).cost, rel=1e-6)
    result = measure_gap(np.zeros((1, order)), problem)
    uncontrolled = np.trace(solve_discrete_lyapunov(chain.T, q)) / order
    assert result.cost == pytest.approx(uncontrolled, rel=1e-6)
    assert result.growth_rate == pytest.approx(pole**2, abs=3e-3)
