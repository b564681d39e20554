"""The linear map L of a closed loop, from the next step's forms P to E[x_next' P x_next]."""

from functools import cached_property, reduce

import numpy as np

from iclq_baselines.solver.matrices.subspaces import Subspace
from iclq_gym.model.arrays import Floats
from iclq_gym.model.noise.matrix_law import MatrixLaw
from iclq_gym.model.systems.matrices import MatrixSystem


class LoopOperator:
    """L under u = K x, for forms that see only some directions of the state.

    Forms [regimes, m, m] are packed into vectors: the upper triangle of each, in the coordinates of
    its subspace, weighted so that a dot product is the trace of a product. So L takes a value one
    step back, and its transpose takes the moments E[x x'; regime] one step forward.

    Args:
        system: The system.
        gains: K as [regimes, n, m].
        subspace: The directions.
    """

    def __init__(self, system: MatrixSystem, gains: Floats, subspace: Subspace) -> None:
        self.laws = [law.under(gain) for law, gain in zip(system.laws, gains, strict=True)]
        self.subspace = subspace
        # Each entry of a packed vector has a regime, a row and a column.
        order = np.arange(system.states)
        is_entry = (order[:, None] <= order) & (order < subspace.ranks[:, None, None])
        self.regime_of, self._row, self._column = np.nonzero(is_entry)
        self.on_diagonal = self._row == self._column
        self._weight = np.where(self.on_diagonal, 1.0, np.sqrt(2))
        self.size = len(self._weight)
        self._upper, self._lower = (
            (self.regime_of * system.states + row) * system.states + column
            for row, column in ((self._row, self._column), (self._column, self._row))
        )
        # The packed squared size of the part of x that is seen.
        self.identity = self.on_diagonal * self.entry_units(subspace.units)

    def pack(self, forms: Floats) -> Floats:
        """The vector of forms in the subspace's own coordinates."""
        return self._weight * forms.take(self._upper)

    def unpack(self, packed: Floats) -> Floats:
        """The reverse."""
        forms = np.zeros(self.subspace.to_state.size)
        forms[self._upper] = forms[self._lower] = packed / self._weight
        return forms.reshape(self.subspace.to_state.shape)

    def pack_values(self, forms: Floats) -> Floats:
        """The vector of forms in x."""
        return self.pack(self.subspace.to_state.mT @ forms @ self.subspace.to_state)

    def pack_moments(self, moments: Floats) -> Floats:
        """The vector of second moments of x."""
        return self.pack(self.subspace.from_state @ moments @ self.subspace.from_state.mT)

    def entry_units(self, units: Floats) -> Floats:
        """The unit of each packed entry, from those [regimes, m] of the coordinates."""
        return units[self.regime_of, self._row] * units[self.regime_of, self._column]

    def apply(self, packed: Floats, forward: bool = False) -> Floats:
        """L or its transpose times a vector, by products of m x m matrices."""
        forms, (from_state, to_state, _) = self.unpack(packed), self.subspace
        if (laws := self._laws_in_own_coordinates) is not None:
            return self.pack(_one_step(laws, forms, forward))
        if forward:
            return self.pack_moments(_one_step(self.laws, to_state @ forms @ to_state.mT, forward))
        return self.pack_values(_one_step(self.laws, from_state.mT @ forms @ from_state, forward))

    @cached_property
    def _laws_in_own_coordinates(self) -> list[MatrixLaw] | None:
        """They spare the rounding of a way through x. All regimes must share the coordinates."""
        from_state, to_state, _ = self.subspace
        if (from_state == np.eye(from_state.shape[-1])).all():
            return self.laws
        is_shared = (from_state == from_state[0]).all() and (to_state == to_state[0]).all()
        if not is_shared or any(law.additive is not None for law in self.laws):
            return None
        return [law.mapped(lambda F: from_state[0] @ F @ to_state[0]) for law in self.laws]

    @cached_property
    def matrix(self) -> Floats:
        """L itself, which has about m^4 / 4 entries for each pair of regimes."""
        from_state, to_state, _ = self.subspace
        L, states = np.empty((self.size, self.size)), to_state.shape[-1]
        later, c, d = self.regime_of, self._row, self._column
        for regime, law in enumerate(self.laws):
            factors, weights = law.with_additive_terms()
            moves = factors @ to_state[regime]
            seen = np.sqrt(weights.T)[..., None, None] * (from_state[:, None] @ moves)
            flat = seen.reshape(*seen.shape[:2], -1)
            products = (flat.mT @ flat).reshape(-1, *(states,) * 4)
            own = self.regime_of == regime
            a, b = self._row[own, None], self._column[own, None]
            both_ways = products[later, c, a, d, b] + products[later, d, a, c, b]
            L[own] = self._weight[own, None] * both_ways * self._weight / 2
        return L

    @cached_property
    def mean_moves(self) -> Floats:
        """F [regimes, m, m], for which F'PF is the part of L that has no noise and no switch.

        By Jensen's inequality the rest of L, too, keeps a form positive semidefinite.
        """
        means = []
        for regime, law in enumerate(self.laws):
            staying = law.weights[: len(law.centres), regime]
            means.append(np.einsum("k,kab", staying / (np.sqrt(staying.sum()) or 1.0), law.centres))
        return self.subspace.from_state @ np.array(means) @ self.subspace.to_state

    @cached_property
    def mean_radius(self) -> float:
        """The spectral radius of that part, which is no larger than L's."""
        return float(np.abs(np.linalg.eigvals(self.mean_moves)).max() ** 2)

    @property
    def is_its_mean(self) -> bool:
        """Whether `mean_moves` is all there is to it."""
        [law, *others] = self.laws
        return not others and len(law.factors) == 1 and law.additive is None


def _one_step(laws: list[MatrixLaw], forms: Floats, forward: bool) -> Floats:
    if forward:
        return reduce(np.add, (law.next_moments(X) for law, X in zip(laws, forms, strict=True)))
    return np.array([law.expect(forms) for law in laws])
