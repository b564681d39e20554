"""Logs the gap during anyone's SB3 training."""

import math
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback

from iclq_agents.diagnosis.diagnoser import Diagnoser
from iclq_agents.diagnosis.result import Diagnosis
from iclq_baselines import Gap, measure_gap
from iclq_gym.errors import warn_user


class GapCallback(BaseCallback):
    """Measures the model's gap at intervals and at the end of `learn`.

    The model's logger gets gap/gap, gap/low and gap/high, and so does TensorBoard if the model has
    `tensorboard_log`.

    Args:
        every: The steps between two measurements.
        diagnose: Whether to add a diagnosis to each, logged as diagnosis/critic_bias and so on. One
            that cannot be made gives a warning, and training goes on.
        **options: Those of `measure_gap`, such as `paths`.

    Attributes:
        curve: The pairs (steps, Gap) of the latest run. It goes on if the same model learns more
            with `reset_num_timesteps=False`, and otherwise starts anew.

    Examples:
        >>> from stable_baselines3 import PPO
        >>> callback = GapCallback(every=128)
        >>> _ = PPO("MlpPolicy", make_sb3_env("iclq/Box3-v0", 8), n_steps=16).learn(256, callback)
        >>> [steps for steps, gap in callback.curve]
        [128, 256]
    """

    def __init__(self, every: int = 10_000, *, diagnose: bool = False, **options: Any) -> None:
        super().__init__()
        self.every, self.diagnose, self.options = every, diagnose, options
        self.curve: list[tuple[int, Gap]] = []
        self._diagnoser = Diagnoser(log=self._record)
        self._measured_model: BaseAlgorithm | None = None

    @property
    def diagnoses(self) -> list[tuple[int, Diagnosis]]:
        """The pairs (steps, Diagnosis) that go with the curve."""
        return [(point.steps, point) for point in self._diagnoser.points]

    @property
    def _last_steps(self) -> int:
        return next((steps for steps, _ in reversed(self.curve)), 0)

    def _on_training_start(self) -> None:
        if self.model is not self._measured_model or self.model.num_timesteps < self._last_steps:
            self.curve, self._diagnoser.points, self._measured_model = [], [], self.model

    def _on_step(self) -> bool:
        if self.num_timesteps >= self.every + self._last_steps:
            self._measure()
        return True

    def _on_training_end(self) -> None:
        self._measure()

    def _measure(self) -> None:
        result = measure_gap(self.model, self.training_env, **self.options)
        self.curve = [(steps, gap) for steps, gap in self.curve if steps != self.num_timesteps]
        self.curve.append((self.num_timesteps, result))
        self.logger.record("gap/infinite", int(math.isinf(result.gap)))
        if math.isfinite(result.gap):
            for name in ("gap", "low", "high"):
                self.logger.record(f"gap/{name}", getattr(result, name))
        if self.diagnose:
            self._diagnoser.add(self.num_timesteps, self.model, self.training_env)
            if self._diagnoser.failure:
                warn_user(f"no diagnosis was made: {self._diagnoser.failure}")
        self.logger.dump(self.num_timesteps)

    def _record(self, steps: int, metrics: dict[str, float]) -> None:
        for name, value in metrics.items():
            self.logger.record(name, value)
