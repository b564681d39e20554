"""One way to call any policy: a batch of observations in, a batch of actions out."""

import copy
import itertools
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch
from iclq_baselines.policies.gain_policy import GainPolicy
from iclq_baselines.policies.global_randomness import generators_position
from iclq_baselines.policies.policy_function import PolicyFunction
from iclq_baselines.policies.probes import (
    PROBE_ROWS,
    Ask,
    Fault,
    MoveEnv,
    find_fault,
    reads_environment,
)
from iclq_baselines.policies.sb3_noise import is_sb3
from iclq_gym.errors import InputError, NanAction, warn_user
from iclq_gym.model.arrays import Floats, Ints

_TRIAL_SIZES = (5, 7)  # an answer can have the length of one of these by accident, but not of both
_HIDDEN_STATE = (
    "policy: its action for an observation depends on earlier calls or on other rows of the "
    "batch. Give a recurrent policy a predict(observation, state, episode_start) that returns "
    "(actions, state), and draw any noise row by row"
)
_READS_ENVIRONMENT = (
    "policy: it reads the state of the environment, which is not the one being stepped. Move that "
    "part into a wrapper that reads self.unwrapped, and let the policy use its observation alone"
)
_ACTION_IN_DOUBT = (
    "policy: it returns a tuple, whose first entry is scored as the action, but another is shaped "
    "like an action too. If they are a mean and a log deviation, the gap is that of the mean "
    "before any tanh. Pass a function that returns the action alone; for CleanRL's SAC actor, "
    "lambda observations: actor.get_action(observations)[2]"
)


class UnusablePolicy(InputError):
    """A policy raised, or gave no actions, however it was called."""


class _Input(Enum):
    BATCH = auto()
    ONE_OBSERVATION = auto()
    BATCH_OF_ONE = auto()  # for one that was exported so, or whose noise a batch would share


class _Form(NamedTuple):
    """How a policy is called."""

    input: _Input
    takes_tensors: bool


class Adapter:
    """Finds out by trial how a policy wants to be called, and then calls it so.

    Args:
        policy: An object with predict(), a torch Module, or a function of a batch or of one
            observation.
        action_space: The space of one action, as the environment declares it.
        deterministic: False lets the policy sample its actions.
    """

    def __init__(self, policy: Any, action_space: gym.Space[Any], deterministic: bool) -> None:
        self._function = PolicyFunction(policy, action_space, deterministic)
        self._space, self.deterministic = action_space, deterministic
        self._form = _Form(_Input.BATCH, takes_tensors=False)
        self._is_form_known = isinstance(policy, GainPolicy)
        self.is_recurrent = self._is_compiled = False

    @property
    def policy(self) -> Any:
        """The user's policy itself."""
        return self._function.policy

    @property
    def takes_masks(self) -> bool:
        """Whether the policy wants `action_masks`, as MaskablePPO does."""
        return self._function.takes_masks

    def act(self, observations: Batch, memory: Any = None, masks: Any = None) -> tuple[Batch, Any]:
        """The actions for a batch, and the policy's memory. A memory of None starts new episodes.

        Raises:
            NanAction: If an action contains NaN.
            UnusablePolicy: If there is not one action for each observation.
        """
        actions, memory = self._act(self._form, observations, memory, masks)
        self.is_recurrent |= memory is not None
        if np.isnan(batches.flatten(actions)).any():
            raise NanAction("policy: it returned an action that contains NaN")
        return actions, memory

    def reading_states_of(self, states: Any) -> "Adapter":
        """This adapter, for episodes whose states `states.x` a table of gains may have to read."""
        if not (isinstance(self.policy, GainPolicy) and self.policy.conventions.hides_needed_size):
            return self
        return Adapter(replace(self.policy, simulator=states), self._space, deterministic=True)

    def find_form(self, observations: Batch) -> None:
        """Settle on the first way of calling the policy that gives an action for each row.

        Raises:
            InputError: If there is none.
        """
        if not self._is_form_known:
            self._form, self._is_form_known = next(self._working_forms(observations)), True

    def verify(self, examples: Batch, move_users_env: MoveEnv) -> None:
        """Settle on a way of calling the policy in which each row is an episode of its own.

        Args:
            examples: Three observations: two different first ones, and a later one.
            move_users_env: Puts the user's own environment into another state for a moment.

        Raises:
            InputError: If the policy hides its memory, or reads the environment.
        """
        self.find_form(examples)
        if isinstance(self.policy, GainPolicy):
            self._function.can_sample = False
        else:
            self._function.notice_shared_noise(lambda: self.act(examples)[0])
            if self._function.answers_in_jax and not self.is_recurrent:
                self._compile_if_pure(examples)
            if not (self.is_recurrent or is_sb3(self.policy)):
                ask = partial(self._ask, examples)
                self._choose_independent_form(examples, ask)
                if reads_environment(ask, move_users_env):
                    raise InputError(_READS_ENVIRONMENT)
            self._warn_if_action_is_in_doubt(examples)
        if self._function.drops_its_memory:
            warn_user(
                "policy: it has recurrent layers but takes no `state`, so it is scored as if it "
                "forgot everything at each step. Pass the SB3 model itself, or give the policy a "
                "predict(observation, state, episode_start) that returns (actions, state)"
            )
        if not (self.deterministic or self._function.can_sample or self._varies(examples)):
            warn_user(
                "deterministic=False has no effect: the policy has no such option, and at the "
                "first steps it repeats its actions. If it never samples, pass a function that does"
            )

    def _varies(self, examples: Batch) -> bool:
        """Whether the policy samples of its own accord."""
        rows = np.arange(PROBE_ROWS) % batches.count_rows(examples)
        return not batches.agree(self._ask(examples, rows), self._ask(examples, rows))

    def _warn_if_action_is_in_doubt(self, examples: Batch) -> None:
        """As it is for a mean and a log deviation, from which the action is still to be made."""
        if not self._function.shapes_of_extras:
            return
        for size in _TRIAL_SIZES:
            action = self._try(self._form, examples, size)
            extras = self._function.shapes_of_extras
            like_actions = {action, (1, *action), (size, *action)}
            if action == (1,):  # as a value or a log density is, but seldom alone
                like_actions = {*like_actions, (size,)} if len(extras) == 1 else set()
            if not action or like_actions.isdisjoint(extras):
                return
        warn_user(_ACTION_IN_DOUBT)

    def _compile_if_pure(self, examples: Batch) -> None:
        """Row by row, JAX would take minutes. But tracing would freeze any noise or memory."""
        given, whole = self._function, _Form(_Input.BATCH, takes_tensors=False)
        with suppress(Exception):  # it takes only batches, or has Python's `if` on a value
            self._function = given.with_fixed_key()
            if (expected := self._answers_if_pure(examples)) is not None:
                self._function = given.under_vmap()
                actions, _ = self._act(whole, examples, None, None)
                if given.takes_key or batches.agree(actions, expected):
                    self._form, self._is_compiled = whole, True
                    return
        self._function = given

    def _answers_if_pure(self, examples: Batch) -> Batch | None:
        """None if it draws from a generator, or answers otherwise in another order."""
        held, answers = self._function.held, []
        form, position = _Form(_Input.ONE_OBSERVATION, False), generators_position(held)
        for order in itertools.permutations(range(batches.count_rows(examples))):
            actions, _ = self._act(form, batches.take(examples, np.array(order)), None, None)
            answers.append(batches.take(actions, np.argsort(order)))
        is_constant = all(batches.agree(answers[0], each, tolerance=0.0) for each in answers)
        return answers[0] if is_constant and generators_position(held) == position else None

    def _ask(self, examples: Batch, rows: Ints) -> Floats:
        return batches.flatten(self.act(batches.take(examples, rows))[0])

    def _choose_independent_form(self, examples: Batch, ask: Ask) -> None:
        def fault_of(form: _Form) -> Fault | None:
            self._form = form
            try:
                return find_fault(ask, form.input is _Input.BATCH, self._function.held)
            except UnusablePolicy:  # it passed the trials, so it answers a batch only at times
                return Fault.VARIES_BETWEEN_CALLS

        compiled = [self._form] if self._is_compiled else []
        for form in compiled or self._working_forms(examples):
            fault = fault_of(form)
            if fault is Fault.VARIES_BETWEEN_CALLS and form.input is _Input.BATCH:
                fault = fault_of(form._replace(input=_Input.BATCH_OF_ONE))
            if fault is None:
                return
        raise InputError(_HIDDEN_STATE)

    def _working_forms(self, observations: Batch) -> Iterator[_Form]:
        """Forms whose actions fit the declared space; failing those, any that give one per row."""
        misfits, failures, has_fitted, has_worked_once = [], {}, False, False
        usual = self._forms()
        for form in [*usual, *self._last_resorts()]:
            if form not in usual and (has_fitted or has_worked_once):
                break  # alone in its batch, a policy that mixes rows would pass unnoticed
            shapes = set()
            try:
                with warnings.catch_warnings(action="ignore"):  # the wrong forms provoke some
                    for size in _TRIAL_SIZES:
                        shapes.add(self._try(form, observations, size))
            except Exception as error:
                failures[form], has_worked_once = error, has_worked_once or bool(shapes)
                continue
            if self._space.shape is None or shapes == {self._space.shape}:
                has_fitted = True
                yield form
            elif len(shapes) == 1:
                misfits.append(form)
        if has_fitted:
            return
        if not misfits:
            raise InputError(_HIDDEN_STATE) if has_worked_once else _unusable(failures)
        yield from misfits  # wrappers need not declare their spaces

    def _forms(self) -> list[_Form]:
        if is_sb3(self.policy):
            return [_Form(_Input.BATCH, takes_tensors=False)]
        if self._function.takes_key:  # a batch might share one key's noise
            return [_Form(each, False) for each in (_Input.ONE_OBSERVATION, _Input.BATCH_OF_ONE)]
        inputs = (_Input.BATCH, _Input.ONE_OBSERVATION)
        return [_Form(each, as_tensors) for as_tensors in self._tensor_choices() for each in inputs]

    def _last_resorts(self) -> list[_Form]:
        """For a network that was exported with a fixed batch of one, as is ONNX's default."""
        if is_sb3(self.policy) or self._function.takes_key:
            return []
        return [_Form(_Input.BATCH_OF_ONE, as_tensors) for as_tensors in self._tensor_choices()]

    def _tensor_choices(self) -> list[bool]:
        """Whether to pass tensors, the likelier choice first."""
        if "torch" not in sys.modules:
            return [False]
        return [False, True] if self._function.module is None else [True, False]

    def _try(self, form: _Form, observations: Batch, size: int) -> tuple[int, ...]:
        """The shape of one action."""
        rows = np.arange(size) % batches.count_rows(observations)
        actions, _ = self._act(form, batches.take(observations, rows), None, None)
        return batches.leaves(actions)[0].shape[1:]

    def _act(self, form: _Form, observations: Batch, memory: Any, masks: Any) -> tuple[Batch, Any]:
        count = batches.count_rows(observations)
        convert = self._function.as_tensors if form.takes_tensors else _copy
        observations, starts = convert(observations), np.full(count, memory is None)
        with self._function.evaluating():
            if form.input is _Input.BATCH:
                actions, memory = self._function(observations, memory, starts, masks)
            else:
                actions, memory = self._act_row_by_row(form, observations, memory, starts, masks)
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

    def _act_row_by_row(
        self, form: _Form, observations: Batch, memory: Any, starts: Any, masks: Any
    ) -> tuple[Batch, Any]:
        memories = np.full(len(starts), None) if memory is None else memory.copy()
        answers = []
        for row in range(len(starts)):
            at = row if form.input is _Input.ONE_OBSERVATION else slice(row, row + 1)
            answer, memories[row] = self._function(
                batches.take(observations, at),
                copy.deepcopy(memories[row]),  # resampled paths share theirs
                starts[at],
                None if masks is None else masks[at],
            )
            answers.append(batches.map_leaves(_without_leading_ones, answer))
        return batches.stack(answers), None if all(m is None for m in memories) else memories

    def _fitted_to_space(self, actions: Batch, count: int) -> Batch:
        """Drops or adds leading axes of length 1, and takes the best of scored discrete actions."""
        space = self._space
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
        return {key: take_memory(part, rows) for key, part in memory.items()}
    if isinstance(memory, tuple | list):
        parts = [take_memory(part, rows) for part in memory]
        return type(memory)(*parts) if hasattr(memory, "_fields") else type(memory)(parts)
    shape = tuple(getattr(memory, "shape", ()))
    if len(shape) == 3 and shape[1] == len(rows):  # [layers, batch, units], as torch has it
        return memory[:, rows]
    if shape[:1] == (len(rows),):
        return memory[rows]
    if not shape and np.isscalar(memory):
        return memory
    raise InputError("policy: its state must be arrays of [batch, ...] or [layers, batch, units]")


def _without_leading_ones(array: Any) -> Any:
    return np.array(array).reshape(_core(np.shape(array)))


def _core(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(itertools.dropwhile(lambda length: length == 1, shape))


def _copy(batch: Batch) -> Batch:
    return batches.map_leaves(np.array, batch)


def _unusable(failures: dict[_Form, Exception]) -> InputError:
    """Names the first failure on a batch, and on one observation."""
    causes: dict[str, str] = {}
    for form, error in failures.items():
        last = traceback.extract_tb(error.__traceback__)[-1]
        where = (
            ""
            if last.filename == __file__
            else f" ({Path(last.filename).name}, line {last.lineno})"
        )
        given = "a batch" if form.input is _Input.BATCH else "one observation"
        causes.setdefault(given, f"Given {given}: {type(error).__name__}: {error}{where}.")
    refusal = UnusablePolicy(
        f"the policy gave no actions. {' '.join(causes.values())} Pass a function or a Module that "
        "maps this environment's observations to its actions, such as an agent's actor network. "
        "A JAX key must be a parameter named `key` or `rng`"
    )
    refusal.__cause__ = next(iter(failures.values()), None)
    return refusal
