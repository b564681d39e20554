"""A few real steps of a policy through its wrappers, and whether they can work on batches."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch, round_up
from iclq_baselines.policies.gain_policy import GainPolicy
from iclq_baselines.policies.policy import Caller
from iclq_baselines.wrapped_envs.batched_wrappers import BatchedWrappers, NeedsStepping
from iclq_baselines.wrapped_envs.controllers import SteppedController
from iclq_baselines.wrapped_envs.env_copies import EnvCopies
from iclq_baselines.wrapped_envs.episodes import Script, ScriptedEpisodes
from iclq_baselines.wrapped_envs.wrapped_env import WrappedEnv
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.systems.system import size_of

_AGREEMENT = 1e-6  # a few roundings of float32
_LEAST_EPISODES = 8
_MOST_STEPS = 5  # of each episode
_MOST_TRANSITIONS = 64  # of all together; a wide vector env still takes two steps


class RecordedStep(NamedTuple):
    """One step of all rows, as the simulators and as the policy had it."""

    t: Ints
    regime: Ints
    x: Floats
    observations: Batch
    actions: Batch
    controls: Floats


@dataclass(frozen=True)
class ShortRun:
    """What such a run showed.

    Attributes:
        steps: The run. None was needed if every layer is passive.
        wrappers: The wrappers on batches, if the run agrees with them.
        why_stepped: Or else the reason, as a clause.
    """

    steps: list[RecordedStep]
    wrappers: BatchedWrappers | None
    why_stepped: str = ""

    @classmethod
    def of(cls, wrapped: WrappedEnv, caller: Caller) -> "ShortRun":
        """Step copies with the policy.

        Raises:
            InputError: If the wrappers change the start or the dynamics.
        """
        gets_masks = caller.policy.takes_masks and wrapped.offers_masks
        if wrapped.is_passive and not gets_masks:
            return cls([], BatchedWrappers(wrapped.env_options))
        steps, table = _run(wrapped, caller), GainPolicy.behind(caller.policy)
        try:
            if gets_masks:
                raise NeedsStepping("the policy asks the environment for its action masks")
            wrappers = BatchedWrappers.propose(wrapped)
            _check_agreement(wrappers, steps)
            wrappers.check_no_memory()
            if table and table.env_options.hides_needed_size and not wrappers.is_identity:
                raise NeedsStepping("the policy reads |x| from the environment")
        except NeedsStepping as reason:
            return cls(steps, None, str(reason))
        return cls(steps, wrappers)

    @property
    def actions(self) -> Batch:
        """All that the policy took."""
        return batches.concatenate([step.actions for step in self.steps])

    def examples(self) -> Batch:
        """Three observations: two first ones that differ, and a later one."""
        if self.wrappers is not None:
            try:
                return _made_up_examples(self.wrappers)
            except NeedsStepping:
                pass  # it will come up again, and lead to stepping
        seen = batches.concatenate([step.observations for step in self.steps])
        numbers = np.nan_to_num(batches.flatten(seen))
        farthest = np.abs(numbers - numbers[0]).sum(axis=1).argmax()
        return batches.take(seen, np.array([farthest, 0, len(numbers) - 1]))


def first_observations(wrapped: WrappedEnv) -> Batch:
    """What the policy sees at the start of an episode, for at least one row."""
    if wrapped.is_passive:
        return batches.take(_made_up_examples(BatchedWrappers(wrapped.env_options)), slice(2))
    rng, problem = np.random.default_rng(0), wrapped.env_options.problem
    episodes = ScriptedEpisodes(problem, Script.draw(problem, wrapped.width, rng, steps=2))
    return EnvCopies(wrapped.template.copy, wrapped.width, episodes, rng).observations


def _made_up_examples(wrappers: BatchedWrappers) -> Batch:
    problem = wrappers.env_options.problem
    system, t = problem.system, np.array([0, 0, min(1, problem.steps - 1)])
    last_regimes = np.reshape(system.regime_counts, system.regime_shape) - 1
    # Entries that differ, so that no policy gives the same for all by symmetry.
    x = np.linspace(1, 2, system.states).reshape(system.state_shape)
    regime, x = np.multiply.outer([1, 0, 0], last_regimes), np.multiply.outer([-2, 1, 1], x)
    return wrappers.observe(t, system.with_evidence(regime), x)


def _run(wrapped: WrappedEnv, caller: Caller) -> list[RecordedStep]:
    """Step copies with the policy, through scripted states."""
    rng, problem = np.random.default_rng(0), wrapped.env_options.problem
    count = round_up(_LEAST_EPISODES, wrapped.width)
    length = min(_MOST_STEPS, max(2, _MOST_TRANSITIONS // count))
    episodes = ScriptedEpisodes(problem, Script.draw(problem, count, rng, steps=length + 1))
    controller, steps = SteppedController(wrapped, caller), []
    controller.begin(episodes, rng)
    while episodes.t.min() < length and not episodes.is_finished.all():
        state = (episodes.t.copy(), episodes.regime.copy(), episodes.x.copy())
        observations = controller.copies.observations
        controller.act()
        controls = episodes.last_controls.copy()
        steps.append(RecordedStep(*state, observations, controller.actions, controls))
    return steps


def _check_agreement(wrappers: BatchedWrappers, steps: list[RecordedStep]) -> None:
    """Raise NeedsStepping unless they give every observation and control of a real run."""
    for t, step in enumerate(steps):
        if (step.t != t).any():
            raise NeedsStepping("a step of the wrappers is not one step of the system")
        seen = wrappers.observe(step.t, step.regime, step.x)
        if not batches.agree(seen, step.observations, _AGREEMENT):
            raise NeedsStepping("its observations are not a function of the state alone")
        actions = batches.flatten(wrappers.act(step.actions))
        if actions.shape != step.controls.shape:
            raise NeedsStepping("its controls are not a function of the action alone")
        controls, _ = wrappers.env_options.action_map.to_controls(t, step.x, actions)
        sizes = (size_of(step.x) + (size_of(step.x) == 0))[:, None]
        if not batches.agree(controls / sizes, step.controls / sizes, _AGREEMENT):
            raise NeedsStepping("its controls are not a function of the action alone")
