"""What release 0.3.0 stored, and the episodes that it played, in this release."""

import json
import runpy
import shutil

import minari
import numpy as np
import pytest
from sb3_contrib import RecurrentPPO

from cases import ROOT
from iclq_agents import load_run, train
from iclq_agents.sb3 import make_sb3_env
from iclq_baselines import measure_gap
from iclq_baselines.solver.solve import optimum
from iclq_gym import load_problem
from stored_gaps import check_same_gap

STORED = ROOT / "tests" / "stored" / "release-0.3.0"
SAMPLES = runpy.run_path(str(STORED.parent / "make_samples_0_3.py"))


def stored_json(name):
    return json.loads((STORED / name).read_text())


def test_core_and_hidden_tasks_play_the_same_episodes():
    stored, now = stored_json("episodes.json"), SAMPLES["episodes"]()
    for name, numbers in stored.items():
        np.testing.assert_allclose(now[name], numbers, rtol=1e-6, atol=1e-6, err_msg=name)


@pytest.mark.parametrize(("task", "options"), SAMPLES["JAX_CASES"])
def test_a_jax_environment_with_a_hidden_regime_plays_the_same_episodes(task, options):
    stored = stored_json("jax_episodes.json")[task]
    np.testing.assert_allclose(SAMPLES["play_in_jax"](task, options), stored, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("name", "task"), SAMPLES["PROBLEM_FILES"].items())
def test_a_problem_file_with_hidden_regimes_opens(name, task):
    assert load_problem(STORED / name) == load_problem(task)


@pytest.mark.parametrize("task", ["iclq/Hidden1-v0", "iclq/Hidden2-v0"])
def test_a_hidden_task_has_the_same_bounds(task):
    stored = stored_json("cost_bounds.json")[task]
    assert optimum(load_problem(task)).cost_bounds == pytest.approx(stored, rel=1e-9)


@pytest.mark.parametrize("name", SAMPLES["RUNS"])
def test_a_run_opens_and_has_its_recorded_gap(name):
    recorded = stored_json(f"runs/{name}/run.json")["result"]["gap"]
    check_same_gap(load_run(STORED / "runs" / name).measure(), recorded)


@pytest.mark.parametrize("name", SAMPLES["RUNS"])
def test_a_run_resumes_with_its_own_settings(name, tmp_path):
    run = load_run(STORED / "runs" / name)
    steps = run.record.steps + 200
    train(run.problem, run.record.agent, steps=steps, resume=run).save(tmp_path)
    resumed = load_run(tmp_path)
    assert (resumed.record.status, resumed.record.steps >= steps) == ("finished", True)
    assert resumed.record.settings == run.record.settings | {"steps": steps}
    kept = run.record.curve[: -1 if run.record.status == "interrupted" else None]
    assert resumed.record.curve[: len(kept)] == kept


@pytest.mark.parametrize("name", SAMPLES["OWN_RUNS"])
def test_a_run_of_ones_own_agent_is_confirmed_with_its_own_code(name, iclq, monkeypatch):
    monkeypatch.syspath_prepend(STORED.parent)
    outcome = iclq("verify --seed 0 --json --agent", SAMPLES["OWN_AGENT"], STORED / "runs" / name)
    assert (outcome.json["confirmed"], outcome.err) == (True, "")


def test_a_study_under_a_protocol_is_confirmed_and_goes_on_to_its_score(iclq):
    assert "50 of 50 gaps" in iclq("verify", STORED / "study").out
    gaps = [
        json.loads(path.read_text())["result"]["gap"]
        for path in STORED.glob("study/runs/*/rule/seed-0/run.json")
    ]
    shutil.copytree(STORED / "study", "study")
    shutil.rmtree("study/runs/CoreCone-v0/rule/seed-4")
    outcome = iclq(SAMPLES["STUDY"], "--json")
    [ranked] = outcome.json["ranking"]
    assert ("[1/1] rule" in outcome.err, outcome.json["protocol"]) == (True, "core-100k")
    assert ranked["score"]["value"] == pytest.approx(np.minimum(gaps, 10).prod() ** 0.1)


def test_a_zip_of_a_recurrent_model_has_its_recorded_gap():
    model = RecurrentPPO.load(STORED / "recurrent.zip")
    now = measure_gap(model, make_sb3_env("Hidden1", 8))
    check_same_gap(now, stored_json("zips.json")["recurrent"]["gap"])


def test_a_dataset_of_a_hidden_regime_replays(monkeypatch, tmp_path):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "datasets"))
    shutil.copytree(STORED / "datasets", tmp_path / "datasets")
    dataset = minari.load_dataset("iclq/Hidden1_v0/optimal_noisy-v0")
    env = dataset.recover_environment()
    seeds = [each["seed"] for each in dataset.storage.get_episode_metadata(range(3))]
    for episode, seed in zip(dataset, seeds, strict=True):
        np.testing.assert_equal(env.reset(seed=seed)[0], episode.observations[0])
        np.testing.assert_allclose([env.step(each)[1] for each in episode.actions], episode.rewards)
