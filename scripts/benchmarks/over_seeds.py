"""How the benchmarks of agents show the gaps of several seeds."""

import statistics

from iclq_baselines.text import percent


def median_and_range(gaps: list[float]) -> str:
    """The median gap, with the least and the largest."""
    return f"{percent(statistics.median(gaps))} ({percent(min(gaps))} to {percent(max(gaps))})"
