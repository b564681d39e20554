"""A simulator's start, step and observation, as lists of compiled calls on arrays made once.

For a single episode, making arrays and handing them to Numba would take far longer than the
arithmetic. A list also holds only what its problem needs, so nothing else is compiled.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iclq_gym.envs import dynamics
from iclq_gym.envs.conventions import Conventions
from iclq_gym.kernels import Calls, without_type_checks
from iclq_gym.model.arrays import Floats, Ints


class Step:
    """The calls read and write a simulator's own t, regime and x, and the arrays here.

    Attributes:
        restart: From `chosen` and `uniform`, starts those episodes again.
        act: From `actions`, writes `controls`, `distance` and the step's own `cost`.
        draw: From `uniform` and `normal`, draws the next regime and x, and then arrives.
        arrive: With the next x in place, counts the step, completes `cost` and `flags`, and
            observes.
        observe: Writes `observations`.
    """

    def __init__(self, conventions: Conventions, t: Ints, regime: Ints, x: Floats) -> None:
        problem, seen, count = conventions.problem, conventions.observation_map, len(t)
        system, regime, x = problem.system, regime.reshape(count, -1), x.reshape(count, -1)
        self._table = table = system.table
        blocks, m, n = table.sizes
        self.chosen, self.flags = np.ones(count, np.bool_), np.empty((2, count), np.bool_)
        self.actions, self.controls = (np.empty((count, problem.controls)) for _ in range(2))
        self.distance, self.cost = np.empty(count), np.empty(count)
        self.uniform = np.empty((count, blocks))
        self.normal = np.empty((count, blocks, system.normals_a_step))
        self.observations: NDArray[Any] = np.empty((count, seen.width), seen.dtype)
        self.has_normals = self.normal.size > 0
        self.first_control, self.first_observation = self.controls[0], self.observations[0]

        z, hide_x = system.state_rotation.hide(x)
        v, hide_u = system.control_rotation.hide(self.controls)
        points = np.empty((blocks, m + n, count))
        charge = partial(dynamics.charge, table.cost_of, table.costs, t, z, v, points, self.cost)
        ending = (table.terminal, problem.horizon or 0, problem.discount)
        arrive = partial(dynamics.arrive, *ending, t, z, self.cost, self.flags)
        to_controls = conventions.action_map.calls(t, x, self.actions, self.controls, self.distance)

        starts = (table.start_counts, table.start_z, table.start_regimes)
        self.restart: Calls = [
            partial(dynamics.restart, *starts, self.chosen, self.uniform, t, regime, z)
        ]
        if z is not x:  # the episodes that go on keep their x to the last digit
            shown = np.empty_like(x)
            self.restart += system.state_rotation.show(z, shown)
            self.restart.append(partial(np.copyto, x, shown, where=self.chosen[:, None]))
        self.act: Calls = [*to_controls, *hide_x, *hide_u, charge]
        self.observe = seen.calls(t, regime, x, self.observations)
        show_x = system.state_rotation.show(z, x)
        self.draw: Calls = [*self._next(t, regime, points, z), arrive, *show_x, *self.observe]
        self.arrive: Calls = [*hide_x, arrive, *self.observe]

    def drop_type_checks(self) -> None:
        """Make the calls quicker. That pays after some hundred steps."""
        for calls in (self.restart, self.act, self.draw, self.observe):
            calls[:] = map(without_type_checks, calls)

    def _next(self, t: Ints, regime: Ints, points: Floats, z: Floats) -> Calls:
        table, uniform = self._table, self.uniform
        laws, scenarios = np.empty((2, len(points), len(t)), np.uint32)
        drawn = (laws, scenarios)
        chances = (table.first_scenario, table.cumulative)
        calls: Calls = [
            partial(dynamics.draw_scenarios, table.law_of, *chances, t, regime, uniform, *drawn),
        ]
        terms = (table.first_spread, table.spreads)
        if table.centres.shape[1] > 1:
            work = (points, self.normal, np.empty(points.shape[1]))
            calls.append(partial(dynamics.move_vectors, table.centres, *terms, *drawn, *work, z))
        else:
            calls.append(partial(dynamics.move_scalars, table.centres, scenarios, points, z))
            if self.has_normals:
                calls.append(partial(dynamics.shake_scalars, *terms, laws, points, self.normal, z))
        if table.successors.shape[1] > 1:
            chains = (*chances, table.branch, table.successors)
            calls.append(partial(dynamics.draw_regimes, *chains, *drawn, uniform, regime))
        return calls

    def __reduce__(self) -> tuple[Any, ...]:
        return _nothing, ()  # the calls name these very arrays, so a copy makes its own


def _nothing() -> None:
    return None
