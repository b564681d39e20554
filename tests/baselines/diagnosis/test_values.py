"""A policy's own values, against a walk of every path, quadrature and the other estimators."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from cases import BOX3, GAUSSIAN, ROOT, box3, constant, random_document, scalar, walk, walked_cost
from iclq_agents import load_run
from iclq_baselines import heuristic, measure_gap, policy_values, solve
from iclq_gym import InputError, NotConverged, Problem, load_problem
from wrapped import DelayAction, custom, with_controls


def smooth_policy(problem, seed):
    """A policy of "state" observations, and the same as a function of (t, regime, x)."""
    slopes = np.random.default_rng(seed).standard_normal((3, problem.controls))

    def gains(x, time_left, regime):
        return 0.4 * np.sin(np.tanh(x) * slopes[0] + time_left * slopes[1] + regime * slopes[2])

    def policy(seen):
        return np.abs(seen[:, :1]) * gains(
            seen[:, :1], seen[:, 1:2], seen[:, 2:].argmax(1)[:, None]
        )

    def control(t, regime, x):
        return abs(x) * problem.stage(t).polytope.project(gains(x, 1 - t / problem.steps, regime))

    return policy, control


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.floats(-4, 4).filter(lambda x: abs(x) > 0.1))
def test_v_and_q_agree_with_a_walk_of_every_path(seed, x):
    problem = Problem(**random_document(seed, horizon=4))
    policy, control = smooth_policy(problem, seed)
    values, regime = policy_values(policy, with_controls(problem)), problem.regimes - 1
    first = abs(x) * problem.stage(1).polytope.project(np.full(problem.controls, 0.2))

    def walked(control):
        chance, cost, final = walk(problem, control, x, regime, t=1)
        return chance @ (cost + problem.discount**3 * problem.terminal * final**2)

    assert values.error <= 1e-4
    assert values.cost == pytest.approx(walked_cost(problem, control), rel=1e-4)
    assert values.value(x, 1, regime) == pytest.approx(walked(control), rel=1e-4)
    assert values.q_value(x, first, 1, regime) == pytest.approx(
        walked(lambda t, *state: first if t == 1 else control(t, *state)), rel=1e-4
    )
    assert values.value(x, 4) == pytest.approx(problem.terminal * x * x)


def test_a_normal_law_agrees_with_adaptive_quadrature():
    problem = Problem(**GAUSSIAN).replace(horizon=2, start={"x": [1]})
    (policy, control), solution = smooth_policy(problem, 0), solve(problem)
    point = np.append(1.0, control(0, 0, 1.0))
    noise = GAUSSIAN["noise"]
    law = stats.norm(point @ noise["mean"], np.sqrt(point @ noise["covariance"] @ point))
    later = sum(
        integrate.quad(
            lambda y: law.pdf(y) * solution.q_value(y, control(1, 0, y), 1), *side, epsrel=1e-7
        )[0]
        for side in ((-9, 0), (0, 9))
    )
    expected = point @ problem.stage(0).cost.matrix @ point + later
    assert policy_values(policy, with_controls(problem)).cost == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", ["Box3Markov", "Gaussian1", "Seasons1", "Heavy1", "Box3Infinite"])
def test_a_table_is_exact_and_its_weights_are_probabilities(name):
    env = gym.make(f"iclq/{name}-v0")
    policy = heuristic("greedy", env)
    values, exact = policy_values(policy, env), measure_gap(policy, env)
    assert (values.cost, values.error) == (pytest.approx(exact.cost, rel=1e-9), 0)
    np.testing.assert_allclose(values.weights.sum(axis=(1, 2, 3)), 1, rtol=1e-9)
    optimal = policy_values(heuristic("optimal", env), env)
    assert optimal.value(-3.7, 0) == pytest.approx(optimal.solution.value(-3.7, 0), rel=1e-9)


def test_the_weights_are_those_of_the_paths():
    problem = scalar([0.5, -3], 0, 2, probability=[0.25, 0.75], start={"x": [1]})
    values = policy_values(np.zeros((2, 1)), problem)
    by_side = values.weights[1, 0]
    np.testing.assert_allclose(
        [by_side.sum(axis=1), by_side @ values.sizes**2], [[0.25, 0.75], [1 / 16, 6.75]]
    )


@pytest.mark.parametrize(
    "name", ["Slanted1", "Cone1", "Heavy1", "Regimes1", "Gaussian1", "Seasons1", "Box3Infinite"]
)
def test_the_grids_gap_agrees_with_the_tilted_one(name):
    env = gym.make(f"iclq/{name}-v0")
    weights = np.random.default_rng(0).normal(
        0, 0.5, (*env.observation_space.shape, *env.action_space.shape)
    )
    grid, tilted = (
        measure_gap(lambda seen: np.tanh(seen @ weights), env, method=m) for m in ("grid", "tilted")
    )
    assert grid.method == "grid"
    assert grid.gap == pytest.approx(tilted.gap, abs=2 * (tilted.gap - tilted.low))
    np.testing.assert_allclose(
        grid.breakdown / grid.excess, tilted.breakdown / tilted.excess, atol=0.01
    )


def test_an_infinite_horizon_is_the_limit_of_finite_ones():
    problem = box3(horizon="infinite", discount=0.95)

    def policy(seen):
        return np.tanh(seen[:, :1] * [1, -2, 0.5])

    forever, long = (
        policy_values(policy, custom(each, observation="state"))
        for each in (problem, problem.replace(horizon=40))
    )
    for x in (0.3, -2.0):
        assert forever.q_value(x, [0.1] * 3) == pytest.approx(long.q_value(x, [0.1] * 3), rel=1e-4)


@pytest.mark.parametrize("horizon", [3, "infinite"])
def test_a_random_policy_worked_by_hand(horizon):
    # K is uniform on [-1, 1], so a step costs 1 + 1/3 and multiplies E[x^2] by 1/4 + 1/3.
    env = custom(scalar(0.5, 1, horizon, lower=-1, upper=1))
    values = policy_values(heuristic("random", env), env)
    cost = 4 / 3 * sum((7 / 12) ** t for t in range(3 if horizon == 3 else 99))
    assert 0 < values.error <= 0.02
    assert values.cost == pytest.approx(cost, rel=2 * values.error)


@pytest.mark.parametrize("x", [1.0, 0.0])
def test_a_control_that_costs_even_where_x_is_zero(x):
    problem = scalar([0, 1.2], [0, 1], 5, terminal=1, lower=0, start={"x": [x]})
    expected = walked_cost(problem, lambda t, regime, x: np.array([0.3]))
    assert policy_values(constant([0.3]), with_controls(problem)).cost == pytest.approx(
        expected, 1e-4
    )


def test_memory_is_refused_with_the_reason():
    class Recurrent:
        def predict(self, observation, state):
            return np.zeros((len(observation), 3)), observation

    for attempt in (policy_values, lambda *pair: measure_gap(*pair, method="grid")):
        with pytest.raises(InputError, match="it has memory"):
            attempt(Recurrent(), gym.make(BOX3))
        with pytest.raises(InputError, match="DelayAction has a step"):
            attempt(constant([0, 0, 0]), DelayAction(gym.make(BOX3)))


def test_no_number_is_returned_that_did_not_converge(monkeypatch):
    monkeypatch.setattr("iclq_baselines.gap.grid.refinement._MOST_CONTROLS", 2**17)
    unstable = custom(scalar([0.01, 1.5], 1, lower=-1, upper=1))
    with pytest.raises(NotConverged, match=r"1\.12505"):
        policy_values(constant([0.0]), unstable)
    assert measure_gap(constant([0.0]), unstable, method="grid").gap == np.inf
    problem = load_problem("iclq/Wide3-v0").replace(horizon=2)
    with pytest.raises(NotConverged, match="larger `tolerance`"):
        policy_values(smooth_policy(problem, 0)[0], with_controls(problem), tolerance=1e-15)
    with pytest.raises(NotConverged, match="too many steps"):
        policy_values(constant(np.zeros(64)), problem.replace(horizon=20))


def test_a_policy_with_a_jump_converges():
    problem = scalar([0.6, -1.3], 1, 4, terminal=1, lower=-1, upper=1, start={"x": [1]})

    def control(x):
        return np.where(np.abs(x) > 0.77, -0.5 * x, 0.2 * x)

    values = policy_values(lambda seen: control(seen[:, :1]), with_controls(problem))
    expected = walked_cost(problem, lambda t, regime, x: np.atleast_1d(control(x)))
    assert values.cost == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("algorithm", ["PPO", "SAC"])
def test_evenly_spread_noise_gives_what_a_models_own_sampling_does(algorithm):
    import stable_baselines3 as sb3

    env = custom(box3(horizon=2), action="control")
    model = getattr(sb3, algorithm)("MlpPolicy", env, policy_kwargs={"net_arch": [8]}, seed=0)
    values = policy_values(model, env, deterministic=False, tolerance=1e-3)
    sampled = measure_gap(model, env, deterministic=False, paths=2**15)
    assert 0 < values.error <= 1e-3
    assert values.cost / values.solution.cost - 1 == pytest.approx(
        sampled.gap, abs=2 * (sampled.gap - sampled.low) + 1e-3
    )


@pytest.mark.parametrize(("horizon", "discount"), [("infinite", 0.1), (80, 1.0)])
def test_weights_stay_probabilities_where_x_passes_the_last_node(horizon, discount):
    problem = scalar(3, 1, horizon, lower=-4, upper=4, discount=discount)
    values = policy_values(np.zeros((2, 1)), problem)
    np.testing.assert_allclose(values.weights.sum(axis=(1, 2, 3)), 1)
    assert values.cost == pytest.approx(10 if discount < 1 else (9.0**80 - 1) / 8)


@pytest.mark.slow
def test_a_policy_that_is_random_at_one_step_only():
    env = custom(scalar(1, 0, 5, lower=-1, upper=1))

    def policy(seen):
        return np.isclose(seen[:, 2:3], 0.8) * np.random.uniform(-1, 1, (len(seen), 1))

    assert policy_values(policy, env).cost == pytest.approx(5 + 1 / 3, rel=0.02)


def test_no_states_and_bad_arguments():
    assert policy_values(constant([0, 0, 0]), BOX3).q_value([], np.empty((0, 3))).shape == (0,)
    for key, value in (("seed", -1), ("tolerance", "a")):
        with pytest.raises(InputError, match=key):
            policy_values(constant([0, 0, 0]), BOX3, **{key: value})


@pytest.mark.parametrize("folder", ["ppo", "runs/a2c", "runs/sac", "runs/tqc", "runs/ddpg-control"])
def test_the_grids_gap_of_a_trained_network_lies_in_the_tilted_interval(folder):
    run = load_run(ROOT / "tests/stored/version-1" / folder)
    grid, estimates = (
        run.measure(method="grid"),
        (run.measure(seed=k, method="tilted") for k in range(10)),
    )
    assert sum(each.low < grid.gap < each.high for each in estimates) >= 8
