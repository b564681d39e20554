"""The gains of each heuristic. A kind of system may have a module of its name here."""

from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from iclq_gym.problem import Problem


def heuristics_for(problem: Problem) -> Mapping[str, Callable[[Problem], Any]]:
    """By a heuristic's name, the function that gives its feasible gains."""
    module = f"{__package__}.{problem.system.kind}"
    return import_module(module).HEURISTICS if find_spec(module) else {}
