"""Tables, progress bars and JSON. Users' text is never read as markup."""

import json
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any

from rich import box
from rich.console import Console
from rich.measure import Measurement
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table

_SHOWN_AS_ZERO = 1e-9  # a smaller gap is rounding
_MOST_IN_FULL = 1e4  # a larger gap is shown with an exponent
FORMAT_VERSION = 1


def print_note(text: str) -> None:
    """A remark beside the result, on standard error."""
    print(text, file=sys.stderr)


def show_table(header: Sequence[str], rows: Iterable[Sequence[Any]], labels: int = 1) -> None:
    """The first `labels` columns are text. A table is never cut to the terminal's width."""
    console = Console(markup=False, highlight=False, emoji=False)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for position, name in enumerate(header):
        table.add_column(name, justify="left" if position < labels else "right", no_wrap=True)
    for row in rows:
        table.add_row(*map(str, row))
    console.width = Measurement.get(console, console.options.update_width(10_000), table).maximum
    console.print(table)


def show_json(document: dict[str, Any]) -> None:
    print(to_json(document))


def to_json(document: dict[str, Any]) -> str:
    return json.dumps(strict({"format_version": FORMAT_VERSION} | document), allow_nan=False)


def strict(value: Any) -> Any:
    """Plain lists and dicts, with None for each number that is not finite."""
    if hasattr(value, "tolist"):
        return strict(value.tolist())
    if isinstance(value, dict):
        return {key: strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [strict(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """On standard error, as is anything that users' code prints meanwhile."""
    text = TextColumn("{task.description}", markup=False)
    columns = (text, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    console = Console(stderr=True)
    bar = Progress(
        *columns, console=console, redirect_stdout=False, disable=not console.is_terminal
    )
    with redirect_stdout(sys.stderr), bar:
        yield bar


def percent(share: float | None) -> str:
    """A gap with three digits; None and infinity are "inf"."""
    if share is None or math.isinf(share):
        return "inf"
    if abs(share) < _SHOWN_AS_ZERO:
        return "0%"
    return f"{100 * share:,.0f}%" if 1 <= share < _MOST_IN_FULL else f"{100 * share:.3g}%"


def number(value: float | None) -> str:
    return "inf" if value is None else f"{value:.6g}"


def show_gaps(named: Iterable[tuple[str, dict[str, Any]]]) -> None:
    """Results of measure_gap, as their dicts."""
    rows, notes = [], []
    for name, result in named:
        shown = percent if result["relative"] else number
        interval = f"{shown(result['low'])} to {shown(result['high'])}"
        costs = map(number, (result["cost"], result["optimal_cost"]))
        rows.append([name, *costs, shown(result["gap"]), interval, result["method"]])
        if result["gap"] is None and result["growth_rate"]:
            notes.append(
                f"{name} is not mean-square stable: "
                f"E[x^2] grows by a factor of {result['growth_rate']:.6g} a step."
            )
        if not result["relative"]:
            notes.append("The optimal cost is 0, so the gap shown is the excess cost itself.")
    show_table(["policy", "cost", "optimal cost", "gap", "95% interval", "method"], rows)
    for note in dict.fromkeys(notes):
        print(note)
