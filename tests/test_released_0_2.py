"""What release 0.2.0 stored, and the episodes that it played, in this release."""

import json
import runpy
import shutil
from types import SimpleNamespace

import minari
import numpy as np
import pytest

from cases import BOX3, ROOT
from iclq_agents import load_run, train
from iclq_gym import load_problem
from stored_gaps import check_same_gap

STORED = ROOT / "tests" / "stored" / "release-0.2.0"
SAMPLES = runpy.run_path(str(STORED.parent / "make_samples_0_2.py"))
RUNS = sorted(path.parent.relative_to(STORED).as_posix() for path in STORED.rglob("run.json"))


def stored_json(name):
    return json.loads((STORED / name).read_text())


def test_vector_tasks_and_mappings_play_the_same_episodes():
    stored, now = stored_json("episodes.json"), SAMPLES["episodes"]()
    for name, numbers in stored.items():
        np.testing.assert_allclose(now[name], numbers, rtol=1e-6, atol=1e-6, err_msg=name)


@pytest.mark.parametrize(("task", "options"), SAMPLES["JAX_CASES"])
def test_a_jax_environment_plays_the_same_episodes(task, options):
    stored = stored_json("jax_episodes.json")[task]
    np.testing.assert_allclose(SAMPLES["play_in_jax"](task, options), stored, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("name", "task"), SAMPLES["PROBLEM_FILES"].items())
def test_a_problem_file_with_a_vector_state_opens(name, task):
    assert load_problem(STORED / name) == load_problem(task)


@pytest.mark.parametrize("folder", RUNS)
def test_a_run_opens_and_has_its_recorded_gap(folder):
    recorded = stored_json(f"{folder}/run.json")["result"]["gap"]
    check_same_gap(load_run(STORED / folder).measure(), recorded)


@pytest.mark.parametrize("name", [name for name in SAMPLES["RUNS"] if not name.startswith("own")])
def test_a_run_resumes_with_its_own_settings(name, tmp_path):
    run = load_run(STORED / "runs" / name)
    steps = run.record.steps + 200
    train(run.problem, run.record.agent, steps=steps, resume=run).save(tmp_path)
    resumed = load_run(tmp_path)
    assert (resumed.record.status, resumed.record.steps >= steps) == ("finished", True)
    assert resumed.record.settings == run.record.settings | {"steps": steps}
    kept = run.record.curve[: -1 if run.record.status == "interrupted" else None]
    assert resumed.record.curve[: len(kept)] == kept


def test_a_run_keeps_its_diagnoses():
    stored = stored_json("runs/diagnosed/run.json")["diagnoses"]
    points = load_run(STORED / "runs" / "diagnosed").record.diagnoses
    assert [point.model_dump(include=set(stored[0])) for point in points] == stored


def test_a_study_goes_on_by_its_old_command(iclq):
    shutil.copytree(STORED / "study", "study")
    shutil.rmtree("study/runs/Matrix1-v0/greedy")
    outcome = iclq(SAMPLES["STUDY"], "--json")
    assert ("[1/1] greedy" in outcome.err, outcome.json["runs"]) == (True, 2)


def test_a_search_goes_on_by_its_old_command(iclq):
    shutil.copytree(STORED / "search", "search")
    before = stored_json("search/tuning.json")["trials"]
    trials = iclq(SAMPLES["SEARCH"], 3, "--json").json["trials"]
    assert [trial["gaps"] for trial in trials[:-1]] == [trial["gaps"] for trial in before]


def test_a_settings_file_gives_a_run_its_settings(iclq):
    iclq(f"train {BOX3} --out run --settings", STORED / "search" / "settings.toml")
    record = load_run("run").record
    assert (record.agent, record.settings["exploration"]) == ("model-based", 2.28)


def test_a_zip_is_scored_under_its_mapping(iclq):
    result = iclq("gap --json --allow-pickle Slanted1", STORED / "gauge.zip").json
    check_same_gap(SimpleNamespace(**result), stored_json("zips.json")["gauge"])


def test_a_dataset_of_a_vector_state_replays(monkeypatch, tmp_path):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "datasets"))
    shutil.copytree(STORED / "datasets", tmp_path / "datasets")
    dataset = minari.load_dataset("iclq/Parts1_v0/optimal_noisy-v0")
    env = dataset.recover_environment()
    seeds = [each["seed"] for each in dataset.storage.get_episode_metadata(range(3))]
    for episode, seed in zip(dataset, seeds, strict=True):
        np.testing.assert_equal(env.reset(seed=seed)[0], episode.observations[0])
        np.testing.assert_allclose([env.step(each)[1] for each in episode.actions], episode.rewards)
