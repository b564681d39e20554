"""Runs jobs on this machine's cores."""

import importlib.util
import multiprocessing
import os
import threading
import time
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, Self

import loky

from iclq_agents.runs.job import Job
from iclq_agents.runs.run import Run
from iclq_agents.studies.worker import WORKER_VARIABLES, JobQueue, run_in_worker

_SECONDS_BETWEEN_CHECKS = 0.5
# Compiled loops are kept on purpose, and are no leak.
_LOKY_VARIABLES = WORKER_VARIABLES | {"LOKY_MAX_MEMORY_LEAK_SIZE": "4e9"}


class LocalWorkers:
    """Processes that serve one list of jobs after another, until the `with` block ends.

    A worker is a pool of its own, so a crash takes no other with it.
    """

    def __init__(self, count: int | None) -> None:
        self._count = count or loky.cpu_count()
        self._idle: list[tuple[Any, Job | None]] = []  # each with its last job
        self._busy: dict[Future[Run], tuple[Any, Job]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        # Told to kill without psutil, loky may hang for ever. Then the workers end by themselves.
        can_kill = importlib.util.find_spec("psutil") is not None
        for pool, _ in (*self._idle, *self._busy.values()):
            pool.shutdown(kill_workers=can_kill)

    def run(self, jobs: list[Job]) -> Generator[tuple[Job, Run], None, None]:
        """Each run as it finishes."""
        queue, busy = JobQueue(jobs), self._busy
        while queue.waiting or busy:
            while queue.waiting and len(busy) < self._count:
                pool, previous = self._idle.pop() if self._idle else (_pool(), None)
                job = queue.take(previous, (job for _, job in busy.values()))
                busy[pool.submit(run_in_worker, job)] = (pool, job)
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                pool, job = busy.pop(future)
                died = isinstance(future.exception(), loky.BrokenProcessPool)
                self._idle.append((_pool(), None) if died else (pool, job))
                run = queue.retry(job, "its worker process died") if died else future.result()
                if run is not None:
                    yield job, run


def run_locally(jobs: list[Job], workers: int | None) -> Generator[tuple[Job, Run], None, None]:
    """Each run as it finishes, from workers that end with the last."""
    with LocalWorkers(workers) as pool:
        yield from pool.run(jobs)


def _pool() -> Any:
    return loky.ProcessPoolExecutor(
        1, initializer=_set_up_worker, initargs=(os.getpid(),), env=_LOKY_VARIABLES
    )


def _set_up_worker(parent: int) -> None:
    # Processes that an agent starts would inherit loky's start method, which they cannot find.
    multiprocessing.set_start_method(None, force=True)
    if os.name == "posix":
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """So that killing the study leaves no worker behind."""
    while os.getppid() == parent:
        time.sleep(_SECONDS_BETWEEN_CHECKS)
    os._exit(1)
