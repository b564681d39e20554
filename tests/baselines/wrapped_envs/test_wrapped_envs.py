"""What a gap does to the user's environment, and the wrappers that have no single gap."""

import contextlib
import copy
import itertools
import pickle
import random
import subprocess
import sys
import threading
import warnings

import gymnasium as gym
import jax
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor, VecNormalize

import wrapped
from cases import BOX3
from iclq_baselines import heuristic, measure_gap, solve
from iclq_gym import InputError
from wrapped import SMALL, assert_matches, custom, network, simulated_costs, walked_cost

POLICY = network(0)
SHARED = {}


def play(env, steps):
    for _ in range(steps):
        if any(env.step(np.full(1, 0.3, np.float32))[2:4]):
            env.reset()


def test_the_environment_and_every_generator_are_left_as_they_were():
    env = wrappers.NormalizeObservation(wrappers.StickyAction(wrapped.NoisyAction(custom()), 0.3))
    env = wrappers.RecordEpisodeStatistics(wrappers.NormalizeReward(env))
    env.reset(seed=0)
    play(env, 20)

    def everything():
        generators = np.random.get_state(), random.getstate(), torch.get_rng_state().numpy()
        return pickle.dumps((env, generators))

    before = everything()
    assert measure_gap(POLICY, env, paths=128).method == "stepped"
    assert everything() == before


@pytest.mark.filterwarnings("ignore:The environment is already wrapped")
def test_copies_write_to_no_file_and_share_what_cannot_be_copied(tmp_path):
    class Log(wrapped.DelayAction):
        def __init__(self, env, file):
            super().__init__(env)
            self.file, self.lock = file, threading.Lock()

        def step(self, action):
            with self.lock:
                print(action, file=self.file, flush=True)
            return super().step(action)

    with (tmp_path / "log.txt").open("w") as file:
        single = Monitor(Log(custom(), file), str(tmp_path / "one"), allow_early_resets=False)
        env = VecMonitor(DummyVecEnv([lambda: single]), str(tmp_path / "all"))
        before = {path: path.read_text() for path in tmp_path.iterdir()}
        assert_matches(measure_gap(POLICY, env), walked_cost(wrapped.DelayAction(custom()), POLICY))
        env.close()
    assert {path: path.read_text() for path in tmp_path.iterdir()} == before


def test_separate_running_statistics_are_no_difference():
    envs = gym.vector.SyncVectorEnv([lambda: wrappers.NormalizeObservation(custom())] * 3)
    envs.reset(seed=0)
    for _ in range(12):
        envs.step(np.zeros((3, 1), np.float32))
    result = measure_gap(POLICY, envs, paths=4096)
    envs.set_attr("update_running_mean", False)
    assert_matches(result, np.mean([walked_cost(env, POLICY) for env in envs.envs]))


def halved(env, by=2):
    return wrappers.TransformAction(env, lambda action: action / by, None)


@pytest.mark.parametrize(
    "makers",
    [
        (custom, lambda: custom(SMALL.replace(horizon=4))),
        (custom, lambda: halved(custom())),
        (lambda: halved(custom()), lambda: halved(custom(), 3)),
        [lambda chance=chance: wrappers.StickyAction(custom(), chance) for chance in (0.1, 0.7)],
    ],
)
@pytest.mark.parametrize("kind", [gym.vector.SyncVectorEnv, DummyVecEnv])
def test_a_vector_of_envs_that_differ_is_refused_and_each_can_be_measured(kind, makers):
    envs = kind(list(makers))
    with pytest.raises(InputError, match=r"0 and 1 differ.*one at a time"):
        measure_gap(POLICY, envs)
    assert len({measure_gap(POLICY, env, paths=128).gap for env in envs.envs}) == 2


class FixedStart(gym.Wrapper):
    def reset(self, seed=None, options=None):
        return self.env.reset(seed=seed, options={"x": 2.0})


class PositiveStart(gym.Wrapper):
    def reset(self, **options):
        result = self.env.reset(**options)
        return result if result[1]["x"] > 0 else self.reset()


class Push(gym.ActionWrapper):
    def action(self, action):
        self.unwrapped.simulator.x += 0.1 * self.unwrapped.simulator.t
        return action


class OtherSystem(gym.Wrapper):
    def reset(self, **options):
        self.unwrapped.simulator = custom(SMALL.replace(discount=0.5)).unwrapped.simulator
        return self.env.reset(**options)


class StopWhenNegative(gym.Wrapper):
    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated or info["x"] < 0, truncated, info


@pytest.mark.parametrize(
    ("wrapper", "message"),
    [
        (FixedStart, "where episodes start"),
        (PositiveStart, "where episodes start"),
        (Push, "changes the dynamics"),
        (OtherSystem, "changes the dynamics"),
        (StopWhenNegative, "ends episodes early"),
    ],
)
@pytest.mark.parametrize("is_vector", [False, True])
def test_another_start_or_other_dynamics_are_refused(is_vector, wrapper, message):
    env = DummyVecEnv([lambda: wrapper(custom())] * 2) if is_vector else wrapper(custom())
    with pytest.raises(InputError, match=message):
        measure_gap(POLICY, env)


def test_a_wrapper_may_look_ahead_in_a_copy_of_its_own():
    class LookAhead(gym.ActionWrapper):
        def action(self, action):
            copy.deepcopy(self.unwrapped).step(action)
            return action

    result = measure_gap(POLICY, LookAhead(custom()), paths=256)
    assert_matches(result, walked_cost(custom(), POLICY))


class ReadsAGlobal(gym.ActionWrapper):
    def action(self, action):
        return action * np.abs(SHARED["env"].unwrapped.polytope()[1]).max()


class RemembersInAGlobal(gym.Wrapper):
    def reset(self, **options):
        SHARED["action"] = np.zeros(1)
        return self.env.reset(**options)

    def step(self, action):
        action, SHARED["action"] = SHARED["action"], action
        return self.env.step(action)


@pytest.mark.parametrize(
    ("wrapper", "message"), [(ReadsAGlobal, "self.unwrapped"), (RemembersInAGlobal, "on self")]
)
def test_wrappers_whose_copies_would_behave_otherwise_are_refused(wrapper, message):
    SHARED["env"] = env = wrapper(custom())
    env.reset(seed=0)
    with pytest.raises(InputError, match=message):
        measure_gap(POLICY, env)


def test_a_vector_wrapper_that_mixes_its_envs_is_refused():
    envs = gym.make_vec("iclq/Custom-v0", 4, problem=SMALL)
    with pytest.raises(InputError, match="affect each other"):
        measure_gap(POLICY, wrappers.vector.TransformObservation(envs, lambda o: o - o.mean(0)))


def test_memory_across_episodes_is_warned_about():
    class NeverCleared(gym.ActionWrapper):
        last = np.zeros(1)

        def action(self, action):
            action, self.last = self.last, action
            return action

    with pytest.warns(UserWarning, match="next episode"):
        result = measure_gap(POLICY, NeverCleared(custom()))
    assert_matches(result, walked_cost(wrapped.DelayAction(custom()), POLICY))


@pytest.mark.parametrize("start", ["fork", "spawn"])
@pytest.mark.parametrize("is_sb3", [False, True])
def test_wrappers_in_workers_are_fetched_with_their_statistics(is_sb3, start):
    scale = [0.5]

    class Scaled(gym.ActionWrapper):
        def action(self, action):
            return action * scale[0]

    def make():
        env = gym.make("iclq_gym:iclq/Custom-v0", problem=SMALL)
        env = wrappers.NormalizeObservation(wrappers.FrameStackObservation(Scaled(env), 2))
        return wrappers.TransformReward(Monitor(env), lambda reward: reward / 10)

    if is_sb3:
        envs, local = SubprocVecEnv([make] * 2, start), DummyVecEnv([make] * 2)
    else:
        envs = gym.vector.AsyncVectorEnv([make] * 2, context=start)
        local = gym.vector.SyncVectorEnv([make] * 2)
    for each in (envs, local):
        if is_sb3:
            each.seed(0)
        each.reset(**{} if is_sb3 else {"seed": 0})
        for _ in range(9):
            each.step(np.zeros((2, 1), np.float32))
    method = Scaled.action
    assert measure_gap(POLICY, envs, paths=128) == measure_gap(POLICY, local, paths=128)
    assert Scaled.action is method
    simulated = [each.step(np.ones((2, 1), np.float32))[0] for each in (envs, local)]
    np.testing.assert_equal(*simulated)
    envs.close()
    with pytest.raises(InputError, match=r"closed.*new environment"):
        measure_gap(POLICY, envs)


def test_a_forked_worker_is_not_confused_by_other_wrappers_of_its_env():
    base = custom()
    unrelated = halved(base)
    envs = gym.vector.AsyncVectorEnv([lambda: base], context="fork")
    assert measure_gap(POLICY, envs) == measure_gap(POLICY, base) != measure_gap(POLICY, unrelated)
    envs.close()


def test_workers_that_cannot_be_copied_are_refused_and_keep_running():
    def make():
        env = wrapped.DelayAction(custom())
        env.lock = threading.Lock()
        return env

    envs = gym.vector.AsyncVectorEnv([make], context="fork")
    with pytest.raises(InputError, match=r"cannot be reached.*SyncVectorEnv"):
        measure_gap(POLICY, envs)
    assert envs.reset(seed=0)[0].shape == (1, 4)
    envs.close()
    local = gym.vector.SyncVectorEnv([make])
    assert_matches(measure_gap(POLICY, local), simulated_costs(local, POLICY, 2000))


@pytest.mark.parametrize(
    "env",
    [
        lambda: gym.make("Pendulum-v1"),
        lambda: gym.make_vec("Pendulum-v1", 2),
        lambda: gym.make_vec("Pendulum-v1", 1, "async", {"context": "fork"}),
    ],
)
def test_other_environments_are_refused(env):
    with pytest.raises(InputError, match="iclq environment"):
        measure_gap(POLICY, env())


def test_another_librarys_object_is_told_what_to_pass():
    class Pool:
        def __init__(self):
            self.env = custom()

    for attempt in (lambda: measure_gap(POLICY, Pool()), lambda: heuristic("greedy", Pool())):
        with pytest.raises(InputError, match=r"Pool is not.*Pass the Gymnasium environment"):
            attempt()


@pytest.mark.parametrize(
    "make", [wrappers.NormalizeObservation, lambda env: VecNormalize(DummyVecEnv([lambda: env]))]
)
def test_a_normaliser_that_has_seen_no_data_is_refused(make):
    with pytest.raises(InputError, match="seen no data"):
        measure_gap(POLICY, make(custom()), paths=128)


def test_a_table_of_gains_passes_wrappers_that_leave_its_actions_alone():
    envs = gym.vector.SyncVectorEnv([lambda: wrappers.ClipAction(gym.make(BOX3))] * 2)
    expected = measure_gap(heuristic("greedy", BOX3), BOX3).gap
    with warnings.catch_warnings(action="error"):
        assert measure_gap(heuristic("greedy", envs), envs).gap == pytest.approx(expected, 0.01)
    halving = halved(custom())
    optimal = solve(SMALL).policy(SMALL)
    assert_matches(measure_gap(optimal, halving), walked_cost(halving, optimal))
    for wrap in (wrappers.NormalizeObservation, lambda e: wrappers.FrameStackObservation(e, 2)):
        with pytest.raises(InputError, match="without them"):
            heuristic("greedy", wrap(custom()))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: wrappers.RescaleAction(env, np.float32(3), np.float32(9)),
        lambda env: wrappers.FrameStackObservation(wrappers.ClipAction(env), 2),
    ],
)
def test_the_random_heuristic_draws_from_the_wrappers_actions(wrap):
    env = wrap(custom())
    policy = heuristic("random", env)
    assert policy(env.reset(seed=0)[0]) in env.action_space
    bare = measure_gap(heuristic("random", SMALL), SMALL, paths=2**16)
    assert_matches(measure_gap(policy, env), bare.cost)


def test_the_random_heuristic_draws_discrete_actions():
    env = wrappers.DiscretizeAction(custom(), 2)
    assert_matches(
        measure_gap(heuristic("random", env), env),
        measure_gap(lambda seen: np.random.choice([-0.5, 0.5], len(seen)), SMALL, paths=2**16).cost,
    )


def test_the_time_limit_that_rl_zoo3_patches_in_is_known():
    code = "import rl_zoo3, gymnasium as gym; from iclq_baselines import measure_gap\n"
    code += f"print(measure_gap([[0.1] * 3] * 2, gym.make('{BOX3}')).method)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split()[-1] == "exact"


class Counted(gym.Wrapper):
    def __init__(self, env, steps):
        super().__init__(env)
        self.steps = steps

    def step(self, action):
        next(self.steps)
        return self.env.step(action)


def test_an_iterator_that_cannot_be_copied_is_refused_once_it_is_used_and_never_advanced():
    env = Counted(gym.make(BOX3), (step for step in itertools.count()))
    with pytest.raises(InputError, match="uses a generator, which cannot be copied"):
        measure_gap(lambda seen: np.zeros(3), env, paths=128)
    assert next(env.steps) == 0
    env.unused, env.steps = env.steps, iter(range(10**6))
    assert measure_gap(lambda seen: np.zeros(3), env, paths=128).method == "stepped"
    assert (next(env.unused), next(env.steps)) == (1, 0)


@pytest.mark.parametrize("splits", [True, False])
def test_a_wrapper_that_uses_up_a_jax_key_is_refused(splits):
    class Shifted(gym.Wrapper):
        def step(self, action):
            self.key = jax.random.split(self.key)[0] if splits else self.key
            return self.env.step(action + float(jax.random.uniform(self.key)))

    env = Shifted(wrapped.custom())
    env.key = jax.random.key(0)
    with pytest.raises(InputError, match="JAX key") if splits else contextlib.nullcontext():
        measure_gap(lambda seen: np.zeros(1), env, paths=128, method="stepped")
