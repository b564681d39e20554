"""A policy that is a table of gains, acting in one environment's options."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from iclq_baselines.policies.belief_filter import BeliefFilter
from iclq_baselines.policies.policy import Policy
from iclq_baselines.policies.tables import GainTable, table_for
from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.envs.interface import Interface, interface_of
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Floats
from iclq_gym.model.systems.belief import BeliefSystem
from iclq_gym.model.systems.system import size_of

_LEAST_COSINE = 1 - 1e-5  # between x and its direction in float32


@dataclass(frozen=True, eq=False)
class GainPolicy:
    """Acts by gains that are shaped as a `Solution`'s.

    Call it, or its predict(), on one observation or a batch. Gains that follow a belief need a
    memory: predict() takes and returns it as its state, and a plain call keeps its own.
    """

    gains: Any
    env_options: EnvOptions
    # "scale_free" hides |x| and "control" needs it, so that pairing reads it from the env.
    simulator: Any = None
    window: int | None = None  # of outcomes from which it forms a belief; by default all

    @classmethod
    def for_env(cls, gains: Any, env: Any) -> Self:
        """The policy of a table of gains, for an environment, or for the default one of a task.

        Raises:
            InputError: If wrappers give that environment other observations or actions.
        """
        interface = interface_of(env)
        bare = Interface.of_options(interface.env_options)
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
        problem = bare.env_options.problem
        return cls(table_for(problem).read(gains, problem), bare.env_options, interface.simulator)

    @property
    def table(self) -> GainTable:
        """The gains, with what they mean for this kind of system."""
        return table_for(self.env_options.problem)(self.env_options.problem, self.gains)

    @cached_property
    def belief_filter(self) -> BeliefFilter | None:
        """None if the gains need no belief, or the observation shows it."""
        problem = self.env_options.problem
        if not self.table.follows_belief or self.env_options.shows_belief:
            return None
        return BeliefFilter(BeliefSystem.of(problem.system), problem.steps, self.window)

    def __call__(self, observation: Any) -> NDArray[np.float32]:
        """The action for one observation, or the actions [batch, n] for a batch.

        Raises:
            InputError: If it needs a memory, and was not called at each earlier step.
        """
        if self.belief_filter is None:
            return self.predict(observation)[0]
        t = self.env_options.observation_map.decode(np.atleast_2d(observation)).t
        expected, state = vars(self).get("_last_call", (np.empty(0), None))
        if t.any() and not (expected.shape == t.shape and ((t == 0) | (t == expected)).all()):
            raise InputError(
                "policy: it remembers earlier outcomes, so call it once at every step of an "
                "episode, or use predict(observation, state). Pass it to measure_gap unwrapped, or "
                "declare its state with iclq_baselines.Policy(act, recurrent=True)"
            )
        actions, state = self.predict(observation, state if t.any() else None)
        # The last observation of an episode decodes to the step before it.
        vars(self)["_last_call"] = np.minimum(t + 1, self.env_options.problem.steps - 1), state
        return actions

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[np.float32], Any]:
        """The actions and any state, as Stable-Baselines3's models answer."""
        observation = np.asarray(observation)
        t, regime, x = self.env_options.observation_map.decode(np.atleast_2d(observation))
        state, given = None, state
        if self.belief_filter is not None:  # it writes the belief into `regime`
            state = self.belief_filter.update(t, regime, given)
        live_x = self._live_x(x) if self.env_options.hides_needed_size else x
        actions = np.empty((len(x), self.env_options.problem.controls), dtype=np.float32)
        for step in np.unique(t):
            rows = t == step
            gains = self.relative_controls(step, regime[rows], x[rows])
            actions[rows] = self.env_options.action_map.from_gains(step, live_x[rows], gains)
        return actions.reshape(*observation.shape[:-1], -1), state

    def relative_controls(self, t: int, regime: Any, x: Floats) -> Floats:
        """The controls that it asks for, divided by the size of x."""
        return self.table.relative_controls(t, regime, x)

    def declared(self) -> Policy:
        """The way to call it. `GainPolicy.behind` finds it again."""
        return Policy(self.predict, recurrent=True) if self.belief_filter else Policy(self.__call__)

    @staticmethod
    def behind(policy: Policy) -> "GainPolicy | None":
        """The table of gains that a Policy calls, if that is all that it calls."""
        owner = getattr(policy.act, "__self__", policy.act)
        return owner if isinstance(owner, GainPolicy) and policy.sample is None else None

    def applied_gains(self) -> Any:
        """The gains that the environment applies; None if it cuts them into something else."""
        return self.table.applied(self.env_options.action_map)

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
