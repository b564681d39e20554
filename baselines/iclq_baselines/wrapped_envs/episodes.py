"""The source of transitions for the simulators in copies of a user's environment.

It chooses each start and each outcome, and refuses wrappers that move the state themselves.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from iclq_gym.envs.simulator import Simulator
from iclq_gym.envs.step import Step
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Bools, Floats, Ints
from iclq_gym.problem import Problem

_SCRIPT_STEPS = 128  # after which a script repeats
_SCRIPT_SPREAD = 2.0  # |x| lies within e to this power of the starting size


class _Attached(NamedTuple):
    rows: slice
    env_options: Any


class Episodes(ABC):
    """One episode for each row, with the states (t, regime, x) that the simulators show.

    Args:
        problem: The simulators' problem.
        regime: The starting regimes [rows].
        x: The starting states [rows].
    """

    def __init__(self, problem: Problem, regime: Ints, x: Floats) -> None:
        self.problem = problem
        self.t, self.regime, self.x = np.zeros(len(x), np.int64), regime.copy(), x.copy()
        self._is_started = np.zeros(len(x), dtype=np.bool_)
        self._attached: dict[int, _Attached] = {}

    @abstractmethod
    def advance(self, rows: slice, controls: Floats) -> None:
        """Move those of the rows that are not finished one step, under these controls."""

    @property
    def is_finished(self) -> Bools:
        """Which rows have reached the horizon."""
        return self.t == (self.problem.horizon or -1)

    def attach(self, simulators: Sequence[Simulator]) -> None:
        """Drive these simulators, whose episodes are the rows in order."""
        if not self._attached:
            alike = simulators[0]
            self.step = Step(alike.env_options, alike.t.copy(), alike.regime.copy(), alike.x.copy())
        self._attached, first = {}, 0
        for simulator in simulators:
            rows = slice(first, first + len(simulator.x))
            self._attached[id(simulator)] = _Attached(rows, simulator.env_options)
            simulator.transition_source, first = self, rows.stop

    def start(self, simulator: Simulator, chosen: Bools) -> None:
        """Set the start. A vector env may also restart finished rows; they are ignored."""
        rows = self._rows_of(simulator)
        is_started = self._is_started[rows]
        if is_started.any():
            again = chosen & is_started & (self.t[rows] != self.problem.horizon)
            if again.any():
                raise ended_early() if self.t[rows][again].any() else _changed_start()
            chosen = chosen & ~is_started
        np.copyto(simulator.x.T, self.x[rows].T, where=chosen)
        np.copyto(simulator.regime.T, self.regime[rows].T, where=chosen)
        is_started |= chosen

    def outcomes(self, simulator: Simulator, controls: Floats) -> tuple[Floats, Ints]:
        """The next x and regime of the simulator's rows."""
        rows = self._rows_of(simulator)
        x, regime = self.x[rows], self.regime[rows]
        if (  # comparing bytes is quickest, and settles nearly every call
            simulator.x.tobytes() != x.tobytes()
            or simulator.regime.tobytes() != regime.tobytes()
            or simulator.t.tobytes() != self.t[rows].tobytes()
        ):
            self._check_running_rows(simulator, rows)
        self.advance(rows, controls)
        return x, regime

    def __deepcopy__(self, memo: Any) -> None:
        """A wrapper that copies its environment, to look ahead, gets one that draws for itself."""
        return

    def _rows_of(self, simulator: Simulator) -> slice:
        attached = self._attached.get(id(simulator))
        if attached is None or simulator.env_options is not attached.env_options:
            raise changed_dynamics()
        return attached.rows

    def _check_running_rows(self, simulator: Simulator, rows: slice) -> None:
        t = self.t[rows]
        pairs = (
            (simulator.x, self.x[rows]),
            (simulator.regime, self.regime[rows]),
            (simulator.t, t),
        )
        differences = np.column_stack([shown != held for shown, held in pairs])
        is_moved = differences.any(axis=1) & (t != self.problem.horizon)
        if is_moved.any():
            raise changed_dynamics() if t[is_moved].any() else _changed_start()


class Script(NamedTuple):
    """The states that episodes pass through whatever their controls, each as [steps, rows, ...]."""

    regime: Ints
    x: Floats

    @classmethod
    def draw(
        cls, problem: Problem, count: int, rng: np.random.Generator, steps: int = _SCRIPT_STEPS
    ) -> "Script":
        """The problem's own starts, then states in every regime and direction."""
        system, shape = problem.system, (steps, count)
        sizes = system.start_size * np.exp(rng.uniform(-_SCRIPT_SPREAD, _SCRIPT_SPREAD, shape))
        regimes, directions = system.draw_regimes(shape, rng), system.draw_directions(shape, rng)
        script = cls(regimes, (directions.T * sizes.T).T)
        script.regime[0], script.x[0] = problem.system.draw_starts(count, rng)
        return script

    def take(self, rows: Ints) -> "Script":
        """The script whose rows are these rows of this one."""
        return Script(self.regime[:, rows], self.x[:, rows])


class ScriptedEpisodes(Episodes):
    """Episodes that follow a script, to show what wrappers do with given states."""

    def __init__(self, problem: Problem, script: Script) -> None:
        super().__init__(problem, script.regime[0], script.x[0])
        self._script = script
        self.first_controls = np.zeros((len(self.x), problem.controls))
        self.last_controls = self.first_controls.copy()

    def advance(self, rows: slice, controls: Floats) -> None:
        is_running = self.t[rows] != self.problem.horizon
        running, controls = rows.start + np.flatnonzero(is_running), controls[is_running]
        is_first = self.t[running] == 0
        self.first_controls[running[is_first]] = controls[is_first]
        self.last_controls[running] = controls
        self.t[running] += 1
        cells = (self.t[running] % len(self._script.x), running)
        self.regime[running], self.x[running] = self._script.regime[cells], self._script.x[cells]


def changed_dynamics() -> InputError:
    """The error for wrappers that move the state themselves, or bypass the simulator."""
    return InputError(
        "env: a wrapper or subclass changes the dynamics, so the problem's optimum is not this "
        "environment's. Remove it, or state the change in a problem of your own and pass that to "
        "iclq/Custom-v0"
    )


def ended_early() -> InputError:
    """The error for wrappers that end an episode before the problem does."""
    return InputError(
        "env: a wrapper or subclass ends episodes early, or changes the dynamics, so the problem's "
        "optimum is not this environment's. Remove it; to cut episodes short for training, use "
        "TimeLimit"
    )


def _changed_start() -> InputError:
    return InputError(
        "env: a wrapper or subclass changes where episodes start, and the optimum is from the "
        'problem\'s start. Remove it, or give iclq/Custom-v0 load_problem(id).replace(start={"x": '
        '[...], "regime": ...}) instead'
    )
