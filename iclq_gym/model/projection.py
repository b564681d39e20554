"""Exact Euclidean projection onto a polytope, compiled for whole batches.

This is Goldfarb and Idnani's dual method with an identity Hessian. A QP library would need a
call from Python for each environment of a vector, which costs more than the projection.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from iclq_gym.kernels import Calls, clip, helper, kernel
from iclq_gym.model.arrays import TINY, Floats, Ints

_PASSES = 40  # each shrinks a far point, and with it the rounding
_SHRINKAGE = 100  # a pass that shrinks the point by less than this factor is the last
_FEASIBLE = 1e-15  # a violation this small, for each control and beside the point, is rounding
_DEPENDENT = 1e-26  # the squared part of a normal outside the active ones, below which it has none
_IMPLIED = 1e-13  # of the point: such a dependent face is met but for rounding
_LEAST_RATE = 1e-14  # a multiplier that falls more slowly does not fall
_STEPS_PER_CONSTRAINT = 100  # far more than are ever needed


class Faces(NamedTuple):
    """A polytope {lower <= v <= upper, normals v <= offsets} for each block. They are read-only."""

    lower: Floats  # [blocks, n]
    upper: Floats
    first_face: Ints  # [blocks + 1]: block k has the faces first_face[k] up to the next
    normals: Floats  # [faces, n]
    offsets: Floats

    def projection(self, points: Floats, sizes: Floats) -> Calls:
        """The calls that project points [batch, blocks * n], in place.

        Each polytope is scaled by the absolute value of its size [batch, blocks].
        """
        if not len(self.offsets):  # a box never compiles the general method
            return [partial(_clip_to_boxes, points, sizes, self.lower, self.upper)]
        faces, n = self.normals.shape
        work = (np.empty(faces), np.empty((3, n)), np.empty((5, n)), np.empty((3, n, n)))
        return [partial(_project_each, points, sizes, *self, *work)]


@kernel(allocates=False)
def _clip_to_boxes(points: Floats, sizes: Floats, lower: Floats, upper: Floats) -> None:
    blocks, n = lower.shape
    for column in range(blocks * n):
        block = np.uint32(column // n)
        least, most = lower[block, column % n], upper[block, column % n]
        for i in range(len(points)):
            size = abs(sizes[i, block])
            points[i, column] = clip(points[i, column], _scaled(least, size), _scaled(most, size))


@kernel(allocates=False)
def _project_each(
    points: Floats,
    sizes: Floats,
    lower: Floats,
    upper: Floats,
    first_face: Ints,
    all_normals: Floats,
    all_offsets: Floats,
    scaled_offsets: Floats,
    point_and_bounds: Floats,
    vectors: Floats,
    matrices: Floats,
) -> None:
    blocks, n = lower.shape
    point, low, high = point_and_bounds[0], point_and_bounds[1], point_and_bounds[2]
    for block in range(blocks):
        first, end = first_face[block], first_face[block + 1]
        normals, offsets = all_normals[first:end], scaled_offsets[first:end]
        for i in range(len(points)):
            size, was_clipped = abs(sizes[i, block]), False
            for j in range(n):
                asked = points[i, np.uint32(block * n + j)]
                low[j], high[j] = _scaled(lower[block, j], size), _scaled(upper[block, j], size)
                point[j] = clip(asked, low[j], high[j])
                was_clipped |= point[j] != asked
            is_solved = was_clipped  # by the nearest point of the box, if that is inside the faces
            for face in range(len(offsets)):
                offsets[face] = size * all_offsets[np.uint32(first + face)]
                is_solved = is_solved and _dot(normals[face], point) <= offsets[face]
            if not is_solved:
                for j in range(n):
                    point[j] = points[i, np.uint32(block * n + j)]
                for _ in range(_PASSES):  # from far away, rounding is large beside the result
                    before = _largest(point)
                    _project(point, before, low, high, normals, offsets, vectors, matrices)
                    if before <= _SHRINKAGE * _largest(point):
                        break
            for j in range(n):
                points[i, np.uint32(block * n + j)] = clip(point[j], low[j], high[j])


@helper()
def _scaled(bound: float, size: float) -> float:
    """No bound stays none at a size of 0."""
    return bound if abs(bound) == np.inf else size * bound


@helper()
def _largest(point: Floats) -> float:
    largest = 0.0
    for value in point:
        largest = abs(value) if abs(value) > largest else largest
    return largest


@helper()
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@helper()
def _most_violated(
    point: Floats, low: Floats, high: Floats, normals: Floats, offsets: Floats, normal: Floats
) -> float:
    """The largest violation; that constraint's unit normal is written to `normal`."""
    worst, index, sign = 0.0, 0, 0.0
    for j in range(len(point)):
        if point[j] - high[j] > worst:
            worst, index, sign = point[j] - high[j], j, 1.0
        if low[j] - point[j] > worst:
            worst, index, sign = low[j] - point[j], j, -1.0
    for row in range(len(offsets)):
        violation = _dot(normals[row], point) - offsets[row]
        if violation > worst:
            worst, index, sign = violation, row, 0.0
    if worst > 0:
        for j in range(len(point)):
            normal[j] = normals[index, j] if sign == 0 else sign * (j == index)
    return worst


@helper()
def _orthogonalise(vector: Floats, basis: Floats, count: int, rest: Floats, along: Floats) -> float:
    """Split `vector` into `along` the first basis rows and `rest`; return |rest|^2."""
    for j in range(len(vector)):
        rest[j], along[j] = vector[j], 0.0
    for _ in range(2):  # twice keeps the basis orthogonal to rounding
        for k in range(count):
            share = _dot(basis[k], rest)
            along[k] += share
            for j in range(len(rest)):
                rest[j] -= share * basis[k, j]
    return _dot(rest, rest)


@helper()
def _extend(
    basis: Floats, triangle: Floats, count: int, rest: Floats, along: Floats, rest_squared: float
) -> None:
    length = np.sqrt(rest_squared)
    for j in range(len(rest)):
        basis[count, j], triangle[count, j] = rest[j] / length, along[j]
    triangle[count, count] = length


@helper()
def _project(
    point: Floats,
    size: float,
    low: Floats,
    high: Floats,
    normals: Floats,
    offsets: Floats,
    vectors: Floats,
    matrices: Floats,
) -> None:
    """One pass, in place. Rounding is judged beside `size`, the point's largest entry so far."""
    n, (active, basis, triangle) = len(point), (matrices[0], matrices[1], matrices[2])
    rates, normal, rest, along = vectors[0], vectors[1], vectors[2], vectors[3]
    multipliers = vectors[4]
    count, rest_squared = 0, 0.0
    for _ in range(_STEPS_PER_CONSTRAINT * (n + len(offsets))):
        violation = _most_violated(point, low, high, normals, offsets, normal)
        if count and violation > 0:
            size = max(size, _largest(point))
        if violation <= _FEASIBLE * n * size + TINY:
            return
        if count:  # put off until here, since the last constraint is never needed in the basis
            _extend(basis, triangle, count - 1, rest, along, rest_squared)
        multiplier = 0.0
        while True:
            rest_squared = _orthogonalise(normal, basis, count, rest, along)
            if rest_squared <= _DEPENDENT and violation <= _IMPLIED * size:
                return  # implied by the active constraints, and met but for rounding
            full = violation / rest_squared if rest_squared > _DEPENDENT else np.inf
            step, leaving = full, -1
            for k in range(count):
                rates[k] = along[k]
            for k in range(count - 1, -1, -1):
                for later in range(k + 1, count):
                    rates[k] -= triangle[later, k] * rates[later]
                rates[k] /= triangle[k, k]
                if rates[k] > _LEAST_RATE and multipliers[k] < step * rates[k]:
                    step, leaving = multipliers[k] / rates[k], k
            if step == np.inf:
                return  # the polytope is empty, which its constructor then reports
            for k in range(count):
                multipliers[k] -= step * rates[k]
            multiplier += step
            if rest_squared > _DEPENDENT:
                for j in range(n):
                    point[j] -= step * rest[j]
                violation -= step * rest_squared
            if leaving < 0:
                break
            count -= 1
            for k in range(leaving, count):
                multipliers[k] = multipliers[k + 1]
                for j in range(n):
                    active[k, j] = active[k + 1, j]
                rest_squared = _orthogonalise(active[k], basis, k, rest, along)
                _extend(basis, triangle, k, rest, along, rest_squared)
        for j in range(n):
            active[count, j] = normal[j]
        multipliers[count] = multiplier
        count += 1
    raise ArithmeticError("the projection onto the polytope did not converge")
