"""A first policy with a finite cost, from which policy iteration can start."""

import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from iclq_baselines.solver.matrices.closed_loop import MatrixLoop
from iclq_baselines.solver.matrices.growth import Growth, least_growth
from iclq_baselines.solver.matrices.krylov import OutOfSteps
from iclq_baselines.solver.matrices.step import RiccatiIterate, compress, riccati_step, root_of
from iclq_baselines.solver.matrices.subspaces import Subspace
from iclq_gym.model.arrays import Floats
from iclq_gym.model.systems.matrices import MatrixSystem

_WARM_UP_STEPS = 256  # of the recursion, which cost far less than a spectral radius
_LARGEST_ROOT = 1e100  # in the units of the size, so that nothing overflows


def stabilising_gains(system: MatrixSystem, subspace: Subspace, discount: float) -> Floats | Growth:
    """Gains [regimes, n, m] that make these directions summable, or the proof that none do."""
    for gains in _candidates(system, subspace, discount):
        with suppress(OutOfSteps):  # as for gains that noise makes wildly unstable
            if MatrixLoop(system, gains, subspace).conditioned(discount).stability_margin(discount):
                return gains
    growth = least_growth(system, subspace, discount)
    loop = MatrixLoop(system, growth.gains, subspace).conditioned(discount)
    is_stable = discount * growth.bracket.high < 1 and loop.stability_margin(discount)
    return growth.gains if is_stable else growth


def _candidates(system: MatrixSystem, subspace: Subspace, discount: float) -> Iterator[Floats]:
    """Those of the recursion, after ever more steps.

    A slow mode would take it very many, so it soon starts again from the values without noise.
    """
    first = _charging_for_size(system, discount, subspace.size_roots, subspace)
    yield _charging_for_size(system, discount, first.roots, subspace).gains
    regimes = range(len(system.laws))
    roots = np.array([_without_noise(system, subspace, each, discount) for each in regimes])
    for steps in range(1, _WARM_UP_STEPS + 1):
        roots, gains = _charging_for_size(system, discount, roots, subspace)
        if steps.bit_count() == 1:
            yield gains


def _without_noise(
    system: MatrixSystem, subspace: Subspace, regime: int, discount: float
) -> Floats:
    """The root [m, m] of LQR's value for a regime's mean A and B, or else that of x's size."""
    from_state, rank = subspace.from_state[regime], subspace.ranks[regime]
    if not rank:
        return from_state
    points = block_diag(subspace.to_state[regime, :, :rank], np.eye(system.controls))
    mean = np.sqrt(discount) * from_state[:rank] @ system.laws[regime].mean() @ points
    cost, value = points.T @ system.cost @ points, np.zeros(from_state.shape)
    q, S, R = cost[:rank, :rank], cost[:rank, rank:], cost[rank:, rank:]
    size = np.diag(subspace.units[regime, :rank] ** 2)
    try:
        with warnings.catch_warnings(action="ignore"):
            value[:rank, :rank] = solve_discrete_are(*np.hsplit(mean, [rank]), q + size, R, s=S)
    except (np.linalg.LinAlgError, ValueError):
        return subspace.size_roots[regime]
    return root_of(value) @ from_state


def _charging_for_size(
    system: MatrixSystem, discount: float, next_roots: Floats, subspace: Subspace
) -> RiccatiIterate:
    """A step of the recursion that also charges for x's squared size, kept from overflowing."""
    roots, gains = riccati_step(system.laws, system.cost_root, np.sqrt(discount) * next_roots)
    largest = np.abs(roots @ subspace.to_state / subspace.units[:, None]).max()
    shrink = min(1.0, _LARGEST_ROOT / (largest or 1.0))
    stacked = np.hstack([shrink * subspace.seen(roots), subspace.size_roots])
    return RiccatiIterate(np.array([compress(rows) for rows in stacked]), gains)
