"""Simple rules that a learner should beat. All but "random" are tables of gains."""

from collections.abc import Callable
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
from iclq_gym.model.arrays import Floats
from iclq_gym.model.stage import Stage
from iclq_gym.problem import Problem


def _projected(problem: Problem) -> Floats:
    """The solution without the constraint, projected onto the polytope."""
    return solve(_with_each_stage(problem, "constraint", [{}] * len(problem.stages))).gains


def _certainty_equivalent(problem: Problem) -> Floats:
    """The solution for (A, B) fixed at their mean in each regime."""
    tables = [
        {
            "kind": "regimes",
            "laws": [{"A": law.mean()[:1], "B": law.mean()[None, 1:]} for law in stage.laws],
            "transition": [law.next_regimes() for law in stage.laws],
        }
        for stage in problem.stages
    ]
    return solve(_with_each_stage(problem, "noise", tables)).gains


def _greedy(problem: Problem) -> Floats:
    """The least step cost plus the next state's own cost: q x'^2, or the terminal cost at the end.

    Where q is 0, the next state is charged the terminal cost.
    """
    gains = []
    for t in range(problem.steps):
        stage, is_last = problem.stage(t), t + 1 == problem.horizon
        weight = (0.0 if is_last else problem.stage(t + 1).cost.q) or problem.terminal
        following = np.full((problem.regimes, 2), problem.discount * weight)
        gains.append(sweep(stage, following, first_gains(stage)).gains)
    return np.array(gains)


def _regime_blind(problem: Problem) -> Floats:
    """The solution for one law that pools the regimes by how often each occurs."""
    if not is_defined("regime-blind", problem):
        raise InputError("regime-blind: the problem has no regimes")
    chances = [problem.start_regimes]
    for t in range((problem.horizon or 1000) - 1):
        chances.append(chances[-1] @ [law.next_regimes() for law in problem.stage(t).laws])
    shares = chances if len(problem.stages) > 1 else [np.mean(chances, axis=0)]
    tables = [_pooled(*each) for each in zip(problem.stages, shares, strict=True)]
    blind = _with_each_stage(problem, "noise", tables, start={"x": problem.start_x})
    return solve(blind).gains.repeat(problem.regimes, axis=1)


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
    """The named policy, acting in that environment. `seed` is for "random"."""
    check_choice("heuristic", name, POLICY_NAMES)
    interface = interface_of(env)
    problem = interface.conventions.problem
    if name == "random":
        return RandomPolicy(interface.observation_space, interface.action_space, seed)
    gains = optimum(problem).gains if name == "optimal" else _feasible_gains(name, problem)
    return GainPolicy.for_interface(gains, interface)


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


def _with_each_stage(problem: Problem, key: str, tables: list[Any], **changes: Any) -> Problem:
    stages = problem.to_dict().get("stages")
    if stages is None:
        return problem.replace(**{key: tables[0]}, **changes)
    stages = [stage | {key: table} for stage, table in zip(stages, tables, strict=True)]
    return problem.replace(stages=stages, **changes)


def _pooled(stage: Stage, shares: Floats) -> dict[str, Any]:
    """All regimes' scenarios together, or the normal law with their mean and covariance."""
    mixtures = [law.mixture() for law in stage.laws]
    centres = np.vstack([mixture.centres for mixture in mixtures])
    chance = np.concatenate([s * m.probability for s, m in zip(shares, mixtures, strict=True)])
    if not any(mixture.spread.size for mixture in mixtures):
        return {"A": centres[:, 0], "B": centres[:, 1:], "probability": chance}
    mean = chance @ centres
    parts = [np.sqrt(share) * m.spread for share, m in zip(shares, mixtures, strict=True)]
    spread = np.hstack([(centres - mean).T * np.sqrt(chance), *parts])
    return {"kind": "gaussian", "mean": mean, "covariance": spread @ spread.T}
