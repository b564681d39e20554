"""How often a report's 95% intervals over seeds hold the true figure, in simulated studies.

Usage: python scripts/benchmarks/interval_coverage.py [STATISTIC...]   All take 8 minutes.
"""

import sys
from collections import defaultdict
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from iclq_agents.studies import statistics
from iclq_agents.studies.results import reference_records
from iclq_scripts.display.table_formats import to_markdown

TASKS, SEEDS = (1, 2, 3, 10), (2, 3, 4, 5, 7, 10, 20)
STUDIES = 400
STATISTICS = {
    "score": statistics.score,
    "IQM": statistics.interquartile_mean,
    "median": statistics.median,
}
_QUANTILES = (np.arange(2000) + 0.5) / 2000  # stand for all the seeds that there are


class Laws(NamedTuple):
    """A log-normal gap on each task, which is infinite in some share of the runs."""

    centres: np.ndarray
    spreads: np.ndarray
    diverging: float = 0.0

    def gaps(self, quantiles: np.ndarray) -> list[np.ndarray]:
        """Those at these quantiles, by task."""
        normal = special.ndtri(np.minimum(quantiles / (1 - self.diverging), 1))
        return list(np.exp(self.centres[:, None] + self.spreads[:, None] * normal))

    def truth(self, name: str) -> float:
        """The statistic with infinitely many seeds."""
        if name == "median":
            means = np.exp(self.centres + self.spreads**2 / 2)
            return np.inf if self.diverging else float(np.median(means))
        return float(STATISTICS[name](self.gaps(_QUANTILES)))


def log_normal(rng: np.random.Generator, tasks: int) -> Laws:
    """Seeds differ by a factor of e, and so do tasks."""
    return Laws(rng.normal(-3, 1, tasks), np.ones(tasks))


def diverging(rng: np.random.Generator, tasks: int) -> Laws:
    """The same, and one run in ten diverges."""
    return log_normal(rng, tasks)._replace(diverging=0.1)


def like_the_reference(rng: np.random.Generator, tasks: int) -> Laws:
    """Fitted to one agent's runs under a protocol, on some of its tasks."""
    fits = _reference_fits()[rng.integers(len(_reference_fits()))]
    return Laws(*rng.choice(fits, tasks, replace=tasks > len(fits)).T)


@cache
def _reference_fits() -> list[np.ndarray]:
    logs: dict = defaultdict(lambda: defaultdict(list))
    for run in reference_records():
        if run.protocol and np.isfinite(run.gap):
            logs[run.protocol, run.agent][run.task].append(np.log(run.gap))
    return [
        np.array([(np.mean(each), np.std(each, ddof=1)) for each in by_task.values() if each[1:]])
        for by_task in logs.values()
    ]


def coverage(
    name: str, draw_laws: Callable[..., Laws], tasks: int, seeds: int, studies: int
) -> float:
    """That of the report's interval; where it gives none, of the plain bootstrap's."""
    rng, statistic, held = np.random.default_rng([tasks, seeds]), STATISTICS[name], 0
    for _ in range(studies):
        laws = draw_laws(rng, tasks)
        sample = laws.gaps(rng.random((tasks, seeds)))
        _, low, high = statistics.estimate(statistic, sample)
        if low is None or high is None:
            low, high = statistics.bootstrap(statistic, sample)
        held += low <= laws.truth(name) <= high
    return held / studies


def main(names: list[str]) -> None:
    print(f"The least and the most over {TASKS} tasks, of {STUDIES} studies each:")
    rows = [["statistic", "gaps", *(f"{seeds} seeds" for seeds in SEEDS)]]
    for name in names:
        for laws in (log_normal, like_the_reference, diverging):
            shares = [[coverage(name, laws, t, seeds, STUDIES) for t in TASKS] for seeds in SEEDS]
            cells = (f"{min(each):.0%} to {max(each):.0%}" for each in shares)
            rows.append([name, laws.__name__.replace("_", " "), *cells])
    print(to_markdown(rows))


if __name__ == "__main__":
    main(sys.argv[1:] or list(STATISTICS))
