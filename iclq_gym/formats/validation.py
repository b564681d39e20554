"""Pydantic with this project's manners: unknown keys are refused and every error names its key."""

import numbers
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from iclq_gym.errors import InputError, suggestion
from iclq_gym.limits import LARGEST_NUMBER, check_limit
from iclq_gym.model.arrays import Floats, frozen


def _to_array(value: Any) -> Floats:
    check_limit("the array", value.size if isinstance(value, np.ndarray) else 0, "stored numbers")
    try:
        array = np.asarray(value)
    except (ValueError, RecursionError):
        raise ValueError("the rows have different lengths") from None
    if array.dtype.kind not in "iuf":
        raise ValueError(f"expected numbers, got {value!r:.60}")
    array = frozen(array)
    if not np.isfinite(array).all():
        raise ValueError("contains NaN" if np.isnan(array).any() else "contains an infinite value")
    if (np.abs(array) > LARGEST_NUMBER).any():
        raise ValueError(f"contains a number past the limit of {LARGEST_NUMBER:g}")
    return array


def _to_number(value: Any) -> float:
    array = _to_array(value)
    if array.ndim:
        raise ValueError("expected a single number")
    return float(array)


def _to_integer(value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise ValueError(f"expected a whole number, got {value!r:.60}")
    return int(value)  # type: ignore[call-overload]


Array = Annotated[np.ndarray, BeforeValidator(_to_array)]
Number = Annotated[float, BeforeValidator(_to_number)]
Integer = Annotated[int, BeforeValidator(_to_integer)]


def fold_keys(key: str, table: Any) -> dict[str, Any]:
    """Lower-case the keys that are words. Single letters keep their case: R is not r."""
    if not isinstance(table, Mapping):
        raise InputError(f"{key or 'document'}: expected a table of keys, got {table!r:.60}")
    names = [str(name).strip() for name in table]
    folded = [name.lower() if len(name) > 1 else name for name in names]
    if len(set(folded)) < len(folded):
        twice = max(folded, key=folded.count)
        raise InputError(f"{join_keys(key, twice)}: the key is given twice")
    return dict(zip(folded, table.values(), strict=True))


def join_keys(*parts: object) -> str:
    return ".".join(str(part) for part in parts if part != "")


class Table(BaseModel):
    """One table of a TOML or JSON document."""

    model_config = ConfigDict(extra="forbid", frozen=True, arbitrary_types_allowed=True)
    hints: ClassVar[dict[str, str]] = {}  # for unknown keys that are no slip of the pen

    @classmethod
    def read(cls, key: str, table: Any) -> Self:
        table = fold_keys(key, table)
        for name in table:
            if name not in cls.model_fields:
                hint = cls.hints.get(name) or suggestion(name, cls.model_fields)
                raise InputError(f"{join_keys(key, name)}: unknown key. {hint}")
        table = cls.prepared(key, table)
        try:
            return cls.model_validate(table)
        except ValidationError as error:
            first = error.errors()[0]
            cause = first["msg"].removeprefix("Value error, ")
            cause = "the key is required" if first["type"] == "missing" else cause
            raise InputError(f"{join_keys(key, *first['loc'])}: {cause}") from None

    @classmethod
    def prepared(cls, key: str, table: dict[str, Any]) -> dict[str, Any]:
        """The table, with other ways to write a value put into the usual one."""
        return table

    def given(self) -> dict[str, Any]:
        """The keys that the document set, with their checked values."""
        return {
            name: value
            for name, value in self
            if name in self.model_fields_set and value is not None
        }
