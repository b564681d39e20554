"""The agents by name, and their settings: one data file each, under settings/."""

import pkgutil
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from iclq_agents.learners.learner import Learner
from iclq_agents.learners.training import Training
from iclq_agents.learners.user_learner import UserLearner, import_object
from iclq_gym import Problem
from iclq_gym.errors import InputError, check_choice, require_extra

_FILES = {
    path.stem: path for path in sorted((Path(__file__).parents[1] / "settings").glob("*.toml"))
}
AGENTS = tuple(_FILES)
_USER_SETTINGS: dict[str, Any] = {"steps": 100_000, "observation": "features", "action": "gain"}
_COUNTS = ("steps", "num_envs", "n_steps", "batch_size", "rounds", "memory", "buffer_size")


def is_users(agent: str) -> bool:
    return ":" in agent


def settings_for(agent: str, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The agent's defaults with the overrides, which must keep each default's type."""
    if is_users(agent):
        if not callable(import_object(agent)):
            raise InputError(f"agent: {agent} is not callable")
        defaults = _USER_SETTINGS
    else:
        defaults = _read(agent)["settings"]
    settings = defaults | dict(overrides)
    for key, default in defaults.items():
        value = settings[key]
        if type(default) is float and type(value) is int:
            value = settings[key] = float(value)
        if type(value) is not type(default) and key != "ent_coef":  # SAC's may be "auto"
            raise InputError(f"{key}: expected a value like {default!r}, got {value!r}")
        if key in _COUNTS and value < 1:
            raise InputError(f"{key}: expected at least 1, got {value}")
    return settings


def check_settings(agent: str, settings: dict[str, Any], problem: Problem) -> None:
    """Raise now what the learner would raise when it starts."""
    make_learner(agent, Training(problem, 0, settings))


def make_learner(agent: str, training: Training) -> Learner:
    if is_users(agent):
        return UserLearner(training, agent)
    description = _read(agent)
    if "learner" in description:
        return pkgutil.resolve_name(description["learner"])(training)
    from iclq_agents.sb3.learner import Sb3Learner

    return Sb3Learner(training, description["algorithm"], description.get("scale_free", False))


def _read(agent: str) -> dict[str, Any]:
    check_choice("agent", agent, AGENTS)
    description = tomllib.loads(_FILES[agent].read_text("utf-8"))
    if "algorithm" in description:
        require_extra("sb3_contrib", "agents", f"The agent {agent!r}")
    return description
