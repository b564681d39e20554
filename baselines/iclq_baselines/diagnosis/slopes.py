"""Whether a critic's slope in the action points where the true one does.

A slope is taken along feasible moves only. Each coordinate of the action is moved up and down by a
small step, and of each move only the part that changes the applied control is kept. Then

    slope = sum over the moves of max(rise in value, 0) * move

Inside the polytope that is the gradient. On a face it is the gradient less what points outward.
"""

import gymnasium as gym
import numpy as np

from iclq_baselines.diagnosis.critic_function import CriticFunction
from iclq_baselines.diagnosis.returns import Returns
from iclq_baselines.diagnosis.visits import Visits, allot
from iclq_baselines.policies.batches import groups_of
from iclq_baselines.wrapped_envs.controllers import BatchedController
from iclq_gym.model.arrays import TINY, Floats

_STEP = 1e-3  # of the action box's half-width: above float32's noise, and below most curvature
_LEAST_SHRINK = 1e-2  # of the step, where the polytope shrinks with |x| and the box does not
_BLOCKED = 1e-3  # of the step: a shorter move is rounding
_ROUNDING = 1e-13  # of a true value: a smaller rise is none
_MOST_STATES = 1024
_MOST_MOVES = 2**14  # over all states


def slope_cosine(
    critic: CriticFunction,
    returns: Returns,
    weights: Floats,
    space: gym.Space[object],
    rng: np.random.Generator,
) -> float | None:
    """The mean cosine between the two slopes at the policy's actions.

    A state counts as 0 if the critic sees no better move, and not at all if there is none.

    Args:
        critic: A critic of actions.
        returns: The truth.
        weights: The probability [row, regime, side, node] of each state.
        space: The policy's action space.
        rng: Chooses the states.

    Returns:
        The cosine; None if the actions are not continuous, or no state has a better move.
    """
    controller, weights = returns.controller, weights * (returns.evaluation.grid.sizes > 0)
    if not (isinstance(space, gym.spaces.Box) and space.dtype.kind == "f" and weights.any()):
        return None
    move_count = 2 * int(np.prod(space.shape))
    count = min(_MOST_STATES, _MOST_MOVES // move_count)
    visits = Visits.of(returns.evaluation, allot(weights, count, rng))
    actions = np.reshape(controller.ask(*visits.states), (count, 1, -1)).astype(space.dtype)
    step = _step_at(visits, returns, space)
    moved = actions + _feasible_moves(controller, visits, actions, step, space.shape)
    probes = np.concatenate([actions, moved.astype(space.dtype)], axis=1)
    moves = probes[:, 1:] - probes[:, :1].astype(np.float64)
    everywhere, probes = visits.repeated(1 + move_count), probes.reshape(-1, *space.shape)
    claimed = _slopes(critic(controller.observe(*everywhere.states), probes), moves)
    true = _slopes(returns.of_actions(everywhere, probes), moves)
    has_better_move = true.any(axis=1)
    if not has_better_move.any():
        return None
    return float((claimed * true).sum(axis=1)[has_better_move].mean())


def _step_at(visits: Visits, returns: Returns, space: gym.spaces.Box) -> Floats:
    """The length [states, 1, 1] of a move."""
    half_widths = (space.high.astype(np.float64) - space.low) / 2
    usable = half_widths[np.isfinite(half_widths) & (half_widths > 0)]
    step = np.full(len(visits.x), _STEP * (usable.min() if usable.size else 1.0))
    if not returns.controller.env_options.action_map.is_relative:
        step *= np.clip(np.abs(visits.x) / returns.evaluation.grid.centre, _LEAST_SHRINK, 1.0)
    return step[:, None, None]


def _feasible_moves(
    controller: BatchedController,
    visits: Visits,
    actions: Floats,
    step: Floats,
    shape: tuple[int, ...],
) -> Floats:
    """For actions [states, 1, dimension], the moves [states, 2 * dimension, dimension]."""
    count, _, dimension = actions.shape
    asked = actions + step * np.vstack([np.zeros(dimension), np.eye(dimension), -np.eye(dimension)])
    asked, everywhere = asked.reshape(-1, *shape), visits.repeated(1 + 2 * dimension)
    gains = everywhere.apply(controller, asked).controls / np.abs(everywhere.x)[:, None]
    feasible, from_gains = np.empty(gains.shape), controller.env_options.action_map.from_gains
    for rows in groups_of(everywhere.t):
        feasible[rows] = from_gains(everywhere.t[rows[0]], everywhere.x[rows], gains[rows])
    by_state = feasible.reshape(count, 1 + 2 * dimension, -1)
    # Those are the environment's actions. The wrappers' slope takes them back to the policy's.
    reaching = controller.env_actions(asked).reshape(by_state.shape)
    wrappers_slope = (reaching[:, 1 : 1 + dimension] - reaching[:, 1 + dimension :]) / (2 * step)
    moves = (by_state[:, 1:] - by_state[:, :1]) @ np.linalg.pinv(wrappers_slope)
    return moves * (np.linalg.norm(moves, axis=2, keepdims=True) > _BLOCKED * step)


def _slopes(values: Floats, moves: Floats) -> Floats:
    """Slopes [states, dimension] of length 1 or 0, from the values before and after each move."""
    values = values.reshape(len(moves), -1)
    rises = values[:, 1:] - values[:, :1]
    rises = np.where(rises > _ROUNDING * np.abs(values[:, :1]), rises, 0.0)
    slopes = np.einsum("sm,smj->sj", rises / np.maximum(rises.max(axis=1), TINY)[:, None], moves)
    return slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), TINY)
