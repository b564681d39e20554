"""Logs the gap during anyone's SB3 training."""

import math
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from iclq_baselines import Gap, measure_gap


class GapCallback(BaseCallback):
    """Measures the model's gap every `every` steps and at the end.

    `curve` collects (steps, Gap). The model's logger gets gap/gap, gap/low and gap/high, and so
    does TensorBoard if the model has `tensorboard_log`. `options` go to measure_gap.
    """

    def __init__(self, every: int = 10_000, **options: Any) -> None:
        super().__init__()
        self.every, self.options = every, options
        self.curve: list[tuple[int, Gap]] = []

    def _on_step(self) -> bool:
        if self.num_timesteps >= self.every + (self.curve[-1][0] if self.curve else 0):
            self._measure()
        return True

    def _on_training_end(self) -> None:
        self._measure()

    def _measure(self) -> None:
        result = measure_gap(self.model, self.training_env, **self.options)
        self.curve = [point for point in self.curve if point[0] != self.num_timesteps]
        self.curve.append((self.num_timesteps, result))
        self.logger.record("gap/infinite", int(math.isinf(result.gap)))
        if math.isfinite(result.gap):
            for name in ("gap", "low", "high"):
                self.logger.record(f"gap/{name}", getattr(result, name))
        self.logger.dump(self.num_timesteps)
