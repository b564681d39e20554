"""From `ppo` to `scale-free-ppo`, one difference at a time.

Usage: python scripts/benchmarks/ablation.py
"""

from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np
import torch
from loky import get_reusable_executor
from over_seeds import median_and_range
from stable_baselines3 import PPO

from iclq_agents import Training
from iclq_agents.learners.catalogue import settings_for
from iclq_agents.sb3.learner import Sb3Learner
from iclq_agents.sb3.log_ppo import cost_from_log
from iclq_agents.sb3.scale_free import ScaleFreePPO, _ScaleFreeRolloutBuffer
from iclq_baselines import measure_gap
from iclq_gym import load_problem
from iclq_scripts.display.table_formats import to_markdown

SEEDS = range(5)
# Their horizons are finite, so the critics below never have to value an episode that was cut.
TASKS = ("Slanted1", "Heavy1", "Regimes2")


class PlainCritic(_ScaleFreeRolloutBuffer):
    """PPO's own GAE, with each transition's discount."""

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        goes_on = np.vstack([self.episode_starts[1:], dones]) == 0
        later = last_values.cpu().numpy().ravel()
        for step in reversed(range(self.buffer_size)):
            self.returns[step] = self.rewards[step] + self.discounts[step] * goes_on[step] * later
            later = self.values[step] + self.gae_lambda * (self.returns[step] - self.values[step])
        self.advantages = self.returns - self.values


class AbsoluteAdvantages(_ScaleFreeRolloutBuffer):
    """A critic of the log cost, with advantages in units of cost."""

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        self.advantages *= cost_from_log(self.values).astype(np.float32)


class WithBuffer(ScaleFreePPO):
    """It keeps the `rollout_buffer_class` that it is given."""

    def _setup_model(self) -> None:
        PPO._setup_model(self)


class Stage(NamedTuple):
    algorithm: str
    settings: dict[str, Any]


STOCK, SCALE_FREE = "stable_baselines3:PPO", "ablation:WithBuffer"
FIRST, LAST = settings_for("ppo", {}), settings_for("scale-free-ppo", {})
UNPENALISED = LAST | {"rollout_buffer_kwargs": {}}
# A critic of the cost itself needs the normalised rewards that `ppo` has.
NORMALISED = UNPENALISED | {key: FIRST[key] for key in ("normalize_reward", "reward_memory")}
STAGES = {
    "ppo": Stage(STOCK, FIRST),
    "the other's hyperparameters": Stage(STOCK, NORMALISED | {"observation": "features"}),
    "the observation scale_free": Stage(STOCK, NORMALISED),
    "costs divided by x^2": Stage(SCALE_FREE, NORMALISED | {"rollout_buffer_class": PlainCritic}),
    "a critic of the log cost": Stage(
        SCALE_FREE, UNPENALISED | {"rollout_buffer_class": AbsoluteAdvantages}
    ),
    "relative advantages": Stage("iclq_agents.sb3:ScaleFreePPO", UNPENALISED),
    "a penalty outside the box": Stage("iclq_agents.sb3:ScaleFreePPO", LAST),
}


def gap_of(stage: Stage, task: str, seed: int) -> float:
    training = Training(load_problem(task), seed, stage.settings)
    learner = Sb3Learner(training, stage.algorithm, scale_free=stage.algorithm != STOCK)
    learner.learn()
    return measure_gap(learner.policy, training.scored_env).gap


def cell(runs: list[Future[float]]) -> str:
    gaps = [run.result() for run in runs]
    return median_and_range(gaps)


def main() -> None:
    pool = get_reusable_executor()
    runs = {
        name: [[pool.submit(gap_of, stage, task, seed) for seed in SEEDS] for task in TASKS]
        for name, stage in STAGES.items()
    }
    rows = [[name, *map(cell, by_task)] for name, by_task in runs.items()]
    print(to_markdown([["each row adds", *TASKS], *rows]))


if __name__ == "__main__":
    main()
