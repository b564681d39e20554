"""Writes the problems that the agents are tuned on. None of them is a registered task.

Usage: python scripts/tuning/problems.py FOLDER
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from iclq_baselines import generate_problem, solve
from iclq_baselines.heuristics import best_heuristic
from iclq_gym import Problem

SEEDS = range(1000, 1050)  # of these, the one that is hardest for the heuristics is taken


def investor(seed: int) -> Problem:
    """A portfolio without shorting, whose three assets' returns follow a Markov chain."""
    rng = np.random.default_rng(seed)
    returns = 0.01 + 0.07 * rng.standard_normal((6, 3))
    problem = Problem.from_arrays(
        horizon=4,
        A=1.0,
        B=returns.round(3),
        transition=rng.dirichlet(np.full(6, 3.0), 6),
        R=1e-5,
        q=0.0,
        terminal=1.0,
        lower=0.0,
        start={"x": [-1.0], "regime": 0},
    )
    return problem.replace(gain_limit=float(np.ceil(max(1.25 * solve(problem).gains.max(), 1))))


KINDS: dict[str, Callable[[int], Problem]] = {
    "slanted": partial(generate_problem, like="iclq/Slanted1-v0"),
    "regimes": partial(generate_problem, like="iclq/Regimes1-v0"),
    "heavy": partial(generate_problem, like="iclq/Heavy1-v0"),
    "infinite": partial(
        generate_problem, horizon="infinite", drift=0.4, deviation=0.5, penalty=0.3
    ),
    "investor": investor,
    "parts": partial(generate_problem, like="iclq/Parts2-v0"),
}


def main(folder: Path) -> None:
    for name, make in KINDS.items():
        problem = max(map(make, SEEDS), key=lambda each: best_heuristic(each).gap.gap)
        problem.save(folder / f"{name}.json")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
