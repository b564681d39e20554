"""Writes the tables of results in the manual and the README, from the shipped runs and searches.

Usage: python scripts/manual/result_tables.py
"""

import re
import statistics
from functools import cache
from pathlib import Path
from typing import Any

from iclq_agents.runs.record import Record
from iclq_agents.studies.results import Results, reference_records
from iclq_agents.studies.summary import Summary
from iclq_agents.tuning.journal import Journal
from iclq_baselines.heuristics import WINDOWS, best_heuristic
from iclq_gym import list_tasks, load_problem
from iclq_gym.atomic import write_atomically
from iclq_gym.formats.files import read_document
from iclq_scripts.display.table_formats import to_markdown
from iclq_scripts.report.tables import gap_cell

ROOT = Path(__file__).parents[2]
STUDIES = {path.stem: read_document(path) for path in (ROOT / "scripts/reference").glob("*.toml")}
AGENTS = [agent for agent in STUDIES["tasks"]["agents"] if agent != "heuristics"]
PROTOCOLS = ("core-100k", "core-1m")
PROTOCOL_AGENTS = STUDIES["core-100k"]["agents"]  # those of core-1m are among them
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
HEADLINES = {
    "Box3": "three controls in a box",
    "Slanted1": "constraints that tie controls together",
    "Heavy1": "heavy tails",
    "Parts2": "four states, under constraints",
    "Matrix2": "four coupled states, with regimes",
}


def summary_of(records: list[Record]) -> Summary:
    tasks = {record.task for record in records}
    return Summary(Results(records, {task: load_problem(task) for task in tasks}))


def short_name(task: str) -> str:
    return task.removeprefix("iclq/").removesuffix("-v0")


def median_cell(summary: Summary, task: str, agent: str) -> str:
    return gap_cell(summary.median_gap(task, agent))


@cache
def heuristic_cell(task: str) -> str:
    return gap_cell(best_heuristic(load_problem(task)).gap.gap)


def task_row(summary: Summary, task: str) -> list[str]:
    return [heuristic_cell(task), *(median_cell(summary, task, agent) for agent in AGENTS)]


def task_table(summary: Summary) -> list[list[str]]:
    return [["task", "best heuristic", *AGENTS]] + [
        [short_name(task), *task_row(summary, task)]
        for task in list_tasks("full") + list_tasks("vector")
    ]


def updates_of(record: Record) -> int:
    """Its steps of gradient descent, or its fits of a model."""
    settings = record.settings
    if "rounds" in settings:
        return int(settings["rounds"])
    if "gradient_steps" in settings:
        return int(record.steps // settings["num_envs"] * settings["gradient_steps"])
    return int(record.steps * settings["n_epochs"] // settings["batch_size"])


def network_of(settings: dict[str, Any]) -> str:
    if "critic_units" in settings:
        return f"homogeneous, from {settings['critic_units']} critic units"
    return " by ".join(map(str, settings.get("net_arch", ["none"])))


def effort_table(records: list[Record]) -> list[list[str]]:
    rows = [["agent", "told the constraint", "steps", "updates", "network", "seconds"]]
    for agent in AGENTS:
        runs = [each for each in records if each.agent == agent]
        first = next(each for each in runs if each.task == "iclq/Box3-v0")
        counts = (f"{count:,}" for count in (first.settings["steps"], updates_of(first)))
        seconds = f"{statistics.median(each.seconds for each in runs):.1f}"
        told = "yes" if first.told_constraint else "no"
        rows.append([agent, told, *counts, network_of(first.settings), seconds])
    return rows


def search_cell(protocol: str, agent: str) -> str:
    journal = Journal.load(ROOT / "scripts" / "tuning" / "searches" / protocol / agent)
    if journal is None:
        return gap_cell(None)
    scores = [trial.score for trial in journal.finished_trials]
    return f"{gap_cell(scores[0])} to {gap_cell(min(scores))}"


def search_table() -> list[list[str]]:
    return [["agent", *PROTOCOLS]] + [
        [agent, *(search_cell(protocol, agent) for protocol in PROTOCOLS)]
        for agent in PROTOCOL_AGENTS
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
    return [["task", "best heuristic", *AGENTS]] + [
        [f"{name}: {about}", *task_row(summary, f"iclq/{name}-v0")]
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
        (results, "tasks", task_table(summary)),
        (results, "effort", effort_table(records)),
        (results, "searches", search_table()),
        (hidden, "memory", memory_table(summary)),
        (readme, "headline", headline_table(summary)),
    ):
        pages[page] = with_table(pages[page], name, rows)
    return pages


if __name__ == "__main__":
    for path, text in updated_pages().items():
        write_atomically(path, text)
