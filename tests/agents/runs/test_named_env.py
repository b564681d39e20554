"""A run is scored in the environment that its agent names, with the settings that it reads."""

import copy
import json
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from cases import BOX3
from iclq_agents import load_run, train
from iclq_baselines import measure_gap
from iclq_gym import InputError, ScaleFree

GAINS = np.array([[0.1, 0.1, 0.16], [0.1, 0.38, 0.1]])
EXACT = measure_gap(GAINS, BOX3).gap
AGENT = """
import gymnasium as gym
import numpy as np

def train(training):
    {train}
    training.save({{"K": np.array([[0.1, 0.1, 0.16], [0.1, 0.38, 0.1]])}})
    return load(training.saved, training)

def load(tensors, training):
    {load}
    return lambda seen: {action}
"""
GAIN = "tensors['K'][(seen[:, 0] < 0) * 1]"
AS_CONTROL, IN_UNIT_BOX = f"{GAIN} * np.exp(10 * seen[:, 1:2])", f"({GAIN} - 0.1) / 0.4"
RESCALED = "training.score_on(gym.wrappers.RescaleAction(training.make_env(), *np.float32([0, 1])))"


@pytest.fixture
def write_agent(iclq, request):
    name = re.sub(r"\W", "_", request.node.name)[-60:]  # Python keeps a module by its name

    def write(train="pass", load="pass", action=AS_CONTROL, suffix=""):
        Path(f"a{name}{suffix}.py").write_text(AGENT.format(train=train, load=load, action=action))
        return f"a{name}{suffix}:train"

    return write


def in_unit_box(seen):
    return (GAINS[(seen[:, 0] < 0) * 1] - 0.1) / 0.4


def rescaled(training):
    return wrappers.RescaleAction(training.make_env(), np.float32(0), np.float32(1))


def test_an_agent_that_names_no_environment_is_stopped_at_its_first_report():
    def reports(training):
        training.report(0, in_unit_box)
        pytest.fail("it went on")

    for agent in (reports, lambda training: (rescaled(training), in_unit_box)[1]):
        with pytest.raises(InputError, match=r"add the line: training\.score_on\(env\)$"):
            train(BOX3, agent)


@pytest.mark.parametrize("in_workers", [False, True])
def test_with_that_line_it_has_its_true_gap(in_workers):
    def agent(training):
        if in_workers:
            env = gym.vector.AsyncVectorEnv([lambda: rescaled(training)], context="fork")
        training.score_on(env if in_workers else rescaled(training))
        return in_unit_box

    record = train(BOX3, agent).record
    assert record.gap == pytest.approx(EXACT, rel=0.05)
    assert record.environment.wrappers == ["RescaleAction"]


def test_what_it_saved_is_kept_and_can_be_scored_once_load_has_the_line(iclq, write_agent):
    forgetful = write_agent(action=IN_UNIT_BOX)
    assert "is kept in run" in iclq(f"train Box3 --agent {forgetful} --out run", status=2).err
    assert "`load` must name" in iclq(f"gap Box3 run --agent {forgetful}", status=2).err
    mended = write_agent(load=RESCALED, action=IN_UNIT_BOX, suffix="_mended")
    assert iclq(f"gap Box3 run --agent {mended} --json").json["gap"] == pytest.approx(EXACT, 0.05)


def test_from_python_it_is_kept_in_a_folder_that_the_error_names(
    write_agent, tmp_path, monkeypatch
):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(InputError, match="score_on") as refusal:
        train(BOX3, write_agent())
    kept = load_run(re.search("safe in (.*);", str(refusal.value))[1])
    np.testing.assert_array_equal(kept.tensors["K"], GAINS)


@pytest.mark.parametrize(
    "load", ["pass", "training.make_env()", "training.score_on(training.make_env())"]
)
def test_the_environments_of_load_have_the_options_of_the_run(load, iclq, write_agent):
    agent = write_agent("training.score_on(training.make_vec(2, action='control'))", load)
    recorded = iclq(f"train Box3 --agent {agent} --out run --json").json["gap"]
    assert recorded == pytest.approx(EXACT, rel=0.05)
    assert load_run("run", agent).measure().gap == recorded


@pytest.mark.parametrize("is_format_1", [False, True])
def test_a_load_that_leaves_out_the_wrappers_is_refused(is_format_1, iclq, write_agent):
    agent = write_agent(RESCALED, action=IN_UNIT_BOX)
    assert "cannot be verified" in iclq(f"train Box3 --agent {agent} --out run").err
    if is_format_1:
        record = json.loads(Path("run/run.json").read_text()) | {"format_version": 1}
        del record["environment"]["needed_wrappers"], record["environment"]["has_scale_free"]
        Path("run/run.json").write_text(json.dumps(record))
    names_a_bare_one = write_agent(load="training.score_on(training.make_env())", suffix="_bare")
    for each in (agent, names_a_bare_one):
        assert "behind RescaleAction" in iclq(f"gap Box3 run --agent {each}", status=2).err


def test_what_it_saved_outlives_a_fault_of_the_system(iclq, write_agent):
    agent = write_agent(load="open('no/such/file')")
    assert "is kept in run" in iclq(f"train Box3 --agent {agent} --out run", status=2).err
    np.testing.assert_array_equal(load_run("run").tensors["K"], GAINS)


def test_later_environments_follow_one_under_scale_free_in_gymnasium_and_in_jax():
    def agent(training):
        training.score_on(ScaleFree(training.make_env(observation="state", mapping="gauge")))
        again, in_jax = ScaleFree(training.make_env()), training.make_jax()[0]
        assert again.env_options == in_jax.env_options
        assert training.make_env(action="control").unwrapped.env_options.mapping == "closest"
        return lambda seen: np.zeros((len(seen), 3))

    assert train(BOX3, agent).record.environment.mapping == "gauge"


def test_the_wrappers_of_rewards_are_listed_though_a_bare_environment_is_named_last():
    def agent(training):
        training.score_on(wrappers.ClipReward(wrappers.NormalizeReward(training.make_env()), -9, 9))
        training.score_on(training.make_env())
        return GAINS

    assert train(BOX3, agent).record.environment.wrappers == ["ClipReward", "NormalizeReward"]


@pytest.mark.parametrize("env", [lambda: BOX3, lambda: gym.make("iclq/Slanted1-v0")])
def test_only_an_environment_of_the_runs_problem_can_be_named(env):
    with pytest.raises(InputError, match=r"score_on: .*`training`"):
        train(BOX3, lambda training: training.score_on(env()))


def reading(read):
    def agent(training):
        training.score_on(training.make_env(mapping="closest"))
        read(training.settings)
        return GAINS

    return agent


BY_KEY = [
    lambda settings: settings.get("rate"),
    lambda settings: ({"rate": 0} | settings)["rate"],
    lambda settings: settings.copy().pop("rate", 0),
    lambda settings: copy.deepcopy(settings).get("rate"),
]


@pytest.mark.parametrize(
    "read",
    [*BY_KEY, lambda given: "rate" in given, dict, lambda given: {**given}, lambda s: [*s.items()]],
)
def test_a_setting_that_is_read_in_any_way_is_recorded(read):
    assert train(BOX3, reading(read), settings={"rate": 0.1}).record.settings["rate"] == 0.1


@pytest.mark.parametrize("read", BY_KEY)
def test_a_mistyped_setting_is_refused_with_the_nearest_that_was_read(read):
    with pytest.raises(InputError, match=r"never read 'rat'.*Did you mean 'rate'"):
        train(BOX3, reading(read), settings={"rat": 0.1})


def test_a_setting_that_is_never_read_is_refused_with_those_that_were_read():
    with pytest.raises(InputError, match=r"never read 'step_size'.* It reads 'rate'\. "):
        train(BOX3, reading(BY_KEY[0]), settings={"step_size": 0.1})


@pytest.mark.parametrize(
    "read", [lambda settings: settings["rate"], lambda settings: np.stack([[1], [1, 2]])]
)
def test_a_fault_is_placed_in_the_agents_own_file_and_not_in_ours_or_a_librarys(read):
    line = read.__code__.co_firstlineno
    with pytest.raises(InputError, match=rf"\(test_named_env.py, line {line}\)"):
        train(BOX3, reading(read))


def test_a_loop_on_steps_left_in_an_environment_that_is_not_the_runs_is_told_why_it_is_endless():
    def agent(training):
        env = training.score_on(gym.make(BOX3))
        for _ in range(50):
            env.reset()
            env.step(np.zeros(3))
            assert training.steps_left == training.steps
        return GAINS

    with pytest.warns(UserWarning, match="steps_left does not fall"):
        train(BOX3, agent)


def test_an_agent_with_a_load_is_told_that_it_saved_nothing(iclq):
    Path("forgetful.py").write_text(
        "def train(training):\n    return load({}, training)\n"
        "def load(tensors, training):\n    training.score_on(training.make_env())\n"
        "    return lambda seen: [0.0, 0.0, 0.0]\n"
    )
    said = iclq("train Box3 --agent forgetful:train --out run").err
    assert "never called training.save" in " ".join(said.split())


def test_an_option_that_the_agent_overrides_is_refused_too():
    with pytest.raises(InputError, match="never read 'mapping'"):
        train(BOX3, reading(len), settings={"mapping": "gauge"})


@pytest.mark.parametrize(
    ("agent", "settings"),
    [
        ("sac", {"log_std_init": -5.0}),
        ("tqc", {"policy_kwargs": {"log_std_init": -5.0}}),
        ("ppo", {"sde_sample_freq": 4}),
    ],
)
def test_a_setting_that_a_shipped_agent_would_ignore_is_refused(agent, settings):
    with pytest.raises(InputError, match="use_sde=true"):
        train(BOX3, agent, steps=64, settings=settings)


def test_a_setting_that_policy_kwargs_would_override_is_refused():
    with pytest.raises(InputError, match="net_arch: it is also set in policy_kwargs"):
        train(BOX3, "ppo", settings={"net_arch": [8], "policy_kwargs": {"net_arch": [4]}})


@pytest.mark.parametrize("pair", [(2, "step"), [2, "step"]])
@pytest.mark.filterwarnings("ignore:.*over its budget")
def test_a_run_with_a_pair_as_its_train_freq_loads_again(pair, tmp_path):
    settings = {"train_freq": pair, "learning_starts": 32, "observation": "scale_free"}
    run = train(BOX3, "sac", steps=128, settings=settings | {"num_envs": 8})
    run.save(tmp_path)
    model, env = load_run(tmp_path).policy_and_env()
    assert (model.train_freq.frequency, measure_gap(model, env).gap) == (2, run.record.gap)
