"""The [noise] table of a problem: the only code that knows the kinds by name."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field, StrictBool

from iclq_gym.errors import InputError, check_choice
from iclq_gym.formats import input_hints
from iclq_gym.formats.scenario_file import read_scenario_file
from iclq_gym.formats.validation import Array, Integer, Number, Table, fold_keys
from iclq_gym.limits import check_limit
from iclq_gym.model.arrays import Floats, Ints, frozen, probabilities, shaped, square_root
from iclq_gym.model.noise.gaussian import Gaussian
from iclq_gym.model.noise.law import ONE_REGIME, Law
from iclq_gym.model.noise.rouwenhorst import rouwenhorst
from iclq_gym.model.noise.scenarios import Scenarios


@dataclass(frozen=True)
class Noise:
    """A law for each regime, and the table that makes them again without any other file."""

    laws: tuple[Law, ...]
    table: dict[str, Any]

    @property
    def is_hidden(self) -> bool:
        return bool(self.table.get("hidden"))

    @property
    def controls(self) -> int:
        return int(self.laws[0].mixture().centres.shape[1]) - 1

    @property
    def stored_numbers(self) -> int:
        mixtures = [law.mixture() for law in self.laws]
        return sum(mixture.centres.size + mixture.spread.size for mixture in mixtures)


class _Kind(Table):
    hints: ClassVar = {
        **dict.fromkeys(input_hints.ADDITIVE_KEYS, input_hints.NO_ADDITIVE_NOISE),
        **dict.fromkeys("CD", input_hints.NOT_OUTPUTS),
        **input_hints.TIME_HINTS,
        **input_hints.COST_IN_LAW_HINTS,
        "hidden": input_hints.ONLY_REGIMES_HIDE,
    }
    # The axes that these keys have. With more, they are 1 x 1 matrices, or 1 x n.
    axes_of_numbers: ClassVar[dict[str, int]] = {"A": 1}
    axes_of_rows: ClassVar[dict[str, int]] = {"B": 2}

    @classmethod
    def prepared(cls, key: str, table: dict[str, Any]) -> dict[str, Any]:
        for name in table.keys() & cls.axes_of_numbers.keys():
            axes = cls.axes_of_numbers[name]
            table[name] = input_hints.without_matrix_axes(f"{key}.{name}", table[name], axes)
        for name in table.keys() & cls.axes_of_rows.keys():
            table[name] = input_hints.without_row_axis(table[name], cls.axes_of_rows[name])
        return table

    @abstractmethod
    def build(self, key: str, folder: Path) -> Noise: ...


class _ScenariosKind(_Kind):
    A: Array | None = None
    B: Array | None = None
    file: str | Path | None = None
    probability: Array | None = None
    transition: Array | None = None

    def build(self, key: str, folder: Path) -> Noise:
        if self.file is not None:
            return self._with_file(key, folder / self.file).build(key, folder)
        if self.A is None or self.B is None:
            raise InputError(f"{key}.{'A' if self.A is None else 'B'}: the key is required")
        outcomes = _outcomes(key, self.A, self.B)
        count = len(outcomes)
        if self.transition is not None:
            if self.probability is not None:
                raise InputError(f"{key}: give probability or transition, not both")
            chances = read_transition(f"{key}.transition", self.transition, count)
            return Noise(_table_laws(key, outcomes, chances, np.arange(count)), self.given())
        chance = np.full(count, 1 / count) if self.probability is None else self.probability
        shaped(f"{key}.probability", chance, (count,), "one for each scenario")
        chance = probabilities(f"{key}.probability", chance)
        law = Scenarios.of(ONE_REGIME, outcomes, chance, np.zeros(count, dtype=np.int64))
        return Noise((law,), self.given())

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

    def build(self, key: str, folder: Path) -> Noise:
        outcomes = _outcomes(key, self.A, self.B)
        chances, successors = np.atleast_2d(self.probability), np.array(self.next_regime, dtype=int)
        shape = (max(len(chances), 1), len(outcomes))
        shaped(f"{key}.probability", chances, shape, "regimes by outcomes")
        shaped(f"{key}.next_regime", successors, shape[1:], "one for each outcome")
        check_limit(f"{key}.probability", len(chances), "regimes")
        check_limit(f"{key}.next_regime", int(successors.max()) + 1, "regimes")
        chances = probabilities(f"{key}.probability", chances)
        return Noise(_table_laws(key, outcomes, chances, successors), self.given())


class _GaussianKind(_Kind):
    mean: Array
    covariance: Array

    def build(self, key: str, folder: Path) -> Noise:
        if self.mean.ndim != 1 or len(self.mean) < 2:
            raise InputError(f"{key}.mean: expected a list, the means of (A, B1, ..., Bn)")
        check_limit(f"{key}.mean", len(self.mean) - 1, "controls")
        shaped(f"{key}.covariance", self.covariance, (len(self.mean),) * 2, "of (A, B1, ..., Bn)")
        spread = square_root(f"{key}.covariance", self.covariance)
        return Noise((Gaussian(ONE_REGIME, self.mean, frozen(spread)),), self.given())


class _MultiplicativeKind(_Kind):
    """x' = A x + B u + sum over j of (C[j] x + D[j] u) w[j], for normal w."""

    A: Number
    B: Array
    C: Array | None = None
    D: Array | None = None
    covariance: Array | None = None

    axes_of_numbers: ClassVar = {"A": 0, "C": 1}
    axes_of_rows: ClassVar = {"B": 1, "D": 2}

    def build(self, key: str, folder: Path) -> Noise:
        B = np.atleast_1d(self.B)
        shaped(f"{key}.B", B, (max(len(B), 1),), "one number for each control")
        check_limit(f"{key}.B", len(B), "controls")
        sized = self.D if self.C is None else self.C
        terms = 0 if sized is None else len(np.atleast_1d(sized))
        check_limit(key, (1 + terms) * (1 + len(B)), "stored numbers")
        C = np.zeros(terms) if self.C is None else np.atleast_1d(self.C)
        D = np.zeros((terms, len(B))) if self.D is None else self.D
        D = D.reshape(-1, 1) if D.ndim < 2 and len(B) == 1 else D
        shaped(f"{key}.C", C, (terms,), "one number for each noise term")
        shaped(f"{key}.D", D, (terms, len(B)), "noise terms by controls")
        spread = np.column_stack([C, D]).T
        if self.covariance is not None:
            shaped(f"{key}.covariance", self.covariance, (max(terms, 1),) * 2, "of w")
            spread = spread @ square_root(f"{key}.covariance", self.covariance)
        law = Gaussian(ONE_REGIME, frozen([self.A, *B]), frozen(spread))
        return Noise((law,), self.given())


class _RegimesKind(_Kind):
    laws: Annotated[list[Any], Field(min_length=1)]
    transition: Array
    hidden: StrictBool = False

    def build(self, key: str, folder: Path) -> Noise:
        transition = read_transition(f"{key}.transition", self.transition, len(self.laws))
        parts, stored = [], 0
        for regime, table in enumerate(self.laws):
            parts.append(_read_single(f"{key}.laws[{regime}]", table, folder))
            stored += parts[-1].stored_numbers
            check_limit(key, stored, "stored numbers")
            if parts[-1].controls != parts[0].controls:
                raise InputError(f"{key}.laws[{regime}]: its number of controls differs")
        laws = tuple(
            replace(part.laws[0], successors=frozen([row]))
            for part, row in zip(parts, transition, strict=True)
        )
        return Noise(laws, self.given() | {"laws": [part.table for part in parts]})


class _Ar1Kind(_Kind):
    """(A, B) is a draw of `law` plus loading * factor, and the factor's level is the regime."""

    law: Any
    loading: Array
    persistence: Annotated[Number, Field(gt=-1, lt=1)]
    deviation: Annotated[Number, Field(ge=0)] = 1.0
    states: Annotated[Integer, Field(ge=2)] = 5

    def build(self, key: str, folder: Path) -> Noise:
        check_limit(f"{key}.states", self.states, "regimes")
        base = _read_single(f"{key}.law", self.law, folder)
        check_limit(key, self.states * base.stored_numbers, "stored numbers")
        shaped(f"{key}.loading", self.loading, (base.controls + 1,), "on (A, B1, ..., Bn)")
        levels, transition = rouwenhorst(self.persistence, self.deviation, self.states)
        laws = tuple(
            replace(base.laws[0].shifted(level * self.loading), successors=frozen([row]))
            for level, row in zip(levels, transition, strict=True)
        )
        return Noise(laws, self.given() | {"law": base.table})


_SINGLE_KINDS: dict[str, type[_Kind]] = {  # those that may stand inside a regime
    "scenarios": _ScenariosKind,
    "gaussian": _GaussianKind,
    "multiplicative": _MultiplicativeKind,
}
_KINDS: dict[str, type[_Kind]] = _SINGLE_KINDS | {
    "table": _TableKind,
    "regimes": _RegimesKind,
    "ar1": _Ar1Kind,
}


def read_noise(key: str, table: Any, folder: Path, kinds: tuple[str, ...] = (*_KINDS,)) -> Noise:
    table = fold_keys(key, table)
    kind = str(table.pop("kind", "scenarios")).strip().lower()
    if kind == "additive":
        raise InputError(f"{key}.kind: {input_hints.NO_ADDITIVE_NOISE}")
    check_choice(f"{key}.kind", kind, kinds)
    noise = _KINDS[kind].read(key, table).build(key, folder)
    return replace(noise, table={"kind": kind} | noise.table)


def _read_single(key: str, table: Any, folder: Path) -> Noise:
    noise = read_noise(key, table, folder, (*_SINGLE_KINDS,))
    if len(noise.laws) > 1:
        raise InputError(f"{key}: a law inside a regime cannot have regimes of its own")
    return noise


def _outcomes(key: str, A: Floats, B: Floats) -> Floats:
    """Rows of (A, B). One number for A serves every scenario; a flat B is one control."""
    B = B.reshape(-1, 1) if B.ndim < 2 else B
    if B.ndim != 2 or B.size == 0:
        raise InputError(f"{key}.B: expected a row for each scenario, a column for each control")
    check_limit(f"{key}.B", B.shape[0], "scenarios")
    check_limit(f"{key}.B", B.shape[1], "controls")
    check_limit(key, len(B) * (1 + B.shape[1]), "stored numbers")
    if A.ndim == 0:
        A = np.full(len(B), A)
    return np.column_stack([shaped(f"{key}.A", A, (len(B),), f"one for each row of {key}.B"), B])


def read_transition(key: str, transition: Floats, regimes: int) -> Floats:
    """A transition matrix, checked."""
    check_limit(key, regimes, "regimes")
    return probabilities(key, shaped(key, transition, (regimes, regimes), "regimes by regimes"))


def _table_laws(key: str, outcomes: Floats, chances: Floats, next_regime: Ints) -> tuple[Law, ...]:
    check_limit(key, np.count_nonzero(chances) * outcomes.shape[1], "stored numbers")
    successors = frozen(np.eye(next_regime.max() + 1))
    return tuple(Scenarios.of(successors, outcomes, row, next_regime) for row in chances)
