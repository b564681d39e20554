"""What the training loop needs of a learner."""

from abc import ABC, abstractmethod
from typing import Any

from numpy.typing import NDArray

Tensors = dict[str, NDArray[Any]]


class Diverged(ArithmeticError):
    """The learner's numbers stopped being finite."""


class Learner(ABC):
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
    def restore(self, tensors: Tensors) -> None: ...
