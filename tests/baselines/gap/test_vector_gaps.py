from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_lyapunov

from cases import GAUSSIAN, constant
from iclq_baselines import heuristic, measure_gap, policy_values, solve
from iclq_gym import InputError, NotConverged, Problem, ScaleFree
from vector_cases import (
    CART,
    FIRST_PART,
    DenseParts,
    matrices,
    random_matrices,
    two_parts,
    walked_cost,
)

A, B = np.array(CART["A"]), np.array(CART["B"])
NOISY_CART = {"A": A, "B": B, "C": [0.3 * A, 0 * A], "D": [0.2 * B, 0.6 * B], "terminal": 1.0}
STABILISING = np.array([[-0.4, -0.9]])


def make(problem, **options):
    return gym.make("iclq/Custom-v0", problem=problem, **options)


def hidden(policy):
    """The same policy, as a function that shows no table."""
    return lambda observations: policy(observations)


def coupling(problem):
    """A nonlinear policy of "state" observations, in which every control depends on every state."""
    width = make(problem, observation="state").observation_space.shape[0]
    weights = np.random.default_rng(0).standard_normal((width, problem.controls))
    return lambda observations: 0.5 * np.tanh(observations @ weights) + 0.1


@cache
def walked_gap(problem, action):
    env, policy = make(problem, observation="state", action=action).unwrapped, coupling(problem)

    def control(t, regime, x):
        seen = env.env_options.observation_map.encode(np.array([t]), np.array([regime]), x[None])
        return env.env_options.action_map.to_controls(t, x[None], policy(seen))[0][0]

    return walked_cost(problem, control) / solve(problem).cost - 1


CONE_PART = FIRST_PART | {"constraint": {"lower": 0.0}, "start": {"x": [0.0, 1.0]}}


@pytest.mark.parametrize("method", ["tilted", "stepped"])
@pytest.mark.parametrize(
    ("problem", "action"),
    [
        (two_parts(), "gain"),
        (two_parts(parts=[FIRST_PART, CONE_PART], discount=0.8), "control"),
        (random_matrices(1).replace(gain_limit=3), "gain"),
        (random_matrices(2), "control"),
    ],
)
def test_a_policy_that_couples_the_states_gets_the_gap_of_a_walk(problem, action, method):
    env = make(problem, observation="state", action=action)
    result = measure_gap(
        coupling(problem), env, method=method, paths=None if method == "tilted" else 1024
    )
    assert result.gap == pytest.approx(
        walked_gap(problem, action), rel=0.02 if method == "tilted" else 0.04
    )
    assert result.breakdown.sum() == pytest.approx(result.excess)


@given(st.integers(0, 10**6))
def test_the_exact_gap_of_tables_is_that_of_a_walk(seed):
    problem, rng = two_parts(horizon=2, mixing={"seed": seed}), np.random.default_rng(seed)
    tables = [rng.standard_normal((2, part.regimes, 2, part.controls)) for part in problem.parts]
    result = measure_gap(tables, make(problem))
    feasible = [
        part.stage(0).polytope.project(K) for part, K in zip(problem.parts, tables, strict=True)
    ]
    walked = walked_cost(problem, DenseParts(problem).by_tables(feasible))
    assert (result.method, result.cost) == ("exact", pytest.approx(walked, rel=1e-10))
    alone = [measure_gap(K, part).excess for K, part in zip(feasible, problem.parts, strict=True)]
    assert result.excess_by()["excess_by_part"] == pytest.approx(alone)


@pytest.mark.parametrize("observation", ["features", "state", "scale_free"])
@pytest.mark.parametrize("action", ["gain", "control"])
@pytest.mark.parametrize("problem", [two_parts(), matrices(**NOISY_CART, horizon=3, additive=0.1)])
def test_the_optimal_policy_has_no_gap_under_any_options(problem, observation, action):
    env = make(problem, observation=observation, action=action)
    for method in ("exact", "tilted", "stepped"):
        assert (
            0 <= measure_gap(solve(problem).policy(env), env, method=method, paths=128).gap < 1e-6
        )


GAUSSIAN_PART = {key: value for key, value in GAUSSIAN.items() if key != "horizon"}
SWITCHING = {
    "kind": "regimes",
    "transition": [[0.99, 0.01], [0.5, 0.5]],
    "laws": [{"kind": "multiplicative", "A": A, "B": B, "D": B}, {"A": [A, -2 * A], "B": B}],
    "additive": 0.05,
}


@pytest.mark.parametrize(
    "problem",
    [
        two_parts(horizon=8, parts=[GAUSSIAN_PART, {"task": "iclq/Regimes1-v0", "copies": 2}]),
        two_parts(horizon=6, parts=[{"task": "iclq/Seasons1-v0"}, FIRST_PART]),
        two_parts(horizon="infinite", discount=0.8),
        matrices(**NOISY_CART, horizon=12),
        matrices(**NOISY_CART, additive=0.1, discount=0.5),
        matrices(A, B, 6).replace(noise=SWITCHING, start={"regime": 0}),
    ],
)
def test_the_estimate_and_its_breakdown_are_the_exact_ones(problem):
    env = make(problem)
    policy = heuristic("certainty-equivalent", env)
    exact, estimate = measure_gap(policy, env), measure_gap(hidden(policy), env)
    assert (exact.method, estimate.method) == ("exact", "tilted")
    assert abs(estimate.gap - exact.gap) < 2 * (estimate.gap - estimate.low) < 0.1 * exact.gap
    np.testing.assert_allclose(estimate.breakdown, exact.breakdown, atol=0.02 * exact.excess)


@pytest.mark.parametrize("problem", [two_parts(), matrices(**NOISY_CART, horizon=3, additive=0.1)])
def test_the_plain_average_is_of_the_laws_themselves(problem):
    policy = heuristic("nearest-zero", problem)
    plain = measure_gap(policy, problem, method="plain", paths=2**15)
    assert (
        abs(plain.cost - measure_gap(policy, problem).cost)
        < 2 * (plain.high - plain.gap) * plain.optimal_cost
        < 0.1 * plain.cost
    )


def test_intervals_cover_under_heavy_tails():
    env = gym.make("iclq/HeavyParts1-v0")
    policy = heuristic("greedy", env)
    exact = measure_gap(policy, env).gap
    results = [measure_gap(hidden(policy), env, seed, paths=512) for seed in range(30)]
    assert sum(result.low <= exact <= result.high for result in results) >= 26


def test_a_linear_policy_costs_what_lyapunovs_equation_says():
    result = measure_gap(STABILISING, matrices(A, B, start={"x": [[1, 2]]}))
    loop = A + B @ STABILISING
    P = solve_discrete_lyapunov(loop.T, np.eye(2) + STABILISING.T @ STABILISING)
    assert (result.method, result.cost) == ("exact", pytest.approx([1, 2] @ P @ [1, 2], rel=1e-12))
    assert result.growth_rate == pytest.approx(np.abs(np.linalg.eigvals(loop)).max() ** 2)
    assert result.excess_by()["excess_by_side"] is None


def test_an_unstable_mode_counts_only_if_it_is_reached():
    problem = matrices([[2, 0], [0, 0.5]], np.eye(2), start={"x": [[0, 1]]})
    assert measure_gap(np.zeros((2, 2)), problem).cost == pytest.approx(4 / 3)
    result = measure_gap(np.array([[0, 1e-6], [0, 0]]), problem)
    assert (result.gap, result.growth_rate) == (np.inf, pytest.approx(4))
    assert measure_gap(np.zeros((1, 2)), matrices(A, B)).gap == np.inf  # it drifts, at a rate of 1


def test_a_policy_that_is_stable_only_near_zero_has_an_infinite_gap():
    problem = matrices(1.1 * A, B, C=[0.2 * np.eye(2)])
    gain = solve(problem).gains[0, 0]
    env = make(problem, observation="state", action="control")
    assert (
        measure_gap(lambda seen: (seen[:, :2] @ gain.T).clip(-1e3, 1e3), env, paths=128).gap
        == np.inf
    )


AT_REST = {
    "cost": {"R": 1, "q": 0},
    "noise": {"A": 1, "B": 0},
    "constraint": {"lower": 0, "upper": 0},
}


@pytest.mark.parametrize(
    "problem",
    [
        matrices(A, B, q=np.diag([0, 1])),
        matrices(A, B, additive=0.0),
        two_parts(horizon="infinite", parts=[FIRST_PART, AT_REST]),
    ],
)
def test_a_direction_that_costs_nothing_need_not_vanish(problem):
    policy = heuristic("greedy", problem)
    estimate = measure_gap(hidden(policy), problem, paths=128)
    assert estimate.gap == pytest.approx(measure_gap(policy, problem).gap, rel=0.1)
    assert estimate.gap < np.inf


def test_a_cost_that_free_growth_hides_is_not_left_out():
    growing = {"cost": {"R": 1, "q": 0}, "noise": {"A": 2, "B": 1}}
    slow = {"cost": {"R": 1, "q": 1}, "noise": {"A": [0.9, 1.07], "B": [0.01, 0.01]}}
    with pytest.raises(NotConverged, match="rounding hides"):
        measure_gap(constant([0, 0]), two_parts(horizon=80, parts=[growing, slow]), paths=128)


def test_a_vector_that_never_settles_has_an_infinite_gap():
    circling = matrices([[0.6, 0.8], [-0.8, 0.6]], B)
    assert measure_gap(constant([0.0]), circling, paths=128).gap == np.inf


def test_a_gain_that_the_action_cuts_is_estimated_as_it_is_cut():
    problem = matrices(**NOISY_CART, horizon=4, gain_limit=0.5)
    assert measure_gap(solve(problem).gains, problem).gap == 0
    assert measure_gap(heuristic("optimal", problem), problem).gap == 0
    with pytest.warns(UserWarning, match="cuts this table"):
        cut = measure_gap(100 * STABILISING, make(problem.replace(gain_limit=10)), paths=128)
    assert cut.method == "tilted"
    assert cut.high < measure_gap(100 * STABILISING, problem).gap


def test_an_lqr_gain_with_the_other_sign_is_warned_about():
    with pytest.warns(UserWarning, match="pass -K"):
        assert measure_gap(-STABILISING, matrices(A, B)).gap == np.inf


@pytest.mark.parametrize("problem", [two_parts(), matrices(**NOISY_CART, horizon=3)])
def test_wrappers_are_scored_as_they_act(problem):
    table = heuristic("greedy", make(problem, observation="scale_free"))
    exact = measure_gap(table, make(problem, observation="scale_free")).gap
    scale_free = ScaleFree(make(problem, observation="state"))
    stacked = wrappers.FrameStackObservation(scale_free, 2)
    native = gym.make_vec("iclq/Custom-v0", 8, problem=problem, observation="scale_free")
    results = [
        measure_gap(hidden(table), scale_free),
        measure_gap(lambda frames: table(frames[..., -1, :]), stacked, paths=512),
        measure_gap(hidden(table), native, method="stepped"),
    ]
    assert [result.method for result in results] == ["tilted", "stepped", "stepped"]
    assert [result.gap for result in results] == pytest.approx([exact] * 3, rel=0.05)


def test_a_wrapper_that_moves_one_entry_of_the_state_is_refused():
    class Nudge(gym.Wrapper):
        def step(self, action):
            self.unwrapped.simulator.x[:, 1] += 0.1 * self.unwrapped.simulator.t
            return super().step(action)

    with pytest.raises(InputError, match="changes the dynamics"):
        measure_gap(constant([0, 0, 0]), Nudge(make(two_parts())))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: measure_gap(constant([0] * 3), two_parts(), method="grid"),
            "needs a scalar state",
        ),
        (lambda: policy_values(constant([0] * 3), two_parts()), "needs a scalar state"),
        (lambda: measure_gap(constant([0] * 3), two_parts(), method="exact"), "table of gains"),
        (lambda: measure_gap(np.ones((3, 2)), two_parts()), "list of 2 tables"),
        (lambda: measure_gap(np.ones((2, 1)), matrices(A, B)), r"K of shape \(1, 2\)"),
        (lambda: measure_gap(heuristic("greedy", two_parts()), "iclq/Parts1-v0"), "made for parts"),
    ],
)
def test_what_cannot_apply_is_refused_with_the_reason(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("method", ["tilted", "plain"])
def test_matrices_of_one_state_keep_all_their_normal_terms(method):
    noise = {"kind": "multiplicative", "A": [[0.9]], "B": [[1.0]]}
    noise |= {"C": [[[0.1]], [[0.8]]], "D": [[[0.0]], [[0.3]]]}
    problem = Problem(horizon=3, states=1, cost={"R": 1, "q": 1, "terminal": 1}, noise=noise)
    env = gym.make("iclq/Custom-v0", problem=problem, observation="state", action="control")
    result = measure_gap(lambda seen: -0.1 * seen[:, :1], env, method=method)
    exact = measure_gap(np.array([[-0.1]]), env).gap
    assert result.gap == pytest.approx(exact, abs=2 * (result.gap - result.low))
