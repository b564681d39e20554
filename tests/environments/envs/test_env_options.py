"""One contract for every kind of observation, and one for every kind of action."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cases import random_document, scalar
from iclq_gym import Problem
from iclq_gym.envs.actions import ACTIONS, action_named_by
from iclq_gym.envs.observations import OBSERVATIONS
from iclq_gym.envs.regime_codes import OneHot


@pytest.mark.parametrize("kind", OBSERVATIONS.values())
@pytest.mark.parametrize("horizon", [None, 1, 1000])
def test_an_observation_lies_in_its_space_and_decodes_to_its_state(kind, horizon):
    rng, observations = np.random.default_rng(0), kind(horizon, (), OneHot((3,), ()))
    t, regime = rng.integers(horizon or 1, size=50), rng.integers(3, size=50)
    x = rng.choice([-1, 1], 50) * 10 ** rng.uniform(-15, 15, 50)
    encoded = observations.encode(t, regime, x)
    decoded = observations.decode(encoded)
    assert all(row in observations.space() for row in encoded)
    np.testing.assert_equal((decoded.t, decoded.regime), (t, regime))
    np.testing.assert_allclose(decoded.x, x if kind.shows_size else np.sign(x), rtol=1e-5)
    assert observations.could_have_made(encoded)
    assert not observations.could_have_made(encoded - encoded.mean(axis=0))


@pytest.mark.parametrize("kind", ACTIONS.values())
@given(seed=st.integers(0, 10**6))
def test_a_feasible_gain_survives_the_way_to_an_action_and_back(kind, seed):
    problem, rng = Problem(**random_document(seed)), np.random.default_rng(seed)
    gains = problem.stage(0).polytope.project(rng.standard_normal((9, problem.controls)))
    actions, x = kind(problem), 5 * rng.standard_normal(9)
    controls, moved = actions.to_controls(0, x, actions.from_gains(0, x, gains))
    np.testing.assert_allclose(controls, gains * np.abs(x)[:, None], atol=1e-9)
    np.testing.assert_allclose(moved, 0, atol=1e-9)
    is_the_same_at_any_size = np.allclose(
        *(actions.from_gains(0, x * k, gains + 1) for k in (1, 2))
    )
    assert is_the_same_at_any_size == kind.is_relative


def test_equal_boxes_still_say_which_action_they_are_for():
    problem = scalar(1, 1, 2, lower=-0.1, upper=0.1)
    spaces = [gym.make("iclq/Custom-v0", problem=problem, action=n).action_space for n in ACTIONS]
    assert [space.high[0] for space in spaces] == [1, 1]
    assert [action_named_by(space) for space in spaces] == ["gain", "control"]
