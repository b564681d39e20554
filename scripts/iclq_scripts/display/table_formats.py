"""A table, given as rows with the header first, in CSV, Markdown and LaTeX. Text stays text."""

import csv
import io
import re
import textwrap
from collections.abc import Sequence
from typing import Any

from iclq_baselines.text import side_by_side

FORMAT_VERSION = 1
Rows = Sequence[Sequence[Any]]
_PAGE_WIDTH, _PAGE_ROWS = 68, 36  # characters and rows that LaTeX's article holds at 10 points

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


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
    """Tabulars that need the booktabs package: as many as it takes for each to fit a page."""
    header, *body = ([_one_line(cell) for cell in row] for row in rows)
    # A heading breaks at its spaces where that makes its column narrower.
    widths = [
        max(map(len, [*name.split(), *cells])) for name, *cells in zip(header, *body, strict=True)
    ]
    headings = [
        textwrap.wrap(name, width, break_on_hyphens=False)
        for name, width in zip(header, widths, strict=True)
    ]
    return "\n".join(
        _tabular([headings[k] for k in columns], [[row[k] for k in columns] for row in page])
        for columns in side_by_side(widths, repeated=1, widest=_PAGE_WIDTH)
        for page in (body[k : k + _PAGE_ROWS] for k in range(0, max(len(body), 1), _PAGE_ROWS))
    )


def _tabular(headings: list[list[str]], body: list[list[str]]) -> str:
    """Each heading is a list of lines."""
    depth, escape = max(map(len, headings)), str.maketrans(_LATEX)
    header = zip(*([""] * (depth - len(lines)) + lines for lines in headings), strict=True)
    head, main = (
        [" & ".join(cell.translate(escape) for cell in row) + r" \\" for row in rows]
        for rows in (header, body)
    )
    begin = rf"\begin{{tabular}}{{l{'r' * (len(headings) - 1)}}}"
    return "\n".join(
        [begin, r"\toprule", *head, r"\midrule", *main, r"\bottomrule", r"\end{tabular}", ""]
    )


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
