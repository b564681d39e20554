"""The native Gymnasium vector environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from iclq_gym.envs.generators import Randomness, SeparateGenerators
from iclq_gym.envs.mappings import CLOSEST
from iclq_gym.envs.member import Member, set_member_attributes
from iclq_gym.envs.off_limits import HoldsSimulator
from iclq_gym.envs.run_noise import NoiseStream
from iclq_gym.envs.simulator import RENDER_MODES, Simulator, check_step_limit, make_options
from iclq_gym.errors import InputError, check_choice
from iclq_gym.limits import check_limit
from iclq_gym.model.arrays import Bools, Floats
from iclq_gym.problem import ProblemSource
from iclq_gym.tasks import TIME_LIMIT, check_id_allows

_NO_LIMIT = -1  # as gym.make reads max_episode_steps


class IclqVectorEnv(HoldsSimulator, VectorEnv):
    """`num_envs` copies of IclqEnv in one compiled step.

    `autoreset_mode` is any of Gymnasium's three, and `max_episode_steps` is as for gym.make. The
    other arguments are IclqEnv's.

    Examples:
        >>> gym.make_vec("iclq/Box3-v0", 64).reset(seed=0)[0].shape
        (64, 4)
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
        mapping: str = CLOSEST,
    ) -> None:
        if num_envs < 1:
            raise InputError(f"num_envs: expected at least 1, got {num_envs}")
        check_limit("num_envs", num_envs, "environments")
        if not isinstance(autoreset_mode, AutoresetMode):
            check_choice("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self.env_options = make_options(problem, observation, action, mapping)
        self.problem = self.env_options.problem
        numbers = self.problem.controls + self.env_options.observation_map.width
        check_limit("num_envs", num_envs * numbers, "stored numbers")
        self.num_envs, self.render_mode = num_envs, render_mode
        self.single_observation_space = self.env_options.observation_map.space()
        self.single_action_space = self.env_options.action_map.space()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        time_limit = None if self.problem.horizon else time_limit
        self.simulator = Simulator(self.env_options, num_envs, time_limit, render_mode)
        self._max_episode_steps = max_episode_steps
        self._limit_episodes(max_episode_steps)
        self._ended: Bools | None = None
        self._generators: list[np.random.Generator | NoiseStream] | None = None  # or one for all
        self.member_attributes: dict[str, dict[int, Any]] = {}  # by name and index
        self.shared_attributes = frozenset(dir(self))

    @property
    def spec(self) -> EnvSpec | None:
        """What gym.make_vec needs to make this environment again."""
        return vars(self).get("spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None:
            check_id_allows(spec.id, self.problem.horizon)
        vars(self)["spec"] = spec
        if spec is not None and self._max_episode_steps is None:  # that means the registered limit
            self._limit_episodes(spec.max_episode_steps)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[Any], dict[str, Any]]:
        """Start new episodes.

        Args:
            seed: One seed, or a list with a seed or None for each environment. One seed, or a
                list of distinct ones, seeds a generator that all share, which is fastest. With
                equal seeds or None, each environment follows the single one with its seed.
            options: "x" and "regime" fix the start, for all environments or for each.
                "reset_mask" chooses the environments.

        Returns:
            The observations [num_envs, width], and the info.
        """
        chosen = np.ones(self.num_envs, dtype=np.bool_)
        if self._ended is not None:
            chosen &= (options or {}).get("reset_mask", True)
            self.simulator.note_partial_episodes(chosen & ~self._ended)
        if seed is not None:
            self._seed(seed, chosen)
        self.simulator.reset(chosen, self._randomness(chosen), options)
        self._ended = ~chosen if self._ended is None else self._ended & ~chosen
        return self.simulator.observe().copy(), self._idle_info(chosen)

    def step(self, actions: Any) -> tuple[NDArray[Any], Floats, Bools, Bools, dict[str, Any]]:
        """Apply the actions [num_envs, n]. The rewards are minus the step costs."""
        if self._ended is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        simulator, waiting = self.simulator, self._ended
        any_waiting = waiting.any()
        if any_waiting and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded('an episode has ended; reset it with options["reset_mask"]')
        simulator.usage.take(self.num_envs)
        if any_waiting and waiting.all():  # as they do at a finite horizon: nothing to simulate
            observations, info = self.reset()
            terminated, truncated = np.zeros((2, self.num_envs), dtype=np.bool_)
            return observations, np.zeros(self.num_envs), terminated, truncated, info
        simulator.acting = ~waiting if any_waiting else None
        step = simulator.step(actions, self._randomness(~waiting))
        controls, distance = step.controls.copy(), step.distance.copy()
        cost, flags = step.cost.copy(), step.flags.copy()
        if any_waiting:  # this step only starts their next episode
            simulator.reset(waiting, self._randomness(waiting))
            rows = np.flatnonzero(waiting)
            controls[rows] = distance[rows] = cost[rows] = flags[:, rows] = 0
        rewards = simulator.penalised(-cost, distance) if simulator.infeasibility_penalty else -cost
        terminated, blown_up = flags
        truncated = blown_up & ~terminated
        if simulator.time_limit:
            truncated |= simulator.t >= simulator.time_limit
        ended = terminated | truncated
        observations = (simulator.observe() if any_waiting else step.observations).copy()
        everyone = np.ones(self.num_envs, dtype=np.bool_)
        info = self._info(everyone, controls, cost, distance, blown_up)
        if self.autoreset_mode is not AutoresetMode.SAME_STEP:
            self._ended = ended
        elif ended.any():
            info = self._restart_at_once(ended, observations, info)
            observations = simulator.observe().copy()
        return observations, rewards, terminated, truncated, info

    def polytope(self, index: int = 0) -> tuple[Floats, Floats]:
        """(H, d |x|) of one environment."""
        return self.simulator.polytope(index)

    def render(self) -> Any:
        """An RGB image for each environment, or None without a render mode."""
        if self.render_mode is None:
            return None
        return tuple(self.simulator.frame(index) for index in range(self.num_envs))

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Each environment's attribute of that name, called with the arguments if it can be."""
        found = [Member(self, index).get_wrapper_attr(name) for index in range(self.num_envs)]
        return tuple(each(*args, **kwargs) if callable(each) else each for each in found)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Each environment's attribute of that name."""
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute to one value, or to a list or tuple with one for each environment."""
        if not isinstance(values, list | tuple):
            values = [values] * self.num_envs
        self._check_one_for_each("values", values)
        set_member_attributes(self, name, dict(enumerate(values)))

    def _limit_episodes(self, max_episode_steps: int | None) -> None:
        """The earlier of the two limits holds, as it does for the single environment."""
        if max_episode_steps not in (None, _NO_LIMIT):
            limits = (
                check_step_limit("max_episode_steps", max_episode_steps),
                self.simulator.time_limit,
            )
            self.simulator.time_limit = min(limit for limit in limits if limit)

    def _seed(self, seed: Any, chosen: Bools) -> None:
        is_single = np.ndim(seed) == 0
        if not is_single:
            self._check_one_for_each("seed", seed)
        is_shareable = is_single or (None not in seed and len(set(seed)) == len(seed))
        if is_shareable and (self._generators is None or chosen.all()):
            shared = seed if is_single else np.random.SeedSequence(seed).generate_state(1)[0]
            super().reset(seed=int(shared))
            self._np_random = self.simulator.follow_seed(int(shared), self.np_random)
            self._generators = None
            return
        for index in np.flatnonzero(chosen).tolist():
            own = int(seed) + index if is_single else seed[index]
            if own is not None:
                self._generators = self._generators or self._unseeded_generators()
                self._generators[index] = self._generator_for(int(own))

    def _unseeded_generators(self) -> list[np.random.Generator | NoiseStream]:
        if (noise := self.simulator.usage.noise) is None:
            return [*self.np_random.spawn(self.num_envs)]
        return [NoiseStream(noise) for _ in range(self.num_envs)]

    def _generator_for(self, seed: int) -> np.random.Generator | NoiseStream:
        noise = self.simulator.usage.noise
        return seeding.np_random(seed)[0] if noise is None else NoiseStream(noise, seed)

    def _randomness(self, active: Bools) -> Randomness:
        if self._generators is None:
            return self.simulator.stream or self.np_random
        return SeparateGenerators(self._generators, active)

    def _check_one_for_each(self, key: str, values: Any) -> None:
        if len(values) != self.num_envs:
            raise InputError(
                f"{key}: expected one for each of {self.num_envs} environments, got {len(values)}"
            )

    def _restart_at_once(
        self, ended: Bools, observations: NDArray[Any], info: dict[str, Any]
    ) -> dict[str, Any]:
        final_observations = np.full(self.num_envs, None, dtype=object)
        for row in np.flatnonzero(ended):
            final_observations[row] = observations[row]
        final_info = {key: ended.copy() if key[0] == "_" else info[key] for key in info}
        self.simulator.reset(ended, self._randomness(ended))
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
            "regime": self.simulator.true_regime().copy(),
            "control": controls,
            "cost": cost,
            "infeasibility": moved,
            "blown_up": blown_up,
        }
        info = self.simulator.without_withheld(info)
        masks = present[None].repeat(len(info), axis=0)
        return info | {"_" + key: mask for key, mask in zip(info, masks, strict=True)}
