"""Diagnoses a learner at the points of its curve."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

from iclq_agents.diagnosis.diagnose import diagnose
from iclq_agents.diagnosis.result import Diagnosis, DiagnosisPoint
from iclq_agents.diagnosis.text import metrics_to_log
from iclq_gym.errors import InputError, NotConverged

Log = Callable[[int, dict[str, float]], None]  # steps so far, and metrics by name


class Diagnoser:
    """Keeps one run's diagnoses. One that cannot be made is left out, and never ends the run."""

    def __init__(self, earlier: Sequence[DiagnosisPoint] = (), log: Log | None = None) -> None:
        self.points, self._log = list(earlier), log
        self.failure: str | None = None  # why the latest one is missing, if it is
        self._latest: Diagnosis | None = None

    def add(self, steps: int, policy: Any, env: Any) -> None:
        """Diagnose the policy as it is after so many steps."""
        self.examine(policy, env)
        self.keep_for(steps)

    def examine(self, policy: Any, env: Any) -> None:
        """Diagnose the policy as it is now."""
        try:
            # The gap gives any warning about the policy and its environment.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                self._latest, self.failure = diagnose(policy, env), None
        except (InputError, NotConverged) as error:
            self._latest, self.failure = None, str(error)

    def keep_for(self, steps: int) -> None:
        """Let the latest diagnosis stand for the point at so many steps."""
        self.points = [point for point in self.points if point.steps < steps]
        if self._latest is not None:
            self.points.append(DiagnosisPoint(steps=steps, **self._latest.model_dump()))
            if self._log is not None:
                self._log(steps, metrics_to_log(self._latest))
