"""Deterministic policy gradient (Silver et al., 2014), with networks that scale as Q does.

Doubling x doubles the best control, and doubling x and u makes Q four times as large. These
networks have that built in. For x of size 1, and a context c of the step and the regime:

    actor     u = L x + sum over j of f_j(c) relu(v_j . x) a_j
    critic    Q = exp(l(c)) mean over k of exp(g_k(c)) relu(w_k . [x; u])^2

With finitely many scenarios the true Q is such a sum, with a term for each scenario and side of the
next state, and it is convex in u. For a scalar x, the context has its side too, and also shifts
each w_k . [x; u]. Both networks count u in the mean half-width of the box of gains, or in units of
1.5 if that is less.

The critic is fitted by the gamma deviance to the scale-free Bellman equation. With the target
critic Q', the present actor's u', and no second term at the horizon:

    y = cost + discount |x'|^2 Q'(x' / |x'|, u')

The deviance caps y at 50 Q. With m states and n controls, the noise of exploration is scaled by the
lesser of m^(-1/4) and (8 / n)^(1/2).

The actor minimises log Q of the control that the environment would apply, plus a penalty on the
squares of how far its action is clipped to the box of gains, and then moved into the polytope. So
it is told the constraint, and nothing else. A clip has no slope, so an actor that left the box at a
corner would stay there. This one passes on each gradient that leads back inside.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from iclq_agents.jax.loop import STATIC
from iclq_agents.jax.losses import gamma_deviance
from iclq_agents.jax.networks import Layer, apply_network, new_network
from iclq_agents.jax.replay import ReplayLoop, Transitions
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import namespace_of

_ACTOR_UNITS, _UNITS_PER_INPUT = 32, 4  # each network has its own number, and so many an input
_GATE_WIDTH = 64  # of the hidden layer in the networks of c
_MOST_KNOTS = 40  # a longer horizon has hat functions of time in place of a one-hot code
# A new gate hardly depends on the step, and shifts little, so that steps and sides share their
# data until they must differ.
_FIRST_SPREAD_OF_STEPS, _FIRST_SPREAD, _SHIFT_SCALE = 0.05, 0.5, 0.1
_FIRST_LEVEL = 2.0  # of log Q, which brings a new critic's Q near 1
_FIRST_ACTOR_SCALE, _FIRST_GATE_SCALE = 0.1, 0.01
_NOISE_DECAY = 0.25  # each entry of a state of m entries is smaller, so noise falls as m to this
_MANY_CONTROLS = 8  # the variance of all controls together is at most that of so many
_LARGEST_UNIT = 1.5  # of gains: a box far wider than this seldom holds gains of its own size
_INSIDE = 1 - 1e-6  # of the cube of actions: on its very faces, a clip has only half its slope
_TINY = 1e-12  # keeps a logarithm or a quotient finite


class Actor(NamedTuple):
    gates: list[Layer]  # from c to f - 1
    linear: Any  # L, as [states, controls]
    inputs: Any  # v, as [states, units]
    outputs: Any  # a, as [units, controls]


class Critic(NamedTuple):
    gates: list[Layer]  # from c to l, g and any shifts
    inputs: Any  # w, as [states + controls, units]


class Weights(NamedTuple):
    actor: Actor
    critic: Critic


@jax.custom_gradient
def _clip_with_way_back(actions: jax.Array) -> tuple[jax.Array, Callable[[jax.Array], jax.Array]]:
    """The clip to the cube of actions. Descent can lead back into it, but no further out."""

    def gradient(slopes: jax.Array) -> jax.Array:
        return jnp.where((jnp.abs(actions) > 1) & (slopes * actions < 0), 0, slopes)

    return actions.clip(-_INSIDE, _INSIDE), gradient


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HomogeneousDpg(ReplayLoop):
    """It needs an environment with scale_free=True. Its replay buffer holds applied gains."""

    horizon: int | None = field(metadata=STATIC)
    critic_units: int = field(metadata=STATIC)
    exploration: float  # the deviation of its noise, in the networks' units of u
    distance_penalty: float

    def check(self) -> None:
        super().check()
        for key in ("critic_units", "exploration", "distance_penalty"):
            if getattr(self, key) < 0:
                raise InputError(f"{key}: expected 0 or more, got {getattr(self, key)}")

    def new_weights(self, rng: np.random.Generator) -> Weights:
        m, n = self.env.num_states, self.env.num_actions
        actor_units = _ACTOR_UNITS + _UNITS_PER_INPUT * m
        critic_units = self.critic_units + _UNITS_PER_INPUT * (m + n)
        actor = Actor(
            gates=self._new_gates(actor_units, rng),
            linear=np.zeros((m, n)),
            inputs=rng.standard_normal((m, actor_units)),
            outputs=rng.normal(0, _FIRST_ACTOR_SCALE / actor_units**0.5, (actor_units, n)),
        )
        critic = Critic(
            gates=self._new_gates(1 + critic_units * (2 if m == 1 else 1), rng),
            inputs=rng.normal(0, (m + n) ** -0.5, (m + n, critic_units)),
        )
        return jax.tree.map(np.float32, Weights(actor, critic))

    def act(self, weights: Weights, observations: Any, noise: Any) -> Any:
        actor, xp = weights.actor, namespace_of(observations)
        m, n = self.env.num_states, self.env.num_actions
        x = observations[..., :m]
        factors = 1 + apply_network(actor.gates, "relu", self._context(observations))
        mean = x @ actor.linear + (factors * xp.maximum(x @ actor.inputs, 0)) @ actor.outputs
        deviation = self.exploration * min(m**-_NOISE_DECAY, (_MANY_CONTROLS / n) ** 0.5)
        gains = self._gain_scale * (mean + deviation * noise)
        middles, half_widths = self._gain_boxes(observations)
        return (gains - middles) / xp.maximum(half_widths, _TINY)

    def stored_actions(self, observations: jax.Array, actions: jax.Array) -> jax.Array:
        return jax.vmap(self.env.applied_gain)(observations, actions)[0]

    def loss(self, weights: Weights, target_critic: Critic, batch: Transitions, key: Any) -> Any:
        frozen = jax.lax.stop_gradient(weights)
        next_actions = self.act(frozen, batch.next_observations, 0.0)
        next_gains = self.stored_actions(batch.next_observations, next_actions)
        next_q = jnp.exp(self._log_q(target_critic, batch.next_observations, next_gains))
        predicted = self._log_q(weights.critic, batch.observations, batch.actions)
        critic_loss = gamma_deviance(predicted, batch.costs + batch.discounts * next_q)
        actions = self.act(weights, batch.observations, 0.0)
        return critic_loss + self._actor_loss(frozen.critic, batch.observations, actions)

    def _actor_loss(self, critic: Critic, observations: jax.Array, actions: jax.Array) -> jax.Array:
        clipped = _clip_with_way_back(actions)
        gains, distances = jax.vmap(self.env.applied_gain)(observations, clipped)
        _, half_widths = self._gain_boxes(observations)
        overshoots = half_widths * (actions - actions.clip(-1, 1))
        squares = jnp.square(distances) + jnp.square(overshoots).sum(axis=1)
        penalties = self.distance_penalty * squares / self._gain_scale**2
        return (self._log_q(critic, observations, gains) + penalties).mean()

    def _log_q(self, critic: Critic, observations: jax.Array, gains: jax.Array) -> jax.Array:
        m, units = self.env.num_states, critic.inputs.shape[1]
        gates = apply_network(critic.gates, "relu", self._context(observations))
        level, log_weights, shifts = jnp.split(gates, [1, 1 + units], axis=-1)
        sums = jnp.hstack([observations[:, :m], gains / self._gain_scale]) @ critic.inputs
        if m == 1:
            sums += _SHIFT_SCALE * shifts
        terms = jnp.exp(log_weights) * jnp.square(jax.nn.relu(sums))
        return _FIRST_LEVEL + level[:, 0] + jnp.log(terms.mean(axis=1) + _TINY)

    def _new_gates(self, outputs: int, rng: np.random.Generator) -> list[Layer]:
        width = self._context(np.zeros(self.env.observation_space().shape)).size
        first, last = new_network([width, _GATE_WIDTH, outputs], _FIRST_GATE_SCALE, rng)
        scales = np.where(np.arange(width) < self._knots, _FIRST_SPREAD_OF_STEPS, _FIRST_SPREAD)
        return [first._replace(weights=rng.normal(0, scales[:, None], first.weights.shape)), last]

    def _context(self, observations: Any) -> Any:
        """A code of the step; then a scalar's side, the share of time left, and the regimes."""
        xp, m = namespace_of(observations), self.env.num_states
        knots_a_step = (self._knots - 1) / max((self.horizon or 1) - 1, 1)
        place = self._step_of(observations)[..., None] * knots_a_step
        hats = xp.maximum(1 - xp.abs(place - xp.arange(self._knots)), 0)
        return xp.concatenate([hats, observations[..., 0 if m == 1 else m :]], axis=-1)

    def _gain_boxes(self, observations: Any) -> tuple[Any, Any]:
        """Their middles and half-widths, at each observation's step."""
        xp = namespace_of(observations)
        middles, half_widths = map(xp.asarray, self.env.gain_boxes())
        step = xp.minimum(self._step_of(observations), len(middles) - 1).astype(int)
        return middles[step], half_widths[step]

    def _step_of(self, observations: Any) -> Any:
        time_left = observations[..., self.env.num_states]
        return namespace_of(observations).rint((1 - time_left) * (self.horizon or 0))

    @property
    def _gain_scale(self) -> float:
        """The gain that the networks see as 1."""
        return float(np.clip(self.env.gain_boxes()[1].mean(), _TINY, _LARGEST_UNIT))

    @property
    def _knots(self) -> int:
        return min(self.horizon or 1, _MOST_KNOTS)
