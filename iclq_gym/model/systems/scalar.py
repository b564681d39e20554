"""A scalar state, under the constraint H u <= d |x|."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from iclq_gym.model.arrays import Floats
from iclq_gym.model.digest import digest, digest_stages
from iclq_gym.model.stage import Stage
from iclq_gym.model.systems.system import ListedStart


@dataclass(frozen=True, eq=False)
class ScalarSystem(ListedStart):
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
    def constraint_steps(self) -> int:
        return len(self.stages) if len({stage.polytope for stage in self.stages}) > 1 else 1

    def feasible_set(self, t: int, x: Any) -> tuple[Floats, Floats]:
        polytope = self.stage(t).polytope
        return polytope.H.copy(), polytope.d * abs(x)

    def project(self, t: int, x: Floats, u: Floats) -> Floats:
        return self.stage(t).polytope.project_each(u, np.abs(x))

    def gain_box(self, t: int, limit: float) -> tuple[Floats, Floats]:
        polytope = self.stage(t).polytope
        (low, high), middle = polytope.bounding_box, polytope.nearest_zero
        return np.maximum(low, middle - limit), np.minimum(high, middle + limit)

    @cached_property
    def is_bounded(self) -> bool:
        return all(np.isfinite(stage.polytope.bounding_box).all() for stage in self.stages)
