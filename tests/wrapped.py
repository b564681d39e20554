"""Wrappers of the kinds that users write, and independent ways to find a cost behind them."""

import copy
import itertools
from collections import deque
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers.utils import RunningMeanStd

from cases import scalar
from iclq_gym.envs.layers import is_sb3_vector

SMALL = scalar(
    [1.1, -0.6], [0.8, 0.5], 3, probability=[0.6, 0.4], R=0.5, terminal=1, lower=-1, upper=0.7
).replace(discount=0.9)


def custom(problem=SMALL, **options):
    return gym.make("iclq/Custom-v0", problem=problem, **options)


class DelayAction(gym.Wrapper):
    def reset(self, **options):
        self.queue = deque([np.zeros(self.action_space.shape, np.float32)])
        return self.env.reset(**options)

    def step(self, action):
        self.queue.append(action)
        return self.env.step(self.queue.popleft())


class Repeat(gym.Wrapper):
    """Repeats each action a number of times that `choose` gives."""

    def __init__(self, env, choose=lambda rng: 2):
        super().__init__(env)
        self.choose = choose

    def step(self, action):
        for _ in range(self.choose(self.np_random)):
            result = self.env.step(action)
            if result[2] or result[3]:
                break
        return result


class DampByState(gym.ActionWrapper):
    def action(self, action):
        return action / (1 + np.abs(self.unwrapped.polytope()[1]).max())


class Smooth(gym.ActionWrapper):
    """Has memory, though its class looks like that of a wrapper without."""

    def __init__(self, env):
        super().__init__(env)
        self.steps, self.last = 0, 0.0

    def action(self, action):
        horizon = self.unwrapped.problem.horizon
        self.last = action if self.steps % horizon == 0 else (action + self.last) / 2
        self.steps += 1
        return self.last


class NoisyAction(gym.ActionWrapper):
    def __init__(self, env, deviation=0.4):
        super().__init__(env)
        self.rng, self.deviation = np.random.default_rng(7), deviation

    def action(self, action):
        return action + self.deviation * self.rng.standard_normal(np.shape(action))


class ShowReward(gym.Wrapper):
    """Adds the last reward to the observation, as meta-learning agents get it."""

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation + np.float32(np.tanh(reward) / 2), reward, *rest


class ViewOfFrames(gym.ObservationWrapper):
    """Shows the sum of two frames, read through a view of the array that holds them."""

    def __init__(self, env):
        super().__init__(env)
        self.driver = np.zeros((2, *env.observation_space.shape))  # as our simulator has, too
        self.older = self.driver[0]

    def reset(self, **options):
        self.driver[:] = 0
        return super().reset(**options)

    def observation(self, seen):
        self.driver[:] = self.driver[1], seen
        return seen + self.older


class MeanAction(gym.ActionWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.statistics = RunningMeanStd(shape=(1,))

    def reset(self, **options):
        self.statistics.__init__(shape=(1,))
        return self.env.reset(**options)

    def action(self, action):
        self.statistics.update(np.array([action]))
        return self.statistics.mean


class FailsLate(gym.ActionWrapper):
    def __init__(self, env):
        super().__init__(gym.wrappers.TimeLimit(env, 99))

    def action(self, action):
        return np.ones(1) if self.get_wrapper_attr("_elapsed_steps") >= 6 else action


def network(seed):
    """A nonlinear policy for batches of observations of any shape, with one action."""

    def policy(observations):
        inputs = np.reshape(observations, (len(observations), -1))
        weights = np.random.default_rng(seed).standard_normal((inputs.shape[1], 1))
        return np.sin(inputs @ weights + seed).astype(np.float32)

    return policy


class Forced:
    """Stands for the environment's generator, and gives the uniform draws of one path."""

    def __init__(self, draws):
        self.draws = list(draws)

    def random(self, out):
        out.fill(self.draws.pop(0))


def walked_cost(env, policy, make=None):
    """The exact cost behind wrappers without chance: each path is stepped in a new such env."""
    problem = env.unwrapped.problem
    chances = np.array(problem.to_dict()["noise"]["probability"])
    middles, total = chances.cumsum() - chances / 2, 0.0
    starts = (np.arange(len(problem.start_x)) + 0.5) / len(problem.start_x)
    for start in starts:
        for path in itertools.product(range(len(chances)), repeat=problem.horizon):
            walker = make() if make else copy.deepcopy(env)
            walker.unwrapped.np_random = Forced([start, *middles[list(path)]])
            total += chances[list(path)].prod() * simulated_costs(walker, policy, 1, None)[0]
    return total / len(starts)


def simulated_costs(env, policy, episodes, seed=0):
    """The costs of plain episodes, read where they arise: at the simulators."""
    base = env.unwrapped
    base = getattr(base, "env", base).unwrapped
    bases = [each.unwrapped for each in getattr(base, "envs", [base])]
    finished = []
    for each in bases:
        _record_costs(each.simulator, finished)
    is_vector = hasattr(env, "num_envs")
    if is_sb3_vector(env):
        env.seed(seed)
        seen = env.reset()
    else:
        seen = env.reset(seed=seed)[0]
    while len(finished) < episodes:
        seen, _, ended, *_ = env.step(policy(seen) if is_vector else policy(seen[None])[0])
        if not is_vector and ended and len(finished) < episodes:
            seen = env.reset()[0]
    for each in bases:
        del each.simulator.step
    return np.array(finished)


def _record_costs(simulator, finished):
    problem, running = simulator.env_options.problem, 0 * simulator.x

    def recording(step, actions, rng):
        t = simulator.t.copy()
        result = step(actions, rng)
        running[:] = np.where(t == 0, 0, running) + problem.discount**t * result.cost
        finished.extend(running[t + 1 == problem.horizon])
        return result

    simulator.step = partial(recording, simulator.step)


def assert_matches(result, costs):
    """The gap's cost against an exact one, or a sample, within twice their joint interval."""
    costs = np.atleast_1d(costs)
    ours = (result.gap - result.low) * (result.optimal_cost or 1)
    theirs = 2 * costs.std() / np.sqrt(len(costs))
    assert result.cost == pytest.approx(costs.mean(), abs=2 * np.hypot(ours, theirs), rel=1e-6)
    assert ours <= 0.15 * result.excess


def with_controls(problem):
    return custom(problem, observation="state", action="control")
