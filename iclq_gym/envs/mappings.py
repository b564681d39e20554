"""Ways to take an action of the cube [-1, 1]^n into the feasible region, beside the closest point.

With c the region's centre, L(v) is the factor for which c + v / L(v) lies on its boundary. Actions
and points are columns, [n, batch]. The JAX environment applies these same formulas. A released task
never changes them.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from iclq_gym.model.arrays import Floats, namespace_of
from iclq_gym.model.region import Region

CLOSEST = "closest"
_EDGE_SCALE = 8.0  # tanh of it is within 3e-7 of 1, so the boundary is all but reached
_STRETCH = 1 - 1 / _EDGE_SCALE
_TINY = 1e-30  # keeps a quotient finite where a move is 0, also in float32
_LEAST_REACH = 1e-15  # does the same for a quotient's gradient, which divides by its square


class Mapping(ABC):
    """One such way, and its inverse."""

    name: ClassVar[str]
    # Whether an action asks for the point that it is, so that one outside the region is infeasible.
    is_literal: ClassVar[bool] = False

    @staticmethod
    @abstractmethod
    def apply(region: Region, actions: Floats) -> Floats:
        """The feasible points that actions of the cube mean."""

    @staticmethod
    @abstractmethod
    def invert(region: Region, points: Floats) -> Floats:
        """Actions that mean these feasible points."""


class Alpha(Mapping):
    """An infeasible action goes toward the centre: c + (a - c) / max(1, L(a - c))."""

    name, is_literal = "alpha", True

    @staticmethod
    def apply(region: Region, actions: Floats) -> Floats:
        moves = region.within_plane(actions - region.centre)
        return region.centre + moves / namespace_of(moves).maximum(region.reach(moves), 1.0)

    @staticmethod
    def invert(region: Region, points: Floats) -> Floats:
        return points


class Radial(Mapping):
    """Every action is squashed toward the centre: c + v tanh(L(v)) / L(v).

    That expects an unbounded v, and optima lie on the boundary. So v is a - c times a scale that
    grows from 1 at the centre to 8 at the cube's faces.
    """

    name = "radial"

    @staticmethod
    def apply(region: Region, actions: Floats) -> Floats:
        moves, xp = region.within_plane(actions - region.centre), namespace_of(actions)
        scale = 1 / (1 - _STRETCH * xp.minimum(region.cube_reach(moves), 1.0))
        reach = xp.maximum(region.reach(moves), _LEAST_REACH)
        return region.centre + moves * (xp.tanh(scale * reach) / reach)

    @staticmethod
    def invert(region: Region, points: Floats) -> Floats:
        moves = region.within_plane(points - region.centre)
        reach = region.reach(moves) + _TINY
        v = moves * (np.arctanh(np.minimum(reach, np.tanh(_EDGE_SCALE))) / reach)
        return region.centre + v / (1 + _STRETCH * region.cube_reach(v))


class Gauge(Mapping):
    """The cube is bent onto the region, ray by ray: c + a max|a| / L(a)."""

    name = "gauge"

    @staticmethod
    def apply(region: Region, actions: Floats) -> Floats:
        moves, xp = region.within_plane(actions), namespace_of(actions)
        # At 0 the factor is 1, so a policy that starts there has a gradient to follow.
        size = xp.clip(xp.abs(moves).max(axis=0), _LEAST_REACH, 1.0)
        return region.centre + moves * (size / xp.maximum(region.reach(moves), _LEAST_REACH))

    @staticmethod
    def invert(region: Region, points: Floats) -> Floats:
        moves = region.within_plane(points - region.centre)
        return moves * (np.minimum(region.reach(moves), 1.0) / (np.abs(moves).max(axis=0) + _TINY))


MAPPINGS: dict[str, type[Mapping]] = {kind.name: kind for kind in (Alpha, Radial, Gauge)}
MAPPING_NAMES = (CLOSEST, *MAPPINGS)
