"""How far a critic is from a policy's true values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from iclq_baselines.diagnosis.critic_function import CriticFunction
from iclq_baselines.diagnosis.returns import Returns
from iclq_baselines.diagnosis.reward_units import reward_units
from iclq_baselines.diagnosis.sizes import size_edges, sum_by_size
from iclq_baselines.diagnosis.slopes import slope_cosine
from iclq_baselines.diagnosis.visits import Visits
from iclq_baselines.gap.grid.evaluation import Evaluation
from iclq_baselines.gap.grid.policy import evaluate_policy
from iclq_baselines.gap.grid.refinement import Tolerances
from iclq_baselines.gap.policy_in_env import measuring
from iclq_baselines.solver.closed_loop import times_or_zero
from iclq_baselines.solver.solve import optimum
from iclq_baselines.wrapped_envs.wrapped_env import WrappedEnv
from iclq_gym.errors import InputError, warn_user
from iclq_gym.model.arrays import TINY, Floats, Ints

INTERVALS_FOR_CRITICS = 1024  # a critic may vary between nodes at which the policy does not
_NEGLIGIBLE = 1e-9  # a state with a smaller share of the visits, and of their value, is left out
_DRAWN_ACTIONS = 8192  # of a random policy, shared out among the states beside one for each


@dataclass(frozen=True, eq=False)
class CriticScore:
    """A critic beside the truth, over the states that the policy visits. `score_critic` returns it.

    Attributes:
        bias: E[critic - true] / E|true|. Above 0, the critic overestimates.
        error: E|critic - true| / E|true|.
        slope_cosine: The mean cosine between the critic's slope in the action and the true one,
            along the directions that the polytope allows. It is None for a critic of states, for
            discrete actions, and where no state has a better action nearby.
        bias_by_step: The bias at each step [t]. Here and below, NaN stands for no visits.
        error_by_step: The error at each step.
        size_edges: The borders between ranges of |x|. The first range starts at 0, and the last
            has no end.
        bias_by_size: The bias in each range.
        error_by_size: The error in each range.

    Examples:
        >>> problem = Problem.from_arrays(horizon=1, A=1, B=1, R=1, q=4, lower=-1, upper=1)
        >>> score = score_critic(lambda seen: -3.0, lambda seen: [0.0], problem)
        >>> round(score.bias, 6), score.bias_by_step.round(6).tolist(), score.slope_cosine
        (0.25, [0.25], None)
    """

    bias: float
    error: float
    slope_cosine: float | None
    bias_by_step: Floats = field(repr=False)
    error_by_step: Floats = field(repr=False)
    size_edges: Floats = field(repr=False)
    bias_by_size: Floats = field(repr=False)
    error_by_size: Floats = field(repr=False)


class _Differences(NamedTuple):
    """Means or sums over some states."""

    signed: Any  # critic - true
    absolute: Any  # |critic - true|
    true: Any  # |true|

    @property
    def bias(self) -> Any:
        return self.signed / np.where(self.true > 0, self.true, np.nan)

    @property
    def error(self) -> Any:
        return self.absolute / np.where(self.true > 0, self.true, np.nan)


def score_critic(
    critic: Callable[..., Any],
    policy: Any,
    env: Any,
    deterministic: bool = True,
    *,
    tolerance: float | None = None,
    seed: int | None = 0,
) -> CriticScore:
    """Compare a critic with the true values of a policy without memory.

    The critic predicts the return of the rewards that `env` gives, at the problem's discount. If
    wrappers scale or normalise them, or divide them by x^2, that is undone before comparing.

    Args:
        critic: critic(observations) for V, or critic(observations, actions) for Q. It is a function
            or a torch Module, of a batch or of one observation.
        policy: Anything that `policy_values` takes.
        env: The environment whose observations, actions and rewards both use.
        deterministic: False if the critic is of a model as it samples its actions.
        tolerance: That of `policy_values`.
        seed: Seeds the policy's samples, and the choice of states for the slope.

    Returns:
        The bias, the error and the slope's cosine, with the first two by step and by |x|.

    Raises:
        InputError: If the critic cannot be called, the policy or a wrapper has memory, or a wrapper
            does more to the reward than to scale it.
        NotConverged: If the true values cannot be computed to the tolerance, or are infinite.

    Examples:
        >>> env = gym.make("iclq/Box3-v0", observation="state")
        >>> optimum = solve("iclq/Box3-v0")
        >>> def hopeful(seen):
        ...     return -0.9 * optimum.value(seen[:, 0], t=np.rint(5 * (1 - seen[:, 1])))
        >>> print(f"{score_critic(hopeful, optimum.policy(env), env).bias:.3f}")
        0.100
    """
    with measuring(policy, env, seed, deterministic) as scored:
        solution = optimum(scored.wrapped.env_options.problem)
        accuracy = Tolerances.of(tolerance)._replace(least_intervals=INTERVALS_FOR_CRITICS)
        evaluation = evaluate_policy(scored, solution, accuracy, seed).evaluation
        returns = Returns(evaluation, scored.batched_as_given(), reward_units(scored.wrapped))
        for remark in returns.units.remarks:
            warn_user(f"env: {remark}")
        return compare_critic(critic, returns, scored.wrapped, np.random.default_rng(seed))


def compare_critic(
    function: Callable[..., Any], returns: Returns, wrapped: WrappedEnv, rng: np.random.Generator
) -> CriticScore:
    """The work of `score_critic`, once the true returns are known."""
    evaluation, controller = returns.evaluation, returns.controller
    problem, sizes = controller.problem, evaluation.grid.sizes
    by_step = evaluation.chain.probability[: wrapped.episode_steps]
    weights = evaluation.weights_over(wrapped.episode_steps)
    shares = _shares(evaluation, weights)
    examples = Visits.of(evaluation, _counts(shares == shares.max(), shares, drawn=0)).states
    critic = CriticFunction(function, controller.observe(*examples), controller.ask(*examples))
    drawn = _DRAWN_ACTIONS if critic.takes_actions and evaluation.is_random else 0
    counts = _counts(shares > _NEGLIGIBLE, shares, drawn)
    in_states = _mean_differences(critic, returns, counts)
    of_steps = _Differences(
        *((by_step * each[: len(by_step)]).sum((1, 2, 3)) for each in in_states)
    )
    of_sizes = _Differences(*(sum_by_size(problem, sizes, weights * each) for each in in_states))
    overall = _Differences(*(each.sum() for each in of_steps))
    if not overall.true:
        raise InputError("policy: its values are 0 wherever it goes, so no error is relative")
    cosine = None
    if critic.takes_actions:
        cosine = slope_cosine(critic, returns, weights, wrapped.action_space, rng)
    return CriticScore(
        bias=float(overall.bias),
        error=float(overall.error),
        slope_cosine=cosine,
        bias_by_step=of_steps.bias,
        error_by_step=of_steps.error,
        size_edges=size_edges(problem),
        bias_by_size=of_sizes.bias,
        error_by_size=of_sizes.error,
    )


def _shares(evaluation: Evaluation, weights: Floats) -> Floats:
    """Each state's importance: the mean of its shares of the visits and of their value."""
    weighted_values = times_or_zero(weights, evaluation.values)
    return (weights / weights.sum() + weighted_values / (weighted_values.sum() + TINY)) / 2


def _counts(is_counted: Any, shares: Floats, drawn: int) -> Ints:
    return np.where(is_counted, 1 + np.rint(drawn * shares), 0).astype(np.int64)


def _mean_differences(critic: CriticFunction, returns: Returns, counts: Ints) -> _Differences:
    """The means in each state [row, regime, side, node]."""
    visits, controller = Visits.of(returns.evaluation, counts), returns.controller
    observations = controller.observe(*visits.states)
    if critic.takes_actions:
        actions = controller.ask(*visits.states)
        estimates, true = critic(observations, actions), returns.of_actions(visits, actions)
    else:
        estimates, true = critic(observations), returns.of_states(visits)
    difference = estimates * returns.units.in_problems_units(visits.x) - true
    parts = (difference, np.abs(difference), np.abs(true))
    sums = (np.bincount(visits.cell, part, counts.size).reshape(counts.shape) for part in parts)
    return _Differences(*(each / np.maximum(counts, 1) for each in sums))
