"""What the training loop needs of a learner."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from numpy.typing import NDArray

from iclq_agents.learners.training import Training
from iclq_gym.errors import warn_user
from iclq_gym.problem import Problem

Tensors = dict[str, NDArray[Any]]
_REFUSAL_OF_TORCH = re.compile(
    r"Expected (parameter \w+|value) (.*) invalid values:(.*)", re.DOTALL
)


class Diverged(ArithmeticError):
    """The learner's numbers stopped being finite."""


@contextmanager
def noticing_divergence() -> Iterator[None]:
    """Raise Diverged where torch refuses a distribution, in learning or in measuring.

    It does that for a mean of NaN, and for a deviation that has gone to 0.
    """
    try:
        yield
    except ValueError as error:
        cause: BaseException = error
        while cause.__cause__ is not None:  # a fault in a policy is reworded on its way here
            cause = cause.__cause__
        refusal = _REFUSAL_OF_TORCH.match(str(cause))
        if refusal is None or not _shows_divergence(*refusal.groups()):
            raise
        raise Diverged(f"the policy's distribution has an invalid {refusal[1]}") from error


def _shows_divergence(what: str, constraint: str, values: str) -> bool:
    """A negative deviation, or an action outside the support, is a fault in the code instead."""
    has_collapsed = what == "parameter scale" and not re.search(r"(?<!e)-\d", values)
    return has_collapsed or "nan" in values or "Real()" in constraint  # only NaN is not real


class SettingKeys(NamedTuple):
    """The settings that a learner reads."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()


class Learner(ABC):
    """An algorithm, from its start or from stored arrays up to its budget."""

    def __init__(self, training: Training) -> None:
        self.training = training

    @classmethod
    def setting_keys(cls, **description: Any) -> SettingKeys | None:
        """Its settings, given the rest of its agent's file; None if it takes any."""
        return None

    @classmethod
    def why_unfit(cls, problem: Problem) -> str | None:
        """The reason why it cannot run on a problem of this kind and size, or None if it can."""
        return None

    @property
    @abstractmethod
    def policy(self) -> Any:
        """Anything that measure_gap takes, or None while there is none."""

    @abstractmethod
    def learn(self) -> None:
        """Train up to the budget, reporting along the way."""

    @abstractmethod
    def state(self, resumable: bool) -> Tensors:
        """The arrays that `restore` needs; with `resumable`, also the bulky ones."""

    @abstractmethod
    def restore(self, tensors: Tensors) -> None:
        """Take up the state that `state` gave."""

    def can_go_on_from(self, tensors: Tensors) -> bool:
        """False if it would learn worse from that state than from none."""
        return True

    def may_take(self, steps: int) -> bool:
        """Whether it may take so many steps more. Outside a protocol, it finishes its rollout."""
        return self.training.protocol is None or steps <= self.training.steps_left

    def warn_of_no_learning(self, steps: int, cause: str = "") -> None:
        """Warn that `steps` steps changed no weight. `cause` is a clause with its comma."""
        warn_user(
            f"nothing was learned in {steps:,} steps{cause}. Give the agent more steps or fewer "
            "num_envs, and a learning rate above 0"
        )

    def log(self, steps: int, metrics: dict[str, float]) -> None:  # noqa: B027
        """Add metrics to the learner's own log, if it keeps one."""

    def close_log(self) -> None:  # noqa: B027
        """Finish that log, after the run's last metrics."""
