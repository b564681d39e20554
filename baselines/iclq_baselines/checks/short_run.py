"""A few real steps of a policy through a stack, and whether batched wrappers agree with them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from iclq_baselines.checks.live_env import Kept, users_env_moved, values_kept_by
from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch, round_up
from iclq_baselines.policies.policy import Caller
from iclq_baselines.wrapped_envs.batched_wrappers import BatchedWrappers, NeedsStepping
from iclq_baselines.wrapped_envs.controllers import SteppedController
from iclq_baselines.wrapped_envs.episodes import Script, ScriptedEpisodes
from iclq_baselines.wrapped_envs.wrapped_env import WrappedEnv
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.systems.system import size_of

_AGREEMENT = 1e-6  # a few roundings of float32


class RunSize(NamedTuple):
    """How long a run is. A wide vector env takes fewer steps, though never fewer than two."""

    least_episodes: int
    most_steps: int  # of each episode
    most_transitions: int  # of all together


SHORT = RunSize(least_episodes=8, most_steps=5, most_transitions=64)
THOROUGH = RunSize(least_episodes=256, most_steps=100, most_transitions=2**20)


class Transition(NamedTuple):
    """One step of all rows, as the simulators and as the policy had it."""

    t: Ints
    regime: Ints
    x: Floats
    observations: Batch
    actions: Batch
    controls: Floats
    kept: list[Kept]  # by the wrappers of each copy afterwards, where a regime is hidden


def run_briefly(
    wrapped: WrappedEnv, caller_for: Callable[[Batch], Caller], size: RunSize
) -> list[Transition]:
    """Step copies of the stack with the policy, through scripted states.

    Raises:
        InputError: If the stack changes the start or the dynamics.
    """
    rng, problem = np.random.default_rng(0), wrapped.env_options.problem
    count = round_up(size.least_episodes, wrapped.width)
    steps = min(size.most_steps, max(2, size.most_transitions // count))
    episodes = ScriptedEpisodes(problem, Script.draw(problem, count, rng))
    transitions: list[Transition] = []
    with users_env_moved(wrapped):
        controller = SteppedController(wrapped, caller_for)
        controller.begin(episodes, rng)
        while episodes.t.min() < steps and not episodes.is_finished.all():
            state = (episodes.t.copy(), episodes.regime.copy(), episodes.x.copy())
            observations = controller.copies.observations
            controller.act()
            controls = episodes.last_controls.copy()
            watched = controller.copies.each if problem.system.hides_regime else []
            kept = [values_kept_by(env) for env in watched[: SHORT.least_episodes]]
            transitions.append(Transition(*state, observations, controller.actions, controls, kept))
    return transitions


def check_agreement(wrappers: BatchedWrappers, transitions: Sequence[Transition]) -> None:
    """Raise NeedsStepping unless they give every observation and control of a real run."""
    for t, step in enumerate(transitions):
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
