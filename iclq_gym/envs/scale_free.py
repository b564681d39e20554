"""Bellman's equation divided by x^2, as wrappers for any RL library.

With V(x) = v(sign of x) x^2, the equation becomes v = r / x^2 + gamma (x'/x)^2 v'. The reward
and the extra discount are both observed, so this needs no model, and x's heavy tails are gone.
"""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.envs.observations import ScaleFreeObservation, StateObservation
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Bools, Floats

_VANISHED = 1e-140  # below this x^2 nears underflow; the sign shows 0 and the discount is 0


class ScaleFree(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Divides Bellman's equation by x^2, which takes the heavy tails out of learning.

        v(sign of x) = r / x^2 + gamma (x'/x)^2 v(sign of x')

    The observation becomes "scale_free" and the reward r / x^2. A learner must multiply its
    discount by `info["discount"]`, which is (x'/x)^2. For a vector state, its direction takes the
    place of the sign, and its norm that of |x|.

    Args:
        env: An iclq environment with observation="state" and action="gain".

    Raises:
        InputError: If it is any other.

    Examples:
        >>> env = ScaleFree(gym.make("iclq/Box3-v0", observation="state"))
        >>> env.reset(options={"x": -7.0})[0]
        array([-1.,  1.,  1.], dtype=float32)
        >>> info = env.step([0, 0, 0])[4]
        >>> bool(np.isclose(info["discount"], (info["x"] / 7) ** 2))
        True
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self.env_options = _without_scale(env, env.observation_space)
        self._states = self.env_options.problem.states
        self.observation_space = self.env_options.observation_map.space()

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Reset as the environment does. The first discount is 1."""
        state, info = self.env.reset(seed=seed, options=options)
        self._size = _size_in(state, self._states)
        return hide_size(state, self._states), info | {"discount": 1.0}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Step as the environment does, with the reward r / x^2 and the discount in the info."""
        state, reward, terminated, truncated, info = self.env.step(action)
        inverse, self._size = _inverse(self._size), _size_in(state, self._states)
        info = info | {"discount": float((self._size * inverse) ** 2)}
        reward = float(float(reward) * inverse**2)
        return hide_size(state, self._states), reward, terminated, truncated, info


class VectorScaleFree(gym.vector.VectorWrapper):
    """`ScaleFree` for a vector environment, in any autoreset mode.

    Args:
        env: A vector of iclq environments with observation="state" and action="gain".

    Raises:
        InputError: If it is any other.

    Examples:
        >>> envs = VectorScaleFree(gym.make_vec("iclq/Box3-v0", 4, observation="state"))
        >>> envs.reset(seed=0)[1]["discount"]
        array([1., 1., 1., 1.])
    """

    def __init__(self, env: gym.vector.VectorEnv) -> None:
        super().__init__(env)
        self.env_options = _without_scale(env, env.single_observation_space)
        self._states = self.env_options.problem.states
        self.single_observation_space = self.env_options.observation_map.space()
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)
        self.autoreset_mode = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._restarting = np.zeros(env.num_envs, dtype=np.bool_)  # their next step is a reset

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Reset as the environment does. The first discount is 1."""
        chosen = np.ones(self.num_envs, dtype=np.bool_) & (options or {}).get("reset_mask", True)
        states, info = self.env.reset(seed=seed, options=options)
        self._size, self._restarting = _size_in(states, self._states), self._restarting & ~chosen
        return hide_size(states, self._states), info | _discounts(np.ones(self.num_envs), chosen)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step as the environment does, with the reward r / x^2 and the discount in the info."""
        states, rewards, terminated, truncated, info = self.env.step(actions)
        inverse, self._size = _inverse(self._size), _size_in(states, self._states)
        reached = self._size.copy()
        for row in np.flatnonzero(info.get("_final_obs", ())):
            reached[row] = _size_in(info["final_obs"][row], self._states)
            info["final_obs"][row] = hide_size(info["final_obs"][row], self._states)
        discounts = np.where(self._restarting, 1.0, reached * inverse) ** 2
        if "final_info" in info:
            info["final_info"] |= _discounts(discounts.copy(), info["_final_info"].copy())
        if self.autoreset_mode is AutoresetMode.NEXT_STEP:
            self._restarting = terminated | truncated
        info = info | _discounts(discounts, np.ones(self.num_envs, dtype=np.bool_))
        return hide_size(states, self._states), rewards * inverse**2, terminated, truncated, info


def _without_scale(env: Any, space: gym.Space[Any]) -> EnvOptions:
    env_options = getattr(env.unwrapped, "env_options", None)
    if (
        not isinstance(env_options, EnvOptions)
        or not isinstance(env_options.observation_map, StateObservation)
        or not env_options.action_map.is_relative
        or space != env_options.observation_map.space()
    ):
        raise InputError(
            'env: expected an iclq env with observation="state" and action="gain"; or to keep the '
            'belief of hidden regimes, with "state_belief"'
        )
    return env_options.observing(ScaleFreeObservation.name)


def _size_in(observations: Floats, states: int) -> Any:
    """The size of x, which is the first `states` entries of "state" observations."""
    x = observations[..., :states]
    return np.abs(x[..., 0]) if states == 1 else np.linalg.norm(x, axis=-1)


def _inverse(size: Floats) -> Floats:
    return 1 / np.where(size > _VANISHED, size, np.inf)


def hide_size(observations: Floats, states: int) -> NDArray[np.float32]:
    """Observations of the "state" kind, with x, of so many entries, replaced by its direction."""
    shown, inverse = observations.astype(np.float32), _inverse(_size_in(observations, states))
    shown[..., :states] = observations[..., :states] * inverse[..., None] + 0.0
    return shown


def _discounts(values: Floats, present: Bools) -> dict[str, Any]:
    return {"discount": values, "_discount": present}
