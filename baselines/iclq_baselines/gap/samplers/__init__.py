"""Tilted outcomes for each kind of system, compiled since stepping asks for one at a time."""

from iclq_baselines.gap.samplers.matrices import MatrixSampler
from iclq_baselines.gap.samplers.parts import PartsSampler
from iclq_baselines.gap.samplers.sampler import Sampler
from iclq_baselines.solver.solution import Solution
from iclq_gym.model.systems.matrices import MatrixSystem
from iclq_gym.model.systems.parts import PartsSystem
from iclq_gym.model.systems.scalar import ScalarSystem

_SAMPLERS: dict[type, type[Sampler]] = {
    ScalarSystem: PartsSampler,  # as a single part
    PartsSystem: PartsSampler,
    MatrixSystem: MatrixSampler,
}


def sampler_for(solution: Solution) -> Sampler:
    """The sampler for the solution's kind of system."""
    return _SAMPLERS[type(solution.problem.system)](solution)
