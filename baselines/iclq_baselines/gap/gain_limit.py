"""Whether the "gain" action can reach the optimum, against which every gap is measured."""

from decimal import ROUND_UP, Context
from functools import lru_cache

from iclq_baselines.policies.gain_policy import GainPolicy
from iclq_baselines.policies.tables import GainTable
from iclq_baselines.solver.solve import optimum
from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.envs.interface import default_options
from iclq_gym.envs.mappings import RADIAL
from iclq_gym.errors import InputError, warn_user
from iclq_gym.problem import Problem

_REACHABLE = 1e-7  # float32 actions leave the optimal gains a smaller gap than this
_REACHABLE_RADIALLY = 1e-3  # that mapping never quite reaches the boundary


def require_optimum_uncut(problem: Problem) -> None:
    """Raise InputError, with the limit that is needed, if `gain_limit` cuts off the optimum."""
    if reason := why_optimum_is_cut(problem):
        raise InputError(f"gain_limit: {reason}")


def check_what_is_cut(env_options: EnvOptions, table_policy: GainPolicy | None) -> None:
    """Say so if the action cannot reach the optimum, or cuts a table of gains.

    Raises:
        InputError: If it does both, since then even the optimal gains would seem poor.
    """
    if not env_options.action_map.is_relative:
        return
    problem = env_options.problem
    if reason := why_optimum_is_cut(problem):
        if table_policy and table_policy.table.needed_gain_limit() > problem.gain_limit:
            require_optimum_uncut(problem)
        warn_user(f"gain_limit: {reason}")
    elif table_policy and table_policy.applied_gains() is None:
        warn_user(
            "the action space cuts this table of gains, and the gap is that of what is left. "
            f"{_advice_to_reach(table_policy.table)}"
        )
    elif env_options.mapping == RADIAL.name:
        _warn_if_short_of_boundary(env_options)


def _warn_if_short_of_boundary(env_options: EnvOptions) -> None:
    if (gap := _gap_of_cut_optimum(env_options) or 0.0) > _REACHABLE_RADIALLY:
        warn_user(
            'the optimal gain lies where "radial" stops short of the boundary, and cut to it has a '
            f"gap of {gap:.3g}; narrow the box of gains, as by a lower gain_limit, or use another "
            "mapping"
        )


def why_optimum_is_cut(problem: Problem) -> str | None:
    """How `gain_limit` cuts off the optimum and what to do about it; None if it does not."""
    env_options = default_options(problem)
    loss = _gap_of_cut_optimum(env_options)
    if loss is not None and not loss > _REACHABLE:
        return None
    table = GainPolicy(optimum(problem).gains, env_options).table
    return (
        f'the "gain" action reaches {problem.gain_limit:g}, and the optimal gains lie beyond that, '
        f"so no policy could have a gap of 0. {_advice_to_reach(table)}"
    )


def _advice_to_reach(table: GainTable) -> str:
    """What lets an environment apply these gains uncut."""
    needed = Context(prec=3, rounding=ROUND_UP).create_decimal(table.needed_gain_limit())
    return (
        f"Give the problem gain_limit = {float(needed):g} or more. A policy or an agent that can "
        'give controls may use action="control" instead'
    )


@lru_cache(maxsize=8)
def _gap_of_cut_optimum(env_options: EnvOptions) -> float | None:
    """That of the optimal gains as the action applies them; None if they are then no table."""
    solution = optimum(env_options.problem)
    if (applied := GainPolicy(solution.gains, env_options).applied_gains()) is None:
        return None
    if applied is solution.gains:
        return 0.0
    cut, whole = (solution.value_function.excess_of(k).mean for k in (applied, solution.gains))
    return (cut - whole) / (solution.cost or 1.0)
