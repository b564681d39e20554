"""A scalar state, under the constraint H u <= d |x|."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iclq_gym.model.arrays import Floats
from iclq_gym.model.blocks import Block
from iclq_gym.model.digest import digest, digest_stages
from iclq_gym.model.stage import Stage
from iclq_gym.model.systems.system import OneBlockSystem


@dataclass(frozen=True, eq=False)
class ScalarSystem(OneBlockSystem):
    is_tabular = True

    stages: tuple[Stage, ...]  # one for each step, or a single one for all
    terminal: float
    start_x: Floats
    start_regimes: Floats

    def stage(self, t: int) -> Stage:
        """What holds during a step."""
        return self.stages[t if len(self.stages) > 1 else 0]

    @property
    def state_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def controls(self) -> int:
        return self.stages[0].polytope.controls

    @cached_property
    def meaning(self) -> bytes:
        return digest(self.terminal, self.start_x, self.start_regimes) + digest_stages(self.stages)

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        block = Block(
            laws=[[law.as_matrices for law in stage.laws] for stage in self.stages],
            costs=[stage.cost.matrix for stage in self.stages],
            polytopes=[stage.polytope for stage in self.stages],
            terminal=np.full((1, 1), float(self.terminal)),
            start_z=self.start_x[:, None],
            start_regimes=self.start_regimes,
        )
        return (block,)
