"""read_returns: from a file to a table of simple returns."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from iclq_gym.errors import InputError, suggestion
from iclq_gym.formats.files import PathLike
from iclq_gym.formats.numerals import detect_decimal
from iclq_gym.formats.tables import Row, read_rows
from iclq_gym.histories import cleaning, meaning
from iclq_gym.histories.blocks import Block, choose_block
from iclq_gym.histories.cells import to_number
from iclq_gym.histories.columns import Layout, column_of, find_layout
from iclq_gym.histories.dates import resolve_dates
from iclq_gym.histories.options import ReadOptions, option
from iclq_gym.limits import check_limit

_FACTOR_WARNINGS = {
    "mkt-rf": "an excess return",
    "smb": "a long-short factor",
    "hml": "a long-short factor",
    "rf": "the riskless rate",
}


def read_returns(
    path: PathLike,
    *,
    kind: str | None = None,
    units: str | None = None,
    layout: str | None = None,
    assets: list[str] | None = None,
    column: str | None = None,
    date_column: str | None = None,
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
    r"""Read a history of prices or returns from a CSV or xlsx file.

    Each option settles something that is otherwise guessed. Doubtful data raise warnings.

    Args:
        path: The file.
        kind: "prices", "returns" or "log-returns".
        units: Of returns: "fraction" or "percent".
        layout: "wide", with a column for each asset, or "long", with a row for each.
        assets: The assets to read; by default all.
        column: The column of prices, where an asset has several.
        date_column: The column of dates.
        asset_column: In a long table, the column of names.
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

    Example:
        >>> _ = Path("prices.csv").write_text("Date,Oak\n2024-01-31,100\n2024-02-29,110\n")
        >>> read_returns("prices.csv", kind="prices")["Oak"].round(3).tolist()
        [0.1]
    """
    given = {name: value for name, value in locals().items() if name in ReadOptions.model_fields}
    options = {name: value for name, value in given.items() if value is not None} | others
    returns = read_quietly(Path(path), ReadOptions.read("", options))
    for note in returns.attrs["notes"]:
        if note.startswith("Warning: "):
            warnings.warn(f"{Path(path).name}: {note.removeprefix('Warning: ')}", stacklevel=2)
    return returns


def read_quietly(path: Path, options: ReadOptions) -> pd.DataFrame:
    """`read_returns`, with its notes only in `attrs`."""
    rows, decimal = read_rows(path, options.separator, options.encoding, options.sheet)
    try:
        with np.errstate(all="ignore"):
            return _interpret(rows, decimal, options, path.stem)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _interpret(
    rows: list[Row], decimal: str | None, options: ReadOptions, name: str
) -> pd.DataFrame:
    block, notes = choose_block(rows, options)
    layout = find_layout(block, options, name)
    notes += layout.notes
    values, has_signs = _values(block, layout, decimal, options, notes)
    if len(values) < 2 or values.empty:
        raise InputError("at least two dates with numbers are needed")
    frequency = meaning.frequency_of(values.index)
    kind = options.kind or meaning.kind_of(values, layout.field, has_signs or bool(options.units))
    cleaning.note_jumps(values.index, notes)
    if kind == "prices":
        if not (layout.has_fields or options.assets):
            meaning.check_columns_are_assets(values.to_numpy(), list(values.columns))
        units, returns = "price", cleaning.returns_from_prices(values, frequency, notes)
    else:
        caption = "%" if has_signs else _caption(block, layout)
        units = options.units or meaning.units_of(values, caption, frequency)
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
    returns.attrs = facts | {"notes": [_summary(returns, **facts), *notes]}
    return returns


def _summary(returns: pd.DataFrame, kind: str, units: str, frequency: str) -> str:
    what = {"prices": "prices", "returns": "simple returns", "log-returns": "log returns"}[kind]
    what += {"price": "", "fraction": " as fractions", "percent": " in percent"}[units]
    first, last = map(cleaning.day, returns.index[[0, -1]])
    assets = "1 asset" if returns.shape[1] == 1 else f"{returns.shape[1]} assets"
    return f"Read {what}: {assets} and {len(returns)} {frequency} returns, from {first} to {last}."


def _caption(block: Block, layout: Layout) -> str:
    """The text that may state the units: titles, and the names of the columns that are read."""
    header = block.header
    titles = [cell for _, cells in block.above if cells not in header for cell in cells]
    return " ".join([*titles, *(layout.names[k] for k in layout.value_columns.values())])


def _values(
    block: Block, layout: Layout, decimal: str | None, options: ReadOptions, notes: list[str]
) -> tuple[pd.DataFrame, bool]:
    """The numbers by date and asset, oldest first, and whether they carry percent signs."""
    dates, order = resolve_dates(column_of(block, block.date_column), options.date_order)
    if order:
        notes.append(f"Dates are in the order {order}; for another, set {option('date_order')}.")
    columns = layout.value_columns
    if layout.asset_column is None:
        columns = {name: columns[name] for name in _chosen(list(columns), options.assets)}
    texts = {name: column_of(block, k) for name, k in columns.items()}
    cells = (cell for column in texts.values() for cell in column)
    decimal = options.decimal or detect_decimal(cells, decimal, f"set {option('decimal')}")
    lines = [line for line, _ in block.rows]
    frame = pd.DataFrame({"date": pd.DatetimeIndex(dates)})
    numbers = [
        [
            to_number(cell, decimal, options, line, name)
            for line, cell in zip(lines, column, strict=True)
        ]
        for name, column in texts.items()
    ]
    frame = pd.concat([frame, pd.DataFrame(np.transpose(numbers))], axis=1)
    if layout.asset_column is None:
        frame = cleaning.without_repeats(frame, ["date"], options.duplicates, notes)
        values = frame.set_index("date").set_axis(list(texts), axis=1)
    else:
        frame["asset"] = column_of(block, layout.asset_column)
        assets = _chosen([name for name in frame["asset"].unique() if name], options.assets)
        check_limit("the table", len(assets) * frame["date"].nunique(), "stored numbers")
        frame = frame[frame["asset"].isin(assets)]
        frame = cleaning.without_repeats(frame, ["date", "asset"], options.duplicates, notes)
        values = frame.pivot(index="date", columns="asset", values=0)[assets].rename_axis(
            columns=None
        )
    if (is_empty := values.isna().all()).any():
        notes.append(
            f"Warning: left out for having no values: {', '.join(values.columns[is_empty])}."
        )
    signs = {any("%" in cell for cell in column) for column in texts.values() if any(column)}
    if len(signs) > 1:
        raise InputError(
            f"some columns have percent signs and some do not; choose with {option('assets')}"
        )
    return values.loc[:, ~is_empty].sort_index(), True in signs


def _chosen(names: list[str], wanted: list[str] | None) -> list[str]:
    by_folded = {name.casefold(): name for name in names} | {name: name for name in names}
    for name in wanted or ():
        if name.strip().casefold() not in by_folded:
            raise InputError(f"assets: there is no {name!r}. {suggestion(name, names)}")
    picked = (
        by_folded.get(name.strip()) or by_folded[name.strip().casefold()]
        for name in wanted or names
    )
    return list(dict.fromkeys(picked))


def _simple_returns(values: pd.DataFrame, kind: str, notes: list[str]) -> pd.DataFrame:
    for name in values.columns:
        if what := _FACTOR_WARNINGS.get(name.casefold()):
            notes.append(
                f"Warning: {name} is {what} by its name, but is read as an asset's own return."
            )
    if kind == "log-returns":
        return np.expm1(values)
    if (impossible := values < -1).any(axis=None):
        raise InputError(
            f"a return is below -100% ({cleaning.counted(impossible)}); set {option('units')}, "
            f"{option('kind')} or {option('na_values')}"
        )
    return values
