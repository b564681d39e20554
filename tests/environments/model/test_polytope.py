import cvxpy as cp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

from iclq_gym.model.polytope import Polytope


def awkward_rows(rng):
    """Slanted faces with bounds, an equality as two rows, and a repeated row."""
    n = rng.integers(2, 7)
    inside, H = rng.standard_normal(n), rng.standard_normal((rng.integers(1, 12), n))
    H = np.vstack([H, -np.eye(n)[: rng.integers(n)]])
    slack = rng.uniform(0, 1, len(H)) * (rng.random(len(H)) < 0.7)
    slack[0] = 0
    H, slack = np.vstack([H, -H[0], 3 * H[-1]]), np.append(slack, [0, 3 * slack[-1]])
    return H, H @ inside + slack


@settings(max_examples=300)
@given(st.integers(0, 10**6), st.sampled_from([1e-9, 1.0, 1e9]), st.sampled_from([1.0, 1e6]))
def test_the_projection_meets_the_optimality_conditions(seed, size, distance):
    rng = np.random.default_rng(seed)
    H, d = awkward_rows(rng)
    point = 3 * distance * rng.standard_normal(H.shape[1])
    nearest = Polytope.from_rows(H, d).project(point * size, size) / size
    slack = (d - H @ nearest) / (1 + np.abs(nearest).max())
    assert slack.min() > -1e-11
    normals = np.vstack([H[slack < 1e-7], np.zeros(len(point))])
    assert nnls(normals.T, point - nearest, maxiter=999)[1] < 1e-9 * distance


def test_the_projection_agrees_with_cvxpy():
    rng = np.random.default_rng(0)
    H, d, point = rng.standard_normal((60, 30)), rng.random(60), 3 * rng.standard_normal(30)
    u = cp.Variable(30)
    cp.Problem(cp.Minimize(cp.sum_squares(u - point)), [H @ u <= d]).solve(
        cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    np.testing.assert_allclose(Polytope.from_rows(H, d).project(point), u.value, atol=1e-5)


@given(st.sampled_from([1e-9, 1.0, 1e9]))
def test_the_bounding_box_of_a_wedge_in_any_units(unit):
    H = np.array([[1.0, 1, 0], [-1, 0, 0], [0, -1, 0], [1, 0, -1]])
    low, high = Polytope.from_rows(H, np.array([2.0, 0, 1, 0]) * unit).bounding_box
    np.testing.assert_allclose(
        np.array([low, high]) / unit, [[0, -1, 0], [3, 2, np.inf]], atol=1e-9
    )
