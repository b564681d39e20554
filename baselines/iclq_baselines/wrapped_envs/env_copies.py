"""Copies of a user's environment, stepped side by side as one batch."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch
from iclq_baselines.wrapped_envs.copying import Template
from iclq_baselines.wrapped_envs.episodes import Episodes, changed_dynamics, ended_early
from iclq_baselines.wrapped_envs.users_files import in_a_copy
from iclq_gym.envs.layers import is_sb3_vector, layers_of
from iclq_gym.envs.simulator import Simulator
from iclq_gym.model.arrays import Ints

_MOST_IDLE_STEPS = 1000  # a wrapper may gather an action over several steps, but not for ever
_LARGEST_SEED = 2**31 - 2**20  # a vector env adds a row's index, and some wrappers need 32 bits


class EnvCopies:
    """Fresh copies, each at the start of an episode, with one row for each environment in them.

    Args:
        make_copy: Makes one copy.
        width: The environments in one copy.
        episodes: Drives the simulators. Its rows must be a multiple of the width.
        rng: Gives the seeds of the copies.

    Attributes:
        has_reported_end: Whether each row was terminated or truncated in its last step.
    """

    def __init__(
        self, make_copy: Callable[[], Any], width: int, episodes: Episodes, rng: np.random.Generator
    ) -> None:
        self._width = width
        self._copies = [make_copy() for _ in range(len(episodes.x) // width)]
        self._api = _api_for(self._copies[0])
        self.restart(episodes, rng)

    @property
    def first(self) -> Any:
        """The first copy."""
        return self._copies[0]

    @property
    def observations(self) -> Batch:
        """What the policy sees now, for all rows."""
        return self._api.gather(self._observations)

    @in_a_copy()
    def restart(self, episodes: Episodes, rng: np.random.Generator) -> None:
        """Reset the same copies for new episodes."""
        self.episodes, self._idle_steps = episodes, np.zeros(len(episodes.x), np.int64)
        self.has_reported_end = np.zeros(len(episodes.x), dtype=np.bool_)
        self._attach()
        seeds = rng.integers(_LARGEST_SEED, size=len(self._copies)).tolist()
        pairs = zip(self._copies, seeds, strict=True)
        self._observations = [self._api.reset(env, seed) for env, seed in pairs]

    @in_a_copy()
    def step(self, actions: Batch) -> None:
        """Step every copy whose episodes are not all finished, with an action for each row."""
        before = self.episodes.t.copy()
        is_running = ~self.episodes.is_finished.reshape(-1, self._width).all(axis=1)
        sample = batches.leaves(self._observations[0])[0]
        # Wrappers may keep or change what they are given, and NumpyToTorch takes only tensors.
        copy = sample.new_tensor if hasattr(sample, "new_tensor") else np.array
        actions = batches.map_leaves(copy, actions)
        by_copy = self._api.scatter(actions, self._width)
        has_stopped = np.zeros(len(self._copies), dtype=np.bool_)
        has_reported_end = self.has_reported_end.reshape(-1, self._width)
        with np.errstate(over="ignore", invalid="ignore"):  # tilted paths reach enormous rewards
            for index in np.flatnonzero(is_running).tolist():
                answer = self._api.step(self._copies[index], by_copy[index])
                self._observations[index], has_stopped[index], has_reported_end[index] = answer
        if (has_stopped.repeat(self._width) & ~self.episodes.is_finished).any():
            raise ended_early()
        is_stuck = (self.episodes.t == before) & ~self.episodes.is_finished
        self._idle_steps = (self._idle_steps + 1) * is_stuck
        if self._idle_steps.max() > _MOST_IDLE_STEPS:
            raise changed_dynamics()

    def reorder(self, rows: Ints) -> None:
        """Resample whole copies in mid-episode; one that is chosen twice is copied again."""
        sources = (rows[:: self._width] // self._width).tolist()
        templates: dict[int, Template | None] = {}
        copies = []
        for source in sources:
            if source in templates:
                template = templates[source] = templates[source] or Template(self._copies[source])
                copies.append(template.copy())
            else:
                templates[source] = None
                copies.append(self._copies[source])
        self._copies, self._idle_steps = copies, self._idle_steps[rows]
        self._observations = [self._observations[source] for source in sources]
        self._attach()

    @in_a_copy()
    def action_masks(self) -> Any:
        """The valid actions of each row, if the environments tell them as sb3-contrib expects."""
        envs = [
            each for env in self._copies for each in vars(layers_of(env)[-1]).get("envs", [env])
        ]
        if not (isinstance(envs[0], gym.Env) and envs[0].has_wrapper_attr("action_masks")):
            return None
        return np.array([env.get_wrapper_attr("action_masks")() for env in envs])

    def _attach(self) -> None:
        self.episodes.attach([each for env in self._copies for each in _simulators(env)])


class _Api(ABC):
    """How one kind of environment is reset and stepped. The defaults suit a vector env."""

    def reset(self, env: Any, seed: int) -> Batch:
        """The first observations."""
        return env.reset(seed=seed)[0]

    @abstractmethod
    def step(self, env: Any, actions: Batch) -> tuple[Batch, bool, Any]:
        """The observations, whether the copy ended with no reset to follow, and each row's end."""

    def gather(self, observations: list[Batch]) -> Batch:
        return batches.concatenate(observations)

    def scatter(self, actions: Batch, width: int) -> list[Batch]:
        firsts = range(0, batches.count_rows(actions), width)
        return [batches.take(actions, slice(first, first + width)) for first in firsts]


class _Single(_Api):
    def step(self, env: Any, actions: Batch) -> tuple[Batch, bool, Any]:
        observation, _, terminated, truncated, _ = env.step(actions)
        return observation, terminated, terminated or truncated  # a truncated one is stepped on

    def gather(self, observations: list[Batch]) -> Batch:
        return batches.stack(observations)

    def scatter(self, actions: Batch, width: int) -> list[Batch]:
        if isinstance(actions, np.ndarray):
            return list(actions)
        return [batches.take(actions, row) for row in range(batches.count_rows(actions))]


class _GymnasiumVector(_Api):
    def step(self, env: Any, actions: Batch) -> tuple[Batch, bool, Any]:
        observations, _, terminated, truncated, _ = env.step(actions)
        terminated, truncated = batches.to_numpy(terminated), batches.to_numpy(truncated)
        resets_itself = env.metadata.get("autoreset_mode") is not AutoresetMode.DISABLED
        if terminated.any() and not (terminated.all() or resets_itself):
            observations, _ = env.reset(options={"reset_mask": terminated.copy()})
        return observations, bool(terminated.all()), terminated | truncated


class _Sb3Vector(_Api):
    def reset(self, env: Any, seed: int) -> Batch:
        env.seed(seed)
        return env.reset()

    def step(self, env: Any, actions: Batch) -> tuple[Batch, bool, Any]:
        observations, _, dones, _ = env.step(actions)
        return observations, False, dones


def _api_for(env: Any) -> _Api:
    if is_sb3_vector(env):
        return _Sb3Vector()
    return _GymnasiumVector() if isinstance(env, gym.vector.VectorEnv) else _Single()


def _simulators(env: Any) -> list[Simulator]:
    base = layers_of(env)[-1]
    if "simulator" in vars(base):
        return [base.simulator]
    return [each for member in base.envs for each in _simulators(member)]
