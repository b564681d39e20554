"""Vector states: a step beside a scalar one, and the estimated gap beside the exact one."""

import time

import gymnasium as gym
import numpy as np
from env_speed import stepper
from threadpoolctl import threadpool_limits
from timing import seconds

from iclq_baselines import heuristic, measure_gap
from iclq_baselines.text import print_table
from iclq_gym import Problem

PARTS = (2, 4, 16, 32)
SEEDS = 100


def step_ratios(task: str, num_envs: int) -> list[str]:
    """The time of a step of m mixed copies of a task, over m times that of the task itself."""
    mixed = [Problem(parts=[{"task": task, "copies": m}], mixing={"seed": 0}) for m in PARTS]
    jobs = [stepper("iclq/Custom-v0", num_envs, 30, problem=each) for each in (task, *mixed)]
    scalar, *others = seconds(*jobs, rounds=9)
    return [f"{taken / scalar / m:.2f}" for taken, m in zip(others, PARTS, strict=True)]


def accuracy(task: str, name: str) -> list[str]:
    """The heuristic is passed as a plain function, so that its table is not seen."""
    env = gym.make(task)
    policy = heuristic(name, env)
    exact, errors, covered, times = measure_gap(policy, env).gap, [], 0, []
    for seed in range(SEEDS):
        start = time.perf_counter()
        result = measure_gap(lambda observations: policy(observations), env, seed)
        times.append(time.perf_counter() - start)
        errors.append(result.gap / exact - 1)
        covered += result.low <= exact <= result.high
    error = np.sqrt(np.mean(np.square(errors)))
    return [f"{exact:.1%}", f"{error:.2%}", f"{covered / SEEDS:.0%}", f"{np.median(times):.2f}"]


def main() -> None:
    rows = [
        [task, num_envs, *step_ratios(task, num_envs)]
        for task in ("Box3", "Slanted1", "Regimes1")
        for num_envs in (256, 4096)
    ]
    print_table(["part", "envs", *(f"{m} parts" for m in PARTS)], rows)
    cases = [
        ("iclq/Parts3-v0", "greedy"),
        ("iclq/HeavyParts3-v0", "greedy"),
        ("iclq/HeavyParts3-v0", "nearest-zero"),
        ("iclq/Matrix4-v0", "certainty-equivalent"),
    ]
    with threadpool_limits(1):
        rows = [[*case, *accuracy(*case)] for case in cases]
    print_table(["task", "policy", "exact gap", "RMS error", "covered", "seconds"], rows, labels=2)


if __name__ == "__main__":
    main()
