"""The function behind a user's policy: which options it takes, and what its answer means."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from iclq_baselines import batches
from iclq_baselines.batches import Batch
from iclq_baselines.policies.sb3_noise import predict_with_own_noise, shares_noise
from iclq_gym.envs.layers import has_ancestor
from iclq_gym.errors import InputError, warn_user

_OPTIONS = ("state", "episode_start", "deterministic")


def owner_of(policy: Any) -> Any:
    """The model, if the policy is its bound `predict`; otherwise the policy itself."""
    is_bound_predict = inspect.ismethod(policy) and policy.__name__ == "predict"
    return policy.__self__ if is_bound_predict else policy


class Callee:
    """Calls a policy once, on whatever it is given: one observation or a batch.

    Args:
        policy: An object with predict(), a torch Module, or a function.
        action_space: The space of one action.
        deterministic: Passed on if the policy takes it, and chooses between a distribution's mode
            and a sample.
    """

    def __init__(self, policy: Any, action_space: gym.Space[Any], deterministic: bool) -> None:
        has_predict = hasattr(policy, "predict")
        if not (has_predict or callable(policy)):
            raise InputError(f"policy: expected predict() or a function, got {policy!r:.60}")
        self.policy, self._space, self._deterministic = policy, action_space, deterministic
        self._function = policy.predict if has_predict else policy
        holder = getattr(policy, "__self__", policy)
        self.module = holder if has_ancestor(holder, "torch", "Module") else None
        described = getattr(self._function, "forward", self._function)  # a Module hides its options
        self._options = _accepted_options(described, takes_unnamed=has_predict)
        self.can_sample = "deterministic" in self._options
        if not deterministic and shares_noise(policy):
            self._function = partial(predict_with_own_noise, policy)

    def __call__(self, observations: Batch, memory: Any, starts: Any) -> tuple[Batch, Any]:
        """The actions as arrays, and the policy's memory, which is None if it has none."""
        offered = {"state": memory, "episode_start": starts, "deterministic": self._deterministic}
        answer = self._function(observations, **{name: offered[name] for name in self._options})
        memory = None
        if isinstance(answer, tuple) and not self._is_one_action(answer):
            answer, second = answer[0], answer[1] if len(answer) > 1 else None
            if "state" in self._options:
                memory = second
            elif second is not None and self._has_recurrent_layers():
                warn_user(
                    "policy: it has recurrent layers but takes no `state`, so it is scored as if "
                    "it forgot everything at each step. Give it a predict(observation, state, "
                    "episode_start) that returns (actions, state)"
                )
        if has_ancestor(answer, "torch", "Distribution"):
            self.can_sample = True
            answer = answer.mode if self._deterministic else answer.sample()
        if isinstance(answer, tuple) and not isinstance(self._space, gym.spaces.Tuple):
            answer = list(answer)
        return batches.map_leaves(batches.to_numpy, answer), memory

    def as_tensors(self, observations: Batch) -> Batch:
        """The observations in the type and on the device of the policy's weights."""
        torch = sys.modules["torch"]
        weights = next(self.module.parameters(), None) if self.module is not None else None
        like = torch.empty(0) if weights is None else weights

        def convert(array: Any) -> Any:
            tensor = torch.tensor(array, device=like.device)
            return tensor.to(like.dtype) if tensor.is_floating_point() else tensor

        return batches.map_leaves(convert, observations)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Switch a Module's dropout and running statistics off for a while."""
        training = [] if self.module is None else [m for m in self.module.modules() if m.training]
        for layer in training:
            layer.training = False
        try:
            yield
        finally:
            for layer in training:
                layer.training = True

    def _is_one_action(self, answer: tuple[Any, ...]) -> bool:
        """Whether a tuple is an action, as opposed to an action followed by other results."""
        if isinstance(self._space, gym.spaces.Tuple):
            return not isinstance(answer[0], tuple)
        return self._space.shape == (len(answer),) and all(map(np.isscalar, answer))

    def _has_recurrent_layers(self) -> bool:
        layers = [] if self.module is None else self.module.modules()
        kinds = ("RNNBase", "RNNCellBase")
        return any(has_ancestor(layer, "torch", kind) for layer in layers for kind in kinds)


def _accepted_options(function: Any, takes_unnamed: bool) -> list[str]:
    """Which of SB3's options the function has. With `takes_unnamed`, **kwargs stands for all."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # compiled functions may have no signature
        return []
    first = parameters[0].name if parameters else None  # the observation, whatever its name
    if takes_unnamed and any(each.kind is each.VAR_KEYWORD for each in parameters):
        return [name for name in _OPTIONS if name != first]
    fixed = getattr(function, "keywords", ())  # by functools.partial
    names = {each.name for each in parameters[1:]}
    return [name for name in _OPTIONS if name in names and name not in fixed]
