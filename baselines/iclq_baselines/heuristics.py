"""Simple rules that a learner should beat. All but "random" are tables of gains."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from iclq_baselines.gap.exact import exact_excess
from iclq_baselines.policies.gain_policy import GainPolicy
from iclq_baselines.policies.random_policy import RandomPolicy
from iclq_baselines.solver.bellman import first_gains, sweep
from iclq_baselines.solver.infinite import NoFiniteSolution
from iclq_baselines.solver.solve import optimum, solve
from iclq_gym.envs.interface import interface_of
from iclq_gym.errors import InputError, check_choice
from iclq_gym.model.arrays import Floats, frozen, square_root
from iclq_gym.model.noise.gaussian import Gaussian
from iclq_gym.model.noise.law import ONE_REGIME, Law
from iclq_gym.model.noise.scenarios import Scenarios
from iclq_gym.model.polytope import Polytope
from iclq_gym.model.stage import Stage
from iclq_gym.problem import Problem

_POOLING_STEPS = 1000  # of an infinite horizon, over which the regimes' frequencies are averaged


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
    return np.array(gains)


def _regime_blind(problem: Problem) -> Floats:
    """The solution for one law that pools the regimes by how often each occurs."""
    if not is_defined("regime-blind", problem):
        raise InputError("regime-blind: the problem has no regimes")
    chances = [problem.start_regimes]
    for t in range((problem.horizon or _POOLING_STEPS) - 1):
        chances.append(chances[-1] @ [law.next_regimes() for law in problem.stage(t).laws])
    shares = chances if len(problem.stages) > 1 else [np.mean(chances, axis=0)]
    pairs = zip(problem.stages, shares, strict=True)
    stages = [replace(stage, laws=(_pooled(stage.laws, share),)) for stage, share in pairs]
    return _solve_with(problem, stages).repeat(problem.regimes, axis=1)


def _nearest_zero(problem: Problem) -> Floats:
    """The smallest feasible gain."""
    return np.array([first_gains(problem.stage(t)) for t in range(problem.steps)])


_TABLES: dict[str, Callable[[Problem], Floats]] = {
    "projected": _projected,
    "certainty-equivalent": _certainty_equivalent,
    "greedy": _greedy,
    "regime-blind": _regime_blind,
    "nearest-zero": _nearest_zero,
}
TABLE_NAMES = tuple(_TABLES)
POLICY_NAMES = (*TABLE_NAMES, "random", "optimal")


def heuristic(name: str, env: Any, seed: int = 0) -> Any:
    """Make a simple policy that a learner should beat, or the optimal one.

    Args:
        name: "projected", "certainty-equivalent", "greedy", "regime-blind", "nearest-zero",
            "random" or "optimal".
        env: The environment that it is to act in. A task id or a problem stands for its
            environment with the default options.
        seed: Seeds "random".

    Returns:
        A function of one observation or of a batch. All but "random" have their table `gains`
        [t, regime, side, n].

    Raises:
        InputError: If the name is unknown or makes no sense for the problem, or if wrappers give
            a table of gains other observations or actions than its own.

    Example:
        >>> env = gym.make("iclq/Box3-v0")
        >>> round(measure_gap(heuristic("projected", env), env).gap, 4)
        0.0142
    """
    check_choice("heuristic", name, POLICY_NAMES)
    interface = interface_of(env)
    problem = interface.conventions.problem
    if name == "random":
        return RandomPolicy(interface.observation_space, interface.action_space, seed)
    gains = optimum(problem).gains if name == "optimal" else _feasible_gains(name, problem)
    return GainPolicy.for_env(gains, env)


def is_defined(name: str, problem: Problem) -> bool:
    """Whether a heuristic makes sense for the problem."""
    return name != "regime-blind" or problem.regimes > 1


def heuristic_gaps(problem: Problem) -> dict[str, float]:
    """The exact gap of each table of gains that is defined for the problem."""
    solution, gaps = optimum(problem), {}
    for name in _TABLES:
        try:
            gains = _feasible_gains(name, problem)
        except InputError:
            continue
        gaps[name] = float(exact_excess(solution, gains).mean / (solution.cost or 1.0))
    return gaps


def _feasible_gains(name: str, problem: Problem) -> Floats:
    try:
        gains = _TABLES[name](problem)
    except NoFiniteSolution:
        optimum(problem)  # if the problem itself has no solution, that is the error to give
        raise InputError(f"{name}: its simplified problem has no finite solution") from None
    return np.array([problem.stage(t).polytope.project(table) for t, table in enumerate(gains)])


def _solve_with(problem: Problem, stages: list[Stage]) -> Floats:
    return solve(Problem.from_stages(stages, like=problem)).gains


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
