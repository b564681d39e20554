"""Finds the tables in a file, among its titles, notes and footers."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise, zip_longest

from iclq_gym.formats.numerals import is_number, parse_number
from iclq_gym.formats.tables import Row, cell_at, is_comment, width_of
from iclq_gym.histories.cells import is_missing
from iclq_gym.histories.dates import DATE_NAME, parse_date, piece_named, with_time
from iclq_gym.histories.fields import field_of
from iclq_gym.histories.options import NO_DATES, NoDates, ReadOptions, TableNotFound, option
from iclq_gym.histories.placement import Placed, row_of_dates

_LONGEST_RISE = 12  # rows
_LABEL_OF_TOTAL = re.compile(r"\D*|\d{4}\W{1,3}\d{4}")  # words, or a span of years
_YEAR = re.compile(r"(18|19|20)\d\d")
_SAMPLE = 50  # cells of a column


@dataclass
class RowBlock:
    """Rows of data, with the rows of text above them."""

    above: list[Row]
    date_column: int | None
    rows: list[Row] = field(default_factory=list)
    header_count: int | None = None  # of those above, if the options say so

    def column(self, index: int | None) -> list[str]:
        return [cell_at(cells, index) for _, cells in self.rows]

    @property
    def dates(self) -> list[str]:
        """Where dates repeat, a column of times beside them belongs to them."""
        dates, beside = self.column(self.date_column), (self.date_column or 0) + 1
        times = self.column(beside)
        is_named = any(piece_named(cell_at(level, beside)) == "time" for level in self.header)
        is_time = re.fullmatch(r"\d\d?(:\d\d)+", times[0]) or (is_named and times[0].isdecimal())
        if len({*dates}) < len(dates) and dates[0] and is_time:
            return [with_time(date, time) for date, time in zip(dates, times, strict=True)]
        return dates

    @property
    def header(self) -> list[list[str]]:
        """The rows of column names: one, or a row of fields and a row of tickers."""
        if self.header_count:
            return [cells for _, cells in self.above[-self.header_count :]]
        width = Counter(width_of(cells) for _, cells in self.rows[:200]).most_common(1)[0][0]
        header: list[list[str]] = []
        for _, cells in reversed(self.above[-4:]):
            others = [cell for k, cell in enumerate(cells) if k != self.date_column]
            if not any(others) and not header:
                continue  # pandas puts the index's name on a row of its own
            if header and all(map(field_of, [*others, *header[0][1:]])):
                continue  # the same fields in other words
            if (
                (header and not _is_upper_level(cells, header[0]))
                or len(cells) < min(width, 2)
                or not any(others)
            ):
                break
            header.insert(0, cells)
            if len(header) == 2:
                break
        return header


def is_counter(cells: list[str]) -> bool:
    """Whether the cells only count, as 7, 8, 9 and T1, T2, T3 do."""
    numbers = [int(m[1]) for cell in cells if (m := re.fullmatch(r"[A-Za-z_ ]*(\d{1,9})", cell))]
    return len(numbers) == len(cells) > 2 and all(b == a + 1 for a, b in pairwise(numbers))


def is_clock(cells: list[str]) -> bool:
    """Whether they count, or rise at every row for longer than a price would."""
    numbers = [parse_number(cell, ".") or 0.0 for cell in cells]
    return is_counter(cells) or (len(cells) > _LONGEST_RISE and numbers == sorted({*numbers}))


def _is_upper_level(cells: list[str], lower: list[str]) -> bool:
    """Whether two rows name the columns together, as they do when one has fields like Close."""
    has_fields = [sum(field_of(cell) is not None for cell in row[1:]) for row in (cells, lower)]
    names = [cell for cell in lower[1:] if cell]
    is_repeating = len(set(names)) < len(names)
    is_needed = any(has_fields) or is_repeating
    # A row may end at its last text, though the last group's name spans more.
    is_wide = len(cells) >= width_of(lower) or (is_repeating and not cells[0])
    is_single = sum(map(bool, cells)) == 1 and not has_fields[0]
    return is_needed and width_of(cells) > 1 and is_wide and not is_single


def find_blocks(
    placed: Placed, date_name: str | None, options: ReadOptions
) -> tuple[list[RowBlock], list[int]]:
    """A sheet's tables, and the lines of text passed over. The dates' column may be named."""
    if date_name is None and (undated := _undated_block(placed, options)):
        return [undated], []
    return _dated_blocks(placed, date_name)


def _undated_block(placed: Placed, options: ReadOptions) -> RowBlock | None:
    """The rows of numbers, unless something among them may be a date or a name."""
    rows = placed.rows
    data = [k for k, (_, cells) in enumerate(rows) if any(map(is_number, cells[1:] or cells))]
    data = [k for k in data if k >= placed.start]
    if data[:1] == [0] and data[1:] and _are_codes(rows[0][1], rows[data[1]][1]):
        del data[0]
    while data[1:] and rows[data[-1]][1][0].isalpha() and not rows[data[0]][1][0].isalpha():
        del data[-1]  # such as "Mean"
    if not data:
        return None
    above = rows[: placed.start if placed.header_count else data[0]]
    block = RowBlock(above, None, rows[data[0] : data[-1] + 1], placed.header_count)
    if options.date_column == [NO_DATES]:
        return block
    columns = range(len(block.rows[0][1]))
    return None if any(_may_place_rows(block, k, options) for k in columns) else block


def _are_codes(cells: list[str], below: list[str]) -> bool:
    """Whether a row names its columns by whole numbers, which the next row does not go on from."""
    pairs = [
        (cell, parse_number(c, ".") or 0) for cell, c in zip(cells, below, strict=False) if cell
    ]
    if not all(cell.isdecimal() for cell, _ in pairs) or len({*cells}) < len(cells):
        return False
    return sum(not 0.5 < value / max(int(cell), 1) < 2 for cell, value in pairs) > len(pairs) / 2


def _may_place_rows(block: RowBlock, column: int, options: ReadOptions) -> bool:
    """Whether a column may give each row its date or its asset."""
    cells = [cell for cell in block.column(column) if not is_missing(cell, options)]
    if column == 0 and is_clock(cells):
        return all(map(parse_date, cells))
    names = filter(None, (cell_at(level, column) for level in block.header))
    if any(DATE_NAME.search(name) or field_of(name) == "name" for name in names):
        return True
    sample = cells[:: len(cells) // _SAMPLE + 1]
    if not all(map(is_number, sample)) or (column == 0 and is_clock(cells[::-1])):
        return True
    may_be_prices = all(len(cell) < 6 for cell in sample) and sorted(cells) not in (
        cells,
        cells[::-1],
    )
    return not may_be_prices and 2 * sum(bool(parse_date(c)) for c in sample) > len(sample)


def _dated_blocks(placed: Placed, date_name: str | None) -> tuple[list[RowBlock], list[int]]:
    blocks: list[RowBlock] = []
    pending = placed.rows[: placed.start]
    passed: list[int] = []
    block: RowBlock | None = None
    for line, cells in placed.rows[placed.start :]:
        if block is not None and parse_date(cell_at(cells, block.date_column)):
            if pending and _starts_a_table(pending, block):
                block = RowBlock(pending, block.date_column)
                blocks.append(block)
            elif pending:
                passed += _stray_lines(pending, block)
        elif (column := _first_date_column(cells, pending, date_name)) is not None and (
            block is None or (pending and _starts_a_table(pending, block))
        ):
            block = (
                _first_block(pending, column, cells, placed)
                if block is None
                else RowBlock(pending, column)
            )
            blocks.append(block)
        else:
            pending.append((line, cells))
            continue
        block.rows.append((line, cells))
        pending = []
    if not blocks:
        raise _no_dates(placed.rows)
    passed += _stray_lines(pending, blocks[-1], is_footer=True)
    # A lone dated line above a real table, such as "Exported, 2024-01-31", is part of its title.
    tables = [block for block in blocks if len(block.rows) > 1] or blocks
    return tables, passed


def _first_block(above: list[Row], column: int, first_cells: list[str], placed: Placed) -> RowBlock:
    """A first row whose date is unreadable must not pass for a title or a header."""
    block = RowBlock(
        above[: placed.start] if placed.start else above, column, [], placed.header_count
    )
    doubtful = (
        above[placed.start :]
        if placed.start
        else [
            (line, cells)
            for line, cells in above[-1:]
            if len(cells) == len(first_cells)
            and any(re.search(r"\d[.,]\d", c) for c in cells if is_number(c))
        ]
    )
    _stray_lines(doubtful, block)
    return block


def _no_dates(rows: list[Row]) -> NoDates:
    if not any(re.search(r"\d", cell) for _, cells in rows[1:] for cell in cells):
        return NoDates("it has no rows with a date or a number, only a header or other text")
    if row_of_dates(rows):
        return NoDates("found no column of dates")  # the reader adds the advice
    message = (
        "found no rows with a date and a number; dates like 2024-01-31, 31/01/2024, Jan 31 2024 or "
        f"202401 are understood. For others set {option('date_format')}, or for digits alone "
        f"{option('date_order')}; and name their one or more columns with {option('date_column')}. "
        f"If the cells are not told apart, set {option('separator')}"
    )
    columns = zip_longest(*(cells for _, cells in rows[-_SAMPLE:]), fillvalue="")
    has_years = any(
        2 * sum(bool(_YEAR.fullmatch(cell)) for cell in each) > len(each) for each in columns
    )
    return NoDates(
        message if has_years else f"{message}. Without dates, set {option('date_column', NO_DATES)}"
    )


def _first_date_column(cells: list[str], above: list[Row], name: str | None) -> int | None:
    """Where this row has its date, if it is the first row of a table."""
    if name is not None:
        named = (
            k
            for _, row in above[-3:]
            for k, each in enumerate(row)
            if each.casefold() == name.casefold()
        )
        column = next(named, None)
        return column if parse_date(cell_at(cells, column)) else None
    names = above[-1][1] if above else []
    found = []
    for column, cell in enumerate(cells):
        if stamp := parse_date(cell):
            is_named = column < len(names) and bool(DATE_NAME.search(names[column]))
            follows_names = len(cell) == len("YYYYMMDD") and not any(map(is_number, cells[:column]))
            if is_named or column == 0 or follows_names or not stamp.is_plain_number:
                found.append((stamp.is_plain_number, not is_named, len(cell) < 6, column))
    if not found or not (above or any(is_number(cell) for cell in cells[1:])):
        return None
    return min(found)[-1] if len(cells) > 1 else None


def _starts_a_table(pending: list[Row], block: RowBlock) -> bool:
    """Whether these lines end in a header. The same header again, alone, is a page break."""
    cells = pending[-1][1]
    if len(pending) == 1 and block.above and cells == block.above[-1][1]:
        return False
    words = [cell for cell in cells if cell and not is_number(cell)]
    is_text = len(words) == sum(map(bool, cells)) and not is_comment(cells)
    is_like_data = block.above and len(cells) == len(block.rows[0][1]) and is_number(cells[-1])
    is_title = len(block.rows) == 1 and not (is_like_data or block.header_count)
    return is_title or (is_text and width_of(cells) > 1)


def _stray_lines(pending: list[Row], block: RowBlock, is_footer: bool = False) -> list[int]:
    """Text may be passed over; a row of numbers whose date is unreadable may not."""
    for line, cells in pending:
        date = cell_at(cells, block.date_column)
        is_total = is_footer and _LABEL_OF_TOTAL.fullmatch(date)
        looks_like_data = any(map(is_number, cells)) and len(cells) > 1 and len(date) < 30
        if looks_like_data and not is_total and not is_comment(cells):
            remedy = f"Mend it, or set {option('date_format')}"
            if not block.rows:
                remedy += (
                    f"; if the table starts after it, set {option('first_row', str(line + 1))}"
                )
            elif is_footer and len(pending) <= max(len(block.rows) // 2, 1):
                remedy += f"; if the table ends before it, set {option('last_row', str(line - 1))}"
            raise TableNotFound(f"line {line}: {date!r} is not a date. {remedy}")
    return [line for line, _ in pending]
