"""The limits that a solution's residuals must meet, before anyone gets it."""

from iclq_gym.errors import NotConverged

LARGEST_RESIDUAL = 1e-6  # relative
# A value is judged by its own size, unless it is what is left of terms that cancel. Then it has
# their rounding, and counts as at least this share of them. Where a gain cancels the next state,
# that rounding is squared, and the share is the cube of this.
LEAST_JUDGED = 1e-6
# Near instability a small residual at each step adds up to a large error.
SUMMED_RESIDUAL = "Bellman residual over all steps"


def check_residual(name: str, residual: float) -> None:
    """Raise NotConverged unless a relative residual is small. NaN is not."""
    if not residual <= LARGEST_RESIDUAL:
        raise NotConverged(
            f"the solution failed its own check: its {name} is {residual:.2g}, relative, and may "
            f"be {LARGEST_RESIDUAL:g}. Rounding does that to a problem that is nearly degenerate; "
            "a small cost on every state and control usually helps"
        )
