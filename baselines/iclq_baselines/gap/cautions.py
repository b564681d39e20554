"""Warns where a gap is right, but unlikely to be the one that the user means."""

from iclq_baselines.gap.reach import advice_to_reach, gap_of_cut_optimum, why_out_of_reach
from iclq_baselines.policies.gain_policy import GainPolicy
from iclq_baselines.policies.tables import GainTable
from iclq_baselines.solver.solution import Solution
from iclq_gym.envs.conventions import Conventions
from iclq_gym.envs.mappings import RADIAL
from iclq_gym.errors import InputError, warn_user

_REACHABLE_RADIALLY = 1e-3  # that mapping never quite reaches the boundary
_FAR_BETTER = 10  # times less excess cost


def check_reach(conventions: Conventions, table_policy: GainPolicy | None) -> None:
    """Say so if the action cannot reach the optimum, or cuts a table of gains.

    Raises:
        InputError: If it does both, since then even the optimal gains would seem poor.
    """
    if not conventions.action_map.is_relative:
        return
    problem = conventions.problem
    if reason := why_out_of_reach(problem):
        if table_policy and table_policy.table.needed_gain_limit() > problem.gain_limit:
            raise InputError(f"gain_limit: {reason}")
        warn_user(f"gain_limit: {reason}")
    elif table_policy and table_policy.applied_gains() is None:
        warn_user(
            "the action space cuts this table of gains, and the gap is that of what is left. "
            f"{advice_to_reach(table_policy.table)}"
        )
    elif conventions.mapping == RADIAL.name:
        _warn_if_short_of_boundary(conventions)


def _warn_if_short_of_boundary(conventions: Conventions) -> None:
    if (gap := gap_of_cut_optimum(conventions) or 0.0) > _REACHABLE_RADIALLY:
        warn_user(
            'the optimal gain lies where "radial" stops short of the boundary, and cut to it has a '
            f"gap of {gap:.3g}; narrow the box of gains, as by a lower gain_limit, or use another "
            "mapping"
        )


def warn_if_sign_is_reversed(solution: Solution, table: GainTable) -> None:
    """Warn if the other sign would be far better than these gains, and than no control."""
    if (other := table.mistaken_for(solution.gains)) is None:
        return
    choices = (table.gains, other.gains, 0 * table.gains)
    given, reverse, none = (solution.value_function.excess_of(each).mean for each in choices)
    if _FAR_BETTER * reverse < min(given, none):
        warn_user(
            "gains: the array means u = K x, and -K would be far better. If it is an LQR gain for "
            "u = -K x, pass -K"
        )
