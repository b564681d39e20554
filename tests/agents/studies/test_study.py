import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cases import BOX3, ROOT
from iclq_agents.studies.plan import plan_study
from iclq_gym import InputError

AGENTS = """
import os, signal, time
from pathlib import Path
import numpy as np

def steady(training):
    print("noise on standard output")
    return lambda seen: np.full((len(seen), 3), training.seed / 10)

def raises(training):
    raise KeyError("=lost")

def diverges(training):
    return lambda seen: np.full((len(seen), 3), np.nan)

def crashes(training):
    os._exit(1)

def waits(training):
    while training.seed == 1 and Path(training.settings["gate"]).exists():
        Path(training.settings["gate"] + ".pid").write_text(str(os.getpid()))
        time.sleep(0.1)
    return steady(training)
"""
COMMAND = [sys.executable, "-m", "iclq_scripts"]


@pytest.fixture(autouse=True)
def own_agents(iclq):
    Path("own_agents.py").write_text(AGENTS)


def results(folder):
    return pd.read_csv(f"{folder}/results.csv").drop(columns=["seconds", "gap_seconds"])


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return found


def waiting_worker():
    return int(wait_for(lambda: Path("gate.pid").exists() and Path("gate.pid").read_text()))


def test_results_do_not_depend_on_workers_and_a_study_extends(iclq):
    line = (
        f"bench --tasks {BOX3} iclq/Regimes1-v0 --agents model-based,regime-blind ppo --steps 5000"
    )
    iclq(line, "--seeds", 1, "--workers", 1, "--out", "one")
    assert "[5/5]" in iclq(line, "--seeds", 2, "--workers", 1, "--out", "one").err
    assert iclq(line, "--seeds", 2, "--workers", 2, "--out", "two", "--json").json["runs"] == 10
    pd.testing.assert_frame_equal(results("one"), results("two"))
    assert "steps = 5000, not 6000" in iclq(line, "--steps", 6000, "--out", "one", status=2).err
    assert iclq("report one two --out both --json").json["runs"] == 10
    iclq("report one two --out both", status=2)


def test_broken_runs_are_counted_and_rank_last(iclq):
    names = [f"own_agents:{name}" for name in ("raises", "diverges", "crashes", "steady")]
    ranking = iclq(f"bench --tasks {BOX3} --seeds 1 --out s --json --agents", *names).json[
        "ranking"
    ]
    assert [(each["agent"][11:], each["diverged"], each["failed"]) for each in ranking] == [
        ("steady", 0, 0),
        ("crashes", 0, 1),
        ("diverges", 1, 0),
        ("raises", 0, 1),
    ]
    assert results("s")["gap"].tolist()[:3] == [float("inf")] * 3
    again = f"bench --tasks {BOX3} --seeds 1 --out s --agents own_agents:raises"
    assert "[1/1]" not in iclq(again).err
    assert "[1/1]" in iclq(again, "--retry-failed").err


def test_a_study_file_and_the_reference_results(iclq):
    iclq(f"bench {ROOT}/examples/study.toml --out s --seeds 1")
    agents = [each["agent"] for each in iclq("report s --reference --json").json["ranking"]]
    assert {"scale-free-q", "greedy", "ppo (reference)"} < set(agents)
    table = results("s").set_index(["agent", "task", "seed"])["gap"]
    assert table["model-based", BOX3, 0] == pytest.approx(
        table["model-based (reference)", BOX3, 0], rel=1e-4
    )


@settings(max_examples=300)
@given(st.integers(0, 170), st.integers(0, 20), st.text('[]{}=".,:/ \n019-ax', max_size=4))
def test_fuzzed_study_files_raise_only_our_error(position, length, insert):
    text = (ROOT / "examples" / "study.toml").read_text()
    Path("study.toml").write_text(text[:position] + insert + text[position + length :])
    try:
        assert plan_study(Path("study.toml"), {}, {}).problems
    except InputError as error:
        assert ":" in str(error)


def test_a_second_writer_is_refused_and_kill_9_loses_nothing(iclq):
    Path("gate").touch()
    line = f"bench --tasks {BOX3} --agents own_agents:waits --seeds 3 --workers 1"
    line += " --set gate=gate --out s"
    with subprocess.Popen([*COMMAND, *line.split()]) as first:
        try:
            worker = psutil.Process(waiting_worker())
            assert "another iclq bench" in iclq(line, status=2).err
        finally:
            first.kill()
    wait_for(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)
    [kept] = Path("s").rglob("run.json")
    written = kept.stat().st_mtime_ns
    Path("gate").unlink()
    assert "[2/2]" in iclq(line).err
    assert (len(results("s")), kept.stat().st_mtime_ns) == (3, written)


def test_a_ray_address_with_no_cluster_is_refused(iclq, free_port):
    line = f"bench --tasks {BOX3} --agents greedy --out s --ray 127.0.0.1:{free_port}"
    assert "no Ray cluster answers" in iclq(line, status=2).err


def test_ray_gives_the_same_results_though_a_worker_is_killed(iclq, loopback_ray):
    Path("gate").touch()
    line = f"bench --tasks {BOX3} --agents own_agents:waits model-based --seeds 2 --out"
    gate = f"--set=own_agents:waits.gate={Path('gate').resolve()}"
    with subprocess.Popen([*COMMAND, *line.split(), "ray", gate, "--ray", loopback_ray]) as study:
        try:
            os.kill(waiting_worker(), signal.SIGKILL)
            Path("gate").unlink()
            assert study.wait(120) == 0
        finally:
            study.kill()
    iclq(line, "local", gate)
    pd.testing.assert_frame_equal(results("ray"), results("local"))
    assert set(results("ray")["status"]) == {"finished"}
