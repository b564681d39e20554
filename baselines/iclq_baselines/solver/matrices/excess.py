"""The exact excess cost of a linear policy.

It is the sum, over steps and regimes, of the trace of E[x x'; regime] times the policy's advantage,
which is a form in x.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from iclq_baselines.solver.bellman import OVERFLOW
from iclq_baselines.solver.certificate import LARGEST_RESIDUAL
from iclq_baselines.solver.excess import BREAKDOWN_STEPS, Excess
from iclq_baselines.solver.infinite import LEAST_MARGIN
from iclq_baselines.solver.matrices import subspaces
from iclq_baselines.solver.matrices.closed_loop import MatrixLoop
from iclq_baselines.solver.matrices.krylov import OutOfSteps
from iclq_baselines.solver.matrices.step import with_state
from iclq_gym.errors import NotConverged
from iclq_gym.model.arrays import Floats
from iclq_gym.model.systems.matrices import MatrixSystem
from iclq_gym.problem import Problem

_INFINITE_EXCESS = 1e150  # far enough below OVERFLOW that no cut moment goes unnoticed
_MOST_CANCELLED = 1e10  # times the cost: the rounding of larger terms would reach its sixth digit
_CLEARLY = 1e-4  # a radius that is further above 1 / discount is no accident of rounding


class Advantage(NamedTuple):
    """The form D'CD in x, for gains that are D [..., n, m] from the optimal ones."""

    deviation: Floats
    curvature: Floats  # C, as [..., n, n]

    def form(self, to_state: Floats | None = None) -> Floats:
        """In x, or in the coordinates that this map takes to x."""
        seen = self.deviation if to_state is None else self.deviation @ to_state
        return seen.mT @ self.curvature @ seen


def over_finite_horizon(
    problem: Problem, gains: Floats, advantage: Advantage, optimal_cost: float
) -> Excess:
    """For gains [t, regime, n, m]."""
    system, advantages = MatrixSystem.of(problem.system), advantage.form()
    moments, products = system.start_moments(), np.empty(advantages.shape)
    for t, table in enumerate(gains):
        products[t] = moments * advantages[t]
        by_regime = zip(system.laws, map(with_state, table), moments, strict=True)
        later = np.sum([law.next_moments(T @ X @ T.T) for law, T, X in by_regime], axis=0)
        # A mode that costs nothing may grow past any bound.
        moments = (problem.discount * later).clip(-OVERFLOW, OVERFLOW)
    terms = products.sum(axis=(2, 3)).clip(0.0)
    if not terms.sum() < _INFINITE_EXCESS:
        return Excess(np.inf)
    if np.abs(products).sum() > _MOST_CANCELLED * (terms.sum() + (optimal_cost or 1.0)):
        raise NotConverged(
            "x grows so far in directions that cost nothing that rounding hides the cost"
        )
    return Excess(terms.sum(), breakdown=terms)


def over_infinite_horizon(
    problem: Problem, gains: Floats, advantage: Advantage, optimal_cost: float
) -> Excess:
    """For gains [regime, n, m]."""
    system, discount = MatrixSystem.of(problem.system), problem.discount
    reachable = subspaces.reachable_subspace(system, gains)
    rate = None
    with suppress(OutOfSteps):  # the cost does not need it
        rate = _growth_within(reachable, system, gains)
    if not advantage.deviation.any():
        return Excess(0.0, breakdown=np.zeros((BREAKDOWN_STEPS, len(gains))), growth_rate=rate)
    counted = subspaces.within(subspaces.observable_subspace(system, gains), reachable)
    loop = MatrixLoop(system, gains, counted).conditioned(discount)
    radius = rate if counted.is_full and not system.has_constant else None
    is_clearly_unstable = radius is not None and discount * radius > 1 + _CLEARLY
    if is_clearly_unstable or not loop.stability_margin(discount):
        if discount * (radius or loop.spectral_radius()) < 1 - LEAST_MARGIN:
            raise _hidden_by_rounding()
        return Excess(np.inf, growth_rate=rate)
    operator, terms = loop.operator, np.empty((BREAKDOWN_STEPS, len(gains)))
    masses = operator.pack_moments(system.start_moments())
    packed = operator.pack(advantage.form(operator.subspace.to_state))
    for t in range(BREAKDOWN_STEPS - 1):
        terms[t] = np.bincount(operator.regime_of, masses * packed, len(gains))
        masses = discount * loop.step(masses, forward=True)
    later = loop.summation(masses, discount, forward=True, passes=3)
    terms[-1] = np.bincount(operator.regime_of, later.total * packed, len(gains))
    terms = terms.clip(0.0)
    if not abs(later.correction @ packed) <= LARGEST_RESIDUAL * (terms.sum() + optimal_cost):
        raise _hidden_by_rounding()
    return Excess(terms.sum(), breakdown=terms, growth_rate=rate)


def growth_from_start(system: MatrixSystem, gains: Floats) -> float:
    """The factor on E[x^2] a step under gains [regime, n, m], in the long run."""
    return _growth_within(subspaces.reachable_subspace(system, gains), system, gains)


def _growth_within(reachable: subspaces.Subspace, system: MatrixSystem, gains: Floats) -> float:
    """The state that stays at 1 is left out, or no loop with additive noise would be stable."""
    moving = subspaces.without_constant(reachable, system, gains)
    return MatrixLoop(system, gains, moving).spectral_radius()


def _hidden_by_rounding() -> NotConverged:
    return NotConverged("the policy is stable, but rounding hides its cost")
