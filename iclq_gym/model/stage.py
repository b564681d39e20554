"""What holds during one step."""

from dataclasses import dataclass

from iclq_gym.model.cost import Cost
from iclq_gym.model.noise.law import Law
from iclq_gym.model.polytope import Polytope


@dataclass(frozen=True, eq=False)
class Stage:
    cost: Cost
    polytope: Polytope
    laws: tuple[Law, ...]  # one for each regime
