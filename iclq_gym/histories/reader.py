"""read_returns: from a file or a DataFrame to a table of simple returns."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from iclq_gym.errors import InputError, warn_user
from iclq_gym.formats.encodings import remark_on_guess
from iclq_gym.formats.files import PathLike
from iclq_gym.formats.tables import FileRows, read_rows
from iclq_gym.histories import cleaning, meaning, shapes
from iclq_gym.histories.blocks import choose_block
from iclq_gym.histories.date_columns import with_plain_dates
from iclq_gym.histories.options import ReadOptions, TableNotFound, listed, option
from iclq_gym.histories.placement import place
from iclq_gym.histories.preview import preview
from iclq_gym.histories.values import Values, values_of_block, values_of_frame

_LARGEST_RETURN = 1000  # a larger one is a code or a level
_FACTORS = ("mkt-rf", "smb", "hml", "rf")


def read_returns(
    path: PathLike | pd.DataFrame,
    *,
    kind: str | None = None,
    units: str | None = None,
    layout: str | None = None,
    assets: list[str] | None = None,
    column: str | None = None,
    header_row: int | list[int] | None = None,
    first_row: int | None = None,
    last_row: int | None = None,
    transpose: bool = False,
    date_column: str | list[str] | None = None,
    date_format: str | None = None,
    asset_column: str | None = None,
    date_order: str | None = None,
    table: int | None = None,
    sheet: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    na_values: list[str] | None = None,
    missing: str | None = None,
    duplicates: str | None = None,
    period: str | None = None,
    **others: Any,
) -> pd.DataFrame:
    r"""Read a history of prices or returns from a CSV or xlsx file, or a DataFrame.

    Each option settles something that is otherwise guessed. Doubtful data raise warnings.

    Args:
        path: The file; or a DataFrame with a column for each asset, and any dates as its index.
        kind: "prices", "returns", "log-returns", or "ratios" of each price to the one before.
        units: Of returns: "fraction" or "percent".
        layout: "wide", with a column for each asset, or "long", with a row for each.
        assets: The assets to read; by default all.
        column: The column of prices, where an asset has several.
        header_row: The line with the columns' names, from 1; or two, for groups above names. With
            0, the columns are named by their numbers.
        first_row: The line at which the data start.
        last_row: The line at which they end.
        transpose: Whether the dates run across the top, and the assets down.
        date_column: The column of dates; several that make them up; or "none".
        date_format: As for `strptime`, with a space between the cells of several columns.
        asset_column: In a long or a transposed table, the column of names.
        date_order: "dmy", "mdy" or "ymd".
        table: Which of several tables, from 1.
        sheet: Which sheet of a workbook.
        separator: The character between cells.
        decimal: The decimal mark, "." or ",".
        encoding: The text's encoding, such as "cp1251".
        na_values: More marks of a missing value.
        missing: What becomes of a period with a gap: "drop" (the default), "keep" or "error".
        duplicates: What becomes of a repeated date: "error" (the default), "first" or "last".
        period: Compound the returns to a "week", "month", "quarter" or "year".
        **others: An option in another letter case. Any other name is refused, with the nearest.

    Returns:
        Simple returns as fractions [periods, assets], oldest first. Its `attrs` say what was
        understood: "kind", "units", "frequency", and the sentences in "notes".

    Raises:
        InputError: If the file cannot be read, or could be read in two ways. The message names
            the option that settles it.

    Examples:
        >>> _ = Path("prices.csv").write_text("Date,Oak\n2024-01-31,100\n2024-02-29,110\n")
        >>> read_returns("prices.csv", kind="prices")["Oak"].round(3).tolist()
        [0.1]
    """
    given = {name: value for name, value in locals().items() if name in ReadOptions.model_fields}
    options = {name: value for name, value in given.items() if value is not None} | others
    returns = read_quietly(path, ReadOptions.read("", options))
    name = "the DataFrame" if isinstance(path, pd.DataFrame) else Path(path).name
    for note in returns.attrs["notes"]:
        if note.startswith("Warning: "):
            warn_user(f"{name}: {note.removeprefix('Warning: ')}")
    return returns


@np.errstate(all="ignore")
def read_quietly(source: PathLike | pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """`read_returns`, with its notes only in `attrs`."""
    if isinstance(source, pd.DataFrame):
        return _to_returns(values_of_frame(source, options), options)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"path: expected a file or a DataFrame, got a {type(source).__name__}")
    path = Path(source)
    file = read_rows(path, options.separator, options.encoding, options.sheet)
    try:
        return _returns_of_file(file, options, path.stem)
    except TableNotFound as error:
        raise InputError(f"{path}: {error}.\n{preview(file, options)}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _returns_of_file(file: FileRows, options: ReadOptions, name: str) -> pd.DataFrame:
    """First the table is found, and only then is its meaning guessed."""
    block, notes = choose_block(*with_plain_dates(place(file, options), options), options)
    if options.transpose:  # that column has become the header
        options = options.model_copy(update={"asset_column": None})
    if file.guessed_encoding:
        notes.append(f"On the file's encoding: {remark_on_guess(file.guessed_encoding)}.")
    read = partial(values_of_block, block, file.decimal, name=name)
    found = read(options)
    is_unadjusted = found.field in ("close", "price") and not (options.column or options.kind)
    if is_unadjusted and found.may_have_returns:
        found, options = _prefer_vendors_return(found, read, options)
    return _to_returns(found._replace(notes=notes + found.notes), options)


def _prefer_vendors_return(
    prices: Values, read: Callable[[ReadOptions], Values], options: ReadOptions
) -> tuple[Values, ReadOptions]:
    """It knows of splits and dividends, which a plain price does not. But names can mislead."""
    try:
        returns = read(options.model_copy(update={"kind": "returns"}))
        units = meaning.units_of_vendors_return(
            *(v.numbers.sort_index() for v in (returns, prices))
        )
    except InputError as error:
        prices.notes.append(
            f"Warning: the returns are not used, unless {option('column')} names them: {error}."
        )
        return prices, options
    if units or options.units:
        return returns, options.model_copy(update={"units": options.units or units})
    return prices, options


def _to_returns(found: Values, options: ReadOptions) -> pd.DataFrame:
    values, notes = found.numbers, found.notes
    if (is_empty := values.isna().all()).any():
        notes.append(
            f"Warning: left out for having no values: {', '.join(values.columns[is_empty])}."
        )
    values = values.loc[:, ~is_empty].sort_index()
    if len(values) < 2 or values.empty:
        raise InputError("at least two dates with numbers are needed")
    frequency = meaning.frequency_of(values.index)
    kind: str | None = options.kind
    if not kind and (options.units or found.caption == "%"):
        kind = "returns"
    elif not kind and found.field in ("adjusted close", "close", "price"):
        kind = "prices"
    is_in_doubt = not (found.is_settled or options.assets) and kind in (None, "prices")
    if is_in_doubt and (close := shapes.find_close(values)):
        others = listed([name for name in values.columns if name != close])
        notes.append(f"Warning: {close!r} behaves as one asset's close, so {others} are left out.")
        values = values[[close]]
    kind = kind or meaning.kind_of(values, is_named_as_returns=found.field == "return")
    if is_in_doubt and kind == "prices":
        shapes.check_are_assets(values, notes)
    if frequency != meaning.UNDATED:
        cleaning.note_jumps(values.index, notes)
    if kind == "prices":
        units, returns = "price", cleaning.returns_from_prices(values, frequency, notes)
    else:
        values = values - 1 if kind == "ratios" else values
        caption = found.caption
        units = options.units or (
            "fraction" if kind == "ratios" else meaning.units_of(values, caption, frequency)
        )
        returns = _simple_returns(values / (100 if units == "percent" else 1), kind, notes)
    if np.isinf(returns.to_numpy()).any():
        raise InputError("the values differ too much in size to give returns")
    if options.period and len(returns):
        returns = cleaning.compound(returns, options.period, notes)
        frequency = f"{options.period}ly"
    returns = cleaning.without_gaps(returns, options.missing, notes)
    if returns.empty:
        raise InputError("no whole period of returns is left")
    facts = {"kind": kind, "units": units, "frequency": frequency}
    returns.attrs = facts | {"notes": [_summary(returns, **facts), *filter(None, notes)]}
    return returns


def _summary(returns: pd.DataFrame, kind: str, units: str, frequency: str) -> str:
    what = {"returns": "simple returns", "log-returns": "log returns"}.get(kind, kind)
    what += {"price": "", "fraction": " as fractions", "percent": " in percent"}[units]
    first, last = map(cleaning.day, returns.index[[0, -1]])
    assets = "1 asset" if returns.shape[1] == 1 else f"{returns.shape[1]} assets"
    return f"Read {what}: {assets} and {len(returns)} {frequency} returns, from {first} to {last}."


def _simple_returns(values: pd.DataFrame, kind: str, notes: list[str]) -> pd.DataFrame:
    if factors := [name for name in values.columns if name.casefold() in _FACTORS]:
        notes.append(
            f"Warning: by their names, {listed(factors)} are factors or the riskless rate, which "
            "one cannot hold. They are read as assets' own returns."
        )
    if kind == "log-returns":
        return np.expm1(values)
    if (impossible := (values < -1) | (values > _LARGEST_RETURN)).any(axis=None):
        raise InputError(
            f"a return is below -100% or absurdly large ({cleaning.counted(impossible)}); set "
            f"{option('units')}, {option('kind')} or {option('na_values')}"
        )
    return values
