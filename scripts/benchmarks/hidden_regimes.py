"""Hidden regimes and probing: the bounds, a step beside one with the regime shown, and gaps."""

import sys
import time
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
from env_speed import stepper
from gymnasium.wrappers import FrameStackObservation
from threadpoolctl import threadpool_limits
from timing import seconds

from iclq_baselines import generate_problem, measure_gap, solve
from iclq_baselines.text import print_table
from iclq_gym import list_tasks, load_problem

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from hidden_cases import walked_hidden_cost  # it shares no code with the estimator

FRAMES, SEEDS, WALKED_STEPS = 3, 100, 5


def bounds_and_steps(task: str) -> list[str]:
    problem = load_problem(task)
    solve(problem.replace(horizon=1))  # loads the kernels
    start = time.perf_counter()
    solution = solve(problem)
    taken, (low, high) = time.perf_counter() - start, solution.cost_bounds
    row = [task, f"{len(solution.beliefs):,}", f"{high / low - 1:.1e}", f"{taken:.1f}"]
    for num_envs, steps in ((1, 3000), (256, 300), (4096, 60)):
        pair = (problem, problem.with_regime_shown())
        jobs = (stepper("iclq/Custom-v0", num_envs, steps, problem=each) for each in pair)
        hidden, shown = seconds(*jobs, rounds=15)
        row.append(f"{hidden / shown:.2f}")
    return row


def frame_stack_accuracy() -> str:
    """A policy that pushes against the sum of the last few B, on the first steps of Hidden1."""
    problem = load_problem("iclq/Hidden1-v0").replace(horizon=WALKED_STEPS)
    box = problem.with_regime_shown().stage(0).polytope
    centre, half_width = (box.upper + box.lower) / 2, (box.upper - box.lower) / 2

    def on_frames(frames: np.ndarray) -> np.ndarray:
        return np.tanh(-0.5 * frames[:, -1, :1] * frames[:, :, -2:].sum(axis=1))

    def control(xs: list[float], outcomes: list[tuple[float, ...]]) -> np.ndarray:
        total = sum((np.array(outcome[1:]) for outcome in outcomes[-FRAMES:]), np.zeros(2))
        return abs(xs[-1]) * (centre + half_width * np.tanh(-0.5 * np.sign(xs[-1]) * total))

    walked = walked_hidden_cost(problem, control) / solve(problem).cost - 1
    env = FrameStackObservation(
        gym.make("iclq/Custom-v0", problem=problem), FRAMES, padding_type="zero"
    )
    results = [measure_gap(on_frames, env, seed) for seed in range(SEEDS)]
    worst = max(abs(result.gap / walked - 1) for result in results)
    covered = sum(result.low <= walked <= result.high for result in results)
    return f"A walk gives {walked:.2%}. Worst error {worst:.2%}; {covered} of {SEEDS} cover it."


def many_outcomes() -> str:
    """An estimated gap with 400 outcomes, beside the same with the regime shown."""
    ratios = []
    for task in ("Hidden1", "Hidden4"):
        hidden = generate_problem(0, like=task, scenarios=400, horizon=12)
        jobs = (
            partial(measure_gap, lambda seen: np.tanh(-0.3 * seen[:, [0, 0]]), problem)
            for problem in (hidden, hidden.with_regime_shown())
        )
        ratios.append(np.divide(*seconds(*jobs, rounds=3)))
    return "400 outcomes: {:.1f} times as long with two regimes, {:.1f} with three.".format(*ratios)


def main() -> None:
    with threadpool_limits(1):
        rows = [bounds_and_steps(task) for task in list_tasks("hidden") + list_tasks("probing")]
        steps = [f"step of {count}" for count in (1, 256, 4096)]
        print_table(["task", "beliefs", "width", "seconds", *steps], rows)
        print(frame_stack_accuracy())
        print(many_outcomes())


if __name__ == "__main__":
    main()
