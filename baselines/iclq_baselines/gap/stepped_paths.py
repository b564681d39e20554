"""Paths through real copies of the user's environment, with tilted outcomes at the bottom."""

from typing import Any, NamedTuple

import numpy as np

from iclq_baselines.gap import tilted_outcomes as columns
from iclq_baselines.gap.paths import SIZE_RANGE, Paths, Step, Visits, least_share, tilt_toward
from iclq_baselines.gap.tilted_outcomes import PathStates, Sampling, draw_outcomes
from iclq_baselines.policies.adapter import Adapter, take_memory
from iclq_baselines.policies.batches import round_up
from iclq_baselines.solver.closed_loop import times_or_zero
from iclq_baselines.solver.solution import Solution, excess_over
from iclq_baselines.stacks.env_copies import EnvCopies
from iclq_baselines.stacks.episodes import Episodes
from iclq_baselines.stacks.stack import Stack
from iclq_gym.envs.dynamics import pack
from iclq_gym.limits import BLOW_UP
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.problem import Problem

_OUTWARD_POWER = 3.0  # strongly prefers the largest |y|, and y^6 still cannot overflow
_REMEMBERED_VISITS = 2**18


class Controls(NamedTuple):
    """Controls that reached the system, divided by the size of their state."""

    t: Ints
    pair: Ints
    u: Floats


class SteppedPaths(Paths):
    """One step here is one action of the policy, which wrappers may turn into several or none.

    Args:
        solution: The optimum, for the advantages.
        stack: The environment to copy.
        adapter: The policy.
        regime: The starting regimes [paths].
        x: The starting states [paths].
        rng: Draws the outcomes, and seeds the copies.
        guide: The values [t, regime, side] that the tilt follows; by default the optimal ones.
        floor: The starting floor.
    """

    def __init__(
        self,
        solution: Solution,
        stack: Stack,
        adapter: Adapter,
        regime: Ints,
        x: Floats,
        rng: np.random.Generator,
        guide: Floats | None = None,
        floor: float = 0.0,
    ) -> None:
        self.solution, self.width, self.floor, self._count = solution, stack.width, floor, len(x)
        rows = np.arange(round_up(len(x), stack.width)) % len(x)  # the last copy may have spare
        self._episodes = _TiltedEpisodes(solution.problem, regime[rows], x[rows], floor, rng)
        self._copies = EnvCopies(stack.template.copy, stack.width, self._episodes, rng)
        self._adapter, self._memory = adapter, None
        guide = solution.values if guide is None else guide
        next_values = guide[1:] if solution.problem.horizon else guide
        self._tilt = np.array([tilt_toward(values).ravel() for values in next_values])
        self.controls: list[Controls] = []  # of the earliest steps
        self._read_states()

    def advance_plain(self) -> Step:
        """Draw outcomes from the law itself."""
        return self._advance(np.ones_like(self._tilt[:1]), power=0.0)

    def advance_tilted(self, mass: Floats, next_floor: float) -> Step:
        """Draw outcomes in proportion to probability times the guide's next value."""
        share = least_share(self._count, self._tilt.shape[1])
        return self._advance(self._tilt, 1.0, share, next_floor)

    def advance_outward(self) -> None:
        """Draw possible outcomes that make |x| as large as they can."""
        self._advance(np.ones_like(self._tilt[:1]), _OUTWARD_POWER)

    def reorder(self, rows: Ints) -> None:
        self._episodes.reorder(rows)
        self._copies.reorder(rows)
        self._memory = take_memory(self._memory, rows)
        self._read_states()

    def _advance(
        self, tilt: Floats, power: float, share: float = 0.0, next_floor: float = 0.0
    ) -> Step:
        episodes = self._episodes
        episodes.prepare(Sampling(tilt, power, share, next_floor, self.solution.problem.discount))
        _, self._memory = self._copies.step_policy(self._adapter, self._memory)
        self.floor = next_floor
        self._read_states()
        table = np.vstack(episodes.visits)
        visits, cost = self._charge(table[table[:, columns.PATH] < self._count])
        return Step(visits, cost, episodes.states.factor[: self._count].copy())

    def _charge(self, table: Floats) -> tuple[Visits, Floats]:
        """The advantages and costs of all the visits of a step, worked out together."""
        solution, mass = self.solution, table[:, columns.MASS]
        path, t, regime = table[:, [columns.PATH, columns.STEP, columns.REGIME]].T.astype(np.int64)
        x, u = table[:, columns.POINT], table[:, columns.POINT + 1 :]
        pair, table_row = 2 * regime + (x < 0), t * bool(solution.problem.horizon)
        cost, advantage = np.empty((2, len(x)))
        for row in np.unique(table_row):
            at = table_row == row
            cost[at] = solution.problem.stage(row).cost(x[at], u[at])
            least = times_or_zero(x[at] ** 2, solution.values[row].ravel()[pair[at]])
            advantage[at] = excess_over(solution.cost_after(row, regime[at], x[at], u[at]), least)
        if len(self.controls) * self._count < _REMEMBERED_VISITS:
            self.controls.append(Controls(table_row, pair, u))
        visits = Visits(path, t, pair, times_or_zero(mass, advantage))
        return visits, np.bincount(path, times_or_zero(mass, cost), self._count).astype(np.float64)

    def _read_states(self) -> None:
        states, own = self._episodes.states, slice(self._count)
        self.regime, self.x = states.regime[own].copy(), states.x[own].copy()
        self.t, self.priority = int(states.t[own].min()), states.priority[own].copy()


class _TiltedEpisodes(Episodes):
    """Past the blow-up limit the simulators show that limit, so a policy keeps its gain there."""

    def __init__(
        self, problem: Problem, regime: Ints, x: Floats, floor: float, rng: np.random.Generator
    ) -> None:
        super().__init__(problem, regime, x.clip(-BLOW_UP, BLOW_UP))
        size = np.maximum(np.hypot(x, floor), 1 / SIZE_RANGE)
        factor, priority = np.ones((2, len(x)))
        self._hold(PathStates(self.t, self.regime, self.x, x.copy(), size, factor, priority))
        self._dynamics, self._rng = pack(problem), rng
        # A wrapper may already step while it resets.
        even = np.ones((1, 2 * problem.regimes))
        self._settings: tuple[Any, ...] = tuple(Sampling(even, 1.0, 0.0, floor, problem.discount))
        self._no_visits = np.empty((0, columns.POINT + 1 + problem.controls))
        self.visits, self._is_first_action = [self._no_visits], True

    def prepare(self, sampling: Sampling) -> None:
        """Begin the record of the policy's next action. The first includes the steps of a reset."""
        self._settings = tuple(sampling)
        if not self._is_first_action:
            self.visits, self.states.factor[:] = [self._no_visits], 1.0
        self._is_first_action = False

    def advance(self, rows: slice, controls: Floats) -> None:
        uniform = self._rng.random((len(controls), 3))
        self.visits.append(
            draw_outcomes(
                self._dynamics, self._state_arrays, self._settings, rows.start, controls, uniform
            )
        )

    def reorder(self, rows: Ints) -> None:
        self._hold(PathStates._make(array[rows] for array in self.states))

    def _hold(self, states: PathStates) -> None:
        self.states, self._state_arrays = states, tuple(states)
        self.t, self.regime, self.x = states.t, states.regime, states.shown_x
