"""The one trial: whether a function takes a batch or one observation, and arrays or tensors."""

import sys
import warnings
from collections.abc import Iterator
from enum import Enum
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from iclq_baselines.adapters.modules import (
    InTraining,
    as_tensors,
    is_torch_module,
    refusing_training_mode,
)
from iclq_baselines.adapters.user_function import UserFunction
from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch
from iclq_baselines.policies.belief_filter import StateLeftOut
from iclq_baselines.policies.policy import (
    HOW_TO_DECLARE,
    Caller,
    Policy,
    ReturnsTuple,
    UnusablePolicy,
)
from iclq_gym.envs.off_limits import EnvOffLimits
from iclq_gym.errors import users_line

TRIAL_SIZES = (5, 7)  # an answer can have the length of one of these by accident, but not of both
OF_ANY_FORM = (EnvOffLimits, InTraining, StateLeftOut)  # refusals that no other form would mend


class Given(Enum):
    """What a function gets in one call."""

    BATCH = "a batch"
    ONE_OBSERVATION = "one observation"
    BATCH_OF_ONE = "a batch of one"  # if it was exported so, or a batch would share its noise


class CallForm(NamedTuple):
    """How a function is called."""

    given: Given
    takes_tensors: bool

    def caller(self, function: UserFunction, action_space: gym.Space[Any]) -> Caller:
        """The function as a `Policy` in this form, ready to be called."""

        def act(observations: Batch, state: Any, masks: Any = None) -> tuple[Any, Any]:
            if self.given is Given.BATCH_OF_ONE:
                observations = batches.take(observations, np.newaxis)
                masks = None if masks is None else masks[np.newaxis]
            is_single = self.given is Given.ONE_OBSERVATION
            rows = () if is_single else (batches.count_rows(observations),)
            if self.takes_tensors:
                observations = as_tensors(observations, function.module)
            return function(observations, state, masks, rows=rows)

        is_batched, takes_masks = self.given is Given.BATCH, "action_masks" in function.options
        # `act` hands on any state. The Caller takes it to be recurrent only once it returns one.
        policy = Policy(act, batched=is_batched, recurrent=True, takes_masks=takes_masks)
        return Caller(policy, action_space)


class NoFormWorks(UnusablePolicy):
    """Its `causes` name the first failure on a batch, and on one observation."""

    def __init__(self, causes: str) -> None:
        super().__init__(causes)
        self.causes = causes

    def __str__(self) -> str:
        return (
            f"the policy gave no actions. {self.causes} Pass a function or a module that maps this "
            "environment's observations to its actions, such as an agent's actor network. A JAX "
            f"key must be a parameter named `key` or `rng`. {HOW_TO_DECLARE}"
        )


def working_forms(
    function: UserFunction, action_space: gym.Space[Any], observations: Batch
) -> Iterator[tuple[CallForm, Caller]]:
    """The forms whose actions fit the space; failing those, any that give one for each row.

    Raises:
        InputError: If there is none.
    """
    misfits, failures, has_fitted = [], {}, False
    for form in _documented_forms(function):
        if has_fitted and form.given is Given.BATCH_OF_ONE:
            break  # alone in its batch, a policy that mixes rows would pass unnoticed
        caller = form.caller(function, action_space)
        try:
            # The wrong forms provoke warnings.
            with warnings.catch_warnings(action="ignore"), refusing_training_mode():
                shapes = {action_shape(caller, observations, size) for size in TRIAL_SIZES}
        except OF_ANY_FORM:
            raise
        except Exception as error:
            failures[form] = error
            continue
        if action_space.shape is None or shapes == {action_space.shape}:
            has_fitted = True
            yield form, caller
        elif len(shapes) == 1:
            misfits.append((form, caller))
    if has_fitted:
        return
    if is_tuple := [each for each in failures.values() if isinstance(each, ReturnsTuple)]:
        raise is_tuple[0]
    if not misfits:
        raise NoFormWorks(_causes(failures)) from next(iter(failures.values()), None)
    yield from misfits  # wrappers need not declare their spaces


def action_shape(caller: Caller, observations: Batch, size: int) -> tuple[int, ...]:
    """That of one action, in a batch of this size."""
    rows = np.arange(size) % batches.count_rows(observations)
    actions, _ = caller.act_unchecked(batches.take(observations, rows), None, None)
    return batches.leaves(actions)[0].shape[1:]


def _documented_forms(function: UserFunction) -> list[CallForm]:
    if function.is_sb3s_own:
        return [CallForm(Given.BATCH, False)]
    if function.takes_key:  # a batch might share one key's noise
        return [CallForm(Given.ONE_OBSERVATION, False), CallForm(Given.BATCH_OF_ONE, False)]
    tensors = [False, True] if "torch" in sys.modules else [False]
    if is_torch_module(function.module):
        tensors.reverse()
    usual = (Given.BATCH, Given.ONE_OBSERVATION)
    forms = [CallForm(given, each) for each in tensors for given in usual]
    return forms + [CallForm(Given.BATCH_OF_ONE, each) for each in tensors]


def _causes(failures: dict[CallForm, Exception]) -> str:
    causes: dict[Given, str] = {}
    for (given, _), error in failures.items():
        where = "" if isinstance(error, UnusablePolicy) else f" ({users_line(error)})"
        causes.setdefault(given, f"Given {given.value}: {type(error).__name__}: {error}{where}.")
    causes.pop(Given.BATCH_OF_ONE, None)
    return " ".join(causes.values())
