"""Proximal policy optimisation (Schulman et al., 2017), as one compiled loop.

    TD error     delta = reward + discount V(s') - V(s)
    GAE          A = sum over k of (discount gae_lambda)^k delta[t + k]

With r the ratio of an action's density to that when it was taken, the actor maximises
min(r A, clip(r, 0.8, 1.2) A), and the critic is fitted to V + A by least squares.
"""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from iclq_agents.jax.loop import STATIC, threefry_key
from iclq_agents.jax.networks import ACTIVATIONS, Layer, apply_network, check_widths, new_network
from iclq_agents.jax.trace import Trace, traced_rounds
from iclq_gym.errors import InputError, check_choice
from iclq_gym.jax.arrays import norm
from iclq_gym.jax.env import JaxEnv
from iclq_gym.jax.state import EnvState
from iclq_gym.model.arrays import namespace_of

_ADAM = optax.scale_by_adam(eps=1e-5)
_CLIP_RANGE, _VALUE_WEIGHT, _LARGEST_GRADIENT = 0.2, 0.5, 0.5  # the usual ones
_LEAST_SPREAD = 1e-30  # keeps a quotient finite


class Weights(NamedTuple):
    actor: list[Layer]
    critic: list[Layer]
    log_std: Any  # of the noise on the actor's output


class TrainState(NamedTuple):
    """All that changes in training, so that a run can stop and go on."""

    weights: Weights
    adam: Any
    reward_scale: Any
    observations: Any
    env_states: EnvState
    key: Any  # the two words of a threefry key, whatever kind JAX makes by default


class Rollout(NamedTuple):
    """Each field is [steps, envs, ...]."""

    observations: jax.Array
    actions: jax.Array
    rewards: jax.Array
    discounts: jax.Array  # of the next state's value; 0 at the horizon
    next_observations: jax.Array  # before any new episode
    dones: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ppo:
    """The settings, with SB3's names. JAX compiles anew only when a static one changes."""

    bulky_fields: ClassVar = ()

    env: JaxEnv = field(metadata=STATIC)
    net_arch: tuple[int, ...] = field(metadata=STATIC)
    activation: str = field(metadata=STATIC)
    num_envs: int = field(metadata=STATIC)
    n_steps: int = field(metadata=STATIC)
    n_minibatches: int = field(metadata=STATIC)
    n_epochs: int
    discount: float
    gae_lambda: float
    log_std_init: float
    learning_rate: float
    learning_rate_power: float  # it falls to 0 as the share of the budget left, to this power
    reward_memory: int = 20_000  # roughly how many steps the scale of rewards remembers
    # A learned deviation shrinks with every update, and the gradient's signal shrinks with it.
    log_std_min: float = -math.inf

    @property
    def steps_per_round(self) -> int:
        return self.num_envs * self.n_steps

    def check(self) -> None:
        check_choice("activation", self.activation, ACTIVATIONS)
        check_widths(self.net_arch)
        if self.num_envs % self.n_minibatches:
            raise InputError("n_minibatches: it must divide num_envs")
        if not 0 <= self.gae_lambda <= 1:
            raise InputError(f"gae_lambda: expected 0 to 1, got {self.gae_lambda}")
        if self.learning_rate_power < 0:
            raise InputError(
                f"learning_rate_power: expected 0 or more, got {self.learning_rate_power}"
            )

    def start(self, seed: int) -> TrainState:
        rng, controls = np.random.default_rng(seed), self.env.num_actions
        hidden = [*self.env.observation_space().shape, *self.net_arch]
        actor, critic = (
            new_network([*hidden, controls], 0.01, rng),
            new_network([*hidden, 1], 1, rng),
        )
        weights = Weights(actor, critic, np.full(controls, self.log_std_init, np.float32))
        return self._start(weights, rng.integers(2**32, size=2, dtype=np.uint32))

    def act(self, weights: Weights, observations: Any, noise: Any) -> Any:
        mean = apply_network(weights.actor, self.activation, observations)
        return mean + namespace_of(mean).exp(weights.log_std) * noise

    @jax.jit
    def train(
        self, state: TrainState, first: int, last: int, total: int
    ) -> tuple[TrainState, Trace]:
        def update(number: jax.Array, state: TrainState) -> tuple[TrainState, Trace]:
            rate = self.learning_rate * (1 - number / total) ** self.learning_rate_power
            state, rollout, steps = self._collect(state)
            state, advantages, targets = self._compute_gae(state, rollout)
            log_density = self._log_density(state.weights, rollout.observations, rollout.actions)
            samples = (rollout.observations, rollout.actions, log_density, advantages, targets)
            return self._improve(state, samples, rate), steps

        return traced_rounds(self, update, state, first, last)

    @jax.jit
    def _start(self, weights: Weights, key: jax.Array) -> TrainState:
        keys = jax.random.split(threefry_key(key), self.num_envs + 1)
        observations, env_states = jax.vmap(self.env.reset)(keys[1:])
        scale, key = jnp.zeros((), float), jax.random.key_data(keys[0])
        return TrainState(weights, _ADAM.init(weights), scale, observations, env_states, key)

    def _collect(self, state: TrainState) -> tuple[TrainState, Rollout, Trace]:
        key, noise_key, env_key = jax.random.split(threefry_key(state.key), 3)
        shape, weights = (self.n_steps, self.num_envs), state.weights
        noise = jax.random.normal(noise_key, (*shape, self.env.num_actions))

        def step(now: tuple[Any, EnvState], draws: Any) -> tuple[Any, tuple[Rollout, Trace]]:
            (observations, env_states), (noise, keys) = now, draws
            actions = self.act(weights, observations, noise)
            *later, rewards, dones, info = jax.vmap(self.env.step)(keys, env_states, actions)
            discounts = self.discount * info["discount"]
            seen = Rollout(observations, actions, rewards, discounts, info["final_obs"], dones)
            return tuple(later), (seen, Trace.of(env_states, actions))

        now = (state.observations, state.env_states)
        draws = (noise, jax.random.split(env_key, shape))
        (observations, env_states), (rollout, steps) = jax.lax.scan(step, now, draws)
        key = jax.random.key_data(key)
        state = state._replace(observations=observations, env_states=env_states, key=key)
        return state, rollout, steps

    def _compute_gae(self, state: TrainState, rollout: Rollout) -> tuple[TrainState, Any, Any]:
        """The advantages, and the critic's targets. Rewards are scaled so that sums are near 1."""
        sums = self._discounted_cumsum(rollout, rollout.rewards, 1.0)
        size, old = norm(sums) / sums.size**0.5 + _LEAST_SPREAD, state.reward_scale
        share = jnp.where(old > 0, jnp.minimum(sums.size / self.reward_memory, 1.0), 1.0)
        scale = old ** (1 - share) * size**share  # a mean of logarithms forgets an outlier quickly
        values, next_values = self._critic_before_and_after(state.weights, rollout)
        td_errors = rollout.rewards / scale + rollout.discounts * next_values - values
        advantages = self._discounted_cumsum(rollout, td_errors, self.gae_lambda)
        return state._replace(reward_scale=scale), advantages, values + advantages

    def _discounted_cumsum(self, rollout: Rollout, terms: jax.Array, decay: float) -> jax.Array:
        """For each step, the discounted sum of terms up to the episode's or the rollout's end."""

        def add(later: jax.Array, step: tuple[jax.Array, jax.Array]) -> tuple[Any, Any]:
            total = step[0] + step[1] * later
            return total, total

        factors = jnp.where(rollout.dones, 0, decay * rollout.discounts)
        return jax.lax.scan(add, jnp.zeros_like(terms[0]), (terms, factors), reverse=True)[1]

    def _improve(self, state: TrainState, samples: Any, rate: jax.Array) -> TrainState:
        """A minibatch is some of the environments. They are independent, so none is shuffled."""

        def descend(number: jax.Array, state: TrainState) -> TrainState:
            minibatch = jax.tree.map(lambda each: each[number % self.n_minibatches], minibatches)
            gradient = jax.grad(self._loss)(state.weights, *minibatch)
            gradient, _ = optax.clip_by_global_norm(_LARGEST_GRADIENT).update(gradient, ())
            direction, adam = _ADAM.update(gradient, state.adam)
            weights = optax.tree.add_scale(state.weights, -rate, direction)
            weights = weights._replace(log_std=jnp.maximum(weights.log_std, self.log_std_min))
            return state._replace(weights=weights, adam=adam)

        def split(array: jax.Array) -> jax.Array:
            return array.swapaxes(0, 1).reshape(self.n_minibatches, -1, *array.shape[2:])

        minibatches = jax.tree.map(split, samples)
        return jax.lax.fori_loop(0, self.n_epochs * self.n_minibatches, descend, state)

    def _loss(
        self,
        weights: Weights,
        observations: jax.Array,
        actions: jax.Array,
        old_log_density: jax.Array,
        advantages: jax.Array,
        targets: jax.Array,
    ) -> jax.Array:
        advantages -= advantages.mean()
        advantages /= norm(advantages) / len(advantages) ** 0.5 + _LEAST_SPREAD
        ratio = jnp.exp(self._log_density(weights, observations, actions) - old_log_density)
        clipped = jnp.clip(ratio, 1 - _CLIP_RANGE, 1 + _CLIP_RANGE)
        surrogate = jnp.minimum(ratio * advantages, clipped * advantages).mean()
        return (
            _VALUE_WEIGHT * jnp.square(self._critic(weights, observations) - targets).mean()
            - surrogate
        )

    def _log_density(self, weights: Weights, observations: Any, actions: Any) -> jax.Array:
        """Of each action, but for a constant."""
        noise = (actions - self.act(weights, observations, 0.0)) * jnp.exp(-weights.log_std)
        return -(jnp.square(noise) / 2 + weights.log_std).sum(axis=-1)

    def _critic(self, weights: Weights, observations: Any) -> jax.Array:
        return apply_network(weights.critic, self.activation, observations)[..., 0]

    def _critic_before_and_after(self, weights: Weights, rollout: Rollout) -> jax.Array:
        return self._critic(weights, jnp.stack([rollout.observations, rollout.next_observations]))
