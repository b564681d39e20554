"""The importance sampling proposal of each kind of system."""

from iclq_baselines.gap.proposals.matrices import MatrixProposal
from iclq_baselines.gap.proposals.parts import PartsProposal
from iclq_baselines.gap.proposals.proposal import Proposal
from iclq_baselines.solver.solution import Solution
from iclq_gym.model.systems.matrices import MatrixSystem
from iclq_gym.model.systems.parts import PartsSystem
from iclq_gym.model.systems.scalar import ScalarSystem

_PROPOSALS: dict[type, type[Proposal]] = {
    ScalarSystem: PartsProposal,  # as a single part
    PartsSystem: PartsProposal,
    MatrixSystem: MatrixProposal,
}


def proposal_for(solution: Solution) -> Proposal:
    """The proposal for the solution's kind of system."""
    return _PROPOSALS[type(solution.problem.system)](solution)
