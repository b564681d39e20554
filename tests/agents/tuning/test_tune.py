import json
from pathlib import Path

import numpy as np
import pytest

from iclq_agents import load_run, tune
from iclq_agents.learners.catalogue import AGENTS, search_space_of, settings_for
from iclq_agents.tuning.space import SearchSpace
from iclq_gym import InputError

# Its gap is least where `size` makes the gain optimal.
AGENT = """
def train(training):
    training.score_on(training.make_env())
    gain = training.settings.get("size", 0.0)
    return [[-gain], [gain]]
"""
PROBLEM = "horizon = 1\ncost = { R = 1, q = 1, terminal = 1 }\nnoise = { A = 1, B = 1 }"
LINE = (
    "tune --tasks own.toml --agent sized:train --workers 1 --json --search size={low=0.0,high=1.0}"
)


@pytest.fixture
def own_agent(iclq):
    Path("sized.py").write_text(AGENT)
    Path("own.toml").write_text(PROBLEM)


def test_a_search_finds_the_best_setting_and_train_and_bench_take_it(iclq, own_agent):
    found = iclq(f"{LINE} --trials 20 --out search").json
    assert found["settings"]["size"] == pytest.approx(0.5, abs=0.05)
    assert found["trials"][0]["gaps"] == {"own.toml, seed 1000": pytest.approx(1 / 3)}
    gap = (2 * (found["settings"]["size"] - 0.5) ** 2) / 1.5
    trained = iclq("train own.toml --settings search/settings.toml --out run --json").json
    assert (trained["agent"], trained["gap"]) == ("sized:train", pytest.approx(gap))
    iclq("bench --tasks own.toml --settings search/settings.toml --seeds 1 --first-seed 7 --out s")
    assert load_run(next(Path("s").rglob("seed-7"))).record.gap == pytest.approx(gap)
    line = "train own.toml --agent ppo --settings search/settings.toml --out other"
    assert "not for ppo" in iclq(line, status=2).err
    line = "bench --tasks own.toml --agents ppo --settings search/settings.toml --out other"
    assert "for sized:train, which is not among the agents" in iclq(line, status=2).err


def test_a_search_that_was_cut_short_goes_on_as_it_would_have(iclq, own_agent):
    whole = iclq(f"{LINE} --trials 9 --seeds 2 --out search").json
    journal = json.loads(Path("search/tuning.json").read_text())
    journal["trials"] = journal["trials"][:7]
    journal["trials"][-1]["gaps"].popitem()  # as a kill between two runs leaves it
    Path("search/tuning.json").write_text(json.dumps(journal))
    assert iclq(f"{LINE} --trials 9 --seeds 2 --out search").json == whole
    assert "its search has seeds" in iclq(f"{LINE} --seeds 3 --out search", status=2).err
    Path("own.toml").write_text(PROBLEM.replace("A = 1", "A = 2"))
    assert "another version of own.toml" in iclq(f"{LINE} --seeds 2 --out search", status=2).err


def test_a_range_has_the_type_of_its_setting(tmp_path):
    search = {"exploration": {"low": 1, "high": 3}, "rounds": {"low": 2.0, "high": 5.0}}
    tuning = tune("Box3", "model-based", tmp_path, trials=2, steps=200, search=search, workers=1)
    tried = tuning.trials[1]["settings"]
    assert (type(tried["exploration"]), type(tried["rounds"])) == (float, int)


def test_a_trial_that_fails_says_why(iclq, own_agent):
    line = "tune --tasks own.toml --agent sized:train --workers 1 --trials 2 --out search"
    assert "bad operand type" in iclq(line, "--search", "size=['large']").err


def test_a_setting_that_the_agent_never_reads_is_refused(iclq, own_agent):
    line = "tune --tasks own.toml --agent sized:train --workers 1 --trials 3 --out search"
    assert "never read 'szie'" in iclq(line, "--search", "szie=[1, 2]", status=2).err


def test_a_search_does_not_go_on_with_other_code_unless_it_is_told_to(iclq, own_agent):
    line = f"{LINE} --out search --trials".replace("sized:", "resized:")  # not imported before
    Path("resized.py").write_text(AGENT)
    first = iclq(line, 2).json["trials"]
    Path("resized.py").write_text(AGENT + "# edited")
    assert "made by other code" in iclq(line, 3, status=2).err
    assert iclq(line, 3, "--same-code").json["trials"][:2] == first
    assert len(iclq(line, 4).json["trials"]) == 4


@pytest.mark.parametrize(
    ("span", "warns"),
    [("low=1.5, high=1.6", True), ("low=1.0, high=2.0", False), ("low=2.0, high=3.0", False)],
)
def test_a_best_value_at_an_edge_is_pointed_out_also_if_it_is_the_default(iclq, span, warns):
    line = "tune --tasks Box3 --agent model-based --steps 200 --workers 1 --trials 1 --out search"
    assert ("at an edge" in iclq(line, "--search", f"exploration={{{span}}}").err) == warns


def test_trials_that_only_repeat_the_first_raise_no_doubt(iclq):
    line = "tune --tasks Box3 --agent model-based --steps 200 --workers 1 --trials 3 --out search"
    rounds = settings_for("model-based", {})["rounds"]
    assert "the same gaps" not in iclq(line, "--search", f"rounds=[{rounds}]").err


def test_settings_that_come_up_again_are_not_trained_again(iclq, own_agent):
    counting = AGENT.replace("    gain =", '    print(file=open("calls", "a"))\n    gain =')
    Path("counted.py").write_text(counting)
    line = "tune --tasks own.toml --agent counted:train --workers 1 --trials 4 --out search --json"
    trials = iclq(line, "--search", "size=[0.5]").json["trials"]
    assert (len(trials), Path("calls").read_text().count("\n")) == (4, 2)


def test_settings_that_no_file_can_hold_are_refused_at_once(tmp_path):
    with pytest.raises(InputError, match="cannot hold"):
        tune("Box3", "ppo", tmp_path / "search", settings={"policy_kwargs": {"net_arch": None}})
    assert not (tmp_path / "search").exists()


@pytest.mark.parametrize("agent", AGENTS)
def test_every_agent_has_a_space_of_its_own_settings(agent):
    for setting in SearchSpace.read(search_space_of(agent), settings_for(agent, {})).extremes():
        assert settings_for(agent, setting).items() >= setting.items()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"search": {"round": [1, 2]}}, "Did you mean 'rounds'"),
        ({"search": {"rounds": 3}}, "a list of choices"),
        ({"search": {"rounds": {"low": 3, "high": 2}}}, "low <= high"),
        ({"search": {"rounds": [2, 3]}, "settings": {"rounds": 2}}, "also set"),
        ({"search": {"rounds": {"low": 2, "high": 3.5}}}, "whole numbers"),
        ({"search": {"action": ["control", "gian"]}}, "gian"),
        ({"search": {"exploration": {"low": -1e308, "high": 1e308}}}, "both within"),
        ({"search": {"exploration": {"low": 0, "high": 1, "log": True}}}, "above 0"),
        ({"search": {"exploration": {"low": "a", "high": "b"}}}, "numbers as its ends"),
        ({"trials": 0}, "at least 1"),
    ],
)
def test_a_bad_search_is_named_before_any_run(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        tune("Box3", "model-based", tmp_path / "search", **options)
    assert not (tmp_path / "search").exists()


def test_counts_and_ranges_may_be_numpys(tmp_path):
    search = {"rounds": {"low": np.int64(2), "high": np.int64(5)}, "num_envs": np.array([5, 9])}
    counts = {"trials": np.int64(2), "workers": np.int64(1), "steps": np.int64(300)}
    tuning = tune("Box3", "model-based", tmp_path, search=search, **counts)
    assert tuning.trials[1]["settings"]["num_envs"] in (5, 9)


def test_an_agent_that_fits_no_task_is_refused(tmp_path):
    with pytest.raises(InputError, match="a regime for each"):
        tune("HeavyParts1", "model-based", tmp_path)
