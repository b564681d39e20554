"""The feasible actions {a in [-1, 1]^n : C a <= e}, seen from a centre."""

from dataclasses import dataclass

import numpy as np

from iclq_gym.errors import NotConverged
from iclq_gym.model.arrays import Bools, Floats, namespace_of
from iclq_gym.model.polytope import Polytope

_FLAT = 1e-6  # a set whose largest ball has a smaller radius is flat; the LP resolves little more
_TIGHT = 1e-6  # the least multiplier that shows a face to hold as an equality
_PARALLEL = 1e-9  # a shorter part of a unit normal within the plane is rounding
_IMPLIED = 1e-12  # a face that cuts less than this off the cube cuts nothing
_NEARLY = 1 - 1e-3  # of the largest radius; all balls that large have one centre that is nearest 0


@dataclass(frozen=True, eq=False)
class Region:
    """The set, as the points centre + v of its plane whose `reach` is at most 1.

    Batches are columns here, [n, batch], since maxima over rows are then quick. They may be
    arrays of NumPy or of JAX.
    """

    centre: Floats  # [n, 1]
    plane: Floats | None  # [n, n]: projects onto the directions of a flat set
    cube_rates: Floats  # [2, n, 1]: 1 / the distance to the cube's upper and lower faces
    face_rates: Floats  # [faces, n]: each row of C, divided by its slack at the centre

    @classmethod
    def of(cls, C: Floats, e: Floats, is_fixed: Bools) -> "Region":
        """With Chebyshev's centre, that of the largest ball; of several, the one nearest 0.

        Args:
            C: The faces [faces, n], with columns of 0 for the fixed entries.
            e: Their offsets.
            is_fixed: The entries [n] of an action that have no effect.
        """
        n, lengths = C.shape[1], np.linalg.norm(C, axis=1)
        cuts = (np.abs(C).sum(axis=1) - e > _IMPLIED * lengths) & (lengths > 0)
        C = np.vstack([np.eye(n), -np.eye(n), C[cuts] / lengths[cuts, None]])
        e = np.append(np.ones(2 * n), e[cuts] / lengths[cuts])
        centre, basis = np.zeros(n), np.eye(n)[:, ~is_fixed]
        if cuts.any():
            centre, basis = _chebyshev_centre(C, e, basis)
        is_met = np.linalg.norm(C @ basis, axis=1) > _PARALLEL  # by moves within the plane
        rates = np.divide(1.0, e - C @ centre, out=np.zeros(len(e)), where=is_met)
        plane = None if basis.shape[1] == n else basis @ basis.T
        faces = (rates[:, None] * C)[2 * n :]
        return cls(centre[:, None], plane, rates[: 2 * n].reshape(2, n, 1), faces)

    def within_plane(self, moves: Floats) -> Floats:
        """The part of each move that stays in the set's plane."""
        return moves if self.plane is None else self.plane @ moves

    def cube_reach(self, moves: Floats) -> Floats:
        """As `reach`, for the cube alone."""
        (upward, downward), xp = self.cube_rates, namespace_of(moves)
        return xp.maximum(upward * moves, -downward * moves).max(axis=0)

    def reach(self, moves: Floats) -> Floats:
        """L [batch], for which centre + move / L is on the boundary: the gauge function."""
        of_faces = (self.face_rates @ moves).max(axis=0, initial=0.0)
        return namespace_of(moves).maximum(self.cube_reach(moves), of_faces)


def _chebyshev_centre(C: Floats, e: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """The centre, and orthonormal columns that span the set's plane.

    Where no ball fits, the faces that forbid it are equalities, and the search goes on within them.
    """
    from scipy.linalg import null_space
    from scipy.optimize import linprog

    origin = np.zeros(len(basis))
    while basis.shape[1]:
        lengths = np.linalg.norm(C @ basis, axis=1)
        met = lengths > _PARALLEL
        normals, offsets = (
            (C @ basis)[met] / lengths[met, None],
            (e - C @ origin)[met] / lengths[met],
        )
        objective, rows = (
            -np.eye(basis.shape[1] + 1)[-1],
            np.column_stack([normals, np.ones(met.sum())]),
        )
        ball = linprog(objective, A_ub=rows, b_ub=offsets, bounds=(None, None))
        if ball.status != 0:
            raise NotConverged(f"the polytope's centre was not found: {ball.message}")
        if (radius := ball.x[-1]) > _FLAT:
            centres = Polytope.from_rows(normals, offsets - _NEARLY * radius)
            return origin + basis @ centres.project(-(origin @ basis)), basis
        origin = origin + basis @ ball.x[:-1]
        basis = basis @ null_space(normals[-ball.ineqlin.marginals > _TIGHT], rcond=_FLAT)
    return origin, basis
