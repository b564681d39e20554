"""Rewrites dates that no single cell shows plainly: over several columns, or in a given format."""

import datetime as dt
import re
from itertools import pairwise

from iclq_gym.formats.numerals import is_number, parse_number
from iclq_gym.formats.tables import Row, cell_at, width_of
from iclq_gym.histories.dates import DATE_NAME, parse_date, piece_named, with_time
from iclq_gym.histories.options import (
    BY_NUMBERS,
    NO_DATES,
    NoDates,
    ReadOptions,
    TableNotFound,
    option,
)
from iclq_gym.histories.placement import Placed

_TOP_ROWS = 200  # in which a guess is tried
_JOINED = "Date"  # the name of a column that was made of several
_DIGITS_IN_ORDER = {
    "dmy": {6: "%d%m%y", 8: "%d%m%Y"},
    "mdy": {6: "%m%d%y", 8: "%m%d%Y"},
    "ymd": {6: "%y%m%d"},
}


def with_plain_dates(placed: Placed, options: ReadOptions) -> tuple[Placed, str | None]:
    """The rows with each date in one cell that `parse_date` reads, and its column's given name."""
    if options.date_column == [NO_DATES]:
        return placed, None
    rows = [(line, list(cells)) for line, cells in placed.rows]
    header, name = placed.start - 1, None
    columns: list[int] = []
    if options.date_column:
        header, columns = _named_columns(placed, options.date_column)
    elif found := _year_and_month(rows):
        header, columns = found
    if len(columns) > 1:
        _join(rows[header:], columns, options.date_format)
    if options.date_column:
        name = rows[header][1][columns[0]]
    body = rows[max(placed.start, header + 1) :]
    named = columns[:1] or _columns_named_as_dates(rows)
    _restore_octobers(body, (named or [0])[0])
    if options.date_format:
        width = max((len(cells) for _, cells in body[:_TOP_ROWS]), default=0)
        if not any(_apply_format(body, k, options) for k in columns[:1] or range(width)):
            raise NoDates(
                f"date_format: {options.date_format!r} fits no column of dates. It is as for "
                "strptime, with a space between the cells of several columns"
            )
    elif options.date_order:
        _apply_format(body, (named or [0])[0], options)
    return placed._replace(rows=rows), name


def _named_columns(placed: Placed, given: list[str]) -> tuple[int, list[int]]:
    """The first row that has all these names, and their columns."""
    positions = range(placed.start or len(placed.rows))[-(placed.header_count or 0) :]
    # The command passes several as one text, but a name may have a comma too.
    for wanted in [given] if given[1:] else [given, given[0].split(",")]:
        wanted = [name.strip().casefold() for name in wanted]
        for position in positions:
            names = [cell.casefold() for cell in placed.rows[position][1]]
            if len({*wanted} & {*names}) == len(wanted):
                return position, [names.index(name) for name in wanted]
    raise NoDates(f"date_column: no row has the names {', '.join(given)}; {BY_NUMBERS}")


def _columns_named_as_dates(rows: list[Row]) -> list[int]:
    names = (pair for _, cells in rows[:_TOP_ROWS] for pair in enumerate(cells))
    return [k for k, name in names if re.fullmatch(r"\W*(date|datum|fecha)\W*", name, re.I)]


def _year_and_month(rows: list[Row]) -> tuple[int, list[int]] | None:
    """The first table's header, if such columns make its dates and no other column has them."""
    for position, ((_, names), (_, below)) in enumerate(pairwise(rows[:_TOP_ROWS])):
        if any(map(is_number, names)) and any(map(is_number, below)):
            return None
        column_of = {piece: k for k, name in enumerate(names) if (piece := piece_named(name))}
        if "year" not in column_of or not column_of.keys() & {"quarter", "month", "week"}:
            continue
        for k, cell in enumerate(below):
            is_named = k not in column_of.values() and DATE_NAME.search(cell_at(names, k) or "-")
            if (stamp := parse_date(cell)) and (is_named or not stamp.is_plain_number):
                return None
        texts = [cell_at(below, k) for k in column_of.values()]
        if parse_date(_one_date(texts, [*column_of])):
            return position, [*column_of.values()]
    return None


def _join(rows: list[Row], columns: list[int], date_format: str | None) -> None:
    """Into the first of the columns, from a header down to any other; the rest become blank."""
    names = rows[0][1].copy()
    pieces = [piece_named(names[k]) for k in columns]
    year = ""
    for _, cells in rows:
        texts = [cell_at(cells, k).removesuffix(".0") for k in columns]
        if "year" in pieces and any(texts):  # it may stand only where it changes
            at = pieces.index("year")
            year = texts[at] = texts[at] or year
        if cells == names:
            date = _JOINED
        elif width_of(cells) > 1 and not any(map(is_number, cells)) and not parse_date(texts[0]):
            return
        elif year[:1].isalpha() or not any(map(re.compile(r"\d").search, texts)):
            continue  # a remark, or a row of totals
        else:
            date = " ".join(texts) if date_format else _one_date(texts, pieces)
        cells += [""] * (max(columns) + 1 - len(cells))
        for k in columns:
            cells[k] = date if k == columns[0] else ""


def _one_date(texts: list[str], pieces: list[str | None] | list[str]) -> str:
    """Pieces whose names are unknown stay in the order given."""
    texts = [text.removesuffix(".0") for text in texts]
    if not all(texts):
        return f"({' '.join(texts).strip()} in part)"
    if not all(pieces):
        has_time = pieces[-1] == "time" or ":" in texts[-1]
        date = "-".join(text.zfill(2) for text in texts[: len(texts) - has_time])
        return with_time(date, texts[-1]) if has_time else date
    given = {piece: text.zfill(2) for piece, text in zip(pieces, texts, strict=True)}
    if "month" in given:
        date = "-".join(given[piece] for piece in ("year", "month", "day") if piece in given)
    elif "week" in given:
        date = _in_format(f"{given.get('year')} {given['week']} 5", "%G %V %u") or "(no such week)"
    elif "quarter" in given:
        date = f"{given.get('year')}-q{given['quarter'][-1]}"
    else:  # a whole date under such a name, beside its time
        date = given.get("day", "")
    time = f"{given['hour']}:{given.get('minute', '00')}" if "hour" in given else given.get("time")
    return with_time(date, time) if time else date


def _restore_octobers(body: list[Row], column: int) -> None:
    """Among months written as 1871.09 and 1871.11, a spreadsheet has cut 1871.10 to 1871.1."""
    hundredths = {}
    for position, (_, cells) in enumerate(body):
        text = cell_at(cells, column).replace(",", ".")
        if "." in text and 1700 < (number := parse_number(text, ".") or 0) < 2200:
            hundredths[position] = round(100 * number, 6)
            if hundredths[position] % 100 not in range(1, 13):
                return
    if any(each % 10 for each in hundredths.values()):
        for position, each in hundredths.items():
            body[position][1][column] = f"{each / 100:.2f}"


def _apply_format(body: list[Row], column: int, options: ReadOptions) -> bool:
    """Whether it fits most of the column, whose dates are then rewritten.

    An order alone serves bare digits that are no dates otherwise.
    """

    def read(text: str) -> str | None:
        if options.date_format:
            return _in_format(text, options.date_format)
        return _from_digits(text, options.date_order or "ymd")

    top = (cell_at(cells, column) for _, cells in body[:_TOP_ROWS])
    texts = [text for text in top if re.search(r"\d", text)]
    fitting = [text for text in texts if read(text)]
    if not 2 * len(fitting) >= len(texts) > 0:
        return False
    if not options.date_format and all(map(parse_date, fitting)):
        return False
    for line, cells in body:
        if date := read(text := cell_at(cells, column)):
            cells[column] = date
        elif parse_date(text) and sum(map(is_number, cells)) > is_number(text):
            raise TableNotFound(
                f"line {line}: {text!r} is in another format than the other dates. Mend it, or "
                f"leave it out with {option('first_row')} or {option('last_row')}"
            )
    return True


def _from_digits(text: str, order: str) -> str | None:
    digits, _, time = text.partition(" ")
    digits = digits.zfill(len(digits) + len(digits) % 2)  # a spreadsheet drops a leading zero
    date_format = _DIGITS_IN_ORDER[order].get(len(digits))
    date = _in_format(digits, date_format) if date_format else None
    return with_time(date, time) if date and time else date


def _in_format(text: str, date_format: str) -> str | None:
    """The date in ISO's form, if the text fits."""
    try:
        return str(dt.datetime.strptime(text, date_format).replace(tzinfo=None))
    except (ValueError, re.error):
        return None
