"""CSV files and workbooks as rows of text, however they were saved."""

import csv
import io
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from iclq_gym.errors import InputError
from iclq_gym.formats import workbooks
from iclq_gym.formats.encodings import decode
from iclq_gym.formats.files import read_bytes

Row = tuple[int, list[str]]  # the line number, and the trimmed cells
_SEPARATORS = ("\t", ";", "|", ",")  # in a tie the comma loses, since it may be a decimal mark


class Sheet(NamedTuple):
    """The rows that are not blank, of a text file or of one sheet of a workbook."""

    rows: list[Row]
    name: str = ""  # in a workbook
    separator: str | None = None
    guessed_encoding: str | None = None  # the code page, if nothing showed it

    @property
    def decimal(self) -> str | None:
        """The decimal mark, if the kind of file settles it."""
        return "." if self.separator == "," else None


def read_sheets(
    path: Path, separator: str | None = None, encoding: str | None = None, sheet: str | None = None
) -> list[Sheet]:
    """Those that are not empty. A hidden one is read only if it is named."""
    data = read_bytes(path)
    if data.startswith(workbooks.SIGNATURES):
        sheets = [
            Sheet([(k, row[: width_of(row)]) for k, row in enumerate(rows, 1) if any(row)], name)
            for name, rows in workbooks.read_workbook(path, data, sheet).items()
        ]
    else:
        text, guessed_encoding = decode(path, data, encoding)
        text = unicodedata.normalize("NFC", text)
        if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
            text, separator = "\n" + text[declared.end() :], separator or declared[1]
        separator = separator or _detect_separator(text)
        sheets = [Sheet(_text_rows(path, text, separator), "", separator, guessed_encoding)]
    if not (sheets := [each for each in sheets if each.rows]):
        raise InputError(f"{path}: the file is empty")
    return sheets


def cell_at(cells: list[str], column: int | None) -> str:
    """It is blank past the end of a row."""
    return cells[column] if column is not None and column < len(cells) else ""


def width_of(cells: list[str]) -> int:
    """Up to the last cell that is not blank."""
    return max((k + 1 for k, cell in enumerate(cells) if cell), default=0)


def is_comment(cells: list[str]) -> bool:
    """A row that starts with #, unless that is a spreadsheet's error value in a row of data."""
    is_error = any(cells[1:]) and re.fullmatch(r"#[A-Z0-9/]+[!?]?|##+", cells[0])
    return cells[0].startswith("#") and not is_error


def _detect_separator(text: str) -> str:
    """The separator that splits the most lines into the same number of cells.

    The standard sniffer fails below a title, and CleverCSV on rows like `Jan 31, 2020;100,5`.
    """
    lines = [line for line in text[:200_000].split("\n") if line.strip()][:300]
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines]

    def agreement(separator: str) -> int:
        counts = Counter(line.count(separator) for line in unquoted if separator in line)
        return max(counts.values(), default=0)

    best = max(map(agreement, _SEPARATORS))
    if 2 * best < len(lines) and sum(" " in line.strip() for line in lines) > 2 * best:
        return " "
    return next(mark for mark in _SEPARATORS if agreement(mark) >= 0.8 * best)


def _text_rows(path: Path, text: str, separator: str) -> list[Row]:
    separator = "\t" if separator in ("tab", "\\t") else separator
    if len(separator) != 1 or separator in '"\n\r':
        raise InputError(f"separator: expected one character, got {separator!r}")
    if separator == " ":  # a space at the end of a line starts no cell
        text = "\n".join(line.rstrip(" ") for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None
    return [row for row in rows if any(row[1])]
