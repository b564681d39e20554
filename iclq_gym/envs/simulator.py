"""A batch of running episodes. The single environment is a batch of one."""

import math
from collections import deque
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.envs.generators import Randomness
from iclq_gym.envs.run_noise import NoiseStream
from iclq_gym.envs.step import Step
from iclq_gym.envs.usage import Usage
from iclq_gym.errors import InputError, check_choice
from iclq_gym.kernels import run
from iclq_gym.limits import BLOW_UP, LARGEST_COST
from iclq_gym.model.arrays import Bools, Floats, Ints
from iclq_gym.model.systems.system import size_of
from iclq_gym.problem import ProblemSource, load_problem

RENDER_MODES = ["rgb_array"]


def make_options(
    problem: ProblemSource | None, observation: str, action: str, mapping: str
) -> EnvOptions:
    if problem is None:
        raise InputError("problem: iclq/Custom-v0 needs problem= a path, a dict or a Problem")
    return EnvOptions(load_problem(problem), observation, action, mapping)


def check_step_limit(key: str, limit: Any) -> int | None:
    """A limit on an episode's steps, checked."""
    if limit is not None and not (isinstance(limit, int | np.integer) and limit > 0):
        raise InputError(f"{key}: expected a positive integer or None, got {limit!r}")
    return None if limit is None else int(limit)


class TransitionSource(Protocol):
    """Supplies a simulator's starts and sampled transitions, and so sees every control."""

    step: Step  # which all its simulators borrow in turn, since they may be thousands

    def start(self, simulator: "Simulator", chosen: Bools) -> None:
        """Write the x and regime at which the chosen episodes start into the simulator."""

    def outcomes(self, simulator: "Simulator", controls: Floats) -> tuple[Floats, Ints]:
        """The next x and regime of each episode, under these controls [batch, n]."""


class Simulator:
    """The states (t, regime, x) of `count` episodes. A `transition_source` draws in its place.

    Attributes:
        acting: The rows whose steps are recorded, where a vector discards those of the others.
        usage: Its tally. A run shares one among its environments, and sets the next four too.
        stream: Where its noise comes from, in place of the environment's own generator.
        infeasibility_penalty: The reward loses this times the squared infeasibility.
        withheld_about_constraint: The keys that `info` lacks until the polytope is asked for.
        withholds_regime: Whether it lacks the regime.
    """

    def __init__(
        self, env_options: EnvOptions, count: int, time_limit: int | None, render_mode: str | None
    ) -> None:
        if render_mode is not None:
            check_choice("render_mode", render_mode, RENDER_MODES)
        problem = env_options.problem
        self.env_options = env_options
        self.time_limit = check_step_limit("time_limit", time_limit)
        self.x = np.zeros((count, *problem.system.state_shape))
        self.t = np.zeros(count, dtype=np.int64)
        regime = np.zeros((count, *problem.system.regime_shape), dtype=np.int64)
        self.regime = problem.system.with_evidence(regime)
        self.trail: deque[Floats] | None = deque(maxlen=200) if render_mode else None
        self._shape = (count, problem.controls)
        self._plain_shape = self._shape[count == 1 :]  # of actions that need no checks
        self.transition_source: TransitionSource | None = None
        self.acting: Bools | None = None
        self.usage = Usage()
        self.stream: NoiseStream | None = None
        self.infeasibility_penalty = 0.0
        self.withheld_about_constraint: tuple[str, ...] = ()
        self.withholds_regime = False
        self._step: Step | None = None
        self._is_unstepped_copy = False

    def follow_seed(self, seed: int, seeded: np.random.Generator) -> np.random.Generator:
        """Take note that the environment's generator was seeded, and return the one for it to keep.

        In a run it keeps another, for its wrappers, so that the noise cannot be read or set there.
        """
        if self.usage.noise is None:
            return seeded
        self.stream = NoiseStream(self.usage.noise, seed)
        return seeded.spawn(1)[0]

    def reset(
        self, chosen: Bools | bool, rng: Randomness, options: Mapping[str, Any] | None = None
    ) -> None:
        """Start the chosen episodes again, or for True all; `options` may fix x and the regime."""
        given = self._given_start(options) if options else {}
        step = self._step_to_take()
        step.chosen[...] = chosen
        if self.transition_source is None:
            rng.random(out=step.uniform)
            run(step.restart)
        else:
            self.t[step.chosen] = 0
            self.transition_source.start(self, step.chosen)
        for name, values in given.items():
            getattr(self, name)[step.chosen] = values[step.chosen]
            self.usage.chose_starts = True
        if self.trail is not None:
            if not self.trail:
                self.trail.append(self.x.copy())
            self.trail[-1][step.chosen] = self.x[step.chosen]

    def step(self, actions: Any, rng: Randomness) -> Step:
        """Apply actions. The results stand in the Step's arrays, until the next call."""
        step = self._step_to_take()
        is_plain = type(actions) is np.ndarray and actions.dtype.kind == "f"
        if not (is_plain and actions.shape == self._plain_shape):
            actions = self._as_batch(actions)
        step.actions[...] = actions
        for call in step.act:
            call()
        if self.usage.recorder is not None:
            self._record(step)
        if self.transition_source is None:
            rng.random(out=step.uniform)
            if step.has_normals:
                rng.standard_normal(out=step.normal)
            for call in step.draw:
                call()
        else:
            step.x[...], step.regime[...] = self.transition_source.outcomes(self, step.controls)
            run(step.arrive)
            self.t[...], self.regime[...], self.x[...] = step.t, step.regime, step.x
        if self.trail is not None:
            self.trail.append(self.x.copy())
        return step

    def observe(self) -> NDArray[Any]:
        """The observations [count, width], in an array that the next call overwrites."""
        step = self._step_to_take()
        run(step.observe)
        return step.observations

    def note_partial_episodes(self, chosen: Bools | bool) -> None:
        """Count the chosen episodes as partial, if they have begun and have not ended."""
        if self.usage.recorder is not None:
            end = min(self.env_options.problem.horizon or math.inf, self.time_limit or math.inf)
            is_running = (self.t > 0) & (self.t < end) & (size_of(self.x) <= BLOW_UP)
            self.usage.partial_episodes += int(np.count_nonzero(is_running & chosen))

    def penalised(self, reward: Any, distance: Any) -> Any:
        """The reward with the penalty, which scales as costs do. A gap counts no reward."""
        return np.maximum(reward - self.infeasibility_penalty * np.square(distance), -LARGEST_COST)

    def without_withheld(self, info: dict[str, Any]) -> dict[str, Any]:
        """Take out of an info what the agent has not asked to be told."""
        for key in self.withheld_about_constraint:
            del info[key]
        if self.withholds_regime:
            del info["regime"]
        return info

    def true_regime(self) -> Ints:
        """Also where it is hidden."""
        return self.env_options.problem.system.true_regime(self.regime)

    def polytope(self, index: int) -> tuple[Floats, Floats]:
        self.usage.told_constraint, self.withheld_about_constraint = True, ()
        problem = self.env_options.problem
        return problem.system.feasible_set(min(self.t[index], problem.steps - 1), self.x[index])

    def frame(self, index: int) -> NDArray[np.uint8] | None:
        if not self.trail:
            return None
        from iclq_gym.envs.rendering import draw_path

        t = int(self.t[index])
        path = np.array([states[index] for states in self.trail][-1 - t :])
        return draw_path(t, path, self.true_regime()[index], self.env_options.problem.horizon)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _is_unstepped_copy=True)

    def _record(self, step: Step) -> None:
        if self._is_unstepped_copy:
            self._is_unstepped_copy = False
            self.note_partial_episodes(True)
        self.usage.record(
            self.t, self.regime, self.x, step.controls, step.distance, acting=self.acting
        )

    def _step_to_take(self) -> Step:
        if self.transition_source is not None:
            step = self.transition_source.step
            step.t[...], step.regime[...], step.x[...] = self.t, self.regime, self.x
            return step
        if self._step is None:
            self._step = Step(self.env_options, self.t, self.regime, self.x)
        return self._step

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

    def _given_start(self, options: Mapping[str, Any]) -> dict[str, Floats]:
        system = self.env_options.problem.system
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
        return given | ({"regime": system.known_regime(regime)} if "regime" in given else {})

    def _for_each_env(self, name: str, value: Any) -> Floats:
        shape = (self.x if name == "x" else self.true_regime()).shape
        try:
            values = np.array(value, dtype=np.float64)
            if name == "x":
                values = self.env_options.problem.system.complete(values)
                if shape[1:] not in ((), (1,), values.shape[-1:]):
                    raise ValueError("one number would stand for all entries")
            return np.broadcast_to(values, shape)
        except InputError as error:
            raise InputError(f"options.{error}") from None
        except (TypeError, ValueError):
            each = f"{shape[1]} numbers" if shape[1:] else "a number"
            raise InputError(f"options.{name}: expected {each}, or that for each env") from None
