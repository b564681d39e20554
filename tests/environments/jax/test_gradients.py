"""The gradient of a step, against central differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import iclq_gym
from cases import BOX3, GAUSSIAN, box3, scalar
from iclq_gym import Problem
from iclq_gym.envs.mappings import MAPPINGS
from vector_cases import FIRST_PART, SWITCHING_PART, two_parts

TRIANGLE = {"lower": 0, "H": [[1, 1, 1], [-1, -1, -1]], "d": [1, -1]}
BOX_PARTS = two_parts(parts=[FIRST_PART | {"constraint": {"lower": 0}}, SWITCHING_PART])
BOXES = {
    "box": Problem(**GAUSSIAN),
    "parts": BOX_PARTS,
    "matrices": "iclq/ShakenPendulum-v0",
    "vanishing": scalar(0.0, 1.0, horizon=3, q=0.0, lower=-1, upper=1),  # x and the cost fall to 0
}
SLANTED = {
    "slanted": "iclq/Slanted1-v0",
    "flat": box3(constraint=TRIANGLE),
    "slanted parts": two_parts(),
}
CASES = {f"{name} closest": (problem, "closest") for name, problem in BOXES.items()}
for (name, problem), mapping in itertools.product((BOXES | SLANTED).items(), MAPPINGS):
    CASES[f"{name} {mapping}"] = (problem, mapping)


def two_steps(problem, mapping, shown=True, **options):
    """The environment, and all the real numbers of two steps as a function of their one action."""
    env, params = iclq_gym.jax.make(problem, mapping=mapping, **options)

    def numbers(action):
        def step(state, key):
            observation, state, reward, _, info = env.step(key, state, action, params)
            where = observation if shown else jnp.append(state.direction, state.log_size)
            return state, jnp.hstack([reward, info["infeasibility"], info["discount"], where])

        first, *keys = jax.random.split(jax.random.key(0), 3)
        return jax.lax.scan(step, env.reset(first)[1], jnp.stack(keys))[1].ravel()

    return env, numbers


def centre_of(env):
    """The action that "alpha" and "radial" leave where it is."""
    action_map = env.env_options.action_map
    has_one = hasattr(action_map, "region")
    return action_map.region(0).centre[:, 0] if has_one else np.zeros(env.num_actions)


def quick_or_slow(cases, quick):
    """Each case takes seconds to compile, so only some are in every run of the tests."""
    return [case if case in quick else pytest.param(case, marks=pytest.mark.slow) for case in cases]


QUICK = ("box closest", "slanted gauge", "flat alpha", "slanted parts radial", "matrices gauge")


@pytest.mark.parametrize("case", quick_or_slow(CASES, (*QUICK, "vanishing closest")))
def test_it_is_finite_at_every_kink_and_in_float32(case):
    env, numbers = two_steps(*CASES[case], scale_free=True)
    n = env.num_actions
    actions = [
        centre_of(env),
        np.eye(n)[0],
        *np.outer([0, 1e-30, 1e-17, 0.5, 1, -1, 1e30], [1] * n),
    ]
    gradients = jax.jit(jax.vmap(jax.grad(lambda action: numbers(action).sum())))
    assert np.isfinite(gradients(np.array(actions, np.float32))).all()


@pytest.mark.parametrize("case", quick_or_slow(CASES, QUICK[:4]))
def test_it_is_that_of_finite_differences(case):
    with jax.enable_x64():
        env, numbers = two_steps(*CASES[case], shown=False)  # observations are float32
        n, step = env.num_actions, 1e-6
        rng = np.random.default_rng(0)
        jacobian, values = jax.jit(jax.jacrev(numbers)), jax.jit(jax.vmap(numbers))
        for action in rng.uniform(-1, 1, (4, n)) * [[0.1], [0.5], [1], [2]]:
            up, down = values(action + step * np.eye(n)), values(action - step * np.eye(n))
            np.testing.assert_allclose(jacobian(action).T, (up - down) / (2 * step), 1e-5, 1e-6)


def test_that_of_the_applied_gain_is_too():
    with jax.enable_x64():
        env, _ = iclq_gym.jax.make("Slanted1", mapping="alpha")
        observation, n, step = env.reset(jax.random.key(0))[0], env.num_actions, 1e-6

        def numbers(action):
            return jnp.hstack(env.applied_gain(observation, action))

        values, outside = jax.jit(jax.vmap(numbers)), np.linspace(-0.9, 0.8, n)
        up, down = values(outside + step * np.eye(n)), values(outside - step * np.eye(n))
        assert up[0, -1] > 0  # the infeasibility
        slopes = jax.jit(jax.jacrev(numbers))(outside).T
        np.testing.assert_allclose(slopes, (up - down) / (2 * step), 1e-5, 1e-6)


def test_on_a_box_gauge_has_the_gradient_of_closest_at_the_action_0():
    gauge, closest = (
        jax.jit(jax.grad(lambda action, each=each: two_steps(BOX3, each)[1](action)[0]))
        for each in ("gauge", "closest")
    )
    assert np.abs(closest(np.zeros(3))).min() > 0.01
    np.testing.assert_allclose(gauge(np.zeros(3)), closest(np.zeros(3)), rtol=1e-6)


def test_it_is_finite_where_the_reward_is_cut():
    _, numbers = two_steps(scalar(100.0, 1.0, 3, q=1e13, start={"x": [1e12]}), "closest")
    reward, gradient = jax.jit(jax.value_and_grad(lambda action: numbers(action)[7]))(np.zeros(1))
    assert reward == pytest.approx(-1e38, rel=1e-4)  # that of the second step
    assert np.isfinite(gradient)
