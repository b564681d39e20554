"""What every kind of system x' = A x + B u offers: its sizes, its start and its constraint.

A batch of states is x [batch, *state_shape] and regime [batch, *regime_shape], so both are flat
for a scalar state. Controls are always u [batch, n]. The size of a state is its Euclidean norm.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from iclq_gym.kernels import Calls, kernel, row_size, run
from iclq_gym.model.arrays import Bools, Floats, Ints
from iclq_gym.model.blocks import Block, BlockTable
from iclq_gym.model.polytope import Polytope, faces_of
from iclq_gym.model.projection import Faces
from iclq_gym.model.rotations import Rotation


class Starts(NamedTuple):
    """Starting states, with the probability of each."""

    regime: Any
    x: Floats
    probability: Floats


class Move(NamedTuple):
    """The arrays in which a batch's step stands, once it is drawn."""

    t: Ints  # before the step
    scenarios: Any  # [blocks, batch], of the table of blocks
    points: Floats  # [blocks, m + n, batch]: the states and the controls
    z: Floats  # [batch, blocks x m]: the next states


class System(ABC):
    """A problem but for its horizon, its discount and its gain limit."""

    hides_regime: ClassVar[bool] = False
    # Whether the optimum is a table over the step, a regime that is seen, and the sign of x. Exact
    # gaps and growth rates rest on that, so a kind must claim it, and a scalar state is not enough.
    is_tabular: ClassVar[bool] = False

    @property
    @abstractmethod
    def blocks(self) -> tuple[Block, ...]:
        """What runs side by side in it."""

    @property
    def state_rotation(self) -> Rotation:
        """From the blocks' states to x."""
        return Rotation()

    @property
    def control_rotation(self) -> Rotation:
        """From the blocks' controls to u."""
        return Rotation()

    @property
    @abstractmethod
    def state_shape(self) -> tuple[int, ...]:
        """() for a scalar state, and (m,) for a vector."""

    @property
    def regime_shape(self) -> tuple[int, ...]:
        """() for one chain of regimes, and (m,) where each part has its own."""
        return ()

    @property
    @abstractmethod
    def regime_counts(self) -> tuple[int, ...]:
        """How many regimes each chain has."""

    @property
    @abstractmethod
    def controls(self) -> int:
        """The number n of entries in a control."""

    @property
    @abstractmethod
    def meaning(self) -> bytes:
        """A digest that is the same for systems that mean the same."""

    @property
    @abstractmethod
    def start_size(self) -> float:
        """The root mean square of the start's size, or 1 where that is 0."""

    @property
    @abstractmethod
    def largest_start(self) -> float:
        """The largest size of a starting state."""

    @abstractmethod
    def draw_starts(self, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """`count` draws of the starting regime and x."""

    @abstractmethod
    def starts(self, count: int, rng: np.random.Generator) -> Starts:
        """Every start; or, where they are too many to list, `count` draws."""

    @abstractmethod
    def feasible_set(self, t: int, x: Any) -> tuple[Floats, Floats]:
        """(H, bound) for one state: its feasible controls are those with H u <= bound."""

    @abstractmethod
    def gain_box(self, t: int, limit: float) -> tuple[Floats, Floats]:
        """The smallest box that holds every feasible u / size, cut to `limit` around its middle.

        That middle is the feasible gain nearest 0, or for a vector state the box's own such point.
        """

    @cached_property
    def table(self) -> BlockTable:
        """The blocks, as compiled code reads them."""
        return BlockTable.of(self.blocks)

    @cached_property
    def normals_a_step(self) -> int:
        """How many standard normals each block draws."""
        return min(self.table.most_terms, 1)  # for m = 1, the sum of its terms is one normal

    @cached_property
    def constraint_steps(self) -> int:
        """For how many steps a constraint is given: 1 if it never changes."""
        return max(len(b.polytopes) if len(set(b.polytopes)) > 1 else 1 for b in self.blocks)

    def polytopes(self, t: int) -> list[Polytope]:
        """Each block's, during a step."""
        return [block.polytopes[min(t, len(block.polytopes) - 1)] for block in self.blocks]

    @cached_property
    def is_bounded(self) -> bool:
        """Whether every feasible control is 0 at x = 0."""
        polytopes = {polytope for block in self.blocks for polytope in block.polytopes}
        return all(np.isfinite(polytope.bounding_box).all() for polytope in polytopes)

    def project(self, t: int, x: Floats, u: Floats) -> Floats:
        """The feasible controls that are nearest to u."""
        controls = np.array(u, np.float64, order="C")
        run(self.projection(t, as_rows(x), controls))
        return controls

    def projection(self, t: int, x: Floats, u: Floats) -> Calls:
        """The calls that do so in place. Rotations keep distances, so each block is projected."""
        if (step := min(t, self.constraint_steps - 1)) not in self._faces:
            polytopes = self.polytopes(step)
            is_free = all(each.is_everything for each in polytopes)
            self._faces[step] = None if is_free else faces_of(polytopes)
        if (faces := self._faces[step]) is None:
            return []
        (z, hide_x), (v, hide_u) = self.state_rotation.hide(x), self.control_rotation.hide(u)
        return [*hide_x, *hide_u, *faces.projection(v, z), *self.control_rotation.show(v, u)]

    @cached_property
    def _faces(self) -> dict[int, Faces | None]:
        return {}

    @classmethod
    def of(cls, system: "System") -> Self:
        """The system, for code that serves only this kind."""
        assert isinstance(system, cls)
        return system

    @property
    def states(self) -> int:
        """The number m of entries in a state."""
        return int(np.prod(self.state_shape, dtype=np.int64))

    @property
    def is_scalar(self) -> bool:
        """Whether a state is a plain number."""
        return not self.state_shape

    def with_evidence(self, regime: Any) -> Any:
        """Regimes as a batch of states holds them: if they are hidden, with what a start knows."""
        return regime

    def known_regime(self, regime: Any) -> Any:
        """The same for regimes that the controller is told, so that any belief is certain."""
        return regime

    def true_regime(self, regime: Any) -> Ints:
        """The regimes alone, from those of a batch of states."""
        return regime

    def belief_reset_calls(self, chosen: Bools, regime: Any) -> Calls:
        """The calls that take what is known of them back to the start's, in the chosen rows."""
        return []

    def belief_update_calls(self, move: Move, regime: Any) -> Calls:
        """The calls that add to it what a step shows."""
        return []

    @property
    def sizes(self) -> str:
        """What systems must share for a policy of one to act in another, in words."""
        states = "" if self.is_scalar else f"{self.states} states with "
        return f"{states}(controls, regimes) = {(self.controls, *self.regime_counts)}"

    def complete(self, x: Floats) -> Floats:
        """States as a user gives them, with any entry that users may leave out."""
        return x

    def draw_regimes(self, shape: tuple[int, ...], rng: np.random.Generator) -> Ints:
        """Any regimes [*shape, *regime_shape], all equally likely."""
        counts = np.reshape(self.regime_counts, self.regime_shape)
        return rng.integers(counts, size=(*shape, *self.regime_shape))

    def draw_directions(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        """Any states [*shape, *state_shape] of size 1, all equally likely."""
        if self.is_scalar:
            return rng.choice([-1.0, 1.0], shape)
        x = rng.standard_normal((*shape, *self.state_shape))
        return x / np.linalg.norm(x, axis=-1, keepdims=True)


class OneBlockSystem(System):
    """Its start is one of a list of states, and one regime, drawn apart."""

    start_x: Floats  # equally likely
    start_regimes: Floats  # the probability of each

    @property
    def regime_counts(self) -> tuple[int, ...]:
        return (len(self.start_regimes),)

    @property
    def start_size(self) -> float:
        return float(np.sqrt(np.mean(size_of(self.start_x) ** 2))) or 1.0

    @property
    def largest_start(self) -> float:
        return float(size_of(self.start_x).max())

    def draw_starts(self, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
        regime = rng.choice(len(self.start_regimes), size=count, p=self.start_regimes)
        return regime, rng.choice(self.start_x, size=count)

    def starts(self, count: int, rng: np.random.Generator) -> Starts:
        regime, index = np.indices((len(self.start_regimes), len(self.start_x))).reshape(2, -1)
        return Starts(regime, self.start_x[index], self.start_regimes[regime] / len(self.start_x))

    def feasible_set(self, t: int, x: Any) -> tuple[Floats, Floats]:
        [polytope] = self.polytopes(t)
        return polytope.H.copy(), polytope.d * np.hypot.reduce(np.abs(x), axis=None)

    def gain_box(self, t: int, limit: float) -> tuple[Floats, Floats]:
        [polytope] = self.polytopes(t)
        (low, high), middle = polytope.bounding_box, polytope.nearest_zero
        return np.maximum(low, middle - limit), np.minimum(high, middle + limit)


def as_rows(batch: Any) -> Any:
    """States or regimes as kernels take them: [batch, entries], also for a scalar state."""
    rows = batch if batch.flags.carray else batch.copy()  # another layout would be compiled anew
    return rows[:, None] if rows.ndim == 1 else rows


def size_of(x: Floats) -> Floats:
    """The size [batch] of each state in a batch."""
    if x.ndim == 1:
        return np.abs(x)
    sizes = np.empty(len(x))
    write_sizes(as_rows(x), sizes)
    return sizes


def scaled(x: Floats, factors: Floats) -> Floats:
    """Each state or control of a batch, times its own factor."""
    return x * factors if x.ndim == 1 else x * factors[:, None]


@kernel(allocates=False)
def write_sizes(x: Floats, sizes: Floats) -> None:
    """`size_of` for x as rows. For short rows it is several times quicker than NumPy."""
    for i in range(len(x)):
        sizes[i] = row_size(x, i)
