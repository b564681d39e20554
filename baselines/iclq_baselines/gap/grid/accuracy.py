"""Estimates of an evaluation's error, each as a share of the values."""

import numpy as np

from iclq_baselines.gap.grid.evaluation import Evaluation
from iclq_baselines.solver.closed_loop import times_or_zero
from iclq_gym.model.arrays import TINY, Bools, Floats

_BATCHES = 4  # of a random policy's draws
# Of the start's value: the least against which a later step is judged. Following x all the way as
# it vanishes would make the time grow with the square of the horizon.
_VANISHED = 1e-6
_NEARBY = 100.0  # a factor on the start's |x|
_SHARE_OF_NEARBY = 0.99  # not all, since at a jump of the policy the error never gets smaller
# Away from jumps, half the spacing has a quarter of the error, which is a third of the difference.
_OF_THE_DIFFERENCE = 0.5  # with a margin


def grid_error(evaluation: Evaluation) -> float:
    """The difference from the grid of every second node.

    A deterministic policy is judged also at states of about the start's size that it does not
    visit.
    """
    coarse = evaluation.on_coarser_grid()
    rows, regimes = np.ogrid[: len(coarse.excess), : coarse.excess.shape[1]]
    excess = coarse.grid.interpolate(
        coarse.excess, rows[..., None], regimes[..., None], evaluation.grid.x
    ).reshape(evaluation.excess.shape)
    error = _difference_where_visited(evaluation, excess)
    if not evaluation.is_random:
        error = max(error, _OF_THE_DIFFERENCE * _difference_nearby(evaluation, excess))
    return error


def sampling_error(evaluation: Evaluation) -> float:
    """Two standard errors, from an evaluation with each batch of the draws.

    Batches of evenly spread draws make up for each other, so for them this errs on the safe side.
    """
    size = evaluation.advantages.shape[-1] // _BATCHES
    batches = (evaluation.with_draws(slice(k * size, (k + 1) * size)) for k in range(_BATCHES))
    differences = [_difference_where_visited(evaluation, each.excess) for each in batches]
    return 2 * float(np.sqrt(np.mean(np.square(differences)) / (_BATCHES - 1)))


def error_by_interval(evaluation: Evaluation) -> Floats:
    """How much of the grid's error arises in each of its intervals, in any one unit.

    That is the error of interpolating there, times how much the judged states lead there.
    """
    judged = _visited(evaluation)
    judged /= len(judged)
    if not evaluation.is_random and (is_near := _is_near(evaluation)).any():
        judged[is_near] += 1 / (evaluation.values[is_near] * is_near.sum())
    squares, excess = evaluation.grid.sizes**2, evaluation.excess
    share = (squares[2:-1] - squares[1:-2]) / (squares[3:] - squares[1:-2])
    with np.errstate(over="ignore", invalid="ignore"):  # values may be infinite where no one goes
        between = (1 - share) * excess[..., 1:-2] + share * excess[..., 3:]
        terms = evaluation.chain.visits(judged)[..., 2:-1] * np.abs(between - excess[..., 2:-1])
    by_node = np.pad(np.where(np.isfinite(terms), terms, 0.0).sum(axis=(0, 1, 2)), 1)
    return np.maximum(by_node[:-1], by_node[1:])


def _visited(evaluation: Evaluation) -> Floats:
    """The weight of each state, divided by the mean value at its step."""
    chain = evaluation.chain
    by_row = chain.mass if chain.problem.horizon else (chain.discounts * chain.mass).sum(0)[None]
    means = times_or_zero(by_row, evaluation.values).sum(axis=(1, 2, 3), keepdims=True)
    return by_row / np.maximum(means, _VANISHED * _start_value(evaluation) + TINY)


def _start_value(evaluation: Evaluation) -> float:
    return float(times_or_zero(evaluation.chain.start, evaluation.values[0]).sum())


def _is_near(evaluation: Evaluation) -> Bools:
    """The states of about the start's size that have a value."""
    grid, values = evaluation.grid, evaluation.values
    is_near = (grid.sizes >= grid.centre / _NEARBY) & (grid.sizes <= grid.centre * _NEARBY)
    return is_near & np.isfinite(values) & (values > 0)


def _difference_where_visited(evaluation: Evaluation, other_excess: Floats) -> float:
    """E|V - the other V| / E[V], at the step where that is largest, or at the start."""
    at_start = evaluation.chain.start / (_start_value(evaluation) + TINY)
    errors = []
    for row, weights in (*enumerate(_visited(evaluation)), (0, at_start)):
        is_visited = weights > 0
        difference = np.abs(other_excess[row][is_visited] - evaluation.excess[row][is_visited])
        errors.append(weights[is_visited] @ difference)
    return float(np.max(errors))


def _difference_nearby(evaluation: Evaluation, other_excess: Floats) -> float:
    """A high quantile of |V - the other V| / V, over the states of about the start's size."""
    if not (counted := _is_near(evaluation)).any():
        return 0.0
    differences = np.abs(other_excess[counted] - evaluation.excess[counted])
    shares = differences / evaluation.values[counted]
    return float(np.quantile(shares, _SHARE_OF_NEARBY, method="higher"))
