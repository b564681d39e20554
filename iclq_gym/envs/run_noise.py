"""The noise of a run's environments, of which no draw comes twice.

An agent that saw one draw under several actions could read (A, B) off exactly. So a seed gives its
usual stream once. Any later use of it, any copy of an environment and any other process get new
streams, which still follow from the run's seed.
"""

import os
import uuid
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from gymnasium.utils import seeding

from iclq_gym.model.arrays import Floats

_OWN_KEY = 0x1C19  # keeps these streams apart from any that an agent spawns from the same seed
_IN_THIS_PROCESS: "WeakValueDictionary[str, RunNoise]" = WeakValueDictionary()  # by name


class RunNoise:
    """Hands out one run's generators.

    Attributes:
        branch: Empty in the run's own process, and elsewhere what tells that process from others.
    """

    def __init__(self, seed: int, branch: tuple[int, ...] = (), name: str | None = None) -> None:
        self._seed, self.branch, self._name = seed, branch, name or uuid.uuid4().hex
        self._used_seeds: set[int] = set()
        self._new_streams = self._branches = 0
        _IN_THIS_PROCESS[self._name] = self

    def generator(self, seed: int | None = None) -> np.random.Generator:
        """The seed's usual one if no environment can have had that, and otherwise a new one."""
        if seed is not None and seed not in self._used_seeds and not self.branch:
            self._used_seeds.add(seed)
            return seeding.np_random(seed)[0]
        self._new_streams += 1
        key = (_OWN_KEY, *self.branch, self._new_streams)
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=key))

    def _next_branch(self) -> tuple[int, ...]:
        self._branches += 1
        return (*self.branch, self._branches)

    def __deepcopy__(self, memo: Any) -> "RunNoise":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _found_or_made, (self._seed, self._next_branch(), self._name)


class NoiseStream:
    """Draws as a generator does, from a state that cannot be saved, set or copied."""

    def __init__(self, noise: RunNoise, seed: int | None = None) -> None:
        self._noise = noise
        self._branch: tuple[int, ...] | None = None  # in which its generator was made
        if seed is not None:
            self._generator, self._branch = noise.generator(seed), noise.branch

    def random(self, out: Floats) -> None:
        """Write uniform numbers."""
        self._current().random(out=out)

    def standard_normal(self, out: Floats) -> None:
        """Write standard normal numbers."""
        self._current().standard_normal(out=out)

    def _current(self) -> np.random.Generator:
        if self._branch is not self._noise.branch:  # it is new, a copy, or in a forked process
            self._generator, self._branch = self._noise.generator(), self._noise.branch
        return self._generator

    def __reduce__(self) -> tuple[Any, ...]:
        return NoiseStream, (self._noise,)


def _found_or_made(seed: int, branch: tuple[int, ...], name: str) -> RunNoise:
    """So that one pickle, loaded twice, does not give the same streams twice."""
    return _IN_THIS_PROCESS.get(name) or RunNoise(seed, branch, name)


def _branch_in_child() -> None:
    for noise in _IN_THIS_PROCESS.values():
        noise.branch = noise._next_branch()


def _pass_over_that_branch() -> None:
    for noise in _IN_THIS_PROCESS.values():
        noise._next_branch()


if hasattr(os, "register_at_fork"):  # Windows has no fork
    os.register_at_fork(after_in_child=_branch_in_child, after_in_parent=_pass_over_that_branch)
