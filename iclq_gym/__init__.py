"""Constrained linear-quadratic control problems with multiplicative noise, as Gymnasium tasks."""

from iclq_gym.errors import InputError, NotConverged
from iclq_gym.noise.sampling import sample_scenarios
from iclq_gym.problem import Problem, load_problem
from iclq_gym.tasks import list_tasks, register_tasks

__all__ = [
    "InputError",
    "NotConverged",
    "Problem",
    "list_tasks",
    "load_problem",
    "sample_scenarios",
]

register_tasks()
