"""Numbers and tables as plain text. Users' text is never read as markup."""

import io
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.measure import Measurement
from rich.table import Table

MOST_IN_FULL = 1e4  # a larger share is shown with an exponent
_SHOWN_AS_ZERO = 1e-9  # a smaller gap is rounding
_WIDEST = 10_000  # characters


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
    """The first `labels` columns are text. A table is never cut to the terminal's width."""
    options: dict[str, Any] = {} if file is None else {"file": file, "force_jupyter": False}
    console = Console(markup=False, highlight=False, emoji=False, **options)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for position, name in enumerate(header):
        table.add_column(name, justify="left" if position < labels else "right", no_wrap=True)
    for row in rows:
        table.add_row(*map(str, row))
    console.width = Measurement.get(console, console.options.update_width(_WIDEST), table).maximum
    console.print(table)


def table_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """What `print_table` prints, in the characters that standard output has."""
    text = io.TextIOWrapper(
        io.BytesIO(), getattr(sys.stdout, "encoding", None) or "utf-8", "replace"
    )
    print_table(header, rows, file=text)
    text.seek(0)
    return text.read()
