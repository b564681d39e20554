"""The dynamics and the step cost stand in several forms, for speed. Here they meet."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cases import GAUSSIAN, random_document
from iclq_baselines import solve
from iclq_baselines.gap.proposals.proposal import Controls, Sampling
from iclq_baselines.kinds import kind_of, resolve
from iclq_baselines.solver.local_qp import add_cost
from iclq_gym import Problem
from iclq_gym.envs.step import Step
from vector_cases import CART, FIRST_PART, matrices, random_matrices, two_parts

DRAWS = 20_000
DOCUMENTS = st.integers(0, 10**6).map(random_document) | st.just(GAUSSIAN)


def one_step(document):
    """The environment's first step from x = -1 in regime 0, for many envs under one control."""
    problem = Problem(**document)
    env = gym.make_vec("iclq/Custom-v0", DRAWS, problem=problem, action="control")
    env.reset(seed=0, options={"x": -1, "regime": 0})
    return problem, env.step(np.full((DRAWS, problem.controls), 0.3))[4]


def proposed_step(problem, regime, x, u, power, defensive_scale=0.0):
    proposal, rng = resolve(kind_of(problem).proposal)(solve(problem)), np.random.default_rng(1)
    tilt = proposal.tilt_toward(proposal.solution.values) if power else proposal.even_tilt()
    t, f = np.zeros(DRAWS, int), np.full(DRAWS, defensive_scale)
    return proposal.draw(t, Controls(regime, x, u), f, Sampling(tilt, power, 0.01 * power), rng)


@given(DOCUMENTS)
def test_the_environment_the_model_and_the_solver_charge_the_same(document):
    problem, info = one_step(document)
    cost, u = problem.stage(0).cost, info["control"][0]
    by_hand = u @ cost.R @ u - 2 * cost.S @ u + cost.q
    in_solver, _ = add_cost(cost.matrix, -1.0, u, 0.0, 0.0, np.zeros(len(u)), np.empty((0, 0)))
    charged = [info["cost"][0], cost(np.array([-1.0]), u[None])[0], in_solver]
    assert charged == pytest.approx([by_hand] * 3)


@settings(max_examples=15)
@given(DOCUMENTS, st.sampled_from([0, 1]))
def test_every_way_of_drawing_has_the_laws_own_moments(document, power):
    problem, info = one_step(document)
    law, x, u = problem.stage(0).laws[0], np.full(DRAWS, -1.0), info["control"]
    rng, pairs = np.random.default_rng(0), 2 * problem.regimes
    exact = (law.successors.T @ law.moments(x[:1], u[:1])[0]).ravel()

    proposed = proposed_step(problem, np.zeros(DRAWS, int), x, u, power)
    drawn, regime = law.draw(x, u, rng)
    for y, next_regime, mass in (
        (info["x"], info["regime"], info["x"] ** 2),
        (drawn, regime, drawn**2),
        (proposed.y[:, 0], proposed.regime[:, 0], proposed.factor),
    ):
        sample = mass[:, None] * (np.arange(pairs) == (2 * next_regime + (y < 0))[:, None])
        error = 5 * sample.std(axis=0) / DRAWS**0.5 + 1e-3 * exact.sum()
        np.testing.assert_array_less(np.abs(sample.mean(axis=0) - exact), error)


@pytest.mark.parametrize(("power", "scale"), [(0, 0.0), (1, 0.0), (1, 0.7)])
@pytest.mark.parametrize(
    "problem",
    [
        two_parts(),
        two_parts(parts=[FIRST_PART, GAUSSIAN | {"horizon": 3}]),
        random_matrices(1),
        matrices(**CART, horizon=2, C=[np.eye(2), CART["A"]], D=[CART["B"]] * 2, additive=0.3),
    ],
)
def test_weighted_draws_of_a_vector_are_the_environments(problem, power, scale):
    env = gym.make_vec("iclq/Custom-v0", DRAWS, problem=problem, action="control")
    x = np.linspace(-0.6, 1, problem.states)
    start = env.reset(seed=0, options={"x": x, "regime": 0})[1]
    info = env.step(np.full((DRAWS, problem.controls), 0.3))[4]
    proposed = proposed_step(problem, start["regime"], start["x"], info["control"], power, scale)

    def features(x, regime):
        """They grow as x^2 does, and tell the signs and the regimes apart."""
        products = (x[:, :, None] * x[:, None].clip(0)).reshape(DRAWS, -1)
        return np.hstack([products, products * regime.reshape(DRAWS, -1)[:, -1:]])

    plain = features(info["x"], info["regime"])
    weights = proposed.factor / ((proposed.y**2).sum(axis=1) + scale**2)
    tilted = features(proposed.y, proposed.regime) * weights[:, None]
    error = 5 * np.hypot(plain.std(axis=0), tilted.std(axis=0)) / DRAWS**0.5 + 1e-12
    np.testing.assert_array_less(np.abs(tilted.mean(axis=0) - plain.mean(axis=0)), error)


@settings(max_examples=15)
@given(DOCUMENTS)
def test_a_driven_step_to_the_same_outcome_is_the_same_step(document):
    problem = Problem(**document).replace(horizon=1)
    drawn, driven = (gym.make("iclq/Custom-v0", problem=problem).unwrapped for _ in range(2))
    for env in (drawn, driven):
        env.reset(seed=0)
    action = np.full(problem.controls, 0.3)
    expected = drawn.step(action)
    outcome = drawn.simulator.x, drawn.simulator.regime
    shared = Step(
        drawn.env_options, *(np.zeros_like(a) for a in (drawn.simulator.t, *outcome[::-1]))
    )
    driven.simulator.transition_source = SimpleNamespace(step=shared, outcomes=lambda *_: outcome)
    np.testing.assert_equal(driven.step(action), expected)
