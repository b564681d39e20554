"""A search on disk: tuning.json has all that decides it, and every gap so far."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from iclq_agents.runs.migration import migrate_settings
from iclq_agents.runs.stored_settings import first_difference, to_json
from iclq_gym.atomic import write_atomically
from iclq_gym.errors import InputError
from iclq_gym.formats.files import check_format, read_document

JOURNAL_FILE = "tuning.json"
FORMAT_VERSION = 1
_COUNTED_GAPS = (1e-4, 1e3)  # so that one solved or hopeless run does not decide a trial


class Trial(BaseModel):
    """The searched settings of one trial, and the gaps of its runs; None is an infinite one."""

    settings: dict[str, Any]
    gaps: dict[str, float | None] = {}  # by task and seed

    @property
    def score(self) -> float:
        """The geometric mean of the gaps."""
        gaps = [math.inf if gap is None else gap for _, gap in sorted(self.gaps.items())]
        return float(np.exp(np.log(np.clip(gaps, *_COUNTED_GAPS)).mean()))


class Journal(BaseModel):
    """Settings here are as JSON holds them."""

    format_version: int = FORMAT_VERSION
    agent: str
    source_digest: str | None = None  # of the code that made the latest trials
    tasks: dict[str, str]  # their fingerprints
    seeds: list[int]
    space: dict[str, Any]  # the choices or range of each searched setting
    settings: dict[str, Any]  # those of the first trial, which the others change
    trials: list[Trial] = []

    @classmethod
    def load(cls, folder: Path) -> "Journal | None":
        """The search in the folder, if there is one."""
        path = folder / JOURNAL_FILE
        if not path.exists():
            return None
        document = read_document(path)
        check_format(path, document.get("format_version"), FORMAT_VERSION)
        try:
            journal = cls.model_validate(document)
        except ValidationError as error:
            raise InputError(f"{path}: damaged at {error.errors()[0]['loc']}") from None
        journal.settings = to_json(migrate_settings(journal.agent, journal.settings))
        return journal

    def save(self, folder: Path) -> None:
        """Write it, atomically."""
        write_atomically(folder / JOURNAL_FILE, json.dumps(self.model_dump(), indent=1) + "\n")

    def difference_from(self, other: "Journal") -> str | None:
        """What keeps the trials of the two from being compared, if anything does."""
        for task, fingerprint in self.tasks.items():
            if other.tasks.get(task, fingerprint) != fingerprint:
                return f"another version of {task}"
        ours, theirs = (
            each.model_dump(exclude={"settings", "trials", "source_digest"})
            for each in (self, other)
        )
        return first_difference(ours, theirs) or first_difference(self.settings, other.settings)

    @property
    def finished_trials(self) -> list[Trial]:
        """All but a last one that was cut short."""
        return [each for each in self.trials if len(each.gaps) == len(self.tasks) * len(self.seeds)]
