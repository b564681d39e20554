import copy
import pickle
import warnings

import gymnasium as gym
import matplotlib.figure  # noqa: F401 (old versions warn on import, which is no fault of an env)
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from cases import BOX3, GAUSSIAN, MODES, box3, scalar
from iclq_gym import InputError, Problem, ScaleFree, list_tasks


def custom(problem, **options):
    return gym.make("iclq/Custom-v0", problem=problem, **options)


def play(env, steps):
    return [env.step(np.full(env.action_space.shape, 0.2))[4]["x"] for _ in range(steps)]


@pytest.mark.parametrize("task", list_tasks())
def test_every_task_passes_both_checkers_without_a_warning(task):
    with warnings.catch_warnings(action="error"):
        check_env(gym.make(task).unwrapped, skip_render_check=task != BOX3)
        sb3_check_env(gym.make(task))
    assert gym.envs.registration.EnvSpec.from_json(gym.spec(task).to_json()).id == task


@pytest.mark.parametrize(("observation", "action"), MODES)
def test_every_mode_passes_both_checkers(observation, action):
    env = custom(GAUSSIAN, observation=observation, action=action)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        check_env(env.unwrapped, skip_render_check=True)
        sb3_check_env(env)
    assert env.action_space.dtype == np.float32
    assert env.action_space.is_bounded()


def test_one_step_worked_by_hand():
    problem = scalar(0.5, 2.0, 1, R=3, q=1, S=0.5, terminal=10, lower=0, upper=1, discount=0.5)
    env = custom(problem)
    observation, first = env.reset(options={"x": -2.0, "unknown": 1})
    np.testing.assert_allclose(observation, [-1, np.log(2) / 10, 1, 1])
    np.testing.assert_allclose(np.column_stack(env.unwrapped.polytope()), [[1, 2], [-1, 0]])
    # The action 0.5 is the gain 0.75, so u = 1.5 and x' = 2.
    observation, reward, terminated, truncated, info = env.step([0.5])
    assert reward == -(3 * 1.5**2 - 2 * 2 * 0.5 * 1.5 + 4 + 0.5 * 10 * 4)
    assert (terminated, truncated, observation[2]) == (True, False, 0)
    assert (info["x"], info["control"][0], info["cost"], info["infeasibility"]) == (
        2,
        1.5,
        -reward,
        0,
    )
    assert first.keys() == info.keys()
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0.5])


def test_a_control_is_projected_onto_a_slanted_face():
    problem = Problem.from_arrays(horizon=2, A=[1], B=[[1, 1]], R=1, q=1, H=[[1, 1]], d=[1])
    env = custom(problem, action="control")
    env.reset(options={"x": 2})
    info = env.step([3, 1])[4]
    np.testing.assert_allclose(
        [*info["control"], info["infeasibility"]], [2, 0, np.sqrt(2)], atol=1e-14
    )


@pytest.mark.parametrize(("observation", "action"), MODES)
def test_x_of_zero_stays_there_for_free(observation, action):
    env = gym.make(BOX3, observation=observation, action=action)
    env.reset(options={"x": 0})
    seen, reward, _, _, info = env.step([1, 1, 1])
    assert (reward, info["x"], seen in env.observation_space) == (0, 0, True)


@pytest.mark.parametrize(("observation", "action"), MODES)
@pytest.mark.parametrize("A", [3.0, 0.01, 1e40])
def test_extreme_growth_and_decay_stay_in_range(A, observation, action):
    env = custom(scalar(A, 1, 500, terminal=1), observation=observation, action=action)
    env.reset(seed=0)
    terminated = truncated = False
    while not (terminated or truncated):
        seen, reward, terminated, truncated, info = env.step([0.0])
        assert seen in env.observation_space
        assert np.isfinite(np.float32(reward))
    assert (truncated, info["blown_up"], terminated) == (A > 1, A > 1, A < 1)


@pytest.mark.parametrize("action", [[np.nan, 0, 0], [0, 0], "left"])
@pytest.mark.parametrize("mode", ["gain", "control"])
def test_a_bad_action_raises_and_changes_nothing(action, mode):
    env, twin = gym.make(BOX3, action=mode), gym.make(BOX3, action=mode)
    env.reset(seed=1), twin.reset(seed=1)
    with pytest.raises(InputError, match="action"):
        env.unwrapped.step(action)
    assert play(env, 3) == play(twin, 3)


@pytest.mark.parametrize(
    ("make", "length"),
    [
        (lambda: gym.make("iclq/Box3Infinite-v0"), 100),
        (lambda: gym.make("iclq/Box3Infinite-v0", max_episode_steps=150), 150),
        (lambda: custom(box3(horizon="infinite"), time_limit=7), 7),
    ],
)
def test_an_infinite_horizon_only_truncates(make, length):
    env = make()
    env.reset(seed=0)
    flags = [env.step([0, 0, 0])[2:4] for _ in range(length)]
    assert flags == [(False, False)] * (length - 1) + [(False, True)]


@pytest.mark.parametrize("task", ["iclq/Regimes2-v0", "iclq/Gaussian2-v0"])
def test_reseeding_and_copying_in_mid_episode(task):
    env = gym.make(task)
    env.reset(seed=2**63 + 5)
    first = play(env, 3)
    env.reset(seed=2**63 + 5)
    assert play(env, 3) == first
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    assert [play(each, 4) for each in copies] == [play(env, 4)] * 2


def test_a_released_task_keeps_its_random_stream():
    env = gym.make("iclq/Box3Markov-v0")
    env.reset(seed=0)
    assert [env.step([0, 0, 0])[4]["regime"] for _ in range(5)] == [0, 0, 0, 3, 4]


def test_the_action_box_is_cut_to_the_gain_limit():
    env = custom(scalar(1, 1, 2, lower=-1e6, upper=1e6))
    env.reset(options={"x": 1})
    assert env.step([1.0])[4]["control"][0] == 10


def test_frames_show_the_episode():
    env = gym.make(BOX3, render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    play(env, 2)
    assert (before.shape, before.dtype) == ((320, 480, 3), np.uint8)
    assert (env.render() != before).any()


def test_scale_free_rewards_and_discounts_rebuild_the_return():
    plain, wrapped = gym.make(BOX3), ScaleFree(gym.make(BOX3, observation="state"))
    plain.reset(seed=3, options={"x": 3}), wrapped.reset(seed=3, options={"x": 3})
    weight = 9.0
    for _ in range(5):
        seen, reward, _, _, info = wrapped.step([0.1, 0.2, 0.3])
        assert weight * reward == pytest.approx(plain.step([0.1, 0.2, 0.3])[1])
        assert seen in wrapped.observation_space
        weight *= info["discount"]
    with pytest.raises(InputError, match="state"):
        ScaleFree(plain)
