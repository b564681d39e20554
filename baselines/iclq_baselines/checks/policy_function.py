"""The function behind a user's policy: which options it takes, and what its answer means."""

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch
from iclq_baselines.policies.held_objects import held_objects, is_running_statistics
from iclq_baselines.policies.jax_functions import Keyed, draw_entropy, is_jax_array, vectorised
from iclq_baselines.policies.policy import HOW_TO_DECLARE
from iclq_baselines.policies.sb3_noise import (
    fresh_exploration_matrices,
    fresh_keys,
    has_state_dependent_noise,
    predict_with_own_noise,
    sbx_policies_among,
    shares_noise,
)
from iclq_baselines.policies.torch_modules import as_tensors, evaluating, module_of
from iclq_gym.envs.layers import has_ancestor
from iclq_gym.errors import InputError

_OPTIONS = ("state", "episode_start", "deterministic")  # of SB3's predict()
_STATE_NAMES = {"carry", "h", "hidden", "hidden_state", "hx", "lstm_states", "memory", "rnn_state"}


def owner_of(policy: Any) -> Any:
    """The model, if the policy is its bound `predict`; otherwise the policy itself."""
    is_bound_predict = inspect.ismethod(policy) and policy.__name__ == "predict"
    return policy.__self__ if is_bound_predict else policy


class PolicyFunction:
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
            raise InputError(
                f"policy: expected predict() or a function, got an object of the type "
                f"{type(policy).__name__}. {HOW_TO_DECLARE}"
            )
        self.policy, self._space, self._deterministic = policy, action_space, deterministic
        self._function = policy.predict if has_predict else policy
        self.module = module_of(policy)
        keyed = Keyed.of(self._function)
        self._function, self.takes_key = keyed or self._function, keyed is not None
        self._entropy: Callable[[], Any] = draw_entropy
        described = getattr(self._function, "forward", self._function)  # a Module hides its options
        self._options = _accepted_options(described, takes_unnamed=has_predict)
        self._has_unfed_state = not _STATE_NAMES.isdisjoint([*_parameters(described)][1:])
        self.can_sample = self.takes_key or "deterministic" in self._options
        self.takes_masks = "action_masks" in self._options
        self.held = held_objects(policy)
        self._noisy_models: list[Any] = []  # with gSDE, inside a function that samples from them
        self._sbx_policies = sbx_policies_among([getattr(policy, "policy", None), *self.held])
        self._trackers = [each for each in self.held if _tracks_statistics(each)]
        self._returns_more = False
        self.shapes_of_extras: list[tuple[int, ...]] = []  # of what last came beside the actions
        self.answers_in_jax = False
        if not deterministic and shares_noise(policy):
            self._function = partial(predict_with_own_noise, policy)

    def __call__(
        self, observations: Batch, memory: Any, masks: Any, starts: Any
    ) -> tuple[Batch, Any]:
        """The actions as arrays, and the policy's memory, which is None if it has none."""
        offered = {"state": memory, "episode_start": starts, "deterministic": self._deterministic}
        offered["action_masks"] = masks
        with ExitStack() as context:
            for model in self._noisy_models:
                context.enter_context(fresh_exploration_matrices(model, np.size(starts)))
            for each in self._sbx_policies:
                context.enter_context(fresh_keys(each))
            given = (observations, self._entropy()) if self.takes_key else (observations,)
            answer = self._function(*given, **{name: offered[name] for name in self._options})
        memory = None
        if isinstance(answer, tuple) and not self._is_one_action(answer):
            answer, *extras = answer
            self._returns_more |= bool(extras) and extras[0] is not None
            if extras and "state" in self._options:
                memory = extras.pop(0)
            if not has_ancestor(answer, "torch", "Distribution"):  # that leaves no doubt
                self.shapes_of_extras = [tuple(getattr(each, "shape", ())) for each in extras]
        if has_ancestor(answer, "torch", "Distribution"):
            self.can_sample = True
            answer = answer.mode if self._deterministic else answer.sample()
        self.answers_in_jax = is_jax_array(answer)
        if isinstance(answer, tuple) and not isinstance(self._space, gym.spaces.Tuple):
            answer = list(answer)
        return batches.map_leaves(batches.to_numpy, answer), memory

    def with_fixed_key(self) -> "PolicyFunction":
        """The same, but any key that it takes is always one and the same."""
        fixed = copy.copy(self)
        fixed._entropy = lambda: np.zeros(2, np.uint32)
        return fixed

    def under_vmap(self) -> "PolicyFunction":
        """For a pure JAX function of one observation, the same as a compiled one of batches."""
        options = {"deterministic": self._deterministic} if "deterministic" in self._options else {}
        on_rows = vectorised(lambda row: self._function(*row, **options))

        def act(observations: Batch) -> Batch:
            entropy = [draw_entropy(batches.count_rows(observations))] if self.takes_key else []
            return on_rows((observations, *entropy))

        batched = copy.copy(self)
        batched._function, batched._options, batched.takes_key = act, [], False
        return batched

    def as_tensors(self, observations: Batch) -> Batch:
        """The observations in the type and on the device of the policy's weights."""
        return as_tensors(observations, self.module)

    def notice_shared_noise(self, act: Callable[[], Batch]) -> None:
        """Find the gSDE models that a function samples from. Each call then gets new noise.

        Args:
            act: Gives the policy's actions for some fixed observations.
        """
        before = act()
        for model in filter(has_state_dependent_noise, self.held):
            with fresh_exploration_matrices(model, 1):
                if not (self._noisy_models or batches.agree(before, act())):
                    self._noisy_models.append(model)

    @property
    def drops_its_memory(self) -> bool:
        """Whether a recurrent network is called with no way to get its state back."""
        kinds = [("sb3_contrib", "RecurrentActorCriticPolicy")]
        if self._returns_more:  # otherwise its layers may only be reading a stack of frames
            kinds += [("torch", "RNNBase"), ("torch", "RNNCellBase")]
        has_layers = any(has_ancestor(each, *kind) for each in self.held for kind in kinds)
        has_memory = has_layers or (self._returns_more and self._has_unfed_state)
        return "state" not in self._options and has_memory

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Stop the policy's running statistics for a while, and a Module's dropout."""
        layers = [*self._trackers, *(() if self.module is None else self.module.modules())]
        updating = [each for each in self._trackers if not has_ancestor(each, "torch", "Module")]
        for statistics in updating:
            statistics.update = lambda *args, **kwargs: None
        try:
            with evaluating(layers):
                yield
        finally:
            for statistics in updating:
                del statistics.update

    def _is_one_action(self, answer: tuple[Any, ...]) -> bool:
        """Whether a tuple is an action, as opposed to an action followed by other results."""
        if isinstance(self._space, gym.spaces.Tuple):
            return not isinstance(answer[0], tuple)
        return self._space.shape == (len(answer),) and all(map(np.isscalar, answer))


def _tracks_statistics(value: Any) -> bool:
    """Whether this is a BatchNorm layer or the like, or some library's RunningMeanStd."""
    if has_ancestor(value, "torch", "_NormBase"):
        return True
    return is_running_statistics(value) and hasattr(value, "update") and "update" not in vars(value)


def _parameters(function: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except ValueError:  # compiled functions may have no signature
        return {}


def _accepted_options(function: Any, takes_unnamed: bool) -> list[str]:
    """Which of SB3's options the function has. With `takes_unnamed`, **kwargs stands for all."""
    parameters = list(_parameters(function).values())
    first = parameters[0].name if parameters else None  # the observation, whatever its name
    names = {each.name for each in parameters[1:]}
    if takes_unnamed and any(each.kind is each.VAR_KEYWORD for each in parameters):
        names |= set(_OPTIONS) - {first}
    fixed = getattr(function, "keywords", ())  # by functools.partial
    return [name for name in (*_OPTIONS, "action_masks") if name in names and name not in fixed]
