"""Policies written in JAX. They are pure functions of one observation, and perhaps of a key."""

import inspect
import re
import sys
from collections.abc import Callable
from typing import Any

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
    """A key of the kind that JAX is set to make."""
    random = sys.modules["jax"].random
    return random.fold_in(random.PRNGKey(entropy[0]), entropy[1])


def key_attributes(holder: Any) -> dict[str, Any]:
    """The JAX keys that an object keeps, as an agent does that splits its key at every action."""
    attributes = getattr(holder, "__dict__", None)
    if "jax" not in sys.modules or not isinstance(attributes, dict):
        return {}
    named = (item for item in attributes.items() if str(item[0]).endswith(("key", "rng")))
    return {name: value for name, value in named if is_jax_array(value)}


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
