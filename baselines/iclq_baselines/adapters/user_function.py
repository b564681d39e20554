"""A user's function: what it is given beside the observations, and what its answer means."""

import inspect
import re
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from iclq_baselines.adapters.modules import module_behind
from iclq_baselines.policies.batches import Batch
from iclq_baselines.policies.global_randomness import draw_entropy, key_of
from iclq_baselines.policies.policy import HOW_TO_DECLARE_STATE, ReturnsTuple, UnusablePolicy
from iclq_gym.envs.layers import has_ancestor
from iclq_gym.errors import InputError

_OF_PREDICT = {"state", "episode_start"}  # which only SB3's protocol says how to pass
_KEY_NAME = re.compile("_?(key|rng|rng_key|prng_key)")
_STATE_NAME = re.compile(r"carry|episode_start|h|hidden|hx|memory|(hidden_|lstm_|rnn_)?states?")


class UserFunction:
    """Calls a function once, on whatever it is given: one observation or a batch.

    Args:
        function: Of observations, and perhaps of a JAX key, `deterministic` and `action_masks`.
        deterministic: Passed on if it takes that, and chooses a distribution's mode or a sample.
        is_predict: Whether it follows SB3's protocol, and so may take and return a state.
        is_sb3s_own: Whether it is the library's, which takes batches and keeps their rows apart.

    Attributes:
        module: The network that it is, or is a method of; or None.
        options: The names of the options that it is given.
        takes_key: Whether it needs a JAX key.
        answers_in_jax: Whether it has answered with an array of JAX.

    Raises:
        InputError: If it has a parameter for a state that no protocol says how to pass.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        deterministic: bool = True,
        *,
        is_predict: bool = False,
        is_sb3s_own: bool = False,
    ) -> None:
        self._function, self._deterministic, self._is_predict = function, deterministic, is_predict
        self.is_sb3s_own, self.module = is_sb3s_own, module_behind(function)
        parameters = open_parameters(function)
        self._key = _key_among(parameters)
        self._is_key_first = self._key is not None and self._key is parameters[0]
        beside_observations = [each for each in parameters if each is not self._key][1:]
        self.options = _options_among(beside_observations, is_predict)
        self._takes_state = "state" in self.options  # by name, since **kwargs may swallow it
        if is_predict and any(each.kind is each.VAR_KEYWORD for each in parameters):
            self.options |= {*_OF_PREDICT, "deterministic"} - {parameters[0].name}
        self.takes_key, self.answers_in_jax = self._key is not None, False
        self._is_stateless = False

    def __call__(
        self,
        observations: Batch,
        state: Any = None,
        masks: Any = None,
        *,
        rows: tuple[int, ...] = (),
        entropy: Any = None,
    ) -> tuple[Any, Any]:
        """The actions as it gives them, and its state, which is None if it has none.

        Args:
            observations: One, or a batch.
            state: What it last returned; None at the start of episodes.
            masks: The valid actions.
            rows: The shape of the batch, which is () for one observation.
            entropy: Makes its key; by default a new one.
        """
        offered = {"state": state, "action_masks": masks, "deterministic": self._deterministic}
        if "episode_start" in self.options:
            # If one that returns no state were always told to start, it could hide a memory.
            offered["episode_start"] = np.full(rows, state is None and not self._is_stateless)[()]
        arguments, options = [observations], {name: offered[name] for name in self.options}
        if self._key is not None:
            key = key_of(draw_entropy() if entropy is None else entropy)
            if self._is_key_first:
                arguments.insert(0, key)
            else:
                options[self._key.name] = key
        actions, state = self._split(self._function(*arguments, **options))
        self._is_stateless = state is None
        if type(actions) not in (np.ndarray, list):
            try:
                actions = self._drawn_from(actions)
            except NotImplementedError:
                raise UnusablePolicy(
                    "its distribution has no mode. Return the action itself, such as tanh(mean)"
                ) from None
            self.answers_in_jax = "jax" in sys.modules and isinstance(
                actions, sys.modules["jax"].Array
            )
        return actions, state

    def _split(self, answer: Any) -> tuple[Any, Any]:
        """Only predict() may return (actions, state), and a state only if it takes that back."""
        if not (self._is_predict and isinstance(answer, tuple) and len(answer) == 2):
            return answer, None
        if answer[1] is not None and not self._takes_state:
            raise ReturnsTuple
        return answer

    def _drawn_from(self, answer: Any) -> Any:
        if has_ancestor(answer, "torch", "Distribution"):
            return answer.mode if self._deterministic else answer.sample()
        if has_ancestor(answer, "", "Distribution") and "jax" in sys.modules:  # distrax's, or TFP's
            key = None if self._deterministic else key_of(draw_entropy())
            return answer.mode() if key is None else answer.sample(seed=key)
        return answer


def open_parameters(function: Any) -> list[inspect.Parameter]:
    """Those of a function or a module, but for any that functools.partial has fixed."""
    uncompiled = getattr(function, "_orig_mod", function)  # as torch.compile keeps it
    described = getattr(uncompiled, "forward", uncompiled)  # a torch Module hides its own
    try:
        parameters = inspect.signature(described).parameters.values()
    except ValueError:  # compiled functions may have no signature
        return []
    return [each for each in parameters if each.name not in getattr(function, "keywords", ())]


def _key_among(parameters: list[inspect.Parameter]) -> inspect.Parameter | None:
    if "jax" not in sys.modules or len(parameters) < 2:
        return None
    required = (each for each in parameters if each.default is each.empty)
    return next((each for each in required if _KEY_NAME.fullmatch(each.name)), None)


def _options_among(parameters: list[inspect.Parameter], is_predict: bool) -> set[str]:
    known = {"deterministic", "action_masks", *(_OF_PREDICT if is_predict else ())}
    for each in parameters:
        is_unset = each.default is None or each.default is each.empty
        if each.name not in known and is_unset and _STATE_NAME.fullmatch(each.name):
            raise InputError(
                f"policy: it takes `{each.name}`, and without that would be scored as if it forgot "
                f"everything at each step. {HOW_TO_DECLARE_STATE}. If it has no use for a state, "
                "pass a function of the observations that returns the action alone, and no tuple"
            )
    return known.intersection(each.name for each in parameters)
