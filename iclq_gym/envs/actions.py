"""What an agent's action means. A released task never changes these."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box

from iclq_gym.envs.mappings import CLOSEST
from iclq_gym.errors import NanAction
from iclq_gym.kernels import Calls, clip, kernel, row_size, run
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.systems.system import as_rows, scaled, size_of
from iclq_gym.problem import Problem

LARGEST_CONTROL = 1e38  # finite in float32
LARGEST_BOUND = 1e30  # of a box, whose width must be finite in float32 too
HEADROOM = 10  # the "control" box holds every gain at this many times the starting |x|
_FINITE_CONTROLS = np.array([[0.0], [1.0], [-LARGEST_CONTROL], [LARGEST_CONTROL]])  # as a box
_KEPT_ROWS = 2**14  # of work arrays, over the steps of a constraint that changes
NAN_ACTION = "action: contains NaN"
_NAME_ATTRIBUTE, _MAPPING_ATTRIBUTE = "iclq_action", "iclq_mapping"


class ActionMap(ABC):
    """One kind of action: its space, the map to feasible controls, and the map from gains back."""

    name: ClassVar[str]
    is_relative: ClassVar[bool]  # whether the control that an action means scales with |x|
    mapping = CLOSEST

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._boxes: dict[int, Floats] = {}

    def space(self) -> Box:
        """The space of one action. It names its kind and mapping, which a saved model keeps."""
        space = self._box()
        setattr(space, _NAME_ATTRIBUTE, self.name)
        setattr(space, _MAPPING_ATTRIBUTE, self.mapping)
        return space

    def middle_and_half_width(self, t: int) -> tuple[Floats, Floats]:
        """The box of gains that [-1, 1]^n stands for in the "gain" action."""
        box = self._box_table(t)
        return box[0], box[1]

    def to_controls(self, t: int, x: Floats, actions: Floats) -> tuple[Floats, Floats]:
        """The feasible controls for actions [batch, n], and how far each had to move.

        Raises:
            NanAction: If an action contains NaN.
        """
        controls, distance = np.empty(actions.shape), np.empty(len(x))
        actions = as_rows(np.asarray(actions, np.float64))
        run(self._calls_at(t, as_rows(x), actions, controls, distance))
        return controls, distance

    def calls(
        self, t: Ints, x: Floats, actions: Floats, controls: Floats, distance: Floats
    ) -> Calls:
        """`to_controls` from and into fixed arrays, with x as rows, each at its own step."""
        if self._problem.system.constraint_steps == 1:
            return self._calls_at(0, x, actions, controls, distance)

        @lru_cache(maxsize=_KEPT_ROWS // len(t))
        def calls_at(step: int) -> Calls:
            return self._calls_at(step, x, actions, controls, distance)

        def step_by_step() -> None:
            if len(t) == 1 or (t == t[0]).all():
                run(calls_at(t.item(0)))
                return
            for step in np.unique(t).tolist():
                rows = t == step
                controls[rows], distance[rows] = self.to_controls(step, x[rows], actions[rows])

        return [step_by_step]

    @abstractmethod
    def from_gains(self, t: int, x: Floats, gains: Floats) -> Floats:
        """The actions [batch, n] that come nearest to meaning u = gains |x|."""

    @abstractmethod
    def _calls_at(
        self, t: int, x: Floats, actions: Floats, controls: Floats, distance: Floats
    ) -> Calls: ...

    @abstractmethod
    def _box(self) -> Box: ...

    def _around(
        self,
        projection: Calls,
        box: Floats,
        x: Floats,
        actions: Floats,
        controls: Floats,
        distance: Floats,
    ) -> Calls:
        """The calls that cut the actions to a box, project them, and measure how far they moved."""
        given = (actions, x, self.is_relative, box)

        def write(*, cuts: bool, measures: bool) -> Callable[[], None]:
            return partial(_write_controls, *given, cuts, measures, controls, distance)

        if not projection:
            return [write(cuts=True, measures=True)]
        return [write(cuts=True, measures=False), *projection, write(cuts=False, measures=True)]

    def _gain_box(self, t: int) -> tuple[Floats, Floats]:
        return self._problem.system.gain_box(t, self._problem.gain_limit)

    def _box_table(self, t: int) -> Floats:
        """The box of gains as rows: its middle, its half-width, and its lower and upper ends."""
        if (step := min(t, self._problem.system.constraint_steps - 1)) not in self._boxes:
            low, high = self._gain_box(step)
            middle, half = (low + high) / 2, (high - low) / 2
            ends = np.maximum(middle - half, low), np.minimum(middle + half, high)
            self._boxes[step] = np.array([middle, half, *ends])
        return self._boxes[step]


class GainAction(ActionMap):
    """[-1, 1]^n stands for the box of gains. u = K |x|, and that is projected."""

    name, is_relative = "gain", True

    def from_gains(self, t: int, x: Floats, gains: Floats) -> Floats:
        return gains_as_actions(gains, *self.middle_and_half_width(t))

    def _calls_at(
        self, t: int, x: Floats, actions: Floats, controls: Floats, distance: Floats
    ) -> Calls:
        system = self._problem.system
        is_rotated = system.control_rotation.matrix is not None
        is_box_feasible = not (is_rotated or any(len(each.offsets) for each in system.polytopes(t)))
        projection = [] if is_box_feasible else system.projection(t, x, controls)
        return self._around(projection, self._box_table(t), x, actions, controls, distance)

    def _box(self) -> Box:
        return symmetric_box(Box, np.ones(self._problem.controls))


class ControlAction(ActionMap):
    """The action is u itself, and is projected onto {H u <= d |x|}."""

    name, is_relative = "control", False

    def from_gains(self, t: int, x: Floats, gains: Floats) -> Floats:
        return scaled(gains, size_of(x)).clip(-LARGEST_CONTROL, LARGEST_CONTROL)

    def _calls_at(
        self, t: int, x: Floats, actions: Floats, controls: Floats, distance: Floats
    ) -> Calls:
        as_it_is = _FINITE_CONTROLS.repeat(actions.shape[1], axis=1)
        projection = self._problem.system.projection(t, x, controls)
        return self._around(projection, as_it_is, x, actions, controls, distance)

    def _box(self) -> Box:
        bound = control_bound(self._problem)
        was_widened = self._problem.system.is_scalar and np.isclose(bound, 1).any()
        return symmetric_box(WidenedInFormat1 if was_widened else Box, bound)


@kernel(allocates=False)
def _write_controls(
    actions: Floats,
    x: Floats,
    is_relative: bool,
    box: Floats,
    cuts: bool,
    measures: bool,
    controls: Floats,
    distance: Floats,
) -> None:
    """Cut the controls to the box, and measure how far they lie from those that were asked for.

    A single loop does both, unless a projection comes between.
    """
    has_nan, largest = False, LARGEST_BOUND if is_relative else LARGEST_CONTROL
    middle, half, least, most = box[0], box[1], box[2], box[3]
    for i in range(len(x)):
        size, squares = row_size(x, i) if is_relative else 1.0, 0.0
        for j in range(actions.shape[1]):
            asked = middle[j] + half[j] * clip(actions[i, j], -largest, largest)
            if cuts:
                has_nan |= actions[i, j] != actions[i, j]
                controls[i, j] = size * clip(asked, least[j], most[j])
            if measures:
                missed = size * asked - controls[i, j]
                squares += missed * missed
        distance[i] = squares
    for i in range(len(x) if measures else 0):
        distance[i] = math.sqrt(distance[i])
    if has_nan:
        raise NanAction(NAN_ACTION)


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
