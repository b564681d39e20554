"""Where a policy's excess cost arises, where it explores, and how often it leaves the polytope."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from iclq_baselines.diagnosis.sizes import sum_by_size
from iclq_baselines.diagnosis.visits import Visits, allot
from iclq_baselines.gap.grid.evaluation import Evaluation
from iclq_baselines.policies.batches import Batch, groups_of
from iclq_baselines.solver.closed_loop import times_or_zero
from iclq_baselines.wrapped_envs.controllers import Applied, BatchedController
from iclq_gym.limits import BLOW_UP
from iclq_gym.model.arrays import Bools, Floats

_VISITS = 8192  # over which a share is taken
_LEAST_EPISODES = 64
_ON_A_FACE = 1e-5  # of |x| and the control: float32 actions miss a face by less


class Exploration(NamedTuple):
    """What episodes of training are like."""

    sizes: Floats  # the |x| at each of their steps
    outside_polytope: float  # the share of their actions


def excess_by_size(evaluation: Evaluation) -> Floats:
    """The excess cost that the actions in each range of |x| cause."""
    caused = times_or_zero(evaluation.chain.occupancy, evaluation.mean_advantages)
    return sum_by_size(evaluation.chain.problem, evaluation.grid.sizes, caused)


def share_outside_polytope(
    evaluation: Evaluation, controller: BatchedController, weights: Floats, rng: np.random.Generator
) -> float:
    """How often the environment projects the action, in states with these probabilities."""
    visits = Visits.of(evaluation, allot(weights, _VISITS, rng))
    return float(
        _is_outside(visits.apply(controller, controller.ask(*visits.states)), visits.x).mean()
    )


def explore(
    controller: BatchedController,
    add_noise: Callable[[Batch], Batch],
    steps: int,
    rng: np.random.Generator,
) -> Exploration:
    """Simulate episodes of so many steps, in which noise is added to the policy's actions."""
    problem, sizes, outside = controller.problem, [], []
    regime, x = problem.system.draw_starts(max(_LEAST_EPISODES, _VISITS // steps), rng)
    for step in range(steps):
        t = step if problem.horizon else 0
        applied = controller.apply(t, x, add_noise(controller.ask(np.full(len(x), t), regime, x)))
        sizes.append(np.abs(x))
        outside.append(_is_outside(applied, x))
        for rows in groups_of(regime):
            law = problem.stage(t).laws[regime[rows[0]]]
            x[rows], regime[rows] = law.draw(x[rows], applied.controls[rows], rng)
        goes_on = np.abs(x) <= BLOW_UP
        regime, x = regime[goes_on], x[goes_on]
        if not goes_on.any():
            break
    return Exploration(np.concatenate(sizes), float(np.concatenate(outside).mean()))


def _is_outside(applied: Applied, x: Floats) -> Bools:
    size = np.abs(x) + np.linalg.norm(applied.controls, axis=1)
    return applied.infeasibility > _ON_A_FACE * size
