"""Every kind of system as blocks that run side by side, and one table of them.

A block has z' = F (z, v) with a random matrix F [m, m + n]. A scalar state is one block with m = 1,
parts are many of those, and matrices are one block with more states. The compiled step, the JAX
step and the estimators' proposals all take the laws and the costs from this table.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from iclq_gym.model.arrays import Floats, Ints, frozen, stack_padded
from iclq_gym.model.noise.matrix_law import MatrixLaw
from iclq_gym.model.polytope import Polytope


class Block(NamedTuple):
    """The first three have an entry for each step, or a single one for all."""

    laws: Sequence[Sequence[MatrixLaw]]  # and within that, one for each regime
    costs: Sequence[Floats]  # quadratic forms in (z, v)
    polytopes: Sequence[Polytope]  # of v / |z|; only a block with m = 1 may be constrained
    terminal: Floats  # [m, m]
    start_z: Floats  # [starts, m], equally likely
    start_regimes: Floats  # the probability of each; those that are not 0 are equal


class BlockTable(NamedTuple):
    """Blocks as flat arrays. What steps or blocks share is stored once.

    Law k has the scenarios first_scenario[k] up to first_scenario[k + 1], and likewise its normal
    terms by first_spread. Blocks are padded to one n: a control that one lacks has no effect.
    """

    law_of: Ints  # [blocks, steps or 1, regimes]
    cost_of: Ints  # [blocks, steps or 1]
    terminal: Floats  # [blocks, m, m]
    start_counts: Ints  # [blocks, 2]: how many entries of the next two are not padding
    start_z: Floats  # [blocks, starts, m]
    start_regimes: Ints  # [blocks, those that are possible]
    costs: Floats  # [costs, m + n, m + n]
    first_scenario: Ints  # [laws + 1]
    first_spread: Ints  # [laws + 1]
    cumulative: Floats  # [scenarios], the running total of probability within each law
    centres: Floats  # [scenarios, m, m + n], the mean of F
    spreads: Floats  # [normal terms, m, m + n], the loading of F on a standard normal
    branch: Ints  # [scenarios], a row of `successors`
    successors: Floats  # [branches, regimes], the running total of the next regime's probability

    @classmethod
    def of(cls, blocks: Sequence[Block]) -> "BlockTable":
        """The table of blocks that all have the same m."""
        laws = _Distinct(law for block in blocks for step in block.laws for law in step)
        costs = _Distinct(cost for block in blocks for cost in block.costs)
        chains = _Distinct(law.successors for law in laws.items)
        first_branch = _first_rows(chains.items)[chains.numbers(k.successors for k in laws.items)]
        regimes = [np.flatnonzero(block.start_regimes) for block in blocks]
        width, spreads = max(map(len, costs.items)), [law.normal_terms() for law in laws.items]
        table = cls(
            law_of=_by_step([[laws.numbers(step) for step in block.laws] for block in blocks]),
            cost_of=_by_step([costs.numbers(block.costs) for block in blocks]),
            terminal=np.array([block.terminal for block in blocks]),
            start_counts=np.array([[len(b.start_z) for b in blocks], [*map(len, regimes)]]).T,
            start_z=stack_padded([block.start_z for block in blocks], None),
            start_regimes=stack_padded(regimes, None),
            costs=stack_padded(costs.items, 0.0),
            first_scenario=_first_rows([law.centres for law in laws.items]),
            first_spread=_first_rows(spreads),
            cumulative=np.concatenate([_running_total(law.probability) for law in laws.items]),
            centres=_joined([law.centres for law in laws.items], width),
            spreads=_joined(spreads, width),
            branch=np.concatenate([*map(np.add, (law.branch for law in laws.items), first_branch)]),
            successors=_running_total(_joined(chains.items, max(c.shape[1] for c in chains.items))),
        )
        return cls(*(frozen(array, array.dtype.type) for array in table))

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The number of blocks, and the m and n of each."""
        _, states, width = self.centres.shape
        return len(self.law_of), states, width - states

    @property
    def most_scenarios(self) -> int:
        """Of any law."""
        return int(np.diff(self.first_scenario).max())

    @property
    def most_terms(self) -> int:
        """The most normal terms of any law."""
        return int(np.diff(self.first_spread).max())


class _Distinct:
    """Numbers some objects, of which many may be one and the same."""

    def __init__(self, objects: Iterable[Any]) -> None:
        self.items = list({id(each): each for each in objects}.values())
        self._number = {id(each): number for number, each in enumerate(self.items)}

    def numbers(self, objects: Iterable[Any]) -> list[int]:
        return [self._number[id(each)] for each in objects]


def _by_step(numbers: list[Any]) -> Ints:
    """[blocks, steps, ...], with a single step if nothing changes."""
    table = stack_padded([np.array(each, np.int64) for each in numbers], None)
    return table if (table != table[:, :1]).any() else table[:, :1]


def _joined(arrays: Sequence[Floats], width: int) -> Floats:
    """One after the other, with zeros up to that length of the last axis."""
    joined = np.zeros((sum(map(len, arrays)), *arrays[0].shape[1:-1], width))
    for first, array in zip(_first_rows(arrays), arrays, strict=False):
        joined[first : first + len(array), ..., : array.shape[-1]] = array
    return joined


def _first_rows(arrays: Sequence[Floats]) -> Ints:
    """Where each starts once they are joined, and where the last ends."""
    return np.cumsum([0, *map(len, arrays)], dtype=np.int64)


def _running_total(probability: Floats) -> Floats:
    """Along the last axis, and ending at exactly 1."""
    running = probability.cumsum(axis=-1)
    return running / running[..., -1:]
