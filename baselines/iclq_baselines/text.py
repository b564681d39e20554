"""Numbers and tables as plain text. Users' text is never read as markup."""

import io
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table

MOST_IN_FULL = 1e4  # a larger share is shown with an exponent
_SHOWN_AS_ZERO = 1e-9  # a smaller gap is rounding
_WIDEST = 100  # characters, of a table
_WIDEST_CELL = 30  # in a table that is too wide; longer text goes on in the next line
_PADDING = 3  # between two columns


def percent(share: float | None) -> str:
    """A gap with three digits; None and infinity are "inf"."""
    if share is None or math.isinf(share):
        return "inf"
    if abs(share) < _SHOWN_AS_ZERO:
        return "0%"
    return f"{100 * share:,.0f}%" if 1 <= share < MOST_IN_FULL else f"{100 * share:.3g}%"


def number(value: float | None) -> str:
    """Six digits; None is "inf"."""
    return "inf" if value is None else f"{value:.6g}"


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[Any]], labels: int = 1, file: Any = None
) -> None:
    """The first `labels` columns are text, and name the row.

    A table that would be too wide goes on in another below it, with those columns repeated.
    """
    options: dict[str, Any] = {} if file is None else {"file": file, "force_jupyter": False}
    console = Console(markup=False, highlight=False, emoji=False, width=_WIDEST, **options)
    cells = [list(map(str, row)) for row in rows]
    columns = zip(header, *cells, strict=True)
    widths = [max(cell_len(line) for cell in each for line in cell.split("\n")) for each in columns]
    if sum(widths) + _PADDING * (len(widths) - 1) > _WIDEST:
        widths = [min(width, _WIDEST_CELL) for width in widths]
    for number, shown in enumerate(side_by_side(widths, max(labels, 1), _WIDEST)):
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
        for column in shown:
            side: Any = "left" if column < labels else "right"
            table.add_column(header[column], justify=side, width=widths[column], overflow="fold")
        for row in cells:
            table.add_row(*(row[column] for column in shown))
        if number:
            console.print()
        console.print(table)


def side_by_side(widths: list[int], repeated: int, widest: int) -> list[list[int]]:
    """Share out columns of these widths among tables, each of which repeats the first few."""
    tables = [list(range(min(repeated, len(widths))))]
    for column in range(repeated, len(widths)):
        needed = sum(widths[each] + _PADDING for each in tables[-1]) + widths[column]
        if needed > widest and len(tables[-1]) > repeated:
            tables.append(list(range(repeated)))
        tables[-1].append(column)
    return tables


def table_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """What `print_table` prints, in the characters that standard output has."""
    text = io.TextIOWrapper(
        io.BytesIO(), getattr(sys.stdout, "encoding", None) or "utf-8", "replace"
    )
    print_table(header, rows, file=text)
    text.seek(0)
    return text.read()
