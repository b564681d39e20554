"""Checks a user's policy and environment together, and makes a controller of them."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from iclq_baselines.checks import training
from iclq_baselines.checks.call_form import DeclaredCall, ProbedCall
from iclq_baselines.checks.gain_table import read_table
from iclq_baselines.checks.independence import check_independence
from iclq_baselines.checks.live_env import users_env_moved
from iclq_baselines.checks.policy_function import owner_of
from iclq_baselines.checks.short_run import (
    SHORT,
    THOROUGH,
    Transition,
    check_agreement,
    run_briefly,
)
from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch, round_up
from iclq_baselines.policies.belief_filter import StateLeftOut
from iclq_baselines.policies.gain_policy import GainPolicy
from iclq_baselines.policies.global_randomness import borrowed_from_policy, borrowed_generators
from iclq_baselines.policies.held_objects import held_objects
from iclq_baselines.policies.normal_actions import NormalActions
from iclq_baselines.policies.policy import HOW_TO_DECLARE, Caller, Policy
from iclq_baselines.wrapped_envs.batched_wrappers import BatchedWrappers, NeedsStepping
from iclq_baselines.wrapped_envs.controllers import BatchedController, Controller, SteppedController
from iclq_baselines.wrapped_envs.episodes import Script, ScriptedEpisodes
from iclq_baselines.wrapped_envs.wrapped_env import WrappedEnv, generators_of
from iclq_gym.envs.interface import default_options, gymnasium_twin
from iclq_gym.envs.layers import is_env
from iclq_gym.envs.single import IclqEnv
from iclq_gym.errors import InputError, warn_user
from iclq_gym.model.arrays import SIGNS, Floats

_FIRST_GAIN_DRAWS = 64
_IF_NO_TABLE = "A policy that is no such table can be declared with iclq_baselines.Policy"
_IF_MADE_FOR_ANOTHER_ENV = (
    "If you convert its observations and actions yourself, declare the function that does so with "
    "iclq_baselines.Policy"
)

Result = TypeVar("Result")


class _ProbedStack(NamedTuple):
    """What a short run showed of a stack."""

    wrapped: WrappedEnv
    call: DeclaredCall | ProbedCall
    wrappers: BatchedWrappers | None  # if that run agrees with them
    why_stepped: str
    transitions: list[Transition]  # that run; none was needed if every layer is passive


@dataclass(frozen=True)
class PolicyInEnv:
    """A policy and an environment that have been checked together. Make it with `prepare`."""

    caller: Caller
    normal_actions: NormalActions | None
    wrapped: WrappedEnv
    wrappers: BatchedWrappers | None  # None if they have to be stepped
    why_stepped: str
    transitions: list[Transition]

    @property
    def gain_policy(self) -> GainPolicy | None:
        """The policy, if it is a table of gains that reaches the system as it is."""
        policy, wrappers = GainPolicy.behind(self.caller.policy), self.wrappers
        if policy is not None and wrappers is not None and wrappers.is_identity:
            return policy if policy.env_options == wrappers.env_options else None
        return None

    def table_of_gains(self) -> Any:
        """The gains that reach the system, if they are all there is to the policy; or else None."""
        if self.gain_policy is None:
            return read_table(self.batched())
        return None if self.gain_policy.table.follows_belief else self.gain_policy.applied_gains()

    def batched(self) -> BatchedController:
        """The policy as a map from batches of states to controls, or NeedsStepping."""
        if (table := self.gain_policy) is None:
            return self.batched_as_given()
        if not table.env_options.action_map.is_relative:  # it needs |x|, whatever the env shows
            table = replace(table, env_options=table.env_options.observing("state"))
        caller = Caller(table.declared(), table.env_options.action_map.space(), deterministic=True)
        return BatchedController(caller, BatchedWrappers(table.env_options))

    def batched_as_given(self) -> BatchedController:
        """As `batched`, but a table of gains too sees only what the environment shows."""
        if self.wrappers is None:
            raise NeedsStepping(self.why_stepped)
        if self.gain_policy is not None and self.gain_policy.env_options.hides_needed_size:
            raise InputError(
                'observation: "scale_free" hides the |x| that this table of gains needs for the '
                '"control" action. Use another observation, or the "gain" action'
            )
        return BatchedController(self.caller, self.wrappers, self.normal_actions)

    def check_no_memory(self) -> None:
        """Raise NeedsStepping if a wrapper has shown one, in states that the short run missed."""
        if self.wrappers is not None:
            self.wrappers.check_no_memory()

    def stepped(self) -> SteppedController:
        """The policy in copies of the environment, or InputError if they would not behave as it."""
        if self.transitions:
            check_independence(self.wrapped, self.transitions)
        return self._stepped()

    def first_gains(self) -> Floats:
        """The mean gains [regime, side, n] that reach the system at t = 0 and a scalar |x| = 1."""
        if self.gain_policy is not None:
            return self.gain_policy.applied_gains()[0]
        return self.with_any_controller(_first_gains)

    def with_any_controller(self, job: Callable[[Controller], Result]) -> Result:
        """Do a job with the batched controller, or else with the stepped one."""
        with suppress(NeedsStepping):
            return job(self.batched())
        return job(self._stepped())

    def _stepped(self) -> SteppedController:
        return SteppedController(self.wrapped, lambda observations: self.caller)


def _first_gains(controller: Controller) -> Floats:
    problem, rng = controller.env_options.problem, np.random.default_rng(0)
    regime, side, _ = np.indices((problem.regimes, 2, _FIRST_GAIN_DRAWS)).reshape(3, -1)
    script = Script.draw(problem, round_up(len(side), controller.width), rng)
    script.regime[0, : len(side)], script.x[0, : len(side)] = regime, SIGNS[side]
    episodes = ScriptedEpisodes(problem, script)
    controller.begin(episodes, rng)
    while not episodes.t.all():
        controller.act()
    gains = episodes.first_controls[: len(side)]
    return gains.reshape(problem.regimes, 2, _FIRST_GAIN_DRAWS, -1).mean(axis=2)


@contextmanager
def borrowed_randomness(seed: int | None, policy: Any, env: Any) -> Iterator[None]:
    """Seed what a measurement draws from, and leave the user's generators as they were."""
    with borrowed_generators(seed, generators_of(env)), borrowed_from_policy(held_objects(policy)):
        yield


def prepare(
    policy: Any, env_or_task: Any, deterministic: bool = True, allows_memory: bool = False
) -> PolicyInEnv:
    """Check a policy against an environment. Call it inside `borrowed_randomness`.

    Args:
        policy: Anything that `measure_gap` takes.
        env_or_task: Anything that `measure_gap` takes as its `env`.
        deterministic: False lets the policy sample its actions.
        allows_memory: Whether wrappers with memory may be batched, if a long run agrees.

    Raises:
        InputError: If the two do not go together, or have no single gap.
    """
    env_or_task = gymnasium_twin(env_or_task)
    if isinstance(policy, Policy):
        policy = GainPolicy.behind(policy) or policy
    if isinstance(policy, GainPolicy) and _is_cut_by_default(policy, env_or_task):
        policy = policy.gains
    is_array = isinstance(policy, np.ndarray | list | tuple)
    env_or_task = _env_for_gains(env_or_task) if is_array else env_or_task
    given = WrappedEnv.of(env_or_task)
    if is_array:
        with _naming_way_out(_IF_NO_TABLE):
            policy = GainPolicy.for_env(policy, env_or_task)
    if isinstance(policy, type):
        raise InputError(f"policy: {policy.__name__} is a class, not a model. {HOW_TO_DECLARE}")
    policy = owner_of(policy)
    with _naming_way_out(_IF_MADE_FOR_ANOTHER_ENV):
        own = training.training_stack(policy, given)
    probe = partial(_probe_wrappers, policy, deterministic, allows_memory)
    if own is not None and own.wrappers and not given.wrappers:
        found = _choose_wrappers(policy, own, given, probe)
    else:
        found = probe(given)
    examples = _examples(found)
    training.warn_about_normalisation(policy, found.wrapped, own, examples)
    kept = [each for step in found.transitions for each in step.kept]
    # The probes ask about a later step with no state, as no episode does.
    with warnings.catch_warnings(action="ignore", category=StateLeftOut):
        caller = found.call.settle(examples, partial(users_env_moved, given, kept=kept))
    normal_actions = None if deterministic else NormalActions.of(policy)
    return PolicyInEnv(
        caller, normal_actions, found.wrapped, found.wrappers, found.why_stepped, found.transitions
    )


@contextmanager
def _naming_way_out(way_out: str) -> Iterator[None]:
    """Add this sentence to any refusal that is raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{error}. {way_out}") from None


def _is_cut_by_default(policy: GainPolicy, env_or_task: Any) -> bool:
    """Whether no environment is given, and the default one would make the table something else."""
    if is_env(env_or_task) or policy.env_options != default_options(env_or_task):
        return False
    return policy.applied_gains() is None


def _env_for_gains(env_or_task: Any) -> Any:
    """Where no environment is given, a vector state's gains are applied uncut, and stay exact."""
    if is_env(env_or_task):
        return env_or_task
    problem = default_options(env_or_task).problem
    return problem if problem.system.is_scalar else IclqEnv(problem, "state", "control")


def _choose_wrappers(
    model: Any, own: WrappedEnv, given: WrappedEnv, probe: Callable[[WrappedEnv], _ProbedStack]
) -> _ProbedStack:
    """For a bare environment, a model's own wrappers count if they translate for it.

    Those that it can do without, such as sticky actions or random starts, may or may not be meant.
    """
    names = ", ".join(type(layer).__name__ for layer in own.wrappers)
    needs_them = bool(own.normalisers) or not training.fits_spaces(model, given)
    try:
        behind_own = probe(own)
    except InputError as error:
        if needs_them:
            raise InputError(
                f"env: it is bare, and the model's own environment ({names}) cannot serve. Pass a "
                f"new one with only the wrappers that it needs. The fault of its own: {error}"
            ) from None
    else:
        if behind_own.wrappers is not None:
            return behind_own
        if needs_them:
            warn_user(
                "env: it is bare, so the model is scored behind the wrappers of its own "
                f"environment ({names}). To choose them yourself, pass a wrapped environment"
            )
            return behind_own
    warn_user(
        f"env: the model was trained behind {names}, and is scored without. To include them, pass "
        "model.get_env()"
    )
    return probe(given)


def _probe_wrappers(
    policy: Any, deterministic: bool, allows_memory: bool, wrapped: WrappedEnv
) -> _ProbedStack:
    is_table = isinstance(policy, GainPolicy)
    acting = policy.act if isinstance(policy, Policy) else policy
    with _naming_way_out(_IF_MADE_FOR_ANOTHER_ENV):
        if isinstance(acting, GainPolicy):
            training.check_same_meaning(acting.env_options, wrapped.shown_options)
        training.check_spaces(policy, wrapped)
    declared = policy.declared() if is_table else policy
    kind = DeclaredCall if isinstance(declared, Policy) else ProbedCall
    call = kind(declared, wrapped.action_space, deterministic)
    offers_masks = any(
        hasattr(type(each), "action_masks") or "action_masks" in vars(each)
        for each in wrapped.layers
    )
    if kind is DeclaredCall and call.takes_masks and not offers_masks:
        raise InputError(
            "policy: it takes masks, but no layer of the env has action_masks(). Add one, or "
            "leave takes_masks out of its iclq_baselines.Policy"
        )
    gets_masks = offers_masks and call.takes_masks
    if wrapped.is_passive and not gets_masks:
        return _ProbedStack(wrapped, call, BatchedWrappers(wrapped.env_options), "", [])
    transitions = run_briefly(wrapped, call.first_guess, SHORT)
    try:
        if gets_masks:
            raise NeedsStepping("the policy asks the environment for its action masks")
        batched = BatchedWrappers.propose(wrapped)
        check_agreement(batched, transitions)
        if not allows_memory:
            batched.check_no_memory()
        elif batched.wrappers_with_memory():
            check_agreement(batched, run_briefly(wrapped, call.first_guess, THOROUGH))
        if is_table and not batched.is_identity:
            _check_table_behind(batched, policy, transitions[0])
    except NeedsStepping as reason:
        return _ProbedStack(wrapped, call, None, str(reason), transitions)
    return _ProbedStack(wrapped, call, batched, "", transitions)


def _check_table_behind(wrappers: BatchedWrappers, policy: GainPolicy, step: Transition) -> None:
    own = wrappers.env_options.observation_map.encode(step.t, step.regime, step.x)
    pairs = ((own, step.observations), (wrappers.act(step.actions), step.actions))
    if not all(batches.agree(*pair) for pair in pairs):
        warn_user(
            "env: its wrappers change what this table of gains sees or does, and the gap includes "
            "that. For the table's own gap, pass the task's id or an environment without them"
        )
    if policy.env_options.hides_needed_size:
        raise NeedsStepping("the policy reads |x| from the environment")


def _examples(found: _ProbedStack) -> Batch:
    """Three observations: two first ones that differ, and a later one."""
    if found.wrappers is not None:
        problem = found.wrapped.env_options.problem
        system, t = problem.system, np.array([0, 0, min(1, problem.steps - 1)])
        last_regimes = np.reshape(system.regime_counts, system.regime_shape) - 1
        # Entries that differ, so that no policy gives the same for all by symmetry.
        x = np.linspace(1, 2, system.states).reshape(system.state_shape)
        regime, x = np.multiply.outer([1, 0, 0], last_regimes), np.multiply.outer([-2, 1, 1], x)
        try:
            return found.wrappers.observe(t, system.with_evidence(regime), x)
        except NeedsStepping:
            pass  # it will come up again, and lead to stepping
    seen = batches.concatenate([step.observations for step in found.transitions])
    numbers = np.nan_to_num(batches.flatten(seen))
    farthest = np.abs(numbers - numbers[0]).sum(axis=1).argmax()
    return batches.take(seen, np.array([farthest, 0, len(numbers) - 1]))
