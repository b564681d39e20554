"""A policy behind a shortcut: a map from batches of states to the controls that the env applies."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from iclq_baselines.policies import batches
from iclq_baselines.policies.adapter import Adapter, take_memory
from iclq_baselines.policies.batches import Batch
from iclq_baselines.policies.normal_actions import NormalActions
from iclq_baselines.policies.probes import PROBE_ROWS
from iclq_baselines.stacks.shortcut import Shortcut
from iclq_gym.errors import InputError
from iclq_gym.limits import BLOW_UP
from iclq_gym.model.arrays import SIGNS, Floats, Ints
from iclq_gym.model.systems.system import scaled, size_of

_REPEATS = 4 * PROBE_ROWS  # asked again, to see whether the policy is random


class Applied(NamedTuple):
    """What the environment makes of a batch of actions."""

    controls: Floats  # [batch, n]
    infeasibility: Floats  # [batch], the distance from the control that was asked for


class Actor:
    """Acts for many paths at once, and holds a recurrent policy's memory of them."""

    def __init__(self, adapter: Adapter, shortcut: Shortcut) -> None:
        self._adapter, self._shortcut = adapter, shortcut
        self.conventions, self.problem = shortcut.conventions, shortcut.conventions.problem
        self._memory: Any = None

    @property
    def is_recurrent(self) -> bool:
        """Whether the policy hands back a memory."""
        return self._adapter.is_recurrent

    @cached_property
    def normal_actions(self) -> NormalActions | None:
        """The law of the policy's actions, if it samples them from one that is known."""
        return None if self._adapter.deterministic else NormalActions.of(self._adapter.policy)

    def forget(self) -> None:
        """Start new episodes."""
        self._memory = None

    def reorder(self, rows: Ints) -> None:
        """Let the memory follow paths that were resampled."""
        self._memory = take_memory(self._memory, rows)

    def observe(self, t: Ints, regime: Ints, x: Floats) -> Batch:
        """What the policy sees in these states."""
        return self._shortcut.observe(t, regime, x)

    def ask(self, t: Ints, regime: Ints, x: Floats) -> Batch:
        """The policy's own actions in these states."""
        return self.act_on(self.observe(t, regime, x))

    def act_on(self, observations: Batch) -> Batch:
        """The policy's own actions for what it sees."""
        actions, self._memory = self._adapter.act(observations, self._memory)
        return actions

    def env_actions(self, actions: Batch) -> Floats:
        """The policy's actions as they reach the environment, [batch, n]."""
        shape = (batches.count_rows(actions), self.problem.controls)
        reaching = batches.flatten(self._shortcut.act(actions))
        if reaching.shape != shape:
            raise InputError(
                f"policy: given a batch of {shape[0]} observations it must return numbers of shape "
                f"{shape}, not {reaching.shape}"
            )
        return np.ascontiguousarray(reaching)

    def apply(self, t: int, x: Floats, actions: Batch) -> Applied:
        """Apply actions. Past the blow-up limit a policy keeps the gain that it has there."""
        shrink = BLOW_UP / np.maximum(size_of(x), BLOW_UP)
        to_controls = self.conventions.action_map.to_controls
        controls, infeasibility = to_controls(t, scaled(x, shrink), self.env_actions(actions))
        return Applied(controls / shrink[:, None], infeasibility / shrink)

    def controls(self, t: int, regime: Ints, x: Floats, size: Floats) -> Floats:
        """U / size."""
        return self.apply(t, x, self.ask(np.full(len(x), t), regime, x)).controls / size[:, None]

    def gains_at(self, size: float, draws: int, t: int = 0) -> Floats:
        """The gains [regime, side, draw, n] at one |x| of a scalar state, with no memory."""
        regime, side, _ = np.indices((self.problem.regimes, 2, draws)).reshape(3, -1)
        self.forget()
        gains = self.controls(t, regime, SIGNS[side] * size, np.full(len(side), size))
        return gains.reshape(self.problem.regimes, 2, draws, -1)

    def table(self) -> Floats | None:
        """The policy's gains [t, regime, side, n], if that table is all there is to it."""
        conventions, problem = self.conventions, self.problem
        if self.is_recurrent or not (conventions.is_scale_free and problem.system.is_scalar):
            return None
        shape = (problem.steps, problem.regimes, 2)
        t, regime, side = np.indices(shape).reshape(3, -1)
        rng = np.random.default_rng(0)
        actions = np.empty((len(t), problem.controls))
        for rows in np.array_split(np.arange(len(t)), -(-len(t) // PROBE_ROWS)):
            actions[rows] = self._actions(t[rows], regime[rows], SIGNS[side[rows]])
            again = rng.permutation(np.resize(rows, _REPEATS))
            repeated = self._actions(t[again], regime[again], SIGNS[side[again]])
            if not batches.agree(repeated, actions[again]):
                return None
        ones = np.ones(2 * problem.regimes)
        by_step = enumerate(actions.reshape(problem.steps, len(ones), -1))
        gains = [conventions.action_map.to_controls(step, ones, rows)[0] for step, rows in by_step]
        return np.reshape(gains, (*shape, -1))

    def _actions(self, t: Ints, regime: Ints, x: Floats) -> Floats:
        return self.env_actions(self.ask(t, regime, x))
