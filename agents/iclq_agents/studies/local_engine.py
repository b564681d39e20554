"""Runs jobs on this machine's cores."""

import multiprocessing
import os
import threading
import time
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import loky

from iclq_agents.runs.job import Job
from iclq_agents.runs.run import Run
from iclq_agents.studies.worker import ONE_THREAD, JobQueue, run_in_worker

_SECONDS_BETWEEN_CHECKS = 0.5


def run_locally(jobs: list[Job], workers: int | None) -> Iterator[tuple[Job, Run]]:
    """Each run as it finishes. A worker is a pool of its own, so a crash takes no other with it."""
    queue = JobQueue(jobs)
    idle = [_pool() for _ in range(min(workers or loky.cpu_count(), len(jobs)))]
    busy: dict[Future[Run], tuple[Any, Job]] = {}
    try:
        while queue.waiting or busy:
            while queue.waiting and idle:
                job, pool = queue.waiting.popleft(), idle.pop()
                busy[pool.submit(run_in_worker, job)] = (pool, job)
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                pool, job = busy.pop(future)
                died = isinstance(future.exception(), loky.BrokenProcessPool)
                idle.append(_pool() if died else pool)
                run = queue.retry(job, "its worker process died") if died else future.result()
                if run is not None:
                    yield job, run
    finally:
        for pool in (*idle, *(pool for pool, _ in busy.values())):
            pool.shutdown(kill_workers=True)


def _pool() -> Any:
    return loky.ProcessPoolExecutor(
        1, initializer=_set_up_worker, initargs=(os.getpid(),), env=ONE_THREAD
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
