"""A table, given as rows with the header first, in CSV, Markdown and LaTeX. Text stays text."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any

from iclq_scripts.display.latex_tables import column_tabular, page_tabulars

FORMAT_VERSION = 1
Rows = Sequence[Sequence[Any]]


class OneColumn(list[list[str]]):
    """Rows that LaTeX sets as one tabular, in one column of a paper."""


def to_csv(rows: Rows) -> str:
    def inert(cell: Any) -> Any:  # a spreadsheet would run these as formulas
        return "'" + cell if isinstance(cell, str) and re.match(r"\s*[-=+@]|[\t\r]", cell) else cell

    text = io.StringIO()
    versions = ["format_version", *[FORMAT_VERSION] * (len(rows) - 1)]
    lines = ([*map(inert, row), version] for row, version in zip(rows, versions, strict=True))
    csv.writer(text, lineterminator="\n").writerows(lines)
    return text.getvalue()


def to_markdown(rows: Rows) -> str:
    header, *body = ([_plain_markdown(cell) for cell in row] for row in rows)
    # Figures line up on the right, and words on the left.
    has_figures = (any(row[k][:1].isdigit() for row in body) for k in range(1, len(header)))
    rule = ["---", *("---:" if each else "---" for each in has_figures)]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *body))


def to_latex(rows: Rows) -> str:
    """Tabulars that need the booktabs package. A row with a single cell heads those below it."""
    cells = [[_one_line(cell) for cell in row] for row in rows]
    return column_tabular(cells) if isinstance(rows, OneColumn) else page_tabulars(cells)


def _plain_markdown(text: Any) -> str:
    return re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", _one_line(text))


def _one_line(cell: Any) -> str:
    return " ".join(str(cell).split())


def markdown_file(tables: dict[str, Rows], notes: Sequence[str] = ()) -> str:
    paragraphs = (f"{_plain_markdown(note)}\n" for note in notes)
    sections = (f"## {title}\n\n{to_markdown(rows)}" for title, rows in tables.items())
    return "\n".join([f"<!-- format_version: {FORMAT_VERSION} -->\n", *paragraphs, *sections])


def latex_file(tables: dict[str, Rows]) -> str:
    sections = (f"% {title}\n{to_latex(rows)}" for title, rows in tables.items())
    return "\n".join([f"% format_version: {FORMAT_VERSION}\n", *sections])
