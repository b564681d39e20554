"""The Riccati equation of matrices: backward from a finite horizon, or by policy iteration."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from iclq_baselines.solver.bellman import OVERFLOW
from iclq_baselines.solver.finite import too_large
from iclq_baselines.solver.infinite import NoFiniteSolution, check_decided
from iclq_baselines.solver.matrices.closed_loop import MatrixLoop
from iclq_baselines.solver.matrices.growth import Growth
from iclq_baselines.solver.matrices.stabilising import stabilising_gains
from iclq_baselines.solver.matrices.step import best_gains, riccati_step, squares
from iclq_baselines.solver.matrices.subspaces import Costly, costly_directions, misses_start
from iclq_gym.errors import InputError, NotConverged
from iclq_gym.model.arrays import Floats, square_root
from iclq_gym.model.systems.matrices import MatrixSystem
from iclq_gym.problem import Problem

_ITERATIONS = 150  # of the policy
_SETTLED = 1e-9  # a relative change in the values after which only its square is left
_LARGEST_ERROR = 1e-7  # relative; an iteration that stalls above it has not converged
_FAR_LOWER = 100  # values that fell by this factor would keep the rounding of the earlier ones
_STEADY = 1 + 1e-9  # a growth rate up to this is that of the state which stays at 1


class Solved(NamedTuple):
    values: Floats  # [t, regimes, m, m]
    gains: Floats  # [t, regimes, n, m]


def solve_riccati(problem: Problem, system: MatrixSystem) -> Solved:
    """The optimum of a system, with the problem's horizon and discount.

    The values have a last row for a finite horizon.
    """
    if problem.horizon is None:
        return solve_stationary(system, problem.discount)
    return _solve_finite(problem, system)


def _solve_finite(problem: Problem, system: MatrixSystem) -> Solved:
    """Rounding is kept out of the free directions, where a growing mode would make a cost of it."""
    regimes, states = len(system.laws), system.states
    costly = costly_directions(system).subspace
    terminal = square_root("cost.terminal", system.terminal).T
    roots = np.zeros((problem.steps + 1, regimes, states, states))
    roots[-1, :, : len(terminal)] = terminal
    gains = np.empty((problem.steps, regimes, system.controls, states))
    for t in reversed(range(problem.steps)):
        next_roots = np.sqrt(problem.discount) * roots[t + 1]
        roots[t], gains[t] = riccati_step(system.laws, system.cost_root, next_roots)
        roots[t] = costly.seen(roots[t])
        if np.abs(roots[t]).max() > np.sqrt(OVERFLOW):
            raise too_large(problem)
    return Solved(squares(roots), gains)


def solve_stationary(system: MatrixSystem, discount: float) -> Solved:
    """The least fixed point. It is 0 in the directions that some policy keeps free for ever.

    In the others it is unique, and belongs to the best policy that makes them summable.
    """
    costly = costly_directions(system)
    gains = stabilising_gains(system, costly.subspace, discount)
    if isinstance(gains, Growth):
        raise _unbounded(system, gains, discount)
    previous_change = np.inf
    for solved, change in iterate_policy(system, costly, gains, discount):
        if change <= _SETTLED or previous_change <= change <= _LARGEST_ERROR:
            return solved
        previous_change = change
    raise lost_in_rounding()


def lost_in_rounding() -> NotConverged:
    """The error for a fixed point that rounding would spoil."""
    return NotConverged(
        "the optimal policy is too near instability for its cost to be computed, or the states "
        "cancel too much, as in a companion form of high order. Use a modal or balanced "
        "realisation, lower the discount, or take a finite horizon"
    )


def iterate_policy(
    system: MatrixSystem, costly: Costly, gains: Floats, discount: float
) -> Iterator[tuple[Solved, float]]:
    """From summable gains: their values with better gains, and the values' relative change.

    It ends early if rounding makes the gains unstable.
    """
    values, subspace = None, costly.subspace
    for _ in range(_ITERATIONS):
        loop = MatrixLoop(system, gains, subspace).conditioned(discount)
        if loop.operator.subspace is not subspace:
            values, subspace = None, loop.operator.subspace
        summed = loop.summation(loop.c, discount, start=values, passes=1)
        if (change := loop.relative_change(summed)) > _FAR_LOWER:
            summed = loop.summation(loop.c, discount)
        if not np.isfinite(values := summed.total).all():
            return
        roots = loop.roots(values)
        best = best_gains(system.laws, system.cost_root, np.sqrt(discount) * roots)
        gains = costly.keeping_free(best)
        yield Solved(squares(roots)[None], gains[None]), change


def _unbounded(system: MatrixSystem, growth: Growth, discount: float) -> Exception:
    check_decided(growth.bracket, discount)
    if misses_start(system, growth.fastest):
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
