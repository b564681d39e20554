"""Matrices over an infinite horizon: `solve` and an exact gap beside SciPy's solve_discrete_are.

SciPy gets the same A and B, without the noise. With the argument "methods", the dense and the
iterative evaluation of a policy are compared instead.
"""

import sys
from collections.abc import Callable
from unittest.mock import patch

import numpy as np
from scipy.linalg import expm, solve_discrete_are
from timing import peak_megabytes, seconds

from iclq_agents import train
from iclq_baselines import measure_gap, solve
from iclq_baselines.text import print_table
from iclq_gym import Problem

NOISE_TERMS = 3


def law(states: int, seed: int, dt: float | None = None) -> dict[str, object]:
    """A plant with a control for every four states, unstable for seed 0; with dt, a sampled one."""
    rng, controls = np.random.default_rng(seed), max(states // 4, 1)
    A = rng.standard_normal((states, states))
    A *= (1.05 if seed == 0 else 0.6) / np.abs(np.linalg.eigvals(A)).max()
    B = rng.standard_normal((states, controls)) / states**0.5
    C = 0.1 * rng.standard_normal((NOISE_TERMS, states, states)) / states**0.5
    D = 0.1 * rng.standard_normal((NOISE_TERMS, states, controls)) / states**0.5
    if dt is not None:
        A, B, C, D = expm(dt * (A - 0.5 * np.eye(states))), dt * B, dt**0.5 * C, dt**0.5 * D
    return {"kind": "multiplicative", "A": A, "B": B, "C": C, "D": D}


def plant(states: int, regimes: int = 1, dt: float | None = None) -> Problem:
    laws = [law(states, seed, dt) for seed in range(regimes)]
    transition = 0.9 * np.eye(regimes) + 0.1 / regimes
    noise = {"kind": "regimes", "laws": laws, "transition": transition}
    return Problem(horizon="infinite", states=states, cost={"q": 1, "R": 1}, noise=noise)


def solve_and_gap(problem: Problem) -> list[Callable[[], object]]:
    """The gap is that of gains 5% short of the optimal ones, once the optimum is known."""
    gains = 0.95 * solve(problem).gains
    assert 0 < measure_gap(gains, problem, method="exact").gap < np.inf
    return [lambda: solve(problem), lambda: measure_gap(gains, problem)]


def beside_scipy(states: int, dt: float | None) -> list[str]:
    jobs, (A, B) = solve_and_gap(plant(states, dt=dt)), (law(states, 0, dt)[key] for key in "AB")
    scipy, *ours = seconds(
        lambda: solve_discrete_are(A, B, np.eye(states), np.eye(np.shape(B)[1])),
        *jobs,
        rounds=5 if states <= 200 else 1,
    )
    times = [f"{each:.3g}" for each in (scipy, *ours)]
    ratios = [f"{each / scipy:.1f}" for each in ours]
    memory = [f"{peak_megabytes(job):.3g}" for job in jobs]
    return [str(states), str(dt or "-"), *times, *ratios, *memory]


def dense_over_iterative(states: int, regimes: int) -> list[str]:
    def forced(job: Callable[[], object], few_entries: int) -> Callable[[], object]:
        where = "iclq_baselines.solver.matrices.closed_loop._FEW_ENTRIES"
        return patch(where, few_entries)(job)

    jobs = solve_and_gap(plant(states, regimes))
    times = seconds(*(forced(job, few) for job in jobs for few in (10**6, 0)), rounds=3)
    ratios = [
        f"{dense / iterative:.2f}" for dense, iterative in zip(times[::2], times[1::2], strict=True)
    ]
    return [str(states), str(regimes), *ratios]


def model_based_on_a_slow_plant() -> str:
    def training(pole: float) -> Callable[[], object]:
        A, B = np.diag([pole, 0.5]), [[1 - pole], [1]]
        problem = Problem.from_arrays(horizon="infinite", states=2, A=A, B=B, q=1, R=1)
        return lambda: train(problem, "model-based", steps=2000)

    slow, quick = seconds(training(0.9999), training(0.9))
    return f"model-based takes {slow / quick:.1f} times as long with a pole at 0.9999 as at 0.9."


def main() -> None:
    if sys.argv[1:] == ["methods"]:
        sizes = [
            (8, 1),
            (16, 1),
            (24, 1),
            (32, 1),
            (12, 2),
            (24, 2),
            (8, 8),
            (16, 8),
            (4, 64),
            (8, 64),
        ]
        rows = [dense_over_iterative(*size) for size in sizes]
        print_table(["states", "regimes", "solve, dense over iterative", "gap"], rows)
        return
    sizes = [(20, None), (48, None), (48, 0.01), (200, None), (200, 0.01), (480, None)]
    times = ["SciPy, s", "solve, s", "gap, s", "solve / SciPy", "gap / SciPy"]
    rows = [beside_scipy(*size) for size in sizes]
    print_table(["states", "dt", *times, "solve, MB", "gap, MB"], rows)
    print(model_based_on_a_slow_plant())


if __name__ == "__main__":
    main()
