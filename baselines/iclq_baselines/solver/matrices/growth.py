"""The growth rate of matrices: the least factor by which a policy multiplies E[x^2] a step.

Any linear policy's spectral radius bounds it from above. If a form h >= 0 is such that no control
brings E[x_next' h x_next] below rate * x'hx, then that rate bounds it from below wherever x'hx > 0.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from iclq_baselines.solver.growth import Bracket
from iclq_baselines.solver.matrices.closed_loop import MatrixLoop
from iclq_baselines.solver.matrices.krylov import OutOfSteps
from iclq_baselines.solver.matrices.step import best_gains, riccati_step
from iclq_baselines.solver.matrices.subspaces import Subspace
from iclq_gym.errors import NotConverged
from iclq_gym.model.arrays import Floats
from iclq_gym.model.systems.matrices import MatrixSystem

_ITERATIONS = 200  # of the policy
_FIRST_SHIFT = 1e-1  # how far above the spectral radius the trial rate starts, relative
_LEAST_SHIFT = 1e-11  # nearer than this, the linear system is singular to rounding
_SHIFT_DIVISOR = 10  # the shift falls by this once the radius gains less than the new shift
_INVERSE_ITERATIONS = 8  # for the fastest-growing form
# Of its root: the directions below each are tried as not growing.
_CUTS = (1e-10, 1e-7, 1e-5, 1e-3, 1e-1)
_NO_ENTRY = 1e-12  # what rounding leaves of a 0 in a unit vector
_NO_DIRECTION = 1e-12  # of a root's largest entry: a smaller singular value is 0
_WIDTH = 1e-9  # the bracket is narrowed to this share of the rate, where rounding allows
_WIDEST = 1e-4  # and to this where it does not


class Growth(NamedTuple):
    """A rate, with the gains that reach its upper bound and the roots of the form for its lower."""

    bracket: Bracket
    gains: Floats
    fastest: Floats


def least_growth(system: MatrixSystem, subspace: Subspace, discount: float | None = None) -> Growth:
    """Policy iteration on h = I + L h / rate, with the rate just above the spectral radius.

    With a discount, the search ends at the first gains that are summable. Controls then keep their
    cost, since free ones can take gains so large that rounding hides the loop.

    Raises:
        NotConverged: If no lower bound near the upper one could be proved.
    """
    cost_root = _no_cost(system) if discount is None else system.cost_root
    gains = best_gains(system.laws, cost_root, subspace.size_roots)
    shift, radius, low, fastest = _FIRST_SHIFT, np.inf, 0.0, np.zeros_like(subspace.from_state)
    with suppress(OutOfSteps):  # a small shift can do that, when the bounds are already close
        for _ in range(_ITERATIONS):
            loop = MatrixLoop(system, gains, subspace)
            previous, radius = radius, loop.spectral_radius()
            if not radius or (
                discount and discount * radius < 1 and loop.stability_margin(discount)
            ):
                return Growth(Bracket(0.0, radius), gains, fastest)
            if not loop.stability_margin(factor := 1 / (radius * (1 + shift))):
                break  # the radius itself is no more accurate than this shift
            source = loop.operator.identity + (0.0 if discount is None else loop.c)
            h = loop.summation(source, factor).total
            if radius > previous * (1 - shift / _SHIFT_DIVISOR):
                roots = _fastest_form(loop, h, factor)
                bound = _lower_bound(system, subspace, roots, loop.operator.unpack(h))
                low, fastest = max((low, fastest), bound, key=lambda pair: pair[0])
                if low >= radius * (1 - _WIDTH) or shift < _LEAST_SHIFT:
                    break
                shift /= _SHIFT_DIVISOR
            gains = best_gains(system.laws, cost_root, loop.roots(factor * h))
    if low < radius * (1 - _WIDEST):
        raise NotConverged(
            f"the growth rate lies between {low:.9g} and {radius:.9g}; rounding hides the rest"
        )
    return Growth(Bracket(min(low, radius), radius), gains, fastest)


def _fastest_form(loop: MatrixLoop, h: Floats, factor: float) -> Floats:
    """Its roots, by inverse iteration from the packed sum h."""
    form, on_diagonal = h, loop.operator.on_diagonal
    for _ in range(_INVERSE_ITERATIONS):
        form = loop.summation(form / (form[on_diagonal] / h[on_diagonal]).max(), factor).total
    return loop.roots(form)


def _lower_bound(
    system: MatrixSystem, subspace: Subspace, roots: Floats, h: Floats
) -> tuple[float, Floats]:
    """The best bound that a form proves once its slower directions are cut, and what is left.

    Directions are judged in the units of h, a definite form in the subspace's coordinates.
    """
    diagonal = h.diagonal(axis1=1, axis2=2)
    units = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    from_state = units[:, :, None] * subspace.from_state
    to_state = subspace.to_state / units[:, None]
    _, sizes, directions = np.linalg.svd(roots @ to_state)
    directions[np.abs(directions) < _NO_ENTRY] = 0.0
    sizes /= sizes.max()

    def bound(cut: float) -> tuple[float, Floats]:
        kept = np.where(sizes > cut, sizes, 0.0)[..., None] * directions
        later = riccati_step(system.laws, _no_cost(system), kept @ from_state).roots
        return _least_ratio(kept, later @ to_state), kept @ from_state

    return max(map(bound, _CUTS), key=lambda pair: pair[0])


def _least_ratio(roots: Floats, later: Floats) -> float:
    """The least ratio, over all x, of the forms with the roots `later` to those with `roots`."""
    least = np.inf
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
