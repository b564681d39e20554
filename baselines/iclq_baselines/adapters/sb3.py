"""The models of Stable-Baselines3, sb3-contrib and SBX, whose noise is drawn anew for each row."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch
from iclq_baselines.policies.global_randomness import draw_entropy, key_of
from iclq_gym.envs.layers import has_ancestor

_LIBRARIES = ("stable_baselines3.", "sb3_contrib.", "sbx.")
_SBX_KEYS = ("key", "noise_key")


def is_model(value: Any) -> bool:
    """Whether this is a whole model, with what it remembers of its training."""
    return has_ancestor(value, "stable_baselines3", "BaseAlgorithm")


def is_model_or_policy(value: Any) -> bool:
    """Whether this is such a model, or the networks that it has as its `policy`."""
    return is_model(value) or has_ancestor(value, "stable_baselines3", "BasePolicy")


def is_sbx_policy(value: Any) -> bool:
    """Whether this is a policy of SBX, which has SB3's classes and its networks in JAX."""
    return has_ancestor(value, "sbx", "BaseJaxPolicy")


def has_own_predict(value: Any) -> bool:
    """Whether its predict() is the library's own, and not that of a subclass."""
    module = getattr(getattr(type(value), "predict", None), "__module__", None) or ""
    return module.startswith(_LIBRARIES)


def predict_of(model: Any) -> Callable[..., Any]:
    """`model.predict`, which samples as if each row were asked alone, and keeps its own noise."""

    @functools.wraps(model.predict)
    def predict(observations: Batch, **options: Any) -> Any:
        if options.get("deterministic", True):
            return model.predict(observations, **options)
        count, policy = batches.count_rows(observations), policy_of(model)
        if hasattr(model, "exploration_rate"):  # DQN tosses one coin for the whole batch
            actions, state = model.predict(observations, **options | {"deterministic": True})
            space = model.action_space
            at_random = space.start + np.random.randint(space.n, size=count)
            explores = np.random.random(count) < model.exploration_rate
            return np.where(explores, at_random, actions), state
        with _fresh_keys(policy) if is_sbx_policy(policy) else fresh_gsde_noise(model, count):
            return model.predict(observations, **options)

    return predict


@contextmanager
def keeping_its_mode(value: Any) -> Iterator[None]:
    """predict() takes a model out of training mode, and this puts it back. Others are ignored."""
    layers = policy_of(value).modules() if is_model_or_policy(value) else []
    training = [layer for layer in layers if layer.training]
    try:
        yield
    finally:
        for layer in training:
            layer.training = True


@contextmanager
def fresh_gsde_noise(model: Any, count: int) -> Iterator[None]:
    """New state-dependent noise for so many rows, if it has any. It then gets its own back."""
    policy = policy_of(model)
    network = getattr(policy, "actor", policy)
    if not hasattr(getattr(network, "action_dist", None), "exploration_mat"):
        yield
        return
    before = dict(vars(network.action_dist))
    network.reset_noise(count)
    try:
        yield
    finally:
        vars(network.action_dist).update(before)


@contextmanager
def _fresh_keys(policy: Any) -> Iterator[None]:
    before = {name: vars(policy)[name] for name in _SBX_KEYS if name in vars(policy)}
    vars(policy).update({name: key_of(draw_entropy()) for name in before})
    try:
        yield
    finally:
        vars(policy).update(before)


def policy_of(model: Any) -> Any:
    """A model's networks. Those themselves are returned as they are."""
    return getattr(model, "policy", model)
