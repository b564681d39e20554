"""A heuristic in the place of an agent."""

from typing import Any

from iclq_baselines import heuristic
from iclq_baselines.gap.gain_limit import why_optimum_is_cut
from iclq_gym.envs.single import IclqEnv
from iclq_gym.problem import Problem


def heuristic_and_env(name: str, problem: Problem, seed: int) -> tuple[Any, IclqEnv]:
    """It acts in the default environment, unless that would cut even the optimal gains."""
    gives_controls = name != "random" and why_optimum_is_cut(problem)
    env = IclqEnv(problem, "state", "control") if gives_controls else IclqEnv(problem)
    return heuristic(name, env, seed), env
