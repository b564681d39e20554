import itertools
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from cases import BOX3, scalar
from iclq_baselines import generate_problem, growth_rate, heuristic, measure_gap, solve
from iclq_baselines.generator.dials import Dials
from iclq_baselines.generator.generate import problem_from_dials
from iclq_baselines.heuristics import heuristic_gaps
from iclq_gym import InputError, list_tasks, load_problem
from iclq_gym.tasks import TASKS
from independent_solver import optimal_cost

PINNED = json.loads((Path(__file__).parent / "pinned_tasks.json").read_text())
SCALAR_TASKS = [id for id in TASKS if not TASKS[id].vector and not TASKS[id].dials.get("hidden")]


@pytest.mark.parametrize("task", SCALAR_TASKS)
def test_a_task_is_frozen_and_its_optimum_is_within_reach(task):
    solution, env = solve(task), gym.make(task, observation="scale_free")
    assert solution.problem.fingerprint == PINNED[task]["fingerprint"]
    assert solution.cost == pytest.approx(PINNED[task]["cost"], rel=1e-9)
    assert max(solution.kkt_residual, solution.bellman_residual) < 1e-10
    policy = solution.policy(env)
    result = measure_gap(lambda seen: policy(seen), env)
    assert (result.method, result.gap < 1e-4) == ("exact", True)  # float32 actions, near the edge
    if TASKS[task].dials.get("noise") != "gaussian":
        np.testing.assert_allclose(solve(task, "cvxpy").values, solution.values, rtol=1e-6)


@pytest.mark.parametrize("task", SCALAR_TASKS)
def test_a_pinned_cost_is_that_of_an_independent_solver(task):
    document = json.loads(TASKS[task].file.read_text())
    assert optimal_cost(document) == pytest.approx(PINNED[task]["cost"], rel=1e-8)


@pytest.mark.parametrize("task", [id for id in TASKS if TASKS[id].vector])
def test_a_vector_task_is_frozen_hard_for_the_heuristics_and_within_reach(task):
    solution, env = solve(task), gym.make(task)
    assert solution.problem.fingerprint == PINNED[task]["fingerprint"]
    assert solution.cost == pytest.approx(PINNED[task]["cost"], rel=1e-9)
    assert max(solution.kkt_residual, solution.bellman_residual) < 1e-10
    assert solution.problem.horizon == TASKS[task].horizon
    assert measure_gap(solution.policy(env), env, method="exact").gap < 1e-12
    gaps = heuristic_gaps(solution.problem)
    assert {name: measure_gap(heuristic(name, env), env).gap for name in gaps} == pytest.approx(
        gaps
    )
    assert min(gaps.values()) >= 0.1
    if solution.parts:
        second = sum(optimal_cost(part.to_dict()) for part in solution.problem.parts)
    else:
        second = solve(task, "cvxpy").cost
    assert second == pytest.approx(solution.cost, rel=1e-8)


def test_the_released_groups_keep_their_scalar_members():
    assert [load_problem(task).system.is_scalar for task in list_tasks()] == [True] * 29
    groups = ("full", "vector", "core", "hidden", "probing", "adapt")
    assert list_tasks("everything") == [task for group in groups for task in list_tasks(group)]
    assert (len(list_tasks("vector")), len(list_tasks("quick"))) == (12, 4)
    assert set(list_tasks("quick")) < set(list_tasks("full")) == set(list_tasks())


@pytest.mark.parametrize("task", ["iclq/Parts2-v0", "iclq/HeavyParts1-v0", "iclq/Matrix2-v0"])
def test_the_generator_makes_a_vector_task_and_others_like_it(task):
    again, new = (generate_problem(seed, like=task) for seed in (TASKS[task].seed, 1000))
    assert solve(again).cost == pytest.approx(PINNED[task]["cost"], rel=1e-9)
    assert (repr(new), new == again) == (repr(again), False)


@pytest.mark.parametrize(
    ("task", "like"), list(zip(list_tasks("core"), list_tasks("practice"), strict=True))
)
def test_a_core_task_has_the_first_seed_from_100_that_is_hard_for_every_heuristic(task, like):
    dials = Dials.read("", TASKS[like].dials)
    problems = (problem_from_dials(dials, seed) for seed in itertools.count(100))
    first = next(each for each in problems if min(heuristic_gaps(each).values()) >= 0.1)
    assert solve(first).cost == pytest.approx(PINNED[task]["cost"], rel=1e-9)
    assert TASKS[task].dials == TASKS[like].dials


def test_heuristics_worked_by_hand():
    # Two steps of x' = A x + B u, with (A, B) = (1, 0) or (1, 2).
    problem = scalar([1, 1], [0, 2], 2, terminal=1, lower=-0.4, upper=0.6)
    expected = {
        "projected": [-5 / 13, 5 / 13],  # G = 5/3 at the last step, so K = G / (1 + 2 G)
        "certainty-equivalent": [-0.4, 0.6],  # B = 1 and G = 3/2, so K = G / (1 + G), then cut
        "greedy": [-1 / 3, 1 / 3],
        "nearest-zero": [0, 0],
    }
    for name, gains in expected.items():
        np.testing.assert_allclose(heuristic(name, problem).gains[0, 0, :, 0], gains, atol=1e-12)
    with pytest.raises(InputError, match="no regimes"):
        heuristic("regime-blind", problem)


def test_regime_blind_is_optimal_when_regimes_say_nothing():
    document = load_problem(BOX3).to_dict()
    document["noise"]["transition"] = np.full((5, 5), 0.2)
    assert heuristic_gaps(load_problem(document))["regime-blind"] < 1e-12
    assert heuristic_gaps(load_problem("iclq/Regimes1-v0"))["regime-blind"] > 0.1


@pytest.mark.parametrize(
    "task", [task for task in list_tasks() if TASKS[task].level == 1 and TASKS[task].dials]
)
def test_the_generator_makes_new_problems_like_a_task(task):
    new, old = generate_problem(100, like=task), load_problem(task)
    assert new == generate_problem(100, like=task) != generate_problem(101, like=task)
    assert (new.controls, new.regimes, new.horizon) == (old.controls, old.regimes, old.horizon)
    assert measure_gap(heuristic("optimal", new), new).gap < 1e-9


def test_the_growth_dial_sets_the_growth_rate():
    assert growth_rate(generate_problem(0, growth=0.9)).high == pytest.approx(0.9, abs=1e-5)
    assert growth_rate(generate_problem(0, growth=0.9, states=3)).low == pytest.approx(
        0.9, abs=1e-5
    )
    with pytest.raises(InputError, match="constraint: it does not go with `states`"):
        generate_problem(0, states=2, constraint="cone")
    with pytest.raises(InputError, match="Did you mean 'controls'"):
        generate_problem(0, control=3)
