"""A gain_limit that cuts off the optimum is named before anything is trained."""

import re

import gymnasium as gym
import numpy as np
import pytest
from scipy.signal import StateSpace

from iclq_agents import run_study, train, tune
from iclq_baselines import measure_gap, solve
from iclq_gym import InputError, Problem

UPRIGHT = StateSpace([[0, 1], [19.6, 0]], [[0], [1]], [[1, 0]], [[0]])
PENDULUM = Problem.from_state_space(UPRIGHT, Q=np.eye(2), R=1, dt=0.05, horizon=60)
SCALAR = Problem.from_arrays(horizon=3, A=2, B=0.01, q=1, R=1e-6, terminal=1)


@pytest.mark.parametrize("problem", [PENDULUM, SCALAR])
def test_the_optimal_gains_are_not_scored_cut_and_the_advice_works(problem):
    def gap(problem, **options):
        env = gym.make("iclq/Custom-v0", problem=problem, **options)
        return measure_gap(solve(problem).gains, env).gap

    with pytest.raises(InputError, match="gain_limit: ") as refusal:
        gap(problem)
    needed = float(re.search(r"gain_limit = (\S+) or more", str(refusal.value))[1])
    assert gap(problem.replace(gain_limit=needed)) < 1e-9
    assert gap(problem, action="control") < 1e-9
    with pytest.raises(InputError, match="gain_limit: "):
        gap(problem.replace(gain_limit=0.98 * needed))


def test_no_agent_trains_with_an_action_that_cannot_reach_it(tmp_path):
    def never_steps(training):
        training.make_vec(8)
        pytest.fail("it got its environment")

    for start in (
        lambda: train(PENDULUM, "ppo"),
        lambda: train(PENDULUM, never_steps),
        lambda: run_study(tasks={"pendulum": PENDULUM}, agents=["ppo"], out=tmp_path / "study"),
        lambda: tune({"pendulum": PENDULUM}, "ppo", tmp_path / "search"),
    ):
        with pytest.raises(InputError, match=r"gain_limit = 36\.3 or more"):
            start()
    assert not list(tmp_path.iterdir())


def test_an_agent_that_gives_controls_needs_no_limit():
    def in_controls(training):
        training.score_on(training.make_env(observation="state", action="control"))
        return gains

    gains = solve(PENDULUM).gains
    assert train(PENDULUM, in_controls).record.gap == 0
    assert train(PENDULUM, "optimal").record.gap == 0
    assert train(SCALAR, "optimal").measure().gap < 1e-12
    assert train(PENDULUM, "model-based", steps=6000).record.gap < 1e-4


def test_solving_names_the_limit(iclq):
    PENDULUM.save("pendulum.toml")
    assert "gain_limit = 36.3 or more" in iclq("solve pendulum.toml").out
    assert "gain_limit" not in iclq("solve Matrix1").out
    SCALAR.save("scalar.toml")
    assert iclq("gap scalar.toml optimal --json").json["gap"] < 1e-12
