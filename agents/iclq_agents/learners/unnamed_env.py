"""Notices how an agent's training differs from its scoring, if it names nothing to `score_on`."""

import gc

import gymnasium as gym

from iclq_baselines.wrapped_envs.roles import Role, role_of
from iclq_gym.envs.layers import has_ancestor, layers_down_to_first_env
from iclq_gym.envs.simulator import Simulator
from iclq_gym.envs.usage import Usage

_WRAPPERS = (gym.Wrapper, gym.vector.VectorWrapper)


def wrappers_around(usage: Usage) -> set[str]:
    """The names of those that may change what a policy sees or does in this run's environments.

    An environment does not know what wraps it, so this looks through all objects, once a run.
    """
    names = set()
    for each in gc.get_objects():
        if issubclass(type(each), _WRAPPERS) or has_ancestor(
            each, "stable_baselines3", "VecEnvWrapper"
        ):
            simulator = vars(layers_down_to_first_env(each)[-1]).get("simulator")
            if (
                isinstance(simulator, Simulator)  # the copies that a gap leaves behind have none
                and simulator.usage is usage
                and role_of(each) not in (Role.PASSIVE, Role.NEUTRAL)
            ):
                names.add(type(each).__name__)
    return names


def remark_on_wrappers(left_out: set[str]) -> str:
    """The warning for a run that was scored without these."""
    return (
        f"it trained behind {', '.join(sorted(left_out))}, and was scored without. If the policy "
        "needs them, pass the wrapped environment to training.score_on, in `load` too; if not, "
        "pass a bare one"
    )


def remark_on_options(trained_with: set[tuple[str, ...]], scored_with: tuple[str, ...]) -> str:
    """The warning for a run that never trained with the names of those that it was scored with."""
    trained = " or ".join(map(str, sorted(trained_with)))
    return (
        f"it trained with the observation, action and mapping {trained}, and was scored with "
        f"{scored_with}, those of the environment made last. Give that one the same options, in "
        "`load` too, or choose one with training.score_on"
    )
