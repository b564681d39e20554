"""A compiled loop as a learner: it runs in stretches, and reports between them."""

import dataclasses
import math
import os
import pkgutil
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.typing import NDArray

from iclq_agents.jax.compile_cache import cached_compilation
from iclq_agents.jax.frame_stack import FrameStack
from iclq_agents.jax.loop import TrainingLoop
from iclq_agents.jax.memory import check_call_fits, check_state_fits
from iclq_agents.jax.trace import hand_over, most_rounds
from iclq_agents.learners.env_maker import Told
from iclq_agents.learners.frames import OnFrames, frames_of
from iclq_agents.learners.learner import Diverged, Learner, SettingKeys, Tensors
from iclq_agents.learners.training import Training
from iclq_baselines.policies.batches import round_up
from iclq_gym.errors import InputError

_OF_THE_ENV = ("observation", "action", "mapping", "time_limit", "infeasibility_penalty")
_OF_THE_TASK = ("env", "discount", "horizon")  # fields of a loop that are no settings
_LEAST_REPORTS = 200  # so that one comes shortly before each checkpoint


class JaxLearner(Learner):
    """Runs the `loop`, named as module:class.

    With `scale_free` it gets that form of the problem, and with `told_constraint` the constraint.
    """

    @classmethod
    def setting_keys(cls, **description: Any) -> SettingKeys:
        unused = [*_OF_THE_TASK, *(["reward_memory"] if description.get("scale_free") else [])]
        fields = [each for each in fields_of(description["loop"]) if each.name not in unused]
        required = [each.name for each in fields if each.default is dataclasses.MISSING]
        optional = tuple(each.name for each in fields if each.name not in required)
        if not description.get("told_constraint"):  # that takes one observation, not a stack
            optional += ("frames",)
        return SettingKeys(("steps", *_OF_THE_ENV, *required), optional)

    def __init__(
        self, training: Training, loop: str, scale_free: bool = False, told_constraint: bool = False
    ) -> None:
        super().__init__(training)
        # Unless JAX has started: on more threads, rounding would depend on the number of cores.
        os.environ.setdefault("PJRT_NPROC", "1")
        self._frames = frames_of(training.settings)
        env = self._named_env(scale_free, told_constraint)
        given: dict[str, Any] = training.settings | {
            "discount": training.discount,
            "horizon": training.horizon,
        }
        fields = {each.name: given[each.name] for each in fields_of(loop) if each.name in given}
        for key, value in fields.items():
            if isinstance(value, float) and not math.isfinite(value):
                raise InputError(f"{key}: expected a finite number, got {value}")
            fields[key] = tuple(value) if isinstance(value, list) else value
        if fields["learning_rate"] < 0:
            raise InputError(
                f"learning_rate: expected a number from 0, got {fields['learning_rate']}"
            )
        if "buffer_size" in fields:  # the budget would leave any more rows empty
            most_rows = round_up(training.steps, fields["num_envs"])
            fields["buffer_size"] = min(fields["buffer_size"], most_rows)
        self._loop: TrainingLoop = pkgutil.resolve_name(loop)(env=env, **fields)
        self._loop.check()
        start = partial(self._loop.start, training.seed)
        check_state_fits(start)
        with cached_compilation():
            self._state = start()

    @property
    def policy(self) -> Any:
        network = NetworkPolicy(self._loop, jax.tree.map(np.array, self._state.weights))
        return network if self._frames == 1 else OnFrames(network, self._frames)

    def learn(self) -> None:
        training, per_round = self.training, self._loop.steps_per_round
        total = math.ceil(training.steps / per_round)
        if not self.may_take(total * per_round - training.steps_done):
            total -= 1
        stretch = max(min(total // _LEAST_REPORTS, most_rounds(per_round)), 1)
        self._compile(total)
        before, steps_before = ravel_pytree(self._state.weights)[0], training.steps_done
        for first in range(training.steps_done // per_round, total, stretch):
            last = min(first + stretch, total)
            self._state, trace = self._loop.train(self._state, first, last, total)
            self._check_weights()
            hand_over(trace, (last - first) * per_round, self._env_options, training.usage)
            training.report(last * per_round, self.policy)
        if np.array_equal(before, ravel_pytree(self._state.weights)[0]):
            self.warn_of_no_learning(training.steps_done - steps_before)

    def state(self, resumable: bool) -> Tensors:
        tensors = {}
        for path, array in jax.tree.leaves_with_path(self._state):
            if not self._is_bulky(name := _name(path)):
                tensors[name] = np.array(array)
            elif resumable:  # it has at most a row for each step
                rows = slice(self.training.steps_done) if array.ndim else ()
                tensors[name] = np.array(np.asarray(array)[rows])
        return tensors

    def restore(self, tensors: Tensors) -> None:
        def stored(path: Any, fresh: jax.Array) -> jax.Array:
            array, is_bulky = tensors.get(_name(path)), self._is_bulky(_name(path))
            if array is None and is_bulky:
                return fresh
            if array is not None and is_bulky and array.ndim:
                array = _with_rows(array, len(fresh))
            if array is None or array.shape != fresh.shape:
                raise InputError(f"the run's weights do not fit its settings, at {_name(path)}")
            return jax.numpy.array(array, fresh.dtype)

        self._state = jax.tree.map_with_path(stored, self._state)

    def _named_env(self, scale_free: bool, told_constraint: bool) -> Any:
        """Make the loop's environment, and name it as the one that the policy acts in."""
        # Unlike `make_jax`, this keeps the count, since `learn` hands over every step.
        options = {"observation": self.training.settings["observation"], "scale_free": scale_free}
        env, _ = self.training.env_maker.jax(Told(constraint=told_constraint), options)
        self._env_options = env.env_options
        self.training.score_on(env)
        return FrameStack(env, self._frames) if self._frames > 1 else env

    def _check_weights(self) -> None:
        if not all(np.isfinite(each).all() for each in jax.tree.leaves(self._state.weights)):
            raise Diverged("the network's weights are no longer finite")

    def _compile(self, total: int) -> None:
        """Ahead of the first call, which then finds it compiled."""
        train: Any = type(self._loop).train
        with cached_compilation():
            check_call_fits(train.lower(self._loop, self._state, 0, 1, total))

    def _is_bulky(self, name: str) -> bool:
        return name.partition(".")[0] in self._loop.bulky_fields


@dataclasses.dataclass(frozen=True)
class NetworkPolicy:
    """A trained actor, which `measure_gap` takes. NumPy applies it, so nothing is compiled."""

    loop: Any
    weights: Any

    def __call__(self, observations: Any, deterministic: bool = True) -> NDArray[np.float32]:
        """The action for one observation, or for each of a batch."""
        observations = np.asarray(observations)
        shape = (*observations.shape[:-1], self.loop.env.num_actions)
        noise = 0.0 if deterministic else np.random.standard_normal(shape)
        return self.loop.act(self.weights, observations, noise).clip(-1, 1).astype(np.float32)


def _with_rows(array: NDArray[Any], count: int) -> NDArray[Any]:
    """Cut off, or filled up with zeros."""
    resized = np.zeros((count, *array.shape[1:]), array.dtype)
    resized[: len(array)] = array[:count]
    return resized


def fields_of(loop: str) -> tuple[dataclasses.Field[Any], ...]:
    """Those of the loop that module:class names."""
    return dataclasses.fields(pkgutil.resolve_name(loop))


def _name(path: Any) -> str:
    """Such as "weights.actor.0.bias". Stored runs have these names; see runs/migration.py."""
    return jax.tree_util.keystr(path, simple=True, separator=".")
