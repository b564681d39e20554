"""The gains of each heuristic, for each kind of system."""

from collections.abc import Callable, Mapping
from typing import Any

from iclq_baselines.heuristics import matrices, parts, scalar
from iclq_gym.model.systems.matrices import MatrixSystem
from iclq_gym.model.systems.parts import PartsSystem
from iclq_gym.model.systems.scalar import ScalarSystem
from iclq_gym.problem import Problem

Heuristics = Mapping[str, Callable[[Problem], Any]]
_HEURISTICS: dict[type, Heuristics] = {
    ScalarSystem: scalar.HEURISTICS,
    PartsSystem: parts.HEURISTICS,
    MatrixSystem: matrices.HEURISTICS,
}


def heuristics_for(problem: Problem) -> Heuristics:
    """By a heuristic's name, the function that gives its feasible gains."""
    return _HEURISTICS[type(problem.system)]
