"""A policy that is a table of gains, acting in one environment's conventions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iclq_gym.envs.conventions import Conventions
from iclq_gym.envs.interface import Interface, interface_of
from iclq_gym.errors import InputError, warn_user
from iclq_gym.model.arrays import Floats


@dataclass(frozen=True, eq=False)
class GainPolicy:
    """u = gains[t, regime, side] |x|. Call it, or its predict(), on one observation or a batch."""

    gains: Floats
    conventions: Conventions
    # "scale_free" hides |x| and "control" needs it, so that pairing reads it from the env.
    simulator: Any = None

    @classmethod
    def for_env(cls, gains: Any, env: Any) -> "GainPolicy":
        """The policy of a table of gains, for an environment, or for the default one of a task.

        Raises:
            InputError: If wrappers give that environment other observations or actions.
        """
        interface = interface_of(env)
        bare = Interface.of_conventions(interface.conventions)
        if (
            interface.is_normalised
            or interface.observation_space != bare.observation_space
            or interface.action_space != bare.action_space
        ):
            raise InputError(
                "env: its wrappers change observations or actions, and a table of gains acts in "
                "the environment's own. Use an environment without them, as gym.make(id) gives, "
                "both to make the policy and to score it"
            )
        return cls(_as_table(gains, interface.conventions), bare.conventions, interface.simulator)

    def __call__(self, observation: Any) -> NDArray[np.float32]:
        """The action for one observation, or the actions [batch, n] for a batch."""
        observation = np.asarray(observation)
        t, regime, x = self.conventions.observation_map.decode(np.atleast_2d(observation))
        gains = self.gains[t, regime, np.signbit(x).astype(int)]
        if self.conventions.hides_needed_size:
            x = self._live_x(x)
        actions = np.empty(gains.shape, dtype=np.float32)
        for step in np.unique(t):
            rows = t == step
            actions[rows] = self.conventions.action_map.from_gains(step, x[rows], gains[rows])
        return actions.reshape(*observation.shape[:-1], -1)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[np.float32], None]:
        """The actions and no state, as Stable-Baselines3's models answer."""
        return self(observation), None

    def applied_gains(self) -> Floats:
        """The gains that the environment applies, after its action map and projection."""
        applied, action_map = np.empty(self.gains.shape), self.conventions.action_map
        for t, table in enumerate(self.gains):
            gains = table.reshape(-1, table.shape[-1])
            ones = np.ones(len(gains))
            actions = np.ascontiguousarray(action_map.from_gains(t, ones, gains))
            applied[t] = action_map.to_controls(t, ones, actions)[0].reshape(table.shape)
        return applied

    def _live_x(self, x: Floats) -> Floats:
        live = None if self.simulator is None else self.simulator.x
        if live is None or live.shape != x.shape or ((live < 0) != np.signbit(x)).any():
            raise InputError(
                'observation: "scale_free" hides |x|, so with the "control" action this policy '
                "acts only on the current observation of the environment that it was made for"
            )
        return live


def _as_table(gains: Any, conventions: Conventions) -> Floats:
    problem = conventions.problem
    shape = (problem.steps, problem.regimes, 2, problem.controls)
    try:
        given = np.array(gains, dtype=np.float64)
        table = np.broadcast_to(given, shape)
    except (TypeError, ValueError):
        raise InputError(f"gains: this problem needs the shape {shape}") from None
    if not np.isfinite(table).all():
        raise InputError("gains: expected finite numbers")
    if given.shape[-2:-1] != (2,) and given.any():
        warn_user(
            "gains: the array has no axis for the side of x, so it means u = K |x| on both sides. "
            "For an LQR gain, u = -K x, pass [-K, K] with the shape (2, controls); for the same "
            "gain on both sides, pass [K, K]"
        )
    return table
