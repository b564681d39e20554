"""What release 0.4.0 stored, and the episodes that it played, in this release."""

import json
import runpy
import shutil

import minari
import numpy as np
import pytest

from cases import ROOT
from iclq_agents import load_run, train
from iclq_agents.sb3 import LogPPO, make_sb3_env
from iclq_baselines import measure_gap
from iclq_baselines.solver.solve import optimum
from iclq_gym import load_problem
from stored_gaps import check_same_gap

STORED = ROOT / "tests" / "stored" / "release-0.4.0"
SAMPLES = runpy.run_path(str(STORED.parent / "make_samples_0_4.py"))


def stored_json(name):
    return json.loads((STORED / name).read_text())


def test_adapt_and_probing_tasks_play_the_same_episodes():
    stored, now = stored_json("episodes.json"), SAMPLES["episodes"]()
    for name, numbers in stored.items():
        np.testing.assert_allclose(now[name], numbers, rtol=1e-6, atol=1e-6, err_msg=name)


@pytest.mark.parametrize(("task", "options"), SAMPLES["JAX_CASES"])
def test_a_jax_environment_with_probing_plays_the_same_episodes(task, options):
    stored = stored_json("jax_episodes.json")[task]
    np.testing.assert_allclose(SAMPLES["play_in_jax"](task, options), stored, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("name", "task"), SAMPLES["PROBLEM_FILES"].items())
def test_a_problem_file_with_probing_opens(name, task):
    assert load_problem(STORED / name) == load_problem(task)


def test_the_probing_tasks_have_their_optimum_within_the_stored_bounds():
    for task, (low, high) in stored_json("cost_bounds.json").items():
        assert low <= optimum(load_problem(task)).cost <= high


@pytest.mark.parametrize("name", SAMPLES["RUNS"])
def test_a_run_opens_and_has_its_recorded_gap(name):
    recorded = stored_json(f"runs/{name}/run.json")["result"]["gap"]
    check_same_gap(load_run(STORED / "runs" / name).measure(), recorded)


@pytest.mark.parametrize("name", ["log-ppo", "probing"])
def test_a_run_resumes_and_adds_to_its_regret(name):
    run = load_run(STORED / "runs" / name)
    steps, before = run.record.steps + 200, run.record.regret
    resumed = train(run.problem, run.record.agent, steps=steps, resume=run).record
    assert resumed.settings == run.record.settings | {"steps": steps}
    assert resumed.regret.steps == resumed.steps >= steps
    assert (
        resumed.regret.total
        > before.total
        == stored_json(f"runs/{name}/run.json")["regret"]["total"]
    )


def test_a_run_of_ones_own_agent_is_confirmed_with_its_own_code(iclq, monkeypatch):
    monkeypatch.syspath_prepend(STORED.parent)
    outcome = iclq("verify --seed 0 --json --agent", SAMPLES["OWN_AGENT"], STORED / "runs" / "own")
    assert (outcome.json["confirmed"], outcome.err) == (True, "")


def test_a_search_of_ones_own_agent_goes_on_with_the_same_code(iclq, monkeypatch):
    monkeypatch.syspath_prepend(STORED.parent)
    shutil.copytree(STORED / "search", "search")
    before = stored_json("search/tuning.json")["trials"]
    trials = iclq(SAMPLES["SEARCH"], 3, "--json").json["trials"]
    assert [trial["gaps"] for trial in trials[:-1]] == [trial["gaps"] for trial in before]


def test_a_zip_of_log_ppo_has_its_recorded_gap():
    now = measure_gap(LogPPO.load(STORED / "log-ppo.zip"), make_sb3_env("Slanted1", 8))
    check_same_gap(now, stored_json("zips.json")["log-ppo"])


def test_a_dataset_replays_and_its_arrays_hold_the_same_steps(monkeypatch, tmp_path):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "datasets"))
    shutil.copytree(STORED / "datasets", tmp_path / "datasets")
    dataset = minari.load_dataset("iclq/Probing1_v0/optimal_noisy-v0")
    env, rewards = dataset.recover_environment(), []
    seeds = [each["seed"] for each in dataset.storage.get_episode_metadata(range(3))]
    for episode, seed in zip(dataset, seeds, strict=True):
        np.testing.assert_equal(env.reset(seed=seed)[0], episode.observations[0])
        rewards += [env.step(each)[1] for each in episode.actions]
    np.testing.assert_allclose(rewards, np.concatenate([each.rewards for each in dataset]))
    with np.load(STORED / "probing.npz") as arrays:
        np.testing.assert_allclose(rewards, arrays["rewards"], rtol=1e-6)
