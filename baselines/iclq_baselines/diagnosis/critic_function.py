"""One way to call any critic: batches in, a number for each row out."""

import inspect
import sys
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch
from iclq_baselines.policies.torch_modules import as_tensors, evaluating, module_of
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Floats

_TRIAL_SIZES = (5, 7)  # an answer can have the length of one of these by accident, but not of both


class _Form(NamedTuple):
    """How a critic is called."""

    takes_actions: bool
    takes_batches: bool
    takes_tensors: bool


class CriticFunction:
    """Finds out by trial how a critic wants to be called, and then calls it so.

    Args:
        critic: A function or a torch Module, of observations or of observations and actions.
        observations: Some examples.
        actions: An action for each.

    Raises:
        InputError: If no way of calling it gives one number for each observation.
    """

    def __init__(self, critic: Callable[..., Any], observations: Batch, actions: Batch) -> None:
        if not callable(critic):
            raise InputError(f"critic: expected a function or a torch Module, got {critic!r:.60}")
        self._critic, self._module = critic, module_of(critic)
        failures: list[Exception] = []
        for form in self._forms():
            self._form = form
            try:
                with warnings.catch_warnings(action="ignore"):  # the wrong forms provoke some
                    for size in _TRIAL_SIZES:
                        rows = np.arange(size) % batches.count_rows(observations)
                        self._call(batches.take(observations, rows), batches.take(actions, rows))
                return
            except Exception as error:
                failures.append(error)
        cause = next((each for each in failures if isinstance(each, InputError)), failures[0])
        raise InputError(
            "critic: expected critic(observations) or critic(observations, actions) to give one "
            f"number for each observation, but: {type(cause).__name__}: {cause}"
        ) from cause

    @property
    def takes_actions(self) -> bool:
        """Whether it is a critic of actions, Q, and not of states, V."""
        return self._form.takes_actions

    def __call__(self, observations: Batch, actions: Batch = None) -> Floats:
        """The critic's estimates [batch].

        Raises:
            InputError: If one is not finite.
        """
        estimates = self._call(observations, actions)
        if not np.isfinite(estimates).all():
            raise InputError("critic: it gave a number that is not finite, for a visited state")
        return estimates

    def _forms(self) -> list[_Form]:
        with_tensors = [False, True] if "torch" in sys.modules else [False]
        if self._module is not None:
            with_tensors.reverse()
        return [
            _Form(takes_actions, takes_batches, takes_tensors)
            for takes_actions in _may_take_actions(self._critic)
            for takes_batches in (True, False)
            for takes_tensors in with_tensors
        ]

    def _call(self, observations: Batch, actions: Batch) -> Floats:
        count, form = batches.count_rows(observations), self._form
        given = (observations, actions) if form.takes_actions else (observations,)
        given = batches.map_leaves(np.array, given)  # the critic may work in place
        if form.takes_tensors:
            given = as_tensors(given, self._module)
        layers = [] if self._module is None else self._module.modules()
        torch = sys.modules.get("torch")
        with evaluating(layers), torch.no_grad() if torch else nullcontext():
            if form.takes_batches:
                return _one_number_each(self._critic(*given), count)
            rows = (batches.take(given, row) for row in range(count))
            return np.concatenate([_one_number_each(self._critic(*row), 1) for row in rows])


def _may_take_actions(critic: Any) -> list[bool]:
    """By its signature. An optional second argument counts if it is named like an action."""
    try:
        parameters = inspect.signature(getattr(critic, "forward", critic)).parameters.values()
    except ValueError:  # compiled functions may have no signature
        return [True, False]
    if any(each.kind is each.VAR_POSITIONAL for each in parameters):
        return [True, False]
    positional = [each for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD]
    if len(positional) < 2:
        return [False]
    second = positional[1]
    is_action = second.name in ("a", "u") or "act" in second.name.lower()
    return [second.default is second.empty or is_action]


def _one_number_each(answer: Any, count: int) -> Floats:
    if isinstance(answer, tuple) and len(answer) == 1:  # SB3's critic, where there is one network
        [answer] = answer
    if isinstance(answer, tuple):
        raise InputError(
            f"it gave {len(answer)} answers. Of several networks, pass a function that gives "
            "one's, or the least"
        )
    estimates = batches.to_numpy(answer).astype(np.float64)
    if estimates.size != count:
        raise InputError(f"for {count} it gave the shape {estimates.shape}")
    return estimates.ravel()
