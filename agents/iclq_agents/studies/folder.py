"""A study on disk: study.json, and a run folder for each task, agent and seed."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from iclq_agents import Run
from iclq_agents.runs.output import claim_folder, save_or_rescue
from iclq_agents.runs.run import RECORD_FILE, load_record
from iclq_agents.studies.plan import FORMAT_VERSION, Job, Study
from iclq_gym import InputError
from iclq_gym.formats.files import check_format, read_document, write_atomically

MANIFEST = "study.json"


@dataclass(frozen=True)
class StudyFolder:
    path: Path

    @contextmanager
    def writing(self, study: Study, overwrite: bool) -> Iterator["StudyFolder"]:
        """Hold the lock, which the system frees however the process ends, and add the study."""
        is_study = (self.path / MANIFEST).exists()
        claim_folder(self.path, ["results.csv", "report.html", "run.json"], overwrite or is_study)
        try:
            lock = FileLock(self.path / ".lock").acquire(timeout=0)
        except Timeout:
            raise InputError(f"{self.path}: another iclq bench is writing to it") from None
        with lock:
            self._extend(study)
            yield self

    def manifest(self) -> dict[str, Any]:
        path = self.path / MANIFEST
        document = read_document(path)
        check_format(path, document.get("format_version"), FORMAT_VERSION)
        if not all(isinstance(document.get(key), dict) for key in ("tasks", "agents")):
            raise InputError(f"{path}: damaged: it lacks its tasks or agents")
        return document

    def run_folders(self) -> list[Path]:
        self.manifest()
        return sorted(path.parent for path in self.path.glob(f"runs/*/*/seed-*/{RECORD_FILE}"))

    def missing(self, study: Study, retry_failed: bool) -> list[Job]:
        """The jobs without a whole run. A damaged run is an error, not something to redo."""
        return [
            job
            for job in study.jobs()
            if not (self._folder(job) / RECORD_FILE).exists()
            or (load_record(self._folder(job)).status == "failed" and retry_failed)
        ]

    def store(self, job: Job, run: Run) -> None:
        save_or_rescue(run.save, self._folder(job))

    def _folder(self, job: Job) -> Path:
        return (
            self.path
            / "runs"
            / _slug(job.task.removeprefix("iclq/"))
            / _slug(job.agent)
            / f"seed-{job.seed}"
        )

    def _extend(self, study: Study) -> None:
        manifest = {"format_version": FORMAT_VERSION, "tasks": {}, "agents": {}}
        stored: dict[str, Any] = self.manifest() if (self.path / MANIFEST).exists() else manifest
        advice = "A study can gain tasks, agents and seeds; for other settings use another folder"
        for task, problem in study.problems.items():
            if stored["tasks"].setdefault(task, problem.fingerprint) != problem.fingerprint:
                raise InputError(f"{self.path}: its task {task} is a different problem. {advice}")
        for agent, settings in study.settings.items():
            before = stored["agents"].setdefault(agent, settings)
            for key in sorted({*before, *settings}):
                if before.get(key) != settings.get(key):
                    raise InputError(
                        f"{self.path}: its runs of {agent} have {key} = {before.get(key)!r}, not "
                        f"{settings.get(key)!r}. {advice}"
                    )
        write_atomically(self.path / MANIFEST, json.dumps(stored, indent=1))


def _slug(name: str) -> str:
    """A safe folder name; where that loses anything, a hash keeps names apart."""
    safe = re.sub(r"[^-\w]", "_", name, flags=re.ASCII)[:60]
    return safe if safe == name else f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
