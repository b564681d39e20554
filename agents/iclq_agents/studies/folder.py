"""A study on disk: study.json, and a run folder for each task, agent and seed."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from iclq_agents.learners.catalogue import is_users
from iclq_agents.runs.folder import RECORD_FILE, checked_files, load_record, load_runs_problem
from iclq_agents.runs.job import Job
from iclq_agents.runs.migration import migrate_manifest
from iclq_agents.runs.output import claim_folder, locked, save_or_rescue
from iclq_agents.runs.record import Record
from iclq_agents.runs.run import Run
from iclq_agents.runs.stored_settings import first_difference, from_json, to_json
from iclq_agents.studies.plan import FORMAT_VERSION, Stored, StudyPlan
from iclq_agents.studies.same_code import IF_ONLY_EDITED, has_changed
from iclq_gym import InputError, Problem
from iclq_gym.atomic import write_atomically
from iclq_gym.formats.files import check_format, read_document

MANIFEST = "study.json"


@dataclass(frozen=True)
class StudyFolder:
    """The folder at `path`, which need not exist yet."""

    path: Path

    @contextmanager
    def writing(
        self, plan: StudyPlan, overwrite: bool, same_code: bool = False
    ) -> Iterator["StudyFolder"]:
        """Hold the lock, and add the study. With `same_code`, an agent may have been edited."""
        is_study = (self.path / MANIFEST).exists()
        claim_folder(self.path, [RECORD_FILE], overwrite or is_study)
        with locked(self.path, "iclq bench"):
            if not same_code:
                self._check_code_is_unchanged(plan)
            self._extend(plan)
            yield self

    def manifest(self) -> dict[str, Any]:
        """The content of study.json: its protocol, tasks' fingerprints and agents' settings."""
        path = self.path / MANIFEST
        document = read_document(path)
        check_format(path, document.get("format_version"), FORMAT_VERSION)
        if not all(isinstance(document.get(key), dict) for key in ("tasks", "agents")):
            raise InputError(f"{path}: damaged: it lacks its tasks or agents")
        return migrate_manifest(document | {"agents": from_json(document["agents"])})

    def stored(self) -> Stored:
        """Each agent's settings, and the protocol; nothing if there is no study here yet."""
        if not (self.path / MANIFEST).exists():
            return Stored()
        manifest = self.manifest()
        return Stored(manifest["agents"], manifest["protocol"])

    def forget(self, label: str) -> bool:
        """Let an agent come again with other settings. False if it has results, which fix them."""
        if self._results_of(label):
            return False
        manifest = self.manifest()
        del manifest["agents"][label], manifest["algorithms"][label]
        write_atomically(self.path / MANIFEST, json.dumps(to_json(manifest), indent=1))
        return True

    def run_folders(self) -> list[Path]:
        """The folders of all runs, in order."""
        self.manifest()
        return sorted(path.parent for path in self.path.glob(f"runs/*/*/seed-*/{RECORD_FILE}"))

    def missing(self, plan: StudyPlan, retry_failed: bool) -> list[Job]:
        """The jobs without a whole run. A damaged run is an error, not something to redo."""
        return [job for job in plan.jobs() if self._is_missing(job, retry_failed)]

    def store(self, job: Job, run: Run) -> Path:
        """Write a job's run, in place of one that `missing` did not count. Return its folder."""
        save_or_rescue(partial(run.save, overwrite=True), self._folder(job))
        return self._folder(job)

    def _is_missing(self, job: Job, retry_failed: bool) -> bool:
        folder = self._folder(job)
        if not (folder / RECORD_FILE).exists():
            return True
        try:
            checked_files(folder, record := load_record(folder))
        except InputError as error:
            raise InputError(f"{error}. To make that run again, remove its folder") from None
        if record.status != "failed":
            return record.status == "interrupted"
        is_by_other_code = is_users(record.algorithm) and record.source_digest != job.source_digest
        return retry_failed or record.was_refused or is_by_other_code

    def _check_code_is_unchanged(self, plan: StudyPlan) -> None:
        for agent in filter(lambda each: is_users(each.name), plan.agents):
            if has_changed(agent, {each.source_digest for each in self._results_of(agent.label)}):
                raise InputError(
                    f"{self.path}: its runs of {agent.label} were made by other code, or by "
                    "code that is not known. To start anew, use another folder, or a label, as in "
                    f"--agents LABEL=AGENT. {IF_ONLY_EDITED}"
                )

    def _results_of(self, label: str) -> list[Record]:
        """Its runs, but for those that failed, which stand for no settings and no code."""
        paths = self.path.glob(f"runs/*/{_slug(label)}/*/{RECORD_FILE}")
        return [each for path in paths if (each := load_record(path.parent)).status != "failed"]

    def _folder(self, job: Job) -> Path:
        return self._task_folder(job.task) / _slug(job.agent.label) / f"seed-{job.seed}"

    def _task_folder(self, task: str) -> Path:
        return self.path / "runs" / _slug(task.removeprefix("iclq/"))

    def _has_runs_on(self, task: str, problem: Problem) -> bool:
        """Whether the task's runs are on this problem, which may have been written another way."""
        path = next(self._task_folder(task).glob(f"*/seed-*/{RECORD_FILE}"), None)
        return path is not None and problem == load_runs_problem(
            path.parent, load_record(path.parent)
        )

    def _extend(self, plan: StudyPlan) -> None:
        manifest: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "protocol": plan.protocol,
            "tasks": {},
            "agents": {},
            "algorithms": {},
        }
        stored = self.manifest() if (self.path / MANIFEST).exists() else manifest
        if stored["protocol"] != plan.protocol:
            under = stored["protocol"] or "no protocol"
            raise InputError(f"{self.path}: its study is under {under}. Use another folder")
        advice = "For other settings use another folder, or a label, as in --agents LABEL=AGENT"
        for task, problem in plan.problems.items():
            fingerprint = stored["tasks"].setdefault(task, problem.fingerprint)
            if fingerprint != problem.fingerprint and not self._has_runs_on(task, problem):
                raise InputError(f"{self.path}: its task {task} is a different problem")
        for agent in plan.agents:
            name, label = agent.name, agent.label
            earlier_name = stored["algorithms"].setdefault(label, name)
            if earlier_name != name:
                raise InputError(f"{self.path}: its {label} is {earlier_name}, not {name}")
            settings = plan.settings[label]
            if difference := first_difference(
                stored["agents"].setdefault(label, settings), settings
            ):
                raise InputError(f"{self.path}: its runs of {label} have {difference}. {advice}")
        write_atomically(self.path / MANIFEST, json.dumps(to_json(stored), indent=1))


def _slug(name: str) -> str:
    """A safe folder name; where that loses anything, a hash keeps names apart."""
    safe = re.sub(r"[^-\w]", "_", name, flags=re.ASCII)[:60]
    return safe if safe == name else f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
