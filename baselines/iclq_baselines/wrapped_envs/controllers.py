"""A policy with its wrappers, as all that an estimate needs of them: controls for episodes."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from iclq_baselines.adapters.normal_actions import NormalActions
from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch
from iclq_baselines.policies.gain_policy import GainPolicy
from iclq_baselines.policies.policy import HOW_TO_DECLARE, Caller, take_memory
from iclq_baselines.wrapped_envs.batched_wrappers import BatchedWrappers
from iclq_baselines.wrapped_envs.env_copies import EnvCopies
from iclq_baselines.wrapped_envs.episodes import Episodes
from iclq_baselines.wrapped_envs.wrapped_env import WrappedEnv
from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.envs.layers import single_spaces
from iclq_gym.errors import InputError
from iclq_gym.limits import BLOW_UP
from iclq_gym.model.arrays import SIGNS, Floats, Ints
from iclq_gym.model.systems.system import scaled, size_of


class Controller(ABC):
    """Steers one batch of episodes at a time, and holds all memory of them."""

    env_options: EnvOptions  # beneath the wrappers
    is_stepped: bool  # whether it steps real environments, which is dear
    width = 1  # how many episodes in a row can only be resampled together

    @abstractmethod
    def begin(self, episodes: Episodes, rng: np.random.Generator) -> None:
        """Start on these episodes, which are a multiple of the width."""

    @abstractmethod
    def act(self) -> None:
        """Let the policy act once. Its controls go to the episodes' `advance`."""

    @abstractmethod
    def reorder(self, rows: Ints) -> None:
        """Let the memory follow episodes that were resampled."""


class SteppedController(Controller):
    """Steps copies of the user's environment, wrappers and all. The episodes drive them.

    Args:
        wrapped: The user's environment.
        caller: The policy.

    Attributes:
        copies: The copies, once it has begun.
        actions: The policy's latest.
    """

    is_stepped = True

    def __init__(self, wrapped: WrappedEnv, caller: Caller) -> None:
        self._wrapped, self._caller = wrapped, caller
        self.env_options, self.width = wrapped.env_options, wrapped.width

    def begin(self, episodes: Episodes, rng: np.random.Generator) -> None:
        self.copies = EnvCopies(self._wrapped.template.copy, self.width, episodes, rng)
        self._memory: Any = None
        table = GainPolicy.behind(self._caller.policy)
        if table is not None and table.env_options.hides_needed_size:
            reading = replace(table, simulator=episodes).declared()
            self._caller = Caller(reading, self._caller.action_space)

    def act(self) -> None:
        copies = self.copies
        masks = copies.action_masks() if self._caller.policy.takes_masks else None
        self.actions, self._memory = self._caller.act(copies.observations, self._memory, masks)
        try:
            copies.step(self.actions)
        except Exception as error:
            space, shape = single_spaces(copies.first)[1], batches.leaves(self.actions)[0].shape[1:]
            if space.shape in (None, shape):
                raise
            raise InputError(
                f"policy: its actions have the shape {shape}, but the environment takes {space}. "
                f"{HOW_TO_DECLARE}"
            ) from error

    def reorder(self, rows: Ints) -> None:
        self.copies.reorder(rows)
        self._memory = take_memory(self._memory, rows)


class Applied(NamedTuple):
    """What the environment makes of a batch of actions."""

    controls: Floats  # [batch, n]
    infeasibility: Floats  # [batch], the distance from the control that was asked for


class BatchedController(Controller):
    """Maps whole batches of states to controls, with no environment. It also takes any states.

    Args:
        caller: The policy.
        wrappers: What stands between it and the system.
        normal_actions: The law of the policy's actions, if it samples them from one that is known.
    """

    is_stepped = False

    def __init__(
        self, caller: Caller, wrappers: BatchedWrappers, normal_actions: NormalActions | None = None
    ) -> None:
        self._caller, self._wrappers, self.normal_actions = caller, wrappers, normal_actions
        self.env_options, self.problem = wrappers.env_options, wrappers.env_options.problem
        self._memory: Any = None

    @property
    def is_recurrent(self) -> bool:
        """Whether the policy hands back a memory."""
        return self._caller.is_recurrent

    @property
    def is_known_to_sample(self) -> bool:
        """Whether the policy is random by its own word, or by its law."""
        return self._caller.is_declared_random or self.normal_actions is not None

    def begin(self, episodes: Episodes, rng: np.random.Generator) -> None:
        self._episodes = episodes
        self.forget()

    def act(self) -> None:
        episodes = self._episodes
        t = episodes.t * bool(self.problem.horizon)
        actions = self.env_actions(self.ask(t, episodes.regime, episodes.x))
        controls, _ = self.env_options.action_map.to_controls(t.item(0), episodes.x, actions)
        episodes.advance(slice(0, len(t)), controls)

    def forget(self) -> None:
        """Start new episodes."""
        self._memory = None

    def reorder(self, rows: Ints) -> None:
        self._memory = take_memory(self._memory, rows)

    def observe(self, t: Ints, regime: Ints, x: Floats) -> Batch:
        """What the policy sees in these states."""
        return self._wrappers.observe(t, regime, x)

    def ask(self, t: Ints, regime: Ints, x: Floats) -> Batch:
        """The policy's own actions in these states."""
        return self.act_on(self.observe(t, regime, x))

    def act_on(self, observations: Batch) -> Batch:
        """The policy's own actions for what it sees."""
        actions, self._memory = self._caller.act(observations, self._memory)
        return actions

    def env_actions(self, actions: Batch) -> Floats:
        """The policy's actions as they reach the environment, [batch, n]."""
        shape = (batches.count_rows(actions), self.problem.controls)
        reaching = batches.flatten(self._wrappers.act(actions))
        if reaching.shape != shape:
            raise InputError(
                f"policy: each of its actions must have the shape {shape[1:]}, not "
                f"{reaching.shape[1:]}. {HOW_TO_DECLARE}"
            )
        return np.ascontiguousarray(reaching)

    def apply(self, t: int, x: Floats, actions: Batch) -> Applied:
        """Apply actions. Past the blow-up limit a policy keeps the gain that it has there."""
        shrink = BLOW_UP / np.maximum(size_of(x), BLOW_UP)
        to_controls = self.env_options.action_map.to_controls
        controls, infeasibility = to_controls(t, scaled(x, shrink), self.env_actions(actions))
        return Applied(controls / shrink[:, None], infeasibility / shrink)

    def controls(self, t: int, regime: Ints, x: Floats, size: Floats) -> Floats:
        """The controls divided by these sizes."""
        return self.apply(t, x, self.ask(np.full(len(x), t), regime, x)).controls / size[:, None]

    def gains_at(self, size: float, draws: int, t: int = 0) -> Floats:
        """The gains [regime, side, draw, n] at one |x| of a scalar state, with no memory."""
        regime, side, _ = np.indices((self.problem.regimes, 2, draws)).reshape(3, -1)
        self.forget()
        gains = self.controls(t, regime, SIGNS[side] * size, np.full(len(side), size))
        return gains.reshape(self.problem.regimes, 2, draws, -1)
