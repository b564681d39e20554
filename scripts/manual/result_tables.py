"""Writes the tables of results in the manual and the README, from the shipped runs.

Usage: python scripts/manual/result_tables.py
"""

import re
from functools import cache
from pathlib import Path

from iclq_agents.learners.catalogue import AGENTS
from iclq_agents.runs.record import Record
from iclq_agents.studies.results import Results, reference_records
from iclq_agents.studies.summary import Summary
from iclq_baselines.heuristics import WINDOWS, best_heuristic
from iclq_gym import list_tasks, load_problem
from iclq_gym.atomic import write_atomically
from iclq_scripts.display.table_formats import to_markdown
from iclq_scripts.report.tables import gap_cell, ranking_table

ROOT = Path(__file__).parents[2]
QUICK_COLUMNS = ("agent", "IQM gap", "median gap", "tasks", "steps", "diverged")
EVERY_TASK_AGENTS = (
    *("ppo", "scale-free-ppo", "jax-scale-free-ppo"),
    *("scale-free-q", "model-based"),
)
INPUTS = {
    "": "1 frame",
    "-4-frames": "4 frames",
    "-16-frames": "16 frames",
    "-belief": "the belief",
}
MEMORY_ROWS = {  # by the labels of scripts/reference/memory.toml
    **{
        name: (name, "1 outcome" if count == 1 else f"{count} outcomes")
        for name, count in WINDOWS.items()
    },
    **{
        agent + ending: (agent, sees)
        for agent in ("scale-free-ppo", "ppo")
        for ending, sees in INPUTS.items()
    },
    "recurrent-ppo": ("recurrent-ppo", "1 frame, with an LSTM"),
}
HEADLINE_AGENTS = ("ppo", "scale-free-ppo", "model-based")
HEADLINES = {
    "Box3": "three controls in a box",
    "Slanted1": "constraints that tie controls together",
    "Heavy1": "heavy tails",
    "Heavy3": "much heavier tails",
}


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
        if summary.median_gap(tasks[0], agent) is not None
    ]


def task_row(summary: Summary, task: str, agents: tuple[str, ...]) -> list[str]:
    return [heuristic_cell(task), *(median_cell(summary, task, agent) for agent in agents)]


def every_task_table(summary: Summary) -> list[list[str]]:
    return [["task", "best heuristic", *EVERY_TASK_AGENTS]] + [
        [short_name(task), *task_row(summary, task, EVERY_TASK_AGENTS)]
        for task in summary.tasks
        if task not in list_tasks("core") + list_tasks("hidden")
    ]


def memory_table(summary: Summary) -> list[list[str]]:
    tasks = list_tasks("hidden")
    rows = [["policy", "sees", *map(short_name, tasks)]]
    rows.append(["best heuristic", "nothing", *map(heuristic_cell, tasks)])
    return rows + [
        [agent, sees, *(median_cell(summary, task, label) for task in tasks)]
        for label, (agent, sees) in MEMORY_ROWS.items()
    ]


def headline_table(summary: Summary) -> list[list[str]]:
    return [["task", "best heuristic", *HEADLINE_AGENTS]] + [
        [f"{name}: {about}", *task_row(summary, f"iclq/{name}-v0", HEADLINE_AGENTS)]
        for name, about in HEADLINES.items()
    ]


def with_table(text: str, name: str, rows: list[list[str]]) -> str:
    """A page's text with the table between its comments `name` and "end"."""
    between = rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
    before, after = re.split(between, text, maxsplit=1, flags=re.DOTALL)
    return before + to_markdown(rows) + after


def updated_pages() -> dict[Path, str]:
    """The text of each page, with its tables made anew."""
    records = reference_records()
    summary = summary_of(records)
    results, readme = ROOT / "docs" / "results.md", ROOT / "README.md"
    hidden = ROOT / "docs" / "hidden.md"
    pages = {page: page.read_text("utf-8") for page in (results, hidden, readme)}
    for page, name, rows in (
        (results, "quick", quick_table(records)),
        (results, "agents", every_agent_table(summary)),
        (results, "full", every_task_table(summary)),
        (hidden, "memory", memory_table(summary)),
        (readme, "headline", headline_table(summary)),
    ):
        pages[page] = with_table(pages[page], name, rows)
    return pages


if __name__ == "__main__":
    for path, text in updated_pages().items():
        write_atomically(path, text)
