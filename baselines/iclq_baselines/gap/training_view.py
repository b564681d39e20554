"""Checks that a trained model is scored on the observations and actions that it learned."""

from dataclasses import replace
from typing import Any

import numpy as np

from iclq_baselines.env_view import EnvView, view_of
from iclq_gym.envs.conventions import Conventions
from iclq_gym.errors import InputError


def view_for(policy: Any, view: EnvView) -> EnvView:
    """`view`, with the transforms of the model's own training env if it still has that."""
    own = getattr(policy, "conventions", None)
    if isinstance(own, Conventions):
        _check_same_meaning(own, view.conventions)
        if view.is_transformed:
            raise InputError("env: this policy acts on the bare environment; pass env.unwrapped")
        return view
    if hasattr(policy, "get_env") and policy.get_env() is not None:
        trained = view_of(policy.get_env())
        _check_same_meaning(trained.conventions, view.conventions)
        return replace(trained, conventions=view.conventions)
    if not view.observation_steps:
        _check_space("observation", policy, view.conventions.observation_space())
        _check_last_observation(policy, view.conventions)
    if not view.action_steps:
        _check_space("action", policy, view.conventions.action_space())
    return view


def _check_same_meaning(trained: Conventions, asked: Conventions) -> None:
    for key in ("observation", "action"):
        if getattr(trained, key) != getattr(asked, key):
            raise InputError(
                f"{key}: the policy uses {getattr(trained, key)!r}, but the environment "
                f"{getattr(asked, key)!r}; make it with {key}={getattr(trained, key)!r}"
            )
    sizes = [(c.problem.controls, c.problem.regimes) for c in (trained, asked)]
    if sizes[0] != sizes[1]:
        raise InputError(f"policy: made for (controls, regimes) = {sizes[0]}, not {sizes[1]}")


def _check_space(key: str, policy: Any, expected: Any) -> None:
    space = getattr(policy, f"{key}_space", None)
    if space is not None and space != expected:
        raise InputError(
            f"{key}: the policy was trained on {space}, but the environment has {expected}. "
            f"Use the task, the {key} mode and the wrappers that it was trained with"
        )


def _check_last_observation(policy: Any, conventions: Conventions) -> None:
    """A saved SB3 model keeps the last observations that it saw, which betrays normalisation."""
    last = getattr(policy, "_last_obs", None)
    if last is None:
        return
    last = np.atleast_2d(last)
    one_hot = last[:, -conventions.problem.regimes :]
    is_raw = np.isin(one_hot, (0, 1)).all() and (one_hot.sum(axis=1) == 1).all()
    if not is_raw or not (conventions.observation == "state" or (np.abs(last[:, 0]) == 1).all()):
        raise InputError(
            "policy: it was trained on normalised or otherwise changed observations. Pass the "
            "environment inside the same wrappers, such as VecNormalize.load(statistics, env)"
        )
