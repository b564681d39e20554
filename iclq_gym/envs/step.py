"""A simulator's start, step and observation, as lists of compiled calls on arrays made once.

For a single episode, making arrays and handing them to Numba would take far longer than the
arithmetic. A list also holds only what its problem needs, so nothing else is compiled.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iclq_gym.envs import dynamics
from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.kernels import Calls, without_type_checks
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.systems.system import Move, as_rows


class Step:
    """The calls read and write the states t, regime and x that it is given, and its own arrays."""

    def __init__(self, env_options: EnvOptions, t: Ints, regime: Ints, x: Floats) -> None:
        problem, seen, count = env_options.problem, env_options.observation_map, len(t)
        self._env_options, self._system = env_options, problem.system
        self.t, self.regime, self.x = t, regime, x
        self._regime, self._x = as_rows(regime), as_rows(x)
        self._z, self._hide_x = problem.system.state_rotation.hide(self._x)
        blocks, m, n = problem.system.table.sizes
        self._points = np.empty((blocks, m + n, count))

        self.chosen, self.flags = np.empty(count, np.bool_), np.empty((2, count), np.bool_)
        self.actions, self.controls = (np.empty((count, problem.controls)) for _ in range(2))
        self.distance, self.cost = np.empty(count), np.empty(count)
        self.uniform = np.empty((count, blocks))
        self.normal = np.empty((count, blocks, problem.system.normals_a_step))
        self.observations: NDArray[Any] = np.empty((count, seen.width), seen.dtype)
        self.has_normals = self.normal.size > 0
        # For a single episode. A memoryview gives Python's numbers in half of NumPy's time.
        self.first_control, self.first_observation = self.controls[0], self.observations[0]
        results = (self.cost, self.distance, *self.flags, t)
        self.memoryviews: tuple[Any, ...] = tuple(each.data for each in results)

    @cached_property
    def restart(self) -> Calls:
        """From `chosen` and `uniform`, starts those episodes again."""
        table, x, z = self._system.table, self._x, self._z
        starts = (table.start_counts, table.start_z, table.start_regimes, self.chosen, self.uniform)
        calls: Calls = [partial(dynamics.restart, *starts, self.t, self._regime, z)]
        if z is not x:  # the episodes that go on keep their x to the last digit
            shown = np.empty_like(x)
            calls += self._system.state_rotation.show(z, shown)
            calls.append(partial(np.copyto, x, shown, where=self.chosen[:, None]))
        return _ready(calls + self._system.belief_reset_calls(self.chosen, self._regime))

    @cached_property
    def act(self) -> Calls:
        """From `actions`, writes `controls`, `distance` and the step's own `cost`."""
        table, t, action_map = self._system.table, self.t, self._env_options.action_map
        to_controls = action_map.calls(t, self._x, self.actions, self.controls, self.distance)
        v, hide_u = self._system.control_rotation.hide(self.controls)
        costs = (table.cost_of, table.costs)
        charge = partial(dynamics.charge, *costs, t, self._z, v, self._points, self.cost)
        return _ready([*to_controls, *self._hide_x, *hide_u, charge])

    @cached_property
    def draw(self) -> Calls:
        """From `uniform` and `normal`, draws the next regime and x, and ends the step."""
        show_x = self._system.state_rotation.show(self._z, self._x)
        return _ready([*self._drawing(), self._arrival(), *show_x]) + self.observe

    @cached_property
    def arrive(self) -> Calls:
        """With the next x in place, counts the step, completes `cost` and `flags`, and observes."""
        return _ready([*self._hide_x, self._arrival()]) + self.observe

    @cached_property
    def observe(self) -> Calls:
        """Writes `observations`."""
        states = (self.t, self._regime, self._x)
        return _ready(self._env_options.observation_map.calls(*states, self.observations))

    def _drawing(self) -> Calls:
        table, regime, z, points = self._system.table, self._regime, self._z, self._points
        uniform, normal = self.uniform, self.normal
        laws, scenarios = np.empty((2, len(points), len(z)), np.uint32)
        chances = (table.first_scenario, table.cumulative)
        terms = (table.first_spread, table.spreads)

        draw = partial(dynamics.draw_scenarios, table.law_of, *chances)
        calls: Calls = [partial(draw, self.t, regime, uniform, laws, scenarios)]
        if table.centres.shape[1] > 1 or normal.shape[2] > 1:
            move = partial(dynamics.move_vectors, table.centres, *terms)
            point = np.empty(points.shape[1])
            calls.append(partial(move, laws, scenarios, points, normal, point, z))
        else:
            calls.append(partial(dynamics.move_scalars, table.centres, scenarios, points, z))
            if self.has_normals:
                calls.append(partial(dynamics.shake_scalars, *terms, laws, points, normal, z))
        if table.successors.shape[1] > 1:
            draw = partial(dynamics.draw_regimes, *chances, table.branch, table.successors)
            calls.append(partial(draw, uniform, laws, scenarios, regime))
        return calls + self._system.belief_update_calls(Move(self.t, scenarios, points, z), regime)

    def _arrival(self) -> Callable[[], None]:
        problem = self._env_options.problem
        ending = (self._system.table.terminal, problem.horizon or 0, problem.discount)
        return partial(dynamics.arrive, *ending, self.t, self._z, self.cost, self.flags)

    def __reduce__(self) -> tuple[Any, ...]:
        return _nothing, ()  # the calls name these very arrays, so a copy makes its own


def _ready(calls: Calls) -> Calls:
    return [*map(without_type_checks, calls)]


def _nothing() -> None:
    return None
