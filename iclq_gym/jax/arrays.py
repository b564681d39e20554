"""Arithmetic that is safe in float32, whose squares overflow at 1e19 and vanish at 1e-19.

Gradients are finite too. One branch of a `where` can spoil the gradient of the other, so a singular
point is replaced before the operation, and the gradient there is 0.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from iclq_gym.limits import LARGEST_COST

LARGEST_FACTOR = 1e15  # a product of two such numbers, or a sum of many, is still finite
_LOG_OF_LARGEST_COST = float(np.log(LARGEST_COST))


def norm(vector: jax.Array) -> jax.Array:
    """The Euclidean norm of all entries."""
    return direction_and_size(vector)[1]


def direction_and_size(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The unit vector and the norm, without squaring a large or a small entry.

    The direction of 0 is that of the first axis.
    """
    # The results do not depend on this scale, so no gradient need pass through it.
    largest = jax.lax.stop_gradient(jnp.abs(vector).max())
    is_zero, first_axis = largest == 0, np.eye(1, vector.size).reshape(vector.shape)
    scaled = jnp.where(is_zero, first_axis, vector / jnp.where(is_zero, 1, largest))
    length = jnp.abs(scaled).sum() if vector.size == 1 else jnp.sqrt(jnp.square(scaled).sum())
    return scaled / length, largest * length


def log_of_size(size: jax.Array) -> jax.Array:
    """The logarithm of a number from 0."""
    return jnp.where(size == 0, -jnp.inf, jnp.log(jnp.where(size == 0, 1, size)))


def scaled_up(value: jax.Array, log_size: jax.Array | float) -> jax.Array:
    """A value from 0, times the size with that logarithm. It is cut to stay finite."""
    return jnp.exp(jnp.minimum(log_of_size(value) + log_size, _LOG_OF_LARGEST_COST))


def times(matrix: Any, vector: jax.Array) -> jax.Array:
    """The product matrix @ vector. A GPU would round the factors of @ to three digits."""
    if isinstance(matrix, np.ndarray):  # all environments share it, so they make one large product
        return jnp.matmul(matrix, vector, precision="highest")
    return (vector * matrix).sum(axis=-1)


def row_of(table: Any, index: jax.Array) -> jax.Array:
    """That row of a table. Looking up the only row would give each environment a copy of it."""
    return table[0] if len(table) == 1 else table[index]
