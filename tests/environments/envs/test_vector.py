import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from cases import BOX3, scalar
from iclq_gym import VectorScaleFree

TASKS = [BOX3, "iclq/Regimes1-v0", "iclq/Gaussian1-v0", "iclq/Seasons1-v0", "iclq/Slanted1-v0"]


@pytest.mark.parametrize("task", TASKS)
def test_a_vector_of_one_is_the_single_env(task):
    single, vector = gym.make(task), gym.make_vec(task, 1)
    np.testing.assert_array_equal(single.reset(seed=4)[0], vector.reset(seed=4)[0][0])
    single.action_space.seed(0)
    for _ in range(5):
        action = single.action_space.sample()
        ours, theirs = single.step(action), vector.step(action[None])
        for one, many in zip(
            [*ours[:4], *ours[4].values()], [*theirs[:4], *theirs[4].values()], strict=False
        ):
            np.testing.assert_array_equal(one, many[0])


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize(("horizon", "A"), [(2, 0.5), ("infinite", 0.5), (9, 1e8)])
def test_episodes_end_as_in_gymnasiums_own_vector_env(mode, horizon, A):
    problem = scalar(A, 1, horizon, terminal=1, start={"x": [2.0]})
    options = {"problem": problem, "time_limit": 3, "observation": "state"}
    native = gym.make_vec("iclq/Custom-v0", 3, autoreset_mode=mode, **options)
    sync = gym.make_vec("iclq/Custom-v0", 3, "sync", {"autoreset_mode": mode}, **options)
    assert native.metadata["autoreset_mode"] == mode
    np.testing.assert_equal(native.reset(seed=0), sync.reset(seed=0))
    actions, endings = np.array([[0.0], [0.1], [-0.05]]), 0
    for _ in range(8):
        ours, theirs = native.step(actions), sync.step(actions)
        np.testing.assert_equal(ours[:4], theirs[:4])
        assert ours[4].keys() == theirs[4].keys()
        for key in ours[4].keys() - {"final_obs", "final_info"}:
            np.testing.assert_equal(ours[4][key], theirs[4][key])
        ended = ours[2] | ours[3]
        endings += ended.any()
        if "final_obs" in ours[4]:
            np.testing.assert_equal(list(ours[4]["final_obs"]), list(theirs[4]["final_obs"]))
            np.testing.assert_equal(*(each[4]["final_info"]["x"][ended] for each in (ours, theirs)))
        if mode is AutoresetMode.DISABLED and ended.any():
            np.testing.assert_equal(
                *(e.reset(options={"reset_mask": ended})[0] for e in (native, sync))
            )
    assert endings >= 2


def test_results_are_fresh_objects():
    env = gym.make_vec(BOX3, 4)
    env.reset(seed=0)
    kept = env.step(np.zeros((4, 3)))
    snapshot = (kept[0].copy(), kept[4]["x"].copy())
    env.step(np.ones((4, 3)))
    np.testing.assert_equal((kept[0], kept[4]["x"]), snapshot)


def test_regimes_follow_their_transition_row_whatever_the_scenario():
    laws = [{"A": [1, 2], "B": [0, 0], "probability": [0.1, 0.9]}, {"A": [3], "B": [0]}]
    noise = {"kind": "regimes", "laws": laws, "transition": [[0.3, 0.7], [1, 0]]}
    env = gym.make_vec("iclq/Custom-v0", 100_000, problem=scalar(1, 1, 2).replace(noise=noise))
    env.reset(seed=0, options={"x": 1, "regime": 0})
    info = env.step(np.zeros((100_000, 1)))[4]
    joint = np.bincount((2 * info["x"] - 2 + info["regime"]).astype(int)) / 100_000
    np.testing.assert_allclose(joint, [0.03, 0.07, 0.27, 0.63], atol=0.005)


def test_the_scale_free_discount_uses_the_final_state():
    options = {"problem": scalar(0.5, 1, 1), "observation": "state", "autoreset_mode": "SameStep"}
    env = VectorScaleFree(gym.make_vec("iclq/Custom-v0", 2, **options))
    env.reset(seed=0, options={"x": 4})
    _, rewards, _, _, info = env.step(np.zeros((2, 1)))
    np.testing.assert_equal((rewards, info["discount"]), ([-1, -1], [0.25, 0.25]))
    assert info["final_obs"][0] in env.single_observation_space
