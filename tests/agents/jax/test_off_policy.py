import dataclasses
import itertools
import os
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from cases import BOX3, scalar
from iclq_agents import load_run, train
from iclq_agents.jax.losses import gamma_deviance
from iclq_agents.jax.replay import Transitions
from iclq_agents.jax.sac import HEADS
from iclq_agents.learners.catalogue import settings_for, start_learner
from iclq_gym import InputError, Problem, load_problem

COSTS = np.float32([0.01, 0.5, 2.0, 30.0])  # whose mean is far from their geometric mean


def test_the_gamma_deviance_is_least_at_the_mean():
    slope = jax.grad(lambda log_q: gamma_deviance(log_q * np.ones(4), COSTS))
    assert slope(np.log(COSTS.mean())) == pytest.approx(0, abs=1e-6)
    assert slope(np.log(COSTS.mean()) - 0.1) < 0 < slope(np.log(COSTS.mean()) + 0.1)


def test_the_gamma_deviance_counts_no_target_for_more_than_50_predictions():
    assert jax.grad(gamma_deviance)(0.0, np.float32([1e6])) == pytest.approx(1 - 50)


@pytest.mark.parametrize("critic", ["squared", "log"])
def test_sacs_targets_are_those_worked_by_hand(critic):
    settings = settings_for("jax-sac", {"critic": critic, "buffer_size": 64})
    policy = start_learner("jax-sac", load_problem(BOX3), 0, settings).policy
    loop, weights = policy.loop, policy.weights._replace(log_alpha=np.log(np.float32(0.1)))
    constant = tuple(  # their outputs are 1 and 2
        [*hidden, last._replace(weights=0 * last.weights, bias=last.bias + output)]
        for output, (*hidden, last) in enumerate(weights.critic, 1)
    )
    seen, key = np.ones((1, 4), np.float32), jax.random.key(0)
    batch = Transitions(seen, np.zeros((1, 3)), np.float32([3]), np.float32([0.5]), seen)
    slopes = jax.jit(jax.grad(loop.loss))(weights._replace(critic=constant), constant, batch, key)
    [log_p] = loop._sample(weights.actor, seen, jax.random.normal(key, (2, 1, 3))[1])[1]
    soft_target, mean_target = 3 + 0.5 * (2 + 0.1 * log_p), 3 + 0.5 * (np.e + np.e**2) / 2
    expected = {"squared": 2 * (1 - soft_target), "log": 1 - mean_target / np.e}
    assert slopes.critic[0][-1].bias[0] == pytest.approx(float(expected[critic]), rel=1e-5)


def test_the_two_hot_critic_that_fits_best_has_the_mean():
    head, flat = HEADS["two-hot"], np.zeros(57)
    slope = jax.grad(lambda logits: head.loss(logits[None], COSTS))(flat)
    shares = np.maximum(1 / 57 - slope, 1e-30)  # the slope is the softmax less the targets' shares
    assert head.cost(np.log(np.where(shares > 1e-6, shares, 1e-30))) == pytest.approx(
        COSTS.mean(), rel=1e-3
    )


def test_the_log_density_of_a_squashed_action_is_that_of_the_change_of_variable():
    learner = start_learner("jax-sac", load_problem(BOX3), 0, settings_for("jax-sac", {}))
    loop, actor, seen = learner.policy.loop, learner.policy.weights.actor, np.float32([1, 0, 1, 1])
    action, log_p = loop._sample(actor, seen, np.float32([-1.5, 0.2, 0.9]))
    mean, log_std = loop._normal(actor, seen)
    densities = stats.norm.pdf(np.arctanh(action), mean, np.exp(log_std)) / (1 - action**2)
    assert log_p == pytest.approx(np.log(densities).sum(), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agent", "settings"),
    [
        *(("jax-sac", {"critic": critic}) for critic in HEADS),
        ("homogeneous-dpg", {"num_envs": 64}),
    ],
)
def test_it_optimises_the_discounted_cost(agent, settings):
    # The optimal gain is near 0.31 at this discount, and 0.8 without it.
    problem = scalar([1.1, 1.3], 1, discount=0.25, lower=-1, upper=1)
    run = train(problem, agent, steps=20_000, settings=settings | {"time_limit": 2})
    np.testing.assert_allclose(np.ravel(run.record.first_gains), [-0.31, 0.31], atol=0.1)


@pytest.mark.parametrize(("horizon", "last_discount"), [(3, 0.0), ("infinite", 0.5)])
def test_a_full_buffer_holds_the_latest_transitions_up_to_an_episodes_end(horizon, last_discount):
    doubling = scalar(2.0, 0.0, horizon, discount=0.5, lower=-1, upper=1)
    settings = {"num_envs": 1, "buffer_size": 2, "batch_size": 2, "time_limit": 3, "net_arch": [2]}
    learner = start_learner(
        "jax-sac", doubling, 0, settings_for("jax-sac", settings | {"steps": 3})
    )
    learner.learn()
    stored = learner.state(resumable=True)
    sizes = (
        np.exp(10 * stored[f"replay.transitions.{name}"][:, 1])
        for name in ("observations", "next_observations")
    )
    # The third step has taken the place of the first.
    np.testing.assert_allclose([*sizes], [[4, 2], [8, 4]], rtol=1e-5)
    assert stored["replay.transitions.discounts"].tolist() == [last_discount, 0.5]


def test_the_critic_of_homogeneous_dpg_is_four_times_as_large_at_twice_x_and_u():
    settings = settings_for("homogeneous-dpg", {"buffer_size": 256})
    policy = start_learner("homogeneous-dpg", load_problem("Matrix1"), 0, settings).policy
    gains = np.full((1, policy.loop.env.num_actions), 0.3)
    once, twice = (
        policy.loop._log_q(policy.weights.critic, np.array([[0.6 * k, -0.8 * k, 1, 1]]), k * gains)
        for k in (1, 2)
    )
    assert np.exp(twice - once) == pytest.approx(4, rel=1e-4)


def test_beyond_a_corner_of_the_box_the_critic_can_lead_the_actor_back_but_no_further_out():
    settings = settings_for("homogeneous-dpg", {"buffer_size": 256, "distance_penalty": 0.0})
    policy = start_learner("homogeneous-dpg", load_problem(BOX3), 0, settings).policy
    slope = jax.jit(jax.grad(policy.loop._actor_loss, argnums=2))
    seen, corners = np.ones((8, 3)), np.float32([*itertools.product([-1, 1], repeat=3)])
    inside, beyond = (slope(policy.weights.critic, seen, k * corners) for k in (0.9999, 1.5))
    leads_back = inside * corners > 0
    assert 0 < leads_back.mean() < 1
    np.testing.assert_allclose(beyond, np.where(leads_back, inside, 0), rtol=0.01)


def test_the_actor_pays_for_the_square_of_its_way_out_of_the_box():
    settings = settings_for("homogeneous-dpg", {"buffer_size": 256, "distance_penalty": 2.0})
    policy = start_learner("homogeneous-dpg", load_problem(BOX3), 0, settings).policy
    at_face, beyond = (
        policy.loop._actor_loss(policy.weights.critic, np.ones((1, 3)), np.float32([actions]))
        for actions in ([1, -1, 0], [1.5, -3, 0])
    )
    assert beyond - at_face == pytest.approx(2 * (0.5**2 + 2**2), rel=1e-4)  # in half-widths


def test_the_actor_pays_for_the_square_of_its_distance_from_a_slanted_face():
    triangle = Problem(
        horizon=1,
        cost={"R": 1.0, "q": 1.0},
        constraint={"lower": 0, "H": [[1, 1]], "d": [1]},
        noise={"kind": "scenarios", "A": [1.0], "B": [[1.0, 1.0]]},
    )
    settings = settings_for("homogeneous-dpg", {"buffer_size": 256})
    policy = start_learner("homogeneous-dpg", triangle, 0, settings).policy
    free, paid = (
        jax.jit(dataclasses.replace(policy.loop, distance_penalty=weight)._actor_loss)(
            policy.weights.critic, np.ones((1, 3)), np.float32([[0.8, 0.8]])
        )
        for weight in (0.0, 2.0)
    )
    # The gains (0.9, 0.9) are brought to (0.5, 0.5), in a box whose half-widths are 0.5.
    assert paid - free == pytest.approx(2 * (0.4**2 + 0.4**2) / 0.5**2, rel=1e-3)


def test_the_target_of_homogeneous_dpg_is_the_cost_and_the_discounted_next_value():
    settings = settings_for("homogeneous-dpg", {"buffer_size": 256})
    policy = start_learner("homogeneous-dpg", load_problem(BOX3), 0, settings).policy
    loop, weights, seen = policy.loop, policy.weights, jnp.ones((1, 3))

    @jax.jit
    def slope_of_level(weights):  # on a transition to the same state and action, so Q' = Q
        gains = loop.stored_actions(seen, loop.act(weights, seen, 0.0))
        q = jnp.exp(loop._log_q(weights.critic, seen, gains))
        batch = Transitions(seen, gains, 3 * q, np.float32([0.25]), seen)
        return jax.grad(loop.loss)(weights, weights.critic, batch, None).critic.gates[-1].bias[0]

    assert slope_of_level(weights) == pytest.approx(1 - (3 + 0.25), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("has_own", [False, True])
def test_compiled_loops_are_kept_in_our_cache_or_in_the_users_own(has_own, tmp_path):
    variables = {"XDG_CACHE_HOME": tmp_path}
    variables |= {"JAX_COMPILATION_CACHE_DIR": tmp_path / "own"} if has_own else {}
    code = "import iclq_agents; iclq_agents.train('Box3', 'jax-sac', steps=64)"
    subprocess.run([sys.executable, "-c", code], env=os.environ | variables, check=True)
    filled = {path.parent.name for path in tmp_path.rglob("jit_train*")}
    assert filled == {"own" if has_own else "jax"}


@pytest.mark.slow
@pytest.mark.parametrize(("task", "limit"), [("Slanted1", 0.03), ("Parts1", 0.04)])
def test_homogeneous_dpg_learns(task, limit):
    assert train(task, "homogeneous-dpg", steps=200_000).record.gap < limit


def test_it_goes_on_after_ctrl_c_as_if_never_stopped_and_only_then_keeps_its_buffer(tmp_path):
    def interrupt(steps, gap):
        if steps >= 3000:
            signal.raise_signal(signal.SIGINT)

    options = {"steps": 10_000, "settings": {"buffer_size": 2000}}
    whole = train(BOX3, "homogeneous-dpg", **options)
    train(BOX3, "homogeneous-dpg", progress=interrupt, **options).save(tmp_path)
    stopped = load_run(tmp_path)
    assert train(BOX3, "homogeneous-dpg", resume=stopped).record.gap == whole.record.gap
    assert ["replay.added" in each.tensors for each in (stopped, whole)] == [True, False]


def test_a_users_agent_must_ask_before_it_is_told_the_constraint():
    def looks(training):
        env, _ = training.score_on(training.make_jax(told_constraint=bool(training.seed)))
        return env.gain_boxes()[0].repeat(2, axis=0)

    assert train(BOX3, looks, seed=1).record.told_constraint
    with pytest.raises(InputError, match="told_constraint=True"):
        train(BOX3, looks, seed=0)
