"""Checks a user's policy and environment together, and makes a controller of them.

policy --> one adapter, chosen by its type --> Policy --+
+--> controller
env    --> its copies, or its wrappers on batches ------+
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from iclq_baselines.adapters import sb3
from iclq_baselines.adapters.call_forms import working_forms
from iclq_baselines.adapters.choice import adapt, owner_of
from iclq_baselines.adapters.normal_actions import NormalActions
from iclq_baselines.adapters.user_function import UserFunction
from iclq_baselines.checks import rows, training
from iclq_baselines.checks.episode_ends import check_episode_ends
from iclq_baselines.checks.independence import check_independence
from iclq_baselines.checks.live_wrappers import wrappers_off_limits
from iclq_baselines.checks.randomness import read_table
from iclq_baselines.checks.short_run import ShortRun, first_observations
from iclq_baselines.policies.batches import Batch, round_up
from iclq_baselines.policies.gain_policy import GainPolicy
from iclq_baselines.policies.global_randomness import borrowed_generators
from iclq_baselines.policies.policy import Caller, Policy
from iclq_baselines.solver.watch import note_measuring_on
from iclq_baselines.wrapped_envs.batched_wrappers import BatchedWrappers, NeedsStepping
from iclq_baselines.wrapped_envs.controllers import BatchedController, Controller, SteppedController
from iclq_baselines.wrapped_envs.episodes import Script, ScriptedEpisodes
from iclq_baselines.wrapped_envs.users_files import copies_log_nothing
from iclq_baselines.wrapped_envs.wrapped_env import WrappedEnv
from iclq_gym.envs.interface import default_options, gymnasium_twin
from iclq_gym.envs.layers import is_env
from iclq_gym.envs.off_limits import off_limits
from iclq_gym.envs.single import IclqEnv, bare_env
from iclq_gym.errors import InputError, warn_user
from iclq_gym.model.arrays import SIGNS, Floats

_FIRST_GAIN_DRAWS = 64

Result = TypeVar("Result")


@contextmanager
def measuring(
    policy: Any,
    env: Any,
    seed: int | None,
    deterministic: bool = True,
) -> Iterator["PolicyInEnv"]:
    """Check a policy against an environment, and leave both as they were when this ends.

    Args:
        policy: Anything that `measure_gap` takes.
        env: Anything that `measure_gap` takes.
        seed: Seeds the global generators meanwhile.
        deterministic: False lets the policy sample its actions.

    Raises:
        InputError: If the two do not go together, or have no single gap.
    """
    policy, env = _with_defaults(owner_of(policy), gymnasium_twin(env))
    wrapped = WrappedEnv(env)
    note_measuring_on(wrapped.simulators[0].usage)
    with (
        borrowed_generators(seed),
        off_limits(wrapped.simulators),
        nullcontext() if wrapped.is_passive else copies_log_nothing(),
        sb3.keeping_its_mode(policy),
    ):
        yield PolicyInEnv.checked(policy, wrapped, deterministic)


@dataclass(frozen=True)
class PolicyInEnv:
    """A policy and an environment that have been checked together. `measuring` gives it."""

    caller: Caller
    normal_actions: NormalActions | None
    wrapped: WrappedEnv
    run: ShortRun

    @classmethod
    def checked(cls, policy: Any, wrapped: WrappedEnv, deterministic: bool) -> "PolicyInEnv":
        """The checks, in order. Call it only while `measuring`."""
        training.check_made_for(policy, wrapped)
        adapted, first = adapt(policy, deterministic, wrapped.layers), first_observations(wrapped)
        with wrappers_off_limits(wrapped):
            caller = _trial_caller(adapted, wrapped, first, deterministic)
            run = ShortRun.of(wrapped, caller)
            examples = run.examples()
            if not (run.steps or caller.is_recurrent or GainPolicy.behind(caller.policy)):
                caller.act_unchecked(examples, None, None)  # it has not yet been at a later step
        training.check_normalisation(policy, wrapped, examples)
        # A declaration, a library and a returned state each say where any memory is.
        if isinstance(adapted, UserFunction) and not (adapted.is_sb3s_own or caller.is_recurrent):
            caller = rows.independent_caller(adapted, wrapped.action_space, examples)
        if not (deterministic or _offers_to_sample(adapted) or rows.shows_chance(caller, first)):
            warn_user(
                "deterministic=False has no effect: the policy has no such option, so it is scored "
                "as it acts. If another function samples for it, give that as `sample` to "
                "iclq_baselines.Policy"
            )
        return cls(caller, None if deterministic else NormalActions.of(policy), wrapped, run)

    @property
    def gain_policy(self) -> GainPolicy | None:
        """The policy, if it is a table of gains that reaches the system as it is."""
        policy, wrappers = GainPolicy.behind(self.caller.policy), self.run.wrappers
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
        caller = Caller(table.declared(), table.env_options.action_map.space())
        return BatchedController(caller, BatchedWrappers(table.env_options))

    def batched_as_given(self) -> BatchedController:
        """As `batched`, but a table of gains too sees only what the environment shows."""
        if self.run.wrappers is None:
            raise NeedsStepping(self.run.why_stepped)
        if self.gain_policy is not None and self.gain_policy.env_options.hides_needed_size:
            raise InputError(
                'observation: "scale_free" hides the |x| that this table of gains needs for the '
                '"control" action. Use another observation, or the "gain" action'
            )
        return BatchedController(self.caller, self.run.wrappers, self.normal_actions)

    def check_no_memory(self) -> None:
        """Raise NeedsStepping if a wrapper has shown one, in states that the short run missed."""
        if self.run.wrappers is not None:
            self.run.wrappers.check_no_memory()

    def stepped(self) -> SteppedController:
        """The policy in copies of the environment, or InputError if they would not behave as it."""
        if self.run.steps:
            check_episode_ends(self.wrapped, self.run.actions)
            check_independence(self.wrapped, self.run.actions)
        return SteppedController(self.wrapped, self.caller)

    def first_gains(self) -> Floats:
        """The mean gains [regime, side, n] that reach the system at t = 0 and a scalar |x| = 1."""
        if self.gain_policy is not None:
            return self.gain_policy.applied_gains()[0]
        return self.with_any_controller(_first_gains)

    def with_any_controller(self, job: Callable[[Controller], Result]) -> Result:
        """Do a job with the batched controller, or else with the stepped one."""
        with suppress(NeedsStepping):
            return job(self.batched())
        return job(SteppedController(self.wrapped, self.caller))


def _with_defaults(policy: Any, env: Any) -> tuple[Any, Any]:
    """An array as its policy, and a task as its environment.

    Where no environment is given, a vector state's gains are applied uncut, and stay exact.
    """
    is_array = isinstance(policy, np.ndarray | list | tuple)
    if not is_env(env):
        options = default_options(env)
        is_made_for_these = isinstance(policy, GainPolicy) and policy.env_options == options
        if is_made_for_these and policy.applied_gains() is None:
            policy, is_array = policy.gains, True
        is_uncut = is_array and not options.problem.system.is_scalar
        env = IclqEnv(options.problem, "state", "control") if is_uncut else bare_env(options)
    return GainPolicy.for_env(policy, env) if is_array else policy, env


def _trial_caller(
    adapted: Policy | UserFunction, wrapped: WrappedEnv, first: Batch, deterministic: bool
) -> Caller:
    """A way to call the policy that gives an action for each of some first observations."""
    if isinstance(adapted, UserFunction):
        return next(working_forms(adapted, wrapped.action_space, first))[1]
    if adapted.takes_masks and not wrapped.offers_masks:
        raise InputError(
            "policy: it takes masks, but no layer of the env has action_masks(). Add one, or "
            "leave takes_masks out of its iclq_baselines.Policy"
        )
    caller = Caller(adapted, wrapped.action_space, deterministic, adapted.recurrent)
    rows.check_declaration(caller, first)
    return caller


def _offers_to_sample(adapted: Policy | UserFunction) -> bool:
    if isinstance(adapted, Policy):
        return adapted.sample is not None or adapted.takes_masks  # no trial has masks for it
    return "deterministic" in adapted.options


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
