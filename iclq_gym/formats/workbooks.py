"""The cells of a workbook's sheets, as text."""

import io
import zipfile
from pathlib import Path

from python_calamine import CalamineError, CellError, SheetTypeEnum, SheetVisibleEnum, load_workbook

from iclq_gym.errors import InputError, check_choice
from iclq_gym.limits import LIMITS, check_limit

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # of .xlsx and .ods; of .xls
SIGNATURES = (_ZIP, _COMPOUND_FILE)


def read_workbook(path: Path, data: bytes, wanted: str | None) -> dict[str, list[list[str]]]:
    """The rows of the wanted sheet, or else of each sheet that the user sees."""
    try:
        if data.startswith(_ZIP):
            unpacked = sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(data)).infolist())
            if unpacked > 5 * LIMITS["bytes"]:
                raise InputError(f"{path}: unpacks to {unpacked:,} bytes, past the limit")
        workbook = load_workbook(io.BytesIO(data))
        known = [each for each in workbook.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        names = [each.name for each in known if each.visible == SheetVisibleEnum.Visible]
        if wanted is not None:
            check_choice("sheet", wanted, [each.name for each in known])
            names = [wanted]
        sheets, cells_read = {}, 0
        for name in names:
            sheet = workbook.get_sheet_by_name(name, load_merged_cells=False)
            cells_read += sheet.total_height * sheet.total_width
            check_limit(str(path), cells_read, "stored numbers")
            rows = sheet.to_python(skip_empty_area=False, preserve_errors=True)
            sheets[name] = [[*map(_text, row)] for row in rows]
        return sheets
    except (CalamineError, zipfile.BadZipFile, OSError) as error:
        raise InputError(f"{path}: not a readable workbook ({error})") from None


def _text(cell: object) -> str:
    if isinstance(cell, float):  # with an exponent, the point cannot be read as a thousands mark
        return f"{cell:.0f}" if cell.is_integer() else f"{cell:.17e}"
    return cell.value if isinstance(cell, CellError) else str(cell).strip()
