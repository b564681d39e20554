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


def check_call_fits(compiled: jax.stages.Compiled) -> None:
    """Raise InputError unless there is room for a compiled function's results and scratch."""
    needs: Any = compiled.memory_analysis()
    if needs is not None:
        _check_room(
            needs.output_size_in_bytes + needs.temp_size_in_bytes - needs.alias_size_in_bytes
        )


def _check_room(size: int) -> None:
    if jax.default_backend() != "cpu":  # an accelerator says so itself
        return
    if size > psutil.virtual_memory().available or not _can_be_reserved(size):
        raise InputError(
            f"settings: the agent would need {size / 1e9:,.1f} GB more memory, which is not free. "
            "Lower buffer_size, num_envs, n_steps or frames"
        )


def _can_be_reserved(size: int) -> bool:
    """A limit on the process shows only on asking. Pages that are not written cost nothing."""
    try:
        np.empty(size, np.uint8)
    except MemoryError:
        return False
    return True
