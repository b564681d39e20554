"""Measuring changes nothing that the user passed, and writes none of their files."""

import copy
import gc
import logging
import os
import shutil
import sqlite3
import threading
from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack
from torch.utils.tensorboard import SummaryWriter

from cases import scalar
from iclq_baselines import Policy, measure_gap
from iclq_gym import InputError
from wrapped import SMALL, DelayAction, assert_matches, custom, network, walked_cost

POLICY = network(0)
COST = walked_cost(custom(), POLICY)


class Logs(gym.Wrapper):
    """Hands each reward to a function of the wrapper and that reward."""

    def __init__(self, env, write, **held):
        super().__init__(env)
        vars(self).update(held, write=write)

    def step(self, action):
        answer = self.env.step(action)
        self.write(self, answer[1])
        return answer


def append(path, reward):
    with path.open("a") as file:
        print(reward, file=file)


@pytest.mark.parametrize(
    "write",
    [
        append,
        lambda path, reward: path.write_text(str(reward)),
        lambda path, reward: np.savetxt(path, [reward]),
        lambda path, reward: os.close(os.open(path, os.O_WRONLY | os.O_TRUNC)),
    ],
)
def test_a_wrapper_that_opens_a_file_to_write_is_refused_before_it_does(write, tmp_path):
    path = tmp_path / "returns.csv"
    path.write_text("mine")
    env = Logs(custom(), lambda self, reward: write(path, reward))
    with pytest.raises(InputError, match=r"opens .*returns\.csv for writing"):
        measure_gap(POLICY, env)
    assert path.read_text() == "mine"
    env.reset(seed=0)
    env.step(np.zeros(1))
    assert path.read_text() != "mine"


def test_a_wrapper_on_batches_is_refused_too(tmp_path):
    def action(given):
        if given[0] > 0.999:  # which the short run does not reach
            append(tmp_path / "large.csv", given)
        return given

    problem = scalar([4, 0.1], 1, 5, lower=-1, upper=1)
    env = wrappers.TransformAction(custom(problem, observation="state"), action, None)
    with pytest.raises(InputError, match="for writing"):
        measure_gap(lambda seen: 1.0 * (np.abs(seen[:, :1]) > 30), env)
    assert not list(tmp_path.iterdir())


def test_open_files_loggers_and_tensorboard_get_nothing_from_the_copies(tmp_path, request):
    logger, handler = logging.getLogger("episodes"), logging.FileHandler(tmp_path / "log.txt")
    logger.addHandler(handler)
    request.addfinalizer(lambda: logger.removeHandler(handler))

    def write(self, reward):
        print(reward, file=self.file, flush=True)
        logging.getLogger("episodes").warning(reward)
        self.board.add_scalar("reward", reward)
        self.board.flush()

    with (
        closing(handler),
        (tmp_path / "open.txt").open("w") as file,
        SummaryWriter(tmp_path) as board,
    ):
        env = Logs(custom(), write, file=file, board=board)
        board.flush()
        before = {path: path.read_bytes() for path in tmp_path.iterdir()}
        assert_matches(measure_gap(POLICY, env), COST)
        assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
        logger.warning("mine")
    assert (tmp_path / "log.txt").read_text() == "mine\n"


def test_a_connection_is_not_shared():
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("create table rewards (reward)")
        insert = "insert into rewards values (?)"
        env = Logs(custom(), lambda self, r: self.database.execute(insert, [r]), database=database)
        with pytest.raises(InputError, match="uses a Connection"):
            measure_gap(POLICY, env)
        assert not database.execute("select * from rewards").fetchall()


class Scratch:
    def __init__(self, folder):
        self.folder, self.rewards = folder, []
        folder.mkdir()

    def __del__(self):
        shutil.rmtree(self.folder)


def test_an_owner_of_a_resource_is_copied_and_its_copies_release_nothing(tmp_path):
    scratch = Scratch(tmp_path / "scratch")
    env = Logs(custom(), lambda self, reward: self.scratch.rewards.append(reward), scratch=scratch)
    assert_matches(measure_gap(POLICY, env), COST)
    assert (scratch.rewards, scratch.folder.exists()) == ([], True)


def test_a_network_that_a_wrapper_trains_keeps_its_weights():
    def learn(self, reward):
        self.curiosity.bias.data += 1

    env = Logs(custom(), learn, curiosity=torch.nn.Linear(1, 1))
    before = env.curiosity.bias.item()
    measure_gap(POLICY, env, paths=128)
    assert env.curiosity.bias.item() == before


@pytest.mark.parametrize(
    "ask",
    [
        lambda env: env.unwrapped.polytope()[1][0],
        lambda env: env.step(np.zeros(1))[1],
        lambda env: env.reset(seed=1)[1]["x"],
        lambda env: copy.deepcopy(env.unwrapped).step(np.zeros(1))[1],
        lambda env: env.episode_lengths,
        lambda env: env.get_wrapper_attr("_elapsed_steps"),
    ],
)
@pytest.mark.parametrize("declare", [lambda act: act, Policy])
def test_a_policy_that_asks_the_environment_anything_is_refused(declare, ask):
    env = wrappers.RecordEpisodeStatistics(custom(max_episode_steps=9))
    env.reset(seed=0)
    before = copy.deepcopy(env)
    with pytest.raises(InputError, match="only copies of the environment"):
        measure_gap(declare(lambda seen: 0 * seen[:, :1] + ask(env)), env)
    np.testing.assert_equal(env.step(np.ones(1))[:4], before.step(np.ones(1))[:4])


def test_a_policy_that_reads_a_vector_wrapper_is_refused():
    env = VecFrameStack(DummyVecEnv([custom]), 2)
    with pytest.raises(InputError, match="`stacked_obs` of its VecFrameStack"):
        measure_gap(lambda seen: 0 * seen[:, :1] + env.stacked_obs.stacked_obs[0, 0], env)


def test_a_policy_that_asks_workers_is_refused_and_they_go_on():
    envs = gym.vector.AsyncVectorEnv([custom], context="fork")
    with closing(envs):
        envs.reset(seed=0)
        with pytest.raises(InputError, match="only copies of the environment"):
            measure_gap(lambda seen: 0 * seen[:, :1] + envs.call("polytope")[0][1][0], envs)
        assert envs.step(np.zeros((1, 1)))[0].shape == (1, 4)


LIVE = {}


class ReadsTheLiveWrapper(gym.ActionWrapper):
    def action(self, action):
        return action + LIVE["delay"].queue[0]


class AveragesOnItsClass(gym.Wrapper):
    mean = 0.0

    def step(self, action):
        type(self).mean = 0.99 * type(self).mean + 0.01 * (1 + action)
        return self.env.step(type(self).mean)


def test_a_wrapper_whose_state_lies_outside_its_copies_is_refused():
    LIVE["delay"] = DelayAction(custom())
    LIVE["delay"].reset(seed=0)
    with pytest.raises(InputError, match="`queue` of its DelayAction"):
        measure_gap(POLICY, ReadsTheLiveWrapper(LIVE["delay"]))
    with pytest.raises(InputError, match="Keep memory on self"):
        measure_gap(POLICY, AveragesOnItsClass(custom()))


def test_a_copy_from_a_worker_releases_nothing(tmp_path):
    def make():
        folder = tmp_path / str(os.getpid())
        return Logs(custom(), lambda self, reward: None, scratch=Scratch(folder))

    envs = gym.vector.AsyncVectorEnv([make], context="fork")
    with closing(envs):
        measure_gap(POLICY, envs, paths=128)
        gc.collect()
        assert (tmp_path / str(envs.processes[0].pid)).exists()


def test_statistics_that_were_set_by_hand_count_as_trained():
    env = wrappers.NormalizeObservation(custom())
    env.obs_rms.mean, env.obs_rms.var = np.full(4, 0.5), np.full(4, 4.0)
    exact = walked_cost(custom(), lambda seen: POLICY((seen - 0.5) / 2))
    assert_matches(measure_gap(POLICY, env), exact)


def test_a_policy_may_read_what_never_changes():
    env = DelayAction(custom())

    def policy(seen):
        shape = (len(seen), *env.action_space.shape)
        return np.full(shape, 1 / env.unwrapped.problem.horizon)

    assert_matches(measure_gap(policy, env), walked_cost(env, policy))


def test_another_thread_may_step_the_environment_meanwhile():
    env, twin = (wrappers.RecordEpisodeStatistics(custom(scalar(1.0, 0.0, 50))) for _ in range(2))
    seen_by_thread = []

    def step():
        seen_by_thread.append(env.step(np.zeros(1))[0])

    def policy(seen):
        if len(seen_by_thread) < 40:
            thread = threading.Thread(target=step)
            thread.start()
            thread.join()
        return np.zeros((len(seen), 1))

    for each in (env, twin):
        each.reset(seed=0)
    assert measure_gap(policy, env, paths=128).gap == pytest.approx(0, abs=1e-9)
    np.testing.assert_array_equal(seen_by_thread, [twin.step(np.zeros(1))[0] for _ in range(40)])


class Trial(gym.Wrapper):
    """Three episodes are one, and the second and third have their actions reversed."""

    def __init__(self, env, chains=True):
        super().__init__(env)
        self.chains, self.episode = chains, -1

    def reset(self, **options):
        self.episode = 0 if self.chains else self.episode + 1
        return self.env.reset(**options)

    def step(self, action):
        seen, reward, terminated, truncated, info = self.env.step(
            -action if self.episode else action
        )
        if self.chains and (terminated or truncated) and self.episode < 2:
            self.episode += 1
            return self.env.reset()[0], reward, False, False, info
        return seen, reward, terminated, truncated, info


@pytest.mark.parametrize("problem", [SMALL, SMALL.replace(horizon=1), scalar([0.2, 0.6], 0.01)])
@pytest.mark.parametrize(
    "hold",
    [
        lambda make: make(),
        lambda make: gym.vector.SyncVectorEnv([make] * 2),
        lambda make: DummyVecEnv([make] * 2),
    ],
)
def test_a_wrapper_that_chains_episodes_is_refused(hold, problem):
    with pytest.raises(InputError, match="chains episodes into a trial"):
        measure_gap(POLICY, hold(lambda: Trial(custom(problem))))


def test_each_episode_of_a_trial_has_its_gap_once_the_wrapper_ends_them():
    env = Trial(custom(), chains=False)
    with pytest.warns(UserWarning, match="next episode"):
        assert_matches(measure_gap(POLICY, env), COST)
    env.reset(seed=0)
    assert_matches(measure_gap(POLICY, env), walked_cost(custom(), lambda seen: -POLICY(seen)))
