"""The "gain" action under a mapping other than the closest point."""

import math
from functools import partial

import numpy as np
from gymnasium.spaces import Box

from iclq_gym.envs.actions import (
    LARGEST_BOUND,
    NAN_ACTION,
    ActionMap,
    GainAction,
    action_named_by,
    gains_as_actions,
    mapping_named_by,
    symmetric_box,
)
from iclq_gym.envs.mappings import Mapping, factor_on_move
from iclq_gym.errors import NanAction
from iclq_gym.kernels import Calls, clip, kernel
from iclq_gym.model.arrays import TINY, Floats
from iclq_gym.model.region import Region
from iclq_gym.model.rotations import ROTATION_ROUNDING
from iclq_gym.model.systems.parts import PartsSystem, farthest_over_directions
from iclq_gym.model.systems.system import scaled, size_of, write_sizes
from iclq_gym.problem import Problem

_NO_WIDTH = 1e-12  # of its middle: a narrower side of the box of gains is what rounding left of 0


class MappedBox(Box):
    """The cube of actions under a mapping. It does not equal the cube of another mapping.

    Stable-Baselines3 compares spaces when a model gets an environment, and then keeps the model's
    own. A model that could go on under another mapping would name the wrong one ever after.
    """

    def __eq__(self, other: object) -> bool:
        is_other_mapping = action_named_by(other) is not None and (
            mapping_named_by(other) != mapping_named_by(self)
        )
        return super().__eq__(other) and not is_other_mapping

    def __repr__(self) -> str:
        return f"{super().__repr__()} under the mapping {mapping_named_by(self)!r}"


class _Mapped(ActionMap):
    name, is_relative = GainAction.name, GainAction.is_relative

    def __init__(self, problem: Problem, mapping: Mapping) -> None:
        super().__init__(problem)
        self._mapping, self.mapping = mapping, mapping.name

    def _box(self) -> Box:
        return symmetric_box(MappedBox, np.ones(self._problem.controls))


class MappedAction(_Mapped):
    """For a scalar state, and for matrices, whose feasible gains are the whole box."""

    def __init__(self, problem: Problem, mapping: Mapping) -> None:
        super().__init__(problem, mapping)
        self._regions: dict[int, Region] = {}

    def _calls_at(
        self, t: int, x: Floats, actions: Floats, controls: Floats, distance: Floats
    ) -> Calls:
        mapping, region, sizes = self._mapping, self.region(t), np.empty(len(x))
        moves, work = np.empty(actions.shape[::-1]), np.empty((4, len(x)))
        origin = region.centre * mapping.is_centred
        calls: Calls = [
            partial(write_sizes, x, sizes),
            partial(_write_moves, actions, origin, moves),
        ]
        if region.plane is not None:
            calls.append(partial(np.matmul, region.plane, moves, moves))
        rates = (region.cube_rates, region.face_rates)
        calls.append(partial(_write_factors, mapping.number, *rates, moves, work))
        points = (region.centre, moves, work[0], mapping.is_literal, self._box_table(t), sizes)
        calls.append(partial(_write_mapped_controls, *points, actions, controls, distance))
        if region.plane is not None:  # a linear program found it, and only to its tolerance
            calls += self._problem.system.projection(t, x, controls)
        return calls

    def from_gains(self, t: int, x: Floats, gains: Floats) -> Floats:
        feasible = self._problem.system.project(t, np.ones_like(x), gains)
        points = gains_as_actions(feasible, *self.middle_and_half_width(t))
        return np.ascontiguousarray(self._mapping.invert(self.region(t), points.T).T.clip(-1, 1))

    def region(self, t: int) -> Region:
        """The feasible actions at a step."""
        system = self._problem.system
        if (step := min(t, system.constraint_steps - 1)) not in self._regions:
            middle, half_width = self.middle_and_half_width(step)
            is_fixed = half_width <= _NO_WIDTH * np.abs(middle)
            H, d = system.feasible_set(step, 1.0)
            self._regions[step] = Region.of(H * half_width * ~is_fixed, d - H @ middle, is_fixed)
        return self._regions[step]


class MappedPartsAction(_Mapped):
    """Each part maps its own share of the gain, as its scalar problem would.

    One mapping of the whole would shrink every control wherever a single part is near 0. The box of
    gains holds the parts' own boxes in every direction, so that each part has all its actions.
    """

    def __init__(self, problem: Problem, mapping: Mapping) -> None:
        super().__init__(problem, mapping)
        self._system = PartsSystem.of(problem.system)
        distinct = {part: MappedAction(part, mapping) for part in dict.fromkeys(problem.parts)}
        self.parts = [distinct[part] for part in problem.parts]

    def _calls_at(
        self, t: int, x: Floats, actions: Floats, controls: Floats, distance: Floats
    ) -> Calls:
        return [partial(self._map_each_part, t, x, actions, controls, distance)]

    def _map_each_part(
        self, t: int, x: Floats, actions: Floats, controls: Floats, distance: Floats
    ) -> None:
        middle, half_width = self.middle_and_half_width(t)
        if np.isnan(actions).any():
            raise NanAction(NAN_ACTION)
        clipped, size = actions.clip(-1, 1), size_of(x)
        gains = self._system.hidden_controls(middle + half_width * clipped)
        squares = size_of(half_width * (actions.clip(-LARGEST_BOUND, LARGEST_BOUND) - clipped)) ** 2
        for part, share, padded in zip(self.parts, self._shares(x), gains, strict=True):
            part_middle, part_half = part.middle_and_half_width(t)
            own, part_half = padded[: len(part_middle)], np.where(part_half > 0, part_half, np.inf)
            scale = share.clip(ROTATION_ROUNDING)  # so that a part at rest has its distance too
            part_actions = (own / scale - part_middle[:, None]).T / part_half
            own.T[:], missed = part.to_controls(t, scale, part_actions)
            own[:, share == 0] = 0
            squares += missed**2
        controls[:] = scaled(self._system.shown_controls(gains), size)
        distance[:] = size * np.sqrt(squares)

    def from_gains(self, t: int, x: Floats, gains: Floats) -> Floats:
        shares, hidden = self._shares(x), self._system.hidden_controls(gains)
        for part, share, padded in zip(self.parts, shares, hidden, strict=True):
            part_middle, part_half = part.middle_and_half_width(t)
            own = padded[: len(part_middle)]
            part_actions = part.from_gains(t, share, own.T / share.clip(ROTATION_ROUNDING)[:, None])
            own.T[:] = scaled(part_middle + part_half * part_actions, share)
        return gains_as_actions(self._system.shown_controls(hidden), *self.middle_and_half_width(t))

    def _gain_box(self, t: int) -> tuple[Floats, Floats]:
        boxes = (part.middle_and_half_width(t) for part in self.parts)
        pairs = list(zip(self._system.control_columns, boxes, strict=True))
        middles = np.array([M @ middle for M, (middle, _) in pairs])
        spans = np.array([np.abs(M) @ half_width for M, (_, half_width) in pairs])
        return -farthest_over_directions(spans - middles), farthest_over_directions(spans + middles)

    def _shares(self, x: Floats) -> Floats:
        """|z| / ||x||, as [parts, batch]."""
        return np.abs(self._system.hidden_states(x), order="C") / np.maximum(size_of(x), TINY)


def mapped_action(problem: Problem, mapping: Mapping) -> ActionMap:
    """The "gain" action of the problem under that mapping."""
    return (MappedPartsAction if problem.parts else MappedAction)(problem, mapping)


@kernel(allocates=False)
def _write_moves(actions: Floats, origin: Floats, moves: Floats) -> None:
    """The actions within the cube, less the origin, as columns."""
    has_nan = False
    for j in range(len(moves)):
        for i in range(len(actions)):
            has_nan |= actions[i, j] != actions[i, j]
            moves[j, i] = clip(actions[i, j], -1.0, 1.0) - origin[j, 0]
    if has_nan:
        raise NanAction(NAN_ACTION)


@kernel(allocates=False)
def _write_factors(
    mapping: int, cube_rates: Floats, face_rates: Floats, moves: Floats, work: Floats
) -> None:
    """The first row of `work` gets each move's factor. The reaches are those of a `Region`."""
    reach, cube_reach, largest, of_face = work[0], work[1], work[2], work[3]
    n, count = moves.shape
    for i in range(count):
        reach[i] = cube_reach[i] = largest[i] = of_face[i] = 0.0
    for j in range(n):
        upward, downward = cube_rates[0, j, 0], cube_rates[1, j, 0]
        for i in range(count):
            cube_reach[i] = max(cube_reach[i], upward * moves[j, i], -downward * moves[j, i])
            largest[i] = max(largest[i], abs(moves[j, i]))
    for face in range(len(face_rates)):
        for j in range(n):
            rate = face_rates[face, j]
            for i in range(count):
                of_face[i] += rate * moves[j, i]
        for i in range(count):
            reach[i], of_face[i] = max(reach[i], of_face[i]), 0.0
    for i in range(count):
        whole = max(reach[i], cube_reach[i])
        reach[i] = factor_on_move(np, mapping, whole, cube_reach[i], largest[i])


@kernel(allocates=False)
def _write_mapped_controls(
    centre: Floats,
    moves: Floats,
    factors: Floats,
    is_literal: bool,
    box: Floats,
    sizes: Floats,
    actions: Floats,
    controls: Floats,
    distance: Floats,
) -> None:
    """The controls at the mapped points, and how far each action lies from one that is feasible."""
    for i in range(len(sizes)):
        square = 0.0
        for j in range(len(moves)):
            middle, half, point = box[0, j], box[1, j], centre[j, 0] + moves[j, i] * factors[i]
            controls[i, j] = sizes[i] * clip(middle + half * point, box[2, j], box[3, j])
            feasible = point if is_literal else clip(actions[i, j], -1.0, 1.0)
            square += (half * (clip(actions[i, j], -LARGEST_BOUND, LARGEST_BOUND) - feasible)) ** 2
        distance[i] = sizes[i] * math.sqrt(square)
