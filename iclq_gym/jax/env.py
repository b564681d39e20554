"""The environment as pure functions.

A step is homogeneous in x, so it is taken at a state of size 1, and the size is kept apart as its
logarithm. Then float32 suffices however far x grows or shrinks.
"""

import importlib.util
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np

from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.envs.mappings import CLOSEST
from iclq_gym.envs.observations import LOG_CLIP, LOG_SCALE
from iclq_gym.envs.regime_codes import Evidence
from iclq_gym.envs.scale_free import ScaleFree
from iclq_gym.envs.simulator import check_step_limit
from iclq_gym.envs.single import IclqEnv
from iclq_gym.errors import InputError
from iclq_gym.jax.actions import JaxGainAction, gain_action_for
from iclq_gym.jax.arrays import LARGEST_FACTOR, direction_and_size, log_of_size, scaled_up, times
from iclq_gym.jax.blocks import Blocks, Draws
from iclq_gym.jax.range_check import check_fits_float32
from iclq_gym.jax.spaces import Box
from iclq_gym.jax.state import EnvParams, EnvState, StepResult, endings_of
from iclq_gym.model.arrays import Floats
from iclq_gym.model.systems.parts import PartsSystem
from iclq_gym.problem import ProblemSource, load_problem
from iclq_gym.tasks import TIME_LIMIT

if TYPE_CHECKING:
    from iclq_gym.jax.gymnax_env import GymnaxEnv

_OBSERVATIONS = ("features", "scale_free", "belief", "scale_free_belief")  # x itself would overflow
_NO_LIMIT = 2**31 - 1


@dataclass(frozen=True)
class JaxEnv:
    """One episode, as functions that `jit`, `vmap` and `scan` take. Get one from `make`.

    Observations, actions and rewards mean what they do in the Gymnasium environment.

    Examples:
        >>> env, params = make("iclq/Box3-v0")
        >>> keys = jax.random.split(jax.random.key(0), 64)
        >>> jax.vmap(env.reset, in_axes=(0, None))(keys, params)[0].shape
        (64, 4)
    """

    env_options: EnvOptions
    time_limit: int | None = TIME_LIMIT
    scale_free: bool = False
    infeasibility_penalty: float = 0.0
    tells_constraint: bool = True

    def __post_init__(self) -> None:
        check_step_limit("time_limit", self.time_limit)
        check_fits_float32(self._blocks, self._actions)

    @property
    def default_params(self) -> EnvParams:
        """The parameters that `make` returned."""
        steps = self.env_options.problem.horizon or self.time_limit or _NO_LIMIT
        return EnvParams(min(steps, _NO_LIMIT))

    @property
    def name(self) -> str:
        """A name for logs."""
        return "iclq"

    @property
    def num_actions(self) -> int:
        """How many numbers an action has."""
        return self.env_options.problem.controls

    @property
    def num_states(self) -> int:
        """How many numbers x has. Its direction is the first so many of an observation."""
        return self.env_options.problem.states

    def observation_space(self, params: EnvParams | None = None) -> Box:
        """The box of observations, with `low`, `high`, `shape` and `sample(key)`."""
        return Box.like(self.env_options.observation_map.space())

    def action_space(self, params: EnvParams | None = None) -> Box:
        """The box of actions, which is [-1, 1]^n."""
        return Box.like(self.env_options.action_map.space())

    def reset(self, key: jax.Array, params: EnvParams | None = None) -> tuple[jax.Array, EnvState]:
        """Start an episode.

        Args:
            key: Draws the start.
            params: Taken as gymnax does, and not needed.

        Returns:
            The observation, and the state.
        """
        regime, z = self._blocks.start(key)
        direction, size = direction_and_size(z)
        log_size = log_of_size(size) + float(np.log(self._blocks.start_size))
        state = EnvState(jnp.zeros((), jnp.int32), regime, direction, log_size)
        return self.get_obs(state), state

    def step(
        self, key: jax.Array, state: EnvState, action: Any, params: EnvParams | None = None
    ) -> StepResult:
        """Apply an action.

        Args:
            key: Draws the outcome, and any new start.
            state: From `reset`, or from the step before.
            action: [n], and clipped to [-1, 1].
            params: By default, those that `make` returned.

        Returns:
            (observation, state, reward, done, info). Where the episode is done, the first two are
            those of a new one, and `info["final_obs"]` has the observation that the step reached.
        """
        step_key, reset_key = jax.random.split(key)
        observation, state, reward, done, info = self.step_env(step_key, state, action, params)
        fresh, reached = self.reset(reset_key), (observation, state)
        observation, state = jax.tree.map(lambda a, b: jnp.where(done, a, b), fresh, reached)
        return observation, state, reward, done, info

    def step_env(
        self, key: jax.Array, state: EnvState, action: Any, params: EnvParams | None = None
    ) -> StepResult:
        """As `step`, but without starting a new episode."""
        return self._step(self._blocks.draw(key), state, action, params or self.default_params)

    reset_env = reset

    def get_obs(self, state: EnvState, params: EnvParams | None = None) -> jax.Array:
        """What an agent sees of a state."""
        problem = self.env_options.problem
        about_x = [self._shown_direction(state)]
        if self.env_options.observation_map.shows_size:
            about_x.append(jnp.clip(state.log_size / LOG_SCALE, -LOG_CLIP, LOG_CLIP))
        time_left = (problem.horizon - state.time) / problem.horizon if problem.horizon else 1.0
        return jnp.hstack([*about_x, time_left, self._shown_regime(state)], dtype=jnp.float32)

    def applied_gain(self, observation: jax.Array, action: Any) -> tuple[jax.Array, jax.Array]:
        """What the constraint makes of an action, as a function that `jax.grad` takes.

        Args:
            observation: One observation. For a batch, use `vmap`.
            action: [n].

        Returns:
            The control that `step` would apply, divided by |x|, as [n]; and `info["infeasibility"]`
            divided by |x|.

        Raises:
            InputError: If a shape is wrong, or in a run that has not asked to be told the
                constraint.

        Examples:
            >>> env, params = make("iclq/Box3-v0")
            >>> observation, _ = env.reset(jax.random.key(0))
            >>> gain, distance = env.applied_gain(observation, [-1, 0, 2])
            >>> [round(float(each), 2) for each in (*gain, distance)]
            [0.1, 0.3, 0.5, 0.2]
        """
        self._require_constraint()
        problem, observation = self.env_options.problem, jnp.asarray(observation)
        if observation.shape != (shape := self.observation_space().shape):
            raise InputError(
                f"observation: expected shape {shape}, got {observation.shape}. "
                "For a batch, use vmap"
            )
        time_left = observation[self.num_states + self.env_options.observation_map.shows_size]
        time = jnp.rint((1 - time_left) * (problem.horizon or 0)).astype(jnp.int32)
        direction, action = observation[: self.num_states], self._checked(action)
        if not problem.parts:
            [gain], distance = self._actions.controls(time, direction[None], action)
            return gain, distance
        system = PartsSystem.of(problem.system)
        hidden, distance = self._actions.controls(
            time, times(system.Q.T, direction)[:, None], action
        )
        return times(system.padded_M, hidden.ravel()), distance

    def gain_boxes(self) -> tuple[Floats, Floats]:
        """The box of gains that the actions stand for: gain = middle + half_width * action.

        Returns:
            The middles and the half-widths, as [steps, n], or as [1, n] if they never change.

        Raises:
            InputError: In a run that has not asked to be told the constraint.

        Examples:
            >>> middles, half_widths = make("iclq/Box3-v0")[0].gain_boxes()
            >>> middles.round(2), half_widths.round(2)
            (array([[0.3, 0.3, 0.3]]), array([[0.2, 0.2, 0.2]]))
        """
        self._require_constraint()
        return self._actions.box.middle.copy(), self._actions.box.half_width.copy()

    def to_gymnasium(self) -> gym.Env[Any, Any]:
        """The Gymnasium environment that this one follows, on which gaps are measured."""
        problem, mapping = self.env_options.problem, self.env_options.mapping
        observation = (
            self.env_options.observing("state") if self.scale_free else self.env_options
        ).observation
        env = IclqEnv(problem, observation, time_limit=self.time_limit, mapping=mapping)
        env.simulator.infeasibility_penalty = self.infeasibility_penalty
        return ScaleFree(env) if self.scale_free else env

    def to_gymnax(self) -> "GymnaxEnv":
        """The same as a real gymnax `Environment`, which its wrappers take.

        Returns:
            That environment. It takes the same `params`. Like gymnax's own, it stops gradients at
            the next observation and state, unless you ask for `with_transition_gradients()`.

        Raises:
            InputError: If gymnax is not installed.
        """
        if importlib.util.find_spec("gymnax") is None:
            raise InputError("to_gymnax needs gymnax: pip install gymnax")
        from iclq_gym.jax.gymnax_env import GymnaxEnv

        return GymnaxEnv(self)

    def _step(self, draws: Draws, state: EnvState, action: Any, params: EnvParams) -> StepResult:
        time, z = state.time + 1, state.direction
        v, distance = self._actions.controls(state.time, z, self._checked(action))
        regime, next_z, costs, terminal_costs = self._blocks.step(
            state.time, state.regime, z, v, draws
        )
        direction, growth = direction_and_size(next_z)
        reached = EnvState(time, regime, direction, state.log_size + log_of_size(growth))

        endings = endings_of(reached, self.env_options.problem.horizon, params)
        terminated = endings["terminated"]
        cost = costs.sum() + jnp.where(terminated, terminal_costs.sum(), 0)
        if self.infeasibility_penalty:
            cost += self.infeasibility_penalty * jnp.square(jnp.minimum(distance, LARGEST_FACTOR))
        observation = self.get_obs(reached)
        info = {
            "final_obs": observation,
            **endings,
            "discount": jnp.where(terminated, 0, jnp.square(growth) if self.scale_free else 1.0),
        }
        if self.tells_constraint:
            info["infeasibility"] = scaled_up(distance, state.log_size)
        reward = -scaled_up(cost, 0.0 if self.scale_free else 2 * state.log_size)
        return observation, reached, reward, terminated | endings["truncated"], info

    def _require_constraint(self) -> None:
        """Compiled code could not note that it asked, so a run has to say so beforehand."""
        if not self.tells_constraint:
            raise InputError(
                "this tells the constraint, so make the environment with "
                "training.make_jax(told_constraint=True). The run is then labelled so"
            )

    def _checked(self, action: Any) -> jax.Array:
        action, controls = jnp.asarray(action, float), self.num_actions
        if action.size != controls:
            raise InputError(
                f"action: expected shape ({controls},), got {action.shape}. For a batch, use vmap"
            )
        return action.reshape(controls)

    def _shown_regime(self, state: EnvState) -> jax.Array:
        code, counts = (
            self.env_options.observation_map.code,
            self.env_options.problem.system.regime_counts,
        )
        if isinstance(code, Evidence):
            return state.regime[code.columns.start : code.columns.stop]
        chain, regime = np.repeat(np.arange(len(counts)), counts), np.hstack([*map(range, counts)])
        return state.regime[chain] == regime

    def _shown_direction(self, state: EnvState) -> jax.Array:
        problem, direction = self.env_options.problem, state.direction.ravel()
        if problem.parts:
            rotated = times(PartsSystem.of(problem.system).Q, direction)
            direction = jnp.where(jnp.isneginf(state.log_size), direction, rotated)
        return jnp.clip(direction, -1, 1)

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self.env_options.problem)

    @cached_property
    def _actions(self) -> JaxGainAction:
        return gain_action_for(self.env_options)


def make(
    task: ProblemSource,
    *,
    observation: str | None = None,
    action: str = "gain",
    mapping: str = CLOSEST,
    time_limit: int | None = TIME_LIMIT,
    scale_free: bool = False,
) -> tuple[JaxEnv, EnvParams]:
    """Make the JAX environment of a task, as `gymnax.make` does.

    Args:
        task: A task id, a problem file, a dict or a Problem.
        observation: "features", which is the default, or "scale_free"; for hidden regimes also
            "belief" or "scale_free_belief".
        action: Only "gain".
        mapping: How an action is taken into the polytope. A slanted one needs "gauge", "alpha" or
            "radial".
        time_limit: The steps after which an episode with an infinite horizon is truncated.
        scale_free: Whether to do as the `ScaleFree` wrapper does: the observation is "scale_free",
            the reward is divided by x^2, and `info["discount"]` is (x'/x)^2.

    Returns:
        The environment, and its default parameters.

    Raises:
        InputError: If an option cannot be used, or the problem's numbers do not fit float32.

    Examples:
        >>> env, params = make("iclq/Slanted1-v0", mapping="gauge")
        >>> first_key, key = jax.random.split(jax.random.key(0))
        >>> observation, state = env.reset(first_key, params)
        >>> step = jax.jit(env.step)
        >>> observation, state, reward, done, info = step(key, state, [0, 0, 0], params)
        >>> observation.shape, bool(reward < 0), bool(done)
        ((4,), True, False)
    """
    if action != "gain":
        raise InputError(f'action: JAX has only "gain", not {action!r}')
    if scale_free and observation == "belief":  # the same belief, without the size of x
        observation = "scale_free_belief"
    if scale_free and observation not in (None, "scale_free", "scale_free_belief"):
        raise InputError(f'observation: scale_free=True shows "scale_free", not {observation!r}')
    observation = observation or ("scale_free" if scale_free else "features")
    if observation not in _OBSERVATIONS:
        raise InputError(f"observation: JAX has {', '.join(_OBSERVATIONS)}; not {observation!r}")
    env_options = EnvOptions(load_problem(task), observation, action, mapping)
    env = JaxEnv(env_options, time_limit, scale_free)
    return env, env.default_params
