"""An option for each guess that the reader makes."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from iclq_gym.errors import InputError
from iclq_gym.formats.validation import Integer, Table

NO_DATES = "none"  # as the date_column
NO_HEADER = 0  # as the header_row
PLACING = ("header_row", "first_row", "last_row", "transpose", "date_format")  # only in a file
_MOST_LISTED = 20


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


_RowNumber = Annotated[Integer, Field(ge=1)]
_HeaderRows = Annotated[
    list[Annotated[Integer, Field(ge=0)]],
    BeforeValidator(_as_list),
    Field(min_length=1, max_length=2),
]
_Name = Annotated[str, BeforeValidator(lambda name: str(name) if type(name) is int else name)]
_Names = Annotated[list[_Name], BeforeValidator(_as_list), Field(min_length=1)]


class TableNotFound(InputError):
    """The fault is in where the table or its dates lie. The reader adds the file's first rows."""


class NoDates(TableNotFound):
    """A sheet has no table with dates, as opposed to a damaged one. Another sheet may have."""


class ReadOptions(Table):
    kind: Literal["prices", "returns", "log-returns", "ratios"] | None = None
    units: Literal["fraction", "percent"] | None = None
    layout: Literal["wide", "long"] | None = None
    assets: list[str] | None = None
    column: str | None = None
    header_row: _HeaderRows | None = None
    first_row: _RowNumber | None = None
    last_row: _RowNumber | None = None
    transpose: bool = False
    date_column: _Names | None = None
    date_format: str | None = None
    asset_column: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    table: Integer | None = None
    sheet: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    na_values: list[str] | None = None
    missing: Literal["drop", "keep", "error"] = "drop"
    duplicates: Literal["error", "first", "last"] = "error"
    jumps: Literal["error", "keep", "drop"] = "error"
    period: Literal["week", "month", "quarter", "year"] | None = None


def option(name: str, value: str = "...") -> str:
    """An option as both Python and the command spell it."""
    return f"{name}={value} (--{name.replace('_', '-')})"


BY_NUMBERS = f"with {option('header_row', '0')}, the columns are named 1, 2, 3 and so on"


def listed(names: list[str]) -> str:
    more = ", ..." if len(names) > _MOST_LISTED else ""
    return ", ".join(map(repr, names[:_MOST_LISTED])) + more


def not_assets(names: list[str]) -> InputError:
    """The question to ask where columns are not clearly assets of one kind."""
    return InputError(
        f"the columns {listed(names)} do not all look like separate assets. Name one asset's price "
        f"with {option('column')}, or list those that are assets with {option('assets')}"
    )
