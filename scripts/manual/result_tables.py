"""Writes the tables of results in the manual and the README, from the shipped runs and searches.

Usage: python scripts/manual/result_tables.py
"""

import json
import math
import re
import statistics
from functools import cache
from pathlib import Path
from typing import Any

from iclq_agents.learners.agent import split_label
from iclq_agents.ope.metrics import Metrics
from iclq_agents.runs.record import Record
from iclq_agents.runs.train import task_name
from iclq_agents.studies.protocol import Protocol
from iclq_agents.studies.results import Results, reference_records
from iclq_agents.studies.statistics import Estimate, estimate, uncapped_score
from iclq_agents.studies.summary import Standing, Summary
from iclq_agents.tuning.journal import Journal
from iclq_baselines.heuristics import WINDOWS, best_heuristic
from iclq_gym import list_tasks, load_problem
from iclq_gym.atomic import write_atomically
from iclq_gym.formats.files import read_document
from iclq_scripts.display.table_formats import to_markdown
from iclq_scripts.report.cells import estimate_cell, gap_cell, heading

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
STUDIES = {path.stem: read_document(path) for path in (ROOT / "scripts/reference").glob("*.toml")}
AGENTS = [agent for agent in STUDIES["tasks"]["agents"] if agent != "heuristics"]
EXPERIMENTS = ROOT / "scripts" / "reference" / "experiments"
ESTIMATES = EXPERIMENTS / "ope.json"
SEARCHES = ROOT / "scripts" / "tuning" / "searches"
PROTOCOLS = ("core-100k", "core-1m")
ABLATION_ROWS = {  # by the labels of ablation.toml, between two shipped agents
    "ppo": "ppo",
    "hyperparameters": "the settings of scale-free-ppo",
    "scale-free-observation": "the scale-free observation",
    "divided-costs": "costs divided by x²",
    "log-critic": "a critic of the log cost",
    "relative-advantages": "relative advantages",
    "scale-free-ppo": "a penalty on actions beyond ±1",
}
INPUTS = {
    "": "1 frame",
    "-4-frames": "4 frames",
    "-16-frames": "16 frames",
    "-belief": "the belief",
}
# By the labels of scripts/reference/memory.toml: a policy's name, and what it sees.
MEMORY_AGENTS = {
    **{
        agent + ending: (agent, sees)
        for agent in ("scale-free-ppo", "ppo")
        for ending, sees in INPUTS.items()
    },
    "recurrent-ppo": ("recurrent-ppo", "1 frame, with an LSTM"),
}
MEMORY_RULES = {
    "hidden": {
        name: (name, "1 outcome" if count == 1 else f"{count} outcomes")
        for name, count in WINDOWS.items()
    },
    "probing": {
        **{name: (name, "the belief") for name in ("cautious", "likeliest", "thompson")},
        "last-1": ("last-1", "1 step"),
    },
}
DESCRIPTIONS = {  # for the README
    "ppo": "Stable-Baselines3",
    "sac": "Stable-Baselines3",
    "td3": "Stable-Baselines3",
    "trpo": "sb3-contrib",
    "crossq": "sb3-contrib",
    "log-ppo": "PPO with a critic of the log cost",
    "jax-sac": "SAC with a critic of the log cost",
    "scale-free-ppo": "PPO on costs divided by the squared state",
    "homogeneous-dpg": "networks that scale with the state",
    "model-based": "fits a model and solves it",
}


def summary_of(records: list[Record], protocol: str | None) -> Summary:
    """That of the runs under this protocol, or under none."""
    runs = [record for record in records if record.protocol == protocol]
    problems = {task: load_problem(task) for task in {record.task for record in runs}}
    return Summary(Results(runs, problems, Protocol.named(protocol) if protocol else None))


def short_name(task: str) -> str:
    return task.removeprefix("iclq/").removesuffix("-v0")


def median_cell(summary: Summary, task: str, agent: str) -> str:
    return gap_cell(summary.median_gap(task, agent))


@cache
def best_heuristic_gap(task: str) -> float:
    return best_heuristic(load_problem(task)).gap.gap


def heuristic_cell(task: str) -> str:
    return gap_cell(best_heuristic_gap(task))


def task_table(summary: Summary, tasks: list[str], agents: list[str]) -> list[list[str]]:
    rows = [["task", "best heuristic", *agents]]
    for task in tasks:
        medians = (median_cell(summary, task, agent) for agent in agents)
        rows.append([short_name(task), heuristic_cell(task), *medians])
    return rows


def updates_of(record: Record) -> int:
    """How many batches it learned from, or how many models it fitted."""
    settings, steps = record.settings, record.steps
    if "rounds" in settings:
        return int(settings["rounds"])
    if "gradient_steps" in settings:
        rounds = (steps - settings.get("learning_starts", 0)) // settings["num_envs"]
        return int(rounds * settings["gradient_steps"])
    rollout = settings["num_envs"] * settings["n_steps"]
    rollouts, batches = steps // rollout, math.ceil(rollout / settings["batch_size"])
    if "n_critic_updates" in settings:  # TRPO's actor takes one step on each whole rollout
        return int(rollouts * (1 + batches * settings["n_critic_updates"]))
    return int(rollouts * batches * settings["n_epochs"])


def network_of(settings: dict[str, Any]) -> str:
    if "critic_units" in settings:
        return f"homogeneous; critic of {settings['critic_units']} units"
    return " by ".join(map(str, settings.get("net_arch", ["none"])))


def regret_cell(standing: Standing) -> str:
    return gap_cell(standing.regret_score.value if standing.regret_score else None)


def score_table(summary: Summary) -> list[list[str]]:
    header = ["agent", "division", "score (95% interval)", "regret score", "infeasible steps"]
    rows = [[*header, "updates", "network", "seconds"]]
    for standing in summary.ranking:
        runs = summary.runs_of(standing.agent)
        seconds = statistics.median(each.seconds for each in runs)
        effort = (f"{updates_of(runs[0]):,}", network_of(runs[0].settings), f"{seconds:.1f}")
        score = estimate_cell(standing.score)
        training = (regret_cell(standing), gap_cell(standing.infeasible_share))
        rows.append([standing.agent, standing.division, score, *training, *effort])
    return rows


def small_protocol_table(summary: Summary) -> list[list[str]]:
    """Each task's median gaps, and beneath them the scores."""
    standings = [*summary.ranking, *summary.ceilings]
    rows = [["task", summary.name_to_beat, *(heading(summary, each.agent) for each in standings)]]
    for task in summary.tasks:
        medians = (median_cell(summary, task, each.agent) for each in standings)
        to_beat = min(summary.gaps_to_beat[task].values())
        rows.append([short_name(task), gap_cell(to_beat), *medians])
    scores = (estimate_cell(each.score) for each in standings)
    rows.append(["division", "-", *(each.division for each in standings)])
    rows.append(["score (95% interval)", gap_cell(summary.score_to_beat), *scores])
    if not summary.is_offline:
        rows.append(["regret score", "-", *map(regret_cell, standings)])
    return rows


def estimator_table() -> list[list[str]]:
    rows = [["estimator", "relative error", "rank correlation", "selection loss"]]
    for entry in json.loads(ESTIMATES.read_text("utf-8"))["estimators"]:
        error, correlation, loss = (Estimate(**entry["overall"][name]) for name in Metrics._fields)
        ranks = "{:.2f} ({:.2f} to {:.2f})".format(*correlation)
        rows.append([entry["estimator"], estimate_cell(error), ranks, estimate_cell(loss)])
    return rows


def critic_table(summary: Summary) -> list[list[str]]:
    names = STUDIES["critics"]["tasks"]
    rows = [["critic", *names]]
    for label, settings in STUDIES["critics"]["settings"].items():
        # The score of a single task is its median.
        samples = (summary.sample(label, [task_name(name)]) for name in names)
        medians = (estimate_cell(estimate(uncapped_score, sample)) for sample in samples)
        rows.append([settings["critic"], *medians])
    return rows


def range_cell(summary: Summary, task: str, agent: str) -> str:
    """The median gap, with the least and the largest."""
    gaps = summary.gaps[task, agent]
    return f"{median_cell(summary, task, agent)} ({gap_cell(min(gaps))} to {gap_cell(max(gaps))})"


def ablation_table(summary: Summary) -> list[list[str]]:
    names = read_document(EXPERIMENTS / "ablation.toml")["tasks"]
    return [["each row adds", *names]] + [
        [added, *(range_cell(summary, task_name(name), label) for name in names)]
        for label, added in ABLATION_ROWS.items()
    ]


def mapping_table(summary: Summary) -> list[list[str]]:
    study = read_document(EXPERIMENTS / "mappings.toml")
    agents = dict(map(split_label, study["agents"]))
    labels = {
        (settings["mapping"], settings["infeasibility_penalty"], agents[label]): label
        for label, settings in study["settings"].items()
    }
    columns = [(agent, name) for name in study["tasks"] for agent in dict.fromkeys(agents.values())]
    rows = [["mapping", "penalty", *map(", ".join, columns)]]
    for mapping, penalty in dict.fromkeys((mapping, penalty) for mapping, penalty, _ in labels):
        cells = (
            range_cell(summary, task_name(name), labels[mapping, penalty, agent])
            for agent, name in columns
        )
        rows.append([mapping, f"{penalty:g}", *cells])
    return rows


def search_cell(protocol: str, agent: str) -> str:
    journal = Journal.load(SEARCHES / protocol / agent)
    if journal is None:
        return gap_cell(None)
    scores = [trial.score for trial in journal.finished_trials]
    return f"{gap_cell(scores[0])} to {gap_cell(min(scores))}"


def search_table() -> list[list[str]]:
    protocols = (*PROTOCOLS, "adapt-1m", "offline-100k")
    agents = (path.name for name in protocols for path in sorted((SEARCHES / name).iterdir()))
    return [["agent", *protocols]] + [
        [agent, *(search_cell(protocol, agent) for protocol in protocols)]
        for agent in dict.fromkeys(agents)
    ]


def memory_table(summary: Summary, family: str) -> list[list[str]]:
    tasks = list_tasks(family)
    rows = [["policy", "sees", *map(short_name, tasks)]]
    rows.append(["best memoryless heuristic", "nothing", *map(heuristic_cell, tasks)])
    return rows + [
        [agent, sees, *(median_cell(summary, task, label) for task in tasks)]
        for label, (agent, sees) in (MEMORY_RULES[family] | MEMORY_AGENTS).items()
    ]


def headline_cells(summary: Summary, agent: str) -> list[str]:
    """Its score and its regret score, if it ran under that protocol."""
    standing = next((each for each in summary.ranking if each.agent == agent), None)
    return [gap_cell(standing.score.value), regret_cell(standing)] if standing else ["-", "-"]


def headline_table(summaries: list[Summary]) -> list[list[str]]:
    """By division, in the order of the first protocol's ranking."""
    figures = [cell for protocol in PROTOCOLS for cell in (f"{protocol} gap", "regret")]
    rows = [["agent", "what it is", *figures]]
    for division, standings in summaries[0].by_division().items():
        rows.append([f"{division.capitalize()} agents:", "", *[""] * len(figures)])
        for agent in (each.agent for each in standings):
            is_told = any(run.told_constraint for run in summaries[0].runs_of(agent))
            description = DESCRIPTIONS[agent] + ("; told the constraint" if is_told else "")
            cells = (cell for each in summaries for cell in headline_cells(each, agent))
            rows.append([agent, description, *cells])
    scores = (cell for each in summaries for cell in (gap_cell(each.score_of_best_heuristics), "-"))
    return [*rows, ["Best heuristic by task", "knows the problem, and does not learn", *scores]]


def with_table(text: str, name: str, rows: list[list[str]]) -> str:
    """A page's text with the table between its comments `name` and "end"."""
    between = rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
    before, after = re.split(between, text, maxsplit=1, flags=re.DOTALL)
    return before + to_markdown(rows) + after


def updated_pages() -> dict[Path, str]:
    """The text of each page, with its tables made anew."""
    records = reference_records() + reference_records(EXPERIMENTS / "runs.json.gz")
    others = summary_of(records, None)
    by_protocol = {protocol: summary_of(records, protocol) for protocol in PROTOCOLS}
    results, readme = DOCS / "results.md", ROOT / "README.md"
    tables = [
        (results, "tasks", task_table(others, list_tasks("full") + list_tasks("vector"), AGENTS)),
        (results, "adapt-1m", small_protocol_table(summary_of(records, "adapt-1m"))),
        (results, "offline-100k", small_protocol_table(summary_of(records, "offline-100k"))),
        (results, "estimators", estimator_table()),
        (results, "ablation", ablation_table(others)),
        (results, "critics", critic_table(others)),
        (results, "searches", search_table()),
        *((DOCS / f"{each}.md", "memory", memory_table(others, each)) for each in MEMORY_RULES),
        (DOCS / "mappings.md", "mappings", mapping_table(others)),
        (readme, "headline", headline_table(list(by_protocol.values()))),
    ]
    for protocol, summary in by_protocol.items():
        by_task = task_table(summary, summary.tasks, summary.agents)
        tables += [
            (results, protocol, score_table(summary)),
            (results, f"{protocol} tasks", by_task),
        ]
    pages = {page: page.read_text("utf-8") for page, _, _ in tables}
    for page, name, rows in tables:
        pages[page] = with_table(pages[page], name, rows)
    return pages


if __name__ == "__main__":
    for path, text in updated_pages().items():
        write_atomically(path, text)
