"""Scenarios from a table with the columns A, B1 ... Bn and, optionally, probability."""

import re
from pathlib import Path

import numpy as np

from iclq_gym.errors import InputError
from iclq_gym.formats.numerals import detect_decimal, is_number, parse_number
from iclq_gym.formats.tables import Row, Sheet, is_comment, read_sheets
from iclq_gym.limits import check_limit
from iclq_gym.model.arrays import Floats

_PROBABILITY = ("probability", "prob", "p")
_TOTAL = re.compile(r"(grand )?(totals?|sums?|summe|gesamt):?", re.IGNORECASE)
_LABELS = ("", "scenario", "id", "index", "date")


def read_scenario_file(path: Path) -> dict[str, Floats]:
    """The keys B, and A and probability where the file has them, of a noise table."""
    sheets = [sheet for sheet in read_sheets(path) if _header_position(sheet) is not None]
    if not sheets:
        raise InputError(f"{path}: no header row with the columns A, B1 ... Bn")
    if sheets[1:]:
        raise InputError(
            f"{path}: the sheets {sheets[0].name!r} and {sheets[1].name!r} both have scenarios; "
            "hide or remove one"
        )
    written, names, body = _split_header(path, sheets[0])
    check_limit(str(path), len(body), "scenarios")
    names = [name if _is_used(name, column, body) else "" for column, name in enumerate(names)]
    used = {name: column for column, name in enumerate(names) if name}
    controls = ["b"] if "b" in used else [f"b{j + 1}" for j in range(sum(map(_is_B, used)))]
    for name in used:
        if names.count(name) > 1 or name not in ("a", "probability", *controls):
            raise InputError(
                f"{path}: the column {written[used[name]]!r} is unknown, repeated or out of "
                "sequence; expected A, B1 ... Bn and, optionally, probability"
            )
    _check_no_totals(path, body)
    for line, cells in body:
        if any(cells[len(names) :]) or len(cells) <= max(used.values()):
            raise InputError(f"{path}, line {line}: {len(cells)} cells under {len(names)} names")
    cells_used = (cells[column] for _, cells in body for column in used.values())
    remedy = f"save {path} with commas between the cells"
    decimal = detect_decimal(cells_used, sheets[0].decimal, remedy)
    columns = {name: _numbers(path, body, written[k], k, decimal) for name, k in used.items()}
    table = {"B": np.column_stack([columns[name] for name in controls])}
    return table | {
        key: columns[key.lower()] for key in ("A", "probability") if key.lower() in used
    }


def _is_used(name: str, column: int, body: list[Row]) -> bool:
    """An unknown column of text is a label. One of numbers may be a misspelt name."""
    if name in ("a", "probability") or _is_B(name):
        return True
    cells = [cells[column] for _, cells in body if column < len(cells)]
    return name not in _LABELS and any(map(is_number, cells))


def _is_B(name: str) -> bool:
    return re.fullmatch(r"b\d*", name) is not None


def _spelled(cell: str) -> str:
    name = re.sub(r"[\s_#\[\]]", "", cell.lower())
    return "probability" if name in _PROBABILITY else name


def _header_position(sheet: Sheet) -> int | None:
    has_B = (any(_is_B(_spelled(cell)) for cell in cells) for _, cells in sheet.rows)
    return next((position for position, found in enumerate(has_B) if found), None)


def _split_header(path: Path, sheet: Sheet) -> tuple[list[str], list[str], list[Row]]:
    """The names as they are written, the same in one spelling, and the rows below."""
    (_, written), *below = sheet.rows[_header_position(sheet) :]
    body = [row for row in below if not is_comment(row[1])]
    while body and not any(map(is_number, body[-1][1])):  # a footer
        body.pop()
    if not body:
        raise InputError(f"{path}: no scenarios below the header")
    return written, [*map(_spelled, written)], body


def _check_no_totals(path: Path, body: list[Row]) -> None:
    """Refuse a last row of sums, which a spreadsheet adds and which would pass for a scenario."""
    *above, (line, last) = body
    is_labelled = any(_TOTAL.fullmatch(cell) for cell in last)
    if is_labelled and not any(_TOTAL.fullmatch(cell) for _, cells in above for cell in cells):
        raise InputError(f"{path}, line {line}: this is a row of totals, not a scenario; remove it")


def _numbers(path: Path, body: list[Row], name: str, column: int, decimal: str) -> Floats:
    numbers = []
    for line, cells in body:
        number = parse_number(cells[column], decimal)
        if number is None:
            raise InputError(f"{path}, line {line}: {name} is {cells[column]!r}, not a number")
        numbers.append(number / 100 if "%" in cells[column] else number)
    return np.array(numbers)
