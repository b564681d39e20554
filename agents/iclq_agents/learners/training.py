"""All that a learner is given: environments, a budget, and a way to report its progress."""

from collections.abc import Callable
from typing import Any, TypeVar

import gymnasium as gym

from iclq_gym.envs.single import IclqEnv
from iclq_gym.model.arrays import Floats
from iclq_gym.problem import Problem

_Env = TypeVar("_Env")


class Training:
    """The argument of a user's own algorithm: `def train(training) -> policy`.

    Policies are scored on the environment that was made last, or on the one given to `score_on`.
    """

    def __init__(
        self,
        problem: Problem,
        seed: int,
        settings: dict[str, Any],
        on_report: Callable[[int, Any], None] = lambda steps, policy: None,
    ) -> None:
        self.seed, self.settings = seed, settings
        self.steps: int = settings["steps"]
        self.discount, self.horizon = problem.discount, problem.horizon
        self.steps_done = 0
        self.last_policy: Any = None
        self._problem, self._on_report = problem, on_report
        self._modes = {key: settings[key] for key in ("observation", "action")}
        self.scored_env: Any = IclqEnv(problem, **self._modes)

    def make_env(self, **options: Any) -> gym.Env[Any, Any]:
        return self.score_on(gym.make("iclq/Custom-v0", **self._arguments(options)))

    def make_vec(self, num_envs: int, **options: Any) -> gym.vector.VectorEnv:
        return self.score_on(gym.make_vec("iclq/Custom-v0", num_envs, **self._arguments(options)))

    def score_on(self, env: _Env) -> _Env:
        """Name the wrapped environment whose observations and actions the policy uses."""
        self.scored_env = env
        return env

    def report(self, steps: int, policy: Any) -> None:
        """Offer the current policy. Call it often: a gap is measured only when one is due."""
        self.steps_done, self.last_policy = steps, policy
        self._on_report(steps, policy)

    def polytopes(self) -> list[tuple[Floats, Floats]]:
        """(H, d) for each step, or a single pair if it never changes."""
        polytopes = [stage.polytope for stage in self._problem.stages]
        return [
            (each.H, each.d) for each in (polytopes if len({*polytopes}) > 1 else polytopes[:1])
        ]

    def _arguments(self, options: dict[str, Any]) -> dict[str, Any]:
        return {"problem": self._problem} | self._modes | options
