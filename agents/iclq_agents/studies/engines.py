"""Runs jobs on local cores or on Ray, and yields each run as it finishes."""

import logging
import os
import socket
import sys
import tempfile
from collections import deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from pathlib import Path
from typing import Any

import loky

from iclq_agents import Run
from iclq_agents.learners.catalogue import is_users
from iclq_agents.studies.plan import Job
from iclq_agents.studies.worker import end_with_parent, failed_run, run_job
from iclq_gym import InputError
from iclq_gym.errors import require_extra
from iclq_gym.formats.files import write_atomically

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_ATTEMPTS = 3
_DIED = f"its worker process died {_ATTEMPTS} times"


def run_locally(jobs: list[Job], workers: int | None) -> Iterator[tuple[Job, Run]]:
    """Each worker is a pool of its own, so a crash takes no other run with it."""
    waiting = deque((job, 1) for job in jobs)
    idle = [_worker() for _ in range(min(workers or loky.cpu_count(), len(jobs)))]
    busy: dict[Future[Run], tuple[Any, Job, int]] = {}
    try:
        while waiting or busy:
            while waiting and idle:
                (job, attempt), pool = waiting.popleft(), idle.pop()
                busy[pool.submit(run_job, job)] = (pool, job, attempt)
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                pool, job, attempt = busy.pop(future)
                died = isinstance(future.exception(), loky.BrokenProcessPool)
                idle.append(_worker() if died else pool)
                if died and attempt < _ATTEMPTS:
                    waiting.appendleft((job, attempt + 1))
                else:
                    yield job, failed_run(job, _DIED) if died else future.result()
    finally:
        for pool in (*idle, *(entry[0] for entry in busy.values())):
            pool.shutdown(kill_workers=True)


def _worker() -> Any:
    return loky.ProcessPoolExecutor(
        1, initializer=end_with_parent, initargs=(os.getpid(),), env=_ONE_THREAD
    )


def run_on_ray(jobs: list[Job], address: str, workers: int | None) -> Iterator[tuple[Job, Run]]:
    """Problems, users' agents and runs all travel through Ray; no file system is shared."""
    require_extra("ray", "ray", "--ray")
    import ray

    _connect(address)
    remote: Any = ray.remote(num_cpus=1, max_retries=_ATTEMPTS - 1)(_run_with_sources)
    sources = ray.put(_sources_of({job.agent for job in jobs}))
    waiting = deque(jobs)
    busy: dict[Any, Job] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < (workers or 4 * ray.cluster_resources().get("CPU", 1)):
                job = waiting.popleft()
                busy[remote.remote(job, sources)] = job
            [reference], _ = ray.wait(list(busy))
            job = busy.pop(reference)
            try:
                run = ray.get(reference)
            except (ray.exceptions.WorkerCrashedError, ray.exceptions.OutOfMemoryError):
                run = failed_run(job, _DIED)
            except ray.exceptions.RayError as error:
                cause = str(error).strip().splitlines()[-1]
                raise InputError(
                    f"--ray: the cluster cannot run jobs. Is iclq-gym on every node? {cause}"
                ) from None
            yield job, run
    finally:
        ray.shutdown()


def _connect(address: str) -> None:
    import ray

    host, _, port = address.removeprefix("ray://").rpartition(":")
    if not host and address != "auto":
        raise InputError(f'--ray: expected HOST:PORT, ray://HOST:PORT or "auto", got {address!r}')
    try:
        if host:  # Ray itself would retry for many minutes
            socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
        ray.init(
            address,
            runtime_env={"env_vars": _ONE_THREAD},
            log_to_driver=False,
            logging_level=logging.ERROR,
        )
    except (OSError, ValueError, OverflowError, RuntimeError) as error:
        raise InputError(f"--ray: no Ray cluster answers at {address}: {error}") from None


def _sources_of(agents: set[str]) -> dict[str, bytes]:
    """The Python files of users' modules and packages that live in the current folder."""
    files = []
    for name in {agent.partition(":")[0].partition(".")[0] for agent in agents if is_users(agent)}:
        files += [*Path().glob(f"{name}.py"), *Path(name).rglob("*.py")]
    return {file.as_posix(): file.read_bytes() for file in files}


def _run_with_sources(job: Job, sources: dict[str, bytes]) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        for name, content in sources.items():
            write_atomically(Path(folder, name), content)
        sys.path.insert(0, folder)
        try:
            return run_job(job)
        finally:
            sys.path.remove(folder)
            for name in {name.partition("/")[0].removesuffix(".py") for name in sources}:
                for loaded in [each for each in sys.modules if each.partition(".")[0] == name]:
                    del sys.modules[loaded]  # its folder is about to go
