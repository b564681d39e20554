"""Tabulars that fit a page or a column, whatever is in their cells."""

import itertools
from collections.abc import Iterator, Sequence

from iclq_scripts.display.latex_text import printable, source_of, width_of
from iclq_scripts.display.spelling import lines_of

Cells = list[list[str]]  # rows, the header first. One with a single cell heads those below it
# Widths are in ems. A page is that of article at 10 points, less a paragraph's indent.
_PAGE, _PADDING, _PAGE_LINES = 33.0, 1.2, 38
_WIDEST_CELL = 14.5  # so that two fit on a page
# A column is set at 8 points, as the figures' text is. An em is then 8.5 points.
_COLUMN, _COLUMN_PADDING = 3.25 * 72 / 8.5, 0.8
_COLUMN_STYLE = r"\fontsize{8}{10}\selectfont\setlength{\tabcolsep}{0.4em}"
_INDENT = 0.5  # of a name's further lines, which would otherwise look like other names
_LEAST_NAME = 8.0


def page_tabulars(rows: Cells) -> str:
    """As many as it takes for each to fit a page. All repeat the first column."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [min(width, _WIDEST_CELL) for width in _natural_widths(rows)]
    tabulars = []
    for columns in _side_by_side(widths):
        shown = [widths[k] for k in columns]
        header, *body = ([row[k] for k in columns if k < len(row)] for row in rows)
        head = _header_lines(header, shown)
        pages = _pages([_row_lines(row, shown) for row in body], _PAGE_LINES - len(head))
        tabulars += [_tabular(_alignment(shown), head, page) for page in pages]
    return "\n".join(tabulars)


def column_tabular(rows: Cells) -> str:
    """One that fits a column of 3.25 inches. Names are broken before figures are."""
    rows = [[printable(cell) for cell in row] for row in rows]
    name, *figures = _natural_widths(rows)
    room = _COLUMN - _COLUMN_PADDING * len(figures)
    if (excess := sum(figures) + min(name, _LEAST_NAME) - room) > 0:
        figures[figures.index(max(figures))] -= excess
    widths = [max(room - sum(figures), _LEAST_NAME), *figures]
    body = [line for row in rows[1:] for line in _row_lines(row, widths)]
    tabular = _tabular(f"@{{}}{_alignment(widths)}@{{}}", _header_lines(rows[0], widths), body)
    return f"{{{_COLUMN_STYLE}%\n{tabular.rstrip()}}}\n"


def _natural_widths(rows: Cells) -> list[float]:
    """A heading breaks at its spaces where that makes its column narrower."""
    header, *body = (row for row in rows if len(row) == len(rows[0]))
    columns = zip(header, *body, strict=True)
    return [max(map(width_of, [*name.split(" "), *cells])) for name, *cells in columns]


def _side_by_side(widths: list[float]) -> list[list[int]]:
    tables = [[0]]
    for column in range(1, len(widths)):
        if sum(widths[k] + _PADDING for k in [*tables[-1], column]) > _PAGE:
            tables.append([0])
        tables[-1].append(column)
    return tables


def _pages(rows: list[list[str]], most_lines: int) -> Iterator[list[str]]:
    page: list[str] = []
    for lines in rows:
        if page and len(page) + len(lines) > most_lines:
            yield page
            page = []
        page += lines
    yield page


def _header_lines(header: list[str], widths: list[float]) -> list[str]:
    """The headings end on the same line."""
    cells = [_sources(name, width)[::-1] for name, width in zip(header, widths, strict=True)]
    return _joined(cells)[::-1]


def _row_lines(row: list[str], widths: list[float]) -> list[str]:
    if len(row) < len(widths):
        return [rf"\multicolumn{{{len(widths)}}}{{@{{}}l}}{{\emph{{{source_of(row[0])}}}}} \\"]
    name, *figures = (_sources(cell, width) for cell, width in zip(row, widths, strict=True))
    if len(name) > 1:
        first, *further = _sources(row[0], widths[0] - _INDENT)
        name = [first, *(rf"\hspace*{{{_INDENT}em}}{line}" for line in further)]
    return _joined([name, *figures])


def _sources(cell: str, width: float) -> list[str]:
    return [source_of(line) for line in lines_of(cell, width, width_of)]


def _joined(cells: list[list[str]]) -> list[str]:
    return [" & ".join(line) + r" \\" for line in itertools.zip_longest(*cells, fillvalue="")]


def _alignment(widths: Sequence[float]) -> str:
    return "l" + "r" * (len(widths) - 1)


def _tabular(alignment: str, head: list[str], body: list[str]) -> str:
    lines = [r"\toprule", *head, r"\midrule", *body, r"\bottomrule"]
    return "\n".join([rf"\begin{{tabular}}{{{alignment}}}", *lines, r"\end{tabular}", ""])
