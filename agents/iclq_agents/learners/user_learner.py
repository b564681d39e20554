"""A user's own algorithm, named as module:callable."""

import pkgutil
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from iclq_agents.learners.learner import Diverged, Learner, Tensors
from iclq_agents.learners.training import Training
from iclq_baselines import NoFiniteSolution
from iclq_baselines.gap.measure import table_of
from iclq_baselines.policies.adapter import UnusablePolicy
from iclq_gym.envs.mappings import CLOSEST
from iclq_gym.errors import InputError, NotConverged


def import_object(name: str) -> Any:
    """The object that module:name stands for. The current folder is searched too."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return pkgutil.resolve_name(name)
    except Exception as error:
        raise InputError(f"{name}: cannot be imported ({type(error).__name__}: {error})") from None


@contextmanager
def reporting_faults_of(name: str) -> Iterator[None]:
    """Word a fault in a user's code as bad input, with the line where it arose."""
    try:
        yield
    except UnusablePolicy as error:
        raise InputError(f"{name}: {error}") from error
    except (InputError, Diverged, NoFiniteSolution, NotConverged, OSError, MemoryError):
        raise
    except Exception as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{Path(last.filename).name}, line {last.lineno}"
        raise InputError(f"{name} raised {type(error).__name__}: {error} ({where})") from error


class UserLearner(Learner):
    """Its policy is stored only where it is a table of gains, since nothing is pickled."""

    def __init__(self, training: Training, name: str) -> None:
        super().__init__(training)
        self.name = name

    @property
    def policy(self) -> Any:
        return self.training.last_policy

    def learn(self) -> None:
        with reporting_faults_of(self.name):
            try:
                policy = import_object(self.name)(self.training)
            except (FloatingPointError, OverflowError) as error:
                raise Diverged(str(error)) from error
        if policy is None:
            raise InputError(f"{self.name}: it must return a policy, and returned None")
        self.training.last_policy = policy
        self.training.steps_done = max(self.training.steps_done, self.training.steps)

    def state(self, resumable: bool) -> Tensors:
        table = None if self.policy is None else table_of(self.policy, self.training.scored_env)
        if isinstance(table, tuple):  # one for each part
            return {f"gains.{k}": np.array(own) for k, own in enumerate(table)}
        return {} if table is None else {"gains": np.array(table)}

    def restore(self, tensors: Tensors) -> None:
        if not tensors:
            raise InputError(
                f"{self.name}: its policy is not a table of gains, so the run holds only its "
                "results. Save the policy yourself, or for a scalar state train it with "
                'observation="scale_free"'
            )
        self.training.make_env(observation="state", action="control", mapping=CLOSEST)
        if "gains" in tensors:
            self.training.last_policy = tensors["gains"]
        else:
            self.training.last_policy = [tensors[f"gains.{k}"] for k in range(len(tensors))]
