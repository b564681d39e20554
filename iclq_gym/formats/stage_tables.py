"""The [cost] and [constraint] tables of a problem."""

from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field

from iclq_gym.errors import InputError
from iclq_gym.formats import input_hints
from iclq_gym.formats.validation import Array, Number, Table
from iclq_gym.limits import check_limit
from iclq_gym.model.arrays import (
    Floats,
    frozen,
    per_control,
    semidefinite,
    shaped,
    square,
    square_root,
)
from iclq_gym.model.cost import Cost
from iclq_gym.model.polytope import Polytope


class CostTable(Table):
    R: Array | None = None
    S: Array | None = None
    q: Annotated[Number, Field(ge=0)] | None = None
    terminal: Annotated[Number, Field(ge=0)] = 0.0

    hints: ClassVar = input_hints.COST_HINTS

    @classmethod
    def prepared(cls, key: str, table: dict[str, Any]) -> dict[str, Any]:
        for name in table.keys() & {"q", "terminal"}:
            table[name] = input_hints.without_matrix_axes(f"{key}.{name}", table[name], axes=0)
        if "S" in table:
            table["S"] = input_hints.as_flat(table["S"])
        return table

    def build(self, key: str, controls: int) -> Cost:
        if self.R is None or self.q is None:
            raise InputError(f"{key}.{'R' if self.R is None else 'q'}: the key is required")
        R = square(f"{key}.R", self.R, controls, "controls by controls")
        S = np.zeros(controls) if self.S is None else per_control(f"{key}.S", self.S, controls)
        square_root(f"{key}.R", R)
        form = semidefinite(key, Cost(R, S, self.q).matrix, "the step cost [[q, S'], [S, R]]")
        return Cost(frozen(form[1:, 1:]), frozen(form[0, 1:]), float(form[0, 0]))


def _unbounded_as_none(unbounded: float) -> BeforeValidator:
    """JSON has no infinity, so a missing bound is held as None."""

    def convert(value: Any) -> Any:
        value = value.tolist() if isinstance(value, np.ndarray) else value
        entries = value if isinstance(value, list | tuple) else [value]
        kept = [None if isinstance(e, float) and e == unbounded else e for e in entries]
        return kept if entries is value else kept[0]

    return BeforeValidator(convert)


class ConstraintTable(Table):
    lower: Annotated[Any, _unbounded_as_none(-np.inf)] = None
    upper: Annotated[Any, _unbounded_as_none(np.inf)] = None
    H: Array | None = None
    d: Array | None = None

    hints: ClassVar = dict.fromkeys(
        (*input_hints.FIXED_BOUND_KEYS, "max", "min", "b", "h"), input_hints.FIXED_BOUND
    )

    def build(self, key: str, controls: int) -> Polytope:
        if (self.H is None) != (self.d is None):
            raise InputError(f"{key}.{'H' if self.H is None else 'd'}: H and d go together")
        d = np.empty(0) if self.d is None else np.atleast_1d(self.d)
        check_limit(f"{key}.d", len(d), "constraint rows")
        H = np.empty((0, controls)) if self.H is None or self.H.size == 0 else np.atleast_2d(self.H)
        shaped(f"{key}.H", H, (len(H), controls), "rows by controls")
        shaped(f"{key}.d", d, (len(H),), "one number for each row of H")
        for name, sign, bound in (("upper", 1, self.upper), ("lower", -1, self.lower)):
            bounded, limits = _bounds(key, name, bound, controls)
            H = np.vstack([H, sign * np.eye(controls)[bounded]])
            d = np.concatenate([d, sign * limits[bounded]])
        return Polytope.from_rows(H + 0.0, d + 0.0, key)


class _Bounds(Table):
    lower: Array | None = None
    upper: Array | None = None


def _bounds(key: str, name: str, bound: Any, controls: int) -> tuple[Any, Floats]:
    """Which controls have this bound, and its value for each."""
    entries = bound if isinstance(bound, list) else [bound] * controls
    filled = [0.0 if entry is None else entry for entry in entries]
    limits = per_control(
        f"{key}.{name}", getattr(_Bounds.read(key, {name: filled}), name), controls
    )
    return np.array([entry is not None for entry in entries]), limits
