"""A batch of running episodes. The single environment is a batch of one."""

from collections import deque
from collections.abc import Mapping
from typing import Any, Protocol, cast

import numpy as np
from numpy.typing import NDArray

from iclq_gym.envs.bound_episode import BoundEpisode, Outcome
from iclq_gym.envs.conventions import Conventions
from iclq_gym.envs.generators import Randomness
from iclq_gym.envs.plants import plant_for
from iclq_gym.envs.plants.scalar import ScalarPlant
from iclq_gym.envs.usage import Usage
from iclq_gym.errors import InputError, check_choice
from iclq_gym.limits import BLOW_UP
from iclq_gym.model.arrays import Bools, Floats, Ints
from iclq_gym.model.systems.system import size_of
from iclq_gym.problem import ProblemSource, load_problem

RENDER_MODES = ["rgb_array"]


def make_conventions(
    problem: ProblemSource | None, observation: str, action: str, mapping: str
) -> Conventions:
    if problem is None:
        raise InputError("problem: iclq/Custom-v0 needs problem= a path, a dict or a Problem")
    return Conventions(load_problem(problem), observation, action, mapping)


def check_step_limit(key: str, limit: Any) -> int | None:
    """A limit on an episode's steps, checked."""
    if limit is not None and not (isinstance(limit, int | np.integer) and limit > 0):
        raise InputError(f"{key}: expected a positive integer or None, got {limit!r}")
    return None if limit is None else int(limit)


class Driver(Protocol):
    """Takes the place of chance in a simulator, and so learns every control that reaches it."""

    def start(self, simulator: "Simulator", chosen: Bools) -> None:
        """Write the x and regime at which the chosen episodes start into the simulator."""

    def outcomes(self, simulator: "Simulator", controls: Floats) -> tuple[Floats, Ints]:
        """The next x and regime of each episode, under these controls [batch, n]."""


class Simulator:
    """The states (t, regime, x) of `count` episodes. With a `driver`, it draws nothing itself."""

    def __init__(
        self, conventions: Conventions, count: int, time_limit: int | None, render_mode: str | None
    ) -> None:
        if render_mode is not None:
            check_choice("render_mode", render_mode, RENDER_MODES)
        problem = conventions.problem
        self.conventions = conventions
        self.time_limit = check_step_limit("time_limit", time_limit)
        self.x = np.zeros((count, *problem.system.state_shape))
        self.t = np.zeros(count, dtype=np.int64)
        self.regime = np.zeros((count, *problem.system.regime_shape), dtype=np.int64)
        self.trail: deque[Floats] | None = deque(maxlen=200) if render_mode else None
        self._shape = (count, problem.controls)
        self.plant = plant_for(problem)
        self.driver: Driver | None = None
        self.usage = Usage()
        self._one_polytope = problem.system.constraint_steps == 1

    def under(self, conventions: Conventions) -> "Simulator":
        """A new simulator of this kind and size, without a time limit."""
        return Simulator(conventions, len(self.x), None, None)

    def reset(
        self, chosen: Bools, rng: Randomness, options: Mapping[str, Any] | None = None
    ) -> None:
        """Start the chosen episodes again; `options` may fix their x and regime."""
        given = self._given_start(options) if options else {}
        self.plant.restart(chosen, rng, self.t, self.regime, self.x)
        if self.driver is not None:
            self.driver.start(self, chosen)
        for name, values in given.items():
            getattr(self, name)[chosen] = values[chosen]
        if self.trail is not None:
            if not self.trail:
                self.trail.append(self.x.copy())
            self.trail[-1][chosen] = self.x[chosen]

    def step(self, actions: Any, rng: Randomness) -> tuple[Floats, Floats, Floats, Bools]:
        """The controls, their distances from the actions, the costs, and the plant's flags."""
        count = len(self.x)
        controls, distance = self._controls(self._as_batch(actions))
        cost, flags = np.empty(count), np.empty((2, count), dtype=np.bool_)
        if self.driver is None:
            self.plant.advance(self.t, self.regime, self.x, controls, rng, cost, flags)
        else:
            next_x, self.regime[:] = self.driver.outcomes(self, controls)
            self.plant.advance_to(self.t, self.x, controls, next_x, cost, flags)
        if self.trail is not None:
            self.trail.append(self.x.copy())
        return controls, distance, cost, flags

    def observe(self) -> NDArray[Any]:
        return self.conventions.observation_map.encode(self.t, self.regime, self.x)

    def polytope(self, index: int) -> tuple[Floats, Floats]:
        problem, self.usage.told_constraint = self.conventions.problem, True
        return problem.system.feasible_set(min(self.t[index], problem.steps - 1), self.x[index])

    def frame(self, index: int) -> NDArray[np.uint8] | None:
        if not self.trail:
            return None
        from iclq_gym.envs.rendering import draw_path

        t = int(self.t[index])
        path = np.array([states[index] for states in self.trail][-1 - t :])
        return draw_path(t, path, self.regime[index], self.conventions.problem.horizon)

    def _as_batch(self, actions: Any) -> Floats:
        try:
            wide = actions.double() if hasattr(actions, "double") else actions  # torch's bfloat16
            batch = np.array(wide, dtype=np.float64, order="C")
        except (TypeError, ValueError):
            raise InputError(f"action: expected numbers, got {actions!r:.60}") from None
        if batch.shape == self._shape:
            return batch
        if batch.ndim < 2 and 1 in self._shape and batch.size == max(self._shape):
            return batch.reshape(self._shape)
        expected = self._shape[1:] if self._shape[0] == 1 else self._shape
        raise InputError(f"action: expected shape {expected}, got {batch.shape}")

    def _controls(self, actions: Floats) -> tuple[Floats, Floats]:
        if self._one_polytope:
            return self.conventions.action_map.to_controls(0, self.x, actions)
        controls, distance = np.empty(self._shape), np.empty(len(actions))
        steps = np.minimum(self.t, self.conventions.problem.steps - 1)
        for t in np.unique(steps):
            rows = steps == t
            controls[rows], distance[rows] = self.conventions.action_map.to_controls(
                t, self.x[rows], actions[rows]
            )
        return controls, distance

    def _given_start(self, options: Mapping[str, Any]) -> dict[str, Floats]:
        system = self.conventions.problem.system
        names = [name for name in ("x", "regime") if options.get(name) is not None]
        given = {name: self._for_each_env(name, options[name]) for name in names}
        if "x" in given and not (size_of(given["x"]) <= BLOW_UP).all():
            raise InputError(f"options.x: expected a state of size at most {BLOW_UP:g}")
        counts = np.reshape(system.regime_counts, system.regime_shape)
        regime = given.get("regime", np.zeros(()))
        if not ((regime == np.floor(regime)) & (regime >= 0) & (regime < counts)).all():
            each = ", one for each part" if counts.ndim else ""
            raise InputError(
                f"options.regime: expected a whole number from 0 to {counts - 1}{each}"
            )
        return given

    def _for_each_env(self, name: str, value: Any) -> Floats:
        shape = getattr(self, name).shape
        try:
            values = np.array(value, dtype=np.float64)
            if name == "x":
                values = self.conventions.problem.system.complete(values)
                if shape[1:] not in ((), (1,), values.shape[-1:]):
                    raise ValueError("one number would stand for all entries")
            return np.broadcast_to(values, shape)
        except InputError as error:
            raise InputError(f"options.{error}") from None
        except (TypeError, ValueError):
            each = f"{shape[1]} numbers" if shape[1:] else "a number"
            raise InputError(f"options.{name}: expected {each}, or that for each env") from None


class SingleSimulator(Simulator):
    """A batch of one, in plain numbers. A scalar state takes a quicker way to the same result."""

    def __init__(
        self, conventions: Conventions, time_limit: int | None, render_mode: str | None
    ) -> None:
        super().__init__(conventions, 1, time_limit, render_mode)
        self._can_bind = self.trail is None and conventions.problem.system.is_scalar
        self._bound: BoundEpisode | None = None
        self._action_shape = self._shape[1:]

    def under(self, conventions: Conventions) -> Simulator:
        return SingleSimulator(conventions, None, None)

    def reset_one(self, rng: np.random.Generator, options: Mapping[str, Any] | None) -> None:
        """Start the episode again; `options` may fix its x and regime."""
        if options or (bound := self._bound_episode()) is None:
            self.reset(np.ones(1, dtype=np.bool_), rng, options)
        else:
            bound.restart(rng)

    def step_one(self, action: Any, rng: np.random.Generator) -> Outcome:
        """Apply one action."""
        if (bound := self._bound_episode()) is None:
            controls, distance, cost, flags = self.step(action, rng)
            return controls[0], distance.item(), cost.item(), flags.item(0), flags.item(1)
        is_plain = type(action) is np.ndarray and action.dtype.kind == "f"
        if not (is_plain and action.shape == self._action_shape):
            action = self._as_batch(action)[0]
        return bound.step(action, rng)

    def observe_one(self) -> NDArray[Any]:
        """The episode's observation."""
        return self.observe()[0] if self._bound is None else self._bound.observe()

    def _bound_episode(self) -> BoundEpisode | None:
        if self.driver is not None:
            return None
        if self._bound is None and self._can_bind:
            plant = cast(ScalarPlant, self.plant)
            self._bound = BoundEpisode(self.conventions, plant, self.t, self.regime, self.x)
        return self._bound
