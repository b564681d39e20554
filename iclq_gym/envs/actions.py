"""What an agent's action means. A released task never changes these."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
from gymnasium.spaces import Box
from numba import njit

from iclq_gym.envs.mappings import CLOSEST
from iclq_gym.errors import NanAction
from iclq_gym.model.arrays import Floats
from iclq_gym.model.polytope import Polytope
from iclq_gym.model.projection import project_rows
from iclq_gym.problem import Problem

LARGEST_CONTROL = 1e38  # finite in float32
LARGEST_BOUND = 1e30  # of a box, whose width must be finite in float32 too
HEADROOM = 10  # the "control" box holds every gain at this many times the starting |x|
_NAME_ATTRIBUTE, _MAPPING_ATTRIBUTE = "iclq_action", "iclq_mapping"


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
    mapping = CLOSEST

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._boxes: dict[int, tuple[Floats, Floats]] = {}

    def space(self) -> Box:
        """The space of one action. It names its kind and mapping, which a saved model keeps."""
        space = self._box()
        setattr(space, _NAME_ATTRIBUTE, self.name)
        setattr(space, _MAPPING_ATTRIBUTE, self.mapping)
        return space

    def middle_and_half_width(self, t: int) -> tuple[Floats, Floats]:
        """The box of gains that [-1, 1]^n stands for in the "gain" action."""
        if (step := min(t, self._problem.system.constraint_steps - 1)) not in self._boxes:
            low, high = self._gain_box(step)
            self._boxes[step] = ((low + high) / 2, (high - low) / 2)
        return self._boxes[step]

    @abstractmethod
    def to_controls(self, t: int, x: Floats, actions: Floats) -> tuple[Floats, Floats]:
        """The feasible controls for float64 actions [batch, n], and how far each had to move.

        Raises:
            NanAction: If an action contains NaN.
        """

    @abstractmethod
    def from_gains(self, t: int, x: Floats, gains: Floats) -> Floats:
        """The actions [batch, n] that come nearest to meaning u = gains |x|."""

    @abstractmethod
    def _box(self) -> Box: ...

    def _gain_box(self, t: int) -> tuple[Floats, Floats]:
        return self._problem.system.gain_box(t, self._problem.gain_limit)


class _ScalarStateAction(ActionMap):
    """It is applied and projected in one compiled call."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._geometries: dict[Polytope, tuple[Floats, ...]] = {}

    def to_controls(self, t: int, x: Floats, actions: Floats) -> tuple[Floats, Floats]:
        controls, distance = np.empty(actions.shape), np.empty(len(x))
        if not self._apply(actions, x, self._geometry(t), controls, distance):
            raise NanAction("action: contains NaN")
        return controls, distance

    @staticmethod
    @abstractmethod
    def _apply(
        actions: Floats, x: Floats, geometry: Any, controls: Floats, distance: Floats
    ) -> bool:
        """Write the controls and the distances, and return False on NaN; compiled."""

    def _geometry(self, t: int) -> tuple[Floats, ...]:
        polytope = self._problem.stage(t).polytope
        if polytope not in self._geometries:
            faces = (polytope.lower, polytope.upper, polytope.normals, polytope.offsets)
            self._geometries[polytope] = tuple(_Geometry(*self.middle_and_half_width(t), *faces))
        return self._geometries[polytope]


class GainAction(_ScalarStateAction):
    """[-1, 1]^n stands for the box of gains. The gain K is projected, and u = K |x|."""

    name = "gain"
    is_relative = True

    def from_gains(self, t: int, x: Floats, gains: Floats) -> Floats:
        return gains_as_actions(gains, *self.middle_and_half_width(t))

    def _box(self) -> Box:
        return symmetric_box(Box, np.ones(self._problem.controls))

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
                asked = middle + half * min(max(actions[i, j], -LARGEST_BOUND), LARGEST_BOUND)
                gain = controls[i, j] if is_slanted else min(max(asked, least), most)
                distance[i] += (asked - gain) ** 2
                controls[i, j] = gain * abs(x[i])
        for i in range(len(x)):
            distance[i] = np.sqrt(distance[i]) * abs(x[i])
        return is_valid


class ControlAction(_ScalarStateAction):
    """The action is u itself, and is projected onto {H u <= d |x|}."""

    name = "control"
    is_relative = False

    def from_gains(self, t: int, x: Floats, gains: Floats) -> Floats:
        return (gains * np.abs(x)[:, None]).clip(-LARGEST_CONTROL, LARGEST_CONTROL)

    def _box(self) -> Box:
        bound = control_bound(self._problem)
        return symmetric_box(WidenedInFormat1 if np.isclose(bound, 1).any() else Box, bound)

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
                controls[i, j] = min(max(actions[i, j], -LARGEST_CONTROL), LARGEST_CONTROL)
            project_rows(controls[i : i + 1], abs(x[i]), lower, upper, normals, offsets)
            squares = 0.0
            for j in range(len(lower)):
                asked = min(max(actions[i, j], -LARGEST_CONTROL), LARGEST_CONTROL)
                squares += (asked - controls[i, j]) ** 2
            distance[i] = np.sqrt(squares)
        return True


class WidenedInFormat1(Box):
    """A "control" box with a bound of 1, which models saved by release 0.1 have as 2.

    It equals their box too, so that Stable-Baselines3 loads them into today's environment.
    """

    def widened(self) -> Box:
        """The box that those models have."""
        return symmetric_box(Box, np.where(np.isclose(self.high, 1), 2, self.high))

    def __eq__(self, other: object) -> bool:
        other = other.widened() if isinstance(other, WidenedInFormat1) else other
        return super().__eq__(other) or self.widened() == other


ACTIONS: dict[str, type[ActionMap]] = {kind.name: kind for kind in (GainAction, ControlAction)}


def action_named_by(space: Any) -> str | None:
    """The kind of action that a space was made for, if it says."""
    return getattr(space, _NAME_ATTRIBUTE, None)


def mapping_named_by(space: Any) -> str:
    """The mapping that a space was made for. Those of release 0.1 do not say, and had only one."""
    return getattr(space, _MAPPING_ATTRIBUTE, CLOSEST)


def gains_as_actions(gains: Floats, middle: Floats, half_width: Floats) -> Floats:
    """Gains as points of [-1, 1]^n, which stands for the box with that middle and half-width."""
    return ((gains - middle) / np.where(half_width > 0, half_width, np.inf)).clip(-1, 1)


def control_bound(problem: Problem) -> Floats:
    """The bound [n] of the "control" box."""
    system = problem.system
    boxes = [system.gain_box(t, problem.gain_limit) for t in range(system.constraint_steps)]
    bound = HEADROOM * np.abs(boxes).max(axis=(0, 1)) * system.largest_start
    return np.where(bound > 1 / LARGEST_BOUND, np.minimum(bound, LARGEST_BOUND), 1.0)


def symmetric_box(kind: type[Box], bound: Floats) -> Box:
    """The float32 box from -bound to bound."""
    return kind(-bound.astype(np.float32), bound.astype(np.float32), dtype=np.float32)
