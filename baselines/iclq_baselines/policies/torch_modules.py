"""Calls to users' torch networks, without importing torch."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch
from iclq_gym.envs.layers import has_ancestor


def module_of(function: Any) -> Any:
    """The Module that a function is, or is a method of; None if there is none."""
    holder = getattr(function, "__self__", function)
    return holder if has_ancestor(holder, "torch", "Module") else None


def as_tensors(batch: Batch, module: Any) -> Batch:
    """The batch in the type and on the device of a Module's weights; for None, torch's default."""
    torch = sys.modules["torch"]
    weights = next(module.parameters(), None) if module is not None else None
    like = torch.empty(0) if weights is None else weights

    def convert(array: Any) -> Any:
        tensor = torch.tensor(array, device=like.device)
        return tensor.to(like.dtype) if tensor.is_floating_point() else tensor

    return batches.map_leaves(convert, batch)


@contextmanager
def evaluating(layers: Iterable[Any]) -> Iterator[None]:
    """Take these layers out of training mode for a while."""
    training = [layer for layer in layers if getattr(layer, "training", False)]
    for layer in training:
        layer.training = False
    try:
        yield
    finally:
        for layer in training:
            layer.training = True
