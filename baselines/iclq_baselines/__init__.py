"""The exact optimum of an iclq problem, and the gap between it and any policy."""

from iclq_baselines.diagnosis.critic import CriticScore, score_critic
from iclq_baselines.diagnosis.values import PolicyValues, policy_values
from iclq_baselines.gap.measure import measure_gap
from iclq_baselines.gap.result import Gap
from iclq_baselines.generator.generate import generate_problem
from iclq_baselines.heuristics import heuristic
from iclq_baselines.policies.policy import Policy
from iclq_baselines.portfolio.mean_variance import mean_variance
from iclq_baselines.portfolio.plan import Plan
from iclq_baselines.solver.infinite import NoFiniteSolution
from iclq_baselines.solver.solution import Solution
from iclq_baselines.solver.solve import solve
from iclq_baselines.solver.stability import (
    growth_rate,
    sufficient_bound,
    uncertainty_threshold,
    value_iteration,
)

__all__ = [
    "CriticScore",
    "Gap",
    "NoFiniteSolution",
    "Plan",
    "Policy",
    "PolicyValues",
    "Solution",
    "generate_problem",
    "growth_rate",
    "heuristic",
    "mean_variance",
    "measure_gap",
    "policy_values",
    "score_critic",
    "solve",
    "sufficient_bound",
    "uncertainty_threshold",
    "value_iteration",
]
