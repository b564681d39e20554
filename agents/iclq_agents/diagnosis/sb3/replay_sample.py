"""A sample of what a model's replay buffer holds, small enough to store with every run."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.base_class import BaseAlgorithm

_ROWS = 2048
_ATTRIBUTE = "iclq_replay_sample"


def sample_of_replay(model: BaseAlgorithm) -> NDArray[Any] | None:
    """Some observations from the buffer; if that is empty, those restored with the model."""
    buffer = getattr(model, "replay_buffer", None)
    if buffer is None or not buffer.size() or not isinstance(buffer.observations, np.ndarray):
        return getattr(model, _ATTRIBUTE, None)
    rng = np.random.default_rng(0)  # not the global one, which training draws from
    steps, envs = (rng.integers(count, size=_ROWS) for count in (buffer.size(), buffer.n_envs))
    return buffer.observations[steps, envs]


def restore_sample(model: BaseAlgorithm, observations: NDArray[Any]) -> None:
    """Give a model the sample that was stored with it."""
    setattr(model, _ATTRIBUTE, observations)
