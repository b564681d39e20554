"""The span of some rows, by Gaussian elimination.

An entry counts as 0 if it is only what rounding leaves of the terms that cancel in it. That verdict
is the same in any units, and an entry that is 0 stays so. A rotation would have neither property.
"""

from typing import NamedTuple

import numpy as np

from iclq_gym.model.arrays import Floats

_CANCELLED = 1e-11  # of its terms: a smaller entry is 0
_LEAST_UNIT = 1e-90  # of the largest, so that a product of two stays within float64


class Rows(NamedTuple):
    """Rows, with the size that each entry would have were nothing to cancel in it."""

    entries: Floats
    terms: Floats

    @classmethod
    def exact(cls, entries: Floats) -> "Rows":
        """Rows that were given, and not computed."""
        return cls(entries, np.abs(entries))


class Echelon:
    """A growing span in reduced row echelon form: each row has a 1 where all others have a 0.

    Args:
        units: The size of an entry in each column. They only choose the pivots.
        states: How many columns belong to x. Those of u follow, and are eliminated first, so the
            rows with a pivot in x span all that is implied of x alone.
    """

    def __init__(self, units: Floats, states: int) -> None:
        self.units, self.states = units, states
        self.rows, self.pivots = np.zeros((0, len(units))), np.zeros(0, dtype=np.int64)

    @property
    def is_full(self) -> bool:
        """Whether it spans all of x."""
        return np.count_nonzero(self.pivots < self.states) == self.states

    def add(self, given: Rows) -> Floats:
        """Take in more rows, and return the directions [new, states] that x alone gains by them."""
        before = len(self.rows)
        terms = given.terms + given.terms[:, self.pivots] @ np.abs(self.rows)
        rows = _flushed(given.entries - given.entries[:, self.pivots] @ self.rows, terms)
        while (is_left := rows.any(axis=1)).any() and not self.is_full:
            rows, terms = rows[is_left], terms[is_left]
            chosen, pivot = self._best_pivot(rows, terms)
            row = rows[chosen] / rows[chosen, pivot]
            _eliminate(rows, terms, row, pivot)
            _eliminate(self.rows, np.abs(self.rows), row, pivot)
            self.rows, self.pivots = np.vstack([self.rows, row]), np.append(self.pivots, pivot)
        return self.rows[before:][self.pivots[before:] < self.states, : self.states]

    def _best_pivot(self, rows: Floats, terms: Floats) -> tuple[int, int]:
        """The entry that is largest beside the terms of its row."""
        shares = np.abs(rows) / self.units / (terms / self.units).max(axis=1, keepdims=True)
        first = self.states if rows[:, self.states :].any() else 0
        # The smallest float stands in for a share that underflows.
        shares = np.where(rows == 0, 0.0, shares + np.finfo(float).tiny)[:, first:]
        row, column = np.unravel_index(shares.argmax(), shares.shape)
        return int(row), first + int(column)


def path_units(seeds: Floats, links: Floats) -> Floats:
    """Each entry's size by its strongest path from a seed, where links[i, j] leads from i to j.

    They follow any change of the user's units. An entry that no path reaches has the size 1.
    """
    units, least = seeds, _LEAST_UNIT * seeds.max()
    links = links / max(1.0, np.abs(np.linalg.eigvals(links)).max())  # so that no cycle gains
    for _ in range(len(seeds)):
        reached = (units[:, None] * links).max(axis=0)
        if not (reached > 2 * units).any():
            break
        units = np.maximum(units, np.where(reached > 0, np.maximum(reached, least), 0.0))
    return np.where(units > 0, units, 1.0)


def _eliminate(rows: Floats, terms: Floats, row: Floats, pivot: int) -> None:
    """Clear a column in place, by a row that has a 1 there."""
    at = np.flatnonzero(rows[:, pivot])
    terms[at] = np.maximum(terms[at], np.outer(terms[at, pivot], np.abs(row)))
    rows[at] = _flushed(rows[at] - np.outer(rows[at, pivot], row), terms[at])


def _flushed(rows: Floats, terms: Floats) -> Floats:
    return np.where(np.abs(rows) > _CANCELLED * terms, rows, 0.0)
