"""Ways to take an action of the cube [-1, 1]^n into the feasible region, beside the closest point.

With c the region's centre, L(v) is the factor for which c + v / L(v) lies on its boundary. Each
mapping gives c + factor * v for some move v, and one formula for that factor serves both the
compiled step and JAX. A released task never changes them.
"""

from typing import Any, NamedTuple

import numpy as np

from iclq_gym.kernels import helper
from iclq_gym.model.arrays import Floats, namespace_of
from iclq_gym.model.region import Region

CLOSEST = "closest"
_EDGE_SCALE = 8.0  # tanh of it is within 3e-7 of 1, so the boundary is all but reached
_STRETCH = 1 - 1 / _EDGE_SCALE
_TINY = 1e-30  # keeps a quotient finite where a move is 0, also in float32
_LEAST_REACH = 1e-15  # does the same for a quotient's gradient, which divides by its square
_ALPHA, _RADIAL, _GAUGE = range(3)


class Mapping(NamedTuple):
    """One such way. `apply` and `invert` take columns [n, batch]."""

    name: str
    number: int  # by which compiled code knows it
    is_centred: bool  # whether the move is a - c, and not the action a itself
    is_literal: bool  # whether an action asks for the point that it is, and so can be infeasible

    def apply(self, region: Region, actions: Floats) -> Floats:
        """The feasible points that actions of the cube mean, in NumPy or in JAX."""
        xp = namespace_of(actions)
        moves = region.within_plane(actions - region.centre if self.is_centred else actions)
        reaches = (region.reach(moves), region.cube_reach(moves), xp.abs(moves).max(axis=0))
        return region.centre + moves * factor_on_move(xp, self.number, *reaches)

    def invert(self, region: Region, points: Floats) -> Floats:
        """Actions that mean these feasible points."""
        if self.is_literal:
            return points
        moves = region.within_plane(points - region.centre)
        reach = region.reach(moves)
        if self.number == _GAUGE:
            return moves * (np.minimum(reach, 1.0) / (np.abs(moves).max(axis=0) + _TINY))
        reach += _TINY
        v = moves * (np.arctanh(np.minimum(reach, np.tanh(_EDGE_SCALE))) / reach)
        return region.centre + v / (1 + _STRETCH * region.cube_reach(v))


@helper()
def factor_on_move(xp: Any, mapping: int, reach: Any, cube_reach: Any, largest: Any) -> Any:
    """From L(v), the same for the cube alone, and max|v|. `xp` is numpy or jax.numpy."""
    if mapping == _ALPHA:  # an infeasible action goes toward the centre
        return 1 / xp.maximum(reach, 1.0)
    reach = xp.maximum(reach, _LEAST_REACH)
    if mapping == _RADIAL:
        # Every action is squashed by tanh. That expects an unbounded v, and optima lie on the
        # boundary, so a scale grows from 1 at the centre to 8 at the cube's faces.
        scale = 1 / (1 - _STRETCH * xp.minimum(cube_reach, 1.0))
        return xp.tanh(scale * reach) / reach
    # The cube is bent onto the region, ray by ray. At 0 the factor is 1, so a policy that starts
    # there has a gradient to follow.
    return xp.minimum(xp.maximum(largest, _LEAST_REACH), 1.0) / reach


ALPHA = Mapping("alpha", _ALPHA, is_centred=True, is_literal=True)
RADIAL = Mapping("radial", _RADIAL, is_centred=True, is_literal=False)
GAUGE = Mapping("gauge", _GAUGE, is_centred=False, is_literal=False)
MAPPINGS = {each.name: each for each in (ALPHA, RADIAL, GAUGE)}
MAPPING_NAMES = (CLOSEST, *MAPPINGS)
