"""What is added to a refusal when the table was not found: the first rows, as they were read."""

import re
from itertools import takewhile

from iclq_gym.formats.encodings import remark_on_guess
from iclq_gym.formats.tables import END_OF_SHEET, FileRows
from iclq_gym.histories.options import ReadOptions, listed, option
from iclq_gym.histories.placement import row_of_dates

_ROWS, _CHARACTERS = 10, 100
_OF_WORKBOOK = re.compile(r"-?\d\.\d{17}e[-+]\d+")  # a number, as its rows hold one


def preview(file: FileRows, options: ReadOptions) -> str:
    """The rows stand under the numbers that the options take."""
    lines = ["The first rows are read as:"]
    for line, cells in takewhile(lambda row: row != END_OF_SHEET, file.rows[:_ROWS]):
        lines.append(f"{line:>4}: {_shortened(cells)}")
    if not options.transpose and (across := row_of_dates(file.rows)):
        lines.append(f"Dates run across line {across}; set {option('transpose', 'True')}.")
    if len(file.sheets) > 1:
        sheets = listed([*file.sheets])
        lines.append(f"That is the first of the sheets {sheets}; see {option('sheet')}.")
    if file.guessed_encoding:
        lines.append(f"On the file's encoding: {remark_on_guess(file.guessed_encoding)}.")
    return "\n".join(lines)


def _shortened(cells: list[str]) -> str:
    plain = (f"{float(cell):.10g}" if _OF_WORKBOOK.fullmatch(cell) else cell for cell in cells)
    text = " | ".join(plain)
    shown = "".join(each if each.isprintable() else " " for each in text[:_CHARACTERS])
    return shown + "..." * (len(text) > _CHARACTERS)
