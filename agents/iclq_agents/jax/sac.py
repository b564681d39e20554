"""Soft actor-critic (Haarnoja et al., 2018), with a choice of how its two critics are fitted.

Here Q is a cost. The actor is a normal law squashed by tanh, and the weight `alpha` of its entropy
is learned so that this stays at minus the number of controls. With a' drawn from the actor:

    squared    y = cost + discount (max Q(s', a') + alpha log p(a')),  fitted by (Q - y)^2
               The actor minimises max Q + alpha log p. This is SAC as it was published.
    log        y = cost + discount mean Q(s', a'),  with Q = exp(output) and the gamma deviance
    two-hot    The same y, shared between the two nearest of 57 costs from exp(-14) to exp(14), and
               fitted by cross-entropy. Q is the mean of those costs.

In the last two, the actor minimises log mean Q + alpha log p. Their y has no entropy, since it
must be above 0, and they average the critics, so they are variants and not SAC as published. The
deviance caps y at 50 Q, and the two-hot code at exp(14).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from iclq_agents.jax.loop import STATIC
from iclq_agents.jax.losses import gamma_deviance
from iclq_agents.jax.networks import Layer, apply_network, check_widths, new_network
from iclq_agents.jax.replay import ReplayLoop, Transitions
from iclq_gym.errors import check_choice
from iclq_gym.model.arrays import namespace_of

_LOG_STD_RANGE = (-20.0, 2.0)  # as in SB3
_LOG_BINS = np.linspace(-14, 14, 57, dtype=np.float32)
_LARGEST_LOG = 40.0  # its exponential, times a cost, stays finite in float32


class Head(NamedTuple):
    """What a critic's outputs [..., outputs] mean."""

    first_bias: Any  # [outputs]
    cost: Callable[[jax.Array], jax.Array]
    loss: Callable[[jax.Array, jax.Array], jax.Array]  # of the outputs and the targets


def _bounded(outputs: jax.Array) -> jax.Array:
    return jnp.clip(outputs[..., 0], -_LARGEST_LOG, _LARGEST_LOG)


def _two_hot_loss(logits: jax.Array, targets: jax.Array) -> jax.Array:
    """The two shares are linear in the cost, so that their mean is the target."""
    place = jnp.interp(targets, np.exp(_LOG_BINS), jnp.arange(len(_LOG_BINS), dtype=float))
    shares = jax.nn.relu(1 - jnp.abs(place[:, None] - jnp.arange(len(_LOG_BINS))))
    return -(shares * jax.nn.log_softmax(logits)).sum(axis=-1).mean()


HEADS = {
    "squared": Head(
        np.zeros(1, np.float32),
        lambda outputs: outputs[..., 0],
        lambda outputs, targets: jnp.square(outputs[..., 0] - targets).mean(),
    ),
    "log": Head(
        np.zeros(1, np.float32),
        lambda outputs: jnp.exp(_bounded(outputs)),
        lambda outputs, targets: gamma_deviance(_bounded(outputs), targets),
    ),
    "two-hot": Head(
        -2 * np.maximum(_LOG_BINS, 0),  # or the largest bins would rule the first mean
        lambda logits: jax.nn.softmax(logits) @ np.exp(_LOG_BINS),
        _two_hot_loss,
    ),
}


class Weights(NamedTuple):
    actor: list[Layer]  # to the mean and the log deviation
    critic: tuple[list[Layer], list[Layer]]
    log_alpha: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sac(ReplayLoop):
    """Rewards are taken as they come: neither normalised nor clipped."""

    net_arch: tuple[int, ...] = field(metadata=STATIC)
    critic: str = field(metadata=STATIC)

    def check(self) -> None:
        super().check()
        check_widths(self.net_arch)
        check_choice("critic", self.critic, HEADS)

    def new_weights(self, rng: np.random.Generator) -> Weights:
        [seen], n = self.env.observation_space().shape, self.env.num_actions
        bias = HEADS[self.critic].first_bias

        def new_critic() -> list[Layer]:
            *hidden, last = new_network([seen + n, *self.net_arch, len(bias)], 0.1, rng)
            return [*hidden, last._replace(bias=bias)]

        actor = new_network([seen, *self.net_arch, 2 * n], 0.01, rng)
        return Weights(actor, (new_critic(), new_critic()), np.float32(0))

    def act(self, weights: Weights, observations: Any, noise: Any) -> Any:
        mean, log_std = self._normal(weights.actor, observations)
        xp = namespace_of(mean)
        return xp.tanh(mean + xp.exp(log_std) * noise)

    def loss(self, weights: Weights, target_critic: Any, batch: Transitions, key: Any) -> Any:
        frozen, head = jax.lax.stop_gradient(weights), HEADS[self.critic]
        alpha = jnp.exp(frozen.log_alpha)
        noise, next_noise = jax.random.normal(key, (2, *batch.actions.shape))

        next_actions, next_log_p = self._sample(frozen.actor, batch.next_observations, next_noise)
        next_q = self._cost(target_critic, batch.next_observations, next_actions)
        targets = batch.costs + batch.discounts * (next_q + self._is_soft * alpha * next_log_p)
        outputs = self._outputs(weights.critic, batch.observations, batch.actions)
        critic_loss = sum(head.loss(each, targets) for each in outputs)

        actions, log_p = self._sample(weights.actor, batch.observations, noise)
        cost = self._cost(frozen.critic, batch.observations, actions)
        actor_loss = ((cost if self._is_soft else jnp.log(cost)) + alpha * log_p).mean()

        surplus_entropy = jax.lax.stop_gradient(self.env.num_actions - log_p.mean())
        return critic_loss + actor_loss + weights.log_alpha * surplus_entropy

    @property
    def _is_soft(self) -> bool:
        """Whether Q includes the entropy, as in the published SAC."""
        return self.critic == "squared"

    def _normal(self, actor: list[Layer], observations: Any) -> tuple[Any, Any]:
        outputs, n = apply_network(actor, "relu", observations), self.env.num_actions
        return outputs[..., :n], outputs[..., n:].clip(*_LOG_STD_RANGE)

    def _sample(self, actor: list[Layer], observations: Any, noise: Any) -> tuple[Any, Any]:
        """Actions, and their log densities."""
        mean, log_std = self._normal(actor, observations)
        drawn = mean + jnp.exp(log_std) * noise
        log_slope = 2 * (np.log(2) - drawn - jax.nn.softplus(-2 * drawn))  # of tanh
        log_p = -jnp.square(noise) / 2 - log_std - np.log(2 * np.pi) / 2 - log_slope
        return jnp.tanh(drawn), log_p.sum(axis=-1)

    def _outputs(self, critics: Any, observations: jax.Array, actions: jax.Array) -> list[Any]:
        inputs = jnp.hstack([observations, actions])
        return [apply_network(critic, "relu", inputs) for critic in critics]

    def _cost(self, critics: Any, observations: jax.Array, actions: jax.Array) -> jax.Array:
        one, other = map(HEADS[self.critic].cost, self._outputs(critics, observations, actions))
        return jnp.maximum(one, other) if self._is_soft else (one + other) / 2
