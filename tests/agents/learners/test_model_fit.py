import numpy as np
import pytest

from iclq_agents.learners.explorer import ScaledTransitions
from iclq_agents.learners.model_fit import fit_cost, fit_noise
from iclq_agents.learners.regime_fit import fit_regimes


def test_the_model_fit_recovers_known_parameters():
    rng = np.random.default_rng(0)
    z = np.column_stack([rng.choice([-1, 1], 50_000), rng.standard_normal(50_000)])
    mean, form = np.array([0.7, -0.3]), np.array([[0.5, 0.1], [0.1, 0.2]])
    y = (z * rng.multivariate_normal(mean, form, 50_000)).sum(axis=1)
    np.testing.assert_allclose(np.vstack(fit_noise(z, y)), [mean, *form], atol=0.02)
    final = y**2 * (rng.random(50_000) < 0.2)
    fitted, weight = fit_cost(z, ((z @ form) * z).sum(axis=1) + 3 * final, final)
    np.testing.assert_allclose([*fitted.ravel(), weight], [*form.ravel(), 3], rtol=1e-7)


def transitions_with(lift):
    """A = 1 and B = 0.5 + noise; where the next regime is 1, B is larger by `lift`."""
    rng, count = np.random.default_rng(0), 4000
    regime, later = rng.integers(2, size=(2, count))
    z = np.column_stack([np.ones(count), rng.standard_normal(count)])
    y = 1 + z[:, 1] * (0.5 + lift * later + 0.1 * rng.standard_normal(count))
    zeros = np.zeros(count)
    return ScaledTransitions(zeros, regime, later, zeros, y, zeros, z)


def test_noise_that_is_independent_of_the_next_regime_gets_one_law_a_regime():
    laws = fit_regimes(transitions_with(lift=0), 2)["laws"]
    np.testing.assert_allclose([law["mean"] for law in laws], [[1, 0.5]] * 2, atol=0.01)


def test_noise_that_depends_on_the_next_regime_gets_scenarios_for_each():
    seen = transitions_with(lift=1)
    table = fit_regimes(seen, 2)
    for later, expected in enumerate((0.5, 1.5)):
        chances = table["probability"][0] * (np.array(table["next_regime"]) == later)
        mean = np.average(table["B"][:, 0], weights=chances)
        variance = np.average((table["B"][:, 0] - mean) ** 2, weights=chances)
        assert (mean, variance**0.5) == pytest.approx((expected, 0.1), abs=0.02)
        share = np.mean(seen.next_regime[seen.regime == 0] == later)
        assert chances.sum() == pytest.approx(share)
