"""Turns studies into the shipped reference results and the tables of the manual.

New runs are added to the earlier ones, and replace all that their agent made with other settings.

Usage: python scripts/publish_reference.py STUDY...
"""

import gzip
import json
import re
import sys
from collections import Counter
from functools import cache
from pathlib import Path

from iclq_agents.learners.catalogue import AGENTS
from iclq_agents.runs.record import Record
from iclq_agents.runs.train import resolve_settings
from iclq_agents.studies.results import REFERENCE_FILE, Results, load_results, reference_records
from iclq_agents.studies.summary import Summary
from iclq_baselines.heuristics import best_heuristic
from iclq_gym import list_tasks, load_problem
from iclq_gym.atomic import write_atomically
from iclq_scripts.display.table_formats import to_markdown
from iclq_scripts.report.tables import gap_cell, ranking_table

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs" / "results.md"
SEEDS = range(5)
QUICK_COLUMNS = ("agent", "IQM gap", "median gap", "tasks", "steps", "steps to 10%", "diverged")
SHOWN = ("ppo", "scale-free-ppo", "jax-scale-free-ppo", "scale-free-q", "model-based")
HEADLINES = {
    "Box3": "three controls in a box",
    "Slanted1": "constraints that tie controls together",
    "Heavy1": "heavy tails",
    "Heavy3": "much heavier tails, where no agent comes close",
}


def whole_cells(records: list[Record]) -> list[Record]:
    """The runs of the cells that have all their seeds; the manual shows no others."""
    seeds = Counter((record.task, record.agent) for record in records)
    return [record for record in records if seeds[record.task, record.agent] == len(SEEDS)]


def summary_of(records: list[Record]) -> Summary:
    tasks = {record.task for record in records}
    return Summary(Results(records, {task: load_problem(task) for task in tasks}))


def quick_table(records: list[Record]) -> list[list[str]]:
    quick = list_tasks("quick")
    rows = ranking_table(summary_of([record for record in records if record.task in quick]))
    return [[row[rows[0].index(column)] for column in QUICK_COLUMNS] for row in rows]


def short_name(task: str) -> str:
    return task.removeprefix("iclq/").removesuffix("-v0")


def median_cell(summary: Summary, task: str, agent: str) -> str:
    return gap_cell(summary.median_gap(task, agent))


@cache
def heuristic_cell(task: str) -> str:
    return gap_cell(best_heuristic(load_problem(task)).gap.gap)


def every_agent_table(summary: Summary) -> list[list[str]]:
    tasks = list(dict.fromkeys([*list_tasks("paper"), *list_tasks("quick")]))
    rows = [["agent", *map(short_name, tasks)], ["best heuristic", *map(heuristic_cell, tasks)]]
    return rows + [
        [agent, *(median_cell(summary, task, agent) for task in tasks)]
        for agent in AGENTS
        if agent in summary.agents
    ]


def full_table(summary: Summary) -> list[list[str]]:
    rows = [["task", "best heuristic", *SHOWN]]
    for task in summary.tasks:
        cells = (median_cell(summary, task, agent) for agent in SHOWN)
        rows.append([short_name(task), heuristic_cell(task), *cells])
    return rows


def headline_table(summary: Summary) -> list[list[str]]:
    columns = ("best heuristic", "ppo", "scale-free-ppo", "model-based")
    header, *rows = full_table(summary)
    by_task = {row[0]: [row[header.index(name)] for name in columns] for row in rows}
    shown = [[f"{task}: {about}", *by_task[task]] for task, about in HEADLINES.items()]
    return [["task", *columns], *shown]


def fill_in(page: Path, name: str, rows: list[list[str]]) -> None:
    """Put a table between the page's comments `name` and "end"."""
    between = rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
    before, after = re.split(between, page.read_text("utf-8"), maxsplit=1, flags=re.DOTALL)
    write_atomically(page, before + to_markdown(rows) + after)


def check_fit_to_publish(record: Record) -> None:
    """The manual promises finished runs with the default settings, on the first five seeds."""
    run = f"{record.agent} on {record.task}, seed {record.seed}"
    if record.seed not in SEEDS:
        sys.exit(f"{run}: the reference seeds are {SEEDS[0]} to {SEEDS[-1]}")
    if record.settings != resolve_settings(record.agent, {}):
        sys.exit(f"{run}: its settings are not the defaults")
    if record.status == "failed":
        sys.exit(f"{run}: it failed: {record.message}")


def merged_with_shipped(new: list[Record]) -> list[Record]:
    settings = {record.agent: record.settings for record in new}
    repeated = {(record.task, record.agent, record.seed) for record in new}
    kept = [
        record
        for record in reference_records()
        if settings.get(record.agent, record.settings) == record.settings
        and (record.task, record.agent, record.seed) not in repeated
    ]
    return sorted(kept + new, key=lambda record: (record.task, record.agent, record.seed))


def write_reference(records: list[Record]) -> None:
    runs = [record.model_dump(exclude={"checksums"}) for record in records]
    # Six digits are more than a report shows, and make the file a third of the size.
    runs = json.loads(json.dumps(runs), parse_float=lambda text: float(f"{float(text):.6g}"))
    document = json.dumps({"format_version": 1, "runs": runs}, separators=(",", ":"))
    write_atomically(REFERENCE_FILE, gzip.compress(document.encode(), mtime=0))


def write_tables(records: list[Record]) -> None:
    summary = summary_of(records)
    fill_in(PAGE, "quick", quick_table(records))
    fill_in(PAGE, "agents", every_agent_table(summary))
    fill_in(PAGE, "full", full_table(summary))
    fill_in(ROOT / "README.md", "headline", headline_table(summary))


def main(studies: list[Path]) -> None:
    new = load_results(studies).records
    for record in new:
        check_fit_to_publish(record)
    records = merged_with_shipped(new)
    write_reference(records)
    write_tables(whole_cells(records))


if __name__ == "__main__":
    main([*map(Path, sys.argv[1:])])
