"""V* and Q*. Each kind of system has a module of its name here, with its VALUE_FUNCTION."""

from importlib import import_module

from iclq_baselines.solver.value_functions.value_function import ValueFunction
from iclq_gym.problem import Problem


def value_function_for(problem: Problem) -> type[ValueFunction]:
    """The class that solves the problem's kind of system."""
    return import_module(f"{__name__}.{problem.system.kind}").VALUE_FUNCTION
