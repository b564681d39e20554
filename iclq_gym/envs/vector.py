"""The native Gymnasium vector environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from iclq_gym.arrays import Bools, Floats
from iclq_gym.envs.simulator import RENDER_MODES, Simulator, make_conventions
from iclq_gym.errors import InputError, check_choice
from iclq_gym.limits import check_limit
from iclq_gym.problem import ProblemSource
from iclq_gym.tasks import TIME_LIMIT

_MASKS = ("_x", "_regime", "_control", "_cost", "_infeasibility", "_blown_up")


class IclqVectorEnv(VectorEnv):
    """`num_envs` copies of IclqEnv in one compiled step, with one random generator for all.

    `autoreset_mode` is any of Gymnasium's three; the other arguments are IclqEnv's.
    """

    metadata = {  # noqa: RUF012
        "render_modes": RENDER_MODES,
        "render_fps": 4,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        problem: ProblemSource | None = None,
        observation: str = "features",
        action: str = "gain",
        time_limit: int | None = TIME_LIMIT,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
    ) -> None:
        if num_envs < 1:
            raise InputError(f"num_envs: expected at least 1, got {num_envs}")
        check_limit("num_envs", num_envs, "environments")
        if not isinstance(autoreset_mode, AutoresetMode):
            check_choice("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        self._mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self._mode}
        self.conventions = make_conventions(problem, observation, action)
        self.problem = self.conventions.problem
        check_limit(
            "num_envs", num_envs * (self.problem.controls + self.problem.regimes), "stored numbers"
        )
        self.num_envs, self.render_mode = num_envs, render_mode
        self.single_observation_space = self.conventions.observation_space()
        self.single_action_space = self.conventions.action_space()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        limit = max_episode_steps or (None if self.problem.horizon else time_limit)
        self.simulator = Simulator(self.conventions, num_envs, limit, render_mode)
        self._ended: Bools | None = None

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[Any], dict[str, Any]]:
        if seed is not None:
            seed = seed if np.ndim(seed) == 0 else np.random.SeedSequence(seed).generate_state(1)[0]
            super().reset(seed=int(seed))
        chosen = np.ones(self.num_envs, dtype=np.bool_)
        if self._ended is not None:
            chosen &= (options or {}).get("reset_mask", True)
        self.simulator.reset(chosen, self.np_random, options)
        self._ended = ~chosen if self._ended is None else self._ended & ~chosen
        return self.simulator.observe(), self._idle_info(chosen)

    def step(self, actions: Any) -> tuple[NDArray[Any], Floats, Bools, Bools, dict[str, Any]]:
        if self._ended is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        simulator, waiting = self.simulator, self._ended
        any_waiting = waiting.any()
        if any_waiting and self._mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded('an episode has ended; reset it with options["reset_mask"]')
        if any_waiting and waiting.all():  # as they do at a finite horizon: nothing to simulate
            observations, info = self.reset()
            terminated, truncated = np.zeros((2, self.num_envs), dtype=np.bool_)
            return observations, np.zeros(self.num_envs), terminated, truncated, info
        controls, distance, cost, flags = simulator.step(actions, self.np_random)
        if any_waiting:  # this step only starts their next episode
            simulator.reset(waiting, self.np_random)
            rows = np.flatnonzero(waiting)
            controls[rows] = distance[rows] = cost[rows] = flags[:, rows] = 0
        terminated, blown_up = flags
        truncated = blown_up & ~terminated
        if simulator.time_limit:
            truncated |= simulator.t >= simulator.time_limit
        ended = terminated | truncated
        observations = simulator.observe()
        everyone = np.ones(self.num_envs, dtype=np.bool_)
        info = self._info(everyone, controls, cost, distance, blown_up)
        if self._mode is not AutoresetMode.SAME_STEP:
            self._ended = ended
        elif ended.any():
            info = self._restart_at_once(ended, observations, info)
            observations = simulator.observe()
        return observations, -cost, terminated, truncated, info

    def polytope(self, index: int = 0) -> tuple[Floats, Floats]:
        """(H, d |x|) of one environment."""
        return self.simulator.polytope(index)

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(self.simulator.frame(index) for index in range(self.num_envs))

    def _restart_at_once(
        self, ended: Bools, observations: NDArray[Any], info: dict[str, Any]
    ) -> dict[str, Any]:
        final_observations = np.full(self.num_envs, None, dtype=object)
        for row in np.flatnonzero(ended):
            final_observations[row] = observations[row]
        final_info = {key: ended.copy() if key[0] == "_" else info[key] for key in info}
        self.simulator.reset(ended, self.np_random)
        fresh = self._idle_info(np.ones_like(ended))
        for key, values in fresh.items():
            values[~ended] = info[key][~ended]
        return fresh | {
            "final_obs": final_observations,
            "_final_obs": ended.copy(),
            "final_info": final_info,
            "_final_info": ended.copy(),
        }

    def _idle_info(self, present: Bools) -> dict[str, Any]:
        count = self.num_envs
        controls, calm = np.zeros((count, self.problem.controls)), np.zeros(count, dtype=np.bool_)
        return self._info(present, controls, np.zeros(count), np.zeros(count), calm)

    def _info(
        self, present: Bools, controls: Floats, cost: Floats, moved: Floats, blown_up: Bools
    ) -> dict[str, Any]:
        info = {
            "x": self.simulator.x.copy(),
            "regime": self.simulator.regime.copy(),
            "control": controls,
            "cost": cost,
            "infeasibility": moved,
            "blown_up": blown_up,
        }
        return info | dict(zip(_MASKS, present[None].repeat(len(info), axis=0), strict=True))
