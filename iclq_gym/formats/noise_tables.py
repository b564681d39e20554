"""The [noise] table of any problem: the only code that knows the kinds by name.

Every kind is read as a law of matrices. For a scalar state, they have one row.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field, StrictBool

from iclq_gym.errors import InputError, check_choice
from iclq_gym.formats import input_hints
from iclq_gym.formats.noise_arrays import mean_and_terms, scenario_matrices
from iclq_gym.formats.scenario_file import read_scenario_file
from iclq_gym.formats.validation import Array, Integer, Number, Table, fold_keys
from iclq_gym.limits import check_limit
from iclq_gym.model.arrays import Floats, Ints, frozen, probabilities, shaped, square, square_root
from iclq_gym.model.noise.gaussian import Gaussian
from iclq_gym.model.noise.law import ONE_REGIME, Law
from iclq_gym.model.noise.matrix_law import MatrixLaw
from iclq_gym.model.noise.rouwenhorst import rouwenhorst
from iclq_gym.model.noise.scenarios import Scenarios


@dataclass(frozen=True)
class Noise:
    """A law for each regime, and the table that makes them again without any other file."""

    matrix_laws: tuple[MatrixLaw, ...]
    table: dict[str, Any]
    additive: tuple[Floats | None, ...] = ()  # by regime, loadings [m, terms] on standard normals

    @cached_property
    def laws(self) -> tuple[Law, ...]:
        """Of a scalar state."""
        return tuple(
            Gaussian(law.successors, frozen(law.centres[0, 0]), frozen(law.spread[:, 0].T))
            if len(law.spread)
            else Scenarios.of(law.successors, law.centres[:, 0], law.probability, law.branch)
            for law in self.matrix_laws
        )

    @property
    def is_hidden(self) -> bool:
        return bool(self.table.get("hidden"))

    @property
    def shows_outcomes(self) -> bool:
        return bool(self.table.get("outcomes_seen", True))

    @property
    def controls(self) -> int:
        _, states, columns = self.matrix_laws[0].centres.shape
        return int(columns - states)

    @property
    def stored_numbers(self) -> int:
        return sum(law.centres.size + law.spread.size for law in self.matrix_laws)


class _Kind(Table):
    additive: Array | None = None  # a covariance. It serves the regimes whose law has none

    hints: ClassVar = {
        **dict.fromkeys("CD", input_hints.NOT_OUTPUTS),
        **input_hints.TIME_HINTS,
        **input_hints.COST_IN_LAW_HINTS,
        **input_hints.HIDING_HINTS,
    }
    # The axes that these keys have for a scalar state. With more, they are 1 x 1, or 1 x n.
    axes_of_numbers: ClassVar[dict[str, int]] = {"A": 1}
    axes_of_rows: ClassVar[dict[str, int]] = {"B": 2}

    @abstractmethod
    def build(self, key: str, states: int | None, folder: Path) -> Noise: ...


class _ScenariosKind(_Kind):
    A: Array | None = None
    B: Array | None = None
    file: str | Path | None = None
    probability: Array | None = None
    transition: Array | None = None

    def build(self, key: str, states: int | None, folder: Path) -> Noise:
        if self.file is not None:
            return self._with_file(key, folder / self.file).build(key, states, folder)
        if self.A is None or self.B is None:
            raise InputError(f"{key}.{'A' if self.A is None else 'B'}: the key is required")
        centres = scenario_matrices(key, self.A, self.B, states)
        count = len(centres)
        if self.transition is not None:  # the regime is the last scenario
            if self.probability is not None:
                raise InputError(f"{key}: give probability or transition, not both")
            chances = _transition(f"{key}.transition", self.transition, count)
            return Noise(_table_laws(key, centres, chances, np.arange(count)), self.given())
        chance = np.full(count, 1 / count) if self.probability is None else self.probability
        shaped(f"{key}.probability", chance, (count,), "one for each scenario")
        chances = probabilities(f"{key}.probability", chance)[None]
        return Noise(_table_laws(key, centres, chances, np.zeros(count, np.int64)), self.given())

    def _with_file(self, key: str, path: Path) -> "_ScenariosKind":
        columns, inline = read_scenario_file(path), self.given()
        del inline["file"]
        for name in columns.keys() & inline.keys():
            raise InputError(f"{key}.{name}: given both here and in {path}")
        return self.read(key, inline | columns)


class _TableKind(_Kind):
    A: Array
    B: Array
    probability: Array
    next_regime: list[Annotated[Integer, Field(ge=0, le=10**9)]]

    def build(self, key: str, states: int | None, folder: Path) -> Noise:
        centres = scenario_matrices(key, self.A, self.B, states)
        chances, successors = np.atleast_2d(self.probability), np.array(self.next_regime, dtype=int)
        shape = (max(len(chances), 1), len(centres))
        shaped(f"{key}.probability", chances, shape, "regimes by outcomes")
        shaped(f"{key}.next_regime", successors, shape[1:], "one for each outcome")
        check_limit(f"{key}.probability", len(chances), "regimes")
        check_limit(f"{key}.next_regime", int(successors.max()) + 1, "regimes")
        chances = probabilities(f"{key}.probability", chances)
        return Noise(_table_laws(key, centres, chances, successors), self.given())


class _GaussianKind(_Kind):
    mean: Array
    covariance: Array

    def build(self, key: str, states: int | None, folder: Path) -> Noise:
        if self.mean.ndim != 1 or len(self.mean) < 2:
            raise InputError(f"{key}.mean: expected a list, the means of (A, B1, ..., Bn)")
        check_limit(f"{key}.mean", len(self.mean) - 1, "controls")
        shaped(f"{key}.covariance", self.covariance, (len(self.mean),) * 2, "of (A, B1, ..., Bn)")
        spread = square_root(f"{key}.covariance", self.covariance).T[:, None]
        return Noise(_normal_law(self.mean[None, None], spread), self.given())


class _MultiplicativeKind(_Kind):
    """x' = A x + B u + sum over j of (C[j] x + D[j] u) w[j], for normal w."""

    A: Array
    B: Array
    C: Array | None = None
    D: Array | None = None
    covariance: Array | None = None

    axes_of_numbers: ClassVar = {"A": 0, "C": 1}
    axes_of_rows: ClassVar = {"B": 1, "D": 2}

    def build(self, key: str, states: int | None, folder: Path) -> Noise:
        mean, spread = mean_and_terms(key, self.A, self.B, self.C, self.D, states)
        if self.covariance is not None:
            covariance = square(f"{key}.covariance", self.covariance, max(len(spread), 1), "of w")
            if len(spread):
                spread = np.tensordot(square_root(f"{key}.covariance", covariance).T, spread, 1)
        return Noise(_normal_law(mean, spread), self.given())


class _RegimesKind(_Kind):
    laws: Annotated[list[Any], Field(min_length=1)]
    transition: Array
    hidden: StrictBool = False
    outcomes_seen: StrictBool = True

    def build(self, key: str, states: int | None, folder: Path) -> Noise:
        if "outcomes_seen" in self.given() and not self.hidden:
            raise InputError(f"{key}.outcomes_seen: it goes with hidden = true")
        transition = _transition(f"{key}.transition", self.transition, len(self.laws))
        parts, stored = [], 0
        for regime, table in enumerate(self.laws):
            parts.append(_read_single(f"{key}.laws[{regime}]", table, states, folder))
            stored += parts[-1].stored_numbers
            check_limit(key, stored, "stored numbers")
            if parts[-1].controls != parts[0].controls:
                raise InputError(f"{key}.laws[{regime}]: its number of controls differs")
        laws = tuple(
            replace(part.matrix_laws[0], successors=frozen([row]))
            for part, row in zip(parts, transition, strict=True)
        )
        table = self.given() | {"laws": [part.table for part in parts]}
        return Noise(laws, table, tuple(part.additive[0] for part in parts))


class _Ar1Kind(_Kind):
    """(A, B) is a draw of `law` plus loading * factor, and the factor's level is the regime."""

    law: Any
    loading: Array
    persistence: Annotated[Number, Field(gt=-1, lt=1)]
    deviation: Annotated[Number, Field(ge=0)] = 1.0
    states: Annotated[Integer, Field(ge=2)] = 5

    def build(self, key: str, states: int | None, folder: Path) -> Noise:
        check_limit(f"{key}.states", self.states, "regimes")
        base = _read_single(f"{key}.law", self.law, states, folder)
        check_limit(key, self.states * base.stored_numbers, "stored numbers")
        shaped(f"{key}.loading", self.loading, (base.controls + 1,), "on (A, B1, ..., Bn)")
        levels, transition = rouwenhorst(self.persistence, self.deviation, self.states)
        [law] = base.matrix_laws
        laws = tuple(
            replace(law, centres=law.centres + level * self.loading, successors=frozen([row]))
            for level, row in zip(levels, transition, strict=True)
        )
        return Noise(laws, self.given() | {"law": base.table})


_KINDS: dict[str, type[_Kind]] = {
    "scenarios": _ScenariosKind,
    "gaussian": _GaussianKind,
    "multiplicative": _MultiplicativeKind,
    "table": _TableKind,
    "regimes": _RegimesKind,
    "ar1": _Ar1Kind,
}
_SINGLE_KINDS = ("scenarios", "gaussian", "multiplicative")  # which may stand inside a regime
_MATRIX_KINDS = ("scenarios", "multiplicative", "regimes")


def read_noise(
    key: str, table: Any, states: int | None, folder: Path, kinds: tuple[str, ...] = (*_KINDS,)
) -> Noise:
    """`states` is None for a scalar state, and `folder` holds any file that the table names."""
    table = fold_keys(key, table)
    kind = str(table.pop("kind", "scenarios")).strip().lower()
    input_hints.refuse_foreign_noise(key, kind, table, is_scalar=states is None)
    check_choice(f"{key}.kind", kind, [k for k in kinds if states is None or k in _MATRIX_KINDS])
    checked = _KINDS[kind].read(key, table if states else _plain(key, table, _KINDS[kind]))
    noise, shared = checked.build(key, states, folder), None
    if states and checked.additive is not None:
        covariance = square(f"{key}.additive", checked.additive, states, "its covariance")
        shared = square_root(f"{key}.additive", covariance)
    own = noise.additive or (None,) * len(noise.matrix_laws)
    additive = tuple(shared if each is None else each for each in own)
    return Noise(noise.matrix_laws, {"kind": kind} | noise.table, additive)


def _plain(key: str, table: dict[str, Any], kind: type[_Kind]) -> dict[str, Any]:
    """A scalar problem's table, without any axes for the state."""
    for name in table.keys() & kind.axes_of_numbers.keys():
        axes = kind.axes_of_numbers[name]
        table[name] = input_hints.without_matrix_axes(f"{key}.{name}", table[name], axes)
    for name in table.keys() & kind.axes_of_rows.keys():
        table[name] = input_hints.without_row_axis(table[name], kind.axes_of_rows[name])
    return table


def _read_single(key: str, table: Any, states: int | None, folder: Path) -> Noise:
    noise = read_noise(key, table, states, folder, _SINGLE_KINDS)
    if len(noise.matrix_laws) > 1:
        raise InputError(f"{key}: a law inside a regime cannot have regimes of its own")
    return noise


def _transition(key: str, transition: Floats, regimes: int) -> Floats:
    check_limit(key, regimes, "regimes")
    return probabilities(key, shaped(key, transition, (regimes, regimes), "regimes by regimes"))


def _normal_law(mean: Floats, spread: Floats) -> tuple[MatrixLaw]:
    return (MatrixLaw(np.ones(1), mean, spread, np.zeros(1, dtype=np.int64), ONE_REGIME),)


def _table_laws(key: str, centres: Floats, chances: Floats, branch: Ints) -> tuple[MatrixLaw, ...]:
    check_limit(key, np.count_nonzero(chances) * centres[0].size, "stored numbers")
    successors = frozen(np.eye(branch.max() + 1))
    return tuple(
        MatrixLaw(row[row > 0], centres[row > 0], centres[:0], branch[row > 0], successors)
        for row in chances
    )
