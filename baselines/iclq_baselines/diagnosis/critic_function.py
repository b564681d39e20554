"""One way to call any critic: batches in, a number for each row out."""

import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import gymnasium as gym
import numpy as np

from iclq_baselines.adapters.call_forms import NoFormWorks, working_forms
from iclq_baselines.adapters.modules import copy_in_eval_mode, module_behind
from iclq_baselines.adapters.user_function import UserFunction, open_parameters
from iclq_baselines.policies.batches import Batch
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Floats

_ONE_NUMBER = gym.spaces.Box(-np.inf, np.inf, shape=())
_EXPECTED = (
    "critic: expected critic(observations) or critic(observations, actions) to give one number "
    "for each observation"
)


class CriticFunction:
    """Calls a critic as a policy is called, with its arguments as the observation.

    Args:
        critic: A function or a module, of observations or of observations and actions.
        observations: Some examples.
        actions: An action for each.

    Attributes:
        takes_actions: Whether it is a critic of actions, Q, and not of states, V.

    Raises:
        InputError: If no form of call gives one number for each observation.
    """

    def __init__(self, critic: Callable[..., Any], observations: Batch, actions: Batch) -> None:
        if not callable(critic):
            raise InputError(f"critic: expected a function or a module, got {critic!r:.60}")
        self.takes_actions = _takes_actions(critic)
        self._critic = critic if module_behind(critic) is None else copy_in_eval_mode(critic)
        function = UserFunction(self._estimate)
        function.module = module_behind(self._critic)
        try:
            forms = working_forms(function, _ONE_NUMBER, self._arguments(observations, actions))
            _, self._caller = next(forms)
        except NoFormWorks as error:
            raise InputError(f"{_EXPECTED}. {error.causes}") from error

    def __call__(self, observations: Batch, actions: Batch = None) -> Floats:
        """The critic's estimates [batch].

        Raises:
            InputError: If a row has several, or one is not finite.
        """
        arguments = self._arguments(observations, actions)
        estimates, _ = self._caller.act_unchecked(arguments, None, None)
        if estimates.ndim != 1:
            raise InputError(f"{_EXPECTED}, but for each it gave the shape {estimates.shape[1:]}")
        if not np.isfinite(estimates).all():
            raise InputError("critic: it gave a number that is not finite, for a visited state")
        return estimates.astype(np.float64)

    def _arguments(self, observations: Batch, actions: Batch) -> Batch:
        return (observations, actions) if self.takes_actions else (observations,)

    def _estimate(self, arguments: Batch) -> Any:
        with sys.modules["torch"].no_grad() if "torch" in sys.modules else nullcontext():
            answer = self._critic(*arguments)
        if not isinstance(answer, tuple):
            return answer
        if len(answer) > 1:
            raise InputError(
                f"it gave {len(answer)} answers. Of several networks, pass a function that gives "
                "one's, or the least"
            )
        return answer[0]  # SB3's critic, where there is one network


def _takes_actions(critic: Callable[..., Any]) -> bool:
    """By its signature. An optional second parameter counts if it is named like an action."""
    positional = [
        each for each in open_parameters(critic) if each.kind <= each.POSITIONAL_OR_KEYWORD
    ]
    if not positional:
        raise InputError(
            "critic: its signature does not say whether it takes actions. Pass lambda "
            "observations: critic(observations), or the same with actions"
        )
    if len(positional) == 1:
        return False
    second = positional[1]
    return (
        second.default is second.empty or second.name in ("a", "u") or "act" in second.name.lower()
    )
