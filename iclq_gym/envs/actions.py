"""What an agent's action means. A released task never changes these."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
from gymnasium.spaces import Box
from numba import njit

from iclq_gym.errors import NanAction
from iclq_gym.model.arrays import Floats
from iclq_gym.model.polytope import Polytope
from iclq_gym.model.projection import project_rows
from iclq_gym.problem import Problem

_LARGEST_CONTROL = 1e38  # finite in float32
_LARGEST_BOUND = 1e30  # of a box, whose width must be finite in float32 too
HEADROOM = 10  # the "control" box holds every gain at this many times the starting |x|
_NAME_ATTRIBUTE = "iclq_action"


class _Geometry(NamedTuple):
    """One step's box of gains, and its polytope. Kernels take it as a plain tuple, for speed."""

    centre: Floats
    half_width: Floats
    lower: Floats
    upper: Floats
    normals: Floats
    offsets: Floats


class ActionMap(ABC):
    """One kind of action: its space, the map to feasible controls, and the map from gains back."""

    name: ClassVar[str]
    is_relative: ClassVar[bool]  # whether the control that an action means scales with |x|

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._geometries: dict[Polytope, tuple[Floats, ...]] = {}

    def space(self) -> Box:
        """The space of one action. It carries this kind's name, which a saved model keeps."""
        space = self._box()
        setattr(space, _NAME_ATTRIBUTE, self.name)
        return space

    def to_controls(self, t: int, x: Floats, actions: Floats) -> tuple[Floats, Floats]:
        """The feasible controls for float64 actions [batch, n], and how far each had to move.

        Raises:
            NanAction: If an action contains NaN.
        """
        controls, distance = np.empty(actions.shape), np.empty(len(x))
        if not self._apply(actions, x, self._geometry(t), controls, distance):
            raise NanAction("action: contains NaN")
        return controls, distance

    @abstractmethod
    def from_gains(self, t: int, x: Floats, gains: Floats) -> Floats:
        """The actions [batch, n] that come nearest to meaning u = gains |x|."""

    @abstractmethod
    def _box(self) -> Box: ...

    @staticmethod
    @abstractmethod
    def _apply(
        actions: Floats, x: Floats, geometry: Any, controls: Floats, distance: Floats
    ) -> bool:
        """Write the controls and the distances, and return False on NaN; compiled."""

    def _gain_box(self, polytope: Polytope) -> tuple[Floats, Floats]:
        """The polytope's bounding box, cut to within `gain_limit` of its point nearest 0."""
        low, high = polytope.bounding_box
        centre, limit = polytope.nearest_zero, self._problem.gain_limit
        return np.maximum(low, centre - limit), np.minimum(high, centre + limit)

    def _geometry(self, t: int) -> tuple[Floats, ...]:
        polytope = self._problem.stage(t).polytope
        if polytope not in self._geometries:
            low, high = self._gain_box(polytope)
            faces = (polytope.lower, polytope.upper, polytope.normals, polytope.offsets)
            self._geometries[polytope] = tuple(
                _Geometry((low + high) / 2, (high - low) / 2, *faces)
            )
        return self._geometries[polytope]


class GainAction(ActionMap):
    """[-1, 1]^n stands for the box of gains. The gain K is projected, and u = K |x|."""

    name = "gain"
    is_relative = True

    def from_gains(self, t: int, x: Floats, gains: Floats) -> Floats:
        geometry = _Geometry(*self._geometry(t))
        half_width = np.where(geometry.half_width > 0, geometry.half_width, np.inf)
        return ((gains - geometry.centre) / half_width).clip(-1, 1)

    def _box(self) -> Box:
        return _symmetric(Box, np.ones(self._problem.controls))

    @staticmethod
    @njit(cache=True, error_model="numpy")
    def _apply(
        actions: Floats, x: Floats, geometry: Any, controls: Floats, distance: Floats
    ) -> bool:
        centre, half_width, lower, upper, normals, offsets = geometry
        is_slanted, is_valid = len(offsets) > 0, True
        if is_slanted:  # for a box, the clip below is the whole projection
            for i, j in np.ndindex(actions.shape):
                if np.isnan(actions[i, j]):
                    return False
                controls[i, j] = centre[j] + half_width[j] * min(max(actions[i, j], -1.0), 1.0)
            project_rows(controls, 1.0, lower, upper, normals, offsets)
        distance[:] = 0.0
        for j in range(len(centre)):
            middle, half = centre[j], half_width[j]
            least, most = max(middle - half, lower[j]), min(middle + half, upper[j])
            for i in range(len(x)):
                is_valid &= actions[i, j] == actions[i, j]
                asked = middle + half * min(max(actions[i, j], -_LARGEST_BOUND), _LARGEST_BOUND)
                gain = controls[i, j] if is_slanted else min(max(asked, least), most)
                distance[i] += (asked - gain) ** 2
                controls[i, j] = gain * abs(x[i])
        for i in range(len(x)):
            distance[i] = np.sqrt(distance[i]) * abs(x[i])
        return is_valid


class ControlAction(ActionMap):
    """The action is u itself, and is projected onto {H u <= d |x|}."""

    name = "control"
    is_relative = False

    def from_gains(self, t: int, x: Floats, gains: Floats) -> Floats:
        return (gains * np.abs(x)[:, None]).clip(-_LARGEST_CONTROL, _LARGEST_CONTROL)

    def _box(self) -> Box:
        problem = self._problem
        gains = np.abs([self._gain_box(stage.polytope) for stage in problem.stages])
        bound = HEADROOM * gains.max(axis=(0, 1)) * np.abs(problem.start_x).max()
        bound = np.where(bound > 1 / _LARGEST_BOUND, np.minimum(bound, _LARGEST_BOUND), 1.0)
        return _symmetric(WidenedInFormat1 if np.isclose(bound, 1).any() else Box, bound)

    @staticmethod
    @njit(cache=True, error_model="numpy")
    def _apply(
        actions: Floats, x: Floats, geometry: Any, controls: Floats, distance: Floats
    ) -> bool:
        _, _, lower, upper, normals, offsets = geometry
        for i in range(len(x)):
            for j in range(len(lower)):
                if np.isnan(actions[i, j]):
                    return False
                controls[i, j] = min(max(actions[i, j], -_LARGEST_CONTROL), _LARGEST_CONTROL)
            project_rows(controls[i : i + 1], abs(x[i]), lower, upper, normals, offsets)
            squares = 0.0
            for j in range(len(lower)):
                asked = min(max(actions[i, j], -_LARGEST_CONTROL), _LARGEST_CONTROL)
                squares += (asked - controls[i, j]) ** 2
            distance[i] = np.sqrt(squares)
        return True


class WidenedInFormat1(Box):
    """A "control" box with a bound of 1, which models saved by release 0.1 have as 2.

    It equals their box too, so that Stable-Baselines3 loads them into today's environment.
    """

    def widened(self) -> Box:
        """The box that those models have."""
        return _symmetric(Box, np.where(np.isclose(self.high, 1), 2, self.high))

    def __eq__(self, other: object) -> bool:
        other = other.widened() if isinstance(other, WidenedInFormat1) else other
        return super().__eq__(other) or self.widened() == other


ACTIONS: dict[str, type[ActionMap]] = {kind.name: kind for kind in (GainAction, ControlAction)}


def action_named_by(space: Any) -> str | None:
    """The kind of action that a space was made for, if it says."""
    return getattr(space, _NAME_ATTRIBUTE, None)


def _symmetric(kind: type[Box], bound: Floats) -> Box:
    return kind(-bound.astype(np.float32), bound.astype(np.float32), dtype=np.float32)
