"""Parses one sheet of an xlsx workbook into cells."""

import datetime
import io
import re
import warnings
import zipfile
from itertools import repeat
from typing import Any

from epiloom.compiler.common.table_protocol import TableError
from epiloom.runtime.tables import cells
from epiloom.runtime.tables.cells import CellGrid, Row, StoredNumber, listed, quoted
from epiloom.runtime.tables.labels import normalise
from epiloom.runtime.tables.limits import CELLS, UNZIPPED_BYTES

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SAVE_AS_HINT = "Save it as an xlsx workbook with no password, or as CSV."


def is_workbook(data: bytes) -> bool:
    """Return whether a file starts like an xlsx workbook or an older Office file."""
    return data.startswith((_ZIP, _OLD_OFFICE))


def workbook_grid(data: bytes, sheet: str | None) -> CellGrid:
    """Parse the named sheet of a workbook into cells. If `sheet` is None, it is the only visible one with cells."""
    if data.startswith(_OLD_OFFICE):
        raise TableError("unreadable", "This is an old xls workbook, or has a password.", hint=_SAVE_AS_HINT)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles and charts, which are not read.
            # zipfile never unpacks more than a member's stated size.
            UNZIPPED_BYTES.check(sum(part.file_size for part in archive.infolist()), "The unzipped workbook")
            return CellGrid(cells.padded(_sheet_rows(data, archive, sheet)), None)
    except TableError:
        raise
    except Exception as error:  # A damaged workbook can raise nearly anything from zip, XML or openpyxl.
        message = "The file is damaged, or is not an xlsx workbook."
        raise TableError("unreadable", message, hint=_SAVE_AS_HINT) from error


def _sheet_rows(data: bytes, archive: zipfile.ZipFile, name: str | None) -> list[Row]:
    """Return the non-empty rows of a sheet, not yet padded, with formulas that have no result marked as such."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    sheet = _choose_sheet(book.worksheets, name)
    xml = archive.read(sheet._worksheet_path)  # The read-only mode offers no merged cells.
    formulas: Any = repeat(())
    if re.search(rb"<(\w+:)?f[ >/]", xml):
        source = openpyxl.load_workbook(io.BytesIO(data), read_only=True, keep_links=False)[sheet.title]
        source.reset_dimensions()
        formulas = source.iter_rows()
    # Programs that cannot calculate save 0 for each formula, and ask for a calculation on opening.
    placeholders = "xl/workbook.xml" in archive.namelist() and bool(
        re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    )
    rows, cell_count = [], 0
    for number, (stored, written) in enumerate(zip(sheet.iter_rows(), formulas, strict=False), 1):
        cell_count += len(stored) or 1
        CELLS.check(cell_count, "The sheet")
        texts = [_text(cell) for cell in stored]
        for at, cell in enumerate(written):
            no_result = stored[at].value is None and stored[at].data_type != "str"
            if cell.data_type == "f" and (no_result or (placeholders and stored[at].value == 0)):
                texts[at] = cells.UncalculatedFormula(cell.value if isinstance(cell.value, str) else "=...")
        while texts and not texts[-1]:
            texts.pop()
        if texts:
            rows.append(Row(number, texts, len(texts)))
    _fill_merged(rows, xml)
    return rows


def _choose_sheet(sheets: list[Any], name: str | None) -> Any:
    """Return the sheet with this name or, without a name, the only visible sheet that has cells."""
    for sheet in sheets:
        sheet.reset_dimensions()  # The size that a sheet states is often wrong.
    names = listed([quoted(sheet.title) for sheet in sheets], 20)
    if name is not None:
        for sheet in sheets:
            if normalise(sheet.title) == normalise(name):
                return sheet
        raise TableError("layout", f"There is no sheet {quoted(name)}. The workbook has {names}.")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    used = [sheet for sheet in visible if _has_cells(sheet)] if len(visible) > 1 else visible
    if len(used) > 1:
        hint = f"Choose one, as in `sheet = {quoted(used[0].title)}`."
        raise TableError("ambiguous", f"The workbook has several sheets: {names}.", hint=hint)
    return (used or sheets)[0]


def _has_cells(sheet: Any) -> bool:
    """Return whether a sheet has any value."""
    cell_count = 0
    for row in sheet.iter_rows(values_only=True):
        if any(value is not None for value in row):
            return True
        cell_count += len(row) or 1
        CELLS.check(cell_count, "The sheet")
    return False


def _text(cell: Any) -> str:
    """Return an openpyxl cell as text. Numbers become `StoredNumber`, and dates are in ISO format."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        text = repr(value).removesuffix(".0")
        style = cell.number_format or ""
        if style == "#,##0":
            return cells.GroupedNumber(text)
        # The format 00 shows 1 as the label 01.
        return StoredNumber(text.zfill(len(style)) if text.isdigit() and set(style) == {"0"} else text)
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    return cells.trimmed(str(value))


def _fill_merged(rows: list[Row], xml: bytes) -> None:
    """Copy a label or date that is merged over several rows into each of them, in place.

    A merged number is not copied, since it might be the total of those rows.
    """
    from openpyxl.utils import column_index_from_string

    position = {row.number: at for at, row in enumerate(rows)}
    for letters, top, bottom in re.findall(rb'mergeCell ref="([A-Z]+)(\d+):[A-Z]+(\d+)"', xml):
        column, at = column_index_from_string(letters.decode()) - 1, position.get(int(top))
        if at is None or column >= len(rows[at].cells) or isinstance(rows[at].cells[column], StoredNumber):
            continue
        label = rows[at].cells[column]
        while (at := at + 1) < len(rows) and rows[at].number <= int(bottom):
            if column >= len(rows[at].cells) or rows[at].cells[column]:
                break
            rows[at].cells[column] = label
