"""A table of gains, for each kind of system: its shape, and the control that it means."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from iclq_baselines.kinds import kind_of, resolve
from iclq_baselines.policies.belief_grid import BeliefGrid
from iclq_baselines.policies.policy import HOW_TO_DECLARE
from iclq_gym.envs.actions import ActionMap
from iclq_gym.envs.mapped_actions import MappedPartsAction
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import TINY, Floats, Ints
from iclq_gym.model.systems.belief import BeliefSystem
from iclq_gym.model.systems.matrices import MatrixSystem
from iclq_gym.model.systems.parts import PartsSystem, farthest_over_directions
from iclq_gym.model.systems.system import scaled, size_of
from iclq_gym.problem import Problem

_BOX_ROUNDING = 1e-9  # of the box's width: a gain that is no further outside it counts as inside


@dataclass(frozen=True, eq=False)
class GainTable(ABC):
    """Gains that are shaped as a `Solution`'s."""

    problem: Problem
    gains: Any

    @staticmethod
    @abstractmethod
    def read(given: Any, problem: Problem) -> Any:
        """A user's gains, checked and broadcast to that shape."""

    @abstractmethod
    def relative_controls(self, t: int, regime: Ints, x: Floats) -> Floats:
        """The controls divided by the size of x, as [batch, n]."""

    @abstractmethod
    def reach(self, t: int) -> tuple[Floats, Floats]:
        """The least and the largest u / size [n] over all states."""

    def applied(self, action_map: ActionMap) -> Any:
        """The gains that the environment applies, or None if what it applies is no such table."""
        for t in range(self.problem.steps if action_map.is_relative else 0):
            middle, half_width = action_map.middle_and_half_width(t)
            outside = np.abs(self.reach(t) - middle) - half_width
            if outside.max() > _BOX_ROUNDING * half_width.max():
                return None
        return self.gains

    @property
    def follows_belief(self) -> bool:
        """Whether its gains depend on a belief, so that they have no exact gap."""
        return False

    def mistaken_for(self, optimal: Any) -> "GainTable | None":
        """The table that a user who passes these gains may well have meant, if there is one."""
        return None

    def needed_gain_limit(self) -> float:
        """The least `gain_limit` at which the "gain" action reaches all of them."""
        box, steps = self.problem.system.gain_box, range(self.problem.steps)
        return max(float(np.abs(np.subtract(self.reach(t), box(t, 0.0))).max()) for t in steps)


class ScalarTable(GainTable):
    """u = gains[t, regime, side] |x|."""

    @staticmethod
    def read(given: Any, problem: Problem, key: str = "gains") -> Floats:
        return _read_by_side(key, given, (problem.steps, problem.regimes, 2, problem.controls))

    def relative_controls(self, t: int, regime: Ints, x: Floats) -> Floats:
        return self.gains[t, regime, np.signbit(x).astype(int)]

    def reach(self, t: int) -> tuple[Floats, Floats]:
        return self.gains[t].min(axis=(0, 1)), self.gains[t].max(axis=(0, 1))

    def applied(self, action_map: ActionMap) -> Floats:
        """A gain that is cut and projected is a gain again."""
        applied = np.empty(self.gains.shape)
        for t, table in enumerate(self.gains):
            gains = table.reshape(-1, table.shape[-1])
            ones = np.ones(len(gains))
            actions = np.ascontiguousarray(action_map.from_gains(t, ones, gains))
            applied[t] = action_map.to_controls(t, ones, actions)[0].reshape(table.shape)
        return applied


class PartsTable(GainTable):
    """A scalar table for each part, in the hidden coordinates, projected onto its polytope."""

    @staticmethod
    def read(given: Any, problem: Problem) -> tuple[Floats, ...]:
        parts = problem.parts
        is_listed = isinstance(given, list | tuple) or np.ndim(given) > 2
        if not is_listed or len(given) != len(parts):
            raise InputError(
                f"gains: this problem needs a list of {len(parts)} tables, one for each part, as "
                "[t, regime, side, its controls]. For u = K x, pass a function of the observation"
            )
        tables = (ScalarTable.read(given[k], part, f"gains[{k}]") for k, part in enumerate(parts))
        return tuple(map(projected, tables, parts))

    def relative_controls(self, t: int, regime: Ints, x: Floats) -> Floats:
        z = self._system.hidden_states(_directions(x))
        parts = zip(self.gains, regime.T, z, strict=True)
        v = [scaled(table[t, own, (z < 0).astype(int)], np.abs(z)) for table, own, z in parts]
        return np.hstack(v) @ self._system.M.T

    def reach(self, t: int) -> tuple[Floats, Floats]:
        pairs = zip(self.gains, self._system.control_columns, strict=True)
        shown = [table[t].reshape(-1, M.shape[1]) @ M.T for table, M in pairs]
        least = -farthest_over_directions(np.array([-each.min(axis=0) for each in shown]))
        return least, farthest_over_directions(np.array([each.max(axis=0) for each in shown]))

    def applied(self, action_map: ActionMap) -> Any:
        if not isinstance(action_map, MappedPartsAction):
            return super().applied(action_map)
        parts = zip(self.problem.parts, self.gains, action_map.parts, strict=True)
        return tuple(ScalarTable(part, gains).applied(own_map) for part, gains, own_map in parts)

    @property
    def _system(self) -> PartsSystem:
        return PartsSystem.of(self.problem.system)


class MatrixTable(GainTable):
    """u = gains[t, regime] x."""

    @staticmethod
    def read(given: Any, problem: Problem) -> Floats:
        shape = (problem.steps, problem.regimes, problem.controls, problem.states)
        given = _real_numbers("gains", given)
        own_states = problem.states - MatrixSystem.of(problem.system).has_constant
        if given.shape[-1:] == (own_states,) != shape[-1:]:
            given = np.insert(given, own_states, 0.0, axis=-1)
        if np.atleast_2d(given).shape[-2:] != shape[2:] and (given.size != 1 or given.any()):
            raise InputError(
                f"gains: this problem needs a matrix K of shape {shape[2:]}, for u = K x, or one "
                f"for each step and regime as {shape}; got {given.shape}"
            )
        return _broadcast("gains", given, shape)

    def relative_controls(self, t: int, regime: Ints, x: Floats) -> Floats:
        controls, directions = np.empty((len(x), self.problem.controls)), _directions(x)
        for present in np.unique(regime):
            controls[regime == present] = directions[regime == present] @ self.gains[t, present].T
        return controls

    def mistaken_for(self, optimal: Floats) -> GainTable | None:
        """Most LQR routines return the K of u = -K x, which mostly has the wrong signs."""
        is_opposed = np.sign(self.gains * optimal).sum() <= 0
        return MatrixTable(self.problem, -self.gains) if is_opposed else None

    def reach(self, t: int) -> tuple[Floats, Floats]:
        most = np.linalg.norm(self.gains[t], axis=2).max(axis=0)
        return -most, most


class HiddenTable(ScalarTable):
    """u = gains[t, point, side] |x|, interpolated on a grid of beliefs, if there are several."""

    @staticmethod
    def read(given: Any, problem: Problem, key: str = "gains") -> Floats:
        shape = np.shape(given) if isinstance(given, np.ndarray) else np.array(given, object).shape
        points = shape[-3] if len(shape) > 2 else 1
        if points == problem.regimes or BeliefGrid.of_size(problem, points).size != points:
            raise InputError(
                f"{key}: the regime is hidden, so gains cannot depend on it. Give them as [t, 1, "
                "side, n], or on a grid of beliefs as a Solution has them"
            )
        return _read_by_side(key, given, (problem.steps, points, 2, problem.controls))

    @property
    def follows_belief(self) -> bool:
        return self.gains.shape[1] > 1

    def relative_controls(self, t: int, regime: Any, x: Floats) -> Floats:
        beliefs = regime[:, BeliefSystem.of(self.problem.system).belief_columns]
        return self._at(self.gains[t], beliefs, np.signbit(x).astype(np.int64))

    @cached_property
    def _grid(self) -> BeliefGrid:
        return BeliefGrid.of_size(self.problem, self.gains.shape[1])

    def _at(self, gains: Floats, beliefs: Floats, side: Ints) -> Floats:
        return self._grid.interpolate(gains, beliefs, side)


class ProbingTable(HiddenTable):
    """It takes the nearest point. The mean of a probe to each side of 0 would find out nothing."""

    def _at(self, gains: Floats, beliefs: Floats, side: Ints) -> Floats:
        return gains[self._grid.nearest_in_log_odds(beliefs), side]


def table_for(problem: Problem) -> type[GainTable]:
    """The class of the problem's tables."""
    return resolve(kind_of(problem).table)


def projected(gains: Floats, problem: Problem) -> Floats:
    """The feasible gains [t, regime, side, n] of a scalar problem that are nearest to these."""
    return np.array([problem.stage(t).polytope.project(table) for t, table in enumerate(gains)])


def _read_by_side(key: str, given: Any, shape: tuple[int, ...]) -> Floats:
    numbers = _real_numbers(key, given)
    table = _broadcast(key, numbers, shape)
    if numbers.shape[-2:] != shape[-2:] and table.any():
        raise InputError(
            f"{key}: the array must end in the axes (side, controls), which are {shape[-2:]}, "
            "since it means u = K |x| on each side of 0. For an LQR gain, u = -K x, pass [-K, K]; "
            "for the same gain on both sides, pass [K, K], each K with one entry for each control"
        )
    return table


def _real_numbers(key: str, given: Any) -> Floats:
    try:
        numbers = np.asarray(given).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{key}: expected an array of real numbers. {HOW_TO_DECLARE}") from None
    if not np.isfinite(numbers).all():
        raise InputError(f"{key}: expected finite numbers")
    return numbers


def _broadcast(key: str, numbers: Floats, shape: tuple[int, ...]) -> Floats:
    try:
        return np.broadcast_to(numbers, shape)
    except ValueError:
        raise InputError(f"{key}: this problem needs the shape {shape}. {HOW_TO_DECLARE}") from None


def _directions(x: Floats) -> Floats:
    return scaled(x, 1 / np.maximum(size_of(x), TINY))
