"""Warns where a gap is right, but unlikely to be the one that the user means."""

from iclq_baselines.policies.tables import GainTable
from iclq_baselines.solver.solution import Solution
from iclq_gym.errors import warn_user

_FAR_BETTER = 10  # times less excess cost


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
