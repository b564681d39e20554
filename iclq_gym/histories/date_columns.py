"""Rewrites dates that no single cell shows plainly: over several columns, or in a given format."""

import datetime as dt
import re
from functools import partial
from itertools import pairwise

from iclq_gym.errors import suggestion
from iclq_gym.formats.numerals import is_number, parse_number
from iclq_gym.formats.tables import cell_at
from iclq_gym.histories.dates import DATE_NAME, parse_date, time_of_day
from iclq_gym.histories.fields import bare
from iclq_gym.histories.options import NO_DATES, ReadOptions, TableNotFound, option
from iclq_gym.histories.placement import Placed

_TOP_ROWS = 200  # in which the names are looked for
_PIECES = {  # of a date, in order, with the names that their columns have
    "year": ("year", "yr", "yyyy"),
    "quarter": ("quarter", "qtr"),
    "month": ("month", "mon", "mo", "mm"),
    "day": ("day", "dd"),
    "time": ("time",),
}
_PIECE_OF = {name: piece for piece, names in _PIECES.items() for name in names}
_DIGITS_IN_ORDER = {
    "dmy": {6: "%d%m%y", 8: "%d%m%Y"},
    "mdy": {6: "%m%d%y", 8: "%m%d%Y"},
    "ymd": {6: "%y%m%d"},
}


def with_plain_dates(placed: Placed, options: ReadOptions) -> tuple[Placed, int | None]:
    """The rows with each date in one cell that `parse_date` reads, and its column if known."""
    if options.date_column == [NO_DATES]:
        return placed, None
    placed = placed._replace(rows=[(line, list(cells)) for line, cells in placed.rows])
    header, columns = _named_columns(placed, options) or _year_and_month(placed) or (None, [])
    start = placed.start if header is None else max(placed.start, header + 1)
    if header is not None and len(columns) > 1:
        _join(placed, header, columns, options.date_format)
    column = columns[0] if columns else None
    named = (
        k
        for _, cells in placed.rows[:_TOP_ROWS]
        for k, name in enumerate(cells)
        if bare(name) == "date"
    )
    _restore_octobers(
        [cells for _, cells in placed.rows[start:]], next(named, 0) if column is None else column
    )
    if options.date_format or options.date_order:
        column = _apply_format(placed, start, column, options)
    return placed, column


def _named_columns(placed: Placed, options: ReadOptions) -> tuple[int, list[int]] | None:
    """The first row that has the names in `date_column`, and their columns."""
    if not (given := options.date_column):
        return None
    first = placed.start - (placed.header_rows or placed.start)
    top = list(enumerate(placed.rows[: placed.start or _TOP_ROWS]))[first:]
    for wanted in (given, given[0].split(",")):  # as the command passes several
        wanted = [name.strip().casefold() for name in wanted]
        for position, (_, cells) in top:
            names = [cell.casefold() for cell in cells]
            if len({*wanted} & {*names}) == len(wanted) >= len(given):
                return position, [names.index(name) for name in wanted]
    hint = suggestion(
        given[0],
        [cell for _, (_, cells) in top[:10] for cell in cells if cell and not is_number(cell)],
    )
    raise TableNotFound(
        f"date_column: no row has the names {', '.join(given)}. {hint} With "
        f"{option('header_row', '0')}, the columns are named 1, 2, 3 and so on"
    )


def _year_and_month(placed: Placed) -> tuple[int, list[int]] | None:
    """A header with such names, and with no column of whole dates beside them."""
    rows = placed.rows[:_TOP_ROWS]
    for position, ((_, names), (_, below)) in enumerate(pairwise(rows)):
        pieces = {_PIECE_OF.get(bare(name)): k for k, name in enumerate(names)}
        if "year" not in pieces or not pieces.keys() & {"month", "quarter"}:
            continue
        if any("date" in name.lower() for name in names) or any(
            (stamp := parse_date(cell)) and not stamp.is_plain_number for cell in below
        ):
            return None
        unused = {None, "quarter" if "month" in pieces else "day"}
        return position, [k for piece, k in pieces.items() if piece not in unused]
    return None


def _join(placed: Placed, header: int, columns: list[int], date_format: str | None) -> None:
    """Into the first of the columns; the others become blank."""
    names = placed.rows[header][1].copy()
    pieces = [_PIECE_OF.get(bare(names[k])) for k in columns]
    for _, cells in placed.rows[header:]:
        texts = [cell_at(cells, k).removesuffix(".0") for k in columns]
        if cells == names:
            date = "Date"
        elif not any(map(is_number, cells[1:])) or (texts[0].isalpha() and pieces[0] == "year"):
            continue  # a remark, or a row of totals
        else:
            date = " ".join(texts) if date_format else _one_date(texts, pieces)
        cells += [""] * (max(columns) + 1 - len(cells))
        for k in columns:
            cells[k] = date if k == columns[0] else ""


def _one_date(texts: list[str], pieces: list[str | None]) -> str:
    """Pieces whose names are unknown stay in the order given."""
    pairs = list(zip(pieces, texts, strict=True))
    if all(pieces):
        pairs.sort(key=lambda pair: list(_PIECES).index(pair[0] or ""))
    has_time = pairs[-1][0] == "time" or ":" in pairs[-1][1]
    time = time_of_day(pairs.pop()[1]) if has_time else ""
    if not all(text for _, text in pairs):
        return "(incomplete: " + " ".join(texts) + ")" if any(texts) else ""
    date = "-".join(
        f"q{text[-1]}" if piece == "quarter" else text.zfill(2) for piece, text in pairs
    )
    return f"{date} {time or ''}".strip()


def _restore_octobers(body: list[list[str]], column: int) -> None:
    """Among months written as 1871.09 and 1871.11, a spreadsheet has cut 1871.10 to 1871.1."""
    hundredths = {}
    for position, cells in enumerate(body):
        text = cell_at(cells, column).replace(",", ".")
        if "." in text and 1700 < (number := parse_number(text, ".") or 0) < 2200:
            hundredths[position] = round(100 * number, 6)
            if hundredths[position] % 100 not in range(1, 13):
                return
    if any(each % 10 for each in hundredths.values()):
        for position, each in hundredths.items():
            body[position][column] = f"{each / 100:.2f}"


def _apply_format(
    placed: Placed, start: int, column: int | None, options: ReadOptions
) -> int | None:
    """To the given column, or else to the first that it fits. It returns that column."""
    body, read = placed.rows[start:], partial(_in_format, options=options)
    width = max((len(cells) for _, cells in body[:_TOP_ROWS]), default=0)
    for k in range(width) if column is None else [column]:
        top = [cell_at(cells, k) for _, cells in placed.rows[:_TOP_ROWS]]
        texts = [text for text in top if re.search(r"\d", text)]
        if not options.date_format:  # an order alone serves dates that are nothing but digits
            is_named = k in (0, column) or any(text and DATE_NAME.search(text) for text in top)
            if not is_named or all(parse_date(text) for text in texts if read(text)):
                continue
        if 2 * sum(read(text) is not None for text in texts) >= len(texts) > 0:
            for line, cells in body:
                if date := read(text := cell_at(cells, k)):
                    cells[k] = date
                elif parse_date(text) and sum(map(is_number, cells)) > is_number(text):
                    raise TableNotFound(
                        f"line {line}: {text!r} is in another format than the other dates. Mend "
                        f"it, or leave it out with {option('first_row')} or {option('last_row')}"
                    )
            return k
    if options.date_format:
        raise TableNotFound(
            f"date_format: {options.date_format!r} fits no column of dates. It is as for strptime, "
            "with a space between the cells of several columns"
        )
    return column


def _in_format(text: str, options: ReadOptions) -> str | None:
    """The date in ISO's form, by the given format, or by the given order of bare digits."""
    date_format, time = options.date_format, ""
    if not date_format:
        digits, _, time = text.partition(" ")
        text = digits.zfill(len(digits) + len(digits) % 2)  # a spreadsheet drops a leading zero
        date_format = _DIGITS_IN_ORDER[options.date_order or "ymd"].get(len(text), "")
    try:
        date = dt.datetime.strptime(text, date_format).replace(tzinfo=None)
    except (ValueError, re.error):
        return None
    return f"{str(date).removesuffix(' 00:00:00')} {time}".strip() if text else None
