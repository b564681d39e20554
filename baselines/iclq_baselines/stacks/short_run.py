"""A few real steps of a policy through a stack, and whether a shortcut agrees with them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from iclq_baselines import batches
from iclq_baselines.batches import Batch
from iclq_baselines.policies.adapter import Adapter
from iclq_baselines.stacks.episodes import Script, ScriptedEpisodes
from iclq_baselines.stacks.fleet import Fleet
from iclq_baselines.stacks.shortcut import NoShortcut, Shortcut
from iclq_baselines.stacks.stack import Stack
from iclq_gym.arrays import Floats, Ints

_AGREEMENT = 1e-6  # a few roundings of float32
_OTHER_X = -0.7312  # times the starting size; any x serves that the environment is unlikely to hold


class RunSize(NamedTuple):
    """At least how many episodes a run has, and at most how many steps of each."""

    episodes: int
    steps: int


SHORT = RunSize(episodes=8, steps=5)
THOROUGH = RunSize(episodes=256, steps=100)
_MOST_SHORT_STEPS = 64  # over all rows; a wide vector takes only two steps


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
    count = round_up(size.episodes, stack.width)
    steps = size.steps if size != SHORT else min(size.steps, max(2, _MOST_SHORT_STEPS // count))
    episodes = ScriptedEpisodes(problem, Script.draw(problem, count, rng))
    transitions: list[Transition] = []
    with other_leftover_state(stack):
        fleet = Fleet(stack.copy, stack.width, episodes, rng)
        adapter, memory = adapter.beside(episodes), None
        adapter.find_form(fleet.observations)
        while episodes.t.min() < steps and not episodes.is_finished.all():
            state = (episodes.t.copy(), episodes.regime.copy(), episodes.x.copy())
            observations = fleet.observations
            actions, memory = adapter.act(observations, memory)
            fleet.step(actions)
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
        controls, _ = shortcut.conventions.to_controls(t, step.x, actions)
        sizes = np.abs(step.x)[:, None] + (step.x == 0)[:, None]
        if not batches.agree(controls / sizes, step.controls / sizes, _AGREEMENT):
            raise NoShortcut("its controls are not a function of the action alone")


def round_up(count: int, width: int) -> int:
    """The least multiple of the width that is at least the count."""
    return -(-count // width) * width


@contextmanager
def other_leftover_state(stack: Stack) -> Iterator[None]:
    """Let the user's own environment seem to be in another state, for a moment.

    Whatever reads that environment, and not the copy that it belongs to, then gives itself away.
    """
    problem = stack.simulators[0].conventions.problem
    saved = [(each, each.t, each.regime, each.x) for each in stack.simulators]
    for simulator, t, regime, x in saved:
        simulator.t, simulator.regime = (t + 1) % problem.steps, (regime + 1) % problem.regimes
        simulator.x = np.where(x < 0, -1, 1) * _OTHER_X * problem.start_size
    try:
        yield
    finally:
        for simulator, t, regime, x in saved:
            simulator.t, simulator.regime, simulator.x = t, regime, x
