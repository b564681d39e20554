"""The global generators of NumPy, Python and torch, which policies and wrappers draw from."""

import pickle
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iclq_gym.errors import InputError


@contextmanager
def borrowed_generators(seed: int | None) -> Iterator[None]:
    """Seed the global generators, and afterwards put them back as they were.

    Raises:
        InputError: If the seed is negative.
    """
    if seed is not None and seed < 0:
        raise InputError(f"seed: expected 0 or more, got {seed}")
    of_numpy, of_python = np.random.get_state(legacy=False), random.getstate()
    generator = _torch_generator()
    of_torch = None if generator is None else generator.get_state()
    seed_generators(np.random.SeedSequence(seed).generate_state(1).item())
    try:
        yield
    finally:
        np.random.set_state(of_numpy)
        random.setstate(of_python)
        if generator is not None:
            generator.set_state(of_torch)


def seed_generators(seed: int) -> None:
    """Seed all three. Call it only inside `borrowed_generators`."""
    np.random.seed(seed)
    random.seed(seed + 1)  # its algorithm is the same as the others'
    if (generator := _torch_generator()) is not None:
        generator.manual_seed(seed + 2)


def generators_position() -> tuple[Any, ...]:
    """A value that changes whenever one of the three is drawn from."""
    generator = _torch_generator()
    of_torch = None if generator is None else generator.get_state().numpy().tobytes()
    return pickle.dumps(np.random.get_state(legacy=False)), random.getstate(), of_torch


def global_generator() -> np.random.Generator:
    """A NumPy Generator that draws from the global stream."""
    return np.random.Generator(np.random.mtrand.get_bit_generator())


def global_counterpart(value: Any) -> Any:
    """For a generator of any kind, one of that kind which draws from the global stream; or None."""
    if isinstance(value, np.random.Generator):
        return global_generator()
    if isinstance(value, np.random.RandomState):
        return np.random.mtrand._rand
    if isinstance(value, random.Random):
        return random.random.__self__  # type: ignore[attr-defined]
    of_torch = _torch_generator()
    if of_torch is not None and isinstance(value, type(of_torch)) and value.device.type == "cpu":
        return of_torch
    return None


def draw_entropy(*rows: int) -> NDArray[np.uint32]:
    """Two numbers for each JAX key that is to be made, from NumPy's global generator."""
    return np.random.randint(2**32, size=(*rows, 2), dtype=np.uint32)


def key_of(entropy: Any) -> Any:
    """A key of the kind that JAX is set to make: raw words, as older code needs, if it allows."""
    jax = sys.modules["jax"]
    key = jax.random.fold_in(jax.random.key(entropy[0]), entropy[1])
    return jax.random.key_data(key) if jax.config.jax_legacy_prng_key == "allow" else key


def _torch_generator() -> Any:
    return getattr(sys.modules.get("torch"), "default_generator", None)
