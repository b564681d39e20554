import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from cases import GAUSSIAN
from iclq_gym import InputError, Problem, load_problem, sample_scenarios
from iclq_gym.model.noise.rouwenhorst import rouwenhorst

SCENARIOS = {"A": [0.5, -1.0], "B": [[1.25, 0.0], [-0.5, 2.0]], "probability": [0.25, 0.75]}


def with_noise(noise):
    return Problem(horizon=2, cost={"R": 1, "q": 1}, noise=noise)


def law_of(noise):
    return with_noise(noise).stage(0).laws[0]


def test_gaussian_moments_match_quadrature():
    z, noise = np.array([-1.0, 0.3, 0.7]), GAUSSIAN["noise"]
    y = stats.norm(z @ noise["mean"], np.sqrt(z @ noise["covariance"] @ z))
    parts = [integrate.quad(lambda v: v * v * y.pdf(v), *ends)[0] for ends in ((0, 30), (-30, 0))]
    np.testing.assert_allclose(law_of(noise).moments(z[:1], z[None, 1:])[0, 0], parts, rtol=1e-9)


@pytest.mark.parametrize("noise", [SCENARIOS, GAUSSIAN["noise"]])
def test_derivatives_match_finite_differences(noise):
    law, weights, gain = law_of(noise), np.array([[3.0, 0.5]]), np.array([0.3, 0.1])

    def at(gain):
        gradient, hessian = np.empty(2), np.empty((2, 2))
        return law.expand(-1.0, gain, weights, gradient, hessian)[0], gradient, hessian

    _, gradient, hessian = at(gain)
    for j, step in enumerate(1e-6 * np.eye(2)):
        above, below = at(gain + step), at(gain - step)
        assert (above[0] - below[0]) / 2e-6 == pytest.approx(2 * gradient[j], rel=1e-6)
        np.testing.assert_allclose((above[1] - below[1]) / 2e-6, hessian[j], rtol=1e-6)


def test_the_engineers_form_is_the_gaussian_with_its_covariance():
    C, D, w = np.array([0.3, 0.0]), np.array([[0.1], [0.4]]), np.array([[1.0, 0.5], [0.5, 2.0]])
    law = law_of({"kind": "multiplicative", "A": 0.9, "B": [1], "C": C, "D": D, "covariance": w})
    loadings = np.column_stack([C, D])
    np.testing.assert_allclose(
        law.second_moment(), np.outer([0.9, 1], [0.9, 1]) + loadings.T @ w @ loadings
    )


@pytest.mark.parametrize(("persistence", "states"), [(0.9, 2), (-0.4, 5), (0.99, 21)])
def test_rouwenhorst_keeps_the_factors_moments(persistence, states):
    levels, transition = rouwenhorst(persistence, 0.3, states)
    stationary = stats.binom.pmf(range(states), states - 1, 0.5)
    np.testing.assert_allclose(stationary @ transition, stationary, atol=1e-14)
    np.testing.assert_allclose(transition @ levels, persistence * levels, atol=1e-12)
    assert stationary @ levels**2 == pytest.approx(0.09 / (1 - persistence**2))


def test_an_ar1_factor_shifts_each_regimes_mean():
    noise = {"kind": "ar1", "law": SCENARIOS, "loading": [1, 0, -2], "persistence": 0.6}
    laws = with_noise(noise | {"states": 2, "deviation": 0.8}).stage(0).laws
    np.testing.assert_allclose(laws[1].mean() - laws[0].mean(), [2, 0, -4])
    np.testing.assert_allclose(laws[0].next_regimes(), [0.8, 0.2])


def test_scenarios_from_samples_are_seeded_and_have_the_mean():
    normal = stats.multivariate_normal([1, 2])
    noise = sample_scenarios(normal, 4000, seed=1)
    assert with_noise(noise) == with_noise(sample_scenarios(normal, 4000, seed=1))
    np.testing.assert_allclose(law_of(noise).mean(), [1, 2], atol=0.05)
    drawn = sample_scenarios(lambda rng, count: rng.uniform(3, 4, (count, 3)), 5)
    assert with_noise(drawn).controls == 2


@pytest.mark.parametrize(
    "content",
    [
        b"A,B1,B2,probability\n0.5,1.25,0,0.25\n-1,-0.5,2,0.75\n",
        "My draws\r\n\r\np;b_2;B 1;a\r\n25%;0;1,25;0,5\r\n;;;\r\n75%;2;\u22120,5;-1".encode(
            "utf-16"
        ),
        b'\xef\xbb\xbfremarks\t"A"\tB1\tB2\tProb\nup\t.5\t1.25\t0\t.25\n'
        b"down\t-1\t-5e-1\t2\t.75\nThe end",
    ],
)
def test_a_scenario_file_is_found_beside_the_problem_and_stored_inline(tmp_path, content):
    (tmp_path / "draws.csv").write_bytes(content)
    (tmp_path / "p.toml").write_text('horizon=2\ncost={R=1,q=1}\nnoise={file="draws.csv"}')
    assert load_problem(tmp_path / "p.toml") == with_noise(SCENARIOS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A,B1\n1,x\n2,3", "line 2: B1 is 'x'"),
        ("A,B1\n#N/A,1\n2,3", "line 2: A is '#N/A'"),
        ("A,B1,probabilty\n1,2,1", "'probabilty' is unknown"),
        ("A,B1,B3\n1,2,3", "out of sequence"),
        ("A,B1\n0,5,2", "line 2: 3 cells under 2 names"),
        ("A;B1\n1,250;2,500", "decimal mark or a thousands separator"),
        ("1,2\n3,4", "no header row"),
    ],
)
def test_a_doubtful_scenario_file_is_refused(tmp_path, text, message):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        with_noise({"file": tmp_path / "s.csv"})


@settings(max_examples=300)
@given(st.text('AB12p,;."\n-e% ', max_size=30), st.sampled_from(["", "A,B1\n", "A;B\n1;"]))
def test_fuzzed_scenario_files_raise_only_our_error(tmp_path, text, head):
    (tmp_path / "s.csv").write_text(head + text)
    try:
        assert np.isfinite(law_of({"file": tmp_path / "s.csv"}).mean()).all()
    except InputError as error:
        assert "s.csv" in str(error) or "noise" in str(error)
