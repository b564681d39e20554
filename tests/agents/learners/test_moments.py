import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from iclq_agents import load_run, train
from iclq_agents.learners.moments import MomentModel, Samples
from iclq_gym import InputError
from vector_cases import CART


def test_without_noise_the_fitted_gain_is_scipys():
    rng, A, B = np.random.default_rng(0), np.array(CART["A"]), np.array(CART["B"])
    z, zeros = rng.standard_normal((50, 3)), np.zeros(50, dtype=int)
    samples = Samples(zeros, zeros, zeros, z**2 @ [1, 2, 0.5], z, z @ np.hstack([A, B]).T)
    P = solve_discrete_are(0.9**0.5 * A, 0.9**0.5 * B, np.diag([1, 2]), 0.5)
    expected = -np.linalg.solve(0.5 + 0.9 * B.T @ P @ B, 0.9 * B.T @ P @ A)
    gains = MomentModel.fit(samples).gains(regimes=1, horizon=None, discount=0.9)
    np.testing.assert_allclose(gains[0, 0], expected, rtol=1e-5)


@pytest.mark.parametrize(("task", "limit"), [("Matrix2", 0.01), ("ShakenPendulum", 0.001)])
def test_model_based_comes_close_on_matrices(task, limit):
    assert train(task, "model-based").record.gap < limit


def test_parts_are_fitted_as_matrices_unless_they_have_regimes(tmp_path):
    run = train("Parts2", "model-based", steps=5000)
    run.save(tmp_path)
    assert load_run(tmp_path).measure().gap == run.record.gap < run.record.curve[0].gap / 3
    with pytest.raises(InputError, match="a regime for each"):
        train("HeavyParts1", "model-based")
