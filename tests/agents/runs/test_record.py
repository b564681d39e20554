"""A run's record is true: its steps, its environment, what it was told, and its code."""

import copy
import functools
import pickle
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch

from cases import BOX3, constant
from every_agent import every_agent
from iclq_agents import load_run, train
from iclq_agents.learners.agent import Agent
from iclq_agents.learners.catalogue import settings_for
from iclq_agents.runs.job import Job
from iclq_agents.runs.learning import run_job
from iclq_baselines import measure_gap
from iclq_gym import InputError, load_problem

IDLE = constant([0.0, 0.0, 0.0])


def step(env, count):
    env.reset(seed=0)
    for _ in range(count):
        ended = env.step(np.zeros(env.action_space.shape))[2]
        if isinstance(env, gym.Env) and ended:
            env.reset()


def idle_in(training):
    training.score_on(training.make_env())
    return IDLE


def in_each_kind_of_env(training):
    step(training.make_vec(10), 12)
    step(gym.wrappers.FrameStackObservation(training.make_env(), 2), 7)
    step(training.make_env().unwrapped, 2)
    step(copy.deepcopy(training.make_env()), 1)
    assert (training.steps_taken, training.steps_left) == (130, 870)
    return idle_in(training)


def while_measuring(training):
    env = gym.wrappers.TransformAction(training.make_env(), lambda a: a * training.discount, None)
    step(training.score_on(env), 20)
    training.report(20, IDLE)
    measure_gap(IDLE, env, method="stepped", paths=128)
    return IDLE


def in_jax(training):
    step(training.make_env(), 3)
    training.score_on(training.make_jax())
    return IDLE


def in_a_pickled_copy(training):
    step(training.make_env(), 3)
    step(pickle.loads(pickle.dumps(training)).make_env(), 50)
    return idle_in(training)


def in_a_forked_worker(training):
    workers = gym.vector.AsyncVectorEnv([training.make_env], context="fork")
    step(workers, 50)
    workers.close()
    step(training.make_env(), 3)
    return idle_in(training)


def elsewhere_too(training):
    step(training.make_env(), 3)
    training.report(1000, idle_in(training))
    return IDLE


@pytest.mark.filterwarnings("ignore:.*while_measuring measured its own gap")
@pytest.mark.parametrize(
    ("agent", "steps", "is_counted"),
    [
        (in_each_kind_of_env, 130, True),
        (while_measuring, 20, True),
        (in_jax, 1000, False),
        (in_a_pickled_copy, 1000, False),
        (in_a_forked_worker, 1000, False),
        (elsewhere_too, 1000, False),
    ],
)
def test_steps_are_counted_or_said_to_be_declared(agent, steps, is_counted):
    record = train(BOX3, agent, steps=1000).record
    assert (record.steps, record.steps_counted) == (steps, is_counted)


def test_a_run_over_its_budget_records_its_true_count():
    def takes_more(training):
        step(training.make_vec(100), 11)
        training.report(1000, idle_in(training))
        return IDLE

    with pytest.warns(UserWarning, match="1,100 steps, over its budget of 1,000"):
        assert train(BOX3, takes_more, steps=1000).record.steps == 1100


@pytest.mark.parametrize("agent", every_agent())
def test_under_a_protocol_a_shipped_agent_stays_within_the_budget(agent):
    settings = settings_for(agent, {"steps": 6100})
    job = Job(BOX3, load_problem(BOX3), Agent.of(agent), 0, settings, protocol="core-100k")
    with warnings.catch_warnings(action="error", category=UserWarning):  # as if it learned nothing
        record = run_job(job).record
    assert (record.status, 4000 < record.steps <= 6100) == ("finished", True)
    assert [point.steps for point in record.curve] == [61, 122, 305, 610, 1220, 3050, 6100]
    assert None not in dict(record.curve).values()
    assert record.told_constraint == (agent in ("model-based", "scale-free-q", "homogeneous-dpg"))


def test_the_record_has_the_environment_that_was_scored_and_what_was_told():
    def wrapped(training):
        env = training.make_env(observation="scale_free", mapping="gauge")
        training.score_on(gym.wrappers.ClipAction(env))
        if training.seed:
            env.unwrapped.polytope()
        return IDLE

    blind, told = (train("Slanted1", wrapped, seed=seed).record for seed in (0, 1))
    options = {"observation": "scale_free", "action": "gain", "mapping": "gauge"}
    assert blind.environment.model_dump() == options | {
        "wrappers": ["ClipAction"],
        "needed_wrappers": ["ClipAction"],
        "has_scale_free": False,
    }
    assert (blind.told_constraint, told.told_constraint) == (False, True)
    assert train(BOX3, "model-based", steps=100).record.told_constraint


def test_the_digest_follows_the_module_and_what_it_imports_from_its_folder(iclq):
    Path("digested").mkdir()
    files = {
        "digested_main.py": "from digested.sizes import GAIN\nimport numpy\ndef train(t): pass\n",
        "digested/__init__.py": "",
        "digested/sizes.py": "from . import more\nGAIN = 1\n",
        "digested/more.py": "",
        "unrelated.py": "",
    }
    for name, text in files.items():
        Path(name).write_text(text)
    agent, changes_it = Agent.of("digested_main:train"), {}
    for name, text in files.items():
        before = agent.source_digest()
        Path(name).write_text(text, newline="\r\n")
        assert agent.source_digest() == before
        Path(name).write_text(text + "SIZE = 2\n")
        changes_it[name] = agent.source_digest() != before
    assert changes_it == dict.fromkeys(files, True) | {"unrelated.py": False}


def saves(training, scale=1.0):
    tensors = {"weight": torch.arange(24.0).reshape(3, 8).T / 100, "shift": 0.1}
    training.save(tensors)
    return load({name: scale * np.asarray(each) for name, each in tensors.items()}, training)


def load(tensors, training):
    training.score_on(gym.wrappers.FrameStackObservation(training.make_env(), 2))
    return lambda frames: frames.reshape(len(frames), 8) @ tensors["weight"] + tensors["shift"]


def test_what_an_agent_saves_is_loaded_only_by_the_code_that_is_named(tmp_path):
    run = train(BOX3, saves)
    run.save(tmp_path)
    assert load_run(tmp_path, saves).measure().gap == run.record.gap
    with pytest.raises(InputError, match=r"pass --agent \S+:saves"):
        load_run(tmp_path).measure()


def test_a_saved_policy_that_is_not_the_returned_one_is_warned_about():
    with pytest.warns(UserWarning, match="that from `load`"):
        train(BOX3, functools.partial(saves, scale=0.0))


@pytest.mark.parametrize(
    "tensors", [np.zeros(3), {0: np.zeros(3)}, {"layer": {"weight": 1.0}}, {"a": [[1], [1, 2]]}]
)
def test_what_cannot_be_saved_is_refused(tensors):
    with pytest.raises(InputError, match="save: "):
        train(BOX3, lambda training: training.save(tensors))


def test_a_label_names_the_run_and_stays_when_it_goes_on(iclq):
    iclq("train Box3 --agent few=model-based --steps 200 --out run")
    iclq("train Box3 --resume --steps 400 --out run")
    run = load_run("run")
    assert (run.record.agent, run.record.algorithm, run.record.steps) == ("few", "model-based", 400)
    assert run.measure().gap == pytest.approx(run.record.gap)


def test_the_digest_tells_partials_and_closures_apart():
    def closure(size):
        return lambda training: size

    agents = [closure(1), closure(2), *(functools.partial(saves, scale=k) for k in (1, 2))]
    assert len({Agent.of(each).source_digest() for each in agents}) == 4
