"""One job as a worker runs it, and the jobs that wait for a worker."""

import sys
from collections import deque
from collections.abc import Iterable
from contextlib import redirect_stdout
from itertools import chain, count

from iclq_agents.learners.catalogue import compiles_for_each_task, is_users
from iclq_agents.runs.job import Job
from iclq_agents.runs.learning import RunFailed, run_job
from iclq_agents.runs.run import Run
from iclq_agents.runs.scorer import Scorer

WORKER_VARIABLES = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # or JAX in the first would take most of a GPU
}
_ATTEMPTS = 3
_EDITED = "its source was edited after the command started. Undo that, or run the command again"
# JAX keeps every loop that it compiled. Each takes some 700 of the 65,530 memory maps that Linux
# allows a process, and XLA crashes when they run out.
_JOBS_PER_JAX_CACHE = 30
_job_numbers = count(1)
_imported: dict[str, str | None] = {}  # the digest of each agent, as this process first met it


def run_in_worker(job: Job) -> Run:
    """Never raises for a fault of the agent: that is a failed run."""
    try:
        with redirect_stdout(sys.stderr):
            if is_users(job.agent.name) and _imported_digest(job) != job.source_digest:
                return _failed_run(job, _EDITED, was_refused=True)
            run = run_job(job)
    except RunFailed as failure:
        return failure.run
    except (Exception, SystemExit) as error:
        return _failed_run(job, f"{type(error).__name__}: {error}")
    finally:
        if next(_job_numbers) % _JOBS_PER_JAX_CACHE == 0 and "jax" in sys.modules:
            sys.modules["jax"].clear_caches()
    if run.record.status == "interrupted":
        raise KeyboardInterrupt
    return run


class JobQueue:
    """The jobs that have not started. One whose worker dies is tried a few times."""

    def __init__(self, jobs: Iterable[Job]) -> None:
        self.waiting = deque(jobs)
        self._deaths: dict[int, int] = {}

    def take(self, previous: Job | None, running: Iterable[Job]) -> Job:
        """The next job for a worker whose last was `previous`, while others have the `running`.

        It is the first in line, except that the seeds of an agent that compiles stay with one
        worker for as long as the others have anything else to do.
        """
        own, elsewhere = _compiled_for(previous), {*map(_compiled_for, running)} - {None}
        same = (job for job in self.waiting if own and _compiled_for(job) == own)
        unclaimed = (job for job in self.waiting if _compiled_for(job) not in elsewhere)
        job = next(chain(same, unclaimed, self.waiting))
        del self.waiting[next(k for k, each in enumerate(self.waiting) if each is job)]
        return job

    def retry(self, job: Job, cause: str) -> Run | None:
        """Put a job back, or return its failed run if that was the last attempt."""
        self._deaths[id(job)] = deaths = self._deaths.get(id(job), 0) + 1
        if deaths == _ATTEMPTS:
            return _failed_run(job, f"{cause} {deaths} times")
        self.waiting.appendleft(job)
        return None


def _imported_digest(job: Job) -> str | None:
    if job.agent.label not in _imported:
        _imported[job.agent.label] = job.agent.source_digest()
    return _imported[job.agent.label]


def _compiled_for(job: Job | None) -> tuple[str, str] | None:
    return (job.task, job.agent.label) if job and compiles_for_each_task(job.agent.name) else None


def _failed_run(job: Job, message: str, was_refused: bool = False) -> Run:
    record = Scorer(job.problem, 0).record(
        job, "failed", 0, message=message, was_refused=was_refused
    )
    return Run(record, job.problem, {})
