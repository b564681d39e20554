"""A policy in an environment, checked, and the quickest right way to run the two together."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from iclq_baselines.gap.actor import Actor
from iclq_baselines.policies import batches
from iclq_baselines.policies.adapter import Adapter
from iclq_baselines.policies.batches import Batch, round_up
from iclq_baselines.policies.gain_policy import GainPolicy
from iclq_baselines.policies.global_randomness import borrowed_from_policy, borrowed_generators
from iclq_baselines.policies.held_objects import held_objects
from iclq_baselines.policies.policy_function import owner_of
from iclq_baselines.stacks import training
from iclq_baselines.stacks.env_copies import EnvCopies
from iclq_baselines.stacks.episodes import Script, ScriptedEpisodes
from iclq_baselines.stacks.independence import check_independence
from iclq_baselines.stacks.short_run import (
    SHORT,
    THOROUGH,
    Transition,
    check_agreement,
    run_briefly,
    users_env_moved,
)
from iclq_baselines.stacks.shortcut import NoShortcut, Shortcut
from iclq_baselines.stacks.stack import Stack, generators_of
from iclq_gym.envs.interface import default_conventions, gymnasium_twin
from iclq_gym.envs.layers import is_env
from iclq_gym.envs.single import IclqEnv
from iclq_gym.errors import InputError, warn_user
from iclq_gym.model.arrays import SIGNS, Floats

_FIRST_GAIN_DRAWS = 64


@dataclass(frozen=True)
class PolicyInEnv:
    """What a gap is measured of. Make it with `prepare`."""

    adapter: Adapter
    stack: Stack
    shortcut: Shortcut | None  # one that a short stepped run agrees with
    why_stepped: str  # if there is none
    transitions: list[Transition]  # that run; none was needed if every layer is passive

    @property
    def table(self) -> GainPolicy | None:
        """The policy, if it is a table of gains that reaches the system as it is."""
        policy, shortcut = self.adapter.policy, self.shortcut
        if isinstance(policy, GainPolicy) and shortcut is not None and shortcut.is_identity:
            return policy if policy.conventions == shortcut.conventions else None
        return None

    def require_shortcut(self) -> Shortcut:
        """The shortcut, or NoShortcut with the reason why there is none."""
        if self.shortcut is None:
            raise NoShortcut(self.why_stepped)
        return self.shortcut

    def actor_as_given(self) -> Actor:
        """As `actor`, but a table of gains too sees only what the environment shows."""
        if self.table is not None and self.table.conventions.hides_needed_size:
            raise InputError(
                'observation: "scale_free" hides the |x| that this table of gains needs for the '
                '"control" action. Use another observation, or the "gain" action'
            )
        return Actor(self.adapter, self.require_shortcut())

    def actor(self) -> Actor:
        """The policy as a map from batches of states to controls, or NoShortcut."""
        table = self.table
        if table is None:
            return Actor(self.adapter, self.require_shortcut())
        if not table.conventions.action_map.is_relative:  # it needs |x|, whatever the env shows
            table = GainPolicy(table.gains, replace(table.conventions, observation="state"))
        adapter = Adapter(table, table.conventions.action_map.space(), deterministic=True)
        return Actor(adapter, Shortcut(table.conventions))

    def table_of_gains(self) -> Any:
        """The gains that reach the system, if they are all there is to the policy; or else None."""
        return self.actor().table() if self.table is None else self.table.applied_gains()

    def check_fit_for_stepping(self) -> None:
        """Raise InputError if copies of the stack would not behave as it does."""
        if self.transitions:
            check_independence(self.stack, self.transitions)

    def first_gains(self) -> Floats:
        """The mean gains [regime, side, n] that reach the system at t = 0 and a scalar |x| = 1."""
        if self.table is not None:
            return self.table.applied_gains()[0]
        with suppress(NoShortcut):
            return self.actor().gains_at(1.0, _FIRST_GAIN_DRAWS).mean(axis=2)
        return self._stepped_first_gains(_FIRST_GAIN_DRAWS)

    def _stepped_first_gains(self, draws: int) -> Floats:
        stack, rng = self.stack, np.random.default_rng(0)
        problem = stack.conventions.problem
        regime, side, _ = np.indices((problem.regimes, 2, draws)).reshape(3, -1)
        script = Script.draw(problem, round_up(len(side), stack.width), rng)
        script.regime[0, : len(side)], script.x[0, : len(side)] = regime, SIGNS[side]
        episodes = ScriptedEpisodes(problem, script)
        copies = EnvCopies(stack.template.copy, stack.width, episodes, rng)
        memory = None
        while not episodes.t.all():
            _, memory = copies.step_policy(self.adapter, memory)
        gains = episodes.first_controls[: len(side)]
        return gains.reshape(problem.regimes, 2, draws, -1).mean(axis=2)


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
        allows_memory: Whether wrappers with memory may have a shortcut, if a long run agrees.

    Raises:
        InputError: If the two do not go together, or have no single gap.
    """
    env_or_task = gymnasium_twin(env_or_task)
    if isinstance(policy, GainPolicy) and _is_cut_by_default(policy, env_or_task):
        policy = policy.gains
    if isinstance(policy, np.ndarray | list | tuple):
        env_or_task = _env_for_gains(env_or_task)
        policy = GainPolicy.for_env(policy, env_or_task)
    given = Stack.of(env_or_task)
    policy = owner_of(policy)
    own = training.training_stack(policy, given)
    prepare_on = partial(
        _prepare_on, policy, deterministic=deterministic, allows_memory=allows_memory
    )
    if own is not None and own.wrappers and not given.wrappers:
        scored = _choose_wrappers(policy, own, given, prepare_on)
    else:
        scored = prepare_on(given)
    examples = _examples(scored)
    training.warn_about_normalisation(policy, scored.stack, own, examples)
    scored.adapter.verify(examples, partial(users_env_moved, given))
    return scored


def _is_cut_by_default(policy: GainPolicy, env_or_task: Any) -> bool:
    """Whether no environment is given, and the default one would make the table something else."""
    if is_env(env_or_task) or policy.conventions != default_conventions(env_or_task):
        return False
    return policy.applied_gains() is None


def _env_for_gains(env_or_task: Any) -> Any:
    """Where no environment is given, a vector state's gains are applied uncut, and stay exact."""
    if is_env(env_or_task):
        return env_or_task
    problem = default_conventions(env_or_task).problem
    return problem if problem.system.is_scalar else IclqEnv(problem, "state", "control")


def _choose_wrappers(
    model: Any, own: Stack, given: Stack, prepare_on: Callable[[Stack], PolicyInEnv]
) -> PolicyInEnv:
    """For a bare environment, a model's own wrappers count if they translate for it.

    Those that it can do without, such as sticky actions or random starts, may or may not be meant.
    """
    names = ", ".join(type(layer).__name__ for layer in own.wrappers)
    needs_them = bool(own.normalisers) or not training.fits_spaces(model, given)
    try:
        behind_own = prepare_on(own)
    except InputError as error:
        if needs_them:
            raise InputError(
                f"env: it is bare, and the model's own environment ({names}) cannot serve. Pass a "
                f"new one with only the wrappers that it needs. The fault of its own: {error}"
            ) from None
    else:
        if behind_own.shortcut is not None:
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
    return prepare_on(given)


def _prepare_on(policy: Any, stack: Stack, deterministic: bool, allows_memory: bool) -> PolicyInEnv:
    if isinstance(policy, GainPolicy):
        training.check_same_meaning(policy.conventions, stack.shown_conventions)
    training.check_spaces(policy, stack)
    adapter = Adapter(policy, stack.action_space, deterministic)
    if stack.is_passive:
        return PolicyInEnv(adapter, stack, Shortcut(stack.conventions), "", [])
    transitions = run_briefly(stack, adapter, SHORT)
    try:
        if adapter.takes_masks and any(
            hasattr(type(each), "action_masks") for each in stack.layers
        ):
            raise NoShortcut("the policy asks the environment for its action masks")
        shortcut = Shortcut.propose(stack)
        check_agreement(shortcut, transitions)
        if not allows_memory:
            shortcut.check_no_memory()
        elif shortcut.wrappers_with_memory():
            check_agreement(shortcut, run_briefly(stack, adapter, THOROUGH))
        if isinstance(policy, GainPolicy) and not shortcut.is_identity:
            _check_table_behind(shortcut, policy, transitions[0])
    except NoShortcut as reason:
        return PolicyInEnv(adapter, stack, None, str(reason), transitions)
    return PolicyInEnv(adapter, stack, shortcut, "", transitions)


def _check_table_behind(shortcut: Shortcut, policy: GainPolicy, step: Transition) -> None:
    own = shortcut.conventions.observation_map.encode(step.t, step.regime, step.x)
    pairs = ((own, step.observations), (shortcut.act(step.actions), step.actions))
    if not all(batches.agree(*pair) for pair in pairs):
        warn_user(
            "env: its wrappers change what this table of gains sees or does, and the gap includes "
            "that. For the table's own gap, pass the task's id or an environment without them"
        )
    if policy.conventions.hides_needed_size:
        raise NoShortcut("the policy reads |x| from the environment")


def _examples(scored: PolicyInEnv) -> Batch:
    """Three observations: two first ones that differ, and a later one."""
    if scored.shortcut is not None:
        problem = scored.stack.conventions.problem
        system, t = problem.system, np.array([0, 0, min(1, problem.steps - 1)])
        last_regimes = np.reshape(system.regime_counts, system.regime_shape) - 1
        # Entries that differ, so that no policy gives the same for all by symmetry.
        x = np.linspace(1, 2, system.states).reshape(system.state_shape)
        regime, x = np.multiply.outer([1, 0, 0], last_regimes), np.multiply.outer([-2, 1, 1], x)
        try:
            return scored.shortcut.observe(t, regime, x)
        except NoShortcut:
            pass  # it will come up again, and lead to stepping
    seen = batches.concatenate([step.observations for step in scored.transitions])
    numbers = np.nan_to_num(batches.flatten(seen))
    farthest = np.abs(numbers - numbers[0]).sum(axis=1).argmax()
    return batches.take(seen, np.array([farthest, 0, len(numbers) - 1]))
