import signal

import jax
import numpy as np
import pytest

from cases import BOX3, box3, scalar
from iclq_agents import Training, load_run, train
from iclq_agents.jax.ppo import Ppo
from iclq_agents.learners.agent import Agent
from iclq_agents.runs.job import Job
from iclq_agents.studies.worker import JobQueue, run_in_worker
from iclq_gym import InputError, load_problem


@pytest.fixture(scope="module")
def whole():
    return train(BOX3, "jax-ppo", steps=300_000).record


def test_it_learns(whole):
    assert whole.gap < 0.02 < whole.curve[0].gap


def test_it_goes_on_after_ctrl_c_as_if_never_stopped(whole, tmp_path):
    def interrupt(steps, gap):
        if steps >= 100_000:
            signal.raise_signal(signal.SIGINT)

    train(BOX3, "jax-ppo", steps=300_000, progress=interrupt).save(tmp_path)
    stopped = load_run(tmp_path)
    assert (stopped.record.status, stopped.record.steps < 120_000) == ("interrupted", True)
    assert train(BOX3, "jax-ppo", resume=stopped).record.gap == whole.gap


def test_other_seeds_and_rates_compile_nothing(whole):
    compilations = Ppo.train._cache_size()
    train(BOX3, "jax-ppo", steps=20_000, seed=1, settings={"learning_rate": 0.001})
    assert Ppo.train._cache_size() == compilations


def test_divergence_is_recorded_not_raised():
    record = train(BOX3, "jax-ppo", steps=20_000, settings={"learning_rate": 1e30}).record
    assert (record.status, record.gap) == ("diverged", np.inf)


def test_a_users_own_algorithm_may_ask_for_the_scale_free_form():
    training = Training(box3(), 0, {"steps": 1, "observation": "features", "action": "gain"})
    assert training.make_jax(scale_free=True)[0].observation_space().shape == (3,)


@pytest.mark.parametrize("agent", ["jax-ppo", "jax-scale-free-ppo"])
def test_it_optimises_the_discounted_cost_of_an_infinite_horizon(agent):
    # The optimal gain is near 0.31 at this discount, and 0.8 without it.
    run = train(scalar([1.1, 1.3], 1, discount=0.25, lower=-1, upper=1), agent)
    np.testing.assert_allclose(np.ravel(run.record.first_gains), [-0.31, 0.31], atol=0.08)


@pytest.mark.parametrize(
    ("task", "settings", "message"),
    [
        ("iclq/Slanted1-v0", {"mapping": "closest"}, 'mapping="gauge"'),
        (BOX3, {"n_minibatches": 7}, "divide num_envs"),
        (BOX3, {"net_arch": [0]}, "net_arch"),
        (BOX3, {"activation": "rleu"}, "Did you mean 'relu'"),
        (BOX3, {"batch_size": 64}, "setting"),
    ],
)
def test_bad_settings_are_named(task, settings, message):
    with pytest.raises(InputError, match=message):
        train(task, "jax-ppo", settings=settings)


@pytest.mark.parametrize(
    ("agent", "order"), [("jax-ppo", "a0 b0 a1 b1 c0 c1"), ("ppo", "a0 b0 c0 a1 b1 c1")]
)
def test_two_workers_share_out_tasks_and_not_seeds(agent, order):
    problem = load_problem(box3())
    queue = JobQueue(
        Job(task, problem, Agent.of(agent), seed, {}) for seed in (0, 1) for task in "abc"
    )
    latest, taken = [None, None], []
    for worker in (0, 1) * 3:
        latest[worker] = queue.take(latest[worker], filter(None, [latest[1 - worker]]))
        taken.append(f"{latest[worker].task}{latest[worker].seed}")
    assert taken == order.split()


def test_a_worker_lets_go_of_compiled_loops_before_they_use_up_its_memory_maps():
    loop = jax.jit(lambda x: 2 * x)
    loop(1.0)
    job = Job("a", load_problem(box3()), Agent.of("greedy"), 0, {})
    for _ in range(30):
        assert run_in_worker(job).record.status == "finished"
    assert loop._cache_size() == 0


def test_a_run_does_not_depend_on_the_kind_of_key_that_jax_makes(whole):
    with jax.default_prng_impl("rbg"):
        assert train(BOX3, "jax-ppo", steps=300_000).record.gap == whole.gap
