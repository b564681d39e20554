"""The figures of a report, computed once for all its formats."""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, get_args

import numpy as np

from iclq_agents.learners.catalogue import is_users
from iclq_agents.offline.fixed_data import behaviour_gap
from iclq_agents.runs.curve import checkpoints, gap_at
from iclq_agents.runs.record import Division, Record
from iclq_agents.studies import agent_regret, statistics
from iclq_agents.studies.protocol import why_unranked
from iclq_agents.studies.results import Results, is_heuristic, is_reference
from iclq_agents.studies.statistics import Estimate, estimate, steps_to_reach, task_median
from iclq_baselines.heuristics import heuristic_gaps
from iclq_baselines.text import percent
from iclq_gym import load_problem
from iclq_gym.model.arrays import Floats
from iclq_gym.tasks import TASKS

_BEHAVIOUR = "behaviour"
_SOLVED = 1e-9  # a smaller gap is rounding, and has no relative error


@dataclass(frozen=True)
class Standing:
    """One agent over the tasks that it ran on."""

    agent: str
    division: Division
    tasks: int
    runs: int
    steps: int  # the budget of each run
    most_steps: int  # that any run took
    steps_counted: bool  # False if any run's are only declared
    score: Estimate
    interquartile_mean: Estimate
    median: Estimate  # of the tasks' means
    regret_score: Estimate | None  # None for a heuristic, and where it is not recorded
    infeasible_share: float | None  # likewise
    steps_to_10_percent: float
    steps_to_1_percent: float
    diverged: int  # the learner broke down, or its policy's cost is infinite
    failed: int
    measuring_error: float  # the most that an interval reaches above its gap, as a share of it

    def to_dict(self) -> dict[str, Any]:
        """The fields, as `--json` gives them."""
        fields = vars(self).items()
        return {k: v._asdict() if isinstance(v, Estimate) else v for k, v in fields}


class Summary:
    """The gaps of some runs by task and agent.

    Attributes:
        ranking: The agents' standings, best first: by score under a protocol, and otherwise by IQM.
        unranked: Those that broke a rule or are a ceiling, each with the reason.
        ceilings: Under adapt-1m, the standings of those that see the belief.
        agents: The names of all, in that order.
        is_offline: Whether their protocol is.
    """

    def __init__(self, results: Results) -> None:
        self.results = results
        self.is_offline = bool(results.protocol and results.protocol.is_offline)
        order = {id: position for position, id in enumerate(TASKS)}
        self.tasks = sorted(results.problems, key=lambda task: (order.get(task, len(order)), task))
        cells: dict[tuple[str, str], list[Record]] = defaultdict(list)
        for record in results.records:
            cells[record.task, record.agent].append(record)
        self.cells = dict(cells)
        self.gaps = {key: np.array([each.gap for each in runs]) for key, runs in cells.items()}
        self.unranked = {
            agent: reason
            for agent in results.agents
            if (reason := why_unranked(self.runs_of(agent), results.protocol))
        }
        self.ceilings = [
            self._standing(agent)
            for agent in results.agents
            if agent not in self.unranked
            and results.protocol
            and results.protocol.is_ceiling(self.runs_of(agent))
        ]
        self.unranked |= {
            each.agent: f"it sees the belief, so its score of {percent(each.score.value)} is "
            "shown as the ceiling"
            for each in self.ceilings
        }
        # Agents that ran on fewer tasks are not comparable with the rest, so they come after them.
        self.ranking = sorted(
            (self._standing(agent) for agent in results.agents if agent not in self.unranked),
            key=lambda each: (
                -each.tasks,
                self.headline(each).value,
                each.median.value,
                each.failed + each.diverged,
            ),
        )
        self.agents = [*(standing.agent for standing in self.ranking), *self.unranked]

    @cached_property
    def learners(self) -> list[str]:
        """The agents that are no heuristics."""
        return [each for each in self.agents if not is_heuristic(self.runs_of(each)[0].algorithm)]

    @cached_property
    def own_agents(self) -> list[str]:
        """Beside the reference results, all that the user trained; otherwise, those they wrote."""
        if any(map(is_reference, self.agents)):
            return [agent for agent in self.learners if not is_reference(agent)]
        return [agent for agent in self.agents if is_users(self.runs_of(agent)[0].algorithm)]

    @cached_property
    def heuristic_gaps(self) -> dict[str, dict[str, float]]:
        """By task and name, whether or not they are among the runs."""
        problems, protocol = self.results.problems, self.results.protocol
        tasks = protocol.tasks if protocol else self.tasks  # also while a study lacks some
        return {task: heuristic_gaps(problems.get(task) or load_problem(task)) for task in tasks}

    @property
    def name_to_beat(self) -> str:
        """Whose gaps the report draws as a line."""
        return _BEHAVIOUR if self.is_offline else "best heuristic"

    @cached_property
    def gaps_to_beat(self) -> dict[str, dict[str, float]]:
        """By task and name: those of the heuristics, or offline that of the behaviour."""
        if not self.is_offline:
            return self.heuristic_gaps
        gaps = {task: behaviour_gap(load_problem(task)) for task in self.heuristic_gaps}
        return {task: {_BEHAVIOUR: gap} for task, gap in gaps.items()}

    @property
    def headline_name(self) -> str:
        """What agents are ranked by."""
        return "score" if self.results.protocol else "IQM gap"

    @property
    def headline_to_beat(self) -> float:
        """That figure for the least of `gaps_to_beat` on each task."""
        if self.results.protocol:
            return self.score_to_beat
        return float(statistics.interquartile_mean(_least_by_task(self.gaps_to_beat)))

    @property
    def score_to_beat(self) -> float:
        """Their score, whatever agents are ranked by."""
        return float(statistics.score(_least_by_task(self.gaps_to_beat)))

    @property
    def score_of_best_heuristics(self) -> float:
        """That of one who takes the best heuristic on each task."""
        return float(statistics.score(_least_by_task(self.heuristic_gaps)))

    @property
    def has_intervals(self) -> bool:
        """Whether any ranked agent has enough seeds for an interval."""
        return any(each.score.low is not None for each in self.ranking)

    def headline(self, standing: Standing) -> Estimate:
        """That figure for an agent."""
        return standing.score if self.results.protocol else standing.interquartile_mean

    def runs_of(self, agent: str) -> list[Record]:
        """On all tasks."""
        return [record for task in self.tasks for record in self.cells.get((task, agent), [])]

    def learned_offline(self, agent: str) -> bool:
        """Whether its runs had a dataset in place of steps."""
        return any(run.offline for run in self.runs_of(agent))

    def runs_by_task(self, agent: str) -> list[list[Record]]:
        """A list for each task that it ran on."""
        return [self.cells[task, agent] for task in self.tasks if (task, agent) in self.cells]

    def division(self, agent: str) -> Division:
        """It is "general" only if all its runs are that show what it used.

        A run that broke down may not have got that far, so it counts only if there is no other.
        """
        runs = self.runs_of(agent)
        divisions = {run.division for run in [run for run in runs if not run.broke_down] or runs}
        return "general" if divisions == {"general"} else "structured"

    def by_division(self, agents: Collection[str] | None = None) -> dict[Division, list[Standing]]:
        """The ranking of these agents, or of all, within each division that has any."""
        chosen = [each for each in self.ranking if agents is None or each.agent in agents]
        within = {
            division: [each for each in chosen if each.division == division]
            for division in get_args(Division)
        }
        return {division: standings for division, standings in within.items() if standings}

    def regret_curve(self, agent: str) -> list[tuple[int, Estimate]]:
        """Its total regret at each checkpoint; empty if that is not recorded."""
        return agent_regret.regret_curve(self.runs_by_task(agent))

    def score_curve(self, agent: str) -> list[tuple[int, Estimate]]:
        """Its score at each checkpoint: the curve of sample efficiency. Offline it has none."""
        cells, curve = self.runs_by_task(agent), []
        if self.learned_offline(agent):
            return []
        for steps in checkpoints(cells[0][0].settings.get("steps", 0)):
            sample = [np.array([gap_at(record, steps) for record in runs]) for runs in cells]
            curve.append((steps, estimate(statistics.score, sample)))
        return curve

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
        """The score on these tasks; None unless the agent ran on them all."""
        sample = self.sample(agent, tasks)
        return float(statistics.score(sample)) if len(sample) == len(tasks) else None

    def chance_to_beat(self, agent: str, rival: str) -> float | None:
        """Over the tasks that both ran on."""
        shared = [task for task in self.tasks if {(task, agent), (task, rival)} <= self.gaps.keys()]
        if agent == rival or not shared:
            return None
        return statistics.chance_to_beat(self.sample(agent, shared), self.sample(rival, shared))

    def _standing(self, agent: str) -> Standing:
        sample, runs = self.sample(agent), self.runs_of(agent)
        failed = sum(record.status == "failed" for record in runs)
        errors = [
            (record.result.high - record.gap) / record.gap
            for record in runs
            if record.result.high is not None and record.gap > _SOLVED
        ]
        return Standing(
            agent=agent,
            division=self.division(agent),
            tasks=len(sample),
            runs=len(runs),
            steps=runs[0].settings.get("steps", 0),
            most_steps=max(record.steps for record in runs),
            steps_counted=all(each.steps_counted or each.status == "failed" for each in runs),
            score=estimate(statistics.score, sample),
            interquartile_mean=estimate(statistics.interquartile_mean, sample),
            median=estimate(statistics.median, sample),
            regret_score=agent_regret.regret_score(self.runs_by_task(agent)),
            infeasible_share=agent_regret.infeasible_share(self.runs_by_task(agent)),
            steps_to_10_percent=task_median([steps_to_reach(record, 0.1) for record in runs]),
            steps_to_1_percent=task_median([steps_to_reach(record, 0.01) for record in runs]),
            diverged=sum(math.isinf(record.gap) for record in runs) - failed,
            failed=failed,
            measuring_error=max(errors, default=0.0),
        )


def _least_by_task(gaps: dict[str, dict[str, float]]) -> list[Floats]:
    return [np.array([min(by_name.values(), default=math.inf)]) for by_name in gaps.values()]
