"""The values V and Q of any policy without memory."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from iclq_baselines.gap.grid.policy import evaluate_policy
from iclq_baselines.gap.grid.refinement import (
    Refined,
    Tolerances,
)
from iclq_baselines.gap.policy_in_env import measuring
from iclq_baselines.policies.batches import groups_of
from iclq_baselines.solver.solution import Solution
from iclq_baselines.solver.solve import optimum
from iclq_gym.model.arrays import Floats


@dataclass(frozen=True, eq=False)
class PolicyValues:
    """A policy's own expected costs. `policy_values` returns it.

    Attributes:
        solution: The optimum of the same problem.

    Examples:
        >>> problem = Problem.from_arrays(horizon=2, A=2, B=1, R=1, q=1, lower=-1, upper=1)
        >>> values = policy_values(lambda seen: [0.0], problem)
        >>> round(values.cost, 6), values.weights.shape[:3]
        (5.0, (2, 1, 2))
    """

    solution: Solution
    _refined: Refined = field(repr=False)

    @property
    def cost(self) -> float:
        """The policy's expected cost from the start distribution."""
        return self.solution.cost + self._refined.evaluation.start_excess

    @property
    def error(self) -> float:
        """The estimated error of V, as a share of it, over the visited and the nearby states."""
        return self._refined.error

    @property
    def sizes(self) -> Floats:
        """The |x| of the grid's nodes, ascending from 0."""
        return self._refined.evaluation.grid.sizes.copy()

    @property
    def weights(self) -> Floats:
        """The probability [t, regime, side, node] that the policy is in each state at step t.

        For an infinite horizon there is one row: the mean over the first 100 steps.
        """
        return self._refined.evaluation.weights_over()

    def value(self, x: Any, t: Any = 0, regime: Any = 0) -> Floats:
        """Evaluate V, the policy's expected cost from some states. The arguments broadcast.

        Args:
            x: The states [...].
            t: The steps [...].
            regime: The regimes [...].

        Returns:
            The costs [...].

        Raises:
            InputError: If an argument is out of range.

        Examples:
            >>> problem = Problem.from_arrays(horizon=2, A=2, B=1, R=1, q=1, lower=-1, upper=1)
            >>> values = policy_values(lambda seen: [0.0], problem)
            >>> values.value(3, t=[0, 1]).round(6).tolist()
            [45.0, 9.0]
        """
        optimal, evaluation = self.solution.value(x, t, regime), self._refined.evaluation
        x, t, regime = self._broadcast(optimal.shape, x, t, regime)
        row = np.minimum(t, len(evaluation.excess) - 1)
        excess = evaluation.grid.interpolate(evaluation.excess, row, regime, x)
        return optimal + np.where(t == self.solution.problem.horizon, 0.0, excess)

    def q_value(self, x: Any, u: Any, t: Any = 0, regime: Any = 0) -> Floats:
        """Evaluate Q, the expected cost of some controls followed by the policy.

        Args:
            x: The states [...].
            u: The controls [..., n], which are projected as the environment does.
            t: The steps [...].
            regime: The regimes [...].

        Returns:
            The costs [...].

        Raises:
            InputError: If an argument is out of range.

        Examples:
            >>> problem = Problem.from_arrays(horizon=2, A=2, B=1, R=1, q=1, lower=-1, upper=1)
            >>> values = policy_values(lambda seen: [0.0], problem)
            >>> values.q_value(1, [[0], [-1]]).round(6).tolist()
            [5.0, 3.0]
        """
        problem, shape = self.solution.problem, self.solution.q_value(x, u, t, regime).shape
        x, t, regime = (each.ravel() for each in self._broadcast(shape, x, t, regime))
        u = (
            np.broadcast_to(u, (*shape, problem.controls))
            .reshape(-1, problem.controls)
            .astype(np.float64)
        )
        for rows in groups_of(t):
            u[rows] = problem.stage(t[rows[0]]).polytope.project_each(u[rows], np.abs(x[rows]))
        return self._refined.evaluation.q_values(t, regime, x, u).reshape(shape)

    def _broadcast(self, shape: tuple[int, ...], x: Any, t: Any, regime: Any) -> tuple[Any, ...]:
        t = t if self.solution.problem.horizon else 0
        arrays = (np.asarray(x, np.float64), np.asarray(t, np.int64), np.asarray(regime, np.int64))
        return tuple(np.broadcast_to(array, shape) for array in arrays)


def policy_values(
    policy: Any,
    env: Any,
    deterministic: bool = True,
    *,
    tolerance: float | None = None,
    seed: int | None = 0,
) -> PolicyValues:
    """Compute V and Q of a policy without memory, on a grid of |x|.

        V(t, regime, x) = E[step cost + discount V(t + 1, next regime, A x + B u)]

    That is exact for a table of gains. For any other policy the grid is refined until its
    estimated error is within the tolerance.

    Args:
        policy: Anything that `measure_gap` takes, but without memory.
        env: The environment that it acts in. Its wrappers must have no memory or chance either.
        deterministic: False lets the policy sample its actions.
        tolerance: The error to reach, as a share of the values: by default 1e-4, and 0.02 for a
            policy that is random, whose actions have to be sampled.
        seed: Seeds those samples.

    Returns:
        The values, with their estimated error and the weight of each state.

    Raises:
        InputError: If the policy or a wrapper has memory, or they do not go together.
        NotConverged: If the tolerance cannot be met, or the policy's cost is infinite.

    Examples:
        >>> problem = Problem.from_arrays(horizon=2, A=2, B=1, R=1, q=1, lower=-1, upper=1)
        >>> values = policy_values(lambda seen: [0.0], problem)
        >>> round(values.cost, 6), values.error <= 1e-4
        (5.0, True)
    """
    with measuring(policy, env, seed, deterministic) as scored:
        solution = optimum(scored.wrapped.env_options.problem)
        return PolicyValues(
            solution, evaluate_policy(scored, solution, Tolerances.of(tolerance), seed)
        )
