import dataclasses
import warnings
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack

from hidden_cases import HIDDEN1, random_hidden, telling, walked_hidden_cost
from iclq_baselines import Policy, heuristic, measure_gap, policy_values, solve
from iclq_gym import InputError, ScaleFree
from independent_solver import optimal_cost_over_histories

FRAMES = 3


def make(problem, **options):
    return gym.make("iclq/Custom-v0", problem=problem, **options)


@cache
def true_gap(control):
    optimum = optimal_cost_over_histories(telling().to_dict())
    return walked_hidden_cost(telling(), control) / optimum - 1


def gain_from(x, total):
    """It pushes against the sum of some B, and does so less where x is large."""
    return -0.6 * np.tanh(0.4 * total) * np.sign(x) / (1 + 0.1 * x * x)


def on_last_three(xs, outcomes):
    return [abs(xs[-1]) * gain_from(xs[-1], sum(B for _, B in outcomes[-FRAMES:]))]


def on_all(xs, outcomes):
    return [abs(xs[-1]) * gain_from(xs[-1], sum(B for _, B in outcomes))]


def action_of(gain):
    return ((gain - 0.1) / 0.7)[..., None]  # the box is [-0.6, 0.8]


def on_frames(stacked):
    frames = np.reshape(stacked, (len(stacked), FRAMES, -1))
    return action_of(gain_from(frames[:, -1, 0], frames[:, :, -1].sum(axis=1)))


def summing(observations, state):
    total = observations[:, -1] + (0 if state is None else state)
    return action_of(gain_from(observations[:, 0], total)), total


def gymnasium_stack():
    env = make(telling(), observation="state")
    return wrappers.FrameStackObservation(env, FRAMES, padding_type="zero")


def sb3_stack():
    return VecFrameStack(make_vec_env(lambda: make(telling(), observation="state"), 4), FRAMES)


@pytest.mark.parametrize("stack", [gymnasium_stack, sb3_stack])
def test_a_frame_stack_has_the_gap_of_a_walk_of_every_path(stack):
    result = measure_gap(on_frames, stack())
    assert result.gap == pytest.approx(true_gap(on_last_three), rel=0.02)
    assert result.breakdown.sum() == pytest.approx(result.gap * result.optimal_cost)


@pytest.mark.parametrize("method", ["auto", "stepped", "plain"])
def test_a_recurrent_policy_has_it_too(method):
    policy, env = Policy(summing, recurrent=True), make(telling(), observation="state")
    result = measure_gap(policy, env, method=method)
    assert result.gap == pytest.approx(true_gap(on_all), abs=2 * (result.gap - result.low))
    assert result.high - result.low < (0.6 if method == "plain" else 0.05) * result.gap


def test_intervals_cover():
    policy, env = Policy(summing, recurrent=True), make(telling(), observation="state")
    results = [measure_gap(policy, env, paths=256, seed=seed) for seed in range(100)]
    assert sum(result.low <= true_gap(on_all) <= result.high for result in results) >= 90


@pytest.mark.parametrize("regimes", [2, 3])
@pytest.mark.parametrize("name", ["greedy", "optimal", "last-1"])
def test_a_heuristic_has_the_gap_of_a_walk_when_the_data_vary(name, regimes):
    problem = random_hidden(5, regimes, horizon=4, varies=True)
    env = make(problem, observation="state", action="control")
    policy = heuristic(name, env)

    def control(xs, outcomes):
        state = None
        for t, (x, outcome) in enumerate(
            zip(xs, [(0,) * (1 + problem.controls), *outcomes], strict=True)
        ):
            action, state = policy.predict(np.array([[x, 1 - t / 4, *outcome]]), state)
        return action[0].astype(float)

    truth = walked_hidden_cost(problem, control) / optimal_cost_over_histories(problem.to_dict())
    result = measure_gap(policy, env)
    assert result.gap == pytest.approx(truth - 1, abs=2 * (result.gap - result.low) + 1e-6)


@pytest.mark.parametrize("observation", ["features", "state", "scale_free", "belief"])
def test_the_optimal_policys_gap_is_within_the_width(observation):
    env, solution = gym.make(HIDDEN1, observation=observation), solve(HIDDEN1)
    low, high = solution.cost_bounds
    result = measure_gap(solution.policy(env), env)
    assert result.gap <= high / low - 1
    assert low < (1 + result.high) * low <= high  # its own cost, which nothing has clipped


def test_a_scale_free_wrapper_changes_no_gap():
    envs = ScaleFree(gym.make(HIDDEN1, observation="state")), gym.make(HIDDEN1)
    wrapped, plain = (measure_gap(heuristic("last-1", env), env).gap for env in envs)
    assert wrapped == pytest.approx(plain, rel=0.03)


def test_the_levels_need_ever_longer_memories():
    def gap(name, level):
        task = f"iclq/Hidden{level}-v0"
        return measure_gap(heuristic(name, task), task)

    assert gap("last-1", 1).low > 0.2
    assert gap("last-4", 1).high < gap("last-4", 2).low < gap("last-4", 3).low
    eight = dataclasses.replace(heuristic("last-4", "iclq/Hidden3-v0"), window=8)
    assert measure_gap(eight, "iclq/Hidden3-v0").low > 0.1


def test_called_plainly_the_optimal_policy_keeps_its_own_memory():
    env = gym.make(HIDDEN1)
    policy, state = solve(HIDDEN1).policy(env), None
    observation, _ = env.reset(seed=0)
    for _ in range(5):
        action, state = policy.predict(observation, state)
        np.testing.assert_array_equal(policy(observation), action)
        observation = env.step(action)[0]
    with pytest.raises(InputError, match="once at every step"):
        policy(env.step(action)[0])


class ShowsRegime(gym.Wrapper):
    """From some step on, it writes the true regime over the observation's last number."""

    def __init__(self, env, first_step):
        super().__init__(env)
        self.first_step = first_step

    def step(self, action):
        observation, *others, info = self.env.step(action)
        if round(6 * (1 - observation[1])) >= self.first_step:
            observation[-1] = 1 - 2 * info["regime"]
        return observation, *others, info


class ReadsRegime(gym.ObservationWrapper):
    def observation(self, observation):
        observation[-1] = self.unwrapped.simulator.regime.ravel()[0]
        return observation


class NotesRegime(gym.Wrapper):
    regime = 0

    def reset(self, **options):
        observation, info = self.env.reset(**options)
        self.regime = info["regime"]
        return observation, info

    def step(self, action):
        *answer, info = self.env.step(action)
        self.has_switched, self.regime = info["regime"] != self.regime, info["regime"]
        return *answer, info


class ShowsSwitches(NotesRegime):
    def step(self, action):
        observation, *others = super().step(action)
        observation[-1] = self.has_switched
        return observation, *others


class MasksByRegime(NotesRegime):
    def action_masks(self):
        return np.array([self.regime])


def test_a_policy_is_refused_that_gets_the_true_regime_beside_its_observation():
    env = MasksByRegime(make(telling(), observation="state"))
    with pytest.raises(InputError, match="with_regime_shown"):
        measure_gap(Policy(lambda seen, masks: masks - 0.5, takes_masks=True), env)
    env = NotesRegime(make(telling(), observation="state"))
    env.reset(seed=0)
    with pytest.raises(InputError, match="reads the `regime` of its NotesRegime"):
        measure_gap(lambda seen: 0 * seen[:, :1] + env.regime, env)
    idle = measure_gap(np.full((2, 1), 0.1), telling()).gap
    assert measure_gap(lambda seen: 0 * seen[:, :1], env).gap == pytest.approx(idle, rel=0.03)


def test_a_state_that_is_left_out_is_refused():
    def misnamed(observations, hidden=None):
        actions, total = summing(observations, hidden)
        return actions, np.column_stack([total, total])

    env = make(telling(), observation="state")
    with pytest.raises(InputError, match="forgot everything"):
        measure_gap(misnamed, env, paths=128)
    optimal = heuristic("optimal", env)
    for declare in (lambda act: act, Policy):
        with pytest.raises(InputError, match=r"^policy: it has lost its belief"):
            measure_gap(declare(lambda seen: optimal.predict(seen)[0]), env, paths=128)
    with warnings.catch_warnings(action="error"):
        passing_on = Policy(lambda seen, state: optimal.predict(seen, state), recurrent=True)
        assert measure_gap(passing_on, env, paths=128).gap < 1e-3


@pytest.mark.parametrize(
    "wrap",
    [lambda env: ShowsRegime(env, 1), lambda env: ShowsRegime(env, 5), ReadsRegime, ShowsSwitches],
)
@pytest.mark.parametrize("method", ["auto", "stepped", "plain"])
def test_a_policy_that_is_shown_the_true_regime_is_refused(wrap, method):
    env = wrap(make(telling(), observation="state"))
    with pytest.raises(InputError, match="with_regime_shown"):
        measure_gap(lambda seen: action_of(gain_from(seen[:, 0], seen[:, -1])), env, method=method)


def test_what_cannot_apply_is_refused_with_the_reason():
    greedy = heuristic("greedy", HIDDEN1)
    with pytest.raises(InputError, match="regime that is seen"):
        policy_values(greedy, HIDDEN1)
    with pytest.raises(InputError, match="regime that is seen"):
        measure_gap(heuristic("optimal", HIDDEN1), HIDDEN1, method="grid")
    with pytest.raises(InputError, match="no hidden regimes"):
        heuristic("last-4", "iclq/Regimes1-v0")
    with pytest.raises(InputError, match="needs the outcomes"):
        heuristic("last-4", gym.make(HIDDEN1, observation="belief"))
    with pytest.raises(InputError, match="cannot depend on it"):
        measure_gap(solve(telling().with_regime_shown()).gains, telling())
