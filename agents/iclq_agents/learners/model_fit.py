"""Estimates a problem's cost and noise from transitions, with z = (x, u) / |x| and y = x' / |x|.

The mean of y is linear in z. Its variance and the step cost are quadratic forms in z.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from iclq_gym.model.arrays import Floats

# Directions of z that were explored less than this are left out of the mean.
_RANK_TOLERANCE = 1e-10
_UNEXPLORED = 1e-12  # the same for a quadratic form, as a share of the largest variance
_NOISE_PRECISION = 1e-4  # LSQR's tolerance for the covariance, which the data know no better
_COST_PRECISION = 1e-10  # and for the cost, which they know exactly
_MOST_ITERATIONS = 200  # of LSQR, which needs a few on whitened data
_LEAST_VARIANCE = 1e-24  # keeps the weights finite for a system without noise


def fit_noise(z: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of (A, B), by least squares reweighted with the fitted variance."""
    deviation = np.linalg.norm(z, axis=1)
    for _ in range(3):
        mean = np.linalg.lstsq(z / deviation[:, None], y / deviation, rcond=_RANK_TOLERANCE)[0]
        squares = (y - z @ mean) ** 2
        covariance, _ = _fit_form(
            z / deviation[:, None], squares / deviation**2, None, _NOISE_PRECISION
        )
        variance = ((z @ covariance) * z).sum(axis=1)
        deviation = np.sqrt(variance + 0.2 * np.median(variance) + _LEAST_VARIANCE)
    return mean, covariance


def fit_cost(z: Floats, cost: Floats, final_squares: Floats) -> tuple[Floats, float]:
    """[[q, S'], [S, R]] and the weight on `final_squares`, which is y^2 on last steps, else 0."""
    size = np.sqrt((z**2).sum(axis=1) + final_squares)
    form, weight = _fit_form(
        z / size[:, None], cost / size**2, final_squares / size**2, _COST_PRECISION
    )
    return form, max(weight, 0.0)


def _fit_form(
    z: Floats, target: Floats, extra: Floats | None, tolerance: float
) -> tuple[Floats, float]:
    """The positive semidefinite M and the number w for which z'Mz + w extra is nearest the target.

    The n^2 features are never formed, and whitening z lets LSQR converge in a few steps.
    """
    eigenvalues, vectors = np.linalg.eigh(z.T @ z / len(z))
    kept = eigenvalues > _UNEXPLORED * eigenvalues[-1]
    whiten = vectors[:, kept] / np.sqrt(eigenvalues[kept])
    white, rank = z @ whiten, int(kept.sum())
    extra = np.zeros(len(z)) if extra is None else extra
    extra_size = extra.std() or 1.0

    def predict(unknowns: Floats) -> Floats:
        form = unknowns[:-1].reshape(rank, rank)
        return np.einsum("ij,ij->i", white @ form, white) + unknowns[-1] * extra / extra_size

    def transpose(errors: Floats) -> Floats:
        return np.append((white.T * errors) @ white, errors @ extra / extra_size)

    operator = LinearOperator((len(z), rank**2 + 1), predict, transpose, dtype=np.float64)
    unknowns = lsqr(operator, target, atol=tolerance, btol=tolerance, iter_lim=_MOST_ITERATIONS)[0]
    eigenvalues, vectors = np.linalg.eigh(unknowns[:-1].reshape(rank, rank))
    root = whiten @ vectors * np.sqrt(eigenvalues.clip(0))
    return root @ root.T, float(unknowns[-1] / extra_size)
