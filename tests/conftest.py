import gc
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests already run on every core
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

from iclq_scripts.cli import main

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=40,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

gc.set_threshold(20_000)  # with torch and JAX loaded, a full collection takes about a second


def pytest_sessionfinish():
    """Collect garbage while a worker of xdist still has time, and leave nothing to scan later.

    Once it has reported its end, it is sent SIGINT after five seconds. pytest's two last
    collections can take longer, and the run would end with a traceback of KeyboardInterrupt.
    """
    gc.collect()
    gc.freeze()


class CommandResult:
    def __init__(self, status, out, err):
        self.status, self.out, self.err = status, out, err

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"not strict: {name}"))


@pytest.fixture
def iclq(capsys, tmp_path, monkeypatch):
    """Runs the command in a fresh folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])  # a command adds its folder

    def run(line, *more, status=0):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *map(str, more)])
        outcome = CommandResult(stop.value.code, *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    yield run
    for module in tmp_path.glob("*.py"):  # or a later test's module of that name is never read
        sys.modules.pop(module.stem, None)


def find_free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def free_port():
    return find_free_port()


class RayCluster:
    """A real Ray cluster on loopback. Make it only through the fixture, which keeps it there."""

    def __init__(self, home, stack):
        self.home, self.stack, self.client_port = home, stack, find_free_port()
        self.client_address = f"ray://127.0.0.1:{self.client_port}"

    def start_head(self):
        address = os.environ["RAY_ADDRESS"]
        options = f"--head --block --node-ip-address=127.0.0.1 --port={address.rpartition(':')[2]}"
        options += " --num-cpus=3 --include-dashboard=false --object-store-memory=200000000"
        options += f" --ray-client-server-port={self.client_port} --temp-dir={self.home}"
        head = subprocess.Popen(
            [sys.executable, "-m", "ray.scripts.scripts", "start", *options.split()],
            cwd=self.home,
            env=os.environ | {"HOME": self.home, "PYTHONUNBUFFERED": "1"},
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        self.stack.enter_context(head)
        self.stack.callback(self._stop, head)
        assert any("Ray runtime started" in line for line in head.stdout)
        return address

    @staticmethod
    def _stop(head):
        head.terminate()
        with suppress(subprocess.TimeoutExpired):
            head.wait(20)
        with suppress(ProcessLookupError):
            os.killpg(head.pid, signal.SIGKILL)


@pytest.fixture
def ray_cluster(monkeypatch, free_port):
    """A cluster that is still to be started, and will talk to nothing but loopback."""
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")  # no search for a public address
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    monkeypatch.setenv("RES_OPTIONS", "attempts:0")  # no DNS queries
    monkeypatch.setenv("RAY_AUTH_MODE", "disabled")
    monkeypatch.setenv("GRPC_ENABLE_FORK_SUPPORT", "0")  # or the head drops some ray:// clients
    monkeypatch.setenv("RAY_ADDRESS", f"127.0.0.1:{free_port}")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home, ExitStack() as stack:
        # Without this file Ray asks cloud metadata servers where it runs, even with statistics off.
        Path(home, "ray_bootstrap_config.yaml").write_text("max_workers: 0")
        yield RayCluster(home, stack)


@pytest.fixture
def loopback_ray(ray_cluster):
    """The address of a running cluster of one node."""
    return ray_cluster.start_head()
