"""Refuses a model that shows that it learned in another environment than the one passed."""

from collections import Counter
from dataclasses import replace
from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from iclq_baselines.adapters import sb3
from iclq_baselines.policies import batches
from iclq_baselines.policies.batches import Batch
from iclq_baselines.policies.gain_policy import GainPolicy
from iclq_baselines.policies.policy import Policy
from iclq_baselines.wrapped_envs.roles import Role, role_of
from iclq_baselines.wrapped_envs.wrapped_env import WrappedEnv, wrappers_among
from iclq_gym.envs.actions import (
    ControlAction,
    GainAction,
    WidenedInFormat1,
    action_named_by,
    mapping_named_by,
)
from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.envs.layers import layers_down_to_first_env, normalises_observations
from iclq_gym.errors import InputError

_CHANGES = {
    "observation": {Role.NORMALISER, Role.SCALE_FREE, Role.OBSERVATION, Role.UNKNOWN},
    "action": {Role.ACTION, Role.UNKNOWN},
}
_IF_CONVERTED = (
    "If you convert its observations and actions yourself, declare the function that does so with "
    "iclq_baselines.Policy"
)


class Sb3Model(Protocol):
    """What a model of Stable-Baselines3 remembers of its training."""

    policy: Any  # its networks, which remember only the spaces
    observation_space: gym.Space[Any]
    action_space: gym.Space[Any]
    num_timesteps: int
    _last_obs: Batch | None  # its zip keeps them, but load(env=...) forgets them
    _last_original_obs: Batch | None  # an on-policy model has these only behind a VecNormalize

    def get_env(self) -> Any:
        """The VecEnv that it trains in, or None."""

    def get_vec_normalize_env(self) -> Any:
        """The VecNormalize among that one's layers, or None."""


class LearnedElsewhere(InputError):
    """A model learned behind other wrappers or statistics. Its argument says how, as a clause."""

    def __str__(self) -> str:
        return (
            f"env: the model learned {self.args[0]}. Pass model.get_env(), or for a loaded model "
            "an environment with the same wrappers and statistics, as VecNormalize.load restores "
            f"them. To score it here on purpose, pass model.policy. {_IF_CONVERTED}"
        )


class UntrainedNormaliser(InputError):
    """A normaliser has seen no data, so its statistics are not yet those of any training."""


def check_made_for(policy: Any, given: WrappedEnv) -> None:
    """Refuse a policy that was made for other options, spaces or wrappers."""
    acting = policy.act if isinstance(policy, Policy) else policy
    if isinstance(acting, GainPolicy):
        _check_same_meaning(acting.env_options, given.shown_options)
    if sb3.is_model(policy):
        _check_against_own_env(policy, given)
    _check_spaces(policy, given)
    if sb3.is_model(policy) and not _has_learned_in_own_env(policy):
        _check_actions_are_named(policy, given)


def check_normalisation(policy: Any, given: WrappedEnv, seen: Batch) -> None:
    """Refuse a normaliser that the policy cannot have learned behind, or the lack of one.

    Args:
        policy: Any policy. Only an SB3 model remembers what it saw.
        given: The environment that it is scored in.
        seen: Some observations of that.
    """
    is_untrained = sb3.is_model(policy) and not policy.num_timesteps
    if not is_untrained and (fresh := list(filter(_has_seen_no_data, given.normalisers))):
        raise UntrainedNormaliser(
            f"env: its {type(fresh[0]).__name__} has seen no data, so the policy would not see "
            "what it saw in training. Pass the environment that it trained in, or restore the "
            "statistics, as VecNormalize.load does. If it learned on raw observations, leave the "
            "wrapper out"
        )
    if not sb3.is_model(policy):
        return
    if given.normalisers:
        if _looks_raw(policy._last_obs, given.env_options):
            raise LearnedElsewhere("on raw observations, and this environment normalises them")
    elif _looks_raw(seen, given.env_options) and not _has_learned_in_own_env(policy):
        if was_trained_on_changed_input(policy, given.env_options):
            raise LearnedElsewhere("on normalised or otherwise changed observations")
        if _has_lost_a_normaliser(policy):
            raise LearnedElsewhere("behind a VecNormalize, which may have changed its input")


def was_trained_on_changed_input(model: Sb3Model, env_options: EnvOptions) -> bool:
    """Whether the last observations that it saw were not raw."""
    return model._last_obs is not None and not _looks_raw(model._last_obs, env_options)


def _has_learned_in_own_env(model: Sb3Model) -> bool:
    return model.get_env() is not None and model._last_obs is not None


def _has_lost_a_normaliser(model: Sb3Model) -> bool:
    had_one = hasattr(model, "rollout_buffer") and model._last_original_obs is not None
    return had_one and model._last_obs is None and model.get_vec_normalize_env() is None


def _check_against_own_env(model: Sb3Model, given: WrappedEnv) -> None:
    """The given one may have more wrappers, as in a test of robustness, but not fewer."""
    if (env := model.get_env()) is None or env is given.env:
        return
    try:
        own = WrappedEnv(env)
    except InputError:  # its workers are closed, or its environments differ
        own = None
    layers = own.layers if own else layers_down_to_first_env(env)
    own_names, given_names = _wrapper_names(layers), _wrapper_names(given.layers)
    if missing := own_names - given_names:
        raise LearnedElsewhere(f"behind {', '.join(missing)}, which this environment lacks")
    if own and own_names == given_names:
        _check_same_meaning(own.shown_options, given.shown_options)
    elif own:
        _check_mapping_beneath_wrappers(own.env_options.action_map.space(), given)
    normalisers = list(filter(normalises_observations, layers))
    if normalisers and not batches.agree(_statistics(normalisers), _statistics(given.normalisers)):
        raise LearnedElsewhere("with other statistics than this environment's normaliser has")


def _wrapper_names(layers: list[Any]) -> Counter[str]:
    """ScaleFree is left out, since an option of the environment shows the same."""
    wrappers = (each for each in wrappers_among(layers) if role_of(each) is not Role.SCALE_FREE)
    return Counter(type(each).__name__ for each in wrappers)


def _check_same_meaning(trained: EnvOptions, given: EnvOptions) -> None:
    for key, value in trained.keywords.items():
        if value != given.keywords[key]:
            raise InputError(
                f"{key}: the policy uses {value!r}, but the environment {given.keywords[key]!r}; "
                f"make it with {key}={value!r}. {_IF_CONVERTED}"
            )
    sizes = [each.problem.system.sizes for each in (trained, given)]
    if sizes[0] != sizes[1]:
        raise InputError(f"policy: made for {sizes[0]}, not {sizes[1]}. {_IF_CONVERTED}")


def _check_spaces(model: Any, given: WrappedEnv) -> None:
    """Its spaces must be those of the wrappers, or those beneath wrappers that may change them."""
    roles = {role_of(layer) for layer in given.wrappers}
    if roles & _CHANGES["action"]:
        _check_mapping_beneath_wrappers(getattr(model, "action_space", None), given)
    else:
        _check_action_kind(getattr(model, "action_space", None), given)
    for key, changing_roles in _CHANGES.items():
        space, offered = getattr(model, f"{key}_space", None), getattr(given, f"{key}_space")
        beneath = getattr(given.shown_options, f"{key}_map").space
        if not (space in (None, offered) or (roles & changing_roles and space == beneath())):
            raise InputError(
                f"{key}: the policy was trained on {space}, but the environment has {offered}. "
                f"Use the task, the {key} mode and the wrappers that it was trained with. "
                + _IF_CONVERTED
            )


def _check_action_kind(space: gym.Space[Any] | None, given: WrappedEnv) -> None:
    """The boxes of two kinds of action may be equal, so a space says which it was made for."""
    trained, offered = action_named_by(space), given.action_space
    if trained is None and isinstance(offered, WidenedInFormat1) and space == offered:
        trained = ControlAction.name if space == offered.widened() else GainAction.name
    if trained is not None:
        own = replace(given.env_options, action=trained, mapping=mapping_named_by(space))
        _check_same_meaning(own, given.env_options)


def _check_mapping_beneath_wrappers(space: gym.Space[Any] | None, given: WrappedEnv) -> None:
    """A wrapper makes up for another mapping only if it says so, by offering that one's space."""
    if action_named_by(space) != given.env_options.action:
        return
    trained, offered = mapping_named_by(space), given.action_space
    if action_named_by(offered) is None or mapping_named_by(offered) != trained:
        _check_same_meaning(replace(given.env_options, mapping=trained), given.env_options)


def _check_actions_are_named(model: Sb3Model, given: WrappedEnv) -> None:
    """A wrapper with a space of its own hides the name, and release 0.1 wrote none."""
    if action_named_by(model.action_space) is None and action_named_by(given.action_space):
        raise InputError(
            "env: the model does not say what its actions mean. If it learned behind a wrapper of "
            "actions, such as RescaleAction, pass an environment with the same one. If it had "
            "none, as with release 0.1, pass model.policy"
        )


def _has_seen_no_data(normaliser: Any) -> bool:
    """Statistics start with a count near 0, and one reset adds a row for each environment."""
    held = batches.leaves(normaliser.obs_rms)
    count = max(getattr(each, "count", np.inf) for each in held)
    is_set_by_hand = count < 1 and any(np.any(each.mean) for each in held)
    return bool(count < vars(normaliser).get("num_envs", 1) + 1) and not is_set_by_hand


def _statistics(normalisers: list[Any]) -> Batch:
    held = [each for layer in normalisers for each in batches.leaves(layer.obs_rms)]
    return np.concatenate([np.ravel([each.mean, each.var]) for each in held])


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
