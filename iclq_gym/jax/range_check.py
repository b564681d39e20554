"""Refuses a problem whose step would overflow in float32, or be rounded away."""

import numpy as np

from iclq_gym.errors import InputError
from iclq_gym.jax.actions import JaxGainAction
from iclq_gym.jax.arrays import LARGEST_FACTOR
from iclq_gym.jax.blocks import Blocks


def check_fits_float32(blocks: Blocks, actions: JaxGainAction) -> None:
    """Raise InputError unless a step from |x| = 1 keeps to numbers of a moderate size."""
    table, gains = blocks.table, actions.largest_controls()
    point = np.append(np.ones(blocks.states), gains)
    next_size = (np.abs(np.concatenate([table.centres, table.spreads])) @ point).max()
    step_cost = (np.abs(table.costs) @ point @ point).max()
    cost = max(step_cost, np.abs(table.terminal).max() * next_size**2)
    for name, size in (("gain", gains.max()), ("next state", next_size), ("cost", cost)):
        if size > LARGEST_FACTOR or 0 < size < 1 / LARGEST_FACTOR:
            raise InputError(
                f"problem: at |x| = 1 the largest {name} is about {size:.2g}, and JAX needs it to "
                f"be from {1 / LARGEST_FACTOR:g} to {LARGEST_FACTOR:g}. Choose units nearer 1"
            )
