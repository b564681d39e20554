"""Compares a stack with what a model remembers of the one that it was trained on."""

from dataclasses import replace
from typing import Any

import numpy as np

from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch
from iclq_baselines.wrapped_envs.roles import Role, role_of
from iclq_baselines.wrapped_envs.wrapped_env import WrappedEnv
from iclq_gym.envs.actions import (
    ControlAction,
    GainAction,
    WidenedInFormat1,
    action_named_by,
    mapping_named_by,
)
from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.envs.layers import has_workers, layers_of, single_spaces
from iclq_gym.errors import InputError, warn_user

_CHANGES = {
    "observation": {Role.NORMALISER, Role.SCALE_FREE, Role.OBSERVATION, Role.UNKNOWN},
    "action": {Role.ACTION, Role.UNKNOWN},
}


def training_stack(model: Any, given: WrappedEnv) -> WrappedEnv | None:
    """The model's own wrappers over the given problem, or None if they are out of reach.

    Raises:
        InputError: If the model was trained with another observation or action than the given.
    """
    env = model.get_env() if hasattr(model, "get_env") else None
    if env is None or env is given.env:
        return None
    vector = layers_of(env)[-1]
    is_closed = has_workers(vector) and vector.closed
    if is_closed and not given.wrappers:
        warn_user(
            "the model's workers are closed, so any wrappers that were in them are left out. If "
            "there were some, pass an environment that has them"
        )
    if is_closed and single_spaces(vector) != (given.observation_space, given.action_space):
        return None  # the workers held wrappers, which are gone
    try:
        own = WrappedEnv(env, given.env_options.problem, stand_in=given.env_options)
    except InputError:
        return None  # it is then checked as a loaded model is
    trained = own.simulators[0].env_options
    if given.wrappers:
        _check_mapping_beneath_wrappers(trained.action_map.space(), given)
    else:
        if own.shown_options.observation == given.env_options.observation:
            trained = replace(trained, observation=given.env_options.observation)
        check_same_meaning(trained, given.env_options)
    return own


def check_same_meaning(trained: EnvOptions, given: EnvOptions) -> None:
    """Refuse a policy that was made for other observations, actions or sizes."""
    for key in trained.keywords:
        if getattr(trained, key) != getattr(given, key):
            raise InputError(
                f"{key}: the policy uses {getattr(trained, key)!r}, but the environment "
                f"{getattr(given, key)!r}; make it with {key}={getattr(trained, key)!r}"
            )
    sizes = [each.problem.system.sizes for each in (trained, given)]
    if sizes[0] != sizes[1]:
        raise InputError(f"policy: made for {sizes[0]}, not {sizes[1]}")


def fits_spaces(model: Any, wrapped: WrappedEnv) -> bool:
    """Whether the stack has the spaces that the model was trained on."""
    return single_spaces(model) == (wrapped.observation_space, wrapped.action_space)


def check_spaces(model: Any, wrapped: WrappedEnv) -> None:
    """Compare the model's spaces with the stack's, and with those beneath its wrappers.

    A mismatch is refused where no wrapper could make up for it, and otherwise warned about.
    """
    roles = {role_of(layer) for layer in wrapped.wrappers}
    if roles & _CHANGES["action"]:
        _check_mapping_beneath_wrappers(getattr(model, "action_space", None), wrapped)
    else:
        _check_action_kind(getattr(model, "action_space", None), wrapped)
    for key, changing_roles in _CHANGES.items():
        space, offered = getattr(model, f"{key}_space", None), getattr(wrapped, f"{key}_space")
        if space is None or space == offered:
            continue
        message = (
            f"the policy was trained on {space}, but the environment has {offered}. "
            f"Use the task, the {key} mode and the wrappers that it was trained with"
        )
        if not roles & changing_roles:
            raise InputError(f"{key}: {message}")
        if space != getattr(wrapped.shown_options, f"{key}_map").space():
            warn_user(f"{key}: {message}")


def _check_action_kind(space: Any, wrapped: WrappedEnv) -> None:
    """The boxes of two kinds of action may be equal, so a space says which it was made for."""
    trained, offered = action_named_by(space), wrapped.action_space
    if trained is None and isinstance(offered, WidenedInFormat1) and space == offered:
        trained = ControlAction.name if space == offered.widened() else GainAction.name
    if trained is not None:
        own = replace(wrapped.env_options, action=trained, mapping=mapping_named_by(space))
        check_same_meaning(own, wrapped.env_options)


def _check_mapping_beneath_wrappers(space: Any, wrapped: WrappedEnv) -> None:
    """A wrapper makes up for another mapping only if it says so, by offering that one's space."""
    if action_named_by(space) != wrapped.env_options.action:
        return
    trained, offered = mapping_named_by(space), wrapped.action_space
    if action_named_by(offered) is None or mapping_named_by(offered) != trained:
        check_same_meaning(replace(wrapped.env_options, mapping=trained), wrapped.env_options)


def warn_about_normalisation(
    model: Any, wrapped: WrappedEnv, own: WrappedEnv | None, seen: Batch
) -> None:
    """Warn where the stack's normalisation is unlikely to be the one that the model learned with.

    Args:
        model: The policy, which may be an SB3 model.
        wrapped: The stack that it is scored on.
        own: Its training stack, if it still has one.
        seen: Some observations of `stack`.
    """
    remedy = "Pass the environment with its trained statistics, as VecNormalize.load restores them"
    if fresh := [layer for layer in wrapped.normalisers if _has_seen_no_data(layer)]:
        cause = f"{type(fresh[0]).__name__} has seen no data"
    elif wrapped.normalisers and own is not None and own.normalisers:
        if _statistics_agree(wrapped, own):
            return
        cause = "its normalisation statistics differ from those of the model's own environment"
    elif wrapped.normalisers:
        if not _looks_raw(getattr(model, "_last_obs", None), wrapped.env_options):
            return
        cause = "it normalises observations, but the model was trained on raw ones"
        remedy = "Pass the environment as it was in training"
    elif _looks_raw(seen, wrapped.env_options) and (evidence := _evidence(model, wrapped, own)):
        cause = f"it shows raw observations, but the model {evidence}"
    else:
        return
    warn_user(f"env: {cause}, so this may not be the gap you mean. {remedy}")


def was_trained_on_changed_input(model: Any, env_options: EnvOptions) -> bool:
    """Whether the last observations that an SB3 model saw, which its zip keeps, were not raw."""
    last = getattr(model, "_last_obs", None)
    return last is not None and not _looks_raw(last, env_options)


def _has_seen_no_data(normaliser: Any) -> bool:
    """Statistics start with a count near 0, and one reset adds a row for each environment."""
    held = normaliser.obs_rms
    counts = [getattr(each, "count", np.inf) for each in batches.leaves(held)]
    return bool(max(counts) < vars(normaliser).get("num_envs", 1) + 1)


def _statistics_agree(first: WrappedEnv, second: WrappedEnv) -> bool:
    def numbers(wrapped: WrappedEnv) -> Any:
        held = [each for layer in wrapped.normalisers for each in batches.leaves(layer.obs_rms)]
        return np.concatenate([np.ravel([each.mean, each.var]) for each in held])

    return batches.agree(numbers(first), numbers(second))


def _evidence(model: Any, wrapped: WrappedEnv, own: WrappedEnv | None) -> str | None:
    """What shows that a model was not trained on raw observations, if anything does."""
    if own is not None and own.normalisers:
        return "was trained on normalised input"
    if was_trained_on_changed_input(model, wrapped.env_options):
        return "was trained on normalised or otherwise changed input"
    if getattr(model, "_last_obs", None) is not None:
        return None
    # load(env=...) forgets that, but an on-policy model has this other one only by VecNormalize.
    is_on_policy = hasattr(model, "rollout_buffer")
    if is_on_policy and model._last_original_obs is not None and not model.get_vec_normalize_env():
        return "was trained behind a VecNormalize, which may have normalised its input"
    return None


def _looks_raw(observations: Batch | None, env_options: EnvOptions) -> bool:
    """Whether each row still has an exact 1, as the regime's one-hot code does, and a sign."""
    if observations is None:
        return False
    rows = batches.flatten(observations)
    is_hidden, seen = env_options.problem.system.hides_regime, env_options.observation_map
    has_ones = bool(((np.abs(rows) if is_hidden else rows) == 1).any(axis=1).all())
    if rows.shape[1] == seen.width:
        return (is_hidden or has_ones) and seen.could_have_made(rows)
    return has_ones
