"""Critics whose faults are known, because they are made from the truth or worked by hand."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from cases import BOX3, constant, random_document, scalar
from iclq_baselines import heuristic, policy_values, score_critic
from iclq_gym import InputError, Problem, ScaleFree, load_problem
from wrapped import custom, with_controls


def curved_policy(problem):
    slopes = np.random.default_rng(1).standard_normal((2, problem.controls))
    return lambda seen: (
        0.2 * np.abs(seen[:, :1]) * np.sin(np.tanh(seen[:, :1]) * slopes[0] + slopes[1])
    )


def true_critics(policy, env, **options):
    """V and Q in rewards, for an environment with the "state" observation and "control" action."""
    values, horizon = policy_values(policy, env, **options), env.unwrapped.problem.horizon or 0

    def when(seen):
        return np.rint((1 - seen[:, 1]) * horizon), seen[:, 2:].argmax(axis=1)

    return (
        lambda seen: -values.value(seen[:, 0], *when(seen)),
        lambda seen, u: -values.q_value(seen[:, 0], u, *when(seen)),
    )


@pytest.mark.parametrize("name", ["Box3Markov", "Slanted1", "Seasons1", "Box3Infinite"])
def test_nine_tenths_of_the_truth_overestimates_by_a_tenth(name):
    problem = load_problem(f"iclq/{name}-v0")
    env, policy = with_controls(problem), curved_policy(problem)
    v, q = true_critics(policy, env, tolerance=1e-3)
    of_states = score_critic(lambda seen: 0.9 * v(seen), policy, env, tolerance=1e-3)
    of_actions = score_critic(lambda seen, u: 0.9 * q(seen, u), policy, env, tolerance=1e-3)
    for score in (of_states, of_actions):
        assert (score.bias, score.error) == pytest.approx((0.1, 0.1), abs=3e-4)
        np.testing.assert_allclose(score.bias_by_step[:3], 0.1, atol=3e-4)
        assert score.error_by_size[3] == pytest.approx(0.1, abs=3e-4)
    assert (of_states.slope_cosine, of_actions.slope_cosine) == (None, pytest.approx(1, abs=1e-4))


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.floats(0.2, 3))
def test_a_multiple_of_the_truth_has_that_bias_and_the_true_slope(seed, factor):
    problem = Problem(**random_document(seed))
    env, policy = with_controls(problem), curved_policy(problem)
    _, q = true_critics(policy, env, tolerance=1e-4)
    score = score_critic(lambda seen, u: factor * q(seen, u), policy, env, tolerance=1e-4)
    assert (score.bias, score.error) == pytest.approx((1 - factor, abs(1 - factor)), abs=3e-4)
    assume(score.slope_cosine is not None)
    assert score.slope_cosine == pytest.approx(1, abs=1e-3)


def test_errors_by_step_and_by_size_worked_by_hand():
    # x is 1, then 0.1 or 10. Without control V is 1 + 50.005, then x^2. The critic says 2.
    problem = scalar([0.1, 10], 0, 2, start={"x": [1]})
    score = score_critic(lambda seen: -2.0, np.zeros((2, 1)), problem)
    np.testing.assert_allclose(score.bias_by_step, [49.005 / 51.005, 48.005 / 50.005], rtol=1e-6)
    np.testing.assert_allclose(score.error_by_step[1], (1.99 + 98) / 100.01, rtol=1e-6)
    assert score.bias == pytest.approx((49.005 + 48.005) / 101.01)
    np.testing.assert_allclose(score.size_edges, [0.003, 0.03, 0.3, 3, 30, 300])
    np.testing.assert_allclose(
        score.bias_by_size, [np.nan, np.nan, -199, 49.005 / 51.005, 0.98, np.nan, np.nan], rtol=1e-6
    )


def one_step(**constraint):
    """Q = -|u - (1, 0)|^2 at x = 1, so the true slope at u = 0 points along the first control."""
    return Problem(
        horizon=1,
        cost={"R": 1.0, "S": [-1, 0], "q": 1.0},
        noise={"A": [1.0], "B": [[0.0, 0.0]]},
        constraint=constraint,
        start={"x": [1]},
    )


@pytest.mark.parametrize(
    ("constraint", "slope", "cosine"),
    [
        ({"lower": -1, "upper": 1}, [3, 4], 0.6),
        ({"lower": -1, "upper": 1}, [-1, 0], -1),
        ({"lower": -1, "upper": 1}, [0, 0], 0),
        ({"lower": -1, "upper": [1, 0]}, [3, 4], 1),  # its second part points out of the box
        ({"lower": -1, "upper": [1, 0]}, [3, -4], 0.6),
        ({"lower": -1, "upper": 1, "H": [[1, -1], [-1, 1]], "d": [0, 0]}, [-5, 6], 1),  # a line
        ({"lower": -1, "upper": [0, 1]}, [3, 4], None),  # the action is the best already
    ],
)
@pytest.mark.parametrize("is_rescaled", [False, True])
def test_slopes_count_only_along_feasible_directions(constraint, slope, cosine, is_rescaled):
    env, shift = with_controls(one_step(**constraint)), 7.0 * is_rescaled
    if is_rescaled:
        box = gym.spaces.Box(-3, 17, (2,))
        env = wrappers.TransformAction(env, lambda action: (action - shift) / 2, box)
    score = score_critic(lambda seen, a: (a - shift) @ slope, constant([shift, shift]), env)
    assert score.slope_cosine == (cosine if cosine is None else pytest.approx(cosine, abs=0.01))


def test_a_critic_of_a_random_policy():
    # K is uniform on [-1, 1]. The last step costs 4/3 x^2, and Q before it follows by hand.
    env = custom(scalar(0.5, 1, 2, lower=-1, upper=1, start={"x": [1]}), observation="state")

    def q(seen, actions):
        x, gain = seen[:, 0], actions[:, 0]
        return -(x**2) * (1 + gain**2 + (seen[:, 1] == 1) * 4 / 3 * (0.5 + gain) ** 2)

    score = score_critic(q, heuristic("random", env), env, tolerance=0.01)
    assert score.error < 0.01
    assert score.slope_cosine > 0.9


def test_reward_wrappers_and_the_scale_free_units_are_undone():
    problem = scalar([0.5, -2], 0, 2, lower=-1, upper=1)  # V is 3.125 x^2, then x^2

    def of_sign(seen):
        return -np.where(seen[:, 1] == 1, 3.125, 1.0)

    def score(critic, env):
        return score_critic(critic, constant([0.0]), env).error

    bare = custom(problem, observation="state")
    normalised = wrappers.NormalizeReward(bare)
    normalised.return_rms.var = np.float64(16)
    assert score(of_sign, ScaleFree(bare)) == pytest.approx(0, abs=1e-6)
    for env in (normalised, wrappers.TransformReward(bare, lambda reward: reward / 4)):
        assert score(lambda seen: of_sign(seen) * seen[:, 0] ** 2 / 4, env) < 1e-6
    for change in (
        lambda r: max(r, -10),
        lambda r: r - 1,
        lambda r: r * bare.unwrapped.simulator.x[0],
    ):
        with pytest.raises(InputError, match="TransformReward does more to the reward"):
            score(of_sign, wrappers.TransformReward(bare, change))


def test_a_critic_may_be_a_module_or_take_one_observation():
    class Network(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = torch.nn.Sequential(torch.nn.Linear(7, 1), torch.nn.Dropout())

        def forward(self, observations, actions):
            return self.layers(torch.cat([observations, actions], dim=1))

    network, policy = Network(), constant([0.1, 0.2, 0.3])
    weights, offset = (each.detach().numpy().ravel() for each in network.parameters())
    scores = [
        score_critic(critic, policy, gym.make(BOX3))
        for critic in (
            network,
            lambda seen, actions: network.layers[0](torch.cat([seen, actions], dim=1)),
            lambda seen, action: float(np.append(seen, action) @ weights + offset[0]),
        )
    ]
    assert network.training
    for score in scores[1:]:
        assert score.bias == pytest.approx(scores[0].bias, rel=1e-5)
        assert score.slope_cosine == pytest.approx(scores[0].slope_cosine, abs=1e-3)


@pytest.mark.parametrize(
    ("critic", "message"),
    [
        (3, "expected a function"),
        (lambda seen: seen, "it gave the shape"),
        (lambda seen, actions: (seen[:, 0], seen[:, 0]), "Of several networks"),
        (lambda seen: np.full(len(seen), np.nan), "not finite"),
        (lambda seen: seen["x"], "IndexError"),
    ],
)
def test_a_critic_that_cannot_be_used_is_refused_with_the_cause(critic, message):
    with pytest.raises(InputError, match=message):
        score_critic(critic, constant([0, 0, 0]), BOX3)


@pytest.mark.parametrize("factors", [(0.5, 1.5), (1.5, 0.5)])
def test_environments_with_different_reward_scales_are_refused_and_each_has_its_unit(factors):
    def maker(factor):
        return lambda: wrappers.TransformReward(custom(scalar(1, 0, 1)), lambda r: factor * r)

    envs = gym.vector.SyncVectorEnv([*map(maker, factors)])
    with pytest.raises(InputError, match=r"differ 3-fold.*envs\.envs\[0\]"):
        score_critic(lambda seen: -factors[0], constant([0.0]), envs)
    score = score_critic(lambda seen: -factors[0], constant([0.0]), envs.envs[0])
    assert score.error == pytest.approx(0, abs=1e-6)


def test_a_critic_that_varies_where_the_policy_does_not():
    problem, sizes = scalar([0.37, 1.9], 0, 2, start={"x": [1]}), np.array([0.37, 1.9])
    score = score_critic(lambda seen: -30 * seen[:, 1], np.zeros((2, 1)), problem)
    expected = np.mean(sizes**2 - 3 * np.log(sizes)) / np.mean(sizes**2)
    assert score.bias_by_step[1] == pytest.approx(expected, abs=1e-3)
