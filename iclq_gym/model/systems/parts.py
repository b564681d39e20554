"""Scalar systems side by side, seen through rotations: x = Q z and u = M v.

z holds the parts' states, and v their controls in order. Each part has its own noise, regime,
polytope and start, and their costs add.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from iclq_gym.model.arrays import Floats, Ints, stack_padded
from iclq_gym.model.blocks import Block
from iclq_gym.model.digest import digest
from iclq_gym.model.rotations import Rotation
from iclq_gym.model.systems.scalar import ScalarSystem
from iclq_gym.model.systems.system import Starts, System


@dataclass(frozen=True, eq=False)
class PartsSystem(System):
    parts: tuple[ScalarSystem, ...]  # copies of a part are one object
    Q: Floats  # [m, m], orthogonal
    M: Floats  # [n, n], orthogonal

    @property
    def state_shape(self) -> tuple[int, ...]:
        return (len(self.parts),)

    @property
    def regime_shape(self) -> tuple[int, ...]:
        return (len(self.parts),)

    @cached_property
    def regime_counts(self) -> tuple[int, ...]:
        return tuple(len(part.start_regimes) for part in self.parts)

    @property
    def controls(self) -> int:
        return len(self.M)

    @property
    def sizes(self) -> str:
        parts = [(part.controls, *part.regime_counts) for part in self.parts]
        return f"parts with (controls, regimes) = {parts}"

    @cached_property
    def meaning(self) -> bytes:
        return b"".join([b"parts", digest(self.Q, self.M), *(part.meaning for part in self.parts)])

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        return tuple(block for part in self.parts for block in part.blocks)

    @cached_property
    def state_rotation(self) -> Rotation:
        return Rotation(self.Q, clears_rounding=bool(np.count_nonzero(self.Q) > len(self.Q)))

    @cached_property
    def control_rotation(self) -> Rotation:
        return Rotation(self.padded_M)

    def hidden_states(self, x: Floats) -> Floats:
        """The parts' states z, as [parts, batch]."""
        return self.state_rotation.hidden(x).T

    def hidden_controls(self, u: Floats) -> Floats:
        """Their controls v, as [parts, widest, batch], with 0 for any that a part lacks."""
        return (self.padded_M.T @ u.T).reshape(len(self.parts), self.widest, len(u))

    def shown_states(self, z: Floats) -> Floats:
        """The states x [batch, m] for z [parts, batch]."""
        return z.T @ self.Q.T

    def shown_controls(self, v: Floats) -> Floats:
        """The controls u [batch, n] for v [parts, widest, batch]."""
        return v.reshape(-1, v.shape[-1]).T @ self.padded_M.T

    @cached_property
    def widest(self) -> int:
        """The most controls that any part has."""
        return max(part.controls for part in self.parts)

    @cached_property
    def control_columns(self) -> list[Floats]:
        """For each part, the columns [n, its controls] of M."""
        return np.split(self.M, np.cumsum([part.controls for part in self.parts[:-1]]), axis=1)

    @property
    def start_size(self) -> float:
        return float(np.sqrt(sum(np.mean(part.start_x**2) for part in self.parts))) or 1.0

    @property
    def largest_start(self) -> float:
        return float(np.linalg.norm([part.largest_start for part in self.parts]))

    def draw_starts(self, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
        regimes, z = zip(*(part.draw_starts(count, rng) for part in self.parts), strict=True)
        return np.column_stack(regimes), self.shown_states(np.array(z))

    def starts(self, count: int, rng: np.random.Generator) -> Starts:
        """A Latin hypercube: each part has its own starts in their right proportions."""
        regimes, z = [], []
        for part in self.parts:
            regime, x, probability = part.starts(count, rng)
            levels = (rng.permutation(count) + 1 - rng.random()) / count * probability.sum()
            drawn = np.searchsorted(probability.cumsum(), levels).clip(max=len(x) - 1)
            regimes.append(regime[drawn])
            z.append(x[drawn])
        chances = np.full(count, 1 / count)
        return Starts(np.column_stack(regimes), self.shown_states(np.array(z)), chances)

    def feasible_set(self, t: int, x: Any) -> tuple[Floats, Floats]:
        pairs = zip(self.parts, self.hidden_states(x[None])[:, 0], strict=True)
        rows, bounds = zip(*(part.feasible_set(t, z) for part, z in pairs), strict=True)
        return block_diag(*rows) @ self.M.T, np.concatenate(bounds)

    def gain_box(self, t: int, limit: float) -> tuple[Floats, Floats]:
        pairs = zip(self.parts, self.control_columns, strict=True)
        both_ways = [part.stage(t).polytope.support(np.vstack([M, -M])) for part, M in pairs]
        high, minus_low = np.split(farthest_over_directions(np.array(both_ways)), 2)
        middle = np.clip(0.0, -minus_low, high)
        return np.maximum(-minus_low, middle - limit), np.minimum(high, middle + limit)

    @cached_property
    def padded_M(self) -> Floats:
        """M as [n, parts * widest], with columns of 0 for the controls that a part lacks."""
        return np.hstack(list(stack_padded(self.control_columns, 0.0)))


def farthest_over_directions(reach: Floats) -> Floats:
    """The largest sum over parts of |z| * reach [parts, ...], among all z of size 1."""
    return np.where((reach > 0).any(axis=0), np.hypot.reduce(reach.clip(0)), reach.max(axis=0))
