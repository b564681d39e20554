"""What the first release stored, and the episodes that it played, in this release."""

import json
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import minari
import numpy as np
import pytest
from stable_baselines3 import SAC

from cases import BOX3, ROOT
from iclq_agents import load_run, train
from iclq_agents.sb3 import ScaleFreePPO, make_sb3_env
from iclq_baselines import measure_gap
from iclq_gym import InputError
from stored_gaps import check_same_gap

STORED = ROOT / "tests" / "stored" / "version-1"
SAMPLES = runpy.run_path(str(STORED.parent / "make_samples.py"))
RUNS = sorted(path.parent.relative_to(STORED).as_posix() for path in STORED.rglob("run.json"))


def stored_json(name):
    return json.loads((STORED / name).read_text())


def test_every_id_plays_the_same_episodes():
    stored, now = stored_json("episodes.json"), SAMPLES["episodes"]()
    for name, numbers in stored.items():
        np.testing.assert_allclose(now[name], numbers, rtol=1e-6, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("folder", RUNS)
def test_a_run_opens_and_has_its_recorded_gap(folder):
    recorded = stored_json(f"{folder}/run.json")["result"]["gap"]
    check_same_gap(load_run(STORED / folder).measure(), recorded)


@pytest.mark.parametrize("name", sorted(SAMPLES["RUNS"].keys() - {"greedy", "own"}))
def test_a_run_resumes_with_its_own_settings(name, tmp_path):
    run = load_run(STORED / "runs" / name)
    steps = run.record.steps + 200
    train(run.problem, run.record.agent, steps=steps, resume=run).save(tmp_path)
    resumed = load_run(tmp_path)
    assert (resumed.record.status, resumed.record.steps >= steps) == ("finished", True)
    assert resumed.record.settings.keys() == run.record.settings.keys()
    kept = run.record.curve[: -1 if run.record.status == "interrupted" else None]
    assert resumed.record.curve[: len(kept)] == kept
    assert resumed.measure().gap == pytest.approx(resumed.record.gap)


def test_studies_and_runs_merge_into_a_report(iclq):
    assert iclq("report --out merged --json", STORED / "study", STORED / "ppo").json["runs"] == 2


def test_a_study_goes_on_by_its_old_command(iclq):
    shutil.copytree(STORED / "mixed-study", "mixed-study")
    shutil.copy(STORED / "narrow.toml", ".")

    def record_of(agent, root):
        return load_run(next(root.glob(f"mixed-study/runs/*/{agent}/seed-0"))).record

    for agent in ("ppo", "model-based"):
        shutil.rmtree(next(Path("mixed-study/runs").glob(f"*/{agent}")))
    outcome = iclq(SAMPLES["STUDY"], "--json")
    assert ("[2/2]" in outcome.err, outcome.json["runs"]) == (True, 3)
    again, first = (record_of("model-based", root) for root in (Path(), STORED))
    assert again.gap == pytest.approx(first.gap, rel=1e-3)
    # That release gave the second of PPO's two updates the rate 0.
    again, first = (record_of("ppo", root) for root in (Path(), STORED))
    assert (again.settings, again.gap < first.gap) == (first.settings, True)


@pytest.mark.parametrize(
    ("name", "kind", "task", "options"),
    [
        ("scale-free-ppo", ScaleFreePPO, BOX3, {"scale_free": True}),
        ("sac-control", SAC, STORED / "narrow.toml", {"action": "control"}),
    ],
)
def test_a_zip_has_its_recorded_gap_and_trains_on(iclq, name, kind, task, options):
    path, recorded = STORED / f"{name}.zip", stored_json("zips.json")[name]
    env = make_sb3_env(task, 8, **options)
    line = f"gap --json --allow-pickle --action {options.get('action', 'gain')}"
    check_same_gap(SimpleNamespace(**iclq(line, task, path).json), recorded)
    with pytest.raises(InputError, match=r"release 0\.1.*model\.policy"):  # it names no actions
        measure_gap(kind.load(path), env)
    check_same_gap(measure_gap(kind.load(path).policy, env), recorded)
    model = kind.load(path, env)
    before = model.policy.parameters_to_vector().copy()
    assert (
        model.learn(256, reset_num_timesteps=False).policy.parameters_to_vector() != before
    ).any()


def test_a_dataset_replays_in_its_recovered_environment(monkeypatch, tmp_path):
    shutil.copytree(STORED / "datasets", tmp_path / "datasets")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "datasets"))
    dataset = minari.load_dataset("iclq/Box3_v0/optimal_noisy-v0")
    env = dataset.recover_environment()
    assert env.spec.id == gym.spec(BOX3).id
    seeds = [each["seed"] for each in dataset.storage.get_episode_metadata(range(3))]
    for episode, seed in zip(dataset, seeds, strict=True):
        np.testing.assert_equal(env.reset(seed=seed)[0], episode.observations[0])
        np.testing.assert_allclose([env.step(each)[1] for each in episode.actions], episode.rewards)
    assert dataset.storage.metadata["optimal_cost"] == pytest.approx(3.55154775)


def test_a_gain_zip_is_not_taken_for_a_control_zip_where_the_boxes_are_equal():
    model = SAC.load(STORED / "sac-control.zip")
    model.action_space = gym.spaces.Box(-1, 1, (1,))  # as release 0.1 saved the "gain" action
    with pytest.raises(InputError, match="the policy uses 'gain'"):
        measure_gap(model, make_sb3_env(STORED / "narrow.toml", 1, action="control"))
