"""Holds the least cost against the least cost of a stable loop, which is what `dlqr` gives.

They differ only if a mode grows while it costs nothing: `dlqr` pays to stabilise that too.
"""

import numpy as np

from iclq_baselines.solver.certificate import LARGEST_RESIDUAL
from iclq_baselines.solver.matrices import subspaces
from iclq_baselines.solver.matrices.closed_loop import MatrixLoop
from iclq_baselines.solver.matrices.growth import Growth
from iclq_baselines.solver.matrices.riccati import iterate_policy
from iclq_baselines.solver.matrices.stabilising import stabilising_gains
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Floats
from iclq_gym.model.systems.matrices import MatrixSystem

_NO_GROWTH = 1e-7  # a step: rounding alone can make a double integrator grow by nearly as much
_LAST_FALL = 1e-9  # relative: a stable loop's cost that falls by less has settled


def require_same_as_dlqr(system: MatrixSystem, discount: float, gains: Floats, cost: float) -> None:
    """Raise InputError if a stable loop costs more than the optimal gains [regimes, n, m] do."""
    if subspaces.costly_directions(system).subspace.is_full:
        return
    rate = MatrixLoop(system, gains, subspaces.full_space(system)).spectral_radius()
    if discount * rate <= 1 + _NO_GROWTH:
        return
    stable_cost = _least_stable_cost(system, discount)
    if stable_cost is not None and stable_cost > cost * (1 + LARGEST_RESIDUAL):
        raise InputError(
            f"Q: the least cost is {cost:.6g}, and lets E[x^2] grow by a factor of {rate:.9g} a "
            "step in a mode that costs nothing. dlqr gives the least cost of a stable loop, which "
            f"is {stable_cost:.6g}. For that one, weigh every state: add so little to Q's "
            "diagonal, in each state's own units, that the cost comes out near this figure. For "
            "the least cost, use Problem.from_arrays, or load_problem(...).save('plant.toml')"
        )


def _least_stable_cost(system: MatrixSystem, discount: float) -> float | None:
    """None if no loop is stable, so that `dlqr` has no answer."""
    everything = subspaces.full_space(system)
    gains = stabilising_gains(system, everything, discount)
    if isinstance(gains, Growth):
        return None
    cost = np.inf
    for solved, _ in iterate_policy(
        system, subspaces.Costly(everything, 0 * gains), gains, discount
    ):
        previous, cost = cost, float((system.start_moments() * solved.values[0]).sum())
        if cost > previous * (1 - _LAST_FALL):
            break
    return cost
