"""Studies under a protocol, variants and verifying. No learner is trained on `core` here."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from iclq_agents import run_study, tune
from iclq_agents.studies.plan import plan_study
from iclq_agents.studies.results import load_results, reference_records
from iclq_baselines.heuristics import heuristic_gaps
from iclq_gym import InputError, list_tasks, load_problem
from iclq_scripts.cli import main

AGENT = """
import numpy as np
from iclq_baselines import heuristic

def train(training):
    if training.settings.get("overruns") and training.seed == 2 and training.horizon == 12:
        env = training.make_vec(10_001)
        env.reset(seed=0)
        for _ in range(10):
            env.step(np.zeros(env.action_space.shape))
    training.save({"seed": training.seed})
    return load({"seed": training.seed}, training)

def load(tensors, training):
    env = training.score_on(training.make_env(observation="state", action="control"))
    return heuristic("greedy" if tensors["seed"] < 3 else "certainty-equivalent", env)
"""
RARE_PROBLEM = """
horizon = 1
gain_limit = 1
cost = { q = 1, R = 1 }
noise = { kind = "scenarios", A = [1], B = [[1]] }
"""
RARE_AGENT = """
import numpy as np
from iclq_baselines import Policy

def train(training):
    training.save({"power": 25})
    return load({"power": 25}, training)

def load(tensors, training):
    training.score_on(training.make_env(observation="scale_free"))
    return Policy(lambda seen: np.random.random((len(seen), 1)) ** tensors["power"])
"""


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("protocol")
    Path(folder, "by_seed.py").write_text(AGENT)
    line = "bench --protocol core-100k --agents by_seed:train over=by_seed:train --out study"
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit, match="0"):
        patch.chdir(folder)
        main([*line.split(), "--set", "over.overruns=true", "--workers", "1"])
    return folder


@pytest.fixture
def study(made, iclq):
    shutil.copytree(made, ".", dirs_exist_ok=True)


def test_the_score_is_the_geometric_mean_of_medians_and_an_overrun_is_not_ranked(study, iclq):
    document = iclq("report study --json").json
    [ranked], [unranked] = document["ranking"], document["unranked"]
    gaps = [heuristic_gaps(load_problem(task)) for task in list_tasks("core")]
    by_hand = [
        np.prod([min(pick(each["greedy"], each["certainty-equivalent"]), 10) for each in gaps])
        ** 0.1
        for pick in (min, lambda greedy, _: greedy, max)
    ]
    score = ranked["score"]
    assert (document["protocol"], document["runs"]) == ("core-100k", 100)
    assert score["value"] == pytest.approx(by_hand[1])
    assert by_hand[0] < score["low"] < score["value"] < score["high"] < by_hand[2]
    assert (unranked["agent"], "with up to 100,010" in unranked["reason"]) == ("over", True)
    assert "over is not ranked" in Path("study/report.html").read_text()
    # The table has all the shipped agents, where a figure shows at most eight.
    shipped = {each.agent for each in reference_records() if each.protocol == "core-100k"}
    assert Path("study/ranking.tex").read_text().count("(ref.)") == len(shipped) > 8
    tables = Path("study/results.md").read_text()
    assert "train | state | control | closest | none | 0 | nothing | declared |" in tables
    assert re.search(r"scale-free-ppo \(reference\) .* 2\.35 \| nothing \| counted", tables)
    assert "% What each agent had" in Path("study/results.tex").read_text()
    assert "family" not in tables + Path("study/results.tex").read_text()


def test_the_report_has_the_reference_runs_of_its_own_protocol_alone(study, iclq, monkeypatch):
    runs = [each for each in load_results([Path("study")]).records if each.agent != "over"]
    shipped = [
        run.model_copy(update={"agent": agent, "algorithm": agent, "protocol": protocol})
        for agent, protocol in (("homogeneous-dpg", "core-100k"), ("ppo", "core-1m"))
        for run in runs
    ]
    monkeypatch.setattr("iclq_agents.studies.results.reference_records", lambda: shipped)
    shown = iclq("report study").out
    assert ("homogeneous-dpg (reference)" in shown, "ppo" in shown) == (True, False)
    assert "homogeneous-dpg (ref.)" in Path("study/ranking.tex").read_text()
    assert len(iclq("report study --json").json["ranking"]) == 1
    assert len(iclq("report study --json --reference").json["ranking"]) == 2


def test_an_agent_that_lacks_a_run_is_not_ranked(study, iclq):
    shutil.rmtree(next(Path("study/runs/CoreEdge-v0").glob("by_seed*/seed-4")))
    assert "by_seed:train is not ranked: it has 49 of" in iclq("report study").out
    assert "[1/1]" in iclq("bench --agents by_seed:train --out study --workers 1").err


@pytest.mark.parametrize(
    "flags", ["--tasks Box3", "--seeds 3", "--first-seed 1", "--steps 5", "--set ppo.steps=5"]
)
def test_a_flag_that_would_change_the_protocol_is_refused(iclq, flags):
    assert (
        "fixes it" in iclq(f"bench --protocol core-1m --agents ppo --out s {flags}", status=2).err
    )
    assert not Path("s").exists()


def test_a_protocol_replaces_the_steps_of_a_settings_file():
    flags = {"protocol": "core-1m", "agents": ["small=ppo"], "tasks": ["core"], "seeds": 5}
    plan = plan_study(None, flags, {}, from_files={"small.steps": 9, "small.net_arch": [8]})
    settings = plan.settings["small"]
    assert (settings["steps"], settings["net_arch"], len(plan.jobs())) == (10**6, [8], 50)


def test_a_folder_keeps_its_protocol(study, iclq):
    line = "bench --protocol core-1m --agents greedy --out study"
    assert "under core-100k" in iclq(line, status=2).err


def test_nothing_is_tuned_on_core(tmp_path):
    with pytest.raises(InputError, match='Use "practice"'):
        tune("core", "ppo", tmp_path)


def test_verify_confirms_true_gaps_and_names_the_others(study, iclq):
    assert "100 of 100 gaps" in iclq("verify study --agent by_seed:train").out
    runs = sorted(Path("study/runs/CoreCone-v0/over").iterdir())
    record = json.loads((runs[0] / "run.json").read_text())
    record["result"]["gap"] *= 0.99
    (runs[0] / "run.json").write_text(json.dumps(record))
    next(runs[1].glob("weights-*")).write_bytes(b"")
    verdicts = iclq("verify study --agent by_seed:train --json", status=1).json["runs"]
    doubted = {
        each["folder"]: each["outcome"] for each in verdicts if each["outcome"] != "confirmed"
    }
    assert doubted == {str(runs[0]): "differs", str(runs[1]): "not scored"}
    assert "--agent by_seed:train" in iclq("verify", runs[2], status=1).out


def test_verify_allows_for_the_error_of_an_estimate_and_for_no_more(iclq):
    iclq("train Heavy1 --agent random --out run")
    for seed in range(5):
        assert iclq("verify run --seed", seed).out == "1 of 1 gaps are confirmed.\n"
    record = json.loads(Path("run/run.json").read_text())
    record["result"]["gap"] /= 2  # which makes its interval look wide
    Path("run/run.json").write_text(json.dumps(record))
    assert "differs" in iclq("verify run --seed 0", status=1).out


def test_verify_shows_a_large_difference_that_wide_intervals_explain(iclq):
    Path("rare.toml").write_text(RARE_PROBLEM)
    Path("rare.py").write_text(RARE_AGENT)
    iclq("train rare.toml --agent rare:train --out run")
    record = json.loads(Path("run/run.json").read_text())
    record["result"] |= {key: 0.75 * record["result"][key] for key in ("gap", "low", "high")}
    Path("run/run.json").write_text(json.dumps(record))
    shown = iclq("verify run --agent rare:train --seed 0").out
    assert re.search(r"confirmed: only within wide intervals: \S+% on record, \S+% now", shown)
    assert "1 of 1 gaps" in shown


def test_verify_names_a_run_without_a_policy(iclq):
    Path("forgetful.py").write_text(
        "def train(t): t.score_on(t.make_env()); return lambda seen: [0, 0, 0]"
    )
    iclq("train Box3 --agent forgetful:train --out run")
    assert "run: no policy" in iclq("verify run", status=1).out


def test_functions_and_variants_share_a_study(tmp_path):
    def sized(training):
        training.score_on(training.make_env())
        return np.full((2, 3), training.settings["size"])

    agents = {"small": sized, "large": sized, "plain": "nearest-zero"}
    settings = {"small": {"size": 0.1}, "large.size": 0.5}
    study = run_study("Box3", agents, tmp_path, seeds=1, settings=settings, workers=1)
    gaps = {record.agent: record.gap for record in study.records}
    assert gaps["small"] == pytest.approx(gaps["plain"]) != gaps["large"]
    with pytest.raises(InputError, match="its small is"):
        run_study("Box3", "small=greedy", tmp_path)


@pytest.mark.parametrize(
    ("agents", "message"),
    [
        ("a=ppo a=sac", "two are called a"),
        ("sac=ppo", "name of another agent"),
        ("a.b=ppo", "a label has"),
        ("a=heuristics", "two are called a"),
    ],
)
def test_a_label_that_would_confuse_is_refused(iclq, agents, message):
    assert message in iclq(f"bench --tasks Box3 --out s --agents {agents}", status=2).err


def test_a_report_shows_the_agents_that_are_chosen(iclq):
    iclq("bench --tasks Matrix1 --agents nearest-zero --seeds 1 --workers 1 --out s")
    iclq("report s --reference --agents ppo greedy")
    assert set(pd.read_csv("s/results.csv")["agent"]) == {"ppo (reference)", "greedy"}
    assert "add --reference" in iclq("report s --agents ppo", status=2).err


def test_the_figures_are_a_column_wide_and_have_no_type_3_font(study):
    for name in ("scores", "curves", "profiles"):
        content = Path(f"study/{name}.pdf").read_bytes()
        assert re.search(rb"/MediaBox \[ 0 0 234 ", content)
        assert b"/Type3" not in content


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_every_latex_table_fits_a_page(iclq):
    iclq("bench --tasks quick --agents greedy --seeds 1 --workers 1 --out s")
    iclq("report s --reference")
    body = r"\setlength{\parindent}{0pt}\input{s/results.tex}"
    Path("paper.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    log = subprocess.check_output(["pdflatex", "-halt-on-error", "paper.tex"], text=True)
    assert "Overfull" not in log
