import jax
import jax.numpy as jnp
import numpy as np
import pytest

import iclq_gym
from cases import BOX3, constant, scalar
from iclq_baselines import heuristic, measure_gap
from iclq_gym import InputError

SLANTED = "iclq/Slanted1-v0"


def of_one(observation):
    return jnp.tanh(jnp.array([observation[0], 3 * observation[1], observation[2] - 0.5]))


def in_numpy(observations):
    return np.tanh(observations[:, :3] * [1, 3, 1] - [0, 0, 0.5])


@pytest.mark.parametrize(
    "policy",
    [of_one, jax.jit(of_one), jax.vmap(of_one), lambda observation, rng: of_one(observation)],
)
def test_a_jax_policy_has_the_gap_of_its_numpy_twin(policy):
    env, params = iclq_gym.jax.make(SLANTED, mapping="gauge")
    expected = measure_gap(in_numpy, env.to_gymnasium(), paths=256).gap
    assert measure_gap(policy, (env, params), paths=256).gap == pytest.approx(expected, rel=1e-4)
    assert measure_gap(in_numpy, SLANTED, paths=256).gap != pytest.approx(expected, rel=0.01)


def test_a_policy_of_one_observation_is_not_called_row_by_row():
    calls = []

    def policy(observation):
        calls.append(None)
        return of_one(observation)

    measure_gap(policy, iclq_gym.jax.make(BOX3)[0])
    assert len(calls) < 50


@pytest.mark.parametrize("scale_free", [False, True])
def test_each_row_gets_a_key_of_its_own(scale_free):
    # u is uniform on [-1, 1] and does nothing, so each of the two steps costs 1 + 1/3, and not 1.
    problem = scalar(1.0, 0.0, horizon=2, lower=-1, upper=1)
    env, _ = iclq_gym.jax.make(problem, scale_free=scale_free)
    result = measure_gap(lambda key, observation: env.action_space().sample(key), env)
    assert result.gap == pytest.approx(1 / 3, abs=0.015)


def test_tables_act_through_the_environments_mapping():
    env, _ = iclq_gym.jax.make(SLANTED, mapping="gauge", scale_free=True)
    assert measure_gap(heuristic("optimal", env), env).gap < 1e-7
    assert measure_gap(constant([0.0] * 3), env).method == "exact"


def test_a_wrapped_environment_is_refused_and_not_unwrapped():
    class Normalise:
        def __init__(self, env):
            self._env = env

        def __getattr__(self, name):
            return getattr(self._env, name)

    with pytest.raises(InputError, match="what Normalise does"):
        measure_gap(of_one, Normalise(iclq_gym.jax.make(BOX3)[0]))


# u does nothing, so each of two steps costs 1 + u^2, and the gap is the mean of u^2.
IDLE = scalar(1.0, 0.0, horizon=2, lower=-1, upper=1)


def now_and_then(observation):
    return jnp.asarray([float(np.random.rand() < 0.05)])


@pytest.mark.parametrize(
    ("policy", "deterministic", "gap"),
    [
        (now_and_then, True, 0.05),
        (lambda observation, key: jnp.asarray(np.random.uniform(-1, 1, 1)), True, 1 / 3),
        (lambda observation, *, _rng, deterministic=True: jnp.ones(1) * deterministic, False, 0),
        (lambda observation, key, deterministic=False: jnp.ones(1) * deterministic, True, 1),
    ],
)
def test_compiling_never_changes_what_a_policy_does(policy, deterministic, gap):
    env, _ = iclq_gym.jax.make(IDLE, observation="scale_free")
    result = measure_gap(policy, env, paths=1024, deterministic=deterministic)
    assert result.gap == pytest.approx(gap, abs=0.02)


def test_hidden_memory_is_refused_and_not_traced():
    last = [np.zeros(3)]

    def smooth(observation, key):
        last[0] = 0.5 * last[0] + 0.5 * observation[:3]
        return jnp.asarray(last[0])

    with pytest.raises(InputError, match="depends on earlier calls"):
        measure_gap(smooth, iclq_gym.jax.make(BOX3))
    assert isinstance(last[0], np.ndarray)
