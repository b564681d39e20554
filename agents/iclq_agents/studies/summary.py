"""The figures of a report, computed once for all its formats."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from iclq_agents.learners.catalogue import is_users
from iclq_agents.runs.record import Record
from iclq_agents.studies import statistics
from iclq_agents.studies.results import Results, is_heuristic, is_reference
from iclq_agents.studies.statistics import Estimate, estimate, steps_to_reach, task_median
from iclq_gym.model.arrays import Floats
from iclq_gym.tasks import TASKS

_SOLVED = 1e-9  # a smaller gap is rounding, and has no relative error
_FAMILY_RANGE = (1e-5, 10.0)  # so that one solved or hopeless task does not decide a family


@dataclass(frozen=True)
class Score:
    """One agent over the tasks that it ran on."""

    agent: str
    tasks: int
    runs: int
    steps: int  # the budget of each run
    interquartile_mean: Estimate
    median: Estimate
    steps_to_10_percent: float
    steps_to_1_percent: float
    diverged: int  # the learner broke down, or its policy's cost is infinite
    failed: int
    measuring_error: float  # the widest half-interval of any one finite gap, as a share of it

    def to_dict(self) -> dict[str, Any]:
        """The fields, as `--json` gives them."""
        fields = vars(self).items()
        return {k: v._asdict() if isinstance(v, Estimate) else v for k, v in fields}


class Summary:
    """The gaps of some runs by task and agent, and the agents' `ranking`."""

    def __init__(self, results: Results) -> None:
        self.results = results
        order = {id: position for position, id in enumerate(TASKS)}
        self.tasks = sorted(results.problems, key=lambda task: (order.get(task, len(order)), task))
        cells: dict[tuple[str, str], list[Record]] = defaultdict(list)
        for record in results.records:
            cells[record.task, record.agent].append(record)
        self.cells = dict(cells)
        self.gaps = {key: np.array([each.gap for each in runs]) for key, runs in cells.items()}
        # Agents that ran on fewer tasks are not comparable with the rest, so they come after them.
        self.ranking = sorted(
            map(self._score, results.agents),
            key=lambda score: (
                -score.tasks,
                score.interquartile_mean.value,
                score.median.value,
                score.failed + score.diverged,
            ),
        )
        self.agents = [score.agent for score in self.ranking]

    @property
    def own_agents(self) -> list[str]:
        """Beside the reference results, all that the user trained; otherwise, those they wrote."""
        if any(map(is_reference, self.agents)):
            return [each for each in self.agents if not (is_reference(each) or is_heuristic(each))]
        return list(filter(is_users, self.agents))

    def sample(self, agent: str, tasks: list[str] | None = None) -> list[Floats]:
        """An agent's gaps on each of these tasks that it ran on; by default on all."""
        chosen = self.tasks if tasks is None else tasks
        return [self.gaps[task, agent] for task in chosen if (task, agent) in self.gaps]

    def median_gap(self, task: str, agent: str) -> float | None:
        """Over seeds; None if the agent did not run on the task."""
        return task_median(self.gaps[task, agent]) if (task, agent) in self.gaps else None

    def families(self) -> dict[str, list[str]]:
        """The tasks by family. Those that are not registered are "custom"."""
        families = defaultdict(list)
        for task in self.tasks:
            families[TASKS[task].family if task in TASKS else "custom"].append(task)
        return dict(families)

    def family_score(self, tasks: list[str], agent: str) -> float | None:
        """The geometric mean of the tasks' median gaps; None unless the agent ran on them all."""
        medians = [gap for task in tasks if (gap := self.median_gap(task, agent)) is not None]
        if len(medians) < len(tasks):
            return None
        return float(np.exp(np.log(np.clip(medians, *_FAMILY_RANGE)).mean()))

    def chance_to_beat(self, agent: str, rival: str) -> float | None:
        """Over the tasks that both ran on."""
        shared = [task for task in self.tasks if {(task, agent), (task, rival)} <= self.gaps.keys()]
        if agent == rival or not shared:
            return None
        return statistics.chance_to_beat(self.sample(agent, shared), self.sample(rival, shared))

    def _score(self, agent: str) -> Score:
        sample = self.sample(agent)
        runs = [record for task in self.tasks for record in self.cells.get((task, agent), [])]
        failed = sum(record.status == "failed" for record in runs)
        errors = [
            (record.result.high - record.gap) / record.gap
            for record in runs
            if record.result.high is not None and record.gap > _SOLVED
        ]
        return Score(
            agent=agent,
            tasks=len(sample),
            runs=len(runs),
            steps=runs[0].settings.get("steps", 0),
            interquartile_mean=estimate(statistics.interquartile_mean, sample),
            median=estimate(statistics.median, sample),
            steps_to_10_percent=task_median([steps_to_reach(record, 0.1) for record in runs]),
            steps_to_1_percent=task_median([steps_to_reach(record, 0.01) for record in runs]),
            diverged=sum(math.isinf(record.gap) for record in runs) - failed,
            failed=failed,
            measuring_error=max(errors, default=0.0),
        )
