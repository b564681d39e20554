"""Digests of what a problem's parts mean, whichever way a document wrote them."""

import hashlib
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from iclq_gym.model.arrays import Floats
from iclq_gym.model.noise.law import Law
from iclq_gym.model.stage import Stage

_KEPT_BITS = 36  # of a probability: eleven digits


def digest(*values: Any) -> bytes:
    """A hash of numbers and arrays, in which 0, 0.0 and -0.0 are the same."""
    hasher = hashlib.sha256()
    for value in values:
        array = np.asarray(value, dtype=np.float64) + 0.0
        hasher.update(repr(array.shape).encode() + array.tobytes())
    return hasher.digest()


def digest_stages(stages: Sequence[Stage]) -> bytes:
    """A hash of the stages. One stage for all steps is the same as that stage at each step."""

    @cache  # stages share their parts, which may be large
    def of_law(law: Law) -> bytes:
        probability, *rest = law.mixture()
        return digest(rounded(law.successors), rounded(probability), *rest)

    @cache
    def of_parts(cost: Any, polytope: Any) -> bytes:
        return digest(
            cost.matrix, polytope.lower, polytope.upper, polytope.normals, polytope.offsets
        )

    each = [of_parts(s.cost, s.polytope) + b"".join(map(of_law, s.laws)) for s in stages]
    is_constant = len(set(each)) == 1
    return hashlib.sha256(b"".join(each[:1] if is_constant else each)).digest()


def rounded(probability: Floats) -> Floats:
    """Reading divides probabilities by their sum, which may move their last bits each time."""
    mantissa, exponent = np.frexp(probability)
    return np.ldexp(np.round(np.ldexp(mantissa, _KEPT_BITS)), exponent - _KEPT_BITS)
