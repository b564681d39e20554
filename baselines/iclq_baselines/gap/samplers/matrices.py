"""Tilts the outcome of matrices exactly.

With y the next x and f the next floor, both divided by the present size, an outcome has the score
|U y|^2 + f^2, where U is the tilt for its next regime. That regime is chosen with a probability q
in proportion to E[score; regime], raised to a least share, and then the outcome in proportion to
probability * score. So the path's mass is multiplied by

    discount * (|y|^2 + f^2) / score * E[score; regime] / q.

Within a scenario U y = a + G w for standard normal w, and the scores of w and of -w have the mean
|a|^2 + f^2 + sum over rows g of G of (g w)^2. The first terms leave w normal. Each other one makes
its part along g a chi variable with three degrees of freedom. A last draw chooses between w and -w.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from iclq_baselines.gap.samplers.path_states import (
    PathStates,
    move,
    multiply,
    pick,
    raise_rare_shares,
    record_visit,
    squared,
    step_of,
    visit_width,
)
from iclq_baselines.gap.samplers.sampler import LEAST_TILT, Controls, Sampler, Sampling
from iclq_baselines.solver.bellman import OVERFLOW
from iclq_baselines.solver.matrices.closed_loop import MatrixLoop
from iclq_baselines.solver.matrices.step import root_of, squares, with_state
from iclq_baselines.solver.matrices.subspaces import everywhere
from iclq_baselines.solver.solution import Solution
from iclq_gym.kernels import helper, kernel, row_times
from iclq_gym.model.arrays import Floats
from iclq_gym.model.blocks import BlockTable
from iclq_gym.model.systems.matrices import MatrixSystem

_LEAST_SEEN = 1e-3  # of the largest: a direction that the states span less keeps the optimal gain
_LEAP = 4.0  # normal noise can reach any size, so the search for large states takes such steps
_LEAST_NOISE = 1e-200  # of the squared size: less cannot be stretched that far
_DRAWS = 5  # uniform ones, for each path:
_NEXT_REGIME, _SCENARIO, _TERM, _CHI, _SIGN = range(_DRAWS)


class MatrixSampler(Sampler):
    """A tilt is [t, regime, m, m]: the roots of the values."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        self._system = MatrixSystem.of(solution.problem.system)
        self._dynamics = tuple(self._system.table)
        self._terms = max(len(law.spread) for law in self._system.laws)

    def own_values(self, controls_at: Callable[[int], Controls]) -> Floats:
        """Those of the linear policy that fits the controls best."""
        problem, system, values = self.solution.problem, self._system, self.solution.values.copy()
        if problem.horizon is None:
            loop = MatrixLoop(system, self._fitted_gains(0, controls_at(0)), everywhere(system))
            if loop.stability_margin(problem.discount):
                values[0] = squares(loop.roots(loop.summation(problem.discount)(loop.c)))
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
        return everywhere(self._system)[None]

    def advance(
        self,
        states: tuple[Any, ...],
        sampling: tuple[Any, ...],
        first: int,
        controls: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        draws = (
            rng.random((len(controls), _DRAWS)),
            rng.standard_normal((len(controls), self._terms)),
        )
        horizon = self.solution.problem.horizon or 0
        return _advance(self._dynamics, horizon, states, sampling, first, controls, *draws)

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
def _advance(
    packed: tuple[Any, ...],
    horizon: int,
    state_arrays: tuple[Any, ...],
    settings: tuple[Any, ...],
    first: int,
    controls: Floats,
    uniform: Floats,
    normal: Floats,
) -> Floats:
    laws, states, sampling = BlockTable(*packed), PathStates(*state_arrays), Sampling(*settings)
    visits, made = np.empty((len(controls), visit_width(states, controls.shape[1]))), 0
    for row in range(len(controls)):
        path = first + row
        if horizon and states.t[path] == horizon:
            continue
        point = record_visit(states, path, controls[row], visits[made])
        made += 1
        outcomes = _list_outcomes(laws, laws.law_of[0, 0, states.regime[path, 0]], point)
        w = normal[row, : len(outcomes.loadings)]
        y = _draw_next(laws, outcomes, states, sampling, path, uniform[row], w)
        move(states, path, y, sampling.next_floor)
    return visits[:made]


@kernel()
def _list_outcomes(laws: BlockTable, law: int, point: Floats) -> _Outcomes:
    first, first_term = laws.first_scenario[law], laws.first_spread[law]
    centres = np.empty((laws.first_scenario[law + 1] - first, laws.centres.shape[1]))
    loadings = np.empty((laws.first_spread[law + 1] - first_term, laws.centres.shape[1]))
    for k in range(len(centres)):
        multiply(laws.centres[first + k], point, centres[k])
    for term in range(len(loadings)):
        multiply(laws.spreads[first_term + term], point, loadings[term])
    return _Outcomes(first, centres, loadings)


@kernel()
def _draw_next(
    laws: BlockTable,
    outcomes: _Outcomes,
    states: PathStates,
    sampling: Sampling,
    path: int,
    uniform: Floats,
    w: Floats,
) -> Floats:
    """Write the next regime, the factor and the priority, and return y."""
    tilt = sampling.tilt[min(states.t[path], len(sampling.tilt) - 1)]
    offset = (sampling.next_floor / states.size[path]) ** 2
    scored = _scored_scenarios(laws, outcomes, tilt, offset, sampling.power)
    mean_scores = scored.sum(axis=1)
    shares = mean_scores.copy()
    total = raise_rare_shares(shares, sampling.least_share)
    if not total > 0:  # x is 0 for certain, and nothing more will be paid
        states.factor[path] = 0.0
        return np.zeros(tilt.shape[1])
    regime = states.regime[path, 0] = pick(shares, uniform[_NEXT_REGIME])
    y = outcomes.centres[pick(scored[regime], uniform[_SCENARIO])].copy()
    if len(w):
        if sampling.power:
            w = _tilted_normals(tilt[regime], y, outcomes.loadings, offset, uniform, w)
        noise = np.zeros(len(y))
        for term in range(len(w)):
            for j in range(len(y)):
                noise[j] += w[term] * outcomes.loadings[term, j]
        is_outward = sampling.power > 1 and squared(noise) > _LEAST_NOISE
        stretch = _LEAP * np.sqrt((1 + squared(y)) / squared(noise)) if is_outward else 1.0
        for j in range(len(y)):
            y[j] += stretch * noise[j]
    score = (_tilted_square(tilt[regime], y) + offset) ** sampling.power
    priority = shares[regime] / mean_scores[regime] * score / (squared(y) + offset)
    states.factor[path] *= sampling.discount * total / priority
    states.priority[path] = priority
    return y


@kernel()
def _scored_scenarios(
    laws: BlockTable, outcomes: _Outcomes, tilt: Floats, offset: float, power: int
) -> Floats:
    """E[score; next regime, scenario]."""
    scored = np.zeros((len(tilt), len(outcomes.centres)))
    for regime in range(len(tilt)):
        spread = offset
        for loading in outcomes.loadings:
            spread += _tilted_square(tilt[regime], loading)
        for k in range(len(outcomes.centres)):
            scenario = outcomes.first + k
            chance = step_of(laws.successors[laws.branch[scenario]], regime, 0)
            chance *= step_of(laws.cumulative, scenario, outcomes.first)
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
    multiply(root, centre, a)
    for row in range(len(root)):
        multiply(loadings, root[row], G[row])
        terms[row] = squared(G[row])
    terms[-1] = squared(a) + offset
    term = pick(terms, uniform[_TERM])
    if term < len(root) and terms[term] > 0:
        direction = G[term] / np.sqrt(terms[term])
        along = (direction * w).sum()
        # -2 log(uniform) is the square of a chi variable with two degrees of freedom.
        w = w + direction * (np.sqrt(along**2 - 2 * np.log1p(-uniform[_CHI])) - along)
    shift = np.empty(len(root))
    multiply(G, w, shift)
    as_drawn, mirrored = squared(a + shift) + offset, squared(a - shift) + offset
    return w if uniform[_SIGN] * (as_drawn + mirrored) < as_drawn else -w


@helper()
def _tilted_square(root: Floats, y: Floats) -> float:
    total = 0.0
    for row in range(len(root)):
        total += row_times(root, row, y) ** 2
    return total
