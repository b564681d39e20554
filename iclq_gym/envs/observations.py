"""What an agent sees of the state (t, regime, x). A released task never changes these.

Every observation is some numbers about x, then the share of time left, then what it shows of the
regime. The direction of a scalar is its sign, and that of x = 0 is the first axis.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from iclq_gym.envs.regime_codes import RegimeCode
from iclq_gym.errors import InputError
from iclq_gym.kernels import Calls, clip, kernel, row_size, run
from iclq_gym.limits import BLOW_UP
from iclq_gym.model.arrays import TINY, Floats, Ints
from iclq_gym.model.systems.system import as_rows, scaled, write_sizes

LOG_SCALE = 10.0  # the feature is log|x| / LOG_SCALE,
LOG_CLIP = 4.0  # clipped to this size
_MANY_ROWS = 512  # from here on, NumPy's logarithm is worth its calls
_WHOLE_STEPS = 1e-4  # how far from a whole number the steps left in float32 may be, as a share
_UNIT_LENGTH = 1e-4  # how far from 1 the length of a direction in float32 may be, with a margin


class States(NamedTuple):
    """A batch of states. np.signbit(x) is a scalar's side, also where it is too small to show."""

    t: Ints
    regime: Any
    x: Floats


@dataclass(frozen=True)
class ObservationMap(ABC):
    """One kind of observation: its space, and the map from states and back.

    It knows only the problem's sizes, so a learner may use it too.
    """

    horizon: int | None
    state_shape: tuple[int, ...]
    code: RegimeCode

    name: ClassVar[str]
    dtype: ClassVar[type] = np.float32
    shows_size: ClassVar[bool] = True  # whether |x| can be read from it

    @property
    @abstractmethod
    def x_bounds(self) -> tuple[float, ...]:
        """The largest size of each number about x."""

    @abstractmethod
    def _write_x(self, x: Floats, out: NDArray[Any]) -> Calls:
        """The calls that fill in those numbers, from x [batch, m]."""

    def _read_x(self, about_x: Floats) -> Floats:
        """Their inverse. Where |x| is hidden, it is 1."""
        return about_x + 0.0  # a true -0.0 is on side 0

    def _has_valid_x(self, about_x: NDArray[Any]) -> bool:
        length = np.linalg.norm(about_x[:, : self.states], axis=1)
        return bool(((np.abs(length - 1) < _UNIT_LENGTH) | (length == 0)).all())

    @property
    def states(self) -> int:
        """How many entries x has."""
        return self.state_shape[0] if self.state_shape else 1

    @cached_property
    def width(self) -> int:
        """How many numbers an observation has."""
        return len(self.x_bounds) + 1 + len(self.code.bounds()[0])

    def space(self) -> Box:
        """The space of one observation."""
        least, most = self.code.bounds()
        low: NDArray[Any] = np.array([*np.negative(self.x_bounds), 0, *least], self.dtype)
        return Box(low, np.array([*self.x_bounds, 1, *most], self.dtype), dtype=self.dtype)

    def encode(self, t: Ints, regime: Ints, x: Floats) -> NDArray[Any]:
        """The observations [batch, width] of these states."""
        observations: NDArray[Any] = np.empty((len(x), self.width), self.dtype)
        run(self.calls(t, as_rows(regime), as_rows(x), observations))
        return observations

    def calls(self, t: Ints, regime: Ints, x: Floats, out: NDArray[Any]) -> Calls:
        """`encode` from and into fixed arrays, with regime and x as rows."""
        time = partial(_write_time_left, self.horizon or 0, len(self.x_bounds), t, out)
        return [*self.code.calls(regime, out), *self._write_x(x, out), time]

    def decode(self, observations: NDArray[Any]) -> States:
        """The states that observations [batch, width] show.

        Raises:
            InputError: If they have another width.
        """
        if observations.ndim != 2 or observations.shape[1] != self.width:
            raise InputError(
                f"observation: expected {self.width} numbers each ({self.name!r}), "
                f"got shape {observations.shape}"
            )
        about_x, time_left, code = self._split(observations.astype(np.float64))
        steps, count = self.horizon or 1, len(observations)
        t = np.rint((1 - time_left[:, 0]) * steps).clip(0, steps - 1).astype(np.int64)
        x = self._read_x(about_x).reshape(count, *self.state_shape)
        return States(t, self.code.read(code), x)

    def could_have_made(self, observations: NDArray[Any]) -> bool:
        """Whether the codes in observations [batch, width] are intact, which scaling would undo."""
        about_x, time_left, code = self._split(observations)
        steps_left = time_left * (self.horizon or 1)
        is_time = np.allclose(steps_left, np.rint(steps_left), rtol=_WHOLE_STEPS, atol=0)
        return is_time and self.code.is_intact(code) and self._has_valid_x(about_x)

    def _split(self, observations: NDArray[Any]) -> list[NDArray[Any]]:
        return np.split(observations, [len(self.x_bounds), len(self.x_bounds) + 1], axis=1)


class FeaturesObservation(ObservationMap):
    """The direction of x, and log|x| / 10 clipped to [-4, 4]."""

    name = "features"

    @property
    def x_bounds(self) -> tuple[float, ...]:
        return (1.0,) * self.states + (LOG_CLIP,)

    def _write_x(self, x: Floats, out: NDArray[Any]) -> Calls:
        if len(x) < _MANY_ROWS:
            return [partial(_write_direction, x, True, out)]
        sizes = np.empty(len(x))
        return [
            partial(_write_direction, x, False, out),
            partial(write_sizes, x, sizes),
            partial(np.add, sizes, TINY, sizes),
            partial(np.log, sizes, sizes),
            partial(_write_log_sizes, sizes, self.states, out),
        ]

    def _read_x(self, about_x: Floats) -> Floats:
        log_size = about_x[:, -1]
        return scaled(about_x[:, :-1], np.exp(LOG_SCALE * log_size) * (log_size > -LOG_CLIP))


class ScaleFreeObservation(ObservationMap):
    """The direction of x alone."""

    name, shows_size = "scale_free", False

    @property
    def x_bounds(self) -> tuple[float, ...]:
        return (1.0,) * self.states

    def _write_x(self, x: Floats, out: NDArray[Any]) -> Calls:
        return [partial(_write_direction, x, False, out)]


class StateObservation(ObservationMap):
    """x itself, in float64."""

    name, dtype = "state", np.float64

    @property
    def x_bounds(self) -> tuple[float, ...]:
        return (BLOW_UP,) * self.states

    def _write_x(self, x: Floats, out: NDArray[Any]) -> Calls:
        return [partial(_write_state, x, out)]

    def _has_valid_x(self, about_x: NDArray[Any]) -> bool:
        return True


OBSERVATIONS: dict[str, type[ObservationMap]] = {
    kind.name: kind for kind in (FeaturesObservation, ScaleFreeObservation, StateObservation)
}
# Each of those, with the belief in place of a hidden regime's last outcome.
WITH_BELIEF = {"belief": "features", "scale_free_belief": "scale_free", "state_belief": "state"}


@kernel(allocates=False)
def _write_direction(x: Floats, with_log_size: bool, out: NDArray[Any]) -> None:
    m = x.shape[1]
    if m == 1:  # several times quicker, and that is a tenth of a scalar's step
        for i in range(len(x)):
            out[i, 0] = 1 - 2 * (x[i, 0] < 0)
    else:
        for i in range(len(x)):
            size = row_size(x, i)
            for j in range(m):
                out[i, j] = clip(x[i, j] / size, -1.0, 1.0) if size else j == 0
    for i in range(len(x) if with_log_size else 0):
        out[i, m] = clip(np.log(row_size(x, i)) / LOG_SCALE, -LOG_CLIP, LOG_CLIP)


@kernel(allocates=False)
def _write_log_sizes(logs: Floats, column: int, out: NDArray[Any]) -> None:
    for i in range(len(logs)):
        out[i, np.uint32(column)] = clip(logs[i] / LOG_SCALE, -LOG_CLIP, LOG_CLIP)


@kernel(allocates=False)
def _write_state(x: Floats, out: NDArray[Any]) -> None:
    """A state that has blown up is shown at the limit, in its own direction."""
    for j in range(x.shape[1]):
        for i in range(len(x)):
            out[i, j] = x[i, j]
    for i in range(len(x)):
        size = row_size(x, i)
        for j in range(x.shape[1] if size > BLOW_UP else 0):
            out[i, j] = BLOW_UP * clip(x[i, j] / size, -1.0, 1.0)


@kernel(allocates=False)
def _write_time_left(horizon: int, column: int, t: Ints, out: NDArray[Any]) -> None:
    for i in range(len(t)):
        out[i, np.uint32(column)] = (horizon - t[i]) / horizon if horizon else 1.0
