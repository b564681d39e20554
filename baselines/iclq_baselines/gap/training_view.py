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
        if trained.is_transformed:
            _check_same_transforms(trained, view)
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


def _check_same_transforms(trained: EnvView, asked: EnvView) -> None:
    """A bare environment leaves the choice to the model; a wrapped one must agree with it."""
    zeros = np.zeros(2, dtype=np.int64)
    seen = asked.conventions.observe(zeros, zeros, np.array([2.0, -0.5]))
    actions = np.outer([0.3, -0.7], np.ones(asked.conventions.problem.controls))
    pairs = [
        (each.show(seen), each.act(actions)) for each in (trained, asked)
    ] * asked.is_transformed
    if any(a.shape != b.shape or not np.allclose(a, b) for a, b in zip(*pairs, strict=True)):
        raise InputError(
            "env: its wrappers or normalisation statistics differ from those of the model's own "
            "environment. Pass that one, or the bare environment"
        )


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
    if last is None:  # load(env=...) forgets them, but an on-policy model keeps this other sign
        is_raw = not (
            hasattr(policy, "rollout_buffer")
            and policy._last_original_obs is not None
            and policy.get_vec_normalize_env() is None
        )
    else:
        last = np.atleast_2d(last)
        one_hot = last[:, -conventions.problem.regimes :]
        is_raw = bool(np.isin(one_hot, (0, 1)).all() and (one_hot.sum(axis=1) == 1).all())
        is_raw &= conventions.observation == "state" or {*last[:, 0]} <= {-1, 0, 1}
    if not is_raw:
        raise InputError(
            "policy: it was trained on normalised or otherwise changed input. Pass the "
            "environment inside the same wrappers, such as VecNormalize.load(statistics, env)"
        )
