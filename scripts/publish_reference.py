"""Adds the runs of some studies to the stored results.

The study files in scripts/reference say which agents are published on which tasks, and with what
settings. Those runs ship with the package. The runs of the files in scripts/reference/experiments
only fill the manual's tables, and are stored there, so that they crowd no user's report.

New runs replace those of the same task, agent, protocol and seed. Stored runs are dropped, also if
no study is named, once no file asks for them or their settings or problem have changed.
Afterwards, run scripts/manual/result_tables.py.

Usage: python scripts/publish_reference.py [STUDY...]
"""

import gzip
import json
import sys
import warnings
from collections import Counter
from functools import cache
from pathlib import Path

from iclq_agents.runs.job import Job
from iclq_agents.runs.record import Record
from iclq_agents.studies.plan import plan_study
from iclq_agents.studies.protocol import Protocol
from iclq_agents.studies.results import REFERENCE_FILE, load_results, reference_records
from iclq_gym.atomic import write_atomically

ROOT = Path(__file__).parents[1]
EXPERIMENTS = ROOT / "scripts" / "reference" / "experiments"
STUDY_FOLDERS = {REFERENCE_FILE: EXPERIMENTS.parent, EXPERIMENTS / "runs.json.gz": EXPERIMENTS}
SEEDS = range(5)
Cell = tuple[str, str, str]  # a task, an agent's label, and a protocol or ""

sys.path.append(str(ROOT))  # from where ablation.toml names its agents


@cache
def jobs_for(store: Path) -> dict[Cell, Job]:
    """One of each cell that the study files ask for, whose runs are kept in that file."""
    with warnings.catch_warnings(action="ignore"):  # that model-based does not fit every task
        plans = [plan_study(file, {}, {}) for file in STUDY_FOLDERS[store].glob("*.toml")]
    jobs = (job for plan in plans for job in plan.jobs())
    return {(job.task, job.agent.label, job.protocol or ""): job for job in jobs}


def cell_of(record: Record) -> Cell:
    return record.task, record.agent, record.protocol or ""


def why_unfit(record: Record, store: Path) -> str | None:
    """Why a run has no place in that file, or None if it has one."""
    job = jobs_for(store).get(cell_of(record))
    if job is None or job.agent.name != record.algorithm:
        return "this agent is not among those that are published on this task"
    if record.problem != job.problem.fingerprint:
        return "its problem is not the registered task"
    if record.seed not in SEEDS:
        return f"the reference seeds are {SEEDS[0]} to {SEEDS[-1]}"
    if record.settings != job.settings:
        return "its settings are not the defaults, or those of the study file"
    return f"it failed: {record.message}" if record.status == "failed" else None


def store_for(record: Record) -> Path:
    """The file that a run belongs in. Exits if there is none."""
    asking = (store for store in STUDY_FOLDERS if cell_of(record) in jobs_for(store))
    store = next(asking, REFERENCE_FILE)
    if reason := why_unfit(record, store):
        sys.exit(f"{record.agent} on {record.task}, seed {record.seed}: {reason}")
    return store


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


def merged(store: Path, stored: list[Record], new: list[Record]) -> list[Record]:
    current = [record for record in stored if not why_unfit(record, store)]
    print(f"{store.name}: {len(new)} runs are added, and {len(stored) - len(current)} are outdated")
    runs = {(*cell_of(record), record.seed): record for record in (*current, *new)}
    return [runs[key] for key in sorted(runs)]


def write_runs(store: Path, records: list[Record]) -> None:
    runs = [record.model_dump(exclude={"checksums"}) for record in records]
    # Six digits are more than a report shows, and make the file a third of the size.
    runs = json.loads(json.dumps(runs), parse_float=lambda text: float(f"{float(text):.6g}"))
    for run, record in zip(runs, records, strict=True):
        run["settings"] = record.settings  # which must stay equal to the study file's
    document = json.dumps({"format_version": 1, "runs": runs}, separators=(",", ":"))
    write_atomically(store, gzip.compress(document.encode(), mtime=0))


def main(studies: list[Path]) -> None:
    new = [record for study in studies for record in load_results([study]).records]
    runs = {}
    for store in STUDY_FOLDERS:
        own = [record for record in new if store_for(record) == store]
        runs[store] = merged(store, reference_records(store), own)
        check_all_seeds(runs[store])
        check_protocols(runs[store])
    for store, records in runs.items():
        write_runs(store, records)


if __name__ == "__main__":
    main([*map(Path, sys.argv[1:])])
