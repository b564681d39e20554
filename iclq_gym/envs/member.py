"""One environment of a native vector env, for the calls that address environments one by one."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Floats


class Member:
    """Answers as a single environment would. It is what `call` and SB3's `env_method` reach.

    Args:
        vector: The native vector environment, or a wrapper around it.
        index: Which of its environments this is.
    """

    def __init__(self, vector: VectorEnv, index: int) -> None:
        self._vector, self._index = vector, range(vector.num_envs)[index]
        self.observation_space = vector.single_observation_space
        self.action_space = vector.single_action_space

    def polytope(self) -> tuple[Floats, Floats]:
        """(H, d |x|) of this environment."""
        return self._native.simulator.polytope(self._index)

    def render(self) -> Any:
        """This environment's frame."""
        return self._native.simulator.frame(self._index)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start this environment's episode again, and leave the others running."""
        chosen = np.arange(self._vector.num_envs) == self._index
        seeds: Any = [seed if is_chosen else None for is_chosen in chosen]
        observations, info = self._vector.reset(
            seed=seeds, options=(options or {}) | {"reset_mask": chosen}
        )
        return observations[self._index], split_info(info)[self._index]

    def step(self, action: Any) -> Any:
        """Refused: the environments of a native vector env advance together."""
        raise InputError("step: the environments of a native vector step together; step the vector")

    def get_wrapper_attr(self, name: str) -> Any:
        """An attribute that was set for this environment, or else the one that all share."""
        own = self._native.member_attributes.get(name, {})
        if self._index in own:
            return own[self._index]
        if hasattr(self, name):
            return getattr(self, name)
        return getattr(self._vector if hasattr(self._vector, name) else self._native, name)

    def has_wrapper_attr(self, name: str) -> bool:
        """Whether `get_wrapper_attr` would find the attribute."""
        try:
            self.get_wrapper_attr(name)
        except AttributeError:
            return False
        return True

    @property
    def _native(self) -> Any:
        return self._vector.unwrapped


def set_member_attributes(vector: VectorEnv, name: str, values: dict[int, Any]) -> None:
    """Set an attribute of some environments, given its value by index.

    Raises:
        InputError: If the environments share the attribute, and would no longer agree on it.
    """
    native: Any = vector.unwrapped
    distinct = {id(value): value for value in values.values()}
    if len(values) == vector.num_envs and len(distinct) == 1:
        native.member_attributes.pop(name, None)
        setattr(native, name, *distinct.values())
    elif name in native.shared_attributes:
        raise InputError(f"{name}: these environments share it; set it for all at once")
    else:
        native.member_attributes.setdefault(name, {}).update(values)


def split_info(info: dict[str, Any]) -> list[dict[str, Any]]:
    """A vector env's info as one dict for each environment, without the masks."""
    columns = {k: v.tolist() if v.ndim == 1 else v for k, v in info.items() if k[0] != "_"}
    return [dict(zip(columns, row, strict=False)) for row in zip(*columns.values(), strict=True)]
