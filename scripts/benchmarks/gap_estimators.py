"""The default estimator beside the plain average, and how often a wide interval holds."""

import gymnasium as gym
import numpy as np

from iclq_agents import train
from iclq_baselines import measure_gap


def compare_on_a_trained_policy() -> None:
    run = train("iclq/Box3-v0", "ppo")
    tilted, plain = (run.measure(method=method) for method in ("tilted", "plain"))
    print(f"PPO on Box3 has a gap of {tilted.gap:.2%}.")
    ratio = ((plain.high - plain.low) / (tilted.high - tilted.low)) ** 2
    print(f"For the same interval the plain average needs {ratio:,.0f} times the paths.")


def compare_on_heavy_tails() -> None:
    def constant(observations: np.ndarray) -> np.ndarray:
        return np.zeros((len(observations), 8))

    exact = measure_gap(constant, gym.make("iclq/Heavy2-v0", observation="scale_free")).gap
    for method in ("tilted", "plain"):
        results = [
            measure_gap(constant, "iclq/Heavy2-v0", seed, method=method) for seed in range(200)
        ]
        errors = [abs(result.gap / exact - 1) for result in results]
        covered = np.mean([result.low <= exact <= result.high for result in results])
        print(
            f"Heavy2, exact gap {exact:,.0%}, {method}: median error {np.median(errors):.2%}, "
            f"worst {max(errors):.2%}, coverage {covered:.1%}"
        )


def cover_with_wide_intervals(task: str) -> None:
    """This network has no exact gap, so the mean of all the estimates stands in for it."""
    run = train(task, "ppo", seed=1)  # the interval was fitted to other seeds
    results = [run.measure(seed=seed) for seed in range(1001, 1301)]
    mean = np.mean([result.gap for result in results])
    below = np.median([1 - result.low / result.gap for result in results])
    above = np.median([result.high / result.gap - 1 for result in results])
    covered = np.mean([result.low <= mean <= result.high for result in results])
    too_low = np.mean([result.high < mean for result in results])
    print(
        f"PPO on {task}, mean gap {mean:.3%}: intervals from -{below:.0%} to +{above:.0%}, "
        f"coverage {covered:.1%}, wholly below the mean {too_low:.1%}"
    )


if __name__ == "__main__":
    compare_on_a_trained_policy()
    compare_on_heavy_tails()
    for task in ("ShakenPendulum", "Probing1", "Threshold"):
        cover_with_wide_intervals(task)
