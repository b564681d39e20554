"""The Gymnasium environment."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import NDArray

from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.envs.mappings import CLOSEST
from iclq_gym.envs.off_limits import HoldsSimulator
from iclq_gym.envs.simulator import RENDER_MODES, Simulator, make_options
from iclq_gym.model.arrays import Floats
from iclq_gym.problem import ProblemSource
from iclq_gym.tasks import TIME_LIMIT, check_id_allows, declared_episode_steps


class IclqEnv(HoldsSimulator, gym.Env[NDArray[Any], NDArray[Any]]):
    """A system x' = A x + B u with random (A, B), under the constraint H u <= d |x|.

    For a vector state, |x| is its norm and its sign is its direction. Each part has its own
    constraint and its own one-hot code of regimes, and matrices have no constraint.

    ## Observation space
    - "features": the sign of x, log|x| / 10 clipped to [-4, 4], the share of time left, and the
      regime one-hot.
    - "scale_free": the same without log|x|.
    - "state": x in float64, the share of time left, and the regime one-hot.

    Where the regime is hidden, the last (A, B) takes the place of its code; or if that is
    hidden too, 1, u / x and x' / x of the last step. "belief",
    "scale_free_belief" and "state_belief" are those three with the belief over regimes there.

    ## Action space
    - "gain": [-1, 1]^n, mapped onto the polytope's bounding box and projected; u = K |x|. With
      `mapping` "alpha", "radial" or "gauge", that takes the place of the projection.
    - "control": u itself, projected onto {H u <= d |x|}.

    ## Reward
    Minus the step cost. The last step's includes the terminal cost.

    ## Start
    The problem's start, or `reset(options={"x": ..., "regime": ...})`.

    ## Ending
    Terminated at a finite horizon. Truncated at `time_limit` if it is infinite, and
    when |x| passes 1e15, which sets `info["blown_up"]`.

    ## Arguments
    `problem` (an id, a path, a dict or a Problem), `observation`, `action`, `time_limit`,
    `render_mode` and `mapping`.

    ## Example
        >>> env = gym.make("iclq/Box3-v0", observation="state")
        >>> env.reset(options={"x": 2.0})[0]
        array([2., 1., 1.])
        >>> env.step([1, 1, 1])[4]["control"]
        array([1., 1., 1.])
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        problem: ProblemSource | None = None,
        observation: str = "features",
        action: str = "gain",
        time_limit: int | None = TIME_LIMIT,
        render_mode: str | None = None,
        mapping: str = CLOSEST,
    ) -> None:
        self.env_options = make_options(problem, observation, action, mapping)
        self.problem = self.env_options.problem
        self.observation_space = self.env_options.observation_map.space()
        self.action_space = self.env_options.action_map.space()
        self.render_mode = render_mode
        time_limit = None if self.problem.horizon else time_limit
        self.simulator = Simulator(self.env_options, 1, time_limit, render_mode)
        self._running = False

    @property
    def spec(self) -> EnvSpec | None:
        """What gym.make needs to make this environment again."""
        return vars(self).get("spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None and spec.max_episode_steps is None:
            steps = declared_episode_steps(self.problem.horizon, self.simulator.time_limit)
            spec = replace(spec, max_episode_steps=steps)
            check_id_allows(spec.id, self.problem.horizon)
        vars(self)["spec"] = spec

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[Any], dict[str, Any]]:
        """Start an episode. `options` may fix its "x" and its "regime"."""
        simulator = self.simulator
        if seed is not None:
            super().reset(seed=int(seed))
            self._np_random = simulator.follow_seed(int(seed), self.np_random)
        simulator.note_partial_episodes(True)
        simulator.reset(True, simulator.stream or self.np_random, options)
        self._running = True
        info = self._info(simulator, np.zeros(self.problem.controls), 0.0, 0.0, False)
        return simulator.observe()[0].copy(), info

    def step(self, action: Any) -> tuple[NDArray[Any], float, bool, bool, dict[str, Any]]:
        """Apply an action [n]. The reward is minus the step cost."""
        if not self._running:
            raise gym.error.ResetNeeded("no episode is running; call reset() before step()")
        simulator = self.simulator
        simulator.usage.take(1)
        step = simulator.step(action, simulator.stream or self.np_random)
        costs, distances, at_horizon, has_blown_up, t = step.memoryviews
        cost, terminated, blown_up = costs[0], at_horizon[0], has_blown_up[0]
        truncated = not terminated and (blown_up or t[0] == simulator.time_limit)
        self._running = not terminated
        info = self._info(simulator, step.first_control.copy(), cost, distances[0], blown_up)
        reward = -cost
        if simulator.infeasibility_penalty:
            reward = float(simulator.penalised(reward, distances[0]))
        return step.first_observation.copy(), reward, terminated, truncated, info

    def polytope(self) -> tuple[Floats, Floats]:
        """(H, d |x|): the controls that are feasible now are those with H u <= d |x|."""
        return self.simulator.polytope(0)

    def render(self) -> Any:
        """The episode's path so far as an RGB image, or None without a render mode."""
        return self.simulator.frame(0)

    def _lend_method(self, name: str, method: Callable[..., Any]) -> None:
        """Give all environments in this process a method, so that the outermost wrapper has it."""
        setattr(gym.Env, name, method)

    @staticmethod
    def _info(
        simulator: Simulator, control: Floats, cost: float, moved: float, blown_up: bool
    ) -> dict[str, Any]:
        x, regime = simulator.x, simulator.regime
        if regime.ndim > 1:
            regime = simulator.true_regime()
        info = {
            "x": x.item() if x.ndim == 1 else x[0].copy(),
            "regime": regime.item() if regime.ndim == 1 else regime[0].copy(),
            "control": control,
            "cost": cost,
            "infeasibility": moved,
            "blown_up": blown_up,
        }
        return simulator.without_withheld(info)


def bare_env(env_options: EnvOptions) -> IclqEnv:
    """An environment with these options, and no wrappers."""
    return IclqEnv(env_options.problem, **env_options.keywords)
