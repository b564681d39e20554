"""Chooses the table among a file's sheets, and shows the first rows where it is not found."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from iclq_gym.errors import InputError
from iclq_gym.formats.numerals import is_number
from iclq_gym.formats.tables import Sheet, width_of
from iclq_gym.histories.blocks import RowBlock, find_blocks
from iclq_gym.histories.date_columns import with_plain_dates
from iclq_gym.histories.options import NoDates, ReadOptions, TableNotFound, listed, option
from iclq_gym.histories.placement import place, row_of_dates

_ROWS, _CHARACTERS = 10, 100  # that a refusal shows
_OF_WORKBOOK = re.compile(r"-?\d\.\d{17}e[-+]\d+")  # a number, as its rows hold one


class FoundTable(NamedTuple):
    block: RowBlock
    sheet: Sheet
    passed_lines: list[int]  # of text, between the sheet's rows of data and below them


def choose_table(sheets: list[Sheet], options: ReadOptions) -> tuple[FoundTable, list[str]]:
    """The table to read, and notes on what else the file holds. Tables count across sheets."""
    number = 1 if options.table is None else options.table
    filled = [sheet for sheet in sheets if _has_numbers(sheet)] or sheets[:1]
    is_placed = options.header_row or options.first_row or options.last_row or options.transpose
    if is_placed or len(filled) == 1:
        with showing_rows(filled[0], sheets, options):
            tables = _tables_of(filled[0], options)
    else:
        tables = _dated_tables(filled, number, options)
    if not 1 <= number <= len(tables):
        raise InputError(f"table: expected 1 to {len(tables)}, got {number}")
    chosen, notes = tables[number - 1], []
    if len(filled) > 1:
        notes.append(f"Read {_sheet_among(chosen.sheet, filled)}")
    if len(tables) > 1:
        notes.append(
            f"Read table {number} of {len(tables)}, from line {chosen.block.rows[0][0]}; "
            f"for another, set {option('table')}."
        )
    if passed := [line for line in chosen.passed_lines if line]:
        notes.append(f"Lines of text passed over: {len(passed)}, from line {passed[0]}.")
    return chosen, notes + _on_encoding(chosen.sheet)


@contextmanager
def showing_rows(sheet: Sheet, sheets: list[Sheet], options: ReadOptions) -> Iterator[None]:
    """Add the first rows to a TableNotFound, under the numbers that the options take."""
    try:
        yield
    except TableNotFound as error:
        lines = [f"{error}.", "The first rows are read as:"]
        lines += [f"{line:>4}: {_shortened(cells)}" for line, cells in sheet.rows[:_ROWS]]
        if not options.transpose and (across := row_of_dates(sheet.rows)):
            lines.append(f"Dates run across line {across}; set {option('transpose', 'True')}.")
        if len(sheets) > 1:
            lines.append(f"That is {_sheet_among(sheet, sheets)}")
        raise InputError("\n".join(lines + _on_encoding(sheet))) from None


def _has_numbers(sheet: Sheet) -> bool:
    return any(is_number(cell) for _, cells in sheet.rows for cell in cells)


def _tables_of(sheet: Sheet, options: ReadOptions) -> list[FoundTable]:
    blocks, passed = find_blocks(*with_plain_dates(place(sheet, options), options), options)
    return [FoundTable(block, sheet, passed) for block in blocks]


def _dated_tables(sheets: list[Sheet], number: int, options: ReadOptions) -> list[FoundTable]:
    """Up to the sheet with that table. Dates tell a history from a cover or a list of weights."""
    tables: list[FoundTable] = []
    for sheet in sheets:
        with showing_rows(sheet, sheets, options), suppress(NoDates):
            tables += [
                table
                for table in _tables_of(sheet, options)
                if table.block.date_column is not None and len(table.block.rows) > 1
            ]
        if len(tables) >= number > 0:
            break
    if not tables:
        raise InputError(
            f"the sheets {listed([sheet.name for sheet in sheets])} have numbers, and none has a "
            f"column of dates; choose one with {option('sheet')}"
        )
    return tables


def _sheet_among(sheet: Sheet, sheets: list[Sheet]) -> str:
    names = listed([each.name for each in sheets])
    return f"the sheet {sheet.name!r}, of {names}; choose one with {option('sheet')}."


def _on_encoding(sheet: Sheet) -> list[str]:
    remark = (
        f"The file is not in Unicode, and seems to be {sheet.guessed_encoding}. If words look "
        f"garbled, save it as UTF-8, or set {option('encoding')}."
    )
    return [remark] if sheet.guessed_encoding else []


def _shortened(cells: list[str]) -> str:
    shown = cells[: width_of(cells)]
    text = " | ".join(f"{float(c):.10g}" if _OF_WORKBOOK.fullmatch(c) else c for c in shown)
    printable = "".join(each if each.isprintable() else " " for each in text[:_CHARACTERS])
    return printable + "..." * (len(text) > _CHARACTERS)
