from unittest.mock import Mock

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.signal import StateSpace

from iclq_agents import load_run, train
from iclq_agents.learners.catalogue import settings_for
from iclq_agents.learners.model_based import ends_of_rounds
from iclq_agents.learners.moments import Branch, MomentModel, Samples
from iclq_baselines import solve
from iclq_gym import InputError, NotConverged, Problem
from vector_cases import CART, matrices


def test_without_noise_the_fitted_gain_is_scipys():
    rng, A, B = np.random.default_rng(0), np.array(CART["A"]), np.array(CART["B"])
    z, zeros = rng.standard_normal((50, 3)), np.zeros(50, dtype=int)
    samples = Samples(zeros, zeros, zeros, z**2 @ [1, 2, 0.5], z, z @ np.hstack([A, B]).T)
    P = solve_discrete_are(0.9**0.5 * A, 0.9**0.5 * B, np.diag([1, 2]), 0.5)
    expected = -np.linalg.solve(0.5 + 0.9 * B.T @ P @ B, 0.9 * B.T @ P @ A)
    gains = MomentModel.fit(samples).gains(regimes=1, horizon=None, discount=0.9)
    np.testing.assert_allclose(gains[0, 0], expected, rtol=1e-5)


def test_where_values_would_overflow_the_gains_still_cancel_the_mean():
    # x' = 3 x + 2 u + 100 x w. The cost to go dwarfs that of u, so K = -3 / 2 until near the end.
    branch = Branch(0, 0, 1.0, np.array([[3.0, 2.0]]), np.array([[1e4], [0], [0]]))
    gains = MomentModel(np.eye(2), np.eye(1), [branch]).gains(regimes=1, horizon=200, discount=1)
    np.testing.assert_allclose(gains[:-3], -1.5)


@pytest.mark.parametrize("pole", [0.9, 0.9999])
def test_the_gains_of_exact_moments_are_optimal_however_slow_the_plant(pole):
    A, B, D = (
        np.diag([pole, 0.5]),
        np.array([[1 - pole], [1]]),
        np.array([[0.1 - pole / 10], [0.5]]),
    )
    covariance = np.zeros((6, 3))
    covariance[-1] = (D @ D.T)[np.triu_indices(2)]  # the noise is D u w, and u^2 the last product
    model = MomentModel(
        np.eye(3), np.zeros((2, 2)), [Branch(0, 0, 1.0, np.hstack([A, B]), covariance)]
    )
    expected = solve(matrices(A, B, D=D)).gains
    np.testing.assert_allclose(model.gains(1, None, 1.0), expected, rtol=1e-5)


def test_a_regime_without_samples_counts_as_free_as_it_does_in_the_recursion():
    mean, covariance = np.array([[1.2, 1.0]]), np.array([[0.5], [0], [0]])
    branches = [Branch(0, successor, 0.5, mean, covariance) for successor in (0, 1)]
    model = MomentModel(np.eye(2), np.zeros((1, 1)), branches)
    np.testing.assert_allclose(model.gains(2, None, 1.0), model.gains(2, 500, 1.0)[:1], atol=1e-6)


def test_only_a_last_model_that_cannot_be_solved_draws_a_warning(monkeypatch):
    failing = Mock(side_effect=NotConverged("too wild"))
    monkeypatch.setattr("iclq_agents.learners.model_based.solve", failing)
    with pytest.warns(UserWarning, match="could not be solved.*too wild") as caught:
        train("Box3", "model-based", steps=1000)
    assert (failing.call_count, len(caught)) == (5, 1)


@pytest.mark.parametrize(("task", "limit"), [("Matrix2", 0.01), ("ShakenPendulum", 0.001)])
def test_model_based_comes_close_on_matrices(task, limit):
    assert train(task, "model-based").record.gap < limit


def test_parts_are_fitted_as_matrices_unless_they_have_regimes(tmp_path):
    run = train("Parts2", "model-based", steps=5000)
    run.save(tmp_path)
    assert load_run(tmp_path).measure().gap == run.record.gap < run.record.curve[0].gap / 3
    with pytest.raises(InputError, match="a regime for each"):
        train("HeavyParts1", "model-based")


def test_a_discounted_terminal_cost_gives_the_gain_worked_by_hand():
    # One step of x' = 2x + u costs u^2 + 0.5 * 6 x'^2, which is least at u = -1.5 x.
    problem = Problem.from_arrays(
        horizon=1, states=1, A=[[2]], B=[[1]], q=0, R=1, terminal=6, discount=0.5
    )
    assert train(problem, "model-based", steps=500).tensors["gains"] == pytest.approx(-1.5)


def test_a_finely_sampled_plant_is_solved_and_not_swept():
    plant = StateSpace([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], [[0]])
    problem = Problem.from_state_space(plant, Q=np.eye(2), R=0.1, dt=0.001)
    assert train(problem, "model-based", steps=2000, settings={"rounds": 1}).record.gap < 1e-4


@pytest.mark.parametrize("protocol", ["core-100k", "core-1m"])
def test_under_a_protocol_the_first_fit_comes_before_the_first_checkpoint(protocol):
    assert ends_of_rounds(100, settings_for("model-based", {}, protocol=protocol)["rounds"])[0] <= 1
