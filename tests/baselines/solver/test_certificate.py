"""No Solution is made unless it passes its own check, so each is damaged here."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from cases import scalar
from hidden_cases import telling
from iclq_baselines import solve
from iclq_baselines.solver.cvxpy_backend import CvxpyMinimiser
from iclq_baselines.solver.matrices import riccati, semidefinite
from iclq_gym import NotConverged, load_problem
from vector_cases import CART, matrices, random_matrices, two_parts

PROBLEMS = {
    "scalar": load_problem("Box3Markov"),
    "varying": load_problem("Seasons1"),
    "scalar for ever": load_problem("Box3Infinite"),
    "parts": two_parts(),
    "matrices": random_matrices(1),
    "matrices for ever": matrices(**CART, D=CART["B"], additive=0.1, discount=0.9),
    "hidden": telling(),
}


def damaged(tables, change):
    """With the last entry of the first step changed; of parts, in the last part's table."""
    if isinstance(tables, tuple):
        return (*tables[:-1], damaged(tables[-1], change))
    tables = tables.copy()
    tables[0].flat[-1] = change(tables[0].flat[-1])
    return tables


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(
    ("field", "change"),
    [
        ("values", lambda value: value * (1 + 1e-4)),
        ("values", lambda value: 0.0),
        ("values", lambda value: np.nan),
        ("values", lambda value: np.inf),
        ("gains", lambda gain: gain + 0.1),
        ("gains", lambda gain: np.nan),
    ],
)
def test_one_damaged_number_is_refused(name, field, change):
    solution = solve(PROBLEMS[name])
    assert replace(solution).cost == solution.cost
    with pytest.raises(NotConverged, match="Bellman residual"), np.errstate(invalid="ignore"):
        replace(solution, **{field: damaged(getattr(solution, field), change)})


@pytest.mark.parametrize("residual", [1e-4, np.inf, np.nan])
def test_a_minimisation_that_fell_short_is_refused(residual):
    with pytest.raises(NotConverged, match="KKT residual"):
        replace(solve("Box3"), kkt_residual=residual)


@pytest.mark.parametrize("problem", [scalar(1 - 1e-6, 0), matrices([[1 - 1e-6]], [[0.0]])])
def test_a_small_residual_that_adds_up_over_the_steps_is_refused(problem):
    solution = solve(problem)
    with pytest.raises(NotConverged, match="over all steps"):
        replace(solution, values=1.01 * solution.values)


@pytest.mark.parametrize("horizon", [3, "infinite"])
def test_the_value_of_a_state_in_small_units_is_judged_in_those(horizon):
    solution = solve(matrices(0.5 * np.eye(2), np.eye(2), horizon, q=np.diag([1e20, 1e-20])))
    with pytest.raises(NotConverged, match="Bellman residual"):
        replace(solution, values=damaged(solution.values, lambda value: 2 * value))


def test_gains_that_are_not_the_best_are_refused_though_their_values_are_right():
    solution = solve(matrices(0.5 * np.eye(2), CART["B"]))
    with pytest.raises(NotConverged, match="KKT residual"):
        replace(solution, values=np.eye(2)[None, None] / 0.75, gains=0 * solution.gains)


def test_a_fixed_point_that_is_not_the_least_is_refused():
    A, q = np.diag([0.5, 2]), np.diag([1.0, 0])
    P = solve_discrete_are(A, np.eye(2), q, np.eye(2))
    K = -np.linalg.solve(np.eye(2) + P, P @ A)
    with pytest.raises(NotConverged, match="over all steps"):
        replace(solve(matrices(A, np.eye(2), q=q)), values=P[None, None], gains=K[None, None])


def test_cvxpys_solutions_are_held_to_the_same(monkeypatch):
    largest_below = semidefinite._largest_below
    monkeypatch.setattr(semidefinite, "_largest_below", lambda *form: 0.999 * largest_below(*form))
    with pytest.raises(NotConverged, match="failed its own check"):
        solve(random_matrices(1), "cvxpy")
    monkeypatch.setattr(CvxpyMinimiser.__init__, "__defaults__", (0.1,))
    with pytest.raises(NotConverged):
        solve("Box3", "cvxpy")


def test_a_cost_that_is_lost_in_the_rounding_of_larger_ones_is_refused():
    # The control can cancel a start along B, for a cost of 2. Any other pays the terminal cost.
    def one_step(terminal):
        B = [[0.6], [0.8]]
        return matrices(np.eye(2), B, 1, terminal=terminal, start={"x": np.transpose(B)})

    assert solve(one_step(1e7)).cost == pytest.approx(2, rel=1e-6)
    with pytest.raises(NotConverged, match="rounding hides its cost"):
        solve(one_step(1e15))


def test_the_command_prints_no_optimum_that_failed(iclq, monkeypatch):
    zeros = riccati.Solved(np.zeros((1, 1, 2, 2)), np.zeros((1, 1, 1, 2)))
    monkeypatch.setattr(riccati, "solve_riccati", lambda problem, system: zeros)
    matrices(**CART, q=38.0).save("cart.toml")
    outcome = iclq("solve cart.toml", status=1)
    assert (outcome.out, "failed its own check" in outcome.err) == ("", True)
