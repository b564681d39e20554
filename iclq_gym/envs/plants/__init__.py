"""The compiled step of each kind of system."""

from iclq_gym.envs.plants.matrices import MatrixPlant
from iclq_gym.envs.plants.parts import PartsPlant
from iclq_gym.envs.plants.plant import Plant
from iclq_gym.envs.plants.scalar import ScalarPlant
from iclq_gym.model.systems.matrices import MatrixSystem
from iclq_gym.model.systems.parts import PartsSystem
from iclq_gym.model.systems.scalar import ScalarSystem
from iclq_gym.problem import Problem

_PLANTS: dict[type, type[Plant]] = {
    ScalarSystem: ScalarPlant,
    PartsSystem: PartsPlant,
    MatrixSystem: MatrixPlant,
}


def plant_for(problem: Problem) -> Plant:
    """The plant that steps the problem's system."""
    return _PLANTS[type(problem.system)](problem)
