"""A problem, with the kinds of observation and action through which an agent meets it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from iclq_gym.envs.actions import ACTIONS, ActionMap, GainAction
from iclq_gym.envs.mapped_actions import mapped_action
from iclq_gym.envs.mappings import CLOSEST, MAPPING_NAMES, MAPPINGS
from iclq_gym.envs.observations import OBSERVATIONS, WITH_BELIEF, ObservationMap
from iclq_gym.envs.regime_codes import regime_code
from iclq_gym.errors import InputError, check_choice
from iclq_gym.problem import Problem


@dataclass(frozen=True)
class EnvOptions:
    """The other fields are names, as the environment's options give them."""

    problem: Problem
    observation: str = "features"
    action: str = "gain"
    mapping: str = CLOSEST

    def __post_init__(self) -> None:
        check_choice("observation", self.observation, (*OBSERVATIONS, *WITH_BELIEF))
        check_choice("action", self.action, ACTIONS)
        check_choice("mapping", self.mapping, MAPPING_NAMES)
        if self.mapping != CLOSEST and self.action != GainAction.name:
            raise InputError(
                f'mapping: {self.mapping!r} needs action="gain"; a control is projected'
            )

    @property
    def keywords(self) -> dict[str, Any]:
        """What gives an environment these options."""
        return {"observation": self.observation, "action": self.action, "mapping": self.mapping}

    @cached_property
    def observation_map(self) -> ObservationMap:
        """Translates between states and observations."""
        system, kind = self.problem.system, WITH_BELIEF.get(self.observation, self.observation)
        code = regime_code(system, self.shows_belief)
        return OBSERVATIONS[kind](self.problem.horizon, system.state_shape, code)

    @property
    def shows_belief(self) -> bool:
        """Whether the observation has the belief over regimes."""
        return self.observation in WITH_BELIEF

    def observing(self, kind: str) -> "EnvOptions":
        """With one of the three observations of x, and the belief if this shows it."""
        with_belief = {plain: name for name, plain in WITH_BELIEF.items()}
        return replace(self, observation=with_belief[kind] if self.shows_belief else kind)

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
        return EnvOptions, (self.problem, self.observation, self.action, self.mapping)
