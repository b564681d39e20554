import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cases import BOX3
from hidden_cases import HIDDEN1, random_hidden, telling
from iclq_baselines import generate_problem, growth_rate, heuristic, measure_gap, solve
from iclq_baselines.gap.result import gap_between_bounds
from iclq_baselines.policies.belief_grid import BeliefGrid
from iclq_baselines.solver.excess import Excess
from iclq_baselines.solver.solve import optimum
from iclq_baselines.solver.value_functions import hidden
from iclq_gym import InputError, NotConverged, list_tasks, load_problem
from iclq_gym.tasks import TASKS
from independent_solver import optimal_cost, optimal_cost_over_histories

PINNED = json.loads((Path(__file__).parents[1] / "pinned_tasks.json").read_text())
WIDTH = {2: 1e-4, 3: 2e-3}


def check_bounds(problem):
    solution, truth = solve(problem), optimal_cost_over_histories(problem.to_dict())
    low, high = solution.cost_bounds
    assert low * (1 - 1e-9) <= truth <= high * (1 + 1e-9)
    assert high <= low * (1 + WIDTH[problem.regimes])


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([2, 3]), st.integers(1, 4), st.booleans())
def test_the_bounds_hold_the_recursion_over_every_history(seed, regimes, horizon, varies):
    check_bounds(random_hidden(seed, regimes, horizon, varies))


@pytest.mark.parametrize("task", list_tasks("hidden"))
def test_so_they_do_on_the_first_steps_of_each_task(task):
    check_bounds(load_problem(task).replace(horizon=3))


def test_one_step_by_hand():
    # B is 1 with the chance 0.525. From x = 1, the cost is 1 + 0.2 u^2 + E[(A + B u)^2].
    square, product = 0.525 * 1.2**2 + 0.475, 0.525 * 1.2 - 0.475
    solution = solve(telling(horizon=1))
    assert solution.cost_bounds == pytest.approx([1 + square - product**2 / 1.2] * 2)


def test_regimes_that_every_outcome_gives_away_are_as_good_as_seen():
    laws = [{"A": [1.2, 0.5], "B": [[1.0], [0.3]]}, {"A": [0.9], "B": [[-1.0]]}]
    noise = {"kind": "regimes", "hidden": True, "laws": laws, "transition": [[0, 1], [1, 0]]}
    problem = telling(noise=noise, start={"regime": 0})
    seen = optimal_cost(problem.with_regime_shown().to_dict())
    assert solve(problem).cost_bounds == pytest.approx([seen] * 2)


@pytest.mark.parametrize("task", list_tasks("hidden"))
def test_a_task_is_frozen_and_its_bounds_are_narrow(task):
    problem = load_problem(task)
    assert problem.fingerprint == PINNED[task]["fingerprint"]
    assert problem == generate_problem(TASKS[task].seed, like=task)
    assert problem.horizon == TASKS[task].horizon
    low, high = optimum(problem).cost_bounds
    assert low <= PINNED[task]["cost"] <= high <= low * (1 + WIDTH[problem.regimes])


def test_the_optimal_policy_has_the_optimal_cost_in_the_real_environment():
    problem, count = telling(), 200_000
    env = gym.make_vec("iclq/Custom-v0", count, problem=problem)
    solution = solve(problem)
    policy, state, costs = solution.policy(env), None, np.zeros(count)
    observation, _ = env.reset(seed=0)
    for _ in range(problem.horizon):
        action, state = policy.predict(observation, state)
        observation, reward, *_ = env.step(action)
        costs -= reward
    assert costs.mean() == pytest.approx(solution.cost, abs=4 * costs.std() / count**0.5)
    assert solve(problem.with_regime_shown()).cost < costs.mean() - 20 * costs.std() / count**0.5


def test_where_bounds_stay_wide_a_policy_has_its_own_cost(monkeypatch):
    monkeypatch.setitem(hidden._MOST_POINTS, "daqp", 100)
    problem = telling(horizon=5, discount=0.999)
    solution, truth = optimum(problem), optimal_cost_over_histories(problem.to_dict())
    low, high = solution.cost_bounds
    assert low <= truth <= high
    assert high > low * (1 + 10 * WIDTH[2])
    result = measure_gap(heuristic("greedy", problem), problem)
    assert (result.low, result.high) == pytest.approx(
        [result.cost / high - 1, result.cost / low - 1]
    )
    below_the_middle = gap_between_bounds(Excess((high - low) / 10), solution, "exact")
    assert below_the_middle.cost == pytest.approx(0.9 * low + 0.1 * high, rel=1e-12)
    assert below_the_middle.gap == 0


def test_bounds_that_stay_too_wide_are_refused(monkeypatch):
    monkeypatch.setitem(hidden._MOST_POINTS, "daqp", 40)
    with pytest.raises(NotConverged, match=r"only known to lie between.*Shorten the horizon"):
        solve(telling(horizon=5))


def with_rare_crisis(horizon, chance, regimes=2):
    """Regime 1 multiplies E[x^2] by 3.3 a step without control, and is seldom entered."""
    emission = [[0.6, 0.39, 0.01], [0.1, 0.1, 0.8], [0.2, 0.7, 0.1]][:regimes]
    laws = [{"A": [0.7, 0.5, 2.0], "B": [1.0, 0.5, -0.5], "probability": row} for row in emission]
    transition = np.array([[0, chance, chance], [0.02, 0, 0], [0.01, chance, 0]])[
        :regimes, :regimes
    ]
    transition += np.diag(1 - transition.sum(axis=1))
    return telling(
        horizon=horizon,
        noise={"kind": "regimes", "hidden": True, "transition": transition, "laws": laws},
        constraint={"lower": -1, "upper": 1},
        start={"regime": 0},
    )


@pytest.mark.parametrize("regimes", [2, 3])
def test_with_rare_switches_the_bounds_hold_the_recursion_over_every_history(regimes):
    check_bounds(with_rare_crisis(4, 1e-3, regimes))


def test_a_chance_in_a_million_of_a_costly_regime_has_narrow_bounds():
    problem = with_rare_crisis(20, 1e-6)
    low, high = optimum(problem).cost_bounds
    assert high <= low * (1 + WIDTH[2])
    step, without_control = problem.system.markov_step(0), np.ones(2)
    for _ in range(20):
        growth = step.emission @ step.outcomes[:, 0] ** 2
        without_control = 1 + growth * (step.transition @ without_control)
    result = measure_gap(heuristic("nearest-zero", problem), problem)
    assert (result.cost, result.method) == (pytest.approx(without_control[0]), "exact")


def test_cvxpy_agrees():
    problem = random_hidden(3, horizon=2)
    assert solve(problem, "cvxpy").cost == pytest.approx(solve(problem).cost, rel=1e-4)


def test_values_at_a_belief_are_those_of_a_start_with_it():
    solution = solve(telling(horizon=4))
    for regime, belief in ((0, [1, 0]), (1, [0, 1])):
        document = telling(horizon=4, start={"regime": regime, "x": -2.0}).to_dict()
        expected = pytest.approx(optimal_cost_over_histories(document), rel=5e-4)
        assert solution.value(-2.0, belief=belief) == solution.value(-2.0, 0, regime) == expected
    controls = np.linspace(-0.6, 0.8, 1401)[:, None]
    least = solution.q_value(1.0, controls, belief=[0.5, 0.5]).min()
    assert least == pytest.approx(solution.value(1.0, belief=[0.5, 0.5]), rel=1e-6)
    with pytest.raises(InputError, match="belief"):
        solution.value(1.0, belief=[0.5, 0.6])
    assert solution.value([1.0, -1.0]).mean() == solution.cost_bounds[0]
    for unclear in ({"t": 1}, {"regime": 1, "belief": [1, 0]}):
        with pytest.raises(InputError, match="give either"):
            solution.value(1.0, **unclear)
    with pytest.raises(InputError, match="regime is seen"):
        solve(BOX3).value(1.0, belief=[1.0])


def test_other_problems_have_their_cost_as_both_bounds():
    solution = solve(BOX3)
    assert solution.cost_bounds == (solution.cost, solution.cost)


def test_there_is_no_growth_rate():
    with pytest.raises(InputError, match="finite horizon"):
        growth_rate(HIDDEN1)


@given(st.integers(0, 10**6), st.sampled_from([2, 3]), st.integers(1, 9), st.booleans())
def test_a_belief_is_the_mean_of_the_corners_around_it(seed, regimes, divisions, is_crowded):
    grid = BeliefGrid(regimes, divisions, is_crowded)
    inner = np.random.default_rng(seed).dirichlet(np.full(regimes, 0.5), 20)
    beliefs = np.vstack([inner, grid.beliefs])
    points, weights = grid.corners(beliefs)
    assert weights.min() >= -1e-12
    np.testing.assert_allclose(
        np.einsum("bc,bci->bi", weights, grid.beliefs[points]), beliefs, atol=1e-12
    )
    np.testing.assert_array_equal(grid.nearest(grid.beliefs), np.arange(grid.size))
    problem = load_problem("Hidden1" if regimes == 2 else "Hidden4")
    assert BeliefGrid.of_size(problem, grid.size) == BeliefGrid(regimes, divisions)


def test_the_generator_makes_no_two_regimes_alike_and_can_show_them():
    with pytest.raises(InputError, match="a direction each"):
        generate_problem(0, like="Hidden4", controls=1)
    assert not generate_problem(0, like=HIDDEN1, hidden=False).system.hides_regime
