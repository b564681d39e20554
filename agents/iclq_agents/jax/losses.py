"""A loss for critics whose costs span orders of magnitude."""

import jax
import jax.numpy as jnp

_LARGEST_RATIO = 50.0  # bounds the pull of one transition while the critic is far off


def gamma_deviance(log_predicted: jax.Array, targets: jax.Array) -> jax.Array:
    """A loss with the gradient of y / Q + log Q, for predictions Q and targets y from 0.

    It weighs relative errors, and is least where Q is the mean of y. A squared loss on log y is
    not: that finds the geometric mean, which passes over the rare large costs. Only a y above
    50 Q counts for less than it is.
    """
    ratios = jnp.minimum(targets * jnp.exp(-log_predicted), _LARGEST_RATIO)
    return (jax.lax.stop_gradient(1 - ratios) * log_predicted).mean()
