"""The feasible gains {K : H K <= d}."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iclq_gym.errors import InputError, NotConverged
from iclq_gym.kernels import run
from iclq_gym.model.arrays import Floats, frozen, stack_padded
from iclq_gym.model.projection import Faces

_CROSSED = 1e-14  # relative: bounds that cross by less are an equality, rounded
_LARGEST_FORCED = 1e100  # a row that forces a larger gain counts as impossible
_LARGEST_OFFSET = 1e200  # a face this far away binds nothing, and stays finite
_EMPTY = 1e-10  # a projection that still violates a face by this share found no feasible point
_FACE_ROUNDING = 1e-13  # of the gain, which does not count as a violation
_ABSENT = 1e-100  # a smaller entry says nothing of units
_BALANCING_ROUNDS = 20  # of scaling rows and columns in turn
_FAR_POINTS = (1e6, 1e7)  # times a polytope's extent; if the second projects farther, it is open
_POLISHING_STEPS = (1e9, 1e3)  # in the same units
_UNBOUNDED = 3  # linprog's status


class EmptyPolytope(InputError):
    pass


@dataclass(frozen=True, eq=False)
class Polytope:
    """The rows as given, and the same set as bounds on single controls plus slanted faces."""

    H: Floats
    d: Floats
    lower: Floats
    upper: Floats
    normals: Floats  # [faces, n], of unit length
    offsets: Floats

    @classmethod
    def from_rows(cls, H: Floats, d: Floats, key: str = "constraint") -> "Polytope":
        n = H.shape[1]
        empty = EmptyPolytope(f"{key}: the polytope is empty; no control meets every row")
        used = np.count_nonzero(H, axis=1)
        lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
        with np.errstate(over="ignore"):
            for row, column in zip(*np.nonzero(H * (used == 1)[:, None]), strict=True):
                bound = d[row] / H[row, column] + 0.0
                if H[row, column] > 0:
                    upper[column] = min(upper[column], bound)
                else:
                    lower[column] = max(lower[column], bound)
            lengths = np.hypot.reduce(H[used > 1], axis=1)
            normals, offsets = H[used > 1] / lengths[:, None], d[used > 1] / lengths
        forced = np.concatenate([lower, -upper, -offsets])
        crossed = (
            lower > upper + _CROSSED * np.abs(upper)
            if (forced < _LARGEST_FORCED).all()
            else np.True_
        )
        if (d[used == 0] < 0).any() or crossed.any():
            raise empty
        parts = (
            H,
            d,
            np.minimum(lower, upper),
            upper,
            normals,
            np.minimum(offsets, _LARGEST_OFFSET),
        )
        polytope = cls(*map(frozen, parts))
        if polytope.violation(polytope.nearest_zero) > _EMPTY:
            raise empty
        return polytope

    @property
    def controls(self) -> int:
        return int(self.H.shape[1])

    @cached_property
    def faces(self) -> Faces:
        """The set as the projection takes it."""
        return faces_of([self])

    @cached_property
    def is_everything(self) -> bool:
        return not self.H.any()

    @property
    def is_cone(self) -> bool:
        return not self.d.any()

    def project(self, points: Floats, size: float = 1.0) -> Floats:
        """The nearest points of {H u <= d size}, for points [..., n]."""
        rows = np.asarray(points, dtype=np.float64).reshape(-1, self.controls)
        if len(self.offsets) == 0 and size == 1:
            return rows.clip(self.lower, self.upper).reshape(np.shape(points))
        return self.project_each(rows, np.full(len(rows), float(size))).reshape(np.shape(points))

    def project_each(self, points: Floats, sizes: Floats) -> Floats:
        """The same for points [batch, n], each with a size of its own."""
        rows = np.array(points, dtype=np.float64, order="C")
        run(self.faces.projection(rows, sizes.reshape(-1, 1).copy()))
        return rows

    def violation(self, gain: Floats) -> float:
        """How far a gain is outside the slanted faces, relative to the size of the terms."""
        terms = np.abs(self.normals) @ np.abs(gain) + np.abs(self.offsets)
        excess = self.normals @ gain - self.offsets - _FACE_ROUNDING * np.abs(gain).max()
        return float(np.max(excess[excess > 0] / terms[excess > 0], initial=0.0))

    @cached_property
    def nearest_zero(self) -> Floats:
        return frozen(self.project(np.zeros(self.controls)))

    @cached_property
    def units(self) -> Floats:
        """A size for each control that brings the entries of the slanted faces near 1."""
        rows = np.abs(np.column_stack([self.normals, self.offsets]))
        present = rows > _ABSENT
        logs, column = np.log(np.where(present, rows, 1.0)), np.zeros(self.controls + 1)
        for _ in range(_BALANCING_ROUNDS):
            row = ((logs + column) * present).sum(axis=1) / present.sum(axis=1)
            column = ((row[:, None] - logs) * present).sum(axis=0) / present.sum(axis=0).clip(1)
        return frozen(np.exp(column[:-1] - column[-1]))

    @cached_property
    def bounding_box(self) -> tuple[Floats, Floats]:
        """The least and greatest value of each control, infinite where there is none."""
        low, high = self.lower.copy(), self.upper.copy()
        for control in np.flatnonzero(self.normals.any(axis=0)).tolist():
            low[control], high[control] = self._least(control, 1), -self._least(control, -1)
        return frozen(np.minimum(low, self.nearest_zero)), frozen(
            np.maximum(high, self.nearest_zero)
        )

    def support(self, directions: Floats) -> Floats:
        """The largest c'K over the polytope, which may be infinite, for each c [directions, n]."""
        low, high = self.bounding_box
        corners = np.where(directions > 0, high, np.where(directions < 0, low, 0.0))
        largest = (corners * directions).sum(axis=1)
        slanted = np.count_nonzero(directions, axis=1) > 1
        if len(self.offsets) and slanted.any():  # a far point's projection is the farthest point
            largest[slanted] = self._support_by_projection(directions[slanted])
        return largest

    def _support_by_projection(self, directions: Floats) -> Floats:
        """It is much quicker than an LP for each direction, and as exact as a box needs to be."""
        ends = np.abs(np.concatenate([*self.bounding_box, self.offsets]))
        extent = ends[np.isfinite(ends)].max(initial=0.0) or 1.0
        unit = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        near, far = (self.project(unit * extent * factor) for factor in _FAR_POINTS)
        is_unbounded = ((far - near) * unit).sum(axis=1) > extent
        for factor in _POLISHING_STEPS:  # along a face that is nearly level, and then off rounding
            far = self.project(far + unit * extent * factor)
        return np.where(is_unbounded, np.inf, (far * directions).sum(axis=1))

    def _least(self, control: int, sign: int) -> float:
        from scipy.optimize import linprog

        # The LP solver's tolerances are absolute, so it sees only numbers near 1.
        rows = self.normals * self.units
        lengths = np.linalg.norm(rows, axis=1)
        result = linprog(
            sign * np.eye(self.controls)[control],
            A_ub=rows / lengths[:, None],
            b_ub=self.offsets / lengths,
            bounds=np.column_stack([self.lower, self.upper]) / self.units[:, None],
            options={"presolve": False},
        )
        if result.status == _UNBOUNDED:
            return -np.inf
        if result.status != 0:
            raise NotConverged(f"the polytope's bounding box was not found: {result.message}")
        return float(result.fun * self.units[control])


def faces_of(polytopes: Sequence[Polytope]) -> Faces:
    """Polytopes side by side, padded to one n. A control that one lacks stays 0."""
    lower = stack_padded([each.lower for each in polytopes], 0.0)
    upper = stack_padded([each.upper for each in polytopes], 0.0)
    first_face = np.cumsum([0, *(len(each.offsets) for each in polytopes)])
    normals = np.zeros((first_face[-1], lower.shape[1]))
    for first, each in zip(first_face, polytopes, strict=False):
        normals[first : first + len(each.offsets), : each.controls] = each.normals
    offsets = np.concatenate([each.offsets for each in polytopes])
    return Faces(*(frozen(a, a.dtype.type) for a in (lower, upper, first_face, normals, offsets)))
