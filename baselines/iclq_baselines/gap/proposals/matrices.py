"""Tilts the outcome of matrices exactly.

An outcome has the score |U y|^2 + f^2, where U is the tilt for its next regime. That regime is
chosen with a probability q in proportion to E[score; regime], raised to a least share, and then the
outcome in proportion to probability * score. Beside the law itself, the draw has the density

    score * q / E[score; regime].

Within a scenario U y = a + G w for standard normal w, and the scores of w and of -w have the mean
|a|^2 + f^2 + sum over rows g of G of (g w)^2. The first terms leave w normal. Each other one makes
its part along g a chi variable with three degrees of freedom. A last draw chooses between w and -w.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from iclq_baselines.gap.proposals.proposal import (
    LEAST_TILT,
    Controls,
    Draw,
    Proposal,
    Sampling,
    pick,
    raise_rare_shares,
    step_of,
)
from iclq_baselines.solver.bellman import OVERFLOW
from iclq_baselines.solver.matrices.closed_loop import MatrixLoop
from iclq_baselines.solver.matrices.step import root_of, squares, with_state
from iclq_baselines.solver.matrices.subspaces import full_space
from iclq_baselines.solver.solution import Solution
from iclq_gym.kernels import helper, kernel, row_times
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.blocks import BlockTable
from iclq_gym.model.systems.matrices import MatrixSystem

_LEAST_SEEN = 1e-3  # of the largest: a direction that the states span less keeps the optimal gain
_LEAP = 4.0  # normal noise can reach any size, so the search for large states takes such steps
_LEAST_NOISE = 1e-200  # of the squared size: less cannot be stretched that far
_DRAWS = 5  # uniform ones, for each path:
_NEXT_REGIME, _SCENARIO, _TERM, _CHI, _SIGN = range(_DRAWS)


class MatrixProposal(Proposal):
    """A tilt is [t, regime, m, m]: the roots of the values."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        self._system = MatrixSystem.of(solution.problem.system)

    def own_values(self, controls_at: Callable[[int], Controls]) -> Floats:
        """Those of the linear policy that fits the controls best."""
        problem, system, values = self.solution.problem, self._system, self.solution.values.copy()
        if problem.horizon is None:
            loop = MatrixLoop(system, self._fitted_gains(0, controls_at(0)), full_space(system))
            if loop.stability_margin(problem.discount):
                values[0] = squares(loop.roots(loop.summation(loop.c, problem.discount).total))
            return values
        for t in reversed(range(problem.horizon)):
            for regime, gain in enumerate(self._fitted_gains(t, controls_at(t))):
                form = system.cost + problem.discount * system.laws[regime].expect(values[t + 1])
                values[t, regime] = with_state(gain).T @ form @ with_state(gain)
            values[t] /= max(1.0, np.abs(values[t]).max() / np.sqrt(OVERFLOW))
        return values

    def tilt_toward(self, values: Floats) -> Floats:
        tilts = []
        for forms in self._after_each_step(values):
            diagonal = forms.diagonal(axis1=1, axis2=2).max(axis=0)
            largest = diagonal.max() or 1.0
            # Each state is lifted in its own units, which may differ greatly.
            lift = LEAST_TILT * np.diag(np.maximum(diagonal / largest, LEAST_TILT**2))
            tilts.append([root_of(form / largest + lift) for form in forms])
        return np.array(tilts)

    def even_tilt(self) -> Floats:
        return np.tile(np.eye(self._system.states), (1, len(self._system.laws), 1, 1))

    def draw(
        self, t: Ints, at: Controls, f: Floats, sampling: Sampling, rng: np.random.Generator
    ) -> Draw:
        uniform = rng.random((len(t), _DRAWS))
        normal = rng.standard_normal((len(t), self._system.normals_a_step))
        drawn, points = Draw.empty(at.regime, at.x.shape[1]), np.concatenate([at.x, at.u], axis=1)
        _draw(self._table, tuple(sampling), t, points, f, uniform, normal, *drawn)
        return drawn

    def _fitted_gains(self, t: int, controls: Controls) -> Floats:
        gains = self.solution.gains[t].copy()
        for regime in np.unique(controls.regime):
            x, u = controls.x[controls.regime == regime], controls.u[controls.regime == regime]
            gains[regime] += np.linalg.lstsq(x, u - x @ gains[regime].T, rcond=_LEAST_SEEN)[0].T
        return gains


class _Outcomes(NamedTuple):
    """y is centres[k] + w @ loadings, for one of the law's scenarios k and standard normal w."""

    first: int  # the law's first scenario among all
    centres: Floats  # [scenarios, m]
    loadings: Floats  # [terms, m]


@kernel()
def _draw(
    table_fields: Any,
    sampling_fields: Any,
    t: Ints,
    points: Floats,
    f: Floats,
    uniform: Floats,
    normal: Floats,
    regime: Ints,
    y: Floats,
    factor: Floats,
    twist: Floats,
) -> None:
    table, (tilts, power, least_share) = BlockTable(*table_fields), sampling_fields
    for i in range(len(t)):
        tilt, offset = tilts[min(t[i], len(tilts) - 1)], f[i] ** 2
        outcomes = _list_outcomes(table, table.law_of[0, 0, regime[i]], points[i])
        scored = _scored_scenarios(table, outcomes, tilt, offset, power)
        mean_scores = scored.sum(axis=1)
        shares = mean_scores.copy()
        total = raise_rare_shares(shares, least_share)
        if not total > 0:  # x is 0 for certain, and nothing more will be paid
            twist[i] = 1.0
            continue
        regime[i] = chosen = pick(shares, uniform[i, _NEXT_REGIME])
        centre = outcomes.centres[pick(scored[chosen], uniform[i, _SCENARIO])]
        w = normal[i, : len(outcomes.loadings)]
        if len(w) and power:
            w = _tilted_normals(tilt[chosen], centre, outcomes.loadings, offset, uniform[i], w)
        _write_outcome(centre, outcomes.loadings, w, power > 1, y[i])
        score = (_tilted_square(tilt[chosen], y[i]) + offset) ** power
        twist[i] = shares[chosen] / mean_scores[chosen] * score / (_squared(y[i]) + offset)
        factor[i] = total / twist[i]


@kernel()
def _list_outcomes(table: BlockTable, law: int, point: Floats) -> _Outcomes:
    first, first_term = table.first_scenario[law], table.first_spread[law]
    centres = np.empty((table.first_scenario[law + 1] - first, table.centres.shape[1]))
    loadings = np.empty((table.first_spread[law + 1] - first_term, table.centres.shape[1]))
    for k in range(len(centres)):
        _multiply(table.centres[first + k], point, centres[k])
    for term in range(len(loadings)):
        _multiply(table.spreads[first_term + term], point, loadings[term])
    return _Outcomes(first, centres, loadings)


@helper()
def _write_outcome(centre: Floats, loadings: Floats, w: Floats, leaps: bool, y: Floats) -> None:
    """Write centre + w @ loadings over zeros. A leap stretches the noise far past the centre."""
    for term in range(len(w)):
        for j in range(len(y)):
            y[j] += w[term] * loadings[term, j]
    leaps = leaps and _squared(y) > _LEAST_NOISE
    stretch = _LEAP * np.sqrt((1 + _squared(centre)) / _squared(y)) if leaps else 1.0
    for j in range(len(y)):
        y[j] = centre[j] + stretch * y[j]


@kernel()
def _scored_scenarios(
    table: BlockTable, outcomes: _Outcomes, tilt: Floats, offset: float, power: int
) -> Floats:
    """E[score; next regime, scenario]."""
    scored = np.zeros((len(tilt), len(outcomes.centres)))
    for regime in range(len(tilt)):
        spread = offset
        for loading in outcomes.loadings:
            spread += _tilted_square(tilt[regime], loading)
        for k in range(len(outcomes.centres)):
            scenario = outcomes.first + k
            chance = step_of(table.successors[table.branch[scenario]], regime, 0)
            chance *= step_of(table.cumulative, scenario, outcomes.first)
            if chance > 0:
                score = _tilted_square(tilt[regime], outcomes.centres[k]) + spread
                scored[regime, k] = chance * score**power
    return scored


@kernel()
def _tilted_normals(
    root: Floats, centre: Floats, loadings: Floats, offset: float, uniform: Floats, w: Floats
) -> Floats:
    """From standard normals, w in proportion to its density times the score."""
    a, G, terms = np.empty(len(root)), np.empty((len(root), len(w))), np.empty(len(root) + 1)
    _multiply(root, centre, a)
    for row in range(len(root)):
        _multiply(loadings, root[row], G[row])
        terms[row] = _squared(G[row])
    terms[-1] = _squared(a) + offset
    term = pick(terms, uniform[_TERM])
    if term < len(root) and terms[term] > 0:
        direction = G[term] / np.sqrt(terms[term])
        along = (direction * w).sum()
        # -2 log(uniform) is the square of a chi variable with two degrees of freedom.
        w = w + direction * (np.sqrt(along**2 - 2 * np.log1p(-uniform[_CHI])) - along)
    shift = np.empty(len(root))
    _multiply(G, w, shift)
    as_drawn, mirrored = _squared(a + shift) + offset, _squared(a - shift) + offset
    return w if uniform[_SIGN] * (as_drawn + mirrored) < as_drawn else -w


@helper()
def _tilted_square(root: Floats, y: Floats) -> float:
    total = 0.0
    for row in range(len(root)):
        total += row_times(root, row, y) ** 2
    return total


@helper()
def _squared(vector: Floats) -> float:
    total = 0.0
    for entry in vector:
        total += entry * entry
    return total


@helper()
def _multiply(matrix: Floats, vector: Floats, product: Floats) -> None:
    for row in range(len(product)):
        product[row] = row_times(matrix, row, vector)
