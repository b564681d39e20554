"""One step of the recursion, on square roots.

    x'Px = min over u of  (x, u)' cost (x, u) + discount E[x_next' P[next regime] x_next]

A form is held as rows U with P = U'U, so the step is a least-squares problem. That keeps P positive
semidefinite, and loses half as many digits as the usual formula where its terms cancel.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf

from iclq_gym.model.arrays import Floats, frozen
from iclq_gym.model.noise.matrix_law import MatrixLaw

_NO_EFFECT = 1e-13  # of the terms that cancel in it: a control with a smaller effect has none
_ROUNDING = 1e-14  # of the same: a smaller gain is 0
_QR_BLOCK = 64  # columns, for which LAPACK gets room


class _Form(NamedTuple):
    """A quadratic form as the sum of the squares of some linear ones."""

    rows: Floats  # [rows, width]
    terms: Floats  # [width], the length that each column would have were nothing to cancel


class RiccatiIterate(NamedTuple):
    roots: Floats  # [regimes, m, m]
    gains: Floats  # [regimes, n, m]


def riccati_step(
    laws: tuple[MatrixLaw, ...], cost_root: Floats, next_roots: Floats
) -> RiccatiIterate:
    """The least cost now, given the roots [regimes, m, m] of the discounted next values."""
    roots, gains = np.zeros(next_roots.shape), []
    for regime, law in enumerate(laws):
        form = _cost_rows(law, cost_root, next_roots)
        gains.append(_best_gain(form, law.states))
        root = compress(form.rows @ with_state(gains[-1]))
        roots[regime, : len(root)] = root
    return RiccatiIterate(roots, np.array(gains))


def best_gains(laws: tuple[MatrixLaw, ...], cost_root: Floats, next_roots: Floats) -> Floats:
    """The gains of that step alone."""
    return np.array(
        [_best_gain(_cost_rows(law, cost_root, next_roots), law.states) for law in laws]
    )


def _cost_rows(law: MatrixLaw, cost_root: Floats, next_roots: Floats) -> _Form:
    """The step cost and the expected next value, as a form in (x, u)."""
    uncancelled = law.absolute.expected_rows(np.abs(next_roots))
    terms = np.sqrt((cost_root**2).sum(axis=0) + (uncancelled**2).sum(axis=0))
    return _Form(compress(np.concatenate([cost_root, law.expected_rows(next_roots)])), terms)


def _best_gain(form: _Form, states: int) -> Floats:
    """The K [n, m] for which u = K x minimises a form in (x, u); of many, the smallest."""
    scale = np.where(form.terms[states:] > 0, form.terms[states:], 1.0)
    left, sizes, right = np.linalg.svd(form.rows[:, states:] / scale, full_matrices=False)
    kept = sizes > _NO_EFFECT
    scaled_gain = -(right[kept].T / sizes[kept]) @ (left[:, kept].T @ form.rows[:, :states])
    # Or a state that should cost nothing would seem to, and count if it grows.
    scaled_gain[np.abs(scaled_gain) < _ROUNDING * form.terms[:states]] = 0.0
    return scaled_gain / scale[:, None] + 0.0


def with_state(gain: Floats) -> Floats:
    """The maps [..., m + n, m] from x to (x, K x)."""
    *batch, controls, states = gain.shape
    maps = np.empty((*batch, states + controls, states))
    maps[..., :states, :], maps[..., states:, :] = np.eye(states), gain
    return maps


def compress(rows: Floats) -> Floats:
    """No more rows than columns, with the same sum of squares. Sorting them keeps it accurate."""
    order = np.argsort(-np.abs(rows).max(axis=1, initial=0.0), kind="stable")
    # NumPy's QR spends longer on its arguments than LAPACK does on a small matrix.
    factored = dgeqrf(rows[order], lwork=_QR_BLOCK * rows.shape[1])[0][: rows.shape[1]]
    return factored * _upper_triangle(*factored.shape)


@lru_cache(maxsize=8)
def _upper_triangle(rows: int, columns: int) -> Floats:
    return frozen(np.triu(np.ones((rows, columns))))


def squares(roots: Floats) -> Floats:
    """U'U for each root [..., rows, m]."""
    return roots.swapaxes(-1, -2) @ roots


def root_of(form: Floats) -> Floats:
    """A square U with U'U = form, for a form that is positive semidefinite but for rounding."""
    scale = np.sqrt(form.diagonal().clip(0.0))
    divisor = np.where(scale > 0, scale, 1.0)
    eigenvalues, vectors = np.linalg.eigh(form / divisor / divisor[:, None])
    return np.sqrt(eigenvalues.clip(0.0))[:, None] * vectors.T * scale
