"""Adds the runs of some studies to the shipped reference results.

The study files in scripts/reference say which agents are published on which tasks, and what
settings a labelled variant has. New runs replace those of the same task, agent, protocol and seed.
Runs whose settings are no longer the defaults go, also if no study is named, and so do those that
no file asks for. Afterwards, run scripts/manual/result_tables.py.

Usage: python scripts/publish_reference.py [STUDY...]
"""

import gzip
import json
import sys
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any

from iclq_agents.learners.agent import split_label
from iclq_agents.learners.catalogue import is_users
from iclq_agents.runs.record import Record
from iclq_agents.runs.train import resolve_settings, task_name
from iclq_agents.studies.protocol import Protocol
from iclq_agents.studies.results import REFERENCE_FILE, load_results, reference_records
from iclq_baselines.heuristics import POLICY_NAMES
from iclq_gym import list_tasks, load_problem
from iclq_gym.atomic import write_atomically
from iclq_gym.formats.files import read_document
from iclq_gym.tasks import CORE, TASKS, task_groups

SEEDS = range(5)
STUDIES = [read_document(path) for path in (Path(__file__).parent / "reference").glob("*.toml")]
PUBLISHED = {
    (study.get("protocol"), label or name, task)
    for study in STUDIES
    for entry in study.get("tasks", [CORE])
    for task in (list_tasks(entry) if entry in task_groups() else [task_name(entry)])
    for label, name in map(split_label, study["agents"])
}
VARIANTS = {  # by label, the settings that differ from the defaults
    label: settings for study in STUDIES for label, settings in study.get("settings", {}).items()
}


def is_published(record: Record) -> bool:
    entry = "heuristics" if record.agent in POLICY_NAMES else record.agent
    return (record.protocol, entry, record.task) in PUBLISHED


def has_default_settings(record: Record) -> bool:
    is_named = record.agent == record.algorithm or record.agent in VARIANTS
    if is_users(record.algorithm) or not is_named:
        return False
    return record.settings == default_settings(record.algorithm, record.agent, record.protocol)


@cache
def default_settings(agent: str, label: str, protocol: str | None) -> dict[str, Any]:
    budget = {"steps": Protocol.named(protocol).steps} if protocol else {}
    return resolve_settings(agent, budget | VARIANTS.get(label, {}), protocol=protocol)


@cache
def fingerprint_of(task: str) -> str:
    return load_problem(task).fingerprint


def cell_of(record: Record) -> tuple[str, str, str]:
    return record.task, record.agent, record.protocol or ""


def check_fit_to_publish(record: Record) -> None:
    """The manual promises finished runs with the default settings, on the first five seeds."""
    run = f"{record.agent} on {record.task}, seed {record.seed}"
    if record.task not in TASKS or record.problem != fingerprint_of(record.task):
        sys.exit(f"{run}: its problem is not a registered task")
    if record.seed not in SEEDS:
        sys.exit(f"{run}: the reference seeds are {SEEDS[0]} to {SEEDS[-1]}")
    if not has_default_settings(record):
        sys.exit(f"{run}: its settings are not the defaults")
    if not is_published(record):
        sys.exit(f"{run}: this agent is not among those that are published on this task")
    if record.status == "failed":
        sys.exit(f"{run}: it failed: {record.message}")


def check_all_seeds(records: list[Record]) -> None:
    """A report ranks whatever is shipped, so an agent has all the seeds on a task, or none."""
    for (task, agent, _), count in Counter(map(cell_of, records)).items():
        if count != len(SEEDS):
            sys.exit(f"{agent} on {task}: it has {count} of the {len(SEEDS)} seeds")


def check_protocols(records: list[Record]) -> None:
    """An agent that breaches its protocol has no score, and would drop out of the tables."""
    for protocol, agent in {(each.protocol, each.agent) for each in records if each.protocol}:
        runs = [each for each in records if (each.protocol, each.agent) == (protocol, agent)]
        if breach := Protocol.named(protocol).breach_by(runs):
            sys.exit(f"{agent} under {protocol}: {breach}")


def merged(shipped: list[Record], new: list[Record]) -> list[Record]:
    current = filter(has_default_settings, filter(is_published, shipped))
    runs = {(*cell_of(record), record.seed): record for record in (*current, *new)}
    return [runs[key] for key in sorted(runs)]


def write_reference(records: list[Record]) -> None:
    runs = [record.model_dump(exclude={"checksums"}) for record in records]
    # Six digits are more than a report shows, and make the file a third of the size.
    runs = json.loads(json.dumps(runs), parse_float=lambda text: float(f"{float(text):.6g}"))
    for run, record in zip(runs, records, strict=True):
        run["settings"] = record.settings  # which must stay equal to the defaults
    document = json.dumps({"format_version": 1, "runs": runs}, separators=(",", ":"))
    write_atomically(REFERENCE_FILE, gzip.compress(document.encode(), mtime=0))


def main(studies: list[Path]) -> None:
    new = [record for study in studies for record in load_results([study]).records]
    for record in new:
        check_fit_to_publish(record)
    records = merged(reference_records(), new)
    check_all_seeds(records)
    check_protocols(records)
    write_reference(records)


if __name__ == "__main__":
    main([*map(Path, sys.argv[1:])])
