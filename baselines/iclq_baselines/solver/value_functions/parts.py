"""V* of parts: the sum of their scalar values, in the hidden coordinates."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np

from iclq_baselines.solver.excess import Excess
from iclq_baselines.solver.growth import Bracket
from iclq_baselines.solver.infinite import NoFiniteSolution
from iclq_baselines.solver.value_functions.scalar import ScalarValueFunction
from iclq_baselines.solver.value_functions.value_function import Charge, ValueFunction
from iclq_gym.model.arrays import Floats, Ints, stack_padded
from iclq_gym.model.rotations import ROTATION_ROUNDING
from iclq_gym.model.systems.parts import PartsSystem
from iclq_gym.model.systems.system import size_of
from iclq_gym.problem import Problem


class PartsValueFunction(ValueFunction):
    """`values` and `gains` are tuples, with a scalar problem's table for each part."""

    @classmethod
    def solve(cls, problem: Problem, backend: str) -> Self:
        solved, unbounded = {}, []
        for part in dict.fromkeys(problem.parts):
            try:
                solved[part] = ScalarValueFunction.solve(part, backend)
            except NoFiniteSolution as error:
                unbounded.append((Bracket(*error.bracket), problem.parts.index(part)))
        if unbounded:
            bracket, index = max(unbounded)
            remedy = f"Part {index} is the cause. Loosen its constraint, lower the discount"
            raise NoFiniteSolution(bracket, problem.discount, remedy)
        each = [solved[part] for part in problem.parts]
        values, gains = zip(*((part.values, part.gains) for part in each), strict=True)
        return cls(problem, values, gains, max(part.kkt_residual for part in each))

    @classmethod
    def least_growth(cls, problem: Problem) -> Bracket:
        brackets = [ScalarValueFunction.least_growth(part) for part in set(problem.parts)]
        return Bracket(*np.max(brackets, axis=0).tolist())

    @cached_property
    def parts(self) -> list[ScalarValueFunction]:
        """Each part's own."""
        tables = zip(self.problem.parts, self.values, self.gains, strict=True)
        return [ScalarValueFunction(*each, self.kkt_residual) for each in tables]

    @property
    def cost(self) -> float:
        return sum(part.cost for part in self.parts)

    @property
    def cell_axes(self) -> dict[str, int]:
        return {"part": len(self.parts), "regime": self.problem.regimes, "side": 2}

    def value(self, t: int, regime: Ints, x: Floats) -> Floats:
        states = zip(self.parts, regime.T, self._system.hidden_states(x), strict=True)
        return np.sum([part.value(t, own, z) for part, own, z in states], axis=0)

    def cost_after(self, t: int, regime: Ints, x: Floats, u: Floats) -> Floats:
        each = [part.cost_after(t, *own) for part, own in self._by_part(regime, x, u)]
        return np.sum(each, axis=0)

    def charge(self, t: int, regime: Ints, x: Floats, u: Floats) -> Charge:
        each = [part.charge(t, *own) for part, own in self._by_part(regime, x, u)]
        costs, advantages, pairs = zip(*each, strict=True)
        first_cells = 2 * self.problem.regimes * np.arange(len(each))
        return Charge(np.sum(costs, axis=0), np.hstack(advantages), np.hstack(pairs) + first_cells)

    def excess_of(self, gains: tuple[Floats, ...]) -> Excess:
        each = [part.excess_of(table) for part, table in zip(self.parts, gains, strict=True)]
        rate = None if self.problem.horizon else max(own.growth_rate or 0.0 for own in each)
        breakdowns = [own.breakdown for own in each if own.breakdown is not None]
        if len(breakdowns) < len(each):
            return Excess(np.inf, growth_rate=rate)
        breakdown = stack_padded(breakdowns, 0.0).swapaxes(0, 1)
        return Excess(sum(float(own.mean) for own in each), breakdown=breakdown, growth_rate=rate)

    def bellman_residual(self) -> float:
        return float(np.max([part.bellman_residual() for part in self.parts]))

    def certify(self) -> None:
        for part in self.parts:
            part.certify()

    def growth_rate(self) -> float:
        return max(part.growth_rate() for part in self.parts)

    def difference_from(self, other: Self) -> float:
        pairs = zip(self.parts, other.parts, strict=True)
        return max(ours.difference_from(theirs) for ours, theirs in pairs)

    def next_values(self, t: int) -> tuple[Floats, ...]:
        return tuple(part.next_values(t) for part in self.parts)

    @property
    def _system(self) -> PartsSystem:
        return PartsSystem.of(self.problem.system)

    def _by_part(
        self, regime: Ints, x: Floats, u: Floats
    ) -> Iterator[tuple[ScalarValueFunction, tuple[Any, ...]]]:
        """Each part, with its own regimes, states and controls."""
        z, v = self._system.hidden_states(x), self._system.hidden_controls(u)
        v[np.abs(v) <= ROTATION_ROUNDING * size_of(u)] = 0.0  # or a part at rest would seem to move
        for k, part in enumerate(self.parts):
            yield part, (regime[:, k], z[k], v[k, : part.problem.controls].T)
