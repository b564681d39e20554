"""Importance sampling. Each kind of system has a module of its name here, with its PROPOSAL."""

from importlib import import_module

from iclq_baselines.gap.proposals.proposal import Proposal
from iclq_baselines.solver.solution import Solution


def proposal_for(solution: Solution) -> Proposal:
    """The proposal for the solution's kind of system."""
    return import_module(f"{__name__}.{solution.problem.system.kind}").PROPOSAL(solution)
