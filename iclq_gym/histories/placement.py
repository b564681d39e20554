"""Cuts and turns a file's rows as the options say, and lines a short header up with its data."""

import re
from itertools import zip_longest
from typing import NamedTuple

from iclq_gym.formats.numerals import is_number
from iclq_gym.formats.tables import Row, Sheet, cell_at, width_of
from iclq_gym.histories.dates import DATE_NAME, parse_date
from iclq_gym.histories.options import NO_HEADER, ReadOptions, TableNotFound, option
from iclq_gym.limits import check_limit

_TOP_ROWS = 50  # in which a header is looked for
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d[\d:.+-]*")


class Placed(NamedTuple):
    """The rows among which the table is looked for, with what is known of its top."""

    rows: list[Row]
    start: int = 0  # so many of them are known to stand above the data
    header_count: int | None = None  # so many of those, counted from the last, name the columns


def place(sheet: Sheet, options: ReadOptions) -> Placed:
    header = options.header_row
    rows = [row for row in sheet.rows if row[0] <= (options.last_row or row[0])]
    if options.transpose:
        return _transposed(rows, options)
    if not header:
        return (
            _from_first_row(rows, options.first_row)
            if options.first_row
            else Placed(_with_short_header_fitted(rows) if sheet.separator == " " else rows)
        )
    names, body = _header_and_body(rows, header, options.first_row)
    titles = [row for row in rows if row[0] < (names or body)[0][0]]
    if not names:
        names = [(0, [str(k + 1) for k in range(max(len(cells) for _, cells in body))])]
    elif len(names) == 1:
        names, body = _fitted(names, body) or (names, body)
    return Placed([*titles, *names, *body], len(titles) + len(names), len(names))


def row_of_dates(rows: list[Row]) -> int | None:
    """The number of an early row that is mostly dates in order, if there is one."""
    for line, cells in rows[:_TOP_ROWS]:
        stamps = [stamp for cell in cells if (stamp := parse_date(cell))]
        if len(stamps) > max(2, sum(map(bool, cells)) // 2 - 1):
            in_each_order = ([each.in_order(order) for each in stamps] for order in ("dmy", "mdy"))
            if any(sorted({*dates}) in (dates, dates[::-1]) for dates in in_each_order):
                return line
    return None


def _from_first_row(rows: list[Row], first_row: int) -> Placed:
    """Rows of numbers that it leaves out must not pass for the header."""
    _, body = _header_and_body(rows, [NO_HEADER], first_row)
    above = [row for row in rows if row[0] < first_row]
    while above and _has_data(above[-1][1]):
        above.pop()
    return Placed(above + body, len(above))


def _header_and_body(
    rows: list[Row], header: list[int], first_row: int | None
) -> tuple[list[Row], list[Row]]:
    """By default the body starts at the first row below the header that has a number."""
    names = [row for row in rows if row[0] in header]
    if header != [NO_HEADER] and len(names) < len(header):
        raise TableNotFound(f"header_row: there is no such row with text: {max(header)}")
    below = [row for row in rows if row[0] > max(header) and row[0] >= (first_row or 0)]
    first = next((k for k, (_, cells) in enumerate(below) if _has_data(cells)), None)
    if first is None:
        raise TableNotFound("header_row, first_row and last_row leave no rows of numbers")
    return names, below[0 if first_row else first :]


def _has_data(cells: list[str]) -> bool:
    return any(map(is_number, cells)) or parse_date(cells[0]) is not None


def _transposed(rows: list[Row], options: ReadOptions) -> Placed:
    """The first or the given column names the assets. A row's number is now its column's."""
    header = options.header_row or [row_of_dates(rows) or 0]
    if len(header) > 1 or not (header[0] or options.header_row):
        raise TableNotFound(f"found no one row of dates to transpose; set {option('header_row')}")
    dates, body = _header_and_body(rows, header, options.first_row)
    table = [cells for _, cells in (*dates, *body)]
    check_limit("the table", len(table) * max(map(len, table)), "stored numbers")
    columns = enumerate(map(list, zip_longest(*table, fillvalue="")), 1)
    columns_as_rows = [(number, cells) for number, cells in columns if any(cells)]
    if parse_date(columns_as_rows[0][1][0]) or not any(
        map(str.isalpha, "".join(columns_as_rows[0][1]))
    ):
        return Placed(columns_as_rows)
    names, *others = columns_as_rows
    if options.asset_column:
        wanted = options.asset_column.casefold()
        if not (named := [row for row in columns_as_rows if row[1][0].casefold() == wanted]):
            raise TableNotFound(f"asset_column: there is no column {options.asset_column!r}")
        names = named[0]
    is_data = [parse_date(cells[0]) or (not dates and _has_data(cells)) for _, cells in others]
    first = next((k for k, each in enumerate(is_data) if each), 0)  # codes may stand between
    return Placed([names, *others[first:]], 1, 1)


def _with_short_header_fitted(rows: list[Row]) -> list[Row]:
    """Only where spaces part the cells. Elsewhere a cell too many has other causes too."""
    first = next((k for k, (_, cells) in enumerate(rows[:_TOP_ROWS]) if _has_data(cells)), 0)
    has_index_name = first > 1 and len(rows[first - 1][1]) == 1  # as pandas prints it
    header = first - 1 - has_index_name
    if header < 0 or len(rows[header][1]) < 2:
        return rows
    names, body = _fitted([rows[header]], rows[first:]) or (None, None)
    return [*rows[:header], *names, *body] if names and body else rows


def _fitted(names: list[Row], body: list[Row]) -> tuple[list[Row], list[Row]] | None:
    """R and pandas leave out the name above the rows' own names. None if this is no such table."""
    [(line, header)] = names
    if any(DATE_NAME.search(name) for name in header[:1]) and not parse_date(
        cell_at(body[0][1], 1)
    ):
        return None
    if width_of(body[0][1]) > len(header) + 1:
        body = [(number, _with_times_joined(cells)) for number, cells in body]
    widths = {len(cells) for _, cells in body[:_TOP_ROWS] if any(map(is_number, cells[1:]))}
    if widths == {len(header) + 1} and any(cells[-1] for _, cells in body[:_TOP_ROWS]):
        return [(line, ["", *header])], body
    return None


def _with_times_joined(cells: list[str]) -> list[str]:
    """Where spaces part the cells, they also part a date from its time."""
    joined: list[str] = []
    for cell in cells:
        if joined and _TIME_OF_DAY.fullmatch(cell):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined
