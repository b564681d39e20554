"""Notes that an agent has consulted the optimum of the problem that it is learning."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Literal, NamedTuple

from iclq_gym.envs.usage import Usage
from iclq_gym.problem import Problem


class _Agent(NamedTuple):
    problem: Problem
    usage: Usage


# Whose code this thread runs. It is None in a thread that an agent has started.
_CALLER: ContextVar[_Agent | Literal["the run"] | None] = ContextVar("caller", default=None)


def as_agent(problem: Problem, usage: Usage) -> AbstractContextManager[None]:
    """Within this, asking for the problem's optimum is noted in that usage."""
    return _calling_as(_Agent(problem, usage))


def as_run() -> AbstractContextManager[None]:
    """Within this, the run itself measures, and nothing is noted."""
    return _calling_as("the run")


def note_optimum_of(problem: Problem) -> None:
    """Call this before a problem's optimum is handed out."""
    if isinstance(caller := _CALLER.get(), _Agent) and caller.problem == problem:
        caller.usage.consulted_optimum = True


def note_measuring_on(usage: Usage) -> None:
    """Call this before a policy is measured on an environment with that usage, in any thread."""
    if _CALLER.get() != "the run":
        usage.consulted_optimum = True


@contextmanager
def _calling_as(caller: _Agent | Literal["the run"]) -> Iterator[None]:
    token = _CALLER.set(caller)
    try:
        yield
    finally:
        _CALLER.reset(token)
