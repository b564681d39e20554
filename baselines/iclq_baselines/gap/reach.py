"""Whether the "gain" action can reach the optimum, against which every gap is measured."""

from decimal import ROUND_UP, Context
from functools import lru_cache

from iclq_baselines.policies.gain_policy import GainPolicy
from iclq_baselines.policies.tables import GainTable
from iclq_baselines.solver.solve import optimum
from iclq_gym.envs.conventions import Conventions
from iclq_gym.envs.interface import default_conventions
from iclq_gym.errors import InputError
from iclq_gym.problem import Problem

_REACHABLE = 1e-7  # float32 actions leave the optimal gains a smaller gap than this


def require_optimum_in_reach(problem: Problem) -> None:
    """Raise InputError, with the limit that is needed, if `gain_limit` cuts off the optimum."""
    if reason := why_out_of_reach(problem):
        raise InputError(f"gain_limit: {reason}")


def why_out_of_reach(problem: Problem) -> str | None:
    """How `gain_limit` cuts off the optimum and what to do about it; None if it does not."""
    conventions = default_conventions(problem)
    loss = gap_of_cut_optimum(conventions)
    if loss is not None and not loss > _REACHABLE:
        return None
    table = GainPolicy(optimum(problem).gains, conventions).table
    return (
        f'the "gain" action reaches {problem.gain_limit:g}, and the optimal gains lie beyond that, '
        f"so no policy could have a gap of 0. {advice_to_reach(table)}"
    )


def advice_to_reach(table: GainTable) -> str:
    """What lets an environment apply these gains uncut."""
    needed = Context(prec=3, rounding=ROUND_UP).create_decimal(table.needed_gain_limit())
    return f'Give the problem gain_limit = {float(needed):g} or more, or use action="control"'


@lru_cache(maxsize=8)
def gap_of_cut_optimum(conventions: Conventions) -> float | None:
    """That of the optimal gains as the action applies them; None if they are then no table."""
    solution = optimum(conventions.problem)
    if (applied := GainPolicy(solution.gains, conventions).applied_gains()) is None:
        return None
    if applied is solution.gains:
        return 0.0
    cut, whole = (solution.value_function.excess_of(k).mean for k in (applied, solution.gains))
    return (cut - whole) / (solution.cost or 1.0)
