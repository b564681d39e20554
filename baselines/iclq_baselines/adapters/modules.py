"""Users' networks of torch and of Flax nnx, without importing either."""

import copy
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch
from iclq_gym.envs.layers import has_ancestor
from iclq_gym.errors import InputError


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
        with _detaching_results():
            copied = copy.deepcopy(function, {id(each): each for each in shared})
    except Exception as error:
        raise InputError(
            f"the module cannot be copied ({type(error).__name__}: {error}). Call its eval() "
            "yourself, and pass a function that calls it, as lambda observations: "
            "module(observations)"
        ) from error
    with suppress(NotImplementedError):  # an exported one has its mode built in
        module_behind(copied).eval()
    return copied


def as_tensors(batch: Batch, module: Any) -> Batch:
    """The batch in the type and on the device of a Module's weights, or else as torch's default."""
    torch = sys.modules["torch"]
    weights = next(module.parameters(), None) if is_torch_module(module) else None
    like = torch.empty(0) if weights is None else weights

    def convert(array: Any) -> Any:
        tensor = torch.tensor(array, device=like.device)
        return tensor.to(like.dtype) if tensor.is_floating_point() else tensor

    return batches.map_leaves(convert, batch)


def _detaching_results() -> AbstractContextManager[Any]:
    """A module may keep a result of its last call, and torch copies none that has a gradient."""
    if "torch" not in sys.modules:
        return nullcontext()
    torch = sys.modules["torch"]

    class Detaching(torch.overrides.TorchFunctionMode):  # type: ignore[name-defined]
        def __torch_function__(self, func: Any, types: Any, args: Any, kwargs: Any = None) -> Any:
            if func is torch.Tensor.__deepcopy__ and not args[0].is_leaf:
                return args[0].detach().clone()
            return func(*args, **(kwargs or {}))

    return Detaching()
