"""Scale-free fitted Q-iteration: model-free, with a quadratic Q for each step, regime and side."""

import daqp
import numpy as np

from iclq_agents.learners.explorer import Explorer, ScaledTransitions
from iclq_agents.learners.learner import Tensors
from iclq_agents.learners.training import Training
from iclq_gym.errors import InputError
from iclq_gym.model.arrays import Floats, Ints

MOST_CONTROLS = 32  # a quadratic in n controls has about n^2 / 2 numbers to fit
_SWEEPS_IF_INFINITE = 10
_LARGEST_TARGET = 1e100  # so that squares of targets stay finite
_RIDGE = 1e-6  # keeps the regression solvable where the polytope hides a direction
_POSITIVE = 1e-9  # the least curvature, and the least share of the budget, that is divided by
_UNBOUNDED = 1e30  # DAQP takes no infinite bound
_SPREAD_RANGE = (1e-6, 0.6)  # of the exploration along any axis, in half-widths of the polytope
_SAMPLES_PER_UNKNOWN = 3  # with fewer, a cell keeps its gain
_LEAST_KEPT = 0.05  # of the mean target: a fit that promises a lower value is extrapolating
_SPREAD_CHANGE = (0.4, 1.5)  # the range of its factor in one round, against a noisy fit
_TRUST = 2.0  # a gain moves at most this many deviations of the exploration in one round


class FittedQ(Explorer):
    """Regresses cost + discount y^2 value(next) on the gain, and moves to the fit's minimum.

    It explores along the fitted curvature, widely where Q is flat, so it follows the narrow
    valleys in which a policy gradient with independent noise stalls.
    """

    def __init__(self, training: Training) -> None:
        super().__init__(training)
        n = self.gains.shape[-1]
        if n > MOST_CONTROLS:
            raise InputError(f"agent: scale-free-q handles up to {MOST_CONTROLS} controls, not {n}")
        self.values = np.zeros(self.gains.shape[:-1])
        self.spreads = np.tile(0.4 * np.eye(n), (*self.values.shape, 1, 1))

    def goals(self) -> Floats:
        sizes = np.cumsum(1.25 ** np.arange(self.settings["rounds"]))
        return self.training.steps * sizes / sizes[-1]

    def noise(self, cells: tuple[Ints, Ints, Ints], rng: np.random.Generator) -> Floats:
        normals = rng.standard_normal((len(cells[0]), self.gains.shape[-1]))
        return np.einsum("ijk,ik->ij", self.spreads[cells], normals)

    def improve(self, rows: Floats) -> None:
        seen, shape = ScaledTransitions.from_rows(rows), self.values.shape
        cells = np.ravel_multi_index((seen.t, seen.regime, seen.z[:, 0] < 0), shape)
        next_cells = (np.minimum(seen.t + 1, shape[0] - 1), seen.next_regime, (seen.y < 0) * 1)
        discounts = self.training.discount * seen.y**2 * (1 - seen.is_last)
        order = np.argsort(cells, kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(cells))[:-1])
        centres, spreads = self.gains.copy(), self.spreads.copy()
        for _ in range(1 if self.training.horizon else _SWEEPS_IF_INFINITE):
            for group in reversed([group for group in groups if len(group)]):
                cell = np.unravel_index(cells[group[0]], shape)
                later = self.values[tuple(index[group] for index in next_cells)]
                targets = np.minimum(seen.cost[group] + discounts[group] * later, _LARGEST_TARGET)
                self._fit(cell, centres[cell], spreads[cell], seen.z[group, 1:], targets)

    def state(self, resumable: bool) -> Tensors:
        return super().state(resumable) | {"values": self.values, "spreads": self.spreads}

    def restore(self, tensors: Tensors) -> None:
        super().restore(tensors)
        self.values, self.spreads = tensors["values"].copy(), tensors["spreads"].copy()

    def _step_share(self) -> float:
        """Whole steps at first; then shorter ones, which average the last rounds' noise."""
        done = self.steps_before_round / self.training.steps
        return float(np.clip(0.2 / max(done - 0.1, _POSITIVE), 0, 1))

    def _fit(
        self,
        cell: tuple[np.intp, ...],
        centre: Floats,
        spread: Floats,
        gains: Floats,
        targets: Floats,
    ) -> None:
        """Works in e, where gain = centre + reach * (spread e), so that the noise is white."""
        n, reach = len(centre), np.where(self.reach > 0, self.reach, 1.0)
        self.values[cell] = level = targets.mean()
        upper = np.triu_indices(n)
        if len(targets) < _SAMPLES_PER_UNKNOWN * (1 + n + len(upper[0])) or level <= 0:
            return
        e = np.linalg.solve(spread, ((gains - centre) / reach).T).T
        features = np.column_stack([np.ones(len(e)), e, e[:, upper[0]] * e[:, upper[1]]])
        gram = features.T @ features / len(e)
        fit = np.linalg.solve(
            gram + _RIDGE * np.eye(len(gram)), features.T @ targets / len(e) / level
        )
        slope, half = fit[1 : 1 + n], np.zeros((n, n))
        half[upper] = fit[1 + n :]
        curvatures, axes = np.linalg.eigh(half + half.T)
        noise = 2 * np.sqrt(n / len(e)) * (targets / level - features @ fit).std()
        # Where the fit cannot tell the curvature, step cautiously and explore boldly.
        curvatures, certain = (
            curvatures.clip(noise + _POSITIVE),
            (curvatures - noise).clip(_POSITIVE),
        )

        polytope, to_gain = self.polytope_at(int(cell[0])), reach[:, None] * spread
        limits = np.append(np.full(n, _TRUST), (polytope.d - polytope.H @ centre).clip(0))
        floors = np.append(np.full(n, -_TRUST), np.full(len(polytope.d), -_UNBOUNDED))
        hessian = (axes * curvatures) @ axes.T
        step, _, status, _ = daqp.solve(hessian, slope.copy(), polytope.H @ to_gain, limits, floors)
        if status < 1:
            return
        step *= self._step_share()
        self.gains[cell] = polytope.project(centre + to_gain @ step)
        self.values[cell] = level * np.clip(
            fit[0] + slope @ step + step @ half @ step, _LEAST_KEPT, 1
        )
        wanted = 2 * self.settings["exploration"] * self.values[cell] / level / n
        directions, sizes, _ = np.linalg.svd(
            spread @ axes * np.sqrt(wanted / certain).clip(*_SPREAD_CHANGE)
        )
        self.spreads[cell] = directions * sizes.clip(*_SPREAD_RANGE)
