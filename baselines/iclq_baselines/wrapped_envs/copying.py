"""Copies of a user's environment that share nothing mutable with it, or with each other.

`copy.deepcopy` will not do. It leaves a lambda pointing at the original environment, gives every
copy the same random numbers, parts an array from its views, loses what `__getstate__` leaves out,
and fails on an open file.
"""

import copy
import inspect
import io
import pickle
import sys
import threading
import types
from collections.abc import Mapping
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from iclq_baselines.policies.global_randomness import global_counterpart, global_generator
from iclq_baselines.wrapped_envs.stand_ins import (
    Discard,
    Uncopied,
    blank_without_finaliser,
    has_finaliser,
    is_output,
)
from iclq_baselines.wrapped_envs.users_files import in_a_copy
from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.envs.layers import has_ancestor, is_env
from iclq_gym.envs.run_noise import NoiseStream
from iclq_gym.envs.simulator import Simulator
from iclq_gym.envs.usage import Usage
from iclq_gym.problem import Problem

_IMMUTABLE = (type, types.ModuleType, types.CodeType, np.dtype, EnvOptions, EnvSpec, Problem)
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
# What stepping only reads, or what a copy is meant to share: (package, class, attributes).
_SHARED_ATTRIBUTES = (
    ("iclq_gym", "Simulator", ("transition_source",)),
    ("iclq_gym", "IclqVectorEnv", ("shared_attributes",)),
    ("gymnasium", "SyncVectorEnv", ("env_fns",)),
    ("stable_baselines3", "VecEnvWrapper", ("class_attributes",)),
)
_COMMON = {bool, dict, float, int, list, str, tuple, type(None)}  # most of what a pickler meets
_TRACKING_ID = "class_tracker_id"  # among the arguments with which cloudpickle rebuilds a class


class Template:
    """Makes copies of an object quickly: it is pickled once, and unpickled for each.

    Generators in the copies draw from the global streams, so each copy has noise of its own. What
    they write to open files is discarded. What cannot be copied refuses to be used.

    Args:
        original: The object to copy, usually an environment.
        substitutes: What stands in the copies for some objects, by their id.
        copies_weights: The copies share torch's weights. With this, they are not the original's.
    """

    def __init__(
        self,
        original: Any,
        substitutes: Mapping[int, Any] | None = None,
        copies_weights: bool = False,
    ) -> None:
        file = io.BytesIO()
        pickler = _LocalPickler(file, substitutes or {}, copies_weights)
        pickler.dump(original)
        self._pickled, self._shared = file.getvalue(), pickler.shared

    @in_a_copy()
    def copy(self) -> Any:
        """A new copy of the object as it was when the template was made."""
        return _Unpickler(self._pickled, self._shared).load()

    @property
    def jax_keys(self) -> list[Any]:
        """Those that the object holds: typed keys, or the raw words of one."""
        arrays = filter(_is_jax_array, self._shared)
        return [each for each in arrays if str(each.dtype).startswith(("key<", "uint32"))]


def snapshot(value: Any) -> bytes:
    """Bytes that change when anything within the value does, but for its generators."""
    file = io.BytesIO()
    _SnapshotPickler(file, {}).dump(value)
    return file.getvalue()


def to_portable_bytes(env: Any, substitutes: Mapping[int, Any]) -> bytes:
    """The environment, pickled whole so that another process can load it."""
    file = io.BytesIO()
    _PortablePickler(file, substitutes).dump(env)
    return file.getvalue()


class _Shared(NamedTuple):
    value: Any


class _EnvPickler(cloudpickle.Pickler):
    """cloudpickle copies what a lambda refers to, so a lambda's `env` becomes the copy."""

    def __init__(self, file: io.BytesIO, substitutes: Mapping[int, Any]) -> None:
        super().__init__(file)
        self._substitutes = substitutes

    def reducer_override(self, value: Any) -> Any:
        if id(value) in self._substitutes:
            return _same, (self._substitutes[id(value)],)
        if _is_view(value):
            offset = value.ctypes.data - value.base.ctypes.data
            return np.ndarray, (value.shape, value.dtype, value.base, offset, value.strides)
        if is_output(value):
            return Discard, ()
        if isinstance(value, Usage):  # a measurement's steps are not the learner's
            return Usage, ()
        if isinstance(value, NoiseStream):  # nor is its noise
            return _same, (None,)
        if has_finaliser(value.__class__):
            return (
                blank_without_finaliser,
                (type(value),),
                self._attributes(value),
                None,
                None,
                _fill,
            )
        if is_env(value) or isinstance(value, Simulator | gym.Space):
            return object.__new__, (type(value),), self._attributes(value), None, None, _fill
        return super().reducer_override(value)

    def _attributes(self, value: Any) -> dict[str, Any]:
        return dict(vars(value))


class _PortablePickler(_EnvPickler):
    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        if type(value) is not type and not has_ancestor(value, "abc", "ABCMeta"):
            return reduced
        if reduced is NotImplemented or len(reduced[1]) == 1:  # by name, or a built-in type
            return reduced
        # With its id, loading a class that was sent by value would rewrite the user's own class.
        rebuild, arguments, *rest = reduced
        named = inspect.signature(rebuild).bind(*arguments).arguments
        if _TRACKING_ID not in named:
            raise pickle.PicklingError(f"this cloudpickle cannot safely send {value.__name__}")
        return rebuild, tuple((named | {_TRACKING_ID: None}).values()), *rest


class _LocalPickler(_EnvPickler):
    def __init__(
        self, file: io.BytesIO, substitutes: Mapping[int, Any], copies_weights: bool = False
    ) -> None:
        super().__init__(file, substitutes)
        self._copies_weights = copies_weights
        self.shared: list[Any] = []

    def persistent_id(self, value: Any) -> int | None:
        if type(value) in _COMMON:
            return None
        if type(value) is _Shared:
            value = value.value
        elif not isinstance(value, _IMMUTABLE) or id(value) in self._substitutes:
            return None
        self.shared.append(value)
        return len(self.shared) - 1

    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.ndarray and value.dtype != object and not _is_view(value):
            return self._reduce_array(value)
        if (shared := self._shared_in_place_of(value)) is not None:
            return _same, (_Shared(shared),)
        reduced = super().reducer_override(value)
        if reduced is NotImplemented and not self._can_be_pickled(value):
            return Uncopied, (type(value).__name__,)
        return reduced

    def _shared_in_place_of(self, value: Any) -> Any:
        if has_ancestor(value, "torch", "Parameter") or has_ancestor(
            value, "torch", "ScriptModule"
        ):
            return copy.deepcopy(value) if self._copies_weights else value
        if isinstance(value, _LOCKS) or _is_jax_array(value):
            return value
        return global_counterpart(value)

    def _reduce_array(self, array: np.ndarray) -> Any:
        if not array.flags.writeable:
            return _same, (_Shared(array),)
        return np.array, (_Shared(array.copy()),)

    def _attributes(self, value: Any) -> dict[str, Any]:
        attributes = dict(vars(value))
        for package, owner, names in _SHARED_ATTRIBUTES:
            if has_ancestor(value, package, owner):
                attributes |= {name: _Shared(attributes.get(name)) for name in names}
        if isinstance(value, gym.Space):  # or sample() would seed it from the system's entropy
            attributes["_np_random"] = global_generator()
        return attributes

    def _can_be_pickled(self, value: Any) -> bool:
        if isinstance(value, types.FunctionType) or type(value) in self.dispatch_table:
            return True
        try:
            value.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        except Exception:
            return False
        return True


class _SnapshotPickler(_LocalPickler):
    def _shared_in_place_of(self, value: Any) -> Any:
        return None if _is_jax_array(value) else super()._shared_in_place_of(value)

    def _reduce_array(self, array: np.ndarray) -> Any:
        return _same, (array.tobytes(),)


class _Unpickler(pickle.Unpickler):
    def __init__(self, pickled: bytes, shared: list[Any]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._shared = shared

    def persistent_load(self, index: Any) -> Any:
        return self._shared[index]


def _is_view(value: Any) -> bool:
    """Whether this array shows part of another, which may be written to through either."""
    if type(value) is not np.ndarray or type(value.base) is not np.ndarray:
        return False
    return value.size > 0 and value.dtype != object and value.base.flags.forc


def _is_jax_array(value: Any) -> bool:
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].Array)


def _same(value: Any) -> Any:
    return value


def _fill(instance: Any, attributes: dict[str, Any]) -> None:
    vars(instance).update(attributes)
