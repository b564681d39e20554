"""The problem: an immutable value, checked once when it is made."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from iclq_gym.atomic import write_atomically
from iclq_gym.errors import InputError
from iclq_gym.formats import array_files
from iclq_gym.formats.files import PathLike, read_document
from iclq_gym.formats.input_hints import refuse_output_matrix
from iclq_gym.formats.problem_fields import ProblemFields
from iclq_gym.formats.problem_reader import read_problem
from iclq_gym.formats.state_space import LinearQuadratic, model_of
from iclq_gym.model.arrays import Floats, frozen
from iclq_gym.model.digest import digest
from iclq_gym.model.stage import Stage
from iclq_gym.model.systems.belief import BeliefSystem
from iclq_gym.model.systems.scalar import ScalarSystem
from iclq_gym.model.systems.system import System
from iclq_gym.tasks import task_file

OMITTED: Any = type("Omitted", (), {"__repr__": lambda self: "..."})()


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem:
    """A constrained linear-quadratic problem with multiplicative noise.

        minimise    E[sum over t of discount^t (u'Ru + 2 x S'u + q x^2) + discount^T terminal x_T^2]
        subject to  x' = A x + B u  with random (A, B),  and  H u <= d |x|

    That is for a scalar state. With `parts`, several such problems run side by side behind
    rotations. With `states`, A and B are matrices and there is no constraint.

    The arguments are the keys of a problem file, and NumPy arrays serve for lists. A problem is
    immutable. Two problems are equal if they mean the same: 0 is 0.0, and a default may be spelt
    out. The order of scenarios, starts and slanted faces counts, as it does for seeded episodes.

    Args:
        horizon: The number of steps T, or "infinite".
        cost: The keys R [n, n] and q, and optionally S [n] and terminal. A number for R is that
            times the identity.
        noise: The law of (A, B). By default scenarios: A [k], B [k, n] and optionally
            probability [k]. The key `kind` chooses another. Regimes may be `hidden`.
        constraint: Any of lower [n], upper [n], and H [rows, n] with d [rows]. None by default.
        start: x, a list of equally likely states, by default [1, -1]; and regime.
        stages: For each step, the cost, constraint or noise that differs from the above.
        discount: In (0, 1]; 1 by default.
        gain_limit: How far the "gain" action reaches from the feasible gain nearest 0; 10 by
            default.
        parts: In place of the cost, noise, constraint, start and stages: a list of tables that
            each have those keys, or a `task`; and optionally `copies`.
        mixing: For parts, the orthogonal matrices `state` and `control`, or a `seed`.
        states: The number m of states, for matrices. Then A is [k, m, m], B [k, m, n], q and
            terminal [m, m], S [n, m], and the start's x a list of states.
        **others: `about` and `format_version`, and any key in another letter case.

    Attributes:
        horizon: The number of steps, or None if it is infinite.
        discount: The factor on the cost for each step.
        gain_limit: As given.
        system: All the rest, checked.
        parts: The scalar problem of each part; none if it has no parts.
        is_state_space_model: Whether it was given in the terms of `dlqr`, by `from_state_space` or
            a .mat or .npz file. `solve` then refuses it if that routine would give another optimum.

    Raises:
        InputError: If a key is unknown, missing or invalid. The message names it.

    Examples:
        >>> Problem(horizon=3, cost={"R": 1, "q": 1}, noise={"A": [0.5, 1.5], "B": [[1], [2]]})
        Problem(horizon=3, controls=1, regimes=1)
    """

    horizon: int | None
    discount: float
    gain_limit: float
    system: System
    parts: tuple["Problem", ...]
    is_state_space_model: bool = False

    def __init__(
        self,
        *,
        horizon: int | str = OMITTED,
        cost: Mapping[str, Any] = OMITTED,
        noise: Mapping[str, Any] = OMITTED,
        constraint: Mapping[str, Any] = OMITTED,
        start: Mapping[str, Any] = OMITTED,
        stages: Sequence[Mapping[str, Any]] = OMITTED,
        discount: float = OMITTED,
        gain_limit: float = OMITTED,
        parts: Sequence[Mapping[str, Any]] = OMITTED,
        mixing: Mapping[str, Any] = OMITTED,
        states: int = OMITTED,
        **others: Any,
    ) -> None:
        tables = {"cost": cost, "noise": noise, "constraint": constraint, "start": start}
        numbers = {"horizon": horizon, "discount": discount, "gain_limit": gain_limit}
        of_vectors = {"parts": parts, "mixing": mixing, "states": states}
        keys = numbers | tables | {"stages": stages} | of_vectors | others
        document = {key: value for key, value in keys.items() if value is not OMITTED}
        self._hold(read_problem(document, Path(), task_file))

    def _hold(self, fields: ProblemFields) -> "Problem":
        distinct = {id(part): part for part in fields.parts}
        made = {key: Problem.__new__(Problem)._hold(part) for key, part in distinct.items()}
        attributes = fields._asdict() | {"parts": tuple(made[id(part)] for part in fields.parts)}
        attributes["_document"] = attributes.pop("document")
        self.__dict__.update(attributes)
        return self

    @classmethod
    def from_dict(cls, document: Mapping[str, Any], folder: PathLike = ".") -> "Problem":
        """Make the problem that a document states.

        Args:
            document: The keys of a problem file.
            folder: Where the files that the document names are looked for.

        Returns:
            The problem.

        Raises:
            InputError: If a key is unknown, missing or invalid.

        Examples:
            >>> document = {"horizon": 2, "cost": {"R": 1, "q": 1}, "noise": {"A": 1, "B": 2}}
            >>> Problem.from_dict(document).horizon
            2
        """
        return cls.__new__(cls)._hold(read_problem(document, Path(folder), task_file))

    @classmethod
    def from_arrays(cls, *, A: Any, B: Any, R: Any, q: Any = OMITTED, **others: Any) -> "Problem":
        """Make a problem from the keys of its cost, constraint and noise, side by side.

        With `states`, the arrays are matrices, as in `Problem`.

        Args:
            A: The value of A in each scenario [k].
            B: The value of B in each scenario [k, n].
            R: The weight of the control [n, n], or a number.
            q: The weight of the state.
            **others: `horizon`, and optionally S, terminal, probability, transition, lower, upper,
                H, d, additive and the other keys of `Problem`. With C or D, the noise has the kind
                "multiplicative": x' = A x + B u + (C x + D u) w. They are not the outputs of a
                state-space model, so a single C is refused unless `kind="multiplicative"`.

        Returns:
            The problem.

        Raises:
            InputError: If a key is unknown, missing or invalid.

        Examples:
            >>> Problem.from_arrays(horizon=4, A=[0.5, 1.5], B=[[1, 0], [0, 1]], R=1, q=1, lower=0)
            Problem(horizon=4, controls=2, regimes=1)
        """
        others |= {} if q is OMITTED else {"q": q}
        kind = {"kind": "multiplicative"} if {"C", "D"} & others.keys() else {}
        if "C" in others and others.get("kind") is others.get("covariance") is None:
            refuse_output_matrix(others["C"], others.get("states", 1))
        tables: dict[str, Any] = {"cost": {"R": R}, "noise": kind | {"A": A, "B": B}}
        for table, names in (
            ("cost", ("q", "Q", "S", "terminal")),  # Q is passed on for the reader's message
            ("noise", ("kind", "probability", "transition", "C", "D", "covariance", "additive")),
            ("constraint", ("lower", "upper", "H", "d")),
        ):
            given = {name: others.pop(name) for name in names if name in others}
            tables[table] = tables.get(table, {}) | given
        return cls(**tables, **others)

    @classmethod
    def from_state_space(
        cls, system: Any, *, Q: Any, R: Any, N: Any = None, dt: float | None = None, **others: Any
    ) -> "Problem":
        """Make a problem from a state-space model, with the step cost x'Qx + u'Ru + 2 x'Nu.

        Args:
            system: A StateSpace of SciPy or python-control. Its outputs are not used.
            Q: The weight of the state [m, m], or a number. As in `dlqr`, it is that of one step.
            R: The weight of the control [n, n], or a number.
            N: The cross term [m, n]; 0 by default.
            dt: The length of a step, over which a continuous system's control is held.
            **others: Any other keys of `from_arrays`. The horizon is infinite unless it is given.
                The noise C, D and additive is that of one step.

        Returns:
            The problem.

        Raises:
            InputError: If a matrix or a key is invalid, or dt does not go with the system.

        Examples:
            >>> from scipy.signal import StateSpace
            >>> cart = StateSpace([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
            >>> Problem.from_state_space(cart, Q=1, R=0.1, dt=0.1)
            Problem(horizon='infinite', states=2, controls=1, regimes=1)
        """
        if "S" in others:
            raise InputError("S: here the cross term is N, with a row for each state, as in 2 x'Nu")
        if twice := others.keys() & {"A", "B", "q", "states"}:
            raise InputError(f"{min(twice)}: it follows from the system and Q; leave it out")
        model = LinearQuadratic.read("", model_of(system, dt) | {"Q": Q, "R": R, "N": N})
        return cls._from_model(model.arguments() | others)

    @classmethod
    def _from_model(cls, arguments: dict[str, Any]) -> "Problem":
        return cls.from_arrays(**arguments)._marked(is_state_space_model=True)

    def _marked(self, is_state_space_model: bool) -> "Problem":
        self.__dict__["is_state_space_model"] = is_state_space_model
        return self

    @property
    def states(self) -> int:
        """The number m of entries in a state. Additive noise adds one, which stays at 1."""
        return self.system.states

    @cached_property
    def controls(self) -> int:
        """The number n of entries in a control."""
        return self.system.controls

    @cached_property
    def regimes(self) -> int:
        """The number of regimes, or the most of any part; 1 if noise is independent over time."""
        return max(self.system.regime_counts)

    @property
    def steps(self) -> int:
        """The rows of a table of gains: the horizon, or 1 where that is infinite."""
        return self.horizon or 1

    @cached_property
    def stages(self) -> tuple[Stage, ...]:
        """For a scalar state: one for each step, or a single one for all."""
        if self.system.hides_regime:  # what is built on stages would take the regime to be seen
            raise InputError(
                "problem: this needs a regime that is seen, and here it is hidden. "
                "with_regime_shown() gives that other, easier problem"
            )
        return self._scalar.stages

    @property
    def terminal(self) -> float:
        """For a scalar state: the weight of x^2 at the horizon."""
        return self._scalar.terminal

    @property
    def start_x(self) -> Floats:
        """For a scalar state: the starting states, which are equally likely."""
        return self._scalar.start_x

    @property
    def start_regimes(self) -> Floats:
        """For a scalar state: the probability of starting in each regime."""
        return self._scalar.start_regimes

    def stage(self, t: int) -> Stage:
        """Look up what holds during a step, for a scalar state.

        Args:
            t: The step, from 0.

        Returns:
            Its `cost`, its `polytope`, and the `laws` of (A, B) in each regime.

        Examples:
            >>> load_problem("iclq/Box3-v0").stage(0).polytope.upper
            array([0.5, 0.5, 0.5])
        """
        return self.stages[t if len(self.stages) > 1 else 0]

    def start_moments(self) -> Floats:
        """Split the starting E[x^2] by regime and by side, for a scalar state.

        Returns:
            E[x^2; regime, side] as [regimes, 2]. Side 0 is x >= 0.

        Examples:
            >>> load_problem("iclq/Box3-v0").start_moments()
            array([[0.5, 0.5]])
        """
        by_side = np.bincount(self.start_x < 0, self.start_x**2, 2) / len(self.start_x)
        return np.outer(self.start_regimes, by_side)

    def to_dict(self) -> dict[str, Any]:
        """State the problem as a document.

        Returns:
            Dicts, lists and numbers that make this problem again, and name no other file.

        Examples:
            >>> load_problem("iclq/Box3-v0").to_dict()["horizon"]
            5
        """
        return dict(_plain(self._document))

    def replace(self, **changes: Any) -> "Problem":
        """Make a problem with some of this one's top-level keys replaced.

        Args:
            **changes: Arguments of `Problem`. A table is replaced whole.

        Returns:
            The new problem.

        Raises:
            InputError: If a key is unknown or invalid.

        Examples:
            >>> load_problem("iclq/Box3-v0").replace(horizon="infinite")
            Problem(horizon='infinite', controls=3, regimes=1)
        """
        return Problem(**(self._document | changes))._marked(self.is_state_space_model)

    def with_regime_shown(self) -> "Problem":
        """Make the problem in which a hidden regime is seen. Its optimum is lower.

        Returns:
            That problem; or this one, if it hides nothing.

        Examples:
            >>> load_problem("iclq/Hidden1-v0").with_regime_shown()
            Problem(horizon=12, controls=2, regimes=2)
        """
        if not self.system.hides_regime:
            return self
        document = self.to_dict()
        for table in (document, *document.get("stages", ())):
            for key in ("hidden", "outcomes_seen"):
                table.get("noise", {}).pop(key, None)
        return Problem.from_dict(document)

    def save(self, path: PathLike) -> None:
        """Write a problem file, atomically.

        Args:
            path: The file: JSON if its name ends in .json, and TOML otherwise.

        Raises:
            OSError: If it cannot be written.

        Examples:
            >>> load_problem("iclq/Box3-v0").save("box3.toml")
            >>> load_problem("box3.toml") == load_problem("iclq/Box3-v0")
            True
        """
        path = Path(path)
        if path.suffix.lower() == ".json":
            write_atomically(path, json.dumps(self.to_dict()) + "\n")
        else:
            write_atomically(path, tomli_w.dumps(_plain(self._document, infinite_bounds=True)))

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the document as it was written, which runs record. To compare, use `==`."""
        document = {key: value for key, value in self.to_dict().items() if key != "about"}
        return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()[:16]

    @cached_property
    def _document(self) -> dict[str, Any]:
        """A problem that was read has its own, in place of this."""
        raise TypeError("a problem from with_stages has no document, so it cannot be stored")

    @cached_property
    def _meaning(self) -> bytes:
        return digest((self.horizon or 0, self.discount, self.gain_limit)) + self.system.meaning

    @cached_property
    def _scalar(self) -> ScalarSystem:
        if isinstance(self.system, BeliefSystem):
            return self.system.shown
        if not isinstance(self.system, ScalarSystem):
            remedy = " Each of its `parts` is such a problem." if self.parts else ""
            raise InputError(f"problem: this needs a scalar state, and has a vector.{remedy}")
        return self.system

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and (self is other or self._meaning == other._meaning)

    def __hash__(self) -> int:
        return hash(self._meaning)

    def __deepcopy__(self, memo: Any) -> "Problem":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            Problem.from_dict,
            (self._document,),
            {"is_state_space_model": self.is_state_space_model},
        )

    def __repr__(self) -> str:
        horizon = self.horizon or "'infinite'"
        sizes = f"controls={self.controls}, regimes={self.regimes}"
        sizes += ", hidden=True" * self.system.hides_regime
        if not self.system.is_scalar:
            sizes = f"{'parts' if self.parts else 'states'}={self.states}, {sizes}"
        return f"Problem(horizon={horizon}, {sizes})"


ProblemSource = Problem | Mapping[str, Any] | PathLike


def load_problem(source: ProblemSource) -> Problem:
    """Load the problem of a task, a file or a dict.

    Args:
        source: A task id such as "iclq/Box3-v0" or "Box3", the path of a TOML or JSON file, a dict
            with such a file's keys, or a Problem, which is returned as it is. A .mat or .npz file
            holds A, B, Q and R as in `Problem.from_state_space`, and Ts, which is 0 if their time
            is continuous; dt is then the step to sample.

    Returns:
        The problem.

    Raises:
        InputError: If there is no such task or file, or it states no valid problem.

    Examples:
        >>> load_problem("iclq/Regimes1-v0")
        Problem(horizon=8, controls=2, regimes=2)
    """
    if isinstance(source, Problem):
        return source
    if isinstance(source, Mapping):
        return Problem.from_dict(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"problem: expected a task id, a path or a dict, got {source!r:.60}")
    path = task_file(source) if isinstance(source, str) else Path(source)
    if path.suffix.lower() in array_files.SUFFIXES:
        return array_files.load_array_file(path, Problem._from_model)
    document = read_document(path)
    try:
        return Problem.from_dict(document, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def with_stages(problem: Problem, stages: Sequence[Stage]) -> Problem:
    """A scalar problem with other stages, which are not checked. It can be solved, but not stored.

    If they have another number of regimes, each is equally likely at the start.
    """
    regimes = len(stages[0].laws)
    evenly = frozen(np.full(regimes, 1 / regimes))
    start_regimes = problem.start_regimes if regimes == problem.regimes else evenly
    changed = Problem.__new__(Problem)
    changed.__dict__.update(
        horizon=problem.horizon,
        discount=problem.discount,
        gain_limit=problem.gain_limit,
        system=ScalarSystem(tuple(stages), problem.terminal, problem.start_x, start_regimes),
        parts=(),
    )
    return changed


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
