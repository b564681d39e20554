"""The global generators of NumPy, Python and torch, which policies and wrappers draw from."""

import pickle
import random
import sys
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from iclq_baselines.policies.jax_functions import keys_among
from iclq_gym.errors import InputError


@contextmanager
def borrowed_generators(
    seed: int | None, others: Sequence[np.random.Generator] = ()
) -> Iterator[None]:
    """Seed the global generators and these others, and afterwards put them back as they were.

    Raises:
        InputError: If the seed is negative.
    """
    if seed is not None and seed < 0:
        raise InputError(f"seed: expected 0 or more, got {seed}")
    states = _states_of([*_global_generators(), *others])
    global_seed, *seeds = np.random.SeedSequence(seed).generate_state(1 + len(others)).tolist()
    seed_generators(global_seed)
    for generator, own_seed in zip(others, seeds, strict=True):
        _seed(generator, own_seed)
    try:
        yield
    finally:
        for generator, state in states:
            _set_state(generator, state)


@contextmanager
def borrowed_from_policy(held: Sequence[Any]) -> Iterator[None]:
    """Seed the generators among these objects, and afterwards put them and any JAX keys back.

    Call it inside `borrowed_generators`. A key is not seeded, since it may stand for fixed weights.
    """
    states, keys = _states_of(held), keys_among(held)
    for generator, state in states:  # policies that were seeded differently stay different
        _seed(generator, zlib.crc32(pickle.dumps(state)) ^ int(np.random.randint(2**31)))
    try:
        yield
    finally:
        for generator, state in states:
            _set_state(generator, state)
        for table, name, key in keys:
            table[name] = key


def seed_generators(seed: int) -> None:
    """Seed all three. Call it only inside `borrowed_generators`."""
    np.random.seed(seed)
    random.seed(seed + 1)  # its algorithm is the same as the others'
    if (generator := _torch_generator()) is not None:
        generator.manual_seed(seed + 2)


def generators_position(held: Sequence[Any]) -> Any:
    """A value that changes whenever a global generator, or one among `held`, is drawn from."""
    return [pickle.dumps(state) for _, state in _states_of([*_global_generators(), *held])]


def global_generator() -> np.random.Generator:
    """A NumPy Generator that draws from the global stream."""
    return np.random.Generator(np.random.mtrand.get_bit_generator())


def global_counterpart(value: Any) -> Any:
    """For a generator of any kind, one of that kind which draws from the global stream; or None."""
    if isinstance(value, np.random.Generator):
        return global_generator()
    of_numpy, of_python, of_torch = _global_generators()
    if isinstance(value, np.random.RandomState):
        return of_numpy
    if isinstance(value, random.Random):
        return of_python
    if of_torch is not None and isinstance(value, type(of_torch)) and value.device.type == "cpu":
        return of_torch
    return None


def _global_generators() -> tuple[Any, Any, Any]:
    """NumPy's, Python's and torch's, which is None while torch is not loaded."""
    return np.random.mtrand._rand, random.random.__self__, _torch_generator()  # type: ignore[attr-defined]


def _states_of(values: Sequence[Any]) -> list[tuple[Any, Any]]:
    """The generators among these objects, each with its state."""
    return [(each, state) for each in values if (state := _state_of(each)) is not None]


def _state_of(value: Any) -> Any:
    if isinstance(value, np.random.Generator):
        return value.bit_generator.state
    if isinstance(value, np.random.RandomState):
        return value.get_state(legacy=False)
    if type(value) is random.Random:
        return value.getstate()
    if value is not None and type(value) is type(_torch_generator()):
        return value.get_state().numpy()
    return None


def _seed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.Generator):
        _set_state(generator, type(generator.bit_generator)(seed).state)
    elif isinstance(generator, np.random.RandomState):
        kind = getattr(np.random, _state_of(generator)["bit_generator"])
        _set_state(generator, _state_of(np.random.RandomState(kind(seed))))
    elif isinstance(generator, random.Random):
        generator.seed(seed)
    else:
        generator.manual_seed(seed)


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, np.random.RandomState):
        generator.set_state(state)
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(sys.modules["torch"].from_numpy(state))


def _torch_generator() -> Any:
    return getattr(sys.modules.get("torch"), "default_generator", None)
