"""A policy that is a table of gains, acting in one environment's conventions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iclq_baselines.env_view import EnvView
from iclq_gym.arrays import Floats
from iclq_gym.envs.conventions import Conventions
from iclq_gym.envs.simulator import Simulator
from iclq_gym.errors import InputError


@dataclass(frozen=True, eq=False)
class GainPolicy:
    """u = gains[t, regime, side] |x|. Call it, or its predict(), on one observation or a batch."""

    gains: Floats
    conventions: Conventions
    # "scale_free" hides |x| and "control" needs it, so that pairing reads it from the env.
    simulator: Simulator | None = None

    @classmethod
    def for_view(cls, gains: Any, view: EnvView) -> "GainPolicy":
        if view.is_transformed:
            raise InputError(
                "env: its wrappers change observations or actions, and a table of gains acts in "
                "the environment's own; pass env.unwrapped"
            )
        problem = view.conventions.problem
        shape = (problem.steps, problem.regimes, 2, problem.controls)
        try:
            table = np.broadcast_to(np.array(gains, dtype=np.float64), shape)
        except (TypeError, ValueError):
            raise InputError(f"gains: this problem needs the shape {shape}") from None
        if not np.isfinite(table).all():
            raise InputError("gains: expected finite numbers")
        return cls(table, view.conventions, view.simulator)

    def __call__(self, observation: Any) -> NDArray[np.float32]:
        observation = np.asarray(observation)
        t, regime, x = self.conventions.read(np.atleast_2d(observation))
        actions = self.gains[t, regime, np.signbit(x).astype(int)]
        if self.conventions.action == "control":
            actions = (actions * self._sizes(x)[:, None]).clip(-1e38, 1e38)
        else:
            for step in np.unique(t):
                actions[t == step] = self.conventions.to_actions(step, actions[t == step])
        return actions.astype(np.float32).reshape(*observation.shape[:-1], -1)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[np.float32], None]:
        return self(observation), None

    def applied_gains(self) -> Floats:
        """The gains that the environment applies, after its action map and projection."""
        applied = np.empty(self.gains.shape)
        for t, table in enumerate(self.gains):
            actions = np.array(table).reshape(-1, table.shape[-1])
            if self.conventions.action == "gain":
                actions = self.conventions.to_actions(t, actions)
            controls, _ = self.conventions.to_controls(t, np.ones(len(actions)), actions)
            applied[t] = controls.reshape(table.shape)
        return applied

    def _sizes(self, x: Floats) -> Floats:
        if self.conventions.observation != "scale_free":
            return np.abs(x)
        live = None if self.simulator is None else self.simulator.x
        if live is None or live.shape != x.shape or ((live < 0) != np.signbit(x)).any():
            raise InputError(
                'observation: "scale_free" hides |x|, so with the "control" action this policy '
                "acts only on the current observation of the environment that it was made for"
            )
        return np.abs(live)
