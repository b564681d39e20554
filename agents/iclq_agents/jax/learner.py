"""A compiled loop as a learner: it runs in stretches, and reports between them."""

import dataclasses
import math
import os
import pkgutil
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from iclq_agents.jax.networks import ACTIVATIONS
from iclq_agents.jax.ppo import Ppo, Weights
from iclq_agents.learners.learner import Diverged, Learner, SettingKeys, Tensors
from iclq_agents.learners.training import Training
from iclq_gym.errors import InputError, check_choice

_OF_THE_ENV = ("observation", "action", "mapping", "time_limit", "infeasibility_penalty")
_OF_THE_LOOP = (
    *("net_arch", "activation", "log_std_init", "num_envs", "n_steps", "n_epochs"),
    *("n_minibatches", "gae_lambda", "learning_rate", "learning_rate_power"),
)
_LEAST_REPORTS = 100  # so that the curve has its early points
_MOST_STEPS_UNREPORTED = 100_000  # so that Ctrl-C is soon noticed


class JaxLearner(Learner):
    """Runs the `loop`, named as module:class; with `scale_free`, on that form of the problem."""

    @classmethod
    def setting_keys(cls, **description: Any) -> SettingKeys:
        of_rewards = () if description.get("scale_free") else ("reward_memory",)
        return SettingKeys(("steps", *_OF_THE_ENV, *_OF_THE_LOOP, *of_rewards))

    def __init__(self, training: Training, loop: str, scale_free: bool = False) -> None:
        super().__init__(training)
        # Unless JAX has started: on more threads, rounding would depend on the number of cores.
        os.environ.setdefault("PJRT_NPROC", "1")
        settings = {k: v for k, v in training.settings.items() if k not in ("steps", *_OF_THE_ENV)}
        _check(settings)
        settings["net_arch"] = tuple(settings["net_arch"])
        env, _ = training.make_jax(
            observation=training.settings["observation"], scale_free=scale_free
        )
        self._loop: Ppo = pkgutil.resolve_name(loop)(env, discount=training.discount, **settings)
        self._state = self._loop.start(training.seed)

    @property
    def policy(self) -> "NetworkPolicy":
        return NetworkPolicy(self._loop, jax.tree.map(np.asarray, self._state.weights))

    def learn(self) -> None:
        training, per_update = self.training, self._loop.num_envs * self._loop.n_steps
        total = math.ceil(training.steps / per_update)
        if not self.may_take(total * per_update - training.steps_done):
            total -= 1
        stretch = max(min(total // _LEAST_REPORTS, _MOST_STEPS_UNREPORTED // per_update), 1)
        for first in range(training.steps_done // per_update, total, stretch):
            last = min(first + stretch, total)
            state = self._loop.train(self._state, first, last, total)
            if not all(np.isfinite(each).all() for each in jax.tree.leaves(state.weights)):
                raise Diverged("the network's weights are no longer finite")
            self._state = state
            training.report(last * per_update, self.policy)

    def state(self, resumable: bool) -> Tensors:
        named = jax.tree.leaves_with_path(self._state)
        return {_name(path): np.array(array) for path, array in named}

    def restore(self, tensors: Tensors) -> None:
        def stored(path: Any, fresh: jax.Array) -> jax.Array:
            array = tensors.get(_name(path))
            if array is None or array.shape != fresh.shape:
                raise InputError(f"the run's weights do not fit its settings, at {_name(path)}")
            return jax.numpy.asarray(array, fresh.dtype)

        self._state = jax.tree.map_with_path(stored, self._state)


@dataclasses.dataclass(frozen=True)
class NetworkPolicy:
    """A trained actor, which `measure_gap` takes. NumPy applies it, so nothing is compiled."""

    loop: Ppo
    weights: Weights

    def __call__(self, observations: Any, deterministic: bool = True) -> NDArray[np.float32]:
        """The action for one observation, or for each of a batch."""
        weights = self.weights
        actions = self.loop.mean_action(weights, np.asarray(observations))
        if not deterministic:
            actions += np.exp(weights.log_std) * np.random.standard_normal(actions.shape)
        return actions.clip(-1, 1)


def _name(path: Any) -> str:
    """Such as "weights.actor.0.bias". Stored runs have these names, so never rename a field."""
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _check(settings: dict[str, Any]) -> None:
    check_choice("activation", settings["activation"], ACTIVATIONS)
    if not all(type(width) is int and width > 0 for width in settings["net_arch"]):
        raise InputError(f"net_arch: expected widths such as [32, 32], got {settings['net_arch']}")
    if settings["num_envs"] % settings["n_minibatches"]:
        raise InputError("n_minibatches: it must divide num_envs")
    if not 0 <= settings["gae_lambda"] <= 1:
        raise InputError(f"gae_lambda: expected 0 to 1, got {settings['gae_lambda']}")
    if not math.isfinite(settings["log_std_init"]):
        raise InputError(f"log_std_init: expected a finite number, got {settings['log_std_init']}")
    for key in ("learning_rate", "learning_rate_power"):
        if not 0 <= settings[key] < math.inf:
            raise InputError(f"{key}: expected a number from 0, got {settings[key]}")
