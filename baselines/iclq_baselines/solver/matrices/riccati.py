"""The Riccati equation of matrices: backward from a finite horizon, or by policy iteration."""

from typing import NamedTuple

import numpy as np

from iclq_baselines.solver.bellman import OVERFLOW
from iclq_baselines.solver.finite import too_large
from iclq_baselines.solver.infinite import (
    LEAST_MARGIN,
    NoFiniteSolution,
    check_decided,
    too_near_instability,
)
from iclq_baselines.solver.matrices import subspaces
from iclq_baselines.solver.matrices.closed_loop import MatrixLoop
from iclq_baselines.solver.matrices.growth import Growth, stabilising_gains
from iclq_baselines.solver.matrices.step import riccati_step, squares
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Floats, square_root
from iclq_gym.model.systems.matrices import MatrixSystem
from iclq_gym.problem import Problem

_ITERATIONS = 150  # of the policy
_SETTLED = 1e-14  # a relative change in the values that is only rounding
_LARGEST_ERROR = 1e-7  # relative; an iteration that stalls above it has not converged
_LEAST_JUDGED = 1e-20  # of the largest value: the least size against which a change is judged
_MISSES_START = 1e-9  # of the start's size: a smaller part of it in a growing direction is none
_STEADY = 1 + 1e-9  # a growth rate up to this is that of the state which stays at 1


class Solved(NamedTuple):
    values: Floats  # [t, regimes, m, m]
    gains: Floats  # [t, regimes, n, m]


def solve_riccati(problem: Problem, system: MatrixSystem) -> Solved:
    """The optimum of a system, with the problem's horizon and discount.

    The values have a last row for a finite horizon.
    """
    return (_solve_finite if problem.horizon else _solve_infinite)(problem, system)


def _solve_finite(problem: Problem, system: MatrixSystem) -> Solved:
    """Rounding is kept out of the free directions, where a growing mode would make a cost of it."""
    regimes, states = len(system.laws), system.states
    onto_costly = squares(subspaces.observable_subspace(system))
    terminal = square_root("cost.terminal", system.terminal).T
    roots = np.zeros((problem.steps + 1, regimes, states, states))
    roots[-1, :, : len(terminal)] = terminal
    gains = np.empty((problem.steps, regimes, system.controls, states))
    for t in reversed(range(problem.steps)):
        next_roots = np.sqrt(problem.discount) * roots[t + 1]
        roots[t], gains[t] = riccati_step(system.laws, system.cost_root, next_roots)
        roots[t] = roots[t] @ onto_costly
        if np.abs(roots[t]).max() > np.sqrt(OVERFLOW):
            raise too_large(problem)
    return Solved(squares(roots), gains)


def _solve_infinite(problem: Problem, system: MatrixSystem) -> Solved:
    """The least fixed point. It is 0 in the directions that some policy keeps free for ever.

    In the others it is unique, and belongs to the best policy that makes them summable.
    """
    discount, bases = problem.discount, subspaces.observable_subspace(system)
    gains = stabilising_gains(system, bases, discount)
    if isinstance(gains, Growth):
        raise _unbounded(system, gains, discount)
    previous, previous_change = None, np.inf
    for _ in range(_ITERATIONS):
        loop = MatrixLoop(system, gains, bases)
        roots = loop.roots(loop.summation(discount)(loop.c))
        gains = riccati_step(system.laws, system.cost_root, np.sqrt(discount) * roots).gains
        values = squares(roots)
        change = np.inf if previous is None else relative_difference(values, previous)
        if change <= _SETTLED or previous_change <= change <= _LARGEST_ERROR:
            if loop.stability_margin(discount) < LEAST_MARGIN:
                break
            return Solved(values[None], gains[None])
        previous, previous_change = values, change
    raise too_near_instability()


def relative_difference(forms: Floats, others: Floats, least: float = _LEAST_JUDGED) -> float:
    """The largest difference of an entry, in the units of its own row and column.

    A diagonal entry counts as at least `least` times the largest.
    """
    diagonal = forms.diagonal(axis1=-2, axis2=-1)
    units = np.sqrt(np.maximum(diagonal, least * (diagonal.max() or 1.0)))
    return float((np.abs(forms - others) / units[..., None] / units[..., None, :]).max())


def _unbounded(system: MatrixSystem, growth: Growth, discount: float) -> Exception:
    check_decided(growth.bracket, discount)
    at_start = growth.fastest[system.start_regimes > 0] @ system.start_x.T
    if np.abs(at_start).max() <= _MISSES_START * system.largest_start:
        return InputError(
            "horizon: from some states no policy has a finite cost, since E[x^2] grows by a "
            f"factor of {growth.bracket.high:.7g} a step, so V* is no quadratic form. If the start "
            "avoids them, leave those states or regimes out. Or use a finite horizon"
        )
    if system.has_constant and growth.bracket.high <= _STEADY:
        remedy = "Additive noise costs something at every step, so give a discount below 1"
    else:
        remedy = "Give the controls more effect or less noise, lower the discount"
    return NoFiniteSolution(growth.bracket, discount, remedy)
