"""The directions of the state that matter, in each regime.

A mode may grow for ever if it is never reached, or never charged for.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from iclq_baselines.solver.matrices.echelon import Echelon, Rows, path_units
from iclq_baselines.solver.matrices.step import with_state
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.systems.matrices import MatrixSystem

_MISSES_START = 1e-9  # of the terms that cancel in it: a smaller part of a start is none


class Subspace(NamedTuple):
    """Coordinates for some directions. Both maps are [regimes, m, m], padded with zeros.

    Unless it is `changed`, each coordinate stands for one of the states. So none mixes states of
    very different sizes.
    """

    from_state: Floats  # the coordinates are from_state @ x
    to_state: Floats  # to_state @ coordinates is an x that has them
    units: Floats  # [regimes, m]: a coordinate's rough size is 1 over this, in any units

    @classmethod
    def of(cls, spans: Sequence[Echelon]) -> "Subspace":
        """The coordinates that each regime's rows give x."""
        states = spans[0].states
        from_state, to_state = np.zeros((2, len(spans), states, states))
        units = np.ones((len(spans), states))
        for regime, span in enumerate(spans):
            in_order = np.argsort(span.pivots)[: np.count_nonzero(span.pivots < states)]
            pivots, rows = span.pivots[in_order], span.rows[in_order]
            from_state[regime, : len(rows)] = rows[:, :states]
            to_state[regime, pivots, np.arange(len(rows))] = 1.0
            units[regime, : len(rows)] = span.units[pivots]
        return cls(from_state, to_state, units)

    @property
    def size_roots(self) -> Floats:
        """The roots [regimes, m, m] of the squared size of the part of x that is seen."""
        return self.units[:, :, None] * self.from_state

    @property
    def ranks(self) -> Ints:
        """The dimension in each regime."""
        return self.from_state.any(axis=2).sum(axis=1)

    @property
    def is_full(self) -> bool:
        """Whether it has all directions in all regimes."""
        return bool(self.from_state.any(axis=2).all())

    def changed(self, T: Floats, inverse: Floats) -> "Subspace":
        """The same directions in coordinates T z of size 1. T must keep the padding apart."""
        return Subspace(T @ self.from_state, self.to_state @ inverse, np.ones(self.units.shape))

    def seen(self, rows: Floats) -> Floats:
        """Rows [regimes, rows, m] as they act on these coordinates, and on nothing else."""
        return rows @ self.to_state @ self.from_state


class Costly(NamedTuple):
    """The directions that lead to a cost under any policy, and how to keep the others free."""

    subspace: Subspace
    free_gains: Floats  # [regimes, n, m], which are 0 on `subspace.to_state`

    def keeping_free(self, gains: Floats) -> Floats:
        """These gains in the costly directions, with no rounding that would stir the others."""
        return gains if self.subspace.is_full else self.subspace.seen(gains) + self.free_gains


def full_space(system: MatrixSystem) -> Subspace:
    """All directions."""
    identity = np.tile(np.eye(system.states), (len(system.laws), 1, 1))
    units = np.tile(_cost_units(system)[: system.states], (len(system.laws), 1))
    return Subspace(identity, identity, units)


def costly_directions(system: MatrixSystem) -> Costly:
    """Those that no policy keeps free of cost for ever."""
    m = system.states
    free_gains = np.zeros((len(system.laws), system.controls, m))
    if _charges_everything(system):
        return Costly(full_space(system), free_gains)
    spans = _observed_spans(system, None)
    for gain, span in zip(free_gains, spans, strict=True):
        gain[span.pivots[span.pivots >= m] - m] = -span.rows[span.pivots >= m, :m]
    return Costly(Subspace.of(spans), free_gains)


def observable_subspace(system: MatrixSystem, gains: Floats) -> Subspace:
    """The directions that lead to a cost under these gains [regimes, n, m]."""
    if _charges_everything(system):
        return full_space(system)
    return Subspace.of(_observed_spans(system, gains))


def lasting(system: MatrixSystem) -> Subspace:
    """The directions that no policy brings to 0 in a finite number of steps."""
    units, subspace = _cost_units(system), full_space(system)
    while True:
        spans = [Echelon(units, system.states) for _ in system.laws]
        for regime, span in enumerate(spans):
            span.add(_rows_before(system, regime, subspace.from_state))
        if not (narrower := Subspace.of(spans)).ranks.sum() < subspace.ranks.sum():
            return subspace
        subspace = narrower


def reachable_subspace(system: MatrixSystem, gains: Floats) -> Subspace:
    """The directions that x can take from the start, under these gains [regimes, n, m]."""
    starts = [
        system.start_x if chance > 0 else system.start_x[:0] for chance in system.start_regimes
    ]
    return _reachable_from(starts, system, gains)


def without_constant(reachable: Subspace, system: MatrixSystem, gains: Floats) -> Subspace:
    """The same, but for any state that stays at 1."""
    if not system.has_constant:
        return reachable
    return _reachable_from(
        reachable.to_state.mT / reachable.units[:, :, None] * (1 - np.eye(system.states)[-1]),
        system,
        gains,
    )


def within(observable: Subspace, reachable: Subspace) -> Subspace:
    """The directions that are reached, and told apart by what they cost."""
    if reachable.is_full:
        return observable
    spans = []
    for rows, columns in zip(observable.size_roots, reachable.to_state, strict=True):
        terms = np.abs(rows) @ np.abs(columns)
        spans.append(Echelon(np.where(terms.any(axis=0), terms.max(axis=0), 1.0), len(rows)))
        spans[-1].add(Rows(rows @ columns, terms))
    inner = Subspace.of(spans)
    return inner._replace(
        from_state=inner.from_state @ reachable.from_state,
        to_state=reachable.to_state @ inner.to_state,
    )


def misses_start(system: MatrixSystem, directions: Floats) -> bool:
    """Whether no start has a part along these rows [regimes, rows, m]."""
    rows, x = directions[system.start_regimes > 0], system.start_x.T
    return bool((np.abs(rows @ x) <= _MISSES_START * (np.abs(rows) @ np.abs(x))).all())


def _charges_everything(system: MatrixSystem) -> bool:
    return len(system.cost_root) == len(system.cost)


def _observed_spans(system: MatrixSystem, gains: Floats | None) -> list[Echelon]:
    """The rows in (x, u) that must be 0 if nothing is ever to be paid."""
    m, units = system.states, _cost_units(system, gains)
    # A form has the span of its root, and no rounding where it should have a 0.
    charged = np.vstack([system.cost, np.pad(system.terminal, ((0, 0), (0, system.controls)))])
    spans = [Echelon(units, m) for _ in system.laws]
    for span, gain in zip(spans, [] if gains is None else gains, strict=False):
        span.add(Rows.exact(np.hstack([-gain, np.eye(len(gain))])))
    seeds = [charged] * len(spans)
    _close(spans, seeds, lambda regime, directions: _rows_before(system, regime, directions))
    return spans


def _rows_before(system: MatrixSystem, regime: int, directions: Floats) -> Rows:
    """The rows in (x, u) that give the next state's part along directions [regimes, rows, m]."""
    law = system.laws[regime]
    return Rows(law.expected_rows(directions), law.absolute.expected_rows(np.abs(directions)))


def _reachable_from(
    starts: Sequence[Floats] | Floats, system: MatrixSystem, gains: Floats
) -> Subspace:
    def next_states(successor: int, directions: Floats) -> Rows:
        each = [
            Rows(
                law.next_points(rows @ with_state(gain).T, successor),
                law.absolute.next_points(np.abs(rows) @ np.abs(with_state(gain)).T, successor),
            )
            for law, gain, rows in zip(system.laws, gains, directions, strict=True)
            if rows.any()
        ]
        return Rows(*map(np.vstack, zip(*each, strict=True)))

    sizes = np.pad(np.abs(np.vstack(list(starts))).max(axis=0), (0, system.controls))
    units = path_units(sizes, _links(system, gains).T)[: system.states]
    spans = [Echelon(units, system.states) for _ in system.laws]
    _close(spans, starts, next_states)
    # These rows are states, and not forms on states, so the two maps change places.
    spanned = Subspace.of(spans)
    return Subspace(spanned.to_state.mT, spanned.from_state.mT, 1 / spanned.units)


def _close(
    spans: list[Echelon], seeds: Sequence[Floats] | Floats, implied: Callable[[int, Floats], Rows]
) -> None:
    """Add the seeds to each regime's span, and then all that new directions imply for it."""
    states = spans[0].states
    gained = [span.add(Rows.exact(rows)) for span, rows in zip(spans, seeds, strict=True)]
    while most := max(map(len, gained)):
        directions = np.zeros((len(spans), most, states))
        for padded, rows in zip(directions, gained, strict=True):
            padded[: len(rows)] = rows
        gained = [
            directions[0, :0] if span.is_full else span.add(implied(regime, directions))
            for regime, span in enumerate(spans)
        ]


def _cost_units(system: MatrixSystem, gains: Floats | None = None) -> Floats:
    """About the root of the cost that each entry of (x, u) leads to."""
    weights = system.cost.diagonal().copy()
    weights[: system.states] += system.terminal.diagonal()
    return path_units(np.sqrt(weights), _links(system, gains))


def _links(system: MatrixSystem, gains: Floats | None) -> Floats:
    """How strongly each entry of (x, u) follows from each: x from the last step, and u from x."""
    m, links = system.states, np.zeros(system.cost.shape)
    for law in system.laws:
        links[:m] = np.maximum(links[:m], law.absolute.factors.max(axis=0))
        if law.additive is not None:
            links[:m, m - 1] += np.linalg.norm(law.additive, axis=0)
    if gains is not None:
        links[m:, :m] = np.abs(gains).max(axis=0)
    return links
