"""A problem, with the kinds of observation and action through which an agent meets it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from iclq_gym.envs.actions import ACTIONS, ActionMap
from iclq_gym.envs.mapped_actions import mapped_action
from iclq_gym.envs.mappings import CLOSEST, MAPPING_NAMES, MAPPINGS
from iclq_gym.envs.observations import OBSERVATIONS, ObservationMap
from iclq_gym.errors import InputError, check_choice
from iclq_gym.problem import Problem


@dataclass(frozen=True)
class Conventions:
    """The other fields are names, as the environment's options give them."""

    problem: Problem
    observation: str = "features"
    action: str = "gain"
    mapping: str = CLOSEST

    def __post_init__(self) -> None:
        check_choice("observation", self.observation, OBSERVATIONS)
        check_choice("action", self.action, ACTIONS)
        check_choice("mapping", self.mapping, MAPPING_NAMES)
        if self.mapping != CLOSEST and not ACTIONS[self.action].is_relative:
            raise InputError(
                f'mapping: {self.mapping!r} needs action="gain"; a control is projected'
            )

    @property
    def options(self) -> dict[str, Any]:
        """What gives an environment these conventions."""
        return {"observation": self.observation, "action": self.action, "mapping": self.mapping}

    @cached_property
    def observation_map(self) -> ObservationMap:
        """Translates between states and observations."""
        return OBSERVATIONS[self.observation].of(self.problem.horizon, self.problem.system)

    @cached_property
    def action_map(self) -> ActionMap:
        """Translates between actions and controls."""
        if self.mapping != CLOSEST:
            return mapped_action(self.problem, MAPPINGS[self.mapping])
        return ACTIONS[self.action](self.problem)

    @property
    def is_scale_free(self) -> bool:
        """Whether a policy's gain cannot depend on the size of x."""
        return self.action_map.is_relative and not self.observation_map.shows_size

    @property
    def hides_needed_size(self) -> bool:
        """Whether a table of gains needs |x| for its actions, and is not shown it."""
        return not (self.action_map.is_relative or self.observation_map.shows_size)

    def __reduce__(self) -> tuple[Any, ...]:
        return Conventions, (self.problem, self.observation, self.action, self.mapping)
