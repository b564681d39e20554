"""A network that sees its last few observations, as a recurrent policy of the plain environment.

Its gap then needs no stepping through a wrapper, which would be many times slower.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iclq_gym.errors import InputError

_MOST_FRAMES = 1024


@dataclass(frozen=True)
class OnFrames:
    """The frames stand side by side, the newest last, with zeros before an episode's start."""

    act: Callable[[NDArray[Any], bool], Any]  # from stacked frames and `deterministic`
    frames: int

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, NDArray[Any]]:
        """The actions, and the stacked frames as the state, as SB3's models answer."""
        observation = np.asarray(observation)
        width = observation.shape[-1]
        earlier = np.zeros((*observation.shape[:-1], (self.frames - 1) * width), observation.dtype)
        if state is not None:
            earlier[:] = state[..., width:]
        if episode_start is not None:
            earlier[np.asarray(episode_start, bool).reshape(observation.shape[:-1])] = 0
        stacked = np.concatenate([earlier, observation], axis=-1)
        return self.act(stacked, deterministic), stacked


def frames_of(settings: Mapping[str, Any]) -> int:
    """The setting `frames`, checked; 1 without it."""
    frames = settings.get("frames", 1)
    if type(frames) is not int or not 1 <= frames <= _MOST_FRAMES:
        raise InputError(
            f"frames: expected a whole number from 1 to {_MOST_FRAMES}, got {frames!r}"
        )
    return frames
