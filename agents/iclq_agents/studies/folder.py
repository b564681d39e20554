"""A study on disk: study.json, and a run folder for each task, agent and seed."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from iclq_agents.runs.folder import RECORD_FILE, load_record, load_runs_problem
from iclq_agents.runs.job import Job
from iclq_agents.runs.output import claim_folder, locked, save_or_rescue
from iclq_agents.runs.run import Run
from iclq_agents.runs.stored_settings import first_difference, from_json, to_json
from iclq_agents.studies.plan import FORMAT_VERSION, Stored, StudyPlan
from iclq_gym import InputError, Problem
from iclq_gym.atomic import write_atomically
from iclq_gym.errors import warn_user
from iclq_gym.formats.files import check_format, read_document

MANIFEST = "study.json"


@dataclass(frozen=True)
class StudyFolder:
    """The folder at `path`, which need not exist yet."""

    path: Path

    @contextmanager
    def writing(self, plan: StudyPlan, overwrite: bool) -> Iterator["StudyFolder"]:
        """Hold the lock, and add the study."""
        is_study = (self.path / MANIFEST).exists()
        claim_folder(self.path, [RECORD_FILE], overwrite or is_study)
        with locked(self.path, "iclq bench"):
            self._extend(plan)
            yield self

    def manifest(self) -> dict[str, Any]:
        """The content of study.json: its protocol, tasks' fingerprints and agents' settings."""
        path = self.path / MANIFEST
        document = read_document(path)
        check_format(path, document.get("format_version"), FORMAT_VERSION)
        if not all(isinstance(document.get(key), dict) for key in ("tasks", "agents")):
            raise InputError(f"{path}: damaged: it lacks its tasks or agents")
        return document | {"agents": from_json(document["agents"])}

    def stored(self) -> Stored:
        """Each agent's settings, and the protocol; nothing if there is no study here yet."""
        if not (self.path / MANIFEST).exists():
            return Stored()
        manifest = self.manifest()
        return Stored(manifest["agents"], manifest.get("protocol"))

    def run_folders(self) -> list[Path]:
        """The folders of all runs, in order."""
        self.manifest()
        return sorted(path.parent for path in self.path.glob(f"runs/*/*/seed-*/{RECORD_FILE}"))

    def missing(self, plan: StudyPlan, retry_failed: bool) -> list[Job]:
        """The jobs without a whole run. A damaged run is an error, not something to redo."""
        again = {"interrupted", "failed"} if retry_failed else {"interrupted"}
        return [
            job
            for job in plan.jobs()
            if not (self._folder(job) / RECORD_FILE).exists()
            or load_record(self._folder(job)).status in again
        ]

    def warn_of_changed_code(self, plan: StudyPlan, missing: list[Job]) -> None:
        """Warn if stored runs will stand for code that did not make them."""
        for agent in plan.agents:
            pattern = f"runs/*/{_slug(agent.label)}/*/{RECORD_FILE}"
            records = (load_record(path.parent) for path in self.path.glob(pattern))
            others = {each.source_digest for each in records if each.status != "failed"}
            others -= {agent.source_digest()}
            is_pooled = any(job.agent.label == agent.label for job in missing)
            if others if is_pooled else others - {None}:  # None stands for an earlier release
                fate = "will be pooled with the new ones" if is_pooled else "are not made again"
                warn_user(
                    f"{self.path}: its runs of {agent.label} were made by other code, and {fate}. "
                    "For runs of today's code alone, use a label, as in --agents LABEL=AGENT"
                )

    def store(self, job: Job, run: Run) -> None:
        """Write a job's run."""
        save_or_rescue(run.save, self._folder(job))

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
        }
        stored = self.manifest() if (self.path / MANIFEST).exists() else manifest
        if stored.get("protocol") != plan.protocol:
            under = stored.get("protocol") or "no protocol"
            raise InputError(f"{self.path}: its study is under {under}. Use another folder")
        advice = "For other settings use another folder, or a label, as in --agents LABEL=AGENT"
        for task, problem in plan.problems.items():
            fingerprint = stored["tasks"].setdefault(task, problem.fingerprint)
            if fingerprint != problem.fingerprint and not self._has_runs_on(task, problem):
                raise InputError(f"{self.path}: its task {task} is a different problem")
        for agent in plan.agents:
            name, label = agent.name, agent.label
            settings, names = plan.settings[label], stored.setdefault("algorithms", {})
            earlier_name = names.setdefault(label, label if label in stored["agents"] else name)
            if earlier_name != name:
                raise InputError(f"{self.path}: its {label} is {earlier_name}, not {name}")
            if difference := first_difference(
                stored["agents"].setdefault(label, settings), settings
            ):
                raise InputError(f"{self.path}: its runs of {label} have {difference}. {advice}")
        write_atomically(self.path / MANIFEST, json.dumps(to_json(stored), indent=1))


def _slug(name: str) -> str:
    """A safe folder name; where that loses anything, a hash keeps names apart."""
    safe = re.sub(r"[^-\w]", "_", name, flags=re.ASCII)[:60]
    return safe if safe == name else f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
