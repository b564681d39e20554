"""The one probe that writes to the user's own environment, and puts it back.

A policy or a wrapper may read that environment through a global variable, and not the copy that is
being stepped. Its gap would then be wrong, and only a change of the environment gives it away.
"""

import copy
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Number
from typing import Any

import numpy as np

from iclq_baselines.wrapped_envs.wrapped_env import WrappedEnv
from iclq_gym.envs.layers import layers_down_to_first_env
from iclq_gym.tasks import TIME_LIMIT

_CLOCKS = ("_elapsed_steps", "episode_lengths")  # of TimeLimit and RecordEpisodeStatistics
_OTHER_X = -0.7312  # times the starting size; any x serves that the environment is unlikely to hold


Kept = dict[tuple[type, str], Any]  # by a wrapper's class and the name of its attribute


def values_kept_by(env: Any) -> Kept:
    """What its wrappers now hold of the kinds in which one would note an episode's state."""
    return {
        (type(layer), name): copy.copy(value)
        for layer in layers_down_to_first_env(env)
        for name, value in vars(layer).items()
        if isinstance(value, Number | np.ndarray | dict | list)
    }


@contextmanager
def users_env_moved(
    wrapped: WrappedEnv, share: float = 0.5, kept: Sequence[Kept] = ()
) -> Iterator[None]:
    """Let the user's own environment seem to be in another state, for a moment.

    Its arrays are never written to. Others stand in for them, until the end or until Ctrl-C.

    Args:
        wrapped: The user's environment.
        share: How far through the horizon its clocks are set.
        kept: What copies of its wrappers have held. Its own seem to hold some of that.
    """
    problem = wrapped.simulators[0].env_options.problem
    system = problem.system
    step = round(share * ((problem.horizon or TIME_LIMIT) - 1))
    changes: list[tuple[Any, dict[str, Any]]] = []
    for each in wrapped.simulators:
        moved = {
            "t": np.full_like(each.t, step),
            "regime": system.with_evidence((each.true_regime() + 1) % system.regime_counts),
            "x": np.where(each.x < 0, -1, 1) * _OTHER_X * system.start_size,
            "_step": None,  # its calls are bound to the true arrays
        }
        changes.append((vars(each), moved))
    for layer in map(vars, wrapped.layers):
        clocks = layer.keys() & _CLOCKS
        changes.append((layer, {name: np.full(np.shape(layer[name]), step)[()] for name in clocks}))
    for layer in wrapped.wrappers:
        changes.append((vars(layer), _other_values(layer, kept, share)))
    saved = [(attributes, {name: attributes[name] for name in new}) for attributes, new in changes]

    def put_back() -> None:
        for attributes, old in saved:
            attributes.update(old)

    with _first_on_interrupt(put_back):
        try:
            for attributes, new in changes:
                attributes.update(new)
            yield
        finally:
            put_back()


def _other_values(layer: Any, kept: Sequence[Kept], share: float) -> dict[str, Any]:
    """For each attribute that was seen with other values, one of those."""
    chosen = {}
    for name, value in vars(layer).items():
        seen = [each[type(layer), name] for each in kept if (type(layer), name) in each]
        if others := [each for each in seen if repr(each) != repr(value)]:
            chosen[name] = others[round(share * (len(others) - 1))]
    return chosen


@contextmanager
def _first_on_interrupt(action: Callable[[], None]) -> Iterator[None]:
    """Ctrl-C can cut a `finally` short, so its handler itself takes the action before it raises."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield  # it raises nothing here
        return

    def handle(*arguments: Any) -> None:
        action()
        signal.signal(signal.SIGINT, previous)
        previous(*arguments)

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
