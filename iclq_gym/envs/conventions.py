"""What an agent sees and what its actions mean. A released task never changes these."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numba import njit
from numpy.typing import NDArray

from iclq_gym.errors import InputError, NanAction, check_choice
from iclq_gym.limits import BLOW_UP
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.polytope import Polytope
from iclq_gym.model.projection import project_rows
from iclq_gym.problem import Problem

OBSERVATIONS = ("features", "scale_free", "state")
ACTIONS = ("gain", "control")
LOG_SCALE = 10.0  # the feature is log|x| / LOG_SCALE,
LOG_CLIP = 4.0  # clipped to this size
_LARGEST_CONTROL = 1e38


@dataclass(frozen=True)
class Conventions:
    """Translates between states and observations, and between actions and controls."""

    problem: Problem
    observation: str = "features"
    action: str = "gain"

    def __post_init__(self) -> None:
        check_choice("observation", self.observation, OBSERVATIONS)
        check_choice("action", self.action, ACTIONS)

    @cached_property
    def _time_column(self) -> int:
        return 2 if self.observation == "features" else 1

    @cached_property
    def _layout(self) -> tuple[int, type, int, int]:
        """Width, type, kind and horizon, looked up once because every step needs them."""
        return (
            self._time_column + 1 + self.problem.regimes,
            np.float64 if self.observation == "state" else np.float32,
            OBSERVATIONS.index(self.observation),
            self.problem.horizon or 0,
        )

    def observation_space(self) -> Box:
        heads = {"features": [1.0, LOG_CLIP], "scale_free": [1.0], "state": [BLOW_UP]}
        head = heads[self.observation]
        rest, dtype = 1 + self.problem.regimes, self._layout[1]
        low: NDArray[Any] = np.array([-size for size in head] + [0] * rest, dtype=dtype)
        return Box(low, np.array([*head] + [1] * rest, dtype=dtype), dtype=dtype)

    def action_space(self) -> Box:
        reach = np.ones(self.problem.controls)
        if self.action == "control":  # room for every gain at ten times the starting |x|
            gains = np.abs([self.gain_box(stage.polytope) for stage in self.problem.stages])
            reach = 10 * gains.max(axis=(0, 1)) * np.abs(self.problem.start_x).max()
            reach = np.where(reach > 1e-30, np.minimum(reach, 1e30), 1.0)
            reach[np.isclose(reach, 1)] = 2  # a saved model's space tells which action it learned
        return Box(-reach.astype(np.float32), reach.astype(np.float32), dtype=np.float32)

    def gain_box(self, polytope: Polytope) -> tuple[Floats, Floats]:
        """The gains that the actions -1 and +1 stand for."""
        low, high = polytope.bounding_box
        centre, limit = polytope.nearest_zero, self.problem.gain_limit
        return np.maximum(low, centre - limit), np.minimum(high, centre + limit)

    def observe(self, t: Ints, regime: Ints, x: Floats) -> NDArray[Any]:
        width, dtype, kind, horizon = self._layout
        observations: NDArray[Any] = np.zeros((len(x), width), dtype)
        _observe(kind, horizon, t, regime, x, observations)
        return observations

    def read(self, observations: NDArray[Any]) -> tuple[Ints, Ints, Floats]:
        """The step, regime and x that observations show; "scale_free" shows only x's sign.

        An x too small for "features" to show is a signed zero, so np.signbit gives its side.
        """
        if observations.ndim != 2 or observations.shape[1] != self._layout[0]:
            raise InputError(
                f"observation: expected {self._layout[0]} numbers each ({self.observation!r}), "
                f"got shape {observations.shape}"
            )
        observations = observations.astype(np.float64)
        x, steps = observations[:, 0] + 0.0, self.problem.steps  # a true -0.0 is on side 0
        if self.observation == "features":
            x = x * np.exp(LOG_SCALE * observations[:, 1]) * (observations[:, 1] > -LOG_CLIP)
        t = np.rint((1 - observations[:, self._time_column]) * steps).clip(0, steps - 1)
        return t.astype(np.int64), observations[:, self._time_column + 1 :].argmax(axis=1), x

    def to_actions(self, t: int, gains: Floats) -> Floats:
        """The "gain" actions that stand for these gains, cut to [-1, 1]."""
        centre, reach = self._action_maps[t if len(self._action_maps) > 1 else 0][:2]
        return ((gains - centre) / np.where(reach > 0, reach, np.inf)).clip(-1, 1)

    def to_controls(self, t: int, x: Floats, actions: Floats) -> tuple[Floats, Floats]:
        """The feasible controls for float64 actions [batch, n], and how far each had to move."""
        maps = self._action_maps[t if len(self._action_maps) > 1 else 0]
        controls, distance = np.empty(actions.shape), np.empty(len(x))
        apply = _apply_gains if self.action == "gain" else _apply_controls
        if not apply(actions, x, maps, controls, distance):
            raise NanAction("action: contains NaN")
        return controls, distance

    @cached_property
    def _action_maps(self) -> list[tuple[Floats, ...]]:
        maps: list[tuple[Floats, ...]] = []
        for stage in self.problem.stages:
            polytope = stage.polytope
            low, high = self.gain_box(polytope)
            faces = (polytope.lower, polytope.upper, polytope.normals, polytope.offsets)
            maps.append(((low + high) / 2, (high - low) / 2, *faces))
        return maps

    def __reduce__(self) -> tuple[Any, ...]:
        return Conventions, (self.problem, self.observation, self.action)


@njit(cache=True, error_model="numpy")
def _observe(kind: int, horizon: int, t: Ints, regime: Ints, x: Floats, out: NDArray[Any]) -> None:
    time_column = 2 if kind == 0 else 1
    if kind == 0:
        for i in range(len(x)):
            out[i, 1] = min(max(np.log(abs(x[i])) / LOG_SCALE, -LOG_CLIP), LOG_CLIP)
    for i in range(len(x)):
        if kind == 2:
            out[i, 0] = min(max(x[i], -BLOW_UP), BLOW_UP)
        else:
            out[i, 0] = 1 - 2 * (x[i] < 0)
        out[i, time_column] = (horizon - t[i]) / horizon if horizon else 1.0
        out[i, time_column + 1 + regime[i]] = 1


@njit(cache=True, error_model="numpy")
def _apply_gains(actions: Floats, x: Floats, maps: Any, controls: Floats, distance: Floats) -> bool:
    centre, reach, lower, upper, normals, offsets = maps
    is_slanted, is_valid = len(offsets) > 0, True
    if is_slanted:  # for a box, the clip below is the whole projection
        for i, j in np.ndindex(actions.shape):
            if np.isnan(actions[i, j]):
                return False
            controls[i, j] = centre[j] + reach[j] * min(max(actions[i, j], -1.0), 1.0)
        project_rows(controls, 1.0, lower, upper, normals, offsets)
    distance[:] = 0.0
    for j in range(len(centre)):
        middle, half = centre[j], reach[j]
        least, most = max(middle - half, lower[j]), min(middle + half, upper[j])
        for i in range(len(x)):
            is_valid &= actions[i, j] == actions[i, j]
            asked = middle + half * min(max(actions[i, j], -1e30), 1e30)
            gain = controls[i, j] if is_slanted else min(max(asked, least), most)
            distance[i] += (asked - gain) ** 2
            controls[i, j] = gain * abs(x[i])
    for i in range(len(x)):
        distance[i] = np.sqrt(distance[i]) * abs(x[i])
    return is_valid


@njit(cache=True, error_model="numpy")
def _apply_controls(
    actions: Floats, x: Floats, maps: Any, controls: Floats, distance: Floats
) -> bool:
    _, _, lower, upper, normals, offsets = maps
    for i in range(len(x)):
        for j in range(len(lower)):
            if np.isnan(actions[i, j]):
                return False
            controls[i, j] = min(max(actions[i, j], -_LARGEST_CONTROL), _LARGEST_CONTROL)
        project_rows(controls[i : i + 1], abs(x[i]), lower, upper, normals, offsets)
        squares = 0.0
        for j in range(len(lower)):
            asked = min(max(actions[i, j], -_LARGEST_CONTROL), _LARGEST_CONTROL)
            squares += (asked - controls[i, j]) ** 2
        distance[i] = np.sqrt(squares)
    return True
