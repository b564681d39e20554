"""The data behind a report's charts. The page draws a task when it is opened."""

import bisect
import math
from typing import Any

import numpy as np

from iclq_agents.diagnosis.text import METRICS
from iclq_agents.runs.record import Record
from iclq_agents.studies.results import is_heuristic
from iclq_agents.studies.statistics import estimate, interquartile_mean, profile
from iclq_agents.studies.summary import Summary
from iclq_baselines.heuristics import heuristic_gaps
from iclq_baselines.solver.excess import breakdown_axes
from iclq_baselines.solver.solve import optimum
from iclq_scripts.report.tables import median_diagnosed_run, median_run

_LIMITS = np.logspace(-4, 3, 71)
_MOST_SHOWN, _RIVALS = 5, 3  # lines that a chart starts with; rivals come beside the user's own


def chart_data(summary: Summary) -> dict[str, Any]:
    tasks = [_task(summary, task) for task in summary.tasks]
    best_heuristics = [
        np.array([min(task["heuristics"].values(), default=math.inf)]) for task in tasks
    ]
    own = summary.own_agents
    learners = [agent for agent in summary.agents if not is_heuristic(agent)] or summary.agents
    rivals = [agent for agent in learners if agent not in own]
    return {
        "agents": summary.agents,
        "own": own,
        "shown": own[:_MOST_SHOWN] + rivals[: _RIVALS if own else _MOST_SHOWN],
        "scores": [
            {"agent": score.agent, "tasks": score.tasks, **score.interquartile_mean._asdict()}
            for score in summary.ranking
            if score.agent in learners
        ],
        "best_heuristic": estimate(interquartile_mean, best_heuristics).value,
        "limits": _LIMITS,
        "profiles": [profile(summary.sample(agent), _LIMITS).round(4) for agent in summary.agents],
        "tasks": tasks,
    }


def _task(summary: Summary, task: str) -> dict[str, Any]:
    problem = summary.results.problems[task]
    agents = [agent for agent in summary.agents if (task, agent) in summary.cells]
    data = {
        "heuristics": heuristic_gaps(problem),
        "breakdowns": breakdown_axes(1 + len(optimum(problem).value_function.cells)),
        "agents": [_agent(summary.cells[task, agent]) for agent in agents],
    }
    if not problem.system.is_scalar:  # its control cannot be drawn against x
        return data
    optimal = optimum(problem).gains[0, problem.start_regimes.argmax()]
    return data | {"band": problem.stage(0).polytope.bounding_box, "optimal": optimal}


def _agent(runs: list[Record]) -> dict[str, Any]:
    typical = median_run(runs)
    shown = {
        "agent",
        "seed",
        "first_gains",
        *(key for key in Record.model_fields if "excess_by" in key),
    }
    curve = [] if is_heuristic(typical.agent) else _curve(runs)
    more = {"gap": typical.gap, "curve": curve, "diagnosed": _diagnosed(runs)}
    return typical.model_dump(include=shown) | more


def _diagnosed(runs: list[Record]) -> dict[str, Any] | None:
    """One run's figures along training, and its last shares by |x|."""
    if (run := median_diagnosed_run(runs)) is None:
        return None
    fields = {"steps", *(metric.field for metric in METRICS)}
    last = run.diagnoses[-1]
    return last.model_dump(include={"excess_by_size", "data_by_size"}) | {
        "seed": run.seed,
        "points": [point.model_dump(include=fields) for point in run.diagnoses],
        "size_edges": last.size_edges,
    }


def _curve(runs: list[Record]) -> list[list[float]]:
    """Rows of steps and the quartiles of the gap. A run that broke is infinite from then on."""
    rows = []
    for steps, _ in max((record.curve for record in runs), key=len):
        gaps = [_gap_at(record, steps) for record in runs]
        # NumPy's own "midpoint" makes NaN of an infinite gap.
        ends = [np.quantile(gaps, (0.25, 0.5, 0.75), method=end) for end in ("lower", "higher")]
        rows.append([steps, *np.mean(ends, axis=0)])
    return rows


def _gap_at(record: Record, steps: int) -> float:
    position = bisect.bisect_right(record.curve, steps, key=lambda point: point.steps)
    if not record.curve or (record.broke_down and steps > record.steps):
        return math.inf
    gap = record.curve[max(position - 1, 0)].gap
    return math.inf if gap is None else gap
