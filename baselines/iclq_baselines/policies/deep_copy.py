"""A deep copy of a user's module or state, which may hold results of torch with gradients."""

import copy
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from functools import cache
from typing import Any


def deep_copy(value: Any, shared: Sequence[Any] = ()) -> Any:
    """Such results, which torch refuses to copy, are detached. The `shared` are not copied."""
    with _detaching_mode()() if "torch" in sys.modules else nullcontext():
        return copy.deepcopy(value, {id(each): each for each in shared})


@cache
def _detaching_mode() -> type:
    torch = sys.modules["torch"]

    class Detaching(torch.overrides.TorchFunctionMode):  # type: ignore[name-defined]
        def __torch_function__(self, func: Any, types: Any, args: Any, kwargs: Any = None) -> Any:
            if func is torch.Tensor.__deepcopy__ and not args[0].is_leaf:
                return args[0].detach().clone()
            return func(*args, **(kwargs or {}))

    return Detaching
