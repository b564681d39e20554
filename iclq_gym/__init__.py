"""Constrained linear-quadratic control problems with multiplicative noise, as Gymnasium tasks."""

from typing import TYPE_CHECKING, Any

from iclq_gym.envs.scale_free import ScaleFree, VectorScaleFree
from iclq_gym.errors import InputError, NotConverged
from iclq_gym.formats.sampling import sample_scenarios
from iclq_gym.problem import Problem, load_problem
from iclq_gym.tasks import list_tasks, register_tasks

if TYPE_CHECKING:
    from iclq_gym.histories.reader import read_returns

__all__ = [
    "InputError",
    "NotConverged",
    "Problem",
    "ScaleFree",
    "VectorScaleFree",
    "list_tasks",
    "load_problem",
    "read_returns",
    "sample_scenarios",
]

register_tasks()


def __getattr__(name: str) -> Any:
    if name == "read_returns":  # on first use, since it loads pandas
        from iclq_gym.histories.reader import read_returns

        return read_returns
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
