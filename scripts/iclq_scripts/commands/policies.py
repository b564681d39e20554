"""A policy named on the command line, with the environment that it acts in."""

import inspect
from pathlib import Path
from typing import Any

import numpy as np

from iclq_agents import load_run
from iclq_agents.learners.user_code import import_object
from iclq_baselines import heuristic
from iclq_baselines.heuristics import POLICY_NAMES
from iclq_baselines.wrapped_envs.wrapped_env import WrappedEnv
from iclq_gym import InputError, Problem
from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.envs.interface import interface_of
from iclq_gym.envs.single import bare_env
from iclq_gym.errors import suggestion
from iclq_scripts.commands.zips import policy_in_zip


def load_policy(
    name: str,
    problem: Problem,
    seed: int,
    agent: str | None,
    allow_pickle: bool,
    **options: str | None,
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
        policy, own = policy_in_zip(path, allow_pickle, asked, "action" in given)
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
