"""A model that Stable-Baselines3 saved, with the options of the environment that it acts in."""

import importlib.util
import json
import pkgutil
import zipfile
from pathlib import Path
from typing import Any

from iclq_baselines.checks.training import Sb3Model, was_trained_on_changed_input
from iclq_gym import InputError
from iclq_gym.envs.actions import action_named_by, mapping_named_by
from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.envs.observations import OBSERVATIONS, WITH_BELIEF
from iclq_gym.errors import require_extra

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


def policy_in_zip(
    path: Path, allow_pickle: bool, asked: EnvOptions, is_action_stated: bool
) -> tuple[Any, EnvOptions]:
    """The policy and its options. Those that were asked for count where the zip does not say.

    Raises:
        InputError: If it may have learned behind wrappers, which a command cannot be given.
    """
    model = _load(path, allow_pickle)
    own = _options_of(model, asked)
    if was_trained_on_changed_input(model, own):
        raise InputError(
            f"{path}: it was trained on normalised or otherwise changed input. Score it from "
            "Python, inside the same wrappers: measure_gap(model, VecNormalize.load(path, env))"
        )
    if action_named_by(model.action_space):
        return model, own
    if not is_action_stated:
        raise InputError(
            f"{path} does not say what its actions mean. If it was trained behind a wrapper of "
            "actions, such as RescaleAction, score it from Python, inside the same wrappers: "
            "measure_gap(model, env). If it had none, as with release 0.1, say --action gain or "
            "--action control"
        )
    return model.policy, own  # measure_gap would ask the same of the whole model


def _load(path: Path, allow_pickle: bool) -> Sb3Model:
    try:
        with zipfile.ZipFile(path) as archive:
            module = json.loads(archive.read("data"))["policy_class"]["__module__"]
    except (zipfile.BadZipFile, KeyError, ValueError):
        raise InputError(f"{path}: not a model saved by Stable-Baselines3") from None
    if not allow_pickle:
        raise InputError(
            f"{path}: opening an SB3 zip runs any code that is in it. If you trust this one, add "
            "--allow-pickle"
        )
    require_extra("sb3_contrib", "agents", "An SB3 zip")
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


def _options_of(model: Sb3Model, asked: EnvOptions) -> EnvOptions:
    action, mapping = asked.action, asked.mapping
    if named := action_named_by(model.action_space):
        action, mapping = named, mapping_named_by(model.action_space)
    for observation in (*OBSERVATIONS, *WITH_BELIEF):
        candidate = EnvOptions(asked.problem, observation, action, mapping)
        if model.observation_space == candidate.observation_map.space():
            return candidate
    return EnvOptions(asked.problem, asked.observation, action, mapping)  # measure_gap refuses it
