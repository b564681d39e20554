"""A few real steps of a policy through a stack, and whether a shortcut agrees with them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from iclq_baselines.policies import batches
from iclq_baselines.policies.adapter import Adapter
from iclq_baselines.policies.batches import Batch, round_up
from iclq_baselines.stacks.env_copies import EnvCopies
from iclq_baselines.stacks.episodes import Script, ScriptedEpisodes
from iclq_baselines.stacks.shortcut import NoShortcut, Shortcut
from iclq_baselines.stacks.stack import Stack
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.systems.system import size_of
from iclq_gym.tasks import TIME_LIMIT

_CLOCKS = ("_elapsed_steps", "episode_lengths")  # of TimeLimit and RecordEpisodeStatistics
_AGREEMENT = 1e-6  # a few roundings of float32
_OTHER_X = -0.7312  # times the starting size; any x serves that the environment is unlikely to hold


class RunSize(NamedTuple):
    """How long a run is. A wide vector takes fewer steps, though never fewer than two."""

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


def run_briefly(stack: Stack, adapter: Adapter, size: RunSize = SHORT) -> list[Transition]:
    """Step copies of the stack with the policy, through scripted states.

    Raises:
        InputError: If the stack changes the start or the dynamics.
    """
    rng, problem = np.random.default_rng(0), stack.conventions.problem
    count = round_up(size.least_episodes, stack.width)
    steps = min(size.most_steps, max(2, size.most_transitions // count))
    episodes = ScriptedEpisodes(problem, Script.draw(problem, count, rng))
    transitions: list[Transition] = []
    with users_env_moved(stack):
        copies = EnvCopies(stack.copy, stack.width, episodes, rng)
        memory = None
        adapter.find_form(copies.observations)
        while episodes.t.min() < steps and not episodes.is_finished.all():
            state = (episodes.t.copy(), episodes.regime.copy(), episodes.x.copy())
            observations = copies.observations
            actions, memory = copies.step_policy(adapter, memory)
            controls = episodes.last_controls.copy()
            transitions.append(Transition(*state, observations, actions, controls))
    return transitions


def check_agreement(shortcut: Shortcut, transitions: Sequence[Transition]) -> None:
    """Raise NoShortcut unless the shortcut gives every observation and control of a real run."""
    for t, step in enumerate(transitions):
        if (step.t != t).any():
            raise NoShortcut("a step of the wrappers is not one step of the system")
        seen = shortcut.observe(step.t, step.regime, step.x)
        if not batches.agree(seen, step.observations, _AGREEMENT):
            raise NoShortcut("its observations are not a function of the state alone")
        actions = batches.flatten(shortcut.act(step.actions))
        if actions.shape != step.controls.shape:
            raise NoShortcut("its controls are not a function of the action alone")
        controls, _ = shortcut.conventions.action_map.to_controls(t, step.x, actions)
        sizes = (size_of(step.x) + (size_of(step.x) == 0))[:, None]
        if not batches.agree(controls / sizes, step.controls / sizes, _AGREEMENT):
            raise NoShortcut("its controls are not a function of the action alone")


@contextmanager
def users_env_moved(stack: Stack, share: float = 0.5) -> Iterator[None]:
    """Let the user's own environment seem to be in another state, for a moment.

    Whatever reads that environment, and not the copy that it belongs to, then gives itself away.

    Args:
        stack: The user's environment.
        share: How far through the horizon its clocks are set.
    """
    problem = stack.simulators[0].conventions.problem
    step = round(share * ((problem.horizon or TIME_LIMIT) - 1))
    changes: list[tuple[Any, str, Any]] = []
    for each in stack.simulators:
        changes += [
            (each, "t", np.full_like(each.t, step)),
            (each, "regime", (each.regime + 1) % problem.system.regime_counts),
            (each, "x", np.where(each.x < 0, -1, 1) * _OTHER_X * problem.system.start_size),
        ]
    for layer in stack.layers:
        clocks = {name: vars(layer)[name] for name in _CLOCKS if name in vars(layer)}
        changes += [(layer, name, np.full(np.shape(clocks[name]), step)[()]) for name in clocks]
    saved = [(holder, name, vars(holder)[name]) for holder, name, _ in changes]
    for holder, name, value in changes:
        vars(holder)[name] = value
    try:
        yield
    finally:
        for holder, name, value in saved:
            vars(holder)[name] = value
