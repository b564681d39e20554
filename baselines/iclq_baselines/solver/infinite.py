"""The least fixed point of the Riccati equations, by policy iteration.

The pairs fall in three groups: those with a policy that costs nothing for ever, those whose
growth rate makes every policy's cost infinite, and the rest, where the fixed point is unique.
"""

import numpy as np

from iclq_baselines.solver.bellman import Minimiser, Sweep, first_gains, sweep
from iclq_baselines.solver.closed_loop import (
    close_loop,
    geometric_sum,
    is_summable,
    spectral_radius,
)
from iclq_baselines.solver.growth import Bracket, layers
from iclq_gym.errors import NotConverged
from iclq_gym.model.arrays import Bools, Floats
from iclq_gym.model.stage import Stage
from iclq_gym.problem import Problem

_FREE = 1e-26  # of the step cost: the square of a gain's rounding, so a smaller cost is none
_ITERATIONS = 150  # of the policy
_VALUE_ROUNDING = 1e-14  # relative, before the margin of stability magnifies it
LEAST_MARGIN = 1e-9  # rounding, divided by a smaller margin, would reach the seventh digit


class NoFiniteSolution(ArithmeticError):
    """Every feasible policy has an infinite cost.

    Args:
        bracket: A lower and an upper bound on the growth rate.
        discount: The problem's discount.
        remedy: What the message suggests, before a finite horizon.

    Attributes:
        growth_rate: The least factor by which any policy multiplies E[x^2] a step.

    Examples:
        >>> try:
        ...     solve(Problem.from_arrays(horizon="infinite", A=2, B=0, R=1, q=1))
        ... except NoFiniteSolution as error:
        ...     print(error.growth_rate)
        4.0
    """

    def __init__(
        self,
        bracket: tuple[float, float],
        discount: float = 1.0,
        remedy: str = "Loosen the constraint, lower the discount",
    ) -> None:
        super().__init__(bracket, discount, remedy)
        self.bracket, self.discount, self._remedy = tuple(bracket), discount, remedy
        self.growth_rate = bracket[1]

    def __str__(self) -> str:
        return (
            "no policy has a finite cost: under every feasible policy E[x^2] grows by a factor of "
            f"at least {self.growth_rate:.7g} a step, and a finite cost needs less than "
            f"{1 / self.discount:.7g}. {self._remedy} or use a finite horizon"
        )


def solve_infinite(problem: Problem, minimiser: Minimiser) -> Sweep:
    """The values [regime, side] and gains of an infinite horizon, or NoFiniteSolution."""
    stage, discount = problem.stage(0), problem.discount
    free, gains = _free_pairs(stage)
    unbounded = np.zeros_like(free)
    for layer in layers(stage, ~free, discount):
        if is_summable(discount, layer.bracket.high):
            gains[layer.pairs] = layer.gains[layer.pairs]
            continue
        check_decided(layer.bracket, discount)
        if problem.start_moments()[layer.pairs].any():
            raise NoFiniteSolution(layer.bracket, discount)
        unbounded |= layer.pairs
    finite = ~free & ~unbounded
    return _iterate_policy(stage, discount, gains, finite, unbounded, minimiser)


def _free_pairs(stage: Stage) -> tuple[Bools, Floats]:
    """The largest set of pairs in which some policy stays at no cost, and that policy."""
    gains = first_gains(stage)
    free = np.ones(gains.shape[:2], dtype=np.bool_)
    rounding = _FREE * max(stage.cost.q, float(stage.cost(np.ones(1), gains[0, :1])[0]))
    while free.any():
        values, gains, _ = sweep(stage, np.where(free, 0.0, np.inf), gains, pairs=free)
        if (values <= rounding).all():
            break
        free &= values <= rounding
    return free, gains


def check_decided(bracket: Bracket, discount: float) -> None:
    """Raise NotConverged unless the lower bound proves the cost infinite."""
    if is_summable(discount, bracket.low):
        raise NotConverged(
            f"the growth rate lies between {bracket.low:.15g} and {bracket.high:.15g}, too near "
            f"{1 / discount:.15g} to tell whether a finite cost exists"
        )


def _iterate_policy(
    stage: Stage,
    discount: float,
    gains: Floats,
    finite: Bools,
    unbounded: Bools,
    minimiser: Minimiser,
) -> Sweep:
    previous, residual = np.full(finite.sum(), np.inf), 0.0
    for _ in range(_ITERATIONS):
        c, L = close_loop(stage, gains)
        stability_margin = 1 - discount * spectral_radius(L, finite.ravel())
        if stability_margin <= 0:
            break
        values = geometric_sum(discount * L, c, finite.ravel()).reshape(finite.shape)
        values[unbounded] = np.inf
        settled = (values[finite] >= previous * (1 - _VALUE_ROUNDING / stability_margin)).all()
        pairs = None if finite.all() else finite
        _, improved, residual = sweep(stage, discount * values, gains, minimiser, pairs)
        if settled:
            if stability_margin < LEAST_MARGIN:
                break
            return Sweep(values, improved, residual)
        gains, previous = improved, np.minimum(previous, values[finite])
    raise too_near_instability()


def too_near_instability() -> NotConverged:
    """The error for an optimum that rounding would spoil."""
    return NotConverged(
        "the optimal policy is too near instability for its cost to be computed. Loosen the "
        "constraint, lower the discount or use a finite horizon"
    )
