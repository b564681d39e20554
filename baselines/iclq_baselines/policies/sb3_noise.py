"""The noise of Stable-Baselines3 and SBX, drawn anew for each row, and not from a model's own."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch
from iclq_baselines.policies.jax_functions import draw_entropy, key_of
from iclq_gym.envs.layers import has_ancestor

_BASES = ("BaseAlgorithm", "BasePolicy")
_SBX_KEYS = ("key", "noise_key")


def is_sb3(policy: Any) -> bool:
    """Whether the policy's predict() is that of an SB3 or sb3-contrib model or policy."""
    module = getattr(getattr(type(policy), "predict", None), "__module__", None) or ""
    return module.startswith(("stable_baselines3.", "sb3_contrib."))


def predict_with_own_noise(model: Any, observations: Batch, **options: Any) -> tuple[Batch, Any]:
    """`model.predict(observations, deterministic=False)`, as if each row were asked alone."""
    count = batches.count_rows(observations)
    if hasattr(model, "exploration_rate"):  # DQN tosses one coin for the whole batch
        actions, state = model.predict(observations, **options | {"deterministic": True})
        space = model.action_space
        at_random = space.start + np.random.randint(space.n, size=count)
        return np.where(np.random.random(count) < model.exploration_rate, at_random, actions), state
    with fresh_exploration_matrices(model, count):
        return model.predict(observations, **options)


def shares_noise(model: Any) -> bool:
    """Whether this is a model that explores by epsilon or by state-dependent noise (gSDE)."""
    return has_state_dependent_noise(model) or (
        _is_sb3_object(model) and hasattr(model, "exploration_rate")
    )


def has_state_dependent_noise(value: Any) -> bool:
    """Whether this is an SB3 model or policy that uses gSDE."""
    return _is_sb3_object(value) and _gsde_network(value) is not None


def _is_sb3_object(value: Any) -> bool:
    return any(has_ancestor(value, "stable_baselines3", name) for name in _BASES)


def _gsde_network(model: Any) -> Any:
    policy = getattr(model, "policy", model)
    network = getattr(policy, "actor", policy)
    return network if hasattr(getattr(network, "action_dist", None), "exploration_mat") else None


@contextmanager
def fresh_exploration_matrices(model: Any, count: int) -> Iterator[None]:
    """New gSDE noise for so many rows. A model in training goes on with the noise that it had."""
    network = _gsde_network(model)
    before = dict(vars(network.action_dist))
    network.reset_noise(count)
    try:
        yield
    finally:
        vars(network.action_dist).update(before)


def is_sbx_policy(value: Any) -> bool:
    """Whether this is a policy of SBX, which has SB3's classes and its networks in JAX."""
    return has_ancestor(value, "sbx", "BaseJaxPolicy")


def sbx_policies_among(values: Iterable[Any]) -> list[Any]:
    """Each of those once."""
    return list({id(each): each for each in values if is_sbx_policy(each)}.values())


@contextmanager
def fresh_keys(policy: Any) -> Iterator[None]:
    """New keys for an SBX policy. A model in training goes on with the keys that it had."""
    before = {name: vars(policy)[name] for name in _SBX_KEYS if name in vars(policy)}
    vars(policy).update({name: key_of(draw_entropy()) for name in before})
    try:
        yield
    finally:
        vars(policy).update(before)
