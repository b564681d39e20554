"""A vector state with random matrices A and B, and no constraint."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Floats, square_root
from iclq_gym.model.blocks import Block
from iclq_gym.model.digest import digest, rounded
from iclq_gym.model.noise.matrix_law import MatrixLaw
from iclq_gym.model.polytope import Polytope
from iclq_gym.model.systems.system import OneBlockSystem


@dataclass(frozen=True, eq=False)
class MatrixSystem(OneBlockSystem):
    cost: Floats  # [m + n, m + n]: x'qx + u'Ru + 2 u'Sx as a form in (x, u)
    terminal: Floats  # [m, m]
    laws: tuple[MatrixLaw, ...]  # one for each regime
    start_x: Floats  # [starts, m]
    start_regimes: Floats
    has_constant: bool = False  # whether a last state, which stays at 1, carries additive noise

    @property
    def state_shape(self) -> tuple[int, ...]:
        return (len(self.terminal),)

    @property
    def controls(self) -> int:
        return len(self.cost) - len(self.terminal)

    @cached_property
    def meaning(self) -> bytes:
        laws = (
            digest(rounded(law.probability), law.factors, rounded(law.successors), law.branch)
            + digest(() if law.additive is None else law.additive)
            for law in self.laws
        )
        own = digest(self.cost, self.terminal, self.start_x, self.start_regimes)
        return b"".join([b"matrices", own, *laws])

    @cached_property
    def cost_root(self) -> Floats:
        """Rows [rank, m + n] whose squares sum to the step cost."""
        return square_root("cost", self.cost).T

    def start_moments(self) -> Floats:
        """E[x x'; regime] at the start, as [regimes, m, m]."""
        moment = self.start_x.T @ self.start_x / len(self.start_x)
        return np.multiply.outer(self.start_regimes, moment)

    def complete(self, x: Floats) -> Floats:
        own_states = self.states - self.has_constant
        x = x[None] if x.ndim == 0 and own_states == 1 else x
        if self.has_constant and x.shape[-1:] == (own_states,):
            return np.concatenate([x, np.ones((*x.shape[:-1], 1))], axis=-1)
        if self.has_constant and x.shape[-1:] == (self.states,) and (x[..., -1] != 1).any():
            raise InputError(
                f"x: expected the shape [..., {own_states}]. One more entry is the state that "
                "carries the additive noise, and must be 1"
            )
        return x

    @cached_property
    def normals_a_step(self) -> int:
        return self.table.most_terms

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        free = Polytope.from_rows(np.empty((0, self.controls)), np.empty(0))
        ends = (self.terminal, self.start_x, self.start_regimes)
        return (Block([self.laws], [self.cost], [free], *ends),)
