"""The end of an observation: what it shows of the regime."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iclq_gym.kernels import Calls, kernel
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.systems.belief import BeliefSystem
from iclq_gym.model.systems.system import System


class RegimeCode(ABC):
    """Some numbers, which stand in the last columns."""

    @abstractmethod
    def bounds(self) -> tuple[Floats, Floats]:
        """The least and the largest value of each."""

    @abstractmethod
    def calls(self, regime: Any, out: NDArray[Any]) -> Calls:
        """The calls that write them, from regimes as rows. They may clear the other columns."""

    @abstractmethod
    def read(self, code: Floats) -> Any:
        """The regimes, as far as the numbers show them."""

    def is_intact(self, code: NDArray[Any]) -> bool:
        """Whether the numbers are ones that it could have written."""
        low, high = self.bounds()
        return bool(((low <= code) & (code <= high)).all())


@dataclass(frozen=True)
class OneHot(RegimeCode):
    """A one-hot code for each chain of regimes."""

    counts: tuple[int, ...]
    shape: tuple[int, ...]

    def bounds(self) -> tuple[Floats, Floats]:
        return np.zeros(sum(self.counts)), np.ones(sum(self.counts))

    def calls(self, regime: Any, out: NDArray[Any]) -> Calls:
        first_columns = out.shape[1] - np.cumsum(self.counts[::-1])[::-1]
        if max(self.counts) == 1:  # the code never changes, and a call would slow every step
            out[:, first_columns] = 1
            return []
        return [partial(_write_one_hot, first_columns, regime, out)]

    def read(self, code: Floats) -> Ints:
        by_chain = np.split(code, np.cumsum(self.counts[:-1], dtype=np.int64), axis=1)
        regime = np.column_stack([each.argmax(axis=1) for each in by_chain])
        return regime.reshape(len(code), *self.shape)

    def is_intact(self, code: NDArray[Any]) -> bool:
        return bool(np.isin(code, (0, 1)).all())


@dataclass(frozen=True)
class Evidence(RegimeCode):
    """Some columns of what is known of a hidden regime: the last evidence, or the belief."""

    columns: range
    row_width: int
    least: float
    most: float

    def bounds(self) -> tuple[Floats, Floats]:
        return np.full(len(self.columns), self.least), np.full(len(self.columns), self.most)

    def calls(self, regime: Any, out: NDArray[Any]) -> Calls:
        return [partial(_copy_columns, self.columns.start, len(self.columns), regime, out)]

    def read(self, code: Floats) -> Floats:
        rows = np.zeros((len(code), self.row_width))
        rows[:, self.columns] = code
        return rows


def regime_code(system: System, shows_belief: bool) -> RegimeCode:
    """Where the regime is seen, the belief is its one-hot code."""
    if not isinstance(system, BeliefSystem):
        return OneHot(system.regime_counts, system.regime_shape)
    row = range(system.belief_columns.stop)
    if shows_belief:
        return Evidence(row[system.belief_columns], len(row), 0.0, 1.0)
    # A power of 2, so that the space tells next to nothing of the laws.
    bound = float(2 ** np.ceil(np.log2(max(system.largest_evidence, 1.0))))
    return Evidence(row[system.evidence_columns], len(row), -bound, bound)


@kernel(allocates=False)
def _write_one_hot(first_columns: Ints, regime: Ints, out: NDArray[Any]) -> None:
    flat = out.reshape(-1)
    for k in range(len(flat)):
        flat[k] = 0
    for chain in range(len(first_columns)):
        for i in range(len(out)):
            out[i, np.uint32(first_columns[chain] + regime[i, chain])] = 1


@kernel(allocates=False)
def _copy_columns(first: int, count: int, rows: Floats, out: NDArray[Any]) -> None:
    for j in range(count):
        source, target = np.uint32(first + j), np.uint32(out.shape[1] - count + j)
        for i in range(len(out)):
            out[i, target] = rows[i, source]
