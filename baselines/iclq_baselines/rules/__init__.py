"""The gains of each heuristic, for each kind of system."""

from collections.abc import Callable, Mapping
from typing import Any

from iclq_baselines.rules import matrices, parts, scalar
from iclq_gym.model.systems.matrices import MatrixSystem
from iclq_gym.model.systems.parts import PartsSystem
from iclq_gym.model.systems.scalar import ScalarSystem
from iclq_gym.problem import Problem

Rules = Mapping[str, Callable[[Problem], Any]]
_RULES: dict[type, Rules] = {
    ScalarSystem: scalar.RULES,
    PartsSystem: parts.RULES,
    MatrixSystem: matrices.RULES,
}


def rules_for(problem: Problem) -> Rules:
    """By a heuristic's name, the function that gives its feasible gains."""
    return _RULES[type(problem.system)]
