"""Warns where a gap is right, but unlikely to be the one that the user means."""

from dataclasses import replace
from functools import lru_cache

from iclq_baselines.policies.gain_policy import GainPolicy
from iclq_baselines.policies.tables import GainTable
from iclq_baselines.solver.solution import Solution
from iclq_baselines.solver.solve import optimum
from iclq_gym.envs.conventions import Conventions
from iclq_gym.envs.mappings import CLOSEST, RADIAL
from iclq_gym.errors import warn_user

_REACHABLE = 1e-7  # float32 actions leave the optimal gains a smaller gap than this
_REACHABLE_RADIALLY = 1e-3  # that mapping never quite reaches the boundary
_FAR_BETTER = 10  # times less excess cost


def warn_if_out_of_reach(conventions: Conventions) -> None:
    """Warn if no action of the environment means the optimal control."""
    if message := _out_of_reach(conventions):
        warn_user(message)


def warn_if_cut(policy: GainPolicy) -> None:
    """Warn if the action makes another policy of a table, unless it does so of the optimal one."""
    if policy.applied_gains() is None and not _out_of_reach(policy.conventions):
        warn_user(
            "the action space cuts this table of gains, and the gap is that of what is left. For "
            f"the table's own, set gain_limit above {policy.table.needed_gain_limit():.4g} in the "
            'problem, or use action="control"'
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


@lru_cache(maxsize=8)
def _out_of_reach(conventions: Conventions) -> str | None:
    solution = optimum(conventions.problem)
    policy, loss = GainPolicy(solution.gains, conventions), ""
    if (applied := policy.applied_gains()) is not None:
        cut, whole = (solution.value_function.excess_of(k).mean for k in (applied, solution.gains))
        gap = (cut - whole) / (solution.cost or 1.0)
        if not gap > (_REACHABLE_RADIALLY if conventions.mapping == RADIAL.name else _REACHABLE):
            return None
        loss = f", and cut to it has a gap of {gap:.3g}"
    if conventions.mapping == RADIAL.name and not _out_of_reach(
        replace(conventions, mapping=CLOSEST)
    ):
        return (
            f'the optimal gain lies where "radial" stops short of the boundary{loss}; narrow the '
            "box of gains, as by a lower gain_limit, or use another mapping"
        )
    return (
        f"the optimal gain lies outside what the action space can reach{loss}; set gain_limit "
        f"above {policy.table.needed_gain_limit():.4g} in the problem"
    )
