"""The problem: an immutable value, checked once when it is made."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from iclq_gym.errors import InputError
from iclq_gym.formats.files import PathLike, read_document, write_atomically
from iclq_gym.formats.problem_reader import read_problem
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.model.stage import Stage
from iclq_gym.tasks import task_file


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem:
    """Minimise E[sum of u'Ru + 2 x S'u + q x^2] for x' = A x + B u, with H u <= d |x|.

    The keyword arguments are the keys of a problem file; NumPy arrays serve for lists.
    """

    horizon: int | None  # None: no end
    discount: float
    gain_limit: float
    terminal: float
    stages: tuple[Stage, ...]  # one for each step, or a single one for all
    start_x: Floats  # equally likely
    start_regimes: Floats  # the probability of each
    _document: dict[str, Any] = field(repr=False)

    def __init__(self, **document: Any) -> None:
        self._fill(document, Path())

    def _fill(self, document: Any, folder: Path) -> None:
        fields = read_problem(document, folder)._asdict()
        fields["_document"] = fields.pop("document")
        self.__dict__.update(fields)

    @classmethod
    def from_dict(cls, document: Mapping[str, Any], folder: PathLike = ".") -> "Problem":
        """`folder` is where the files that the document names are looked for."""
        problem = cls.__new__(cls)
        problem._fill(document, Path(folder))
        return problem

    @classmethod
    def from_arrays(cls, *, A: Any, B: Any, R: Any, q: float, **others: Any) -> "Problem":
        """A scenario problem, with the keys of its cost, constraint and noise side by side."""
        tables: dict[str, Any] = {"cost": {"R": R, "q": q}, "noise": {"A": A, "B": B}}
        for table, names in (
            ("cost", ("S", "terminal")),
            ("noise", ("probability", "transition")),
            ("constraint", ("lower", "upper", "H", "d")),
        ):
            given = {name: others.pop(name) for name in names if name in others}
            tables[table] = tables.get(table, {}) | given
        return cls(**tables, **others)

    @property
    def controls(self) -> int:
        return self.stages[0].polytope.controls

    @property
    def regimes(self) -> int:
        return len(self.start_regimes)

    @property
    def steps(self) -> int:
        """The rows of a table of gains: the horizon, or 1 where there is no end."""
        return self.horizon or 1

    def stage(self, t: int) -> Stage:
        return self.stages[t if len(self.stages) > 1 else 0]

    def start_moments(self) -> Floats:
        """E[x^2; regime, side] at the start."""
        by_side = np.bincount(self.start_x < 0, self.start_x**2, 2) / len(self.start_x)
        return np.outer(self.start_regimes, by_side)

    @property
    def start_size(self) -> float:
        """The root mean square of the starting x, or 1 where that is 0."""
        return float(np.sqrt(self.start_moments().sum())) or 1.0

    def draw_starts(self, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """`count` draws of the starting regime and x."""
        regime = rng.choice(self.regimes, size=count, p=self.start_regimes)
        return regime, rng.choice(self.start_x, size=count)

    def to_dict(self) -> dict[str, Any]:
        """A JSON-native document that makes this problem again and names no other file."""
        return dict(_plain(self._document))

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some top-level keys of the document replaced."""
        return Problem(**(self._document | changes))

    def save(self, path: PathLike) -> None:
        """Write a problem file: JSON if the name ends in .json, and TOML otherwise."""
        path = Path(path)
        if path.suffix.lower() == ".json":
            write_atomically(path, json.dumps(self.to_dict()) + "\n")
        else:
            write_atomically(path, tomli_w.dumps(_plain(self._document, infinite_bounds=True)))

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the document's numbers."""
        document = {key: value for key, value in self.to_dict().items() if key != "about"}
        return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()[:16]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and (
            self is other or self.fingerprint == other.fingerprint
        )

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __deepcopy__(self, memo: Any) -> "Problem":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem.from_dict, (self._document,)

    def __repr__(self) -> str:
        horizon = self.horizon or "'infinite'"
        return f"Problem(horizon={horizon}, controls={self.controls}, regimes={self.regimes})"


ProblemSource = Problem | Mapping[str, Any] | PathLike


def load_problem(source: ProblemSource) -> Problem:
    """The problem of a task id, a TOML or JSON file, or a dict."""
    if isinstance(source, Problem):
        return source
    if isinstance(source, Mapping):
        return Problem.from_dict(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"problem: expected a task id, a path or a dict, got {source!r:.60}")
    path = task_file(source) if isinstance(source, str) else Path(source)
    document = read_document(path)
    try:
        return Problem.from_dict(document, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _plain(value: Any, infinite_bounds: bool = False) -> Any:
    """Dicts, lists and numbers only. TOML has no null, so there a missing bound is infinite."""
    if isinstance(value, dict):
        table = {key: _plain(entry, infinite_bounds) for key, entry in value.items()}
        for key, missing in (("lower", -np.inf), ("upper", np.inf)):
            if infinite_bounds and isinstance(table.get(key), list):
                table[key] = [missing if entry is None else entry for entry in table[key]]
        return table
    if isinstance(value, list | tuple):
        return [_plain(entry, infinite_bounds) for entry in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
