"""A report's tables, as rows with the header first."""

import math
import statistics
from collections.abc import Sequence
from typing import Any

from iclq_agents.diagnosis.text import METRICS
from iclq_agents.runs.budget import SLACK_FOR_A_ROLLOUT
from iclq_agents.runs.record import Record
from iclq_agents.studies.results import REFERENCE_MARK, is_reference
from iclq_agents.studies.statistics import Estimate, steps_to_reach
from iclq_agents.studies.summary import Standing, Summary
from iclq_baselines.text import percent

_TOLD = {True: "the constraint", False: "nothing", None: "not known"}


class Cell(str):
    """Text that also carries the number behind it, for sorting and colour."""

    value: float | None

    def __new__(cls, text: str, value: float | None) -> "Cell":
        cell = super().__new__(cls, text)
        cell.value = value
        return cell


def gap_cell(gap: float | None) -> Cell:
    return Cell("-" if gap is None else percent(gap), gap)


def estimate_cell(estimate: Estimate) -> Cell:
    value, low, high = estimate
    interval = "" if low is None or low == high else f" ({percent(low)} to {percent(high)})"
    return Cell(percent(value) + interval, value)


def _count_cell(count: float) -> Cell:
    return Cell("never" if math.isinf(count) else f"{count:,.0f}", count)


def _own_first(summary: Summary, agents: Sequence[str] | None) -> list[str]:
    """The order of a table's columns, whose last ones may be off the screen. None means all."""
    ordered = dict.fromkeys([*summary.own_agents, *summary.agents])
    return [agent for agent in ordered if agents is None or agent in agents]


def _heading(summary: Summary, agent: str) -> str:
    return f"{agent} (not ranked)" if agent in summary.unranked else agent


def _steps_cell(standing: Standing) -> Cell:
    """The budget, or what a run took if that is well beyond it."""
    steps = standing.most_steps if _is_far_over_budget(standing) else standing.steps
    return Cell(f"{steps:,}", steps)


def _is_far_over_budget(standing: Standing) -> bool:
    return standing.most_steps > (1 + SLACK_FOR_A_ROLLOUT) * standing.steps


def caveats(summary: Summary) -> list[str]:
    """What a reader of the ranking must know, as sentences."""
    notes = [f"{agent} is not ranked: {reason}." for agent, reason in summary.unranked.items()]
    notes += [
        f"{each.agent} took up to {each.most_steps:,} steps, over its budget of {each.steps:,}."
        for each in filter(_is_far_over_budget, summary.ranking)
    ]
    own = (each for each in summary.ranking if each.steps and not is_reference(each.agent))
    if declared := [each.agent for each in own if not each.steps_counted]:
        notes.append(f"The steps of {', '.join(declared)} are declared, and were not counted.")
    if len({standing.tasks for standing in summary.ranking}) > 1:
        notes.append("Agents with fewer tasks come last, and cannot be compared with the others.")
    return notes


def ranking_table(summary: Summary) -> list[list[str]]:
    header = ["agent", "score", "IQM gap", "median gap", "tasks", "runs", "steps", "steps to 10%"]
    rows = [[*header, "steps to 1%", "diverged", "failed", "measuring error"]]
    for each in summary.ranking:
        broken = (each.diverged, each.failed)
        error = f"{each.measuring_error:.1%}" if each.measuring_error else "exact"
        rows.append(
            [
                each.agent,
                *map(estimate_cell, (each.score, each.interquartile_mean, each.median)),
                *map(_count_cell, (each.tasks, each.runs)),
                _steps_cell(each),
                *map(_count_cell, (each.steps_to_10_percent, each.steps_to_1_percent)),
                *(Cell(f"{n} ({n / each.runs:.0%})" if n else "0", n / each.runs) for n in broken),
                Cell(error, each.measuring_error),
            ]
        )
    return rows


def short_ranking_table(summary: Summary) -> list[list[str]]:
    """What of the ranking fits a terminal. The user's own agents are marked."""
    rows = [["agent", summary.headline_name, "tasks", "steps", "infinite"]]
    for each in summary.ranking:
        name = f"> {each.agent}" if each.agent in summary.own_agents else each.agent
        counts = (_count_cell(each.tasks), _steps_cell(each), str(each.diverged + each.failed))
        rows.append([name, estimate_cell(summary.headline(each)), *counts])
    return rows


def paper_ranking_table(summary: Summary, agents: Sequence[str]) -> list[list[str]]:
    """What of the ranking fits a column of a paper. A protocol's steps go into its caption."""
    rows = [["agent", f"{summary.headline_name} (95% interval)", "steps"]]
    for each in summary.ranking:
        if each.agent in agents:
            some = f", {each.tasks} tasks" if each.tasks < len(summary.tasks) else ""
            name = each.agent.replace(REFERENCE_MARK, " (ref.)") + some
            figure = estimate_cell(summary.headline(each)).replace("% to ", "--")
            rows.append([name, figure, _steps_cell(each)])
    rows.append(["best heuristic by task", gap_cell(summary.headline_of_best_heuristics), "0"])
    return [row[:2] for row in rows] if summary.results.protocol else rows


def _frames_of(record: Record) -> str:
    frames = record.settings.get("frames", 1)
    return "" if frames == 1 else f", {frames} frames"


def conditions_table(summary: Summary) -> list[list[str]]:
    """What each learner was free to choose. Runs that lack a record of it are left out."""
    choices = ("observation", "action", "mapping", "wrappers", "infeasibility penalty")
    rows = [["agent", *choices, "told", "steps"]]
    for agent in summary.learners:
        described = [
            (
                env.observation + _frames_of(record),
                *(env.action, env.mapping, ", ".join(env.wrappers) or "none"),
                f"{record.settings.get('infeasibility_penalty', 0):g}",
                _TOLD[record.told_constraint],
                "counted" if record.steps_counted else "declared",
            )
            for record in summary.runs_of(agent)
            if (env := record.environment) is not None
        ]
        if described:
            columns = zip(*described, strict=True)
            rows.append([agent, *(" or ".join(dict.fromkeys(each)) for each in columns)])
    return rows


def task_table(summary: Summary, agents: Sequence[str] | None = None) -> list[list[str]]:
    agents = _own_first(summary, agents)
    return [["task", *(_heading(summary, agent) for agent in agents)]] + [
        [task, *(gap_cell(summary.median_gap(task, agent)) for agent in agents)]
        for task in summary.tasks
    ]


def family_table(summary: Summary, agents: Sequence[str] | None = None) -> list[list[str]]:
    """A protocol's tasks are one family, whose score the ranking has, so it gets no rows."""
    agents = _own_first(summary, agents)
    families = {} if summary.results.protocol else summary.families()
    return [["family", *agents]] + [
        [family, *(gap_cell(summary.family_score(tasks, agent)) for agent in agents)]
        for family, tasks in families.items()
    ]


def duel_table(summary: Summary, agents: Sequence[str]) -> list[list[str]]:
    agents = _own_first(summary, agents)
    headings = [_heading(summary, agent) for agent in agents]
    rows = [["row beats column", *headings]]
    for agent, heading in zip(agents, headings, strict=True):
        chances = [summary.chance_to_beat(agent, rival) for rival in agents]
        rows.append([heading, *(Cell("-" if p is None else f"{p:.2f}", p) for p in chances)])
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


def run_table(records: Sequence[Record]) -> list[Sequence[Any]]:
    """The rows of results.csv. Gaps are fractions, and an infinite number is inf."""
    rows: list[dict[str, Any]] = []
    for record in records:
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
            **record.model_dump(include={"algorithm", "protocol", "steps_counted"}),
        }
        rows.append(fields)
    return [list(rows[0]), *(list(fields.values()) for fields in rows)]
