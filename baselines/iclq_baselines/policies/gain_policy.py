"""A policy that is a table of gains, acting in one environment's conventions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iclq_baselines.policies.tables import GainTable, table_for
from iclq_gym.envs.conventions import Conventions
from iclq_gym.envs.interface import Interface, interface_of
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Floats
from iclq_gym.model.systems.system import size_of

_LEAST_COSINE = 1 - 1e-5  # between x and its direction in float32


@dataclass(frozen=True, eq=False)
class GainPolicy:
    """Acts by gains that are shaped as a `Solution`'s.

    Call it, or its predict(), on one observation or a batch.
    """

    gains: Any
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
        problem = bare.conventions.problem
        return cls(table_for(problem).read(gains, problem), bare.conventions, interface.simulator)

    @property
    def table(self) -> GainTable:
        """The gains, with what they mean for this kind of system."""
        return table_for(self.conventions.problem)(self.conventions.problem, self.gains)

    def __call__(self, observation: Any) -> NDArray[np.float32]:
        """The action for one observation, or the actions [batch, n] for a batch."""
        observation = np.asarray(observation)
        t, regime, x = self.conventions.observation_map.decode(np.atleast_2d(observation))
        live_x = self._live_x(x) if self.conventions.hides_needed_size else x
        actions = np.empty((len(x), self.conventions.problem.controls), dtype=np.float32)
        for step in np.unique(t):
            rows = t == step
            gains = self.table.relative_controls(step, regime[rows], x[rows])
            actions[rows] = self.conventions.action_map.from_gains(step, live_x[rows], gains)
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

    def applied_gains(self) -> Any:
        """The gains that the environment applies; None if it cuts them into something else."""
        return self.table.applied(self.conventions.action_map)

    def _live_x(self, x: Floats) -> Floats:
        live = None if self.simulator is None else self.simulator.x
        if live is None or live.shape != x.shape or not _point_alike(live, x):
            raise InputError(
                'observation: "scale_free" hides |x|, so with the "control" action this policy '
                "acts only on the current observation of the environment that it was made for"
            )
        return live


def _point_alike(x: Floats, directions: Floats) -> bool:
    along = (x * directions).reshape(len(x), -1).sum(axis=1)
    return bool((along >= _LEAST_COSINE * size_of(x) * size_of(directions)).all())
