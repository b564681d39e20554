"""What the JAX environment's functions take and return, and when an episode ends."""

from typing import Any, NamedTuple

import jax
import numpy as np

from iclq_gym.limits import BLOW_UP


class EnvParams(NamedTuple):
    """What a caller may vary under `jit`. It tells nothing of the problem's numbers.

    Attributes:
        max_steps_in_episode: The horizon; or if that is infinite, where episodes are truncated.
    """

    max_steps_in_episode: int

    def replace(self, **changes: Any) -> "EnvParams":
        """A copy with these fields changed, as in gymnax."""
        return self._replace(**changes)


class EnvState(NamedTuple):
    """Where an episode stands.

    Attributes:
        time: The steps so far.
        regime: The regime [parts] of each part; a problem without parts has one. A hidden one is
            followed by the last evidence and the belief, all as floats.
        direction: x / |x|, as [parts, states of each]. Parts are in their hidden coordinates.
        log_size: log|x|, which is -inf at x = 0.
    """

    time: jax.Array
    regime: jax.Array
    direction: jax.Array
    log_size: jax.Array

    def replace(self, **changes: Any) -> "EnvState":
        """A copy with these fields changed, as in gymnax."""
        return self._replace(**changes)


# The observation, the state, the reward, whether the episode is done, and the info.
StepResult = tuple[jax.Array, EnvState, jax.Array, jax.Array, dict[str, jax.Array]]


def endings_of(state: EnvState, horizon: int | None, params: EnvParams) -> dict[str, jax.Array]:
    """Whether an episode that has reached this state is terminated, truncated or blown up."""
    terminated, blown_up = state.time == (horizon or -1), state.log_size > np.log(BLOW_UP)
    truncated = ~terminated & (blown_up | (state.time >= params.max_steps_in_episode))
    return {"terminated": terminated, "truncated": truncated, "blown_up": blown_up}
