"""Users' networks of torch and of Flax nnx, without importing either."""

import inspect
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch
from iclq_baselines.policies.deep_copy import deep_copy
from iclq_gym.envs.layers import has_ancestor
from iclq_gym.errors import InputError


class InTraining(InputError):
    """A function calls a layer that would act, or learn, as it does in training."""

    def __str__(self) -> str:
        return (
            f"the function calls a {self.args[0]} that is in training mode. Call the network's "
            "eval() first, or pass the module itself. If that mode is meant, declare the function "
            "with iclq_baselines.Policy"
        )


def module_behind(function: Any) -> Any:
    """The module that a function is, or is a method of; None if there is none."""
    holder = getattr(function, "__self__", function)
    is_module = is_torch_module(holder) or has_ancestor(holder, "flax.nnx", "Module")
    return holder if is_module else None


def is_torch_module(value: Any) -> bool:
    """Whether this is a torch.nn.Module."""
    return has_ancestor(value, "torch", "Module")


def copy_in_eval_mode(function: Callable[..., Any], shared: Sequence[Any] = ()) -> Any:
    """A module or its method, on a deep copy with no dropout and with frozen batch statistics.

    Args:
        function: The module, or one of its methods.
        shared: Objects that it may hold, and that are not to be copied.

    Raises:
        InputError: If it cannot be copied.
    """
    try:
        _check_holds_no_closure(module_behind(function))
        copied = deep_copy(function, shared)
    except Exception as error:
        raise InputError(
            f"the module cannot be copied ({type(error).__name__}: {error}). Call its eval() "
            "yourself, and pass a function that calls it, as lambda observations: "
            "module(observations)"
        ) from error
    with suppress(NotImplementedError):  # an exported one has its mode built in
        module_behind(copied).eval()
    return copied


@contextmanager
def refusing_training_mode() -> Iterator[None]:
    """Within this, and in this thread, stop torch's dropout or BatchNorm before it trains."""
    if "torch" not in sys.modules:
        yield
        return
    thread = threading.get_ident()

    def refuse(layer: Any, arguments: Any) -> None:
        drops = has_ancestor(layer, "torch", "_DropoutNd") and layer.p > 0
        has_modes = drops or getattr(layer, "track_running_stats", False)
        if has_modes and layer.training and threading.get_ident() == thread:
            raise InTraining(type(layer).__name__)

    with sys.modules["torch"].nn.modules.module.register_module_forward_pre_hook(refuse):
        yield


def as_tensors(batch: Batch, module: Any) -> Batch:
    """The batch in the type and on the device of a Module's weights, or else as torch's default."""
    torch = sys.modules["torch"]
    weights = next(module.parameters(), None) if is_torch_module(module) else None
    like = torch.empty(0) if weights is None else weights

    def convert(array: Any) -> Any:
        tensor = torch.tensor(array, device=like.device)
        return tensor.to(like.dtype) if tensor.is_floating_point() else tensor

    return batches.map_leaves(convert, batch)


def _check_holds_no_closure(module: Any) -> None:
    """A copy's lambda would call the original's layers, in the mode that they are in."""
    if is_torch_module(module):
        held = [
            each for layer in module.modules() if layer.training for each in vars(layer).values()
        ]
    else:
        held = [each for _, each in sys.modules["flax.nnx"].iter_graph(module)]
    functions = map(inspect.unwrap, filter(inspect.isfunction, held))  # a decorator makes one too
    for each in functions:
        is_nested = inspect.isfunction(each) and bool(each.__code__.co_freevars)
        if inspect.ismethod(each) or (is_nested and not each.__module__.startswith("torch.")):
            raise TypeError("it holds a nested function, which may refer to the original")
