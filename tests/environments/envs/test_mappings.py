import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cases import box3, random_document
from iclq_baselines import heuristic, measure_gap
from iclq_gym import InputError, Problem, list_tasks
from iclq_gym.envs.mappings import MAPPINGS
from vector_cases import plain_parts, random_matrices, two_parts

FLAT = [
    {"lower": 0, "H": [[1, 1, 1], [-1, -1, -1]], "d": [1, -1]},  # a triangle
    {"lower": [0.2, -1, -1], "upper": [0.2, 1, 1], "H": [[1, 1, 1]], "d": [0.5]},
    {"lower": [0, 0, -1], "upper": 1, "H": [[1, 1, 0]], "d": [0]},  # a segment, by implication
    {"lower": 0.3, "upper": 0.3},  # a point
    {"lower": 0, "H": [[1, 1, 1], [-1, -1, -1]], "d": [1, -1 + 1e-8]},  # all but flat
]
PROBLEMS = [
    *(box3(constraint=constraint) for constraint in FLAT),
    "iclq/Cone1-v0",
    "iclq/Seasons1-v0",
    two_parts(),
    two_parts(
        horizon=5, parts=[{"task": "Box3", "constraint": FLAT[0]}, {"task": "Cone1", "horizon": 5}]
    ),
    random_matrices(1),
]


def make(problem, mapping, **options):
    return gym.make("iclq/Custom-v0", problem=problem, mapping=mapping, **options)


def check_feasible_and_invertible(problem, mapping):
    env, rng = make(problem, mapping).unwrapped, np.random.default_rng(0)
    system, action_map = env.problem.system, env.env_options.action_map
    x, t = system.draw_directions((200,), rng), env.problem.steps - 1
    actions = rng.uniform(-1.2, 1.2, (200, system.controls))
    actions[:20] = actions[:20].round()
    controls, _ = action_map.to_controls(t, x, actions)
    for state, control in zip(x, controls, strict=True):
        H, bound = system.feasible_set(t, state)
        assert (H @ control <= bound + 1e-9).all()
    back = action_map.from_gains(t, x, controls)
    assert np.abs(back).max() <= 1
    again, _ = action_map.to_controls(t, x, back)
    np.testing.assert_allclose(again, controls, atol=1e-6 * max(np.abs(controls).max(), 1))


@pytest.mark.parametrize("mapping", MAPPINGS)
@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_mapping_is_feasible_invertible_and_reaches_the_optimum(problem, mapping):
    check_feasible_and_invertible(problem, mapping)
    env = make(problem, mapping)
    assert measure_gap(heuristic("optimal", env), env).gap < (1e-4 if mapping == "radial" else 1e-7)


@given(st.integers(0, 10**6), st.sampled_from(list(MAPPINGS)))
def test_so_it_is_on_random_polytopes(seed, mapping):
    check_feasible_and_invertible(Problem(**random_document(seed) | {"gain_limit": 5}), mapping)


@pytest.mark.parametrize(
    "group", ["edge", "heavy", "paper", pytest.param("everything", marks=pytest.mark.slow)]
)
def test_radial_leaves_the_optimal_policy_a_gap_under_three_ten_thousandths(group):
    for task in list_tasks(group):
        env = gym.make(task, mapping="radial")
        assert measure_gap(heuristic("optimal", env), env).gap < 3e-4


CENTRE = 1 - np.sqrt(2)  # of the triangle a1 + a2 <= 0 in the square, on both axes


@pytest.mark.parametrize(
    ("mapping", "action", "control", "infeasibility"),
    [
        ("closest", [1, 0.5], [0.25, -0.25], 0.75 * np.sqrt(2)),
        ("alpha", [-0.5, 0.2], [-0.5, 0.2], 0),
        ("alpha", [1, 1], [0, 0], np.sqrt(2)),
        ("gauge", [0, 0], [CENTRE, CENTRE], 0),
        ("gauge", [0.5, 0.5], [CENTRE / 2, CENTRE / 2], 0),
        ("gauge", [-1, 0], [-1, CENTRE], 0),
        (
            "radial",
            [0, 0],
            [CENTRE * (1 - np.tanh(1 / (1 + 7 / 8 * CENTRE / (1 - CENTRE))))] * 2,
            0,
        ),
    ],
)
def test_a_triangle_worked_by_hand(mapping, action, control, infeasibility):
    keys = {"A": 1, "B": [[1, 1]], "R": 1, "q": 1, "lower": -1, "H": [[1, 1]], "d": [0]}
    env = make(Problem.from_arrays(horizon=1, **keys), mapping)
    env.reset(options={"x": -2})
    info = env.step(action)[4]
    np.testing.assert_allclose(info["control"] / 2, control, atol=1e-3)
    assert info["infeasibility"] / 2 == pytest.approx(infeasibility, abs=1e-3)


@pytest.mark.parametrize("mapping", MAPPINGS)
def test_all_that_is_asked_of_a_part_at_rest_is_infeasible(mapping):
    env = gym.make("iclq/Custom-v0", problem=plain_parts(), mapping=mapping)
    env.reset(options={"x": [0.0, 3.0]})
    info = env.step(np.array([0.25, 0.0]))[4]
    assert (*info["control"], info["infeasibility"]) == pytest.approx((0, 0, 0.25 * 2 * 3))


@pytest.mark.parametrize("mapping", MAPPINGS)
def test_a_heuristic_keeps_its_gap_when_it_is_stepped_through_a_mapping(mapping):
    env, task = gym.make("iclq/Slanted1-v0", mapping=mapping), "iclq/Slanted1-v0"
    stepped = measure_gap(heuristic("greedy", env), env, method="stepped", paths=128)
    assert stepped.gap == pytest.approx(measure_gap(heuristic("greedy", task), task).gap, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mapping": "gage"}, "Did you mean 'gauge'"),
        ({"mapping": "alpha", "action": "control"}, "needs action"),
    ],
)
def test_a_bad_mapping_is_named(options, message):
    with pytest.raises(InputError, match=message):
        gym.make("iclq/Box3-v0", **options)
