"""Gaps, progress bars and JSON. Users' text is never read as markup."""

import json
import math
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from iclq_baselines.text import number, percent, print_table

FORMAT_VERSION = 1


def print_note(text: str) -> None:
    """A remark beside the result, on standard error."""
    print(text, file=sys.stderr)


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
    print_table(["policy", "cost", "optimal cost", "gap", "95% interval", "method"], rows)
    for note in dict.fromkeys(notes):
        print(note)
