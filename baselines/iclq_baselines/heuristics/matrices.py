"""The heuristics of matrices, each as gains [t, regime, n, m]."""

from dataclasses import replace

import numpy as np

from iclq_baselines.heuristics.regimes import regime_chances
from iclq_baselines.solver.matrices.riccati import solve_riccati
from iclq_baselines.solver.matrices.step import best_gains, root_of
from iclq_gym.model.arrays import Floats
from iclq_gym.model.noise.law import ONE_REGIME
from iclq_gym.model.noise.matrix_law import MatrixLaw
from iclq_gym.model.systems.matrices import MatrixSystem
from iclq_gym.problem import Problem


def _certainty_equivalent(problem: Problem) -> Floats:
    """LQR for A and B fixed at their mean in each regime."""
    system = MatrixSystem.of(problem.system)
    return solve_riccati(problem, replace(system, laws=tuple(map(_at_its_mean, system.laws)))).gains


def _greedy(problem: Problem) -> Floats:
    """The least step cost plus the next state's own cost: x'qx, or the terminal cost at the end.

    Where q is 0, the next state is charged the terminal cost.
    """
    system = MatrixSystem.of(problem.system)
    q = system.cost[: system.states, : system.states]

    def gains_for(weight: Floats) -> Floats:
        roots = np.tile(root_of(problem.discount * weight), (problem.regimes, 1, 1))
        return best_gains(system.laws, system.cost_root, roots)

    gains = np.array([gains_for(q if q.any() else system.terminal)] * problem.steps)
    if problem.horizon:
        gains[-1] = gains_for(system.terminal)
    return gains


def _regime_blind(problem: Problem) -> Floats:
    """The solution for one law that pools the regimes by how often each occurs."""
    system = MatrixSystem.of(problem.system)
    chances = regime_chances(system.start_regimes, problem.horizon, lambda t: system.laws)
    pooled = replace(
        system, laws=(_pooled(system.laws, chances.mean(axis=0)),), start_regimes=np.ones(1)
    )
    return solve_riccati(problem, pooled).gains.repeat(problem.regimes, axis=1)


def _nearest_zero(problem: Problem) -> Floats:
    """No control."""
    return np.zeros((problem.steps, problem.regimes, problem.controls, problem.states))


HEURISTICS = {
    "certainty-equivalent": _certainty_equivalent,
    "greedy": _greedy,
    "regime-blind": _regime_blind,
    "nearest-zero": _nearest_zero,
}


def _at_its_mean(law: MatrixLaw) -> MatrixLaw:
    branch, successors = np.zeros(1, dtype=np.int64), law.next_regimes()[None]
    return MatrixLaw(np.ones(1), law.mean()[None], law.spread[:0], branch, successors)


def _pooled(laws: tuple[MatrixLaw, ...], shares: Floats) -> MatrixLaw:
    """A law with the second moments of the mixture. Additive noise changes no gain, and is cut."""
    present = [(law, share) for law, share in zip(laws, shares, strict=True) if share > 0]
    probability = np.concatenate([share * law.probability for law, share in present])
    centres = np.concatenate([law.centres for law, _ in present])
    spread = np.concatenate([np.sqrt(share) * law.spread for law, share in present])
    return MatrixLaw(probability, centres, spread, np.zeros(len(centres), np.int64), ONE_REGIME)
