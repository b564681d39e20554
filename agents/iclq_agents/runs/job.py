"""What decides a run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from iclq_agents.learners.agent import Agent
from iclq_agents.learners.catalogue import is_users, start_learner
from iclq_agents.learners.learner import Learner
from iclq_baselines.gap.gain_limit import require_optimum_uncut
from iclq_gym.problem import Problem


@dataclass(frozen=True)
class Job:
    """A run that is still to be made. Its settings are whole: no default is added to them."""

    task: str  # the problem's name
    problem: Problem
    agent: Agent
    seed: int
    settings: dict[str, Any]
    diagnose: bool = False  # it changes what is recorded, and nothing that is learned
    protocol: str | None = None
    source_digest: str | None = None  # of its agent, as that was when the job was planned

    def check_gain_limit(self) -> None:
        """Raise InputError if its action cannot reach the optimum.

        A user's agent may choose another action than its settings have, so its `Training` asks.
        """
        if not is_users(self.agent.name) and self.settings.get("action") == "gain":
            require_optimum_uncut(self.problem)

    def start_learner(
        self, on_report: Callable[[int, Any], None] = lambda steps, policy: None
    ) -> Learner:
        """Its learner, before any step.

        Raises:
            InputError: If that refuses the problem or the settings.
        """
        given = (self.agent.name, self.problem, self.seed, self.settings, on_report)
        return start_learner(*given, protocol=self.protocol, code=self.agent.user_code())
