"""The runs that a report covers, gathered from studies and from the reference results."""

import gzip
import json
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

from iclq_agents.learners.catalogue import is_users
from iclq_agents.runs.folder import RECORD_FILE, load_record, load_runs_problem
from iclq_agents.runs.migration import migrate_record
from iclq_agents.runs.record import Record
from iclq_agents.runs.stored_settings import first_difference
from iclq_agents.studies.folder import MANIFEST, StudyFolder
from iclq_agents.studies.protocol import Protocol
from iclq_baselines.heuristics import POLICY_NAMES, why_undefined
from iclq_gym import InputError, Problem, load_problem
from iclq_gym.errors import warn_user
from iclq_gym.tasks import TASKS

REFERENCE_FILE = Path(__file__).parent / "reference.json.gz"
REFERENCE_MARK = " (reference)"


@dataclass(frozen=True)
class Results:
    """Finished runs, and their problems by task."""

    records: list[Record]
    problems: dict[str, Problem]
    protocol: Protocol | None = None  # if every run of a learner was under it

    @property
    def agents(self) -> list[str]:
        return sorted({record.agent for record in self.records})

    def with_reference(self) -> "Results":
        """With the shipped runs on the same tasks, under the same protocol or under none."""
        problems, protocol = self.problems, self.protocol.name if self.protocol else None
        tasks = {
            task for task in problems if task in TASKS and problems[task] == load_problem(task)
        }
        shipped = [record for record in reference_records() if record.task in tasks]
        has_run = {(record.task, record.agent) for record in self.records}
        added = []
        for record in shipped:
            if not is_heuristic(record.algorithm):
                if record.protocol == protocol:
                    added.append(record.model_copy(update={"agent": record.agent + REFERENCE_MARK}))
            elif (record.task, record.agent) not in has_run:  # it is the same whoever runs it
                applies = (not why_undefined(record.algorithm, each) for each in problems.values())
                added += [record] if protocol is None or all(applies) else []
        return replace(self, records=self.records + added)

    def only(self, names: Collection[str]) -> "Results":
        """The runs of these agents. A name stands for the reference runs of that agent too."""
        records = [
            record
            for record in self.records
            if record.agent in names or record.agent.removesuffix(REFERENCE_MARK) in names
        ]
        problems = {record.task: self.problems[record.task] for record in records}
        return replace(self, records=records, problems=problems)


def load_results(folders: list[Path]) -> Results:
    """A run that stands in several folders counts once; a name must mean one thing in all."""
    records: dict[tuple[str, str, int], Record] = {}
    problems: dict[str, Problem] = {}
    first_runs: dict[str, Record] = {}  # by agent
    written: dict[tuple[str, str], Problem] = {}  # by task and fingerprint
    records_in = {
        folder: {each: load_record(each) for each in run_folders_in(folder)} for folder in folders
    }
    _check_code_is_shared(records_in)
    for run_folder, record in (pair for each in records_in.values() for pair in each.items()):
        if record.was_refused:
            warn_user(f"{run_folder}: left out, since it was refused: {record.message}")
            continue
        if record.status == "interrupted":
            advice = "Run it again" if is_users(record.algorithm) else "Finish it with --resume"
            warn_user(f"{run_folder}: left out, since it was interrupted. {advice}")
            continue
        key = (record.task, record.problem)
        if key not in written:
            written[key] = load_runs_problem(run_folder, record)
        if problems.setdefault(record.task, written[key]) != written[key]:
            raise InputError(
                f"{run_folder}: another run has a different problem named {record.task}"
            )
        first = first_runs.setdefault(record.agent, record)
        if first.algorithm != record.algorithm or first_difference(first.settings, record.settings):
            raise InputError(
                f"{run_folder}: another run of {record.agent} has different settings, so they "
                "cannot be pooled. Report them apart, or train one as LABEL=AGENT"
            )
        kept = records.setdefault((record.task, record.agent, record.seed), record)
        if kept.result != record.result:
            raise InputError(
                f"{run_folder}: the same task, agent and seed has another result elsewhere"
            )
    if not records:
        raise InputError(f"{folders[0]}: no run has finished yet")
    ordered = [records[key] for key in sorted(records)]
    protocol = _common_protocol(ordered)
    if protocol is not None:
        ordered = _within(protocol, ordered)
    return Results(ordered, {each.task: problems[each.task] for each in ordered}, protocol)


def reference_records(file: Path = REFERENCE_FILE) -> list[Record]:
    document = json.loads(gzip.decompress(file.read_bytes()))
    return [Record.model_validate(migrate_record(entry)) for entry in document["runs"]]


def is_heuristic(agent: str) -> bool:
    return agent in POLICY_NAMES


def is_reference(agent: str) -> bool:
    return agent.endswith(REFERENCE_MARK)


def run_folders_in(folder: Path) -> list[Path]:
    """Those of a study, or the folder itself if it is a run."""
    if (folder / MANIFEST).is_file():
        return StudyFolder(folder).run_folders()
    if (folder / RECORD_FILE).is_file():
        return [folder]
    raise InputError(f"{folder}: neither a study nor a run: it has no {MANIFEST} or {RECORD_FILE}")


def _check_code_is_shared(records_in: dict[Path, dict[Path, Record]]) -> None:
    """Within a study, its user has said that an agent's versions are the same."""
    first: dict[str, set[str | None]] = {}  # by agent, its digests in the first folder that has it
    for folder, records in records_in.items():
        own = [
            each
            for each in records.values()
            if is_users(each.algorithm) and each.status != "failed"
        ]
        for agent in {each.agent for each in own}:
            digests = {each.source_digest for each in own if each.agent == agent}
            if digests.isdisjoint(first.setdefault(agent, digests)):
                raise InputError(
                    f"{folder}: its runs of {agent} were made by other code than those in another "
                    "folder, so they cannot be pooled. Report them apart, or train one as "
                    "LABEL=AGENT"
                )


def _common_protocol(records: list[Record]) -> Protocol | None:
    """A heuristic takes no steps, so its runs serve under any."""
    learned = [record for record in records if not is_heuristic(record.algorithm)]
    names = {record.protocol for record in learned or records}
    if len(names) > 1:
        warn_user("the runs are not all under one protocol, so the report is under none")
    name = names.pop() if len(names) == 1 else None
    return None if name is None else Protocol.named(name)


def _within(protocol: Protocol, records: list[Record]) -> list[Record]:
    tasks = protocol.tasks
    kept = [record for record in records if record.task in tasks and record.seed in protocol.seeds]
    if left_out := len(records) - len(kept):
        warn_user(f"{left_out} runs are left out, since {protocol.name} has other tasks and seeds")
    return kept
