"""Runs jobs on a Ray cluster. Problems, users' agents and runs all travel through Ray."""

import logging
import socket
import sys
import tempfile
from collections.abc import Generator
from pathlib import Path
from typing import Any

from iclq_agents.learners.catalogue import is_users
from iclq_agents.runs.job import Job
from iclq_agents.runs.run import Run
from iclq_agents.studies.worker import WORKER_VARIABLES, JobQueue, run_in_worker
from iclq_gym.atomic import write_atomically
from iclq_gym.errors import InputError, require_extra

_CLIENT_PREFIX = "ray://"
_JOBS_PER_CORE = 4  # submitted at a time, so that an autoscaler sees the demand
_SECONDS_TO_CONNECT = 10
_LOSSES = {  # Ray's errors that are no fault of the job's code, by name
    "OutOfMemoryError": "Ray ended its worker for lack of memory",
    "WorkerCrashedError": "its worker process died",
    "NodeDiedError": "its node was lost",
    "LocalRayletDiedError": "its node was lost",
    "ObjectLostError": "its result was lost",
}


def run_on_ray(
    jobs: list[Job], address: str, workers: int | None
) -> Generator[tuple[Job, Run], None, None]:
    """Each run as it finishes. No file system need be shared."""
    require_extra("ray", "ray", "--ray")
    import ray

    _connect(address)
    # With any other number, Ray would retry a kill for lack of memory without limit.
    remote: Any = ray.remote(num_cpus=1, max_retries=0)(_run_with_sources)
    sources, queue = _sources_of({job.agent.name for job in jobs}), JobQueue(jobs)
    busy: dict[Any, Job] = {}
    try:
        while queue.waiting or busy:
            most = workers or _JOBS_PER_CORE * (ray.cluster_resources().get("CPU") or 1)
            while queue.waiting and len(busy) < most:
                job = queue.waiting.popleft()
                busy[remote.remote(job, sources)] = job
            [reference], _ = ray.wait(list(busy))
            job = busy.pop(reference)
            try:
                run = ray.get(reference)
            except ray.exceptions.RayError as error:
                run = queue.retry(job, _loss(error))
            if run is not None:
                yield job, run
    finally:
        ray.shutdown()


def _loss(error: Exception) -> str:
    """What was lost. Any other error would recur for every job, so it ends the study."""
    for kind in type(error).__mro__:
        if kind.__name__ in _LOSSES:
            return _LOSSES[kind.__name__]
    raise InputError(
        f"--ray: the cluster cannot run jobs. Is iclq-gym on every node? {_cause(error)}"
    ) from None


def _connect(address: str) -> None:
    import ray

    is_client = address.startswith(_CLIENT_PREFIX)
    host, _, port = address.removeprefix(_CLIENT_PREFIX).rpartition(":")
    if not host and address != "auto":
        raise InputError(f'--ray: expected HOST:PORT, ray://HOST:PORT or "auto", got {address!r}')
    if is_client:
        require_extra("grpc", "ray", f"--ray {_CLIENT_PREFIX}")
    try:
        if host:  # Ray itself would retry for many minutes
            socket.create_connection((host.strip("[]"), int(port)), _SECONDS_TO_CONNECT).close()
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(f"--ray: no Ray cluster answers at {address}: {error}") from None
    if host and not is_client and not _has_local_node():
        raise InputError(
            f"--ray: {address} works only from a node of the cluster, and none runs here. Use "
            f"{_CLIENT_PREFIX}{host}:10001, or join by: ray start --address={address} --num-cpus=0"
        )
    try:
        options: dict[str, Any] = {"log_to_driver": False, "logging_level": logging.ERROR}
        ray.init(address, runtime_env={"env_vars": WORKER_VARIABLES}, **options)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"--ray: cannot join the cluster at {address}: {_cause(error)}") from None


def _cause(error: Exception) -> str:
    """Ray's messages often hold a traceback from another process, which ends with the cause."""
    return str(error).strip().rpartition("\n")[-1]


def _has_local_node() -> bool:
    """Ray itself would wait a minute for one, and then blame the connection."""
    import psutil

    return any(
        each.info["name"] in ("raylet", "raylet.exe") for each in psutil.process_iter(["name"])
    )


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
            return run_in_worker(job)
        finally:
            sys.path.remove(folder)
            for name in {name.partition("/")[0].removesuffix(".py") for name in sources}:
                for loaded in [each for each in sys.modules if each.partition(".")[0] == name]:
                    del sys.modules[loaded]  # its folder is about to go
