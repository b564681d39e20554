"""Small dense networks, as lists of layers. JAX trains them, and NumPy too can apply them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from iclq_gym.errors import InputError
from iclq_gym.model.arrays import namespace_of

ACTIVATIONS = {
    "relu": lambda xp, x: xp.where(x > 0, x, 0),
    "tanh": lambda xp, x: xp.tanh(x),
    "silu": lambda xp, x: x * (1 + xp.tanh(x / 2)) / 2,
}


class Layer(NamedTuple):
    weights: Any  # [inputs, outputs]
    bias: Any


def check_widths(widths: Sequence[Any]) -> None:
    """Raise InputError unless these can be the widths of hidden layers."""
    if not all(type(width) is int and width > 0 for width in widths):
        raise InputError(f"net_arch: expected widths such as [32, 32], got {list(widths)}")


def new_network(sizes: list[int], last_gain: float, rng: np.random.Generator) -> list[Layer]:
    """Orthogonal weights, as is usual for PPO. NumPy makes them, which spares a compilation."""
    gains = [2**0.5] * (len(sizes) - 2) + [last_gain]
    layers = []
    for inputs, outputs, gain in zip(sizes[:-1], sizes[1:], gains, strict=True):
        left, _, right = np.linalg.svd(rng.standard_normal((inputs, outputs)), full_matrices=False)
        layers.append(Layer(np.float32(gain * left @ right), np.zeros(outputs, np.float32)))
    return layers


def apply_network(layers: list[Layer], activation: str, inputs: Any) -> Any:
    """The outputs [..., outputs]."""
    xp, activate = namespace_of(inputs), ACTIVATIONS[activation]
    for layer in layers[:-1]:
        inputs = activate(xp, inputs @ layer.weights + layer.bias)
    return inputs @ layers[-1].weights + layers[-1].bias
