"""A policy whose way of being called is known, and the calls to it."""

import inspect
import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch
from iclq_baselines.policies.deep_copy import deep_copy
from iclq_baselines.policies.global_randomness import draw_entropy, key_of
from iclq_gym.errors import InputError, NanAction, require_extra
from iclq_gym.model.arrays import Ints

HOW_TO_DECLARE = "If it is not called as it should be, say how with iclq_baselines.Policy"
HOW_TO_DECLARE_STATE = (
    "For a policy with a state, write iclq_baselines.Policy(act, recurrent=True), where "
    "act(observations, state) returns (actions, state), and the state starts as None"
)


class UnusablePolicy(InputError):
    """A policy raised, or gave no actions."""


class ReturnsTuple(UnusablePolicy):
    """A policy gave several results, which may be a mean and a deviation, or include a state."""

    def __str__(self) -> str:
        return (
            "the policy returned a tuple, and nothing says which entry is the action. Put any "
            "network in eval mode, and pass a function that returns the action alone, after any "
            "tanh; for CleanRL's SAC actor, lambda observations: "
            f"actor.get_action(observations)[2]. {HOW_TO_DECLARE_STATE}"
        )


@dataclass(frozen=True)
class Policy:
    """Says outright how a policy is called. Whatever takes a policy takes this.

    Any other policy is checked for a hidden memory, and for mixing the rows of a batch. This one is
    trusted: if it does either, its gap is wrong. It is also called as it is, so switch off any
    dropout yourself.

    Args:
        act: From NumPy observations to actions, which may be arrays of NumPy, torch or JAX. After
            the observations it gets the state, the key and the masks that it asks for below, in
            that order.
        batched: Whether it takes a batch, with a row for each episode. Otherwise it takes one
            observation, which is slower.
        recurrent: Whether it takes a state and returns (actions, state). The state is None at the
            start of episodes. A batch's must be arrays of [batch, ...] or [layers, batch, units],
            or tuples and dicts of them.
        takes_key: Whether it takes a JAX key. Each call gets a new one, so a function of a batch
            must draw noise for each row from it.
        takes_masks: Whether it takes the valid actions, as the env's `action_masks()` gives them.
        sample: A function like `act`, which takes its place under `deterministic=False`, and is
            then taken to be random, however seldom that shows.

    Raises:
        InputError: If `act` or `sample` is no function.

    Examples:
        >>> def smoothed(observations, state):
        ...     signs = observations[:, :1] if state is None else (state + observations[:, :1]) / 2
        ...     return -signs * np.ones(3), signs
        >>> measure_gap(Policy(smoothed, recurrent=True), "iclq/Box3-v0").method
        'tilted'
    """

    act: Callable[..., Any]
    _: KW_ONLY
    batched: bool = True
    recurrent: bool = False
    takes_key: bool = False
    takes_masks: bool = False
    sample: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        for name in ("act", "sample") if self.sample is not None else ("act",):
            if not callable(function := getattr(self, name)):
                raise InputError(f"{name}: expected a function, got {function!r:.60}")
        if _samples_by_default(self.act):
            raise InputError(
                "act: it samples unless it is given deterministic=True, and a Policy passes no "
                "such option. Pass an SB3 model itself, or a function such as "
                "lambda observations: model.predict(observations, deterministic=True)[0]"
            )
        if self.takes_key:
            require_extra("jax", "jax", "A policy that takes a key")


class Caller:
    """Calls a Policy on batches, and checks its answers.

    Args:
        policy: The policy.
        action_space: The space of one action, as the environment declares it.
        deterministic: False takes the policy's `sample`, if it has one.
        is_recurrent: Whether it is known to have a memory. This turns True when it returns one.
    """

    def __init__(
        self,
        policy: Policy,
        action_space: gym.Space[Any],
        deterministic: bool = True,
        is_recurrent: bool = False,
    ) -> None:
        self.policy, self.action_space, self.deterministic = policy, action_space, deterministic
        self.is_recurrent = is_recurrent

    @property
    def is_declared_random(self) -> bool:
        """Whether it is called by its `sample`, so that no check needs to catch it sampling."""
        return self.policy.sample is not None and not self.deterministic

    def act(self, observations: Batch, memory: Any = None, masks: Any = None) -> tuple[Batch, Any]:
        """The actions for a batch, and the policy's memory. A memory of None starts new episodes.

        Raises:
            NanAction: If an action contains NaN.
            UnusablePolicy: If there is not one action for each observation.
        """
        try:
            actions, memory = self.act_unchecked(observations, memory, masks)
        except ReturnsTuple:
            raise
        except UnusablePolicy as error:
            raise UnusablePolicy(f"{error}. {HOW_TO_DECLARE}") from None
        if np.isnan(batches.flatten(actions)).any():
            raise NanAction(f"policy: it returned an action that contains NaN. {HOW_TO_DECLARE}")
        return actions, memory

    def act_unchecked(self, observations: Batch, memory: Any, masks: Any) -> tuple[Batch, Any]:
        """As `act`, but actions may be NaN."""
        count = batches.count_rows(observations)
        observations = batches.map_leaves(np.array, observations)  # the policy may work in place
        if self.policy.batched:
            actions, memory = self._respond(observations, memory, masks)
        else:
            actions, memory = self._row_by_row(observations, memory, masks)
        self.is_recurrent |= memory is not None
        for array in batches.leaves(actions):
            if array.dtype.kind not in "fiub":
                raise UnusablePolicy(
                    f"the policy returned {array.ravel()[:1]!r:.60}, not numbers that NumPy has; "
                    "of a distribution, return its mode or a sample"
                )
            if array.shape[:1] != (count,):
                raise UnusablePolicy(
                    f"the policy gave {count} observations the shape {array.shape}"
                )
        return self._fitted_to_space(actions, count), memory

    def _row_by_row(self, observations: Batch, memory: Any, masks: Any) -> tuple[Batch, Any]:
        """Ask for each row apart, with a memory of its own."""
        count, answers = batches.count_rows(observations), []
        memories = np.full(count, None)
        for row in range(count):
            own = None if memory is None else deep_copy(memory[row])  # resampled paths share it
            mask = None if masks is None else masks[row]
            answer, memories[row] = self._respond(batches.take(observations, row), own, mask)
            answers.append(batches.map_leaves(_without_leading_ones, answer))
        return batches.stack(answers), None if all(m is None for m in memories) else memories

    def _respond(self, observations: Batch, memory: Any, masks: Any) -> tuple[Batch, Any]:
        policy = self.policy
        arguments = [observations, *[memory] * policy.recurrent]
        if policy.takes_key:
            arguments.append(key_of(draw_entropy()))
        if policy.takes_masks:
            arguments.append(masks)
        function = policy.act if self.deterministic or policy.sample is None else policy.sample
        answer = function(*arguments)
        if policy.recurrent and not (isinstance(answer, tuple) and len(answer) == 2):
            raise UnusablePolicy(
                "the policy is declared as recurrent, so it must return (actions, state)"
            )
        actions, memory = answer if policy.recurrent else (answer, None)
        if isinstance(actions, tuple) and not isinstance(self.action_space, gym.spaces.Tuple):
            if not all(map(np.isscalar, actions)):
                raise ReturnsTuple
            actions = list(actions)
        return batches.map_leaves(batches.to_numpy, actions), memory

    def _fitted_to_space(self, actions: Batch, count: int) -> Batch:
        """Drops or adds leading axes of length 1, and takes the best of scored discrete actions."""
        space = self.action_space
        if not isinstance(actions, np.ndarray) or space.shape is None:
            return actions
        is_float = actions.dtype.kind == "f"
        if isinstance(space, gym.spaces.Discrete) and is_float and actions.shape[1:] == (space.n,):
            return space.start + actions.argmax(axis=1)
        if _core(actions.shape[1:]) == _core(space.shape):
            return actions.reshape(count, *space.shape)
        return actions


def take_memory(memory: Any, rows: Ints) -> Any:
    """A recurrent policy's memory for paths that were resampled.

    Raises:
        InputError: If the memory has no axis for the paths.
    """
    if memory is None:
        return None
    if isinstance(memory, dict):
        return {key: take_memory(each, rows) for key, each in memory.items()}
    if isinstance(memory, list | tuple) and len(memory) == len(rows):  # an entry for each path
        return type(memory)(deep_copy(memory[row]) for row in rows.tolist())
    if isinstance(memory, tuple | list):
        pieces = [take_memory(each, rows) for each in memory]
        return type(memory)(*pieces) if hasattr(memory, "_fields") else type(memory)(pieces)
    shape = tuple(getattr(memory, "shape", ()))
    if shape[:1] == (len(rows),):
        return memory[rows]
    if len(shape) == 3 and shape[1] == len(rows):  # [layers, batch, units], as torch has it
        return memory[:, rows]
    if not shape and np.isscalar(memory):
        return memory
    raise InputError(
        "policy: its state must be arrays of [batch, ...] or [layers, batch, units]. With "
        "iclq_baselines.Policy(act, batched=False, recurrent=True), it may be anything"
    )


def _samples_by_default(function: Any) -> bool:
    with suppress(ValueError, KeyError):  # compiled functions may have no signature
        option = inspect.signature(function).parameters["deterministic"]
        return option.default is False and "deterministic" not in getattr(function, "keywords", ())
    return False


def _without_leading_ones(array: Any) -> Any:
    return np.array(array).reshape(_core(np.shape(array)))


def _core(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(itertools.dropwhile(lambda length: length == 1, shape))
