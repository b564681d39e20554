"""The steps that a compiled loop took, which it hands over to be counted and recorded."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from iclq_agents.jax.frame_stack import StackState
from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.envs.usage import Usage
from iclq_gym.jax.state import EnvState
from iclq_gym.kernels import run

_MOST_ROWS = 2**13  # of a trace, unless a single round has more


class Trace(NamedTuple):
    """States, and the actions that were taken in them, with a row for each step."""

    states: EnvState
    actions: jax.Array

    @classmethod
    def of(cls, env_states: EnvState | StackState, actions: jax.Array) -> "Trace":
        """For one step of each environment."""
        return cls(env_states.inner if isinstance(env_states, StackState) else env_states, actions)


def most_rounds(steps_per_round: int) -> int:
    """How many rounds one trace holds."""
    return max(_MOST_ROWS // steps_per_round, 1)


def traced_rounds(
    loop: Any, one_round: Callable[[Any, Any], tuple[Any, Trace]], state: Any, first: int, last: int
) -> tuple[Any, Trace]:
    """As `fori_loop`, for rounds that also give their steps. The trace has those in order."""
    per_round = loop.steps_per_round
    one_step = Trace.of(state.env_states, jnp.zeros((loop.num_envs, loop.env.num_actions)))
    rows = most_rounds(per_round) * per_round
    empty = jax.tree.map(lambda each: jnp.zeros((rows, *each.shape[1:]), each.dtype), one_step)

    def body(number: jax.Array, now: tuple[Any, Trace]) -> tuple[Any, Trace]:
        def write(column: jax.Array, new: jax.Array) -> jax.Array:
            new = new.reshape(per_round, *column.shape[1:]).astype(column.dtype)
            return jax.lax.dynamic_update_slice_in_dim(column, new, (number - first) * per_round, 0)

        state, steps = one_round(number, now[0])
        return state, jax.tree.map(write, now[1], steps)

    return jax.lax.fori_loop(first, last, body, (state, empty))


def hand_over(trace: Trace, count: int, env_options: EnvOptions, usage: Usage) -> None:
    """Count and record its first so many steps, as the Gymnasium environment would have."""
    system = env_options.problem.system
    states, actions = jax.tree.map(lambda each: np.asarray(each)[:count], trace)
    t, sizes = states.time.astype(np.int64), np.exp(states.log_size.astype(np.float64))
    regime = states.regime.astype(np.float64 if system.hides_regime else np.int64)
    x = system.state_rotation.shown(states.direction.reshape(count, -1) * sizes[:, None])
    controls, distance = np.empty(actions.shape), np.empty(count)
    run(env_options.action_map.calls(t, x, actions.astype(np.float64), controls, distance))
    if not system.hides_regime:
        regime = regime.reshape(count, *system.regime_shape)
    usage.take(count)
    usage.record(t, regime, x.reshape(count, *system.state_shape), controls, distance)
