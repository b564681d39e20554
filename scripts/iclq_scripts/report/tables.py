"""A report's tables, as rows with the header first."""

import math
import statistics
from typing import Any

from iclq_agents.diagnosis.text import METRICS
from iclq_agents.runs.record import Record
from iclq_agents.studies.statistics import Estimate, steps_to_reach
from iclq_agents.studies.summary import Summary
from iclq_baselines.text import percent


class Cell(str):
    """Text that also carries the number behind it, for sorting and colour."""

    value: float | None

    def __new__(cls, text: str, value: float | None) -> "Cell":
        cell = super().__new__(cls, text)
        cell.value = value
        return cell


def gap_cell(gap: float | None) -> Cell:
    return Cell("-" if gap is None else percent(gap), gap)


def _estimate_cell(estimate: Estimate) -> Cell:
    value, low, high = estimate
    interval = "" if low is None or low == high else f" ({percent(low)} to {percent(high)})"
    return Cell(percent(value) + interval, value)


def _count_cell(count: float) -> Cell:
    return Cell("never" if math.isinf(count) else f"{count:,.0f}", count)


def _own_first(summary: Summary) -> list[str]:
    """The order of a table's columns, whose last ones may be off the screen."""
    return list(dict.fromkeys([*summary.own_agents, *summary.agents]))


def ranking_table(summary: Summary) -> list[list[str]]:
    header = ["agent", "IQM gap", "median gap", "tasks", "runs", "steps", "steps to 10%"]
    rows = [[*header, "steps to 1%", "diverged", "failed", "measuring error"]]
    for score in summary.ranking:
        broken = (score.diverged, score.failed)
        rows.append(
            [
                score.agent,
                *map(_estimate_cell, (score.interquartile_mean, score.median)),
                *map(_count_cell, (score.tasks, score.runs, score.steps)),
                *map(_count_cell, (score.steps_to_10_percent, score.steps_to_1_percent)),
                *(
                    Cell(f"{n} ({n / score.runs:.0%})" if n else "0", n / score.runs)
                    for n in broken
                ),
                Cell(
                    f"{score.measuring_error:.1%}" if score.measuring_error else "exact",
                    score.measuring_error,
                ),
            ]
        )
    return rows


def short_ranking_table(summary: Summary) -> list[list[str]]:
    """What of the ranking fits a terminal. The user's own agents are marked."""
    rows, own = [["agent", "IQM gap", "tasks", "steps", "infinite"]], summary.own_agents
    for score in summary.ranking:
        name = f"> {score.agent}" if score.agent in own else score.agent
        counts = (score.tasks, score.steps, score.diverged + score.failed)
        rows.append([name, _estimate_cell(score.interquartile_mean), *map(_count_cell, counts)])
    return rows


def task_table(summary: Summary) -> list[list[str]]:
    agents = _own_first(summary)
    return [["task", *agents]] + [
        [task, *(gap_cell(summary.median_gap(task, agent)) for agent in agents)]
        for task in summary.tasks
    ]


def family_table(summary: Summary) -> list[list[str]]:
    agents = _own_first(summary)
    return [["family", *agents]] + [
        [family, *(gap_cell(summary.family_score(tasks, agent)) for agent in agents)]
        for family, tasks in summary.families().items()
    ]


def duel_table(summary: Summary) -> list[list[str]]:
    agents = _own_first(summary)
    rows = [["row beats column", *agents]]
    for agent in agents:
        chances = [summary.chance_to_beat(agent, rival) for rival in agents]
        rows.append([agent, *(Cell("-" if p is None else f"{p:.2f}", p) for p in chances)])
    return rows


def diagnosis_table(summary: Summary) -> list[list[str]]:
    """Medians over the runs that have a final diagnosis. With none, it is the header alone."""
    rows = [["task", "agent", "runs", *(metric.label for metric in METRICS)]]
    for (task, agent), runs in summary.cells.items():
        if diagnoses := [run.final_diagnosis for run in runs if run.final_diagnosis]:
            cells = []
            for metric in METRICS:
                values = [getattr(each, metric.field) for each in diagnoses]
                known = [value for value in values if value is not None]
                middle = statistics.median(known) if known else None
                cells.append(Cell(metric.text(middle), middle))
            rows.append([task, agent, _count_cell(len(diagnoses)), *cells])
    return rows


def findings(summary: Summary) -> list[tuple[Record, str]]:
    """For each task and agent with diagnoses, the median run and the finding of its last one."""
    typical = (median_diagnosed_run(runs) for runs in summary.cells.values())
    return [(run, run.final_diagnosis.finding) for run in typical if run and run.final_diagnosis]


def median_run(runs: list[Record]) -> Record:
    """The run with the median gap; of an even number, the better one."""
    return sorted(runs, key=lambda record: record.gap)[(len(runs) - 1) // 2]


def median_diagnosed_run(runs: list[Record]) -> Record | None:
    """The same among the runs that have diagnoses."""
    diagnosed = [run for run in runs if run.diagnoses]
    return median_run(diagnosed) if diagnosed else None


def run_table(summary: Summary) -> list[list[Any]]:
    """The rows of results.csv. Gaps are fractions, and an infinite number is inf."""
    rows: list[list[Any]] = []
    for record in summary.results.records:
        result = record.result
        fields = {
            **record.model_dump(include={"task", "agent", "seed", "status", "steps"}),
            **{
                name: math.inf if (value := getattr(result, name)) is None else value
                for name in ("gap", "low", "high", "cost", "optimal_cost")
            },
            "relative": result.relative,
            "method": result.method,
            "steps_to_10_percent": steps_to_reach(record, 0.1),
            "steps_to_1_percent": steps_to_reach(record, 0.01),
            "seconds": round(record.seconds, 3),
            "gap_seconds": round(record.gap_seconds, 3),
            "message": record.message,
        }
        if not rows:
            rows.append(list(fields))
        rows.append(list(fields.values()))
    return rows
