"""A report's tables, as rows with the header first."""

import statistics
from collections.abc import Sequence

from iclq_agents.diagnosis.text import METRICS
from iclq_agents.runs.record import Record
from iclq_agents.studies.results import REFERENCE_MARK
from iclq_agents.studies.summary import Standing, Summary
from iclq_scripts.display.table_formats import OneColumn
from iclq_scripts.report.cells import (
    NOT_RECORDED,
    Cell,
    count_cell,
    estimate_cell,
    gap_cell,
    heading,
    own_first,
    regret_cells,
    steps_cell,
)

_TYPICAL_LENGTH = 0.75  # of the longest episode; the end of the budget cuts some short
_TOLD = {True: "the constraint", False: "nothing", None: "not known"}


def ranking_table(summary: Summary) -> list[list[str]]:
    """All the figures of the ranking, the best agent first."""
    header = ["agent", "division", "score", "IQM gap", "median gap", "regret score"]
    header += ["infeasible steps", "tasks", "runs", "steps", "steps to 10%", "steps to 1%"]
    rows = [[*header, "diverged or unstable", "failed", "measuring error"]]
    for each in summary.ranking:
        broken = (each.diverged, each.failed)
        error = f"{each.measuring_error:.1%}" if each.measuring_error else "exact"
        rows.append(
            [
                each.agent,
                each.division,
                *map(estimate_cell, (each.score, each.interquartile_mean, each.median)),
                *regret_cells(summary, each),
                *map(count_cell, (each.tasks, each.runs)),
                steps_cell(each),
                *map(count_cell, (each.steps_to_10_percent, each.steps_to_1_percent)),
                *(Cell(f"{n} ({n / each.runs:.0%})" if n else "0", n / each.runs) for n in broken),
                Cell(error, each.measuring_error),
            ]
        )
    return rows


def short_ranking_table(summary: Summary) -> list[list[str]]:
    """What of the ranking fits a terminal, by division. The user's own agents are marked."""
    rows = [["agent", summary.headline_name, "tasks", "steps", "infinite"]]
    for division, standings in summary.by_division().items():
        rows.append([f"{division.capitalize()} agents:", "", "", "", ""])
        for each in standings:
            name = f"{'>' if each.agent in summary.own_agents else ' '} {each.agent}"
            counts = (count_cell(each.tasks), steps_cell(each), str(each.diverged + each.failed))
            rows.append([name, estimate_cell(summary.headline(each)), *counts])
    return rows


def paper_ranking_table(summary: Summary, agents: Sequence[str]) -> OneColumn:
    """What of the ranking fits a column of a paper, by division.

    A protocol's steps go into its caption, which leaves room for any regret scores.
    """
    divisions = summary.by_division(agents)
    shown = [each for standings in divisions.values() for each in standings]
    has_interval = any(summary.headline(each).low is not None for each in shown)
    has_steps = summary.results.protocol is None
    columns = 3 if has_steps or any(each.regret_score for each in shown) else 2
    headline = summary.headline_name + (" (95% interval)" if has_interval else "")
    rows = [["agent", headline, "steps" if has_steps else "regret"]]
    for division, standings in divisions.items():
        rows.append([f"{division.capitalize()} agents"])
        rows += [_paper_row(summary, each, has_steps) for each in standings]
    best = gap_cell(summary.headline_to_beat)
    if "structured" not in divisions:  # the heuristics know the problem
        rows.append(["Structured agents"])
    rows.append([f"{summary.name_to_beat} by task", best, "0" if has_steps else "-"])
    if summary.ceilings:
        rows += [["Ceilings"], *(_paper_row(summary, each, has_steps) for each in summary.ceilings)]
    return OneColumn(row[:columns] for row in rows)


def _paper_row(summary: Summary, standing: Standing, has_steps: bool) -> list[str]:
    some = f", {standing.tasks} tasks" if standing.tasks < len(summary.tasks) else ""
    name = standing.agent.replace(REFERENCE_MARK, " (ref.)") + some
    figure = estimate_cell(summary.headline(standing)).replace("% to ", "\N{EN DASH}")
    if has_steps:
        return [name, figure, steps_cell(standing)]
    regret, _ = regret_cells(summary, standing)
    return [name, figure, regret if regret.value is None else gap_cell(regret.value)]


def conditions_table(summary: Summary) -> list[list[str]]:
    """What each learner was free to choose. Runs that lack a record of it are left out."""
    choices = ("observation", "action", "mapping", "wrappers", "infeasibility penalty")
    rows = [["agent", *choices, "told", "steps", "iclq-gym", "episode length", "division"]]
    for agent in summary.learners:
        runs = [record for record in summary.runs_of(agent) if record.environment is not None]
        described = [
            (
                env.observation + _frames_of(record),
                *(env.action, env.mapping, ", ".join(env.wrappers) or "none"),
                f"{record.settings.get('infeasibility_penalty', 0):g}",
                _told(record),
                _how_counted(record),
                record.versions.get("iclq-gym", NOT_RECORDED),
            )
            for record in runs
            if (env := record.environment) is not None
        ]
        if described:
            cells = (" or ".join(dict.fromkeys(each)) for each in zip(*described, strict=True))
            rows.append([agent, *cells, _episode_length(summary, runs), summary.division(agent)])
    return rows


def _frames_of(record: Record) -> str:
    frames = record.settings.get("frames", 1)
    return "" if frames == 1 else f", {frames} frames"


def _how_counted(record: Record) -> str:
    if record.offline:
        return "offline"
    return "counted" if record.steps_counted else "declared"


def _told(record: Record) -> str:
    if record.told_regime:
        return "the constraint and the regime" if record.told_constraint else "the regime"
    return _TOLD[record.told_constraint]


def _episode_length(summary: Summary, runs: list[Record]) -> str:
    """The longest training episode on the tasks with an infinite horizon, if there are any.

    Regret for each episode falls with their length, so the mean is added where it is far less.
    """
    runs = [run for run in runs if summary.results.problems[run.task].horizon is None]
    runs = [run for run in runs if not run.broke_down] or runs
    lengths = [run.episode_steps for run in runs if run.episode_steps is not None]
    if len(lengths) < len(runs):  # None means no limit only where its environments were watched
        return "no limit" if all(run.options_used for run in runs) else NOT_RECORDED
    if not lengths:
        return "-"
    means = (run.regret.steps / run.regret.episodes for run in runs if run.regret)
    least_mean, longest = min(means, default=max(lengths)), count_cell(max(lengths))
    is_typical = least_mean >= _TYPICAL_LENGTH * max(lengths)
    return longest if is_typical else f"{longest}, but {least_mean:.1f} on average"


def task_table(summary: Summary, agents: Sequence[str] | None = None) -> list[list[str]]:
    """Offline, the behaviour has a column too."""
    agents, name = own_first(summary, agents), summary.name_to_beat
    rows = [["task", *(heading(summary, agent) for agent in agents), *[name] * summary.is_offline]]
    for task in summary.tasks:
        gaps = [summary.median_gap(task, agent) for agent in agents]
        gaps += [summary.gaps_to_beat[task][name]] if summary.is_offline else []
        rows.append([task, *map(gap_cell, gaps)])
    return rows


def family_table(summary: Summary, agents: Sequence[str] | None = None) -> list[list[str]]:
    """A protocol's tasks are one family, whose score the ranking has, so it gets no rows."""
    agents = own_first(summary, agents)
    families = {} if summary.results.protocol else summary.families()
    return [["family", *(heading(summary, agent) for agent in agents)]] + [
        [family, *(gap_cell(summary.family_score(tasks, agent)) for agent in agents)]
        for family, tasks in families.items()
    ]


def duel_table(summary: Summary, agents: Sequence[str]) -> list[list[str]]:
    agents = own_first(summary, agents)
    headings = [heading(summary, agent) for agent in agents]
    rows = [["row beats column", *headings]]
    for agent, name in zip(agents, headings, strict=True):
        chances = [summary.chance_to_beat(agent, rival) for rival in agents]
        rows.append([name, *(Cell("-" if p is None else f"{p:.2f}", p) for p in chances)])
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
            rows.append([task, agent, count_cell(len(diagnoses)), *cells])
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
