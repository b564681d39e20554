"""Most of this needs gymnax, which does not go with the pinned Gymnasium."""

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


@pytest.mark.parametrize(
    ("problem", "last_step", "is_terminated"),
    [
        (scalar(0.5, 1, horizon=3), 3, True),
        (scalar(0.5, 1), 4, False),
        (scalar(1e8, 1, lower=-1, upper=1), 2, False),
    ],
)
def test_it_tells_the_horizon_from_a_time_limit_and_from_blowing_up(
    problem, last_step, is_terminated
):
    pytest.importorskip("gymnax.wrappers.compat")  # which came with the six values
    env, params = iclq_gym.jax.make(problem, time_limit=4)
    _, terminated, truncated, _ = play(env.to_gymnax(), params, last_step, 1)
    ending, other = (terminated, truncated) if is_terminated else (truncated, terminated)
    assert (ending[0].tolist(), other.any()) == ([False] * (last_step - 1) + [True], False)


def test_it_has_a_gap_unless_it_is_wrapped():
    purerl = pytest.importorskip("gymnax.wrappers.purerl")
    env, _ = iclq_gym.jax.make(BOX3, observation="scale_free")

    def policy(observation):
        return -observation[0] * jnp.ones(3)

    assert measure_gap(policy, env.to_gymnax()).gap == measure_gap(policy, env).gap
    with pytest.raises(InputError, match="LogWrapper"):
        measure_gap(policy, purerl.LogWrapper(env.to_gymnax()))
