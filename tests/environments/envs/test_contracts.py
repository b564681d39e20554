"""The native vector environment beside Gymnasium's own, call by call."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from cases import BOX3, box3, scalar
from iclq_gym import InputError, ScaleFree, VectorScaleFree, list_tasks, load_problem

INFINITE = "iclq/Box3Infinite-v0"


def both(task, count=3, mode=AutoresetMode.NEXT_STEP, **options):
    native = gym.make_vec(task, count, autoreset_mode=mode, **options)
    return native, gym.make_vec(task, count, "sync", {"autoreset_mode": mode}, **options)


def first_ending(env):
    env.reset(seed=0)
    for step in range(1, 200):
        _, _, terminated, truncated, _ = env.step(np.zeros(env.action_space.shape))
        if terminated[0] or truncated[0]:
            return step, terminated[0], truncated[0]
    return None


@pytest.mark.parametrize("time_limit", [{}, *({"time_limit": each} for each in (None, 7, 120))])
@pytest.mark.parametrize("steps", [{}, *({"max_episode_steps": n} for n in (None, -1, 3, 5, 150))])
@pytest.mark.parametrize("task", [BOX3, INFINITE])
@pytest.mark.parametrize("is_custom", [False, True])
def test_episodes_are_limited_alike(is_custom, task, steps, time_limit):
    env_id, problem = ("iclq/Custom-v0", {"problem": task}) if is_custom else (task, {})
    native, sync = both(env_id, 1, **problem, **steps, **time_limit)
    assert first_ending(native) == first_ending(sync)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("task", ["iclq/Regimes1-v0", "iclq/Gaussian1-v0"])
def test_equal_seeds_and_none_give_the_same_episodes(task, mode):
    native, sync = both(task, mode=mode)
    actions, second = np.full(native.action_space.shape, 0.3), np.array([False, True, False])
    for seed, mask in (([4, 4, 9], None), ([None, 2, None], None), (7, second), ([None] * 3, None)):
        ours, theirs = (
            env.reset(seed=seed, options=None if mask is None else {"reset_mask": mask})[0]
            for env in (native, sync)
        )
        np.testing.assert_equal(ours, theirs)
        for _ in range(11):
            np.testing.assert_equal(native.step(actions)[:4], sync.step(actions)[:4])


@pytest.mark.parametrize("seed", [[1, 2], [1, 2, 3, 4], []])
def test_a_list_of_seeds_needs_one_for_each_env(seed):
    for env in both(BOX3):
        with pytest.raises(ValueError, match="3"):
            env.reset(seed=seed)


def test_calls_reach_each_env():
    native, sync = both(BOX3)
    for env in (native, sync):
        env.reset(seed=[1, 1, 2])
        env.step(np.zeros((3, 3)))
        env.set_attr("label", ["a", "b", "c"])
    for name in ("polytope", "observation_space", "action_space", "problem", "label"):
        np.testing.assert_equal(native.call(name), sync.call(name))
    assert native.autoreset_mode is sync.autoreset_mode
    with pytest.raises(InputError, match="share it"):
        native.set_attr("render_mode", ["rgb_array", None, None])


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_vector_scale_free_is_a_vector_of_scale_free(mode):
    options = {"problem": scalar(0.5, 1, 2, start={"x": [2]}), "observation": "state"}
    native = VectorScaleFree(gym.make_vec("iclq/Custom-v0", 2, autoreset_mode=mode, **options))
    sync = gym.make_vec(
        "iclq/Custom-v0", 2, "sync", {"autoreset_mode": mode}, [ScaleFree], **options
    )
    np.testing.assert_equal(native.reset(seed=0), sync.reset(seed=0))
    for _ in range(7):
        ours, theirs = (env.step(np.array([[0.0], [0.1]])) for env in (native, sync))
        np.testing.assert_equal(ours[:4], theirs[:4])
        np.testing.assert_equal(
            *(info.get("final_info", info)["discount"] for info in (ours[4], theirs[4]))
        )
        if mode is AutoresetMode.DISABLED and ours[2].any():
            np.testing.assert_equal(native.reset(), sync.reset())


@pytest.mark.parametrize("task", list_tasks())
def test_a_task_declares_a_step_limit_that_a_finite_horizon_never_meets(task):
    horizon = load_problem(task).horizon
    assert gym.spec(task).max_episode_steps == (horizon + 1 if horizon else 100)


@pytest.mark.parametrize("env_id", ["iclq/Custom-v0", BOX3])
def test_wrappers_that_need_a_step_limit_work(env_id):
    env = gym.wrappers.TimeAwareObservation(gym.make(env_id, problem=BOX3))
    env.reset(seed=0)
    steps = [env.step(np.zeros(3, np.float32)) for _ in range(5)]
    assert (steps[-1][0][-1], *steps[-1][2:4]) == (5, True, False)


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_longer_problem_is_refused_under_a_tasks_id_and_runs_whole_as_a_custom_one(make):
    with pytest.raises(InputError, match="make iclq/Custom-v0"):
        make(BOX3, problem=box3(horizon=9))
    env = make("iclq/Custom-v0", problem=box3(horizon=9))
    env.reset(seed=0)
    ends = [np.any(env.step(np.zeros(env.action_space.shape))[2:4]) for _ in range(9)]
    assert ends == [False] * 8 + [True]


def test_scale_free_is_made_again_from_its_spec():
    env = ScaleFree(gym.make(BOX3, observation="state"))
    again = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    assert isinstance(again, ScaleFree)
    np.testing.assert_equal(again.reset(seed=1), env.reset(seed=1))
