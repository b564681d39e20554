"""make_sb3_env beside SB3's DummyVecEnv, call by call."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv

from cases import BOX3, scalar
from iclq_agents.sb3 import make_sb3_env
from iclq_gym import InputError, ScaleFree

ACTIONS = np.array([[0.1], [0.0], [-0.02]])


def both(horizon=2, scale_free=False, **options):
    """Two vectors of a problem without chance, so that every number must agree."""
    problem = scalar(0.5, 1, horizon, terminal=1, start={"x": [2]}, lower=-1, upper=1)

    def single():
        if scale_free:
            return ScaleFree(gym.make("iclq/Custom-v0", problem=problem, observation="state"))
        return gym.make("iclq/Custom-v0", problem=problem, **options)

    return make_sb3_env(problem, 3, scale_free, **options), DummyVecEnv([single] * 3)


def assert_alike(envs, call):
    np.testing.assert_equal(*((call(env), list(env.reset_infos)) for env in envs))


@pytest.mark.parametrize("horizon", [2, "infinite"])
@pytest.mark.parametrize(
    "options", [{"time_limit": 3}, {"max_episode_steps": 2}, {"scale_free": True}]
)
def test_steps_and_resets_are_alike(horizon, options):
    envs = both(horizon, **options)
    for starts in ([{"x": 1}, {}, {"x": -3, "regime": 0}], {"x": 5}, None):
        for env in envs:
            env.set_options(starts)
        assert_alike(envs, lambda env: env.reset())
        for _ in range(7):
            assert_alike(envs, lambda env: env.step(ACTIONS))


@pytest.mark.parametrize("time_limit", [{}, {"time_limit": 7}])
@pytest.mark.parametrize("steps", [{}, *({"max_episode_steps": n} for n in (None, -1, 5, 150))])
@pytest.mark.parametrize("task", [BOX3, "iclq/Box3Infinite-v0"])
def test_episodes_are_limited_alike(task, steps, time_limit):
    def first_ending(env):
        env.reset()
        for step in range(200):
            _, _, dones, infos = env.step(np.zeros((1, 3)))
            if dones[0]:
                return step, infos[0]["TimeLimit.truncated"]
        return None

    theirs = DummyVecEnv([lambda: gym.make(task, **steps, **time_limit)])
    assert first_ending(make_sb3_env(task, 1, **steps, **time_limit)) == first_ending(theirs)


@pytest.mark.parametrize("scale_free", [False, True])
def test_methods_and_attributes_reach_the_chosen_envs(scale_free):
    envs = both(9, scale_free)
    for env in envs:
        env.reset()
        env.step(ACTIONS)
        env.set_attr("label", "all")
        env.set_attr("label", "second", indices=1)
    assert_alike(envs, lambda env: env.env_method("reset", options={"x": 7}, indices=[2]))
    assert_alike(envs, lambda env: env.env_method("polytope", indices=[2, 0]))
    assert_alike(envs, lambda env: env.step(ACTIONS))
    for name in ("observation_space", "action_space", "env_options", "render_mode", "label"):
        assert_alike(envs, lambda env, name=name: env.get_attr(name, indices=[1, -1]))
    assert [env.has_attr("absent") for env in envs] == [False, False]
    with pytest.raises(InputError, match="step together"):
        envs[0].env_method("step", ACTIONS[0], indices=0)


def test_each_env_renders_its_own_frame():
    envs = both(render_mode="rgb_array")
    for env in envs:
        env.reset()
        env.step(ACTIONS)
    assert_alike(envs, lambda env: env.env_method("render", indices=1))


def test_a_time_limit_replaces_a_tasks_own():
    env = make_sb3_env("iclq/Box3Infinite-v0", 1, time_limit=130)
    env.reset()
    assert [env.step(np.zeros((1, 3)))[2][0] for _ in range(130)] == [False] * 129 + [True]
