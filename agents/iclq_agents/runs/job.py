"""What decides a run."""

from dataclasses import dataclass
from typing import Any

from iclq_gym.problem import Problem


@dataclass(frozen=True)
class Job:
    """A run that is still to be made. Its settings are whole: no default is added to them."""

    task: str  # the problem's name
    problem: Problem
    agent: str
    seed: int
    settings: dict[str, Any]
    diagnose: bool = False  # it changes what is recorded, and nothing that is learned
