"""The directions of the state that matter, in each regime.

A mode may grow for ever if it is never reached, or never charged for. A subspace is held as
orthonormal rows, padded with rows of 0 to [regimes, m, m].
"""

from collections.abc import Callable

import numpy as np

from iclq_baselines.solver.matrices.step import Rows, best_gain, cost_rows, with_state
from iclq_gym.model.arrays import Floats, Ints, square_root
from iclq_gym.model.systems.matrices import MatrixSystem

_NO_DIRECTION = 1e-11  # of the terms that cancel in it: a shorter row spans nothing
_NO_ENTRY = 1e-14  # what rounding leaves of a 0 in a unit row


def full_space(system: MatrixSystem) -> Floats:
    """All directions."""
    return np.tile(np.eye(system.states), (len(system.laws), 1, 1))


def ranks(bases: Floats) -> Ints:
    """The dimension in each regime."""
    return bases.any(axis=2).sum(axis=1)


def observable_subspace(system: MatrixSystem, gains: Floats | None = None) -> Floats:
    """The directions that lead to a cost under these gains [regimes, n, m], or under any."""
    terminal = square_root("cost.terminal", system.terminal).T
    at_the_end = _span(Rows(terminal, np.linalg.norm(terminal, axis=0)))

    def step_back(bases: Floats) -> Floats:
        both = np.hstack([bases, _step_back(system, system.cost_root, bases, gains)])
        return np.array([_span(Rows(rows, np.linalg.norm(rows, axis=0))) for rows in both])

    return _settle(step_back, np.tile(at_the_end, (len(system.laws), 1, 1)))


def lasting(system: MatrixSystem) -> Floats:
    """The directions that no policy brings to 0 in a finite number of steps."""
    no_cost = np.zeros((0, len(system.cost)))
    return _settle(lambda bases: _step_back(system, no_cost, bases, None), full_space(system))


def reachable_subspace(system: MatrixSystem, gains: Floats) -> Floats:
    """The directions that x can take from the start, under these gains [regimes, n, m]."""
    start = _span(Rows(system.start_x, np.linalg.norm(system.start_x, axis=0)))

    def step_forward(bases: Floats) -> Floats:
        found = bases.copy()
        for law, gain, basis in zip(system.laws, gains, bases, strict=True):
            points = with_state(gain) @ basis.T
            moves = (law.factors @ points).swapaxes(1, 2)
            uncancelled = (
                np.abs(law.factors) @ np.abs(with_state(gain)) @ np.abs(basis.T)
            ).swapaxes(1, 2)
            for successor in np.flatnonzero(law.weights.any(axis=0)):
                possible = law.weights[:, successor] > 0
                rows = np.vstack([found[successor], *moves[possible]])
                terms = np.linalg.norm(
                    np.vstack([found[successor], *uncancelled[possible]]), axis=0
                )
                found[successor] = _span(Rows(rows, terms))
        return found

    return _settle(step_forward, np.multiply.outer(system.start_regimes > 0, start))


def within(bases: Floats, outer: Floats) -> Floats:
    """The projection of one subspace onto another."""
    projected = bases @ outer.swapaxes(1, 2) @ outer
    return np.array([_span(Rows(rows, np.ones(len(rows)))) for rows in projected])


def _step_back(
    system: MatrixSystem, cost_root: Floats, bases: Floats, gains: Floats | None
) -> Floats:
    """The directions that cost something now, or that have a next state in the given ones."""
    spans = []
    for regime, law in enumerate(system.laws):
        form = cost_rows(law, cost_root, bases)
        points = with_state(best_gain(form, system.states) if gains is None else gains[regime])
        spans.append(_span(Rows(form.rows @ points, form.terms @ np.abs(points))))
    return np.array(spans)


def _settle(step: Callable[[Floats], Floats], bases: Floats) -> Floats:
    """Repeat a step that only adds directions, or only removes them, until it does neither."""
    for _ in range(bases.shape[0] * bases.shape[1] + 1):
        before, bases = ranks(bases), step(bases)
        if (ranks(bases) == before).all():
            break
    return bases


def _span(form: Rows) -> Floats:
    """The rank is judged with each column in its own units. All of space keeps its own axes."""
    states = form.rows.shape[1]
    scaled = form.rows / np.where(form.terms > 0, form.terms, 1.0)
    _, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
    directions = directions[sizes > _NO_DIRECTION]
    if len(directions) == states:
        return np.eye(states)
    directions[np.abs(directions) < _NO_ENTRY] = 0.0
    basis = np.zeros((states, states))
    basis[: len(directions)] = np.linalg.qr((directions * form.terms).T).Q.T
    return np.where(np.abs(basis) < _NO_ENTRY, 0.0, basis)
