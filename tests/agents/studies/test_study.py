import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cases import BOX3, ROOT, box3, scalar
from iclq_agents import load_run, run_study, train
from iclq_agents.learners import catalogue
from iclq_agents.studies import ray_engine
from iclq_agents.studies.plan import plan_study
from iclq_gym import InputError

AGENTS = """
import os, signal, time
from pathlib import Path
import numpy as np

def steady(training):
    training.score_on(training.make_env())
    print("noise on standard output")
    return lambda seen: np.full((len(seen), 3), training.seed / 10)

def raises(training):
    raise KeyError("=lost")

def diverges(training):
    training.score_on(training.make_env())
    return lambda seen: np.full((len(seen), 3), np.nan)

def has_workers(training):
    import gymnasium as gym
    for start in (None, "spawn"):
        envs = gym.make_vec("iclq_gym:iclq/Box3-v0", 1, "async", {"context": start})
        envs.reset(seed=0)
        envs.close()
    return steady(training)

def crashes(training):
    os._exit(1)

def waits(training):
    while Path(training.settings["gate"]).exists() and training.seed == 1:
        Path(training.settings["gate"] + ".pid").write_text(str(os.getpid()))
        time.sleep(0.1)
    return steady(training)
"""
KEYS = r"study\.toml|format_version|tasks?|agents?|seeds|steps|settings?"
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


@pytest.mark.parametrize("agent", ["greedy", pytest.param("ppo", marks=pytest.mark.slow)])
def test_results_do_not_depend_on_workers_and_a_study_extends(iclq, agent):
    agents = f"model-based,regime-blind {agent}"
    line = f"bench --tasks {BOX3} iclq/Regimes1-v0 --agents {agents} --steps 5000"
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
def test_a_fuzzed_study_file_gives_a_plan_or_an_error_that_names_the_key(position, length, insert):
    text = (ROOT / "examples" / "study.toml").read_text()
    Path("study.toml").write_text(text[:position] + insert + text[position + length :])
    try:
        plan = plan_study(Path("study.toml"), {}, {})
    except InputError as error:
        cause = "unknown key|No such file|cannot be imported|not a regular file"
        assert re.match(rf"({KEYS})[.:]|.*({cause})", str(error), re.DOTALL)
    else:
        assert len(plan.jobs()) >= len(plan.seeds) * len(plan.problems) > 0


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


def test_a_study_from_python_ranks_named_problems_and_matches_them_by_meaning():
    done = []
    options = {"seeds": 1, "workers": 1, "progress": lambda *counts: done.append(counts[:2])}
    agents = ["nearest-zero", "optimal"]
    run_study({"mine": scalar(1, -1, 2, lower=0)}, agents[0], "s", **options)
    study = run_study({"mine": scalar(1, -1, 2, lower=0.0)}, agents, "s", **options)
    # Without control two steps cost 2. The optimum is 1.5 from x = 1, and 2 from x = -1.
    assert [each["agent"] for each in study.ranking] == agents[::-1]
    assert [each.gap for each in study.records] == pytest.approx([2 / 1.75 - 1, 0])
    assert done == [(1, 1)] * 2
    with pytest.raises(InputError, match="a different problem"):
        run_study({"mine": scalar(1, -1, 2, lower=0.1)}, agents, "s")


def test_a_study_keeps_its_settings_when_the_defaults_change(iclq, monkeypatch, tmp_path):
    line = f"bench --tasks {BOX3} --agents ppo --steps 5120 --out s --json --seeds"
    iclq(line, 1)
    first = results("s")
    changed = catalogue._FILES["ppo"].read_text().replace("[32, 32]", "[7]")
    Path("ppo.toml").write_text(changed.replace("gae_lambda = 0.8", "ent_coef = 0.5"))
    monkeypatch.setitem(catalogue._FILES, "ppo", tmp_path / "ppo.toml")
    shutil.rmtree("s/runs")
    iclq(line, 1)
    pd.testing.assert_frame_equal(results("s"), first)
    stored = load_run("s/runs/Box3-v0/ppo/seed-0")
    assert stored.measure().gap == pytest.approx(first["gap"][0])


def test_a_table_is_a_setting_unless_it_is_named_for_an_agent():
    table = {"overshoot_penalty": 0.5}
    flags = {"tasks": [BOX3], "agents": ["scale-free-ppo"]}
    for overrides in (
        {"rollout_buffer_kwargs": table},
        {"scale-free-ppo.rollout_buffer_kwargs": table},
        {"scale-free-ppo": {"rollout_buffer_kwargs": table}},
    ):
        settings = plan_study(None, flags, overrides).settings["scale-free-ppo"]
        assert settings["rollout_buffer_kwargs"] == table


def test_an_agent_may_start_processes_of_its_own(iclq):
    iclq(f"bench --tasks {BOX3} --agents own_agents:has_workers --seeds 1 --out s")
    assert results("s")["status"].tolist() == ["finished"]


@pytest.mark.parametrize("name", ["results.md", "results.tex", "results.csv", "report.html"])
def test_a_users_own_files_are_not_replaced(iclq, name):
    line = f"bench --tasks {BOX3} --agents greedy --seeds 1 --out s"
    train(BOX3, "greedy").save("run")
    Path("s").mkdir()
    for folder, command in (("s", line), ("run", "report run")):
        Path(folder, name).write_text("my notes")
        assert f"{name} exists already" in iclq(command, status=2).err
        assert Path(folder, name).read_text() == "my notes"
    iclq("report run --overwrite")
    iclq("report run")


def test_an_interrupted_run_is_not_ranked(iclq):
    def interrupt(steps, gap):
        signal.raise_signal(signal.SIGINT)

    train(BOX3, "model-based", progress=interrupt).save("stopped")
    train(BOX3, "greedy").save("whole")
    outcome = iclq("report stopped whole --out both --json")
    assert [each["agent"] for each in outcome.json["ranking"]] == ["greedy"]
    assert "stopped: left out, since it was interrupted" in outcome.err


def test_a_ray_address_without_a_node_here_says_what_works(iclq, monkeypatch):
    monkeypatch.setattr(ray_engine, "_has_local_node", lambda: False)
    with socket.create_server(("127.0.0.1", 0)) as server:
        line = f"bench --tasks {BOX3} --agents greedy --out s --ray"
        outcome = iclq(line, f"127.0.0.1:{server.getsockname()[1]}", status=2)
    assert "ray://127.0.0.1:10001" in outcome.err


def bench_on(address, *words):
    line = f"bench --tasks {BOX3} --seeds 2 --out s --ray {address} --agents"
    return subprocess.Popen([*COMMAND, *line.split(), *words])


@pytest.mark.slow
def test_a_study_goes_on_when_ray_reports_a_lost_node_or_result(iclq, loopback_ray, monkeypatch):
    # Ray joins no second node while it is kept to loopback, so its errors are raised by hand.
    import ray

    get, errors = ray.get, ray.exceptions
    losses = [errors.NodeDiedError("lost"), errors.ObjectLostError("0" * 56, b"", "")]

    def losing(reference):
        if losses:
            raise losses.pop()
        return get(reference)

    monkeypatch.setattr(ray, "get", losing)
    iclq(f"bench --tasks {BOX3} --agents greedy --seeds 1 --out s --ray {loopback_ray}")
    assert (losses, results("s")["status"].tolist()) == ([], ["finished"])


@pytest.mark.slow
def test_kills_for_lack_of_memory_end_in_a_failed_run(ray_cluster, monkeypatch):
    monkeypatch.setenv("RAY_memory_usage_threshold", "0.001")  # so any worker uses too much
    monkeypatch.setenv("RAY_min_memory_free_bytes", "-1")
    with bench_on(ray_cluster.start_head(), "own_agents:steady") as study:
        try:
            assert study.wait(180) == 0
        finally:
            study.kill()
    assert set(results("s")["message"]) == {"Ray ended its worker for lack of memory 3 times"}


@pytest.mark.slow
def test_a_study_through_the_ray_client(ray_cluster):
    ray_cluster.start_head()
    with bench_on(ray_cluster.client_address, "own_agents:steady") as study:
        try:
            assert study.wait(180) == 0
        finally:
            study.kill()
    assert results("s")["status"].tolist() == ["finished"] * 2


def test_a_ray_address_with_no_cluster_is_refused(iclq, free_port):
    line = f"bench --tasks {BOX3} --agents greedy --out s --ray 127.0.0.1:{free_port}"
    assert "no Ray cluster answers" in iclq(line, status=2).err


@pytest.mark.slow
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


@pytest.mark.parametrize("problem", [box3(), box3().to_dict()], ids=["Problem", "dict"])
def test_a_problem_without_a_name_is_asked_for_one(problem, tmp_path):
    with pytest.raises(InputError, match="give problems by name"):
        run_study(problem, "greedy", tmp_path)


def test_a_study_ends_where_its_workers_cannot_be_killed(tmp_path):
    code = "import sys; sys.modules['psutil'] = None\nfrom iclq_agents import run_study\n"
    code += "run_study('Box3', 'greedy', 'study', seeds=1, workers=1)"
    without_pgrep = os.environ | {"PATH": str(tmp_path)}
    command = [sys.executable, "-c", code]
    done = subprocess.run(
        command, cwd=tmp_path, env=without_pgrep, capture_output=True, timeout=120
    )
    assert (done.returncode, done.stderr) == (0, b"")
