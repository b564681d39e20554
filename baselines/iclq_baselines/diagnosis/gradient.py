"""The true gradient of a normal policy's expected cost in its network's weights.

With action = f(mean + deviation * z) and d the discounted number of visits to a state,

    d cost / d mean           = d * E[Q z] / deviation
    d cost / d log deviation  = d * E[(Q - V) (z^2 - 1)]

Q is exact, so only z is sampled, in pairs of opposite sign. Autograd does the rest.
"""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from iclq_baselines.adapters.normal_actions import NormalActions, quasi_normals
from iclq_baselines.diagnosis.visits import Visits, allot
from iclq_baselines.gap.grid.evaluation import Evaluation
from iclq_baselines.policies.batches import to_numpy
from iclq_baselines.solver.closed_loop import times_or_zero
from iclq_baselines.wrapped_envs.controllers import BatchedController
from iclq_gym.errors import NotConverged
from iclq_gym.model.arrays import TINY, Floats

_PAIRS = (2**12, 2**14, 2**16, 2**18)  # of draws in one estimate, tried in turn
_AGREEMENT = 0.999  # the cosine of two estimates, whose mean is then within 0.99975 of its aim


def true_gradient(
    evaluation: Evaluation,
    controller: BatchedController,
    parameters: Sequence[Any],
    rng: np.random.Generator,
) -> Floats:
    """The gradient of the expected cost, flat over the parameters.

    Args:
        evaluation: That of the policy as it samples its actions.
        controller: That policy, which has `normal_actions`.
        parameters: Tensors of its network.
        rng: Chooses the states and the noise.

    Raises:
        NotConverged: If the gradient is too small for its direction to be found.
    """
    normal_actions = controller.normal_actions
    assert normal_actions is not None
    for pairs in _PAIRS:
        first, second = (
            _sample_gradient(evaluation, controller, normal_actions, parameters, pairs, rng)
            for _ in range(2)
        )
        if cosine(first, second) >= _AGREEMENT:
            return (first + second) / 2
    raise NotConverged("the true gradient is too near 0 for its direction to be found")


def flat_gradient(objective: Any, parameters: Sequence[Any]) -> Floats:
    """The gradient of a torch scalar as one vector. The parameters' own `grad` stays as it is."""
    grad = sys.modules["torch"].autograd.grad
    parts = grad(objective, parameters, allow_unused=True, materialize_grads=True)
    return np.concatenate([to_numpy(part).ravel() for part in parts]).astype(np.float64)


def cosine(first: Floats, second: Floats) -> float:
    """The cosine between two vectors; 0 if either is 0."""
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + TINY))


def _sample_gradient(
    evaluation: Evaluation,
    controller: BatchedController,
    normal_actions: NormalActions,
    parameters: Sequence[Any],
    pairs: int,
    rng: np.random.Generator,
) -> Floats:
    # States are chosen in proportion to d * V, so each stands for d * V summed over all, over V.
    importance = times_or_zero(evaluation.chain.occupancy, evaluation.values)
    total = importance.sum()
    if not 0 < total < np.inf:
        raise NotConverged("the cost is 0 or not finite, so the gradient has no direction")
    visits = Visits.of(evaluation, allot(importance, pairs, rng))
    observations, both = controller.observe(*visits.states), visits.repeated(2)
    z = quasi_normals(pairs, normal_actions.dimension, rng)
    controls = both.apply(
        controller, normal_actions.actions(observations, np.stack([z, -z], axis=1))
    ).controls
    q_over_v = evaluation.q_values(*both.states, controls) / evaluation.values.flat[both.cell]
    plus, minus = q_over_v[0::2, None], q_over_v[1::2, None]
    torch = sys.modules["torch"]
    with torch.enable_grad():
        normal = normal_actions.normal(normal_actions.policy.obs_to_tensor(observations)[0])
        by_mean, by_log_deviation = (
            torch.as_tensor(each).to(normal.mean)
            for each in ((plus - minus) / 2 * z, ((plus + minus) / 2 - 1) * (z * z - 1))
        )
        deviation = normal.stddev
        terms = by_mean / deviation.detach() * normal.mean + by_log_deviation * deviation.log()
        return total / pairs * flat_gradient(terms.sum(), parameters)
