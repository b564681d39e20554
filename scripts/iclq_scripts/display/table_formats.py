"""A table, given as rows with the header first, in CSV, Markdown and LaTeX. Text stays text."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any

FORMAT_VERSION = 1
Rows = Sequence[Sequence[Any]]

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
    header, *body = (
        [re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", _one_line(c)) for c in row] for row in rows
    )
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *body))


def to_latex(rows: Rows) -> str:
    """A tabular that needs the booktabs package."""
    escape = str.maketrans(_LATEX)
    header, *body = (
        " & ".join(_one_line(c).translate(escape) for c in row) + r" \\" for row in rows
    )
    begin = rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}"
    lines = [begin, r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""]
    return "\n".join(lines)


def _one_line(cell: Any) -> str:
    return " ".join(str(cell).split())


def markdown_file(tables: dict[str, Rows]) -> str:
    sections = (f"## {title}\n\n{to_markdown(rows)}" for title, rows in tables.items())
    return "\n".join([f"<!-- format_version: {FORMAT_VERSION} -->\n", *sections])


def latex_file(tables: dict[str, Rows]) -> str:
    sections = (f"% {title}\n{to_latex(rows)}" for title, rows in tables.items())
    return "\n".join([f"% format_version: {FORMAT_VERSION}\n", *sections])
