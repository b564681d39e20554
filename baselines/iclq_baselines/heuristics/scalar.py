"""The heuristics of a scalar state, each as feasible gains [t, regime, side, n]."""

from dataclasses import replace

import numpy as np

from iclq_baselines.heuristics.regimes import regime_chances
from iclq_baselines.policies.tables import projected
from iclq_baselines.solver.bellman import first_gains, sweep
from iclq_baselines.solver.solve import solve
from iclq_gym.model.arrays import Floats, frozen, square_root
from iclq_gym.model.noise.gaussian import Gaussian
from iclq_gym.model.noise.law import ONE_REGIME, Law
from iclq_gym.model.noise.scenarios import Scenarios
from iclq_gym.model.polytope import Polytope
from iclq_gym.model.stage import Stage
from iclq_gym.problem import Problem, with_stages


def _projected(problem: Problem) -> Floats:
    """The solution without the constraint, projected onto the polytope."""
    everything = Polytope.from_rows(np.empty((0, problem.controls)), np.empty(0))
    return _solve_with(problem, [replace(stage, polytope=everything) for stage in problem.stages])


def _certainty_equivalent(problem: Problem) -> Floats:
    """The solution for (A, B) fixed at their mean in each regime."""
    stages = [replace(stage, laws=tuple(map(_at_its_mean, stage.laws))) for stage in problem.stages]
    return _solve_with(problem, stages)


def _greedy(problem: Problem) -> Floats:
    """The least step cost plus the next state's own cost: q x'^2, or the terminal cost at the end.

    Where q is 0, the next state is charged the terminal cost.
    """
    gains = []
    for t in range(problem.steps):
        stage, is_last = problem.stage(t), t + 1 == problem.horizon
        weight = (0.0 if is_last else problem.stage(t + 1).cost.q) or problem.terminal
        next_values = np.full((problem.regimes, 2), problem.discount * weight)
        gains.append(sweep(stage, next_values, first_gains(stage)).gains)
    return projected(np.array(gains), problem)


def _regime_blind(problem: Problem) -> Floats:
    """The solution of the pooled problem."""
    gains = projected(solve(pooled_problem(problem)).gains, problem)
    return gains.repeat(problem.regimes, axis=1)


def pooled_problem(problem: Problem) -> Problem:
    """With one law that pools the regimes by how often each occurs."""
    chances = regime_chances(
        problem.start_regimes, problem.horizon, lambda t: problem.stage(t).laws
    )
    shares = chances if len(problem.stages) > 1 else chances.mean(axis=0, keepdims=True)
    pairs = zip(problem.stages, shares, strict=True)
    stages = [replace(stage, laws=(_pooled(stage.laws, share),)) for stage, share in pairs]
    return with_stages(problem, stages)


def _nearest_zero(problem: Problem) -> Floats:
    """The smallest feasible gain."""
    return np.array([first_gains(problem.stage(t)) for t in range(problem.steps)])


HEURISTICS = {
    "projected": _projected,
    "certainty-equivalent": _certainty_equivalent,
    "greedy": _greedy,
    "regime-blind": _regime_blind,
    "nearest-zero": _nearest_zero,
}


def _solve_with(problem: Problem, stages: list[Stage]) -> Floats:
    return projected(solve(with_stages(problem, stages)).gains, problem)


def _at_its_mean(law: Law) -> Law:
    return _scenarios(law.mean()[None], np.ones(1), frozen([law.next_regimes()]))


def _pooled(laws: tuple[Law, ...], shares: Floats) -> Law:
    """All regimes' scenarios together, or the normal law with their mean and covariance."""
    mixtures = [law.mixture() for law in laws]
    centres = np.vstack([mixture.centres for mixture in mixtures])
    chance = np.concatenate([s * m.probability for s, m in zip(shares, mixtures, strict=True)])
    if not any(mixture.spread.size for mixture in mixtures):
        return _scenarios(centres, chance, ONE_REGIME)
    mean = chance @ centres
    parts = [np.sqrt(share) * m.spread for share, m in zip(shares, mixtures, strict=True)]
    spread = np.hstack([(centres - mean).T * np.sqrt(chance), *parts])
    return Gaussian(ONE_REGIME, frozen(mean), frozen(square_root("noise", spread @ spread.T)))


def _scenarios(outcomes: Floats, probability: Floats, successors: Floats) -> Law:
    return Scenarios.of(successors, outcomes, probability, np.zeros(len(outcomes), np.int64))
