"""PPO on Box3, compiled by JAX and in Stable-Baselines3: each on one thread, with its defaults."""

import time

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from iclq_agents.learners.catalogue import settings_for, start_learner
from iclq_baselines import measure_gap
from iclq_baselines.text import percent, print_table
from iclq_gym import load_problem

PROBLEM = load_problem("iclq/Box3-v0")
AGENTS = ("jax-ppo", "ppo")
SEEDS = range(5)


def train(agent: str, steps: int, seed: int = 0) -> tuple[float, float]:
    """The seconds of training, without any learning curve, and the final gap."""
    started = time.perf_counter()
    learner = start_learner(agent, PROBLEM, seed, settings_for(agent, {"steps": steps}))
    learner.learn()
    taken = time.perf_counter() - started
    return taken, measure_gap(learner.policy, learner.training.scored_env).gap


def main() -> None:
    train("ppo", 10_000)  # loads torch
    jax.config.update("jax_enable_compilation_cache", False)
    results = {
        name: [train(agent, steps) for agent in AGENTS]
        for name, steps in (("1M, with compiling", 1_000_000), ("10M", 10_000_000))
    }
    for name, steps in (("1M", 1_000_000), ("250,000", 250_000)):
        runs = [[train(agent, steps, seed) for agent in AGENTS] for seed in SEEDS]
        results[f"{name}, median"] = np.median(runs, axis=0).tolist()
    rows = []
    for name, ((ours, our_gap), (theirs, their_gap)) in results.items():
        figures = (f"{figure:.1f}" for figure in (ours, theirs, theirs / ours))
        rows.append([name, *figures, percent(our_gap), percent(their_gap)])
    print_table(["steps", "JAX, s", "SB3, s", "times as fast", "JAX's gap", "SB3's gap"], rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
