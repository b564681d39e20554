"""Noise that Stable-Baselines3 shares across a batch, drawn for each row instead."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from iclq_baselines import batches
from iclq_baselines.batches import Batch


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
    with _fresh_exploration_matrices(model, count):
        return model.predict(observations, **options)


def shares_noise(model: Any) -> bool:
    """Whether this is a model that explores by epsilon or by state-dependent noise (gSDE)."""
    return hasattr(model, "exploration_rate") or _gsde_network(model) is not None


def _gsde_network(model: Any) -> Any:
    policy = getattr(model, "policy", model)
    network = getattr(policy, "actor", policy)
    return network if hasattr(getattr(network, "action_dist", None), "exploration_mat") else None


@contextmanager
def _fresh_exploration_matrices(model: Any, count: int) -> Iterator[None]:
    """A model in training goes on with the matrices that it had."""
    network = _gsde_network(model)
    before = dict(vars(network.action_dist))
    network.reset_noise(count)
    try:
        yield
    finally:
        vars(network.action_dist).update(before)
