"""The runs that a report covers, gathered from studies and from the reference results."""

import gzip
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from iclq_agents.learners.catalogue import is_users
from iclq_agents.runs.folder import RECORD_FILE, load_record, load_runs_problem
from iclq_agents.runs.record import Record
from iclq_agents.runs.stored_settings import first_difference
from iclq_agents.studies.folder import MANIFEST, StudyFolder
from iclq_baselines.heuristics import POLICY_NAMES
from iclq_gym import InputError, Problem, load_problem
from iclq_gym.errors import warn_user
from iclq_gym.tasks import TASKS

REFERENCE_FILE = Path(__file__).parent / "reference.json.gz"
_REFERENCE_MARK = " (reference)"


@dataclass(frozen=True)
class Results:
    """Finished runs, and their problems by task."""

    records: list[Record]
    problems: dict[str, Problem]

    @property
    def agents(self) -> list[str]:
        return sorted({record.agent for record in self.records})


def load_results(folders: list[Path], with_reference: bool = False) -> Results:
    """A run that stands in several folders counts once; a name must mean one thing in all."""
    records: dict[tuple[str, str, int], Record] = {}
    problems: dict[str, Problem] = {}
    settings: dict[str, dict[str, Any]] = {}
    written: dict[tuple[str, str], Problem] = {}  # by task and fingerprint
    for run_folder in (each for folder in folders for each in _run_folders(folder)):
        record = load_record(run_folder)
        if record.status == "interrupted":
            advice = "Run it again" if is_users(record.agent) else "Finish it with --resume"
            warn_user(f"{run_folder}: left out, since it was interrupted. {advice}")
            continue
        key = (record.task, record.problem)
        if key not in written:
            written[key] = load_runs_problem(run_folder, record)
        if problems.setdefault(record.task, written[key]) != written[key]:
            raise InputError(
                f"{run_folder}: another run has a different problem named {record.task}"
            )
        if first_difference(settings.setdefault(record.agent, record.settings), record.settings):
            raise InputError(
                f"{run_folder}: another run of {record.agent} has different settings, so they "
                "cannot be pooled; report them apart"
            )
        kept = records.setdefault((record.task, record.agent, record.seed), record)
        if kept.result != record.result:
            raise InputError(
                f"{run_folder}: the same task, agent and seed has another result elsewhere"
            )
    if not records:
        raise InputError(f"{folders[0]}: no run has finished yet")
    ordered = [records[key] for key in sorted(records)]
    if with_reference:
        registered = {
            task for task in problems if task in TASKS and problems[task] == load_problem(task)
        }
        has_run = {(record.task, record.agent) for record in ordered}
        for record in reference_records():
            if record.task not in registered:
                continue
            if not is_heuristic(record.agent):
                ordered.append(record.model_copy(update={"agent": record.agent + _REFERENCE_MARK}))
            elif (record.task, record.agent) not in has_run:  # it is the same whoever runs it
                ordered.append(record)
    return Results(ordered, problems)


def reference_records() -> list[Record]:
    document = json.loads(gzip.decompress(REFERENCE_FILE.read_bytes()))
    return [Record.model_validate(entry) for entry in document["runs"]]


def is_heuristic(agent: str) -> bool:
    return agent in POLICY_NAMES


def is_reference(agent: str) -> bool:
    return agent.endswith(_REFERENCE_MARK)


def _run_folders(folder: Path) -> list[Path]:
    if (folder / MANIFEST).is_file():
        return StudyFolder(folder).run_folders()
    if (folder / RECORD_FILE).is_file():
        return [folder]
    raise InputError(f"{folder}: neither a study nor a run: it has no {MANIFEST} or {RECORD_FILE}")
