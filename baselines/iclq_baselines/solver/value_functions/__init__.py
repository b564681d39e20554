"""V* and Q* of each kind of system."""

from iclq_baselines.solver.value_functions.matrices import MatrixValueFunction
from iclq_baselines.solver.value_functions.parts import PartsValueFunction
from iclq_baselines.solver.value_functions.scalar import ScalarValueFunction
from iclq_baselines.solver.value_functions.value_function import ValueFunction
from iclq_gym.model.systems.matrices import MatrixSystem
from iclq_gym.model.systems.parts import PartsSystem
from iclq_gym.model.systems.scalar import ScalarSystem
from iclq_gym.problem import Problem

_VALUE_FUNCTIONS: dict[type, type[ValueFunction]] = {
    ScalarSystem: ScalarValueFunction,
    PartsSystem: PartsValueFunction,
    MatrixSystem: MatrixValueFunction,
}


def value_function_for(problem: Problem) -> type[ValueFunction]:
    """The class that solves the problem's kind of system."""
    return _VALUE_FUNCTIONS[type(problem.system)]
