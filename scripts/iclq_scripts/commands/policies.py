"""A policy named on the command line, with the environment that it acts in."""

import importlib.util
import inspect
import json
import pkgutil
import zipfile
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from iclq_agents import load_run
from iclq_agents.learners.user_code import import_object
from iclq_baselines import heuristic
from iclq_baselines.checks.training import was_trained_on_changed_input
from iclq_baselines.heuristics import POLICY_NAMES
from iclq_baselines.wrapped_envs.wrapped_env import WrappedEnv
from iclq_gym import InputError, Problem
from iclq_gym.envs.actions import ACTIONS, GainAction, action_named_by, mapping_named_by
from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.envs.interface import interface_of
from iclq_gym.envs.mappings import CLOSEST
from iclq_gym.envs.observations import OBSERVATIONS, WITH_BELIEF
from iclq_gym.envs.single import bare_env
from iclq_gym.errors import require_extra, suggestion, warn_user

# By a part of the name of the policy's module. Only the policy is used, so PPO opens the files of
# A2C and TRPO as well, and TD3 those of DDPG.
_ALGORITHMS = {
    ".sac.": ("stable_baselines3", "SAC"),
    ".td3.": ("stable_baselines3", "TD3"),
    ".tqc.": ("sb3_contrib", "TQC"),
    ".ars.": ("sb3_contrib", "ARS"),
    ".crossq.": ("sb3_contrib", "CrossQ"),
    ".recurrent.": ("sb3_contrib", "RecurrentPPO"),
}


def load_policy(
    name: str, problem: Problem, seed: int, agent: str | None = None, **options: str | None
) -> tuple[Any, Any]:
    """A heuristic's name, a run folder, an SB3 zip or module:callable.

    The options are the environment's, with None for any that was not given. A trained network knows
    its own, and asking for others is refused. The `agent` is the code that loads a run's policy.
    """
    given = {key: value for key, value in options.items() if value is not None}
    asked = EnvOptions(problem, **given)
    path = Path(name)
    if name in POLICY_NAMES:
        env = bare_env(asked)
        return heuristic(name, env, seed), env
    if path.is_dir():
        run = load_run(path, agent)
        policy, env = run.policy_and_env(problem)
        if run.record.saved_by_agent:  # its `load` made the environment, wrappers and all
            _check_same_options(name, given, WrappedEnv.of(env).shown_options)
            return policy, env
        is_free = isinstance(policy, np.ndarray | list) and given  # as tables are
        own = asked if is_free else interface_of(env).env_options
    elif path.is_file():
        policy = _load_zip(path)
        own = _options_of(policy, asked)
        _check_trained_on_raw_input(path, policy, own)
        _warn_if_actions_are_unnamed(path, policy, own)
    elif ":" in name:
        policy = import_object(name)
        return (policy() if inspect.isclass(policy) else policy), bare_env(asked)
    else:
        raise InputError(
            f"policy: {name!r} is no run folder, SB3 zip, module:callable or heuristic. "
            + suggestion(name, POLICY_NAMES)
        )
    _check_same_options(name, given, own)
    return policy, bare_env(own)


def _check_same_options(name: str, given: dict[str, str], own: EnvOptions) -> None:
    for key, value in given.items():
        if value != own.keywords[key]:
            raise InputError(f"{name} was trained with {key} {own.keywords[key]!r}, not {value!r}")


def _load_zip(path: Path) -> Any:
    require_extra("sb3_contrib", "agents", "An SB3 zip")
    try:
        with zipfile.ZipFile(path) as archive:
            module = json.loads(archive.read("data"))["policy_class"]["__module__"]
    except (zipfile.BadZipFile, KeyError, ValueError):
        raise InputError(f"{path}: not a model saved by Stable-Baselines3") from None
    is_sbx = module.startswith("sbx.")
    if is_sbx and importlib.util.find_spec("sbx") is None:
        raise InputError(f"{path}: a model of SBX, which is not installed. Run: pip install sbx-rl")
    package, name = next(
        (algorithm for part, algorithm in _ALGORITHMS.items() if part in module),
        ("stable_baselines3", "PPO"),
    )
    try:
        algorithm = pkgutil.resolve_name(f"{'sbx' if is_sbx else package}:{name}")
        return algorithm.load(
            path, device="cpu", custom_objects={"buffer_size": 1, "clip_range": 0.2}
        )
    except Exception as error:
        whose = "SBX's " if is_sbx else ""
        raise InputError(f"{path}: {whose}{name} cannot load it: {error}") from None


def _options_of(model: Any, asked: EnvOptions) -> EnvOptions:
    spaces: tuple[gym.Space[Any], ...] = (model.observation_space, model.action_space)
    if named := action_named_by(model.action_space):
        actions, mapping = [named], mapping_named_by(model.action_space)
    elif asked.mapping == CLOSEST:  # without a name, the box alone must tell
        actions, mapping = list(ACTIONS), CLOSEST
    else:  # no other action has such a mapping
        actions, mapping = [GainAction.name], asked.mapping
    for observation in (*OBSERVATIONS, *WITH_BELIEF):
        for action in actions:
            candidate = EnvOptions(asked.problem, observation, action, mapping)
            if spaces == (candidate.observation_map.space(), candidate.action_map.space()):
                return candidate
    return asked  # measure_gap then says how the spaces differ


def _warn_if_actions_are_unnamed(path: Path, model: Any, env_options: EnvOptions) -> None:
    """A wrapper that offers a space of its own hides the names, and release 0.1 wrote none."""
    if action_named_by(model.action_space) is None:
        warn_user(
            f"{path} does not say what its actions mean, so it is scored with no wrappers, under "
            f"the mapping {env_options.mapping!r}. That is right for a bare environment of release "
            "0.1. If it was trained behind a wrapper of actions, pass the same wrappers and "
            "mapping to measure_gap"
        )


def _check_trained_on_raw_input(path: Path, model: Any, env_options: EnvOptions) -> None:
    """The command cannot be given a normaliser, so what is a warning in Python is an error here."""
    if was_trained_on_changed_input(model, env_options):
        raise InputError(
            f"{path}: it was trained on normalised or otherwise changed input. Score it from "
            "Python, inside the same wrappers: measure_gap(model, VecNormalize.load(path, env))"
        )
