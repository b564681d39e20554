"""What the two learners without a network share: a table of gains, improved in rounds."""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from iclq_agents.learners.learner import Learner, SettingKeys, Tensors
from iclq_agents.learners.training import Training
from iclq_gym.envs.actions import HEADROOM
from iclq_gym.envs.observations import StateObservation
from iclq_gym.errors import check_choice
from iclq_gym.model.arrays import Bools, Floats, Ints
from iclq_gym.model.polytope import Polytope
from iclq_gym.problem import Problem

_SETTINGS = ("steps", "observation", "action", "num_envs", "rounds", "exploration")
# Past these, the state or the reward underflows or is clipped, so a transition would mislead.
_LEAST_X, _LARGEST_X, _LARGEST_COST = 1e-100, 1e14, 1e37


def is_usable(size: Floats, next_size: Floats, costs: Floats) -> Bools:
    """Which transitions, from a state of one size to the next, can be divided by the first."""
    return (size > _LEAST_X) & (next_size < _LARGEST_X) & (costs < _LARGEST_COST)


class Transitions(NamedTuple):
    """Divided by |x|: z = (x, u) / |x|, y = x' / |x|, and the cost over x^2."""

    t: Ints
    regime: Ints
    next_regime: Ints
    is_last: Floats
    y: Floats
    cost: Floats
    z: Floats

    @classmethod
    def row_width(cls, controls: int) -> int:
        """A column for each field, and for z one more for each control."""
        return len(cls._fields) + controls

    @classmethod
    def from_rows(cls, rows: Floats) -> "Transitions":
        t, regime, next_regime = rows[:, :3].T.astype(np.int64)
        return cls(t, regime, next_regime, rows[:, 3], rows[:, 4], rows[:, 5], rows[:, 6:])


class Explorer(Learner):
    """It is told the polytope, and learns the rest from states and rewards."""

    own_settings: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def setting_keys(cls, **description: Any) -> SettingKeys:
        return SettingKeys(required=(*_SETTINGS, *cls.own_settings))

    @classmethod
    def why_unfit(cls, problem: Problem) -> str | None:
        if problem.system.is_scalar:
            return None
        return (
            "it learns a gain for each side of a scalar x, and this state is a vector; try a "
            'network agent, such as "scale-free-ppo"'
        )

    def __init__(self, training: Training) -> None:
        super().__init__(training)
        self.settings = training.settings
        check_choice("observation", self.settings["observation"], ["state"])
        check_choice("action", self.settings["action"], ["control"])
        env: Any = training.make_vec(self.settings["num_envs"], autoreset_mode="Disabled")
        self.env = env
        self.polytopes = [Polytope.from_rows(H, d) for H, d in training.polytopes()]
        self.regimes = env.single_observation_space.shape[0] - StateObservation(None, 0).width
        self._decode = StateObservation(training.horizon, self.regimes).decode
        nearest = np.array([polytope.nearest_zero for polytope in self.polytopes])
        shape = (training.horizon or 1, self.regimes, 2, nearest.shape[1])
        self.gains = np.broadcast_to(nearest[:, None, None], shape).copy()

    @property
    def policy(self) -> Floats:
        return self.gains

    @abstractmethod
    def goals(self) -> Floats:
        """The step count at which each round ends."""

    @abstractmethod
    def noise(self, cells: tuple[Ints, Ints, Ints], rng: np.random.Generator) -> Floats:
        """What is added to the gains of these (t, regime, side), in units of `reach`."""

    @abstractmethod
    def improve(self, rows: Floats) -> None:
        """Update the gains from one round's transitions."""

    def learn(self) -> None:
        done = self.training.steps_done
        rng = np.random.default_rng([self.training.seed, done])
        states, _ = self.env.reset(seed=int(rng.integers(2**63)))
        # Half the range of each gain: by the polytope, or else by the action space.
        limit = self.env.single_action_space.high / (
            HEADROOM * (np.abs(self._decode(states).x).max() or 1.0)
        )
        widths = np.max([np.diff(each.bounding_box, axis=0)[0] for each in self.polytopes], axis=0)
        self.reach = np.minimum(widths / 2, limit)
        for goal in self.goals():
            batches = []
            while done < goal and self.may_take(len(states)):
                states, batch = self._act(states, rng)
                batches.append(batch)
                done += len(states)
                if done >= goal or not self.may_take(len(states)):
                    self.improve(np.vstack(batches))
                self.training.report(done, self.gains)

    def state(self, resumable: bool) -> Tensors:
        return {"gains": self.gains}

    def restore(self, tensors: Tensors) -> None:
        self.gains = tensors["gains"].copy()

    def polytope_at(self, t: int) -> Polytope:
        return self.polytopes[min(t, len(self.polytopes) - 1)]

    def _act(self, states: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        t, regime, x = self._decode(states)
        cells = (t, regime, (x < 0).astype(np.int64))
        gains = self.gains[cells] + self.reach * self.noise(cells, rng)
        for step in np.unique(t):
            gains[t == step] = self.polytope_at(step).project(gains[t == step])
        after, rewards, terminated, truncated, _ = self.env.step(gains * np.abs(x)[:, None])
        _, next_regime, next_x = self._decode(after)
        usable = is_usable(np.abs(x), np.abs(next_x), -rewards)
        size = np.where(usable, np.abs(x), 1.0)
        columns = [t, regime, next_regime, terminated, next_x / size]
        batch = np.column_stack([*columns, -rewards / size**2, np.sign(x), gains])[usable]
        if (ended := terminated | truncated).any():
            after, _ = self.env.reset(options={"reset_mask": ended})
        return after, batch
