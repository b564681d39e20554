"""Tests whether a policy treats each row of a batch as an episode of its own."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from enum import Enum, auto
from typing import Any

import numpy as np

from iclq_baselines.checks.significance import is_autocorrelated, means_differ
from iclq_baselines.policies import batches
from iclq_baselines.policies.global_randomness import generators_position
from iclq_gym.model.arrays import Floats, Ints

PROBE_ROWS = 1024
_LAGS = 32
_FIRST, _SECOND, _LATER = range(3)  # the three example observations

Ask = Callable[[Ints], Floats]  # from a choice of examples [rows] to actions [rows, numbers]
MoveEnv = Callable[[float], AbstractContextManager[None]]  # to a share of its horizon, for a moment


class Fault(Enum):
    """Why a way of calling a policy cannot be used."""

    VARIES_BETWEEN_CALLS = auto()  # noise that the whole batch shares, or hidden memory
    DEPENDS_ON_OTHERS = auto()  # on other rows, or on earlier observations


def find_fault(ask: Ask, is_batched: bool, held: Sequence[Any]) -> Fault | None:
    """Ask for the same observations in different company, and compare the actions.

    Args:
        ask: Calls the policy on copies of three example observations.
        is_batched: Whether the policy gets all rows in one call.
        held: The objects that the policy holds, among them any generators.

    Returns:
        The first fault found, or None.
    """
    half = PROBE_ROWS // 2

    def halves(left: int, right: int) -> list[Floats]:
        return np.split(ask(np.repeat([left, right], half)), 2)

    position = generators_position(held)
    alone = np.vstack(halves(_SECOND, _SECOND))
    if (
        is_batched
        and generators_position(held) != position
        and batches.agree(alone[1:], alone[:-1])
    ):
        return Fault.VARIES_BETWEEN_CALLS  # it drew, but not for each row
    if means_differ(alone, np.vstack(halves(_SECOND, _SECOND))):
        return Fault.VARIES_BETWEEN_CALLS
    _, beside_others = halves(_FIRST, _SECOND)
    after_first, after_second = halves(_LATER, _LATER)
    pasts = np.random.default_rng(0).integers(_FIRST, _SECOND + 1, half)
    after_a_past = ask(np.column_stack([pasts, np.full(half, _LATER)]).ravel())[1::2]
    in_company = (
        beside_others,
        halves(_LATER, _SECOND)[1],
        *(halves(_SECOND, other)[0] for other in (_FIRST, _LATER)),
    )
    if (
        any(means_differ(actions, alone) for actions in in_company)
        or means_differ(after_first, after_second)
        or means_differ(after_a_past[pasts == _FIRST], after_a_past[pasts == _SECOND])
        or is_autocorrelated(alone, _LAGS)
    ):
        return Fault.DEPENDS_ON_OTHERS
    return None


def reads_environment(ask: Ask, move_users_env: MoveEnv) -> bool:
    """Whether the action for one observation depends on where the user's own environment is."""
    rows = np.full(PROBE_ROWS // 4, _SECOND)
    unmoved = ask(rows)
    for share in (0.0, 0.5, 1.0):
        with move_users_env(share):
            if means_differ(unmoved, ask(rows)):
                return True
    return False
