"""CSV and xlsx files as rows of text, however they were saved."""

import csv
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from iclq_gym.errors import InputError, check_choice
from iclq_gym.formats.encodings import decode
from iclq_gym.formats.files import read_bytes
from iclq_gym.limits import LIMITS, check_limit

Row = tuple[int, list[str]]  # the line number, and the trimmed cells
END_OF_SHEET: Row = (0, ["(end of sheet)"])
_SEPARATORS = ("\t", ";", "|", ",")  # in a tie the comma loses, since it may be a decimal mark


class FileRows(NamedTuple):
    """The rows of a file that are not blank. END_OF_SHEET stands between those of two sheets."""

    rows: list[Row]
    separator: str | None = None
    guessed_encoding: str | None = None  # the code page, if nothing showed it
    sheets: tuple[str, ...] = ()  # those that were read

    @property
    def decimal(self) -> str | None:
        """The decimal mark, if the kind of file settles it."""
        return "." if self.separator == "," else None


def read_rows(
    path: Path, separator: str | None = None, encoding: str | None = None, sheet: str | None = None
) -> FileRows:
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: an old .xls workbook; save it as .xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        file = _workbook_rows(path, sheet)
    else:
        text, guessed_encoding = decode(path, data, encoding)
        text = unicodedata.normalize("NFC", text)
        if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
            text, separator = "\n" + text[declared.end() :], separator or declared[1]
        separator = separator or _detect_separator(text)
        file = FileRows(_text_rows(path, text, separator), separator, guessed_encoding)
    if not (rows := [(line, cells) for line, cells in file.rows if any(cells)]):
        raise InputError(f"{path}: the file is empty")
    return file._replace(rows=rows)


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
    """The separator that splits the most lines into the same number of cells."""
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
        return [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None


def _workbook_rows(path: Path, sheet: str | None) -> FileRows:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > 5 * LIMITS["bytes"]:
            raise InputError(f"{path}: unpacks to {unpacked:,} bytes, past the limit")
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
            if sheet is not None:
                check_choice("sheet", sheet, workbook.sheetnames)
            chosen = workbook.worksheets if sheet is None else [workbook[sheet]]
            rows: list[Row] = []
            cells_read = 0
            for worksheet in chosen:
                worksheet.reset_dimensions()
                for line, cells in enumerate(worksheet.iter_rows(values_only=True), 1):
                    cells_read += len(cells)
                    check_limit(str(path), cells_read, "stored numbers")
                    rows.append((line, [_cell_text(cell) for cell in cells]))
                if worksheet is not chosen[-1]:
                    rows.append(END_OF_SHEET)
            return FileRows(rows, sheets=tuple(worksheet.title for worksheet in chosen))
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in any of several parsers
        raise InputError(f"{path}: not a readable xlsx workbook ({error})") from None


def _cell_text(cell: object) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ")
    if isinstance(cell, float):  # with an exponent, the point cannot be read as a thousands mark
        return f"{cell:.0f}" if cell.is_integer() else f"{cell:.17e}"
    return "" if cell is None else str(cell).strip()
