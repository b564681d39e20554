"""The [noise] table of a problem with `states`."""

from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from iclq_gym.errors import InputError, check_choice
from iclq_gym.formats.input_hints import (
    COST_IN_LAW_HINTS,
    NOT_OUTPUTS,
    ONLY_REGIMES_HIDE,
    TIME_HINTS,
)
from iclq_gym.formats.noise_tables import read_transition
from iclq_gym.formats.validation import Array, Table, fold_keys
from iclq_gym.limits import check_limit
from iclq_gym.model.arrays import Floats, frozen, probabilities, shaped, square, square_root
from iclq_gym.model.noise.law import ONE_REGIME
from iclq_gym.model.noise.matrix_law import MatrixLaw


class MatrixNoise(NamedTuple):
    """For each regime, a law and its additive noise; and the table that makes them again."""

    laws: tuple[MatrixLaw, ...]
    additive: tuple[Floats | None, ...]  # loadings [m, terms] on standard normals
    table: dict[str, Any]


class _Kind(Table):
    additive: Array | None = None

    hints: ClassVar = TIME_HINTS | COST_IN_LAW_HINTS | {"hidden": ONLY_REGIMES_HIDE}

    @abstractmethod
    def build(self, key: str, states: int) -> MatrixNoise: ...

    def _with_additive(self, key: str, states: int, laws: tuple[MatrixLaw, ...]) -> MatrixNoise:
        loadings = None
        if self.additive is not None:
            covariance = square(f"{key}.additive", self.additive, states, "its covariance")
            loadings = square_root(f"{key}.additive", covariance)
        return MatrixNoise(laws, (loadings,) * len(laws), self.given())


class _ScenariosKind(_Kind):
    A: Array
    B: Array
    probability: Array | None = None
    transition: Array | None = None

    hints: ClassVar = _Kind.hints | dict.fromkeys("CD", NOT_OUTPUTS)

    def build(self, key: str, states: int) -> MatrixNoise:
        centres = _side_by_side(key, ("A", self.A), ("B", self.B), states, "scenario")
        count = len(centres)
        check_limit(f"{key}.A", count, "scenarios")
        if self.transition is None:
            chance = np.full(count, 1 / count) if self.probability is None else self.probability
            shaped(f"{key}.probability", chance, (count,), "one for each scenario")
            rows = probabilities(f"{key}.probability", chance)[None]
            branch, successors = np.zeros(count, dtype=np.int64), ONE_REGIME
        elif self.probability is None:  # the regime is the last scenario
            rows = read_transition(f"{key}.transition", self.transition, count)
            branch, successors = np.arange(count), frozen(np.eye(count))
        else:
            raise InputError(f"{key}: give probability or transition, not both")
        check_limit(key, np.count_nonzero(rows) * centres[0].size, "stored numbers")
        laws = tuple(
            MatrixLaw(row[row > 0], centres[row > 0], centres[:0], branch[row > 0], successors)
            for row in rows
        )
        return self._with_additive(key, states, laws)


class _MultiplicativeKind(_Kind):
    """x' = A x + B u + sum over j of (C[j] x + D[j] u) w[j], for normal w."""

    A: Array
    B: Array
    C: Array | None = None
    D: Array | None = None
    covariance: Array | None = None

    def build(self, key: str, states: int) -> MatrixNoise:
        centres = _side_by_side(key, ("A", self.A), ("B", self.B), states, "scenario")
        if len(centres) > 1:
            raise InputError(f"{key}.A: expected one matrix; C and D hold the noise")
        spread = centres[:0]
        if self.C is not None or self.D is not None:
            C = np.zeros((states, states)) if self.C is None else self.C
            D = np.zeros((states, centres.shape[2] - states)) if self.D is None else self.D
            spread = _side_by_side(key, ("C", C), ("D", D), states, "noise term")
            if spread.shape[2] != centres.shape[2]:
                raise InputError(f"{key}.D: expected as many columns as B has")
            if self.C is not None and self.D is not None and _count(C) != _count(D):
                raise InputError(f"{key}.D: expected as many matrices as C has; some may be 0")
        if self.covariance is not None:
            covariance = square(f"{key}.covariance", self.covariance, max(len(spread), 1), "of w")
            if len(spread):
                spread = np.tensordot(square_root(f"{key}.covariance", covariance).T, spread, 1)
        law = MatrixLaw(np.ones(1), centres, spread, np.zeros(1, dtype=np.int64), ONE_REGIME)
        return self._with_additive(key, states, (law,))


class _RegimesKind(_Kind):
    """Its own `additive` serves the regimes whose law has none."""

    laws: Annotated[list[Any], Field(min_length=1)]
    transition: Array

    def build(self, key: str, states: int) -> MatrixNoise:
        transition = read_transition(f"{key}.transition", self.transition, len(self.laws))
        each: list[MatrixNoise] = []
        stored = 0
        for regime, table in enumerate(self.laws):
            where = f"{key}.laws[{regime}]"
            noise = read_matrix_noise(where, table, states, ("scenarios", "multiplicative"))
            each.append(noise)
            if len(noise.laws) > 1:
                raise InputError(f"{where}: a law inside a regime cannot have regimes of its own")
            if noise.laws[0].centres.shape[2] != each[0].laws[0].centres.shape[2]:
                raise InputError(f"{where}: its number of controls differs")
            stored += noise.laws[0].factors.size
            check_limit(key, stored, "stored numbers")
        laws = tuple(
            replace(noise.laws[0], successors=frozen([row]))
            for noise, row in zip(each, transition, strict=True)
        )
        shared = self._with_additive(key, states, laws).additive[0]
        additive = tuple(shared if own is None else own for noise in each for own in noise.additive)
        return MatrixNoise(laws, additive, self.given() | {"laws": [noise.table for noise in each]})


_KINDS: dict[str, type[_Kind]] = {
    "scenarios": _ScenariosKind,
    "multiplicative": _MultiplicativeKind,
    "regimes": _RegimesKind,
}


def read_matrix_noise(
    key: str, table: Any, states: int, kinds: tuple[str, ...] = (*_KINDS,)
) -> MatrixNoise:
    table = fold_keys(key, table)
    kind = str(table.pop("kind", "scenarios")).strip().lower()
    if kind not in kinds and kind in ("additive", "gaussian"):
        raise InputError(
            f'{key}.kind: for matrices, normal noise has the kind "multiplicative": its terms are '
            "C and D, and `additive` is the covariance of additive noise"
        )
    check_choice(f"{key}.kind", kind, kinds)
    noise = _KINDS[kind].read(key, table).build(key, states)
    return noise._replace(table={"kind": kind} | noise.table)


def _count(matrices: Floats) -> int:
    return len(matrices) if matrices.ndim == 3 else 1


def _side_by_side(
    key: str, left: tuple[str, Floats], right: tuple[str, Floats], states: int, each: str
) -> Floats:
    """[count, m, m + n] from m x m and m x n matrices. A single one serves for all."""
    (left_name, A), (right_name, B) = left, right
    if states == 1:  # plain numbers serve, as they do in a scalar problem
        A = A.reshape(-1, 1, 1) if A.ndim < 2 else A
        B = B.reshape(-1, 1, 1) if B.ndim < 2 and B.size == _count(A) else np.atleast_2d(B)
        B = B[:, None] if B.ndim == 2 else B
    elif B.shape == (states,):
        B = B[:, None]
    if A.ndim not in (2, 3) or A.shape[-2:] != (states, states) or not A.size:
        raise InputError(
            f"{key}.{left_name}: expected a {states} x {states} matrix, or one for each {each}; "
            f"got the shape {A.shape}"
        )
    if B.ndim not in (2, 3) or B.shape[-2] != states or not B.size:
        raise InputError(
            f"{key}.{right_name}: expected a matrix with {states} rows and a column for each "
            f"control, or one for each {each}; got the shape {B.shape}"
        )
    count = max(_count(A), _count(B))
    if not {_count(A), _count(B)} <= {1, count}:
        raise InputError(f"{key}.{right_name}: expected {_count(A)} matrices, as {left_name} has")
    check_limit(f"{key}.{right_name}", B.shape[-1], "controls")
    check_limit(key, count * states * (states + B.shape[-1]), "stored numbers")
    both = [np.broadcast_to(matrices, (count, *matrices.shape[-2:])) for matrices in (A, B)]
    return np.concatenate(both, axis=2)
