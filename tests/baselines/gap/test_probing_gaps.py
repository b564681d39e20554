from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack

from iclq_baselines import Policy, heuristic, measure_gap, solve
from iclq_gym import InputError, ScaleFree
from probing_cases import (
    PROBING1,
    cost_by_quadrature,
    optimal_cost_by_quadrature,
    random_probing,
    two_signs,
)


def make(problem=None, **options):
    return gym.make("iclq/Custom-v0", problem=problem or two_signs(), **options)


def ratio_from(total):
    """It probes a little, and then pushes against what the steps so far suggest of B."""
    return 0.3 - 0.7 * np.tanh(2 * total)


@cache
def true_gap():
    def ratio_of(seen):
        return ratio_from(sum((w * (ratio - 0.9) for w, ratio in seen), np.zeros(())))

    return cost_by_quadrature(two_signs(), ratio_of) / optimal_cost_by_quadrature(two_signs()) - 1


def on_frames(stacked):
    frames = np.reshape(stacked, (len(stacked), 2, -1))
    total = (frames[..., -2] * (frames[..., -1] - 0.9)).sum(axis=1)
    return (frames[:, -1, 0] * ratio_from(total))[:, None]


def summing(observations, state):
    total = observations[:, -2] * (observations[:, -1] - 0.9) + (0 if state is None else state)
    return (observations[:, 0] * ratio_from(total))[:, None], total


@pytest.mark.parametrize(
    "stack",
    [
        lambda: wrappers.FrameStackObservation(make(), 2, padding_type="zero"),
        lambda: VecFrameStack(make_vec_env(make, 4), 2),
    ],
)
def test_a_frame_stack_has_the_gap_of_a_quadrature(stack):
    result = measure_gap(on_frames, stack())
    assert result.gap == pytest.approx(true_gap(), abs=2 * (result.gap - result.low))
    assert result.high - result.low < 0.1 * result.gap


@pytest.mark.parametrize("method", ["auto", "stepped", "plain"])
def test_a_recurrent_policy_has_it_too(method):
    result = measure_gap(Policy(summing, recurrent=True), make(), method=method)
    assert result.gap == pytest.approx(true_gap(), abs=2 * (result.gap - result.low))
    assert result.high - result.low < (1 if method == "plain" else 0.1) * result.gap


def test_intervals_cover():
    policy, env = Policy(summing, recurrent=True), make()
    results = [measure_gap(policy, env, paths=256, seed=seed) for seed in range(100)]
    assert sum(result.low <= true_gap() <= result.high for result in results) >= 90


def test_gains_that_follow_no_belief_have_an_exact_gap():
    result = measure_gap(np.array([[0.4], [-0.4]]), two_signs())
    truth = cost_by_quadrature(
        two_signs(), lambda seen: np.full(np.shape(seen[-1][1]) if seen else (), 0.4)
    )
    assert (result.method, result.cost) == ("exact", pytest.approx(truth, rel=1e-6))


@pytest.mark.parametrize("name", ["cautious", "likeliest", "thompson", "last-1"])
def test_a_heuristics_gap_is_its_cost_in_the_real_environment(name):
    problem, count = random_probing(2, 2, horizon=3, varies=True), 100_000
    env = gym.make_vec("iclq/Custom-v0", count, problem=problem)
    policy, state, costs = heuristic(name, env), None, np.zeros(count)
    observation, _ = env.reset(seed=0)
    for t in range(problem.horizon):
        action, state = policy.predict(observation, state)
        observation, reward, *_ = env.step(action)
        costs -= problem.discount**t * reward
    expected = pytest.approx(costs.mean(), abs=4 * costs.std() / count**0.5)
    assert measure_gap(heuristic(name, problem), problem).cost == expected


def test_the_rules_that_do_not_probe_worked_by_hand():
    """One step with R = 0.2: a gain K costs 0.2 K^2 + E[(0.9 + B K)^2], and B^2 has 0.01 more."""
    problem = two_signs(horizon=1)
    env, own = make(problem, observation="belief"), [-0.45 / 0.46, 0.63 / 0.7]
    seen = np.array([[1, 0, 1, 0.75, 0.25]] * 4000)
    pooled = -0.9 * (0.75 * 0.5 - 0.25 * 0.7) / (0.21 + 0.75 * 0.25 + 0.25 * 0.49)
    assert heuristic("cautious", env)(seen[0]) == pytest.approx([pooled], abs=1e-3)
    assert heuristic("likeliest", env)(seen[0]) == pytest.approx(own[:1])
    gains, counts = np.unique(heuristic("thompson", env)(seen), return_counts=True)
    assert (gains, counts / 4000) == (pytest.approx(own), pytest.approx([0.75, 0.25], abs=0.03))


def test_random_actions_tell_nothing_of_an_episode_with_the_same_seed():
    env = gym.make(PROBING1)
    starts = [env.reset(seed=seed) for seed in range(300)]
    actions = [heuristic("random", env, seed)(seen)[0] for seed, (seen, _) in enumerate(starts)]
    hidden = [[info["x"] > 0, info["regime"]] for _, info in starts]
    assert np.abs(np.corrcoef(actions, np.transpose(hidden))[0, 1:]).max() < 0.2


def test_measuring_leaves_the_draws_of_thompson_alone():
    policy = heuristic("thompson", PROBING1, seed=1)
    before = policy.rng.bit_generator.state
    assert measure_gap(policy, PROBING1, paths=256) == measure_gap(policy, PROBING1, paths=256)
    assert policy.rng.bit_generator.state == before


@pytest.mark.parametrize("observation", ["state", "scale_free", "belief"])
def test_the_optimal_policys_gap_is_within_the_width(observation):
    env, solution = gym.make(PROBING1, observation=observation), solve(PROBING1)
    low, high = solution.cost_bounds
    assert measure_gap(solution.policy(env), env).gap <= high / low - 1


def test_a_scale_free_wrapper_changes_no_gap():
    envs = ScaleFree(gym.make(PROBING1, observation="state")), gym.make(PROBING1)
    wrapped, plain = (measure_gap(heuristic("cautious", env), env).gap for env in envs)
    assert wrapped == pytest.approx(plain, rel=0.05)


class Tells(gym.Wrapper):
    """It writes what the true regime stands for over the observation's last numbers."""

    def __init__(self, env, by_regime, sizes=(0, np.inf)):
        super().__init__(env)
        self.by_regime, self.sizes = np.array(by_regime), sizes

    def step(self, action):
        observation, *others, info = self.env.step(action)
        if self.sizes[0] <= abs(info["x"]) < self.sizes[1]:
            observation[-self.by_regime.shape[1] :] = self.by_regime[info["regime"]]
        return observation, *others, info


@pytest.mark.parametrize(
    ("told", "sizes"),
    [
        ([[0.9, 0.5], [0.9, -0.7]], (0, np.inf)),
        ([[0], [1]], (0, 1e-3)),
        ([[0], [1]], (100, np.inf)),
    ],
)
def test_a_policy_that_is_shown_the_regime_or_its_system_is_refused(told, sizes):
    with pytest.raises(InputError, match="true regime"):
        measure_gap(lambda seen: np.tanh(seen[:, -1:]), Tells(make(), told, sizes))
