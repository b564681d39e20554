"""Finds out by trial how a policy wants to be called, and says so as a `Policy`."""

import itertools
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from enum import Enum, auto
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from iclq_baselines.checks.policy_function import PolicyFunction
from iclq_baselines.checks.rows import (
    PROBE_ROWS,
    Fault,
    MoveEnv,
    find_fault,
    reads_environment,
)
from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch
from iclq_baselines.policies.gain_policy import GainPolicy
from iclq_baselines.policies.global_randomness import generators_position
from iclq_baselines.policies.policy import (
    HOW_TO_DECLARE,
    Caller,
    Policy,
    UnusablePolicy,
    row_by_row,
)
from iclq_baselines.policies.sb3_noise import is_sb3
from iclq_gym.errors import InputError, warn_user
from iclq_gym.model.arrays import Floats, Ints

_TRIAL_SIZES = (5, 7)  # an answer can have the length of one of these by accident, but not of both
_HIDDEN_STATE = (
    "policy: its action for an observation depends on earlier calls or on other rows of the "
    "batch. Let a recurrent policy take and return its state, as iclq_baselines.Policy(act, "
    "recurrent=True) declares, and draw any noise row by row"
)
_READS_ENVIRONMENT = (
    "policy: it reads the state of the environment, which is not the one being stepped. Move that "
    "part into a wrapper that reads self.unwrapped, and let the policy use its observation alone. "
    "If it already does, declare it as an iclq_baselines.Policy, which is not probed"
)
_SHARED_NOISE = (
    "policy: all rows of a batch get the same noise from its key. Draw noise in the batch's shape, "
    "or if it is a function of one observation, pass batched=False to iclq_baselines.Policy"
)
_ACTION_IN_DOUBT = (
    "policy: it returns a tuple, whose first entry is scored as the action, but another is shaped "
    "like an action too. If they are a mean and a log deviation, the gap is that of the mean "
    "before any tanh. Pass a function that returns the action alone; for CleanRL's SAC actor, "
    "lambda observations: actor.get_action(observations)[2]. If the other entry is its state, "
    "declare that with iclq_baselines.Policy(act, recurrent=True)"
)


class _Input(Enum):
    BATCH = auto()
    ONE_OBSERVATION = auto()
    BATCH_OF_ONE = auto()  # for one that was exported so, or whose noise a batch would share


class _Form(NamedTuple):
    """How a policy is called."""

    input: _Input
    takes_tensors: bool


_WHOLE_BATCH = _Form(_Input.BATCH, takes_tensors=False)


class DeclaredCall:
    """The way to call a `Policy`, which needs no probes. It answers as a `ProbedCall` does."""

    def __init__(self, policy: Policy, action_space: gym.Space[Any], deterministic: bool) -> None:
        self._caller = Caller(policy, action_space, deterministic)
        self._caller.is_recurrent, self.takes_masks = policy.recurrent, policy.takes_masks

    def first_guess(self, observations: Batch) -> Caller:
        """The caller, once a call has shown that the declaration fits."""
        if not (self.takes_masks or GainPolicy.behind(self._caller.policy)):
            try:
                _action_shape(self._caller, observations, _TRIAL_SIZES[0])
            except Exception as error:
                raise _not_as_declared(self._caller.policy, error) from error
        return self._caller

    def settle(self, examples: Batch, move_users_env: MoveEnv) -> Caller:
        """The same, unless the key that it is given makes all rows share their noise."""
        caller, policy = self.first_guess(examples), self._caller.policy
        if policy.takes_masks:
            return caller
        if policy.takes_key and policy.batched:
            first, second = (
                _ask(caller, examples, np.zeros(_TRIAL_SIZES[0], int)) for _ in range(2)
            )
            if batches.agree(first[1:], first[:-1]) and not batches.agree(first, second):
                raise InputError(_SHARED_NOISE)
        if policy.sample is None and not policy.takes_key:
            _warn_if_it_never_samples(caller, examples)
        return caller


class ProbedCall:
    """The way to call any other policy.

    Args:
        policy: An object with predict(), a torch Module, or a function of a batch or of one
            observation.
        action_space: The space of one action, as the environment declares it.
        deterministic: False lets the policy sample its actions.
    """

    def __init__(self, policy: Any, action_space: gym.Space[Any], deterministic: bool) -> None:
        self._function = PolicyFunction(policy, action_space, deterministic)
        self._space, self._deterministic, self._is_sb3 = action_space, deterministic, is_sb3(policy)
        self._caller: Caller | None = None
        self.takes_masks = self._function.takes_masks

    def first_guess(self, observations: Batch) -> Caller:
        """The first way of calling the policy that gives an action for each row.

        Raises:
            InputError: If there is none.
        """
        if self._caller is None:
            self._caller = self._caller_in(next(self._working_forms(observations)))
        return self._caller

    def settle(self, examples: Batch, move_users_env: MoveEnv) -> Caller:
        """A way of calling the policy in which each row is an episode of its own.

        Args:
            examples: Three observations: two different first ones, and a later one.
            move_users_env: Puts the user's own environment into another state for a moment.

        Raises:
            InputError: If the policy hides its memory, or reads the environment.
        """
        caller = self.first_guess(examples)
        self._function.notice_shared_noise(lambda: caller.act(examples)[0])
        if not (caller.is_recurrent or self._is_sb3):
            is_compiled = self._function.answers_in_jax and self._compile_if_pure(examples)
            forms = [_WHOLE_BATCH] if is_compiled else self._working_forms(examples)
            caller = self._independent_caller(forms, examples)
            if reads_environment(partial(_ask, caller, examples), move_users_env):
                raise InputError(_READS_ENVIRONMENT)
        self._warn_if_action_is_in_doubt(caller, examples)
        if self._function.drops_its_memory:
            warn_user(
                "policy: it seems to be recurrent but takes no `state`, so it is scored as if it "
                "forgot everything at each step. Pass the SB3 model itself, or declare its state "
                "with iclq_baselines.Policy(act, recurrent=True)"
            )
        if not self._function.can_sample:
            _warn_if_it_never_samples(caller, examples)
        return caller

    def _caller_in(self, form: _Form) -> Caller:
        function = self._function

        def act(observations: Batch, memory: Any, masks: Any = None) -> tuple[Batch, Any]:
            is_batch, is_single = form.input is _Input.BATCH, form.input is _Input.ONE_OBSERVATION
            starts = np.full(batches.count_rows(observations) if is_batch else 1, memory is None)
            respond = partial(function, starts=starts[0] if is_single else starts)
            observations = function.as_tensors(observations) if form.takes_tensors else observations
            with function.evaluating():
                if is_batch:
                    return respond(observations, memory, masks)
                return row_by_row(respond, observations, memory, masks, keeps_axis=not is_single)

        policy = Policy(act, recurrent=True, takes_masks=function.takes_masks)
        return Caller(policy, self._space, self._deterministic)

    def _warn_if_action_is_in_doubt(self, caller: Caller, examples: Batch) -> None:
        """As it is for a mean and a log deviation, from which the action is still to be made."""
        if not self._function.shapes_of_extras or self._function.drops_its_memory:
            return
        for size in _TRIAL_SIZES:
            action = _action_shape(caller, examples, size)
            extras = self._function.shapes_of_extras
            like_actions = {action, (1, *action), (size, *action)}
            if action == (1,):  # as a value or a log density is, but seldom alone
                like_actions = {*like_actions, (size,)} if len(extras) == 1 else set()
            if not action or like_actions.isdisjoint(extras):
                return
        warn_user(_ACTION_IN_DOUBT)

    def _compile_if_pure(self, examples: Batch) -> bool:
        """Row by row, JAX would take minutes. But tracing would freeze any noise or memory."""
        given = self._function
        with suppress(Exception):  # it takes only batches, or has Python's `if` on a value
            self._function = given.with_fixed_key()
            if (expected := self._answers_if_pure(examples)) is not None:
                self._function = given.under_vmap()
                actions, _ = self._caller_in(_WHOLE_BATCH).act(examples)
                if given.takes_key or batches.agree(actions, expected):
                    return True
        self._function = given
        return False

    def _answers_if_pure(self, examples: Batch) -> Batch | None:
        """None if it draws from a generator, or answers otherwise in another order."""
        held, answers = self._function.held, []
        caller = self._caller_in(_Form(_Input.ONE_OBSERVATION, takes_tensors=False))
        position = generators_position(held)
        for order in itertools.permutations(range(batches.count_rows(examples))):
            actions, _ = caller.act(batches.take(examples, np.array(order)))
            answers.append(batches.take(actions, np.argsort(order)))
        is_constant = all(batches.agree(answers[0], each, tolerance=0.0) for each in answers)
        return answers[0] if is_constant and generators_position(held) == position else None

    def _independent_caller(self, forms: Iterable[_Form], examples: Batch) -> Caller:
        def fault_of(caller: Caller, is_batched: bool) -> Fault | None:
            try:
                return find_fault(partial(_ask, caller, examples), is_batched, self._function.held)
            except UnusablePolicy:  # it passed the trials, so it answers a batch only at times
                return Fault.VARIES_BETWEEN_CALLS

        for form in forms:
            caller, is_batched = self._caller_in(form), form.input is _Input.BATCH
            fault = fault_of(caller, is_batched)
            if fault is Fault.VARIES_BETWEEN_CALLS and is_batched:
                caller = self._caller_in(form._replace(input=_Input.BATCH_OF_ONE))
                fault = fault_of(caller, is_batched=False)
            if fault is None:
                return caller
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
                        shapes.add(_action_shape(self._caller_in(form), observations, size))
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
        if self._is_sb3:
            return [_WHOLE_BATCH]
        if self._function.takes_key:  # a batch might share one key's noise
            return [_Form(each, False) for each in (_Input.ONE_OBSERVATION, _Input.BATCH_OF_ONE)]
        inputs = (_Input.BATCH, _Input.ONE_OBSERVATION)
        return [_Form(each, as_tensors) for as_tensors in self._tensor_choices() for each in inputs]

    def _last_resorts(self) -> list[_Form]:
        """For a network that was exported with a fixed batch of one, as is ONNX's default."""
        if self._is_sb3 or self._function.takes_key:
            return []
        return [_Form(_Input.BATCH_OF_ONE, as_tensors) for as_tensors in self._tensor_choices()]

    def _tensor_choices(self) -> list[bool]:
        """Whether to pass tensors, the likelier choice first."""
        if "torch" not in sys.modules:
            return [False]
        return [False, True] if self._function.module is None else [True, False]


def _action_shape(caller: Caller, observations: Batch, size: int) -> tuple[int, ...]:
    """That of one action, in a batch of this size."""
    rows = np.arange(size) % batches.count_rows(observations)
    actions, _ = caller.act_unchecked(batches.take(observations, rows), None, None)
    return batches.leaves(actions)[0].shape[1:]


def _ask(caller: Caller, examples: Batch, rows: Ints) -> Floats:
    return batches.flatten(caller.act(batches.take(examples, rows))[0])


def _warn_if_it_never_samples(caller: Caller, examples: Batch) -> None:
    rows = np.arange(PROBE_ROWS) % batches.count_rows(examples)
    ask = partial(_ask, caller, examples, rows)
    if not caller.deterministic and batches.agree(ask(), ask()):
        warn_user(
            "deterministic=False has no effect: the policy has no such option, and at the first "
            "steps it repeats its actions. If it samples only later, or by another function, give "
            "that as `sample` to iclq_baselines.Policy"
        )


def _not_as_declared(policy: Policy, error: Exception) -> InputError:
    given = "a batch" if policy.batched else "one observation"
    other = f"iclq_baselines.Policy(act, batched={not policy.batched})"
    if isinstance(error, UnusablePolicy):  # the call went through, and the fault is in its answer
        return UnusablePolicy(f"{error}. If it does not take {given}, declare {other}")
    return UnusablePolicy(
        f"the policy failed when it was called as declared, with {error!r}. It got {given} as "
        f"NumPy's, so convert that if it needs tensors, or declare {other}. "
        "For more arguments, declare recurrent, takes_key or takes_masks"
    )


def _unusable(failures: dict[_Form, Exception]) -> InputError:
    """Names the first failure on a batch, and on one observation."""
    causes: dict[str, str] = {}
    for form, error in failures.items():
        last = traceback.extract_tb(error.__traceback__)[-1]
        is_ours = isinstance(error, UnusablePolicy)
        where = "" if is_ours else f" ({Path(last.filename).name}, line {last.lineno})"
        given = "a batch" if form.input is _Input.BATCH else "one observation"
        causes.setdefault(given, f"Given {given}: {type(error).__name__}: {error}{where}.")
    refusal = UnusablePolicy(
        f"the policy gave no actions. {' '.join(causes.values())} Pass a function or a Module that "
        "maps this environment's observations to its actions, such as an agent's actor network. "
        f"A JAX key must be a parameter named `key` or `rng`. {HOW_TO_DECLARE}"
    )
    refusal.__cause__ = next(iter(failures.values()), None)
    return refusal
