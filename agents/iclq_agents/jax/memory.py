"""Refuses a loop that would not fit in memory. XLA can hang where it fails to allocate."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import psutil

from iclq_gym.errors import InputError


def check_state_fits(start: Callable[[], Any]) -> None:
    """Raise InputError unless there is room for the arrays that this would make."""
    _check_room(
        sum(each.size * each.dtype.itemsize for each in jax.tree.leaves(jax.eval_shape(start)))
    )


def check_call_fits(call: jax.stages.Lowered) -> None:
    """Compile a function, and raise InputError unless there is room for its results and scratch."""
    try:
        needs: Any = call.compile().memory_analysis()
    except jax.errors.JaxRuntimeError as error:  # for a GPU, XLA tries kernels at their full size
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise _refusal("more memory") from None
    if needs is not None:
        _check_room(
            needs.output_size_in_bytes + needs.temp_size_in_bytes - needs.alias_size_in_bytes
        )


def _check_room(size: int) -> None:
    if accelerator := jax.local_devices()[0].memory_stats():
        fits = size <= accelerator["bytes_limit"] - accelerator["bytes_in_use"]
    else:
        fits = size <= psutil.virtual_memory().available and _can_be_reserved(size)
    if not fits:
        raise _refusal(f"{size / 1e9:,.1f} GB more memory")


def _refusal(need: str) -> InputError:
    return InputError(
        f"settings: the agent would need {need}, which is not free. "
        "Lower buffer_size, num_envs, n_steps or frames"
    )


def _can_be_reserved(size: int) -> bool:
    """A limit on the process shows only on asking. Pages that are not written cost nothing."""
    try:
        np.empty(size, np.uint8)
    except MemoryError:
        return False
    return True
