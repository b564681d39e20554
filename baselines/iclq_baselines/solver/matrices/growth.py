"""The growth rate of matrices: the least factor by which a policy multiplies E[x^2] a step.

Any linear policy's spectral radius bounds it from above. If a form h >= 0 is such that no control
brings E[x_next' h x_next] below rate * x'hx, then that rate bounds it from below wherever x'hx > 0.
"""

from typing import NamedTuple

import numpy as np

from iclq_baselines.solver.growth import Bracket
from iclq_baselines.solver.matrices.closed_loop import MatrixLoop
from iclq_baselines.solver.matrices.step import compress, riccati_step
from iclq_gym.errors import NotConverged
from iclq_gym.model.arrays import Floats
from iclq_gym.model.systems.matrices import MatrixSystem

_WARM_UP_STEPS = 256  # of the recursion, which cost far less than a spectral radius
_ITERATIONS = 200  # of the policy
_FIRST_SHIFT = 1e-1  # how far above the spectral radius the trial rate starts, relative
_LEAST_SHIFT = 1e-11  # nearer than this, the linear system is singular to rounding
_SHIFT_DIVISOR = 10  # the shift falls by this once the radius gains less than the new shift
_INVERSE_ITERATIONS = 8  # for the fastest-growing form
# Of its root: the directions below each are tried as not growing.
_CUTS = (1e-10, 1e-7, 1e-5, 1e-3, 1e-1)
_NO_ENTRY = 1e-12  # what rounding leaves of a 0 in a unit vector
_NO_DIRECTION = 1e-12  # of a root's largest entry: a smaller singular value is 0
_LARGEST_ROOT = 1e12  # beside it the cost of one more step would be lost in rounding
_WIDTH = 1e-9  # the bracket is narrowed to this share of the rate, where rounding allows
_WIDEST = 1e-4  # and to this where it does not


class Growth(NamedTuple):
    """A rate, with the gains that reach its upper bound and the roots of the form for its lower."""

    bracket: Bracket
    gains: Floats
    fastest: Floats


def stabilising_gains(system: MatrixSystem, bases: Floats, discount: float) -> Floats | Growth:
    """Gains [regimes, n, m] that make these directions summable, or the proof that none do."""
    roots = bases
    for steps in range(1, _WARM_UP_STEPS + 1):
        roots, gains = _slow_down(system, np.sqrt(discount) * roots, bases)
        is_power_of_two = steps.bit_count() == 1
        if is_power_of_two and MatrixLoop(system, gains, bases).stability_margin(discount):
            return gains
    growth = least_growth(system, bases, discount)
    is_stable = MatrixLoop(system, growth.gains, bases).stability_margin(discount)
    return growth.gains if is_stable else growth


def least_growth(system: MatrixSystem, bases: Floats, discount: float | None = None) -> Growth:
    """Policy iteration on h = I + L h / rate, with the rate just above the spectral radius.

    With a discount, the search ends at the first gains that are summable.

    Raises:
        NotConverged: If no lower bound near the upper one could be proved.
    """
    gains = riccati_step(system.laws, _no_cost(system), bases).gains
    shift, previous, low, fastest = _FIRST_SHIFT, np.inf, 0.0, np.zeros_like(bases)
    for _ in range(_ITERATIONS):
        loop = MatrixLoop(system, gains, bases)
        radius = loop.spectral_radius()
        if not radius or (discount is not None and loop.stability_margin(discount)):
            return Growth(Bracket(0.0, radius), gains, fastest)
        if not loop.stability_margin(1 / (radius * (1 + shift))):
            break  # the radius itself is no more accurate than this shift
        total = loop.summation(1 / (radius * (1 + shift)))
        h = total(loop.identity)
        if radius > previous * (1 - shift / _SHIFT_DIVISOR):
            form = h
            for _ in range(_INVERSE_ITERATIONS):
                form = total(form / np.abs(form).max())
            bound = _lower_bound(system, loop.roots(form))
            low, fastest = max((low, fastest), bound, key=lambda pair: pair[0])
            if low >= radius * (1 - _WIDTH) or shift < _LEAST_SHIFT:
                break
            shift /= _SHIFT_DIVISOR
        gains, previous = riccati_step(system.laws, _no_cost(system), loop.roots(h)).gains, radius
    if low < radius * (1 - _WIDEST):
        raise NotConverged(
            f"the growth rate lies between {low:.9g} and {radius:.9g}; rounding hides the rest"
        )
    return Growth(Bracket(min(low, radius), radius), gains, fastest)


def _slow_down(system: MatrixSystem, next_roots: Floats, bases: Floats) -> tuple[Floats, Floats]:
    """A step of the recursion whose only cost is the squared size, kept from overflowing."""
    roots, gains = riccati_step(system.laws, _no_cost(system), next_roots)
    seen = roots @ bases.swapaxes(1, 2) @ bases
    shrink = min(1.0, _LARGEST_ROOT / (np.abs(seen).max() or 1.0))
    return np.array([compress(rows) for rows in np.hstack([shrink * seen, bases])]), gains


def _lower_bound(system: MatrixSystem, roots: Floats) -> tuple[float, Floats]:
    """The best bound that a form proves once its slower directions are cut, and what is left."""
    _, sizes, directions = np.linalg.svd(roots / np.abs(roots).max())
    directions[np.abs(directions) < _NO_ENTRY] = 0.0
    cut_forms = (np.where(sizes > cut, sizes, 0.0)[..., None] * directions for cut in _CUTS)
    return max(((_least_ratio(system, cut), cut) for cut in cut_forms), key=lambda pair: pair[0])


def _least_ratio(system: MatrixSystem, roots: Floats) -> float:
    """The least, over all x and u, of E[x_next' h x_next] / x'hx for the form with these roots."""
    least = np.inf
    later = riccati_step(system.laws, _no_cost(system), roots).roots
    for now, then in zip(roots, later, strict=True):
        _, sizes, directions = np.linalg.svd(now)
        if rank := int((sizes > _NO_DIRECTION).sum()):
            seen, unseen = then @ directions[:rank].T / sizes[:rank], then @ directions[rank:].T
            # The part of x that h does not see is free to cancel the rest.
            spanned, lengths, _ = np.linalg.svd(unseen, full_matrices=False)
            spanned = spanned[:, lengths > _NO_DIRECTION * np.abs(then).max()]
            seen -= spanned @ (spanned.T @ seen)
            least = min(least, float(np.linalg.svd(seen, compute_uv=False)[-1] ** 2))
    return least


def _no_cost(system: MatrixSystem) -> Floats:
    return np.zeros((0, len(system.cost)))
