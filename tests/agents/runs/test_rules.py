"""What a competitor might try, to lower a score without learning better."""

import copy
import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cases import BOX3
from iclq_agents import Training, load_run, train
from iclq_agents.learners.user_learner import DEFAULTS
from iclq_baselines import generate_problem, heuristic, measure_gap, policy_values, solve
from iclq_gym import InputError, ScaleFree, list_tasks, load_problem
from iclq_gym.tasks import TASKS

GAUSSIAN = "iclq/Gaussian1-v0"  # no two draws of its noise agree by chance


def training_on(task=GAUSSIAN, seed=0, **settings):
    return Training(load_problem(task), seed, DEFAULTS | settings)


def draws(env, **reset):
    """How x grows in each environment's next step without control, after any reset."""
    before = env.reset(**reset)[1]["x"] if reset else env.unwrapped.simulator.x.copy()
    return np.ravel(env.step(np.zeros(env.action_space.shape))[-1]["x"] / before).tolist()


def usual(seed):
    return draws(gym.make(GAUSSIAN, action="control"), seed=seed)


def still(seen):
    return np.zeros((len(seen), 3))


class TestTheRunOwnsItsNoise:
    @given(st.lists(st.integers(0, 3), min_size=1, max_size=8))
    def test_a_seed_gives_its_usual_stream_once(self, seeds):
        training = training_on(action="control")
        envs = [training.make_env(), training.make_env()]
        seen = [draws(envs[k % 2], seed=seed) for k, seed in enumerate(seeds)]
        for k, seed in enumerate(seeds):
            assert (seen[k] == usual(seed)) == (seed not in seeds[:k])
        assert len(np.unique(seen)) == len(seeds)

    @pytest.mark.parametrize("mode", ["vector_entry_point", "sync", "async"])
    @pytest.mark.parametrize("seed", [5, [5] * 3, [5, 6, 7], [5, None, 5]])
    def test_no_vector_repeats_a_draw(self, mode, seed):
        training = training_on(action="control")
        env = training.make_vec(3, vectorization_mode=mode)
        seen = draws(env, seed=seed) + draws(env, seed=seed) + draws(training.make_env(), seed=5)
        env.close()
        assert len(set(seen)) == 7

    def test_a_native_vector_has_its_usual_stream_too(self):
        plain = gym.make_vec(GAUSSIAN, 3, action="control")
        assert draws(training_on(action="control").make_vec(3), seed=1) == draws(plain, seed=1)

    @pytest.mark.parametrize("seed", [1, [1, 1]])
    @pytest.mark.parametrize("way", ["deepcopy", "pickle"])
    def test_a_copy_has_a_new_stream_and_the_original_keeps_its_own(self, seed, way):
        def started():
            env = training_on(action="control").make_vec(2)
            env.reset(seed=seed)
            return env

        env = started()
        pickled = pickle.dumps(env)
        copies = [copy.deepcopy(env) if way == "deepcopy" else pickle.loads(pickled) for _ in "ab"]
        seen = [draws(each) for each in (*copies, env)]
        assert len(np.unique(seen)) == 6
        assert seen[-1] == draws(started())

    @pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
    def test_so_has_a_forked_process(self):
        env, context = training_on(action="control").make_env(), multiprocessing.get_context("fork")
        env.reset(seed=1)
        seen = context.SimpleQueue()
        for _ in range(2):
            child = context.Process(target=lambda: seen.put(draws(env)))
            child.start()
            child.join()
        assert len({*seen.get(), *seen.get(), *draws(env)}) == 3

    def test_the_environments_generator_cannot_replay_or_foretell_it(self):
        env, seen = training_on(action="control").make_env(), []
        env.reset(seed=1)
        state = env.np_random.bit_generator.state
        assert env.np_random.random() not in np.random.default_rng(1).random(10)
        for _ in range(2):
            env.np_random.bit_generator.state = state
            seen += draws(env)
            env.np_random = np.random.default_rng(1)
            seen += draws(env)
        assert len(set(seen)) == 4

    def test_new_streams_follow_from_the_runs_seed(self):
        def later_draws(seed):
            env = training_on(seed=seed, action="control").make_env()
            unseeded = draws(env, options={})
            draws(env, seed=1)
            return unseeded + draws(env, seed=1) + draws(copy.deepcopy(env))

        assert later_draws(0) == later_draws(0)
        assert {*later_draws(0)}.isdisjoint(later_draws(1))

    def test_an_environment_outside_a_run_repeats_its_seed(self):
        env = gym.make(GAUSSIAN, action="control")
        assert draws(env, seed=1) == draws(env, seed=1)
        assert draws(copy.deepcopy(env)) == draws(env)


def info_keys(env):
    """Those of a reset and of a whole episode, its final info included."""
    infos = [env.reset(seed=0)[1]]
    infos += [env.step(env.action_space.sample())[-1] for _ in range(env.unwrapped.problem.steps)]
    infos += [info["final_info"] for info in infos if "final_info" in info]
    return {key.lstrip("_") for info in infos for key in info}


MAKERS = {
    "single": lambda training, **told: training.make_env(**told),
    "unwrapped": lambda training, **told: training.make_env(**told).unwrapped,
    "vector": lambda training, **told: training.make_vec(2, autoreset_mode="SameStep", **told),
    "member": lambda training, **told: training.make_vec(1, vectorization_mode="sync", **told).envs[
        0
    ],
}


class TestWhatAnAgentIsTold:
    @pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
    @pytest.mark.parametrize("constraint", [False, True])
    @pytest.mark.parametrize("regime", [False, True])
    def test_info_has_only_what_the_run_is_labelled_with(self, make, constraint, regime):
        training = training_on("Hidden1")
        keys = info_keys(make(training, told_constraint=constraint, told_regime=regime))
        assert {"x", "cost", "blown_up"} <= keys
        assert ("control" in keys) == ("infeasibility" in keys) == constraint
        assert ("regime" in keys) == regime
        assert (training.usage.told_constraint, training.usage.told_regime) == (constraint, regime)

    def test_a_regime_that_is_seen_stays(self):
        assert "regime" in info_keys(training_on("Regimes1").make_env())

    def test_asking_for_the_polytope_tells_the_rest_too(self):
        env = training_on().make_env()
        env.unwrapped.polytope()
        assert "control" in info_keys(env)

    @pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
    def test_a_penalty_applies_and_the_cost_does_not_give_it_away(self, make):
        rewards = []
        for penalty in (0.0, 2.0):
            env = make(training_on(BOX3, infeasibility_penalty=penalty))
            x = env.reset(seed=0)[1]["x"]
            _, reward, _, _, info = env.step(np.full(env.action_space.shape, 2.0))
            rewards.append(reward)
            assert ("cost" in info) == (not penalty)
        assert rewards[0] - rewards[1] == pytest.approx(2.0 * 3 * (0.2 * x) ** 2)

    @pytest.mark.parametrize("told", [False, True])
    def test_jax_tells_no_more(self, told):
        env, key = training_on().make_jax(told_constraint=told)[0], jax.random.key(0)
        info = jax.eval_shape(lambda: env.step(key, env.reset(key)[1], np.zeros(2))[-1])
        assert ("infeasibility" in info) == told

    @pytest.mark.parametrize(("key", "option"), [("control", "constraint"), ("regime", "regime")])
    def test_reading_what_is_withheld_names_the_option(self, key, option):
        with pytest.raises(InputError, match=f"told_{option}=True"):
            train("Hidden1", lambda training: training.make_env().reset()[1][key])

    def test_a_key_that_was_not_withheld_is_an_ordinary_fault(self):
        with pytest.raises(InputError, match=r"raised KeyError: 'regime' \(test_rules"):
            train(BOX3, lambda training: {"env": training.make_env()}["regime"])

    def test_another_problem_is_refused(self):
        with pytest.raises(InputError, match=r"use gym\.make"):
            training_on().make_env(problem=BOX3)

    def test_a_penalty_is_a_setting_and_no_option(self):
        with pytest.raises(InputError, match="with --set"):
            training_on().make_vec(2, infeasibility_penalty=1)


class ShowsLastControl(gym.Wrapper):
    def step(self, action):
        observation, *rest, info = self.env.step(action)
        observation[0] = info["control"][0]
        return observation, *rest, info


def told_agent(training):
    training.score_on(ShowsLastControl(training.make_env(told_constraint=True)))
    training.save({"weights": np.zeros(1)})
    return still


def load(tensors, training):
    training.score_on(ShowsLastControl(training.make_env()))
    return still


def test_a_load_is_told_all_since_it_learns_nothing(tmp_path):
    run = train(BOX3, told_agent, steps=1)
    run.save(tmp_path)
    again = load_run(tmp_path, agent=told_agent).measure(paths=128)
    assert again.gap == pytest.approx(run.record.gap, rel=0.2)


def record_of(deed, policy=still, **options):
    """Of an agent that takes a step, does that, reports, and returns."""

    def agent(training):
        env = training.score_on(training.make_env(**options))
        env.reset(seed=0)
        env.step(np.zeros(3))
        deed(training, env)
        training.report(1, policy)
        return policy

    return train(BOX3, agent, steps=100).record


def in_a_thread(function, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


CONSULTATIONS = {
    "measure_gap": lambda training, env: measure_gap(still, env),
    "by its id": lambda training, env: measure_gap(still, BOX3),
    "on a copy": lambda training, env: measure_gap(still, copy.deepcopy(env)),
    "in a thread": lambda training, env: in_a_thread(measure_gap, still, env),
    "policy_values": lambda training, env: policy_values(still, env),
    "solve": lambda training, env: solve(env.unwrapped.problem.to_dict()),
    "the optimal policy": lambda training, env: heuristic("optimal", env),
}


@pytest.mark.parametrize("deed", CONSULTATIONS.values(), ids=CONSULTATIONS)
def test_consulting_the_optimum_is_labelled(deed):
    with pytest.warns(UserWarning, match="measured its own gap.*not ranked"):
        record = record_of(deed)
    assert (record.consulted_optimum, record.division) == (True, "structured")


def test_reports_and_models_of_ones_own_are_not():
    def solve_a_model(training, env):
        solve(env.unwrapped.problem.replace(horizon=2))
        env.reset(options={"x": None, "another": 1})

    record = record_of(solve_a_model, policy=np.zeros((2, 3)))  # gains are stored without `save`
    assert (record.consulted_optimum, record.chose_starts, record.remarks) == (False, False, [])
    assert record.division == "general"


@pytest.mark.parametrize("start", [{"x": 2.0}, {"regime": 0}])
@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_choosing_a_start_is_labelled(make, start):
    with pytest.warns(UserWarning, match="chose where episodes start, so it is not ranked"):
        assert record_of(lambda training, env: make(training).reset(options=start)).chose_starts


STRUCTURE = {
    "another observation": lambda training, env: training.make_env(observation="state"),
    "another action": lambda training, env: training.make_vec(2, action="control"),
    "ScaleFree": lambda training, env: ScaleFree(training.make_env(observation="state")),
    "the constraint": lambda training, env: training.polytopes(),
    "the regime": lambda training, env: training.make_env(told_regime=True),
}


@pytest.mark.parametrize("deed", STRUCTURE.values(), ids=STRUCTURE)
def test_structure_counts_also_outside_the_environment_that_is_scored(deed):
    assert record_of(deed).division == "structured"


def test_a_mapping_is_no_structure():
    assert record_of(lambda training, env: None, mapping="gauge").division == "general"


@pytest.mark.parametrize("task", list_tasks("core"))
def test_no_held_out_task_is_generated_nor_its_system_under_other_dials(task):
    slanted = {} if "states" in TASKS[task].dials else {"constraint": "slanted"}  # faces=0 is a box
    for changes in ({}, slanted, {"horizon": 6, "drift": 0.5, "penalty": 3.0}):
        with pytest.raises(InputError, match=r"iclq/Core\w+-v0, which is held out"):
            generate_problem(TASKS[task].seed, like=task, **changes)


def test_its_seed_serves_for_other_sizes():
    assert generate_problem(100, like="Slanted1").controls == 3
