"""Most of this needs gymnax, which does not go with the pinned Gymnasium. Try 0.0.9 and 1.1."""

import importlib.metadata
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import iclq_gym
from cases import BOX3, scalar
from iclq_baselines import measure_gap
from iclq_gym import InputError


def test_without_gymnax_it_says_what_to_install(monkeypatch):
    env, _ = iclq_gym.jax.make(BOX3)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="pip install gymnax"):
        env.to_gymnax()


def play(env, params, steps, episodes):
    """What `step` returns after the state, each as [episodes, steps]."""

    def episode(key):
        def step(state, key):
            _, state, *others = env.step(key, state, jnp.zeros(env.num_actions), params)
            return state, others

        first, later = jax.random.split(key)
        return jax.lax.scan(step, env.reset(first, params)[1], jax.random.split(later, steps))[1]

    return jax.jit(jax.vmap(episode))(jax.random.split(jax.random.key(0), episodes))


@pytest.mark.parametrize("task", [BOX3, "iclq/Hidden1-v0", "iclq/Matrix1-v0"])
def test_behind_gymnaxs_wrappers_it_plays_the_same_episodes(task):
    purerl = pytest.importorskip("gymnax.wrappers.purerl")
    env, params = iclq_gym.jax.make(task)
    wrapped = purerl.LogWrapper(purerl.FlattenObservationWrapper(env.to_gymnax()))
    assert wrapped.observation_space(params).shape == env.observation_space().shape
    horizon = params.max_steps_in_episode
    rewards, *_, info = play(wrapped, params, 2 * horizon, 16)
    expected, done, _ = play(env, params, 2 * horizon, 16)
    np.testing.assert_allclose(rewards, expected, rtol=1e-5)
    np.testing.assert_array_equal(info["returned_episode"], done)
    returns = info["returned_episode_returns"][:, -1]
    np.testing.assert_allclose(returns, expected[:, horizon:].sum(axis=1), rtol=1e-5)


each_ending = pytest.mark.parametrize(
    ("problem", "last_step", "is_terminated"),
    [
        (scalar(0.5, 1, horizon=3), 3, True),
        (scalar(0.5, 1), 4, False),
        (scalar(1e8, 1, lower=-1, upper=1), 2, False),
    ],
)


@each_ending
def test_it_tells_the_horizon_from_a_time_limit_and_from_blowing_up(
    problem, last_step, is_terminated
):
    pytest.importorskip("gymnax.wrappers.compat")  # which came with the six values
    env, params = iclq_gym.jax.make(problem, time_limit=4)
    _, terminated, truncated, _ = play(env.to_gymnax(), params, last_step, 1)
    ending, other = (terminated, truncated) if is_terminated else (truncated, terminated)
    assert (ending[0].tolist(), other.any()) == ([False] * (last_step - 1) + [True], False)


@each_ending
def test_is_terminal_and_discount_follow_the_flag_that_step_returns(
    problem, last_step, is_terminated
):
    pytest.importorskip("gymnax")
    plain, params = iclq_gym.jax.make(problem, time_limit=4)
    env, key = plain.to_gymnax(), jax.random.key(0)
    counts_truncation = importlib.metadata.version("gymnax").startswith("0.")
    state = env.reset(key, params)[1]
    assert (env.is_terminal(state, params), env.discount(state, params)) == (False, 1)
    for step in range(1, last_step + 1):
        flag = env.step(key, state, jnp.zeros(1), params)[3]
        state = env.step_env(key, state, jnp.zeros(1), params)[1]
        expected = step == last_step and (is_terminated or counts_truncation)
        assert flag == env.is_terminal(state, params) == expected
        assert env.discount(state, params) == 1 - expected


def slopes_of_a_step(env, params):
    """The Jacobians of a step's results, in its action and in the logarithm of |x|."""
    key = jax.random.key(0)
    start = env.reset(key, params)[1]

    def results(action, log_size):
        state = start.replace(log_size=log_size)
        observation, state, reward, *_, info = env.step(key, state, action, params)
        return {
            "reward": reward,
            "observation": observation,
            "state": jnp.append(state.direction, state.log_size),
            "final_obs": info["final_obs"],
            "final_observation": info.get("final_observation", info["final_obs"]),
        }

    slopes = jax.jit(jax.jacobian(results, (0, 1)))(jnp.full(env.num_actions, 0.3), start.log_size)
    return {name: np.append(*pair) for name, pair in slopes.items()}


@pytest.mark.parametrize("task", [BOX3, "iclq/Matrix1-v0"])
def test_by_default_the_reward_has_its_gradient_and_the_next_state_has_none(task):
    pytest.importorskip("gymnax")
    plain, params = iclq_gym.jax.make(task)
    slopes, expected = slopes_of_a_step(plain.to_gymnax(), params), slopes_of_a_step(plain, params)
    assert all(each.any() for each in expected.values())
    np.testing.assert_allclose(slopes.pop("reward"), expected["reward"], rtol=1e-5)
    assert not any(each.any() for each in slopes.values())


def policy_gradient(env, params):
    """Of the rewards of an episode and a half, for a policy that is linear in the observation."""
    steps = 3 * params.max_steps_in_episode // 2
    first, later = jax.random.split(jax.random.key(0))

    def total_reward(weights):
        def step(now, key):
            observation, state = now
            action = jnp.tanh(weights @ observation)
            observation, state, reward, *_ = env.step(key, state, action, params)
            return (observation, state), reward

        return jax.lax.scan(step, env.reset(first, params), jax.random.split(later, steps))[1].sum()

    shape = (env.num_actions, *env.observation_space(params).shape)
    return jax.jit(jax.grad(total_reward))(jnp.full(shape, 0.1))


@pytest.mark.parametrize("task", [BOX3, "iclq/Hidden1-v0", "iclq/Matrix1-v0"])
def test_a_copy_with_transition_gradients_has_those_of_the_plain_environment(task):
    base = pytest.importorskip("gymnax.environments.environment").Environment
    if not hasattr(base, "with_transition_gradients"):
        pytest.skip("this version of gymnax always stops them")
    plain, params = iclq_gym.jax.make(task)
    original, expected = plain.to_gymnax(), policy_gradient(plain, params)
    stopped = policy_gradient(original, params)
    copy = original.with_transition_gradients()
    rounding = 1e-4 * np.abs(expected).max()
    np.testing.assert_allclose(policy_gradient(copy, params), expected, atol=rounding)
    np.testing.assert_array_equal(policy_gradient(original, params), stopped)
    assert np.abs(stopped - expected).max() > 100 * rounding


def test_it_has_a_gap_unless_it_is_wrapped():
    purerl = pytest.importorskip("gymnax.wrappers.purerl")
    env, _ = iclq_gym.jax.make(BOX3, observation="scale_free")

    def policy(observation):
        return -observation[0] * jnp.ones(3)

    assert measure_gap(policy, env.to_gymnax()).gap == measure_gap(policy, env).gap
    with pytest.raises(InputError, match="LogWrapper"):
        measure_gap(policy, purerl.LogWrapper(env.to_gymnax()))
