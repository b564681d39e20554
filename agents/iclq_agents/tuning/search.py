"""Carries out a search, with Optuna choosing each trial's settings."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from iclq_agents.learners.catalogue import settings_for
from iclq_agents.runs.job import Job
from iclq_agents.runs.settings_file import settings_file_text
from iclq_agents.runs.stored_settings import from_json
from iclq_agents.studies.local_engine import LocalWorkers
from iclq_agents.tuning.journal import Journal, Trial
from iclq_agents.tuning.space import SearchSpace
from iclq_gym.atomic import write_atomically
from iclq_gym.errors import InputError, warn_user

SETTINGS_FILE = "settings.toml"
_RANDOM_TRIALS = 6  # before Optuna's model has enough to go by

Progress = Callable[[int, dict[str, Any], float], None]  # a trial's number, settings and score


@dataclass(frozen=True)
class Search:
    """The jobs are those of the first trial. The caller holds the folder's lock."""

    journal: Journal
    space: SearchSpace
    jobs: list[Job]
    folder: Path

    def run(self, trials: int, workers: int | None, progress: Progress | None) -> None:
        """Go on until so many trials are finished. The journal is saved after every run."""
        journal = self.journal
        with LocalWorkers(workers) as pool:
            while (number := len(journal.finished_trials)) < trials:
                if number == len(journal.trials):
                    journal.trials.append(Trial(settings=self._suggest() if number else {}))
                self._finish(journal.trials[number], pool)
                self.write_best()
                if progress:
                    progress(number, journal.trials[number].settings, journal.trials[number].score)

    @property
    def best(self) -> Trial:
        """The finished trial with the least score."""
        return min(self.journal.finished_trials, key=lambda trial: trial.score)

    def whole_settings(self, trial: Trial) -> dict[str, Any]:
        """All the settings of a trial's runs."""
        first = from_json(self.journal.settings)
        return settings_for(self.journal.agent, from_json(trial.settings), first)

    def write_best(self) -> None:
        """Write the best settings so far as a settings file."""
        text = settings_file_text(self.journal.agent, self.whole_settings(self.best))
        write_atomically(self.folder / SETTINGS_FILE, text)

    def _finish(self, trial: Trial, pool: LocalWorkers) -> None:
        settings = self.whole_settings(trial)
        for earlier in self.journal.finished_trials:
            if self.whole_settings(earlier) == settings:  # the same seeds give the same runs
                trial.gaps = dict(earlier.gaps)
                self.journal.save(self.folder)
                return
        missing = [
            replace(job, settings=settings) for job in self.jobs if _key(job) not in trial.gaps
        ]
        for job, run in pool.run(missing):
            if run.record.status == "failed":
                cause = run.record.message
                if run.record.was_refused:
                    raise InputError(f"{job.agent.name}: {cause}")
                if not trial.settings:
                    raise InputError(f"{job.agent.name} fails with its first settings: {cause}")
                warn_user(f"{_key(job)} failed with {trial.settings}, and counts as worst: {cause}")
            trial.gaps[_key(job)] = run.record.result.gap
            self.journal.save(self.folder)

    def _suggest(self) -> dict[str, Any]:
        """Optuna is told the journal anew each time, so a search that was killed goes on alike."""
        import optuna

        finished, distributions = self.journal.finished_trials, self.space.distributions()
        with _quiet(optuna):
            sampler = optuna.samplers.TPESampler(
                seed=len(finished), n_startup_trials=_RANDOM_TRIALS, multivariate=True
            )
            study = optuna.create_study(sampler=sampler)
            for trial in finished:
                if parameters := self.space.parameters_of(self.journal.settings | trial.settings):
                    told = optuna.trial.create_trial(
                        params=parameters, distributions=distributions, value=math.log(trial.score)
                    )
                    study.add_trial(told)
            return self.space.settings_of(study.ask(distributions).params)


def _key(job: Job) -> str:
    return f"{job.task}, seed {job.seed}"


@contextmanager
def _quiet(optuna: Any) -> Iterator[None]:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        with warnings.catch_warnings(
            action="ignore", category=optuna.exceptions.ExperimentalWarning
        ):
            yield
    finally:
        optuna.logging.set_verbosity(verbosity)
