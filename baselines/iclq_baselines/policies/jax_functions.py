"""Policies written in JAX. They are pure functions of one observation, and perhaps of a key."""

import inspect
import re
import sys
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch

_KEY_NAME = re.compile("_?(key|rng|rng_key|prng_key)")
_ROWS = 1024  # of every call, since JAX compiles anew for each size


def is_jax_array(value: Any) -> bool:
    """Whether this is an array of JAX. It does not load JAX."""
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].Array)


class Keyed:
    """A function that needs a key, as one that takes its `entropy`: two numbers of 32 bits."""

    def __init__(self, function: Any, name: str, signature: inspect.Signature) -> None:
        self._function, self._name = function, name
        self._is_first = next(iter(signature.parameters)) == name
        others = [each for each in signature.parameters.values() if each.name != name]
        self.__signature__ = signature.replace(parameters=others)

    @classmethod
    def of(cls, function: Any) -> "Keyed | None":
        """None if it has no required parameter that is named as a key."""
        if "jax" not in sys.modules:
            return None
        try:
            signature = inspect.signature(function)
        except ValueError:  # compiled functions may have no signature
            return None
        for name, parameter in signature.parameters.items():
            is_required = parameter.default is parameter.empty
            if _KEY_NAME.fullmatch(name) and is_required and len(signature.parameters) > 1:
                return cls(function, name, signature)
        return None

    def __call__(self, observation: Batch, entropy: Any, **options: Any) -> Any:
        key = key_of(entropy)
        if self._is_first:
            return self._function(key, observation, **options)
        return self._function(observation, **{self._name: key}, **options)


def draw_entropy(*rows: int) -> NDArray[np.uint32]:
    """From NumPy's global generator, which a measurement seeds."""
    return np.random.randint(2**32, size=(*rows, 2), dtype=np.uint32)


def key_of(entropy: Any) -> Any:
    """A key of the kind that JAX is set to make: raw words, as older code needs, if it allows."""
    jax = sys.modules["jax"]
    key = jax.random.fold_in(jax.random.key(entropy[0]), entropy[1])
    return jax.random.key_data(key) if jax.config.jax_legacy_prng_key == "allow" else key


class HeldKey(NamedTuple):
    """A JAX key as it is now, and where it is kept."""

    table: dict[Any, Any]  # a dict, or an object's attributes
    name: Any
    key: Any


def keys_among(held: Iterable[Any]) -> list[HeldKey]:
    """The JAX keys that these objects keep, as one does that splits its key at every step."""
    if "jax" not in sys.modules:
        return []
    tables = (each if type(each) is dict else getattr(each, "__dict__", None) for each in held)
    return [
        HeldKey(table, name, value)
        for table in tables
        if type(table) is dict
        for name, value in table.items()
        if _may_be_key(value)
    ]


def _may_be_key(value: Any) -> bool:
    """A typed key, or the raw words of one."""
    return is_jax_array(value) and str(value.dtype).startswith(("key<", "uint32"))


def vectorised(function: Callable[[Batch], Batch]) -> Callable[[Batch], Batch]:
    """A function of one observation as a compiled function of batches."""
    jax = sys.modules["jax"]
    compiled = jax.jit(jax.vmap(function))

    def act_on_batch(observations: Batch) -> Batch:
        count = batches.count_rows(observations)
        blocks = (np.arange(batches.round_up(count, _ROWS)) % count).reshape(-1, _ROWS)
        answers = [_as_arrays(compiled(batches.take(observations, rows))) for rows in blocks]
        return batches.take(batches.concatenate(answers), slice(count))

    return act_on_batch


def _as_arrays(answer: Any) -> Any:
    def stacked(leaf: Any) -> NDArray[Any]:
        return np.stack(leaf, axis=1) if isinstance(leaf, list) else np.asarray(leaf)

    return batches.map_leaves(stacked, answer)
