"""What a compiled training loop offers its learner."""

from typing import Any, ClassVar, Protocol

import jax

from iclq_agents.jax.trace import Trace

STATIC = {"static": True}  # marks a setting whose change makes JAX compile anew


class TrainingLoop(Protocol):
    """A dataclass of settings. Its state is a tree of arrays, with the policy's in `weights`."""

    bulky_fields: ClassVar[tuple[str, ...]]  # of the state, which a finished run does not store

    @property
    def steps_per_round(self) -> int:
        """The environment steps in one round of acting and learning."""

    def check(self) -> None:
        """Raise InputError if a setting cannot be used."""

    def start(self, seed: int) -> Any:
        """The state before any step."""

    def train(self, state: Any, first: int, last: int, total: int) -> tuple[Any, Trace]:
        """Make the rounds from `first` up to `last`, of so many in all, by `traced_rounds`."""

    def act(self, weights: Any, observations: Any, noise: Any) -> Any:
        """The actions for standard normal noise, which is 0 for the deterministic policy.

        It takes the arrays of NumPy as well as those of JAX.
        """


def threefry_key(words: jax.Array) -> jax.Array:
    """A state holds a key as two words, whatever kind JAX is set to make."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")
