"""Writes results as CSV, a workbook, Parquet or NetCDF."""

import hashlib
import importlib.util
import json
import math
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import date
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epiloom.compiler.common.diagnostics import EpiloomError, diagnostic, make_error
from epiloom.runtime.results.atomic_write import (
    KeptElsewhere,
    PathLike,
    atomic_path,
    check_destination,
    check_suffix,
)
from epiloom.runtime.results.column_names import unique_names
from epiloom.runtime.results.long_form import ChunkedTable, as_table, flatten_frame
from epiloom.runtime.results.parquet import write_parquet
from epiloom.runtime.simulation.run_errors import warn

__all__ = ["FORMAT", "SUFFIXES", "atomic_path", "check_destination", "save"]

SUFFIXES = (".csv", ".xlsx", ".nc", ".parquet")
#: The formats that hold only one table.
ONE_TABLE_SUFFIXES = (".csv", ".parquet")
FORMAT = 1
#: Follows the whole name of a CSV file, to name its record.
RECORD_SUFFIX = ".provenance.json"
SHEET_ROWS, SHEET_COLUMNS, _CELL_CHARACTERS = 1_048_576, 16_384, 32_767
_MOST_RECORD_BYTES = 10_000_000

Result = xr.Dataset | pd.DataFrame | pd.Series | Mapping[str, pd.DataFrame | pd.Series]

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def check_format(path: PathLike) -> str:
    """Return the suffix of a file of results, or raise an error if that format cannot be written here."""
    suffix = check_suffix(path, SUFFIXES)
    if suffix == ".parquet" and importlib.util.find_spec("pyarrow") is None:
        raise make_error("save-needs-pyarrow", None, path=path)
    return suffix


def save(
    result: Result, path: PathLike, provenance: Mapping[str, Any] | None = None, bom: bool = False
) -> None:
    """Write results to a file, whole or not at all.

    Several tables become a workbook's sheets, a NetCDF file's groups, or one CSV or Parquet table whose first
    column is `table`. Except in NetCDF, a dataset has one row for each number.

    Args:
        result: A dataset, a DataFrame, a Series, or a mapping from names to DataFrames or Series.
        path: The file to write. Its suffix chooses the format: `.csv`, `.xlsx`, `.parquet` or `.nc`.
        provenance: Facts to store with the results, such as a dataset's `attrs`. A CSV file holds the table alone,
            so they go into a record beside it, whose name ends in `.provenance.json`.
        bom: Whether a CSV file starts with a byte order mark, without which Excel garbles letters such as é. It has
            no effect on the other formats.

    Raises:
        EpiloomError: If the suffix is unknown, the file cannot be written, or a table is too large for a sheet.
            If the file is locked, the results are saved under another name, which the error gives.
    """
    suffix, has_record = check_format(path), bool(provenance)
    provenance = {"epiloom_format": FORMAT, **(provenance or {})}
    if suffix in ONE_TABLE_SUFFIXES:
        table = as_table(_stacked(result) if _is_several_tables(result) else result)
    if suffix == ".csv":
        _save_csv(table, path, provenance if has_record else None, bom)
        return
    with atomic_path(path) as temporary:
        if suffix == ".nc":
            _write_netcdf(result, temporary, provenance)
        elif suffix == ".parquet":
            write_parquet(
                table, temporary, {name: _as_attribute(value) for name, value in provenance.items()}
            )
        else:
            parts: Any = result if _is_several_tables(result) else {"results": result}
            tables = {str(name): as_table(part) for name, part in parts.items()}
            _require_fit_in_sheets(tables, path)
            _write_workbook(tables, temporary, provenance)


def _is_several_tables(result: Result) -> bool:
    """Return whether a result is a mapping of named tables. A dataset, though a mapping too, is not."""
    return isinstance(result, Mapping) and not isinstance(result, xr.Dataset)


def _stacked(tables: Any) -> pd.DataFrame:
    """Return named tables one below another, with each one's name in the index `table`."""
    # As objects, so that whole numbers stay whole where another table leaves gaps.
    flat = {name: flatten_frame(pd.DataFrame(table)).astype(object) for name, table in tables.items()}
    return pd.concat(flat, names=["table", None]).droplevel(1) if flat else pd.DataFrame()


def _save_csv(table: ChunkedTable, path: PathLike, provenance: Mapping[str, Any] | None, bom: bool) -> None:
    """Write a CSV file, and then its record beside it, under whichever name the file was saved."""
    try:
        with atomic_path(path) as temporary:
            _write_csv(table, temporary, bom)
            with temporary.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
    except KeptElsewhere as error:
        _save_record(error.kept, digest, provenance)
        raise
    _save_record(Path(os.path.expanduser(path)), digest, provenance)


def _save_record(path: Path, digest: str, provenance: Mapping[str, Any] | None) -> None:
    """Replace the JSON file of a CSV file's provenance, or only remove it if `provenance` is None.

    A failure to write it is only a warning. It holds the `digest` of the CSV file, which shows whether the two
    still belong together after an edit, or after a crash between the two writes.
    """
    record = path.with_name(path.name + RECORD_SUFFIX)
    if _is_record(record):
        with suppress(OSError):
            record.unlink()
    if provenance is None:
        return
    if os.path.lexists(record):
        warn(diagnostic("record-in-the-way", None, path=path, record=record), None)
        return
    about = {"csv": path.name, "csv_sha256": digest} | {k: _as_attribute(v) for k, v in provenance.items()}
    try:
        with atomic_path(record, keep_if_locked=False) as temporary:
            temporary.write_text(json.dumps(about, indent=2) + "\n", "utf-8")
    except EpiloomError as error:
        warn(diagnostic("record-failed", None, path=path, reason=error.diagnostics[0].message), None)


def _is_record(path: Path) -> bool:
    """Return whether a file is a provenance record of Epiloom's, and so may be replaced."""
    with suppress(OSError, ValueError, RecursionError):
        if path.is_file() and path.stat().st_size < _MOST_RECORD_BYTES:
            found = json.loads(path.read_bytes())
            return isinstance(found, dict) and {"csv_sha256", "epiloom_format"} <= found.keys()
    return False


def _write_csv(table: ChunkedTable, path: Path, bom: bool) -> None:
    """Write a table to `path` as CSV in UTF-8, with or without a byte order mark."""
    with path.open("w", encoding="utf-8-sig" if bom else "utf-8", errors="replace", newline="") as file:
        file.write(",".join(map(_csv_cell, table.header)) + "\n")
        for rows in table.chunks(_csv_cell):
            file.write("\n".join(map(",".join, rows)) + "\n")


def _csv_cell(cell: Any) -> str:
    """Return a value as CSV text: blank if missing, quoted if need be, and never a formula for a spreadsheet."""
    if isinstance(cell, float):
        return "" if math.isnan(cell) else repr(cell)
    if not isinstance(cell, str):
        return "" if cell is None else str(cell)
    # A spreadsheet runs such text even from within quotes; an apostrophe in front keeps it text.
    if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        cell = f"'{cell}"
    return '"' + cell.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', cell) else cell


def _require_fit_in_sheets(tables: Mapping[str, ChunkedTable], path: PathLike) -> None:
    """Raise an error if a table has more rows or columns than a worksheet can hold."""
    for table in tables.values():
        sizes = ("rows", table.length + 1, SHEET_ROWS), ("columns", len(table.header), SHEET_COLUMNS)
        for what, found, most in sizes:
            if found > most:
                raise make_error("save-too-large", None, path=path, what=what, found=found, most=most)


def _write_workbook(tables: Mapping[str, ChunkedTable], path: Path, provenance: Mapping[str, Any]) -> None:
    """Write an xlsx workbook with a sheet for each table, and a last one for the provenance."""
    from openpyxl import Workbook

    # A sheet's name has at most 31 characters, of which three are left for numbering repeats.
    titles = [
        re.sub(r"[\\/*?:\[\]]", "_", _NOT_XML.sub("", name))[:28].strip("'") or "table" for name in tables
    ]
    about, *titles = unique_names(["provenance", *titles], str.casefold)
    book = Workbook(write_only=True)
    try:
        for title, table in zip(titles, tables.values(), strict=True):
            _write_sheet(book.create_sheet(title), table)
        _write_sheet(book.create_sheet(about), _provenance_table(provenance))
        # In memory first: a zip file that meets a full disk complains again when it is collected.
        packed = BytesIO()
        book.save(packed)
    finally:
        for sheet in book.worksheets:
            if not sheet.closed:
                with suppress(Exception):
                    sheet.close()
    path.write_bytes(packed.getbuffer())


def _provenance_table(provenance: Mapping[str, Any]) -> ChunkedTable:
    """Return the provenance as a table of names and values."""
    rows = []
    for name, value in provenance.items():
        # As text, since a spreadsheet would round a long seed. A long text goes on in the next row.
        text = str(_as_attribute(value))
        rows += [
            (name, text[at : at + _CELL_CHARACTERS]) for at in range(0, len(text) or 1, _CELL_CHARACTERS)
        ]
    return as_table(pd.DataFrame(rows, columns=["name", "value"]))


def _write_sheet(sheet: Any, table: ChunkedTable) -> None:
    """Append a table to a write-only worksheet, under a bold, frozen header."""
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    def text_cell(text: str) -> Any:
        """Return a cell that a spreadsheet always treats as text."""
        cell = WriteOnlyCell(sheet, text)
        cell.data_type = "s"
        # This keeps it text even after someone has edited the cell.
        cell.quotePrefix = text.startswith("=")
        return cell

    sheet.freeze_panes = "A2"
    header = [text_cell(_sheet_value(name)) for name in table.header]
    for place, cell in enumerate(header, 1):
        cell.font = Font(bold=True)
        sheet.column_dimensions[get_column_letter(place)].width = min(max(len(cell.value) + 2, 14), 40)
    sheet.append(header)
    for rows in table.chunks(_sheet_value):
        for row in rows:
            # openpyxl would take these for a formula and for an error value.
            sheet.append(
                [text_cell(x) if isinstance(x, str) and x.startswith(("=", "#")) else x for x in row]
            )


def _sheet_value(cell: Any) -> Any:
    """Return a value that a worksheet can hold: NaN as blank, infinity as text, and only XML's characters.

    Excel has no dates before 1900, and spreadsheets disagree about its first two months, so those become text.
    """
    if isinstance(cell, date) and (cell.year, cell.month) < (1900, 3):
        return str(cell)
    if isinstance(cell, float) and not math.isfinite(cell):
        return None if math.isnan(cell) else str(cell)
    return _NOT_XML.sub("\ufffd", cell) if isinstance(cell, str) else cell


def _write_netcdf(result: Any, path: Path, provenance: Mapping[str, Any]) -> None:
    """Write a NetCDF file, with the provenance as its attributes, and a group for each of several tables."""
    groups = result if _is_several_tables(result) else {}
    root = xr.Dataset() if _is_several_tables(result) else _as_dataset(result)
    parts: dict[str | None, xr.Dataset] = {None: root.assign_attrs(provenance)}
    parts.update(zip(unique_names(map(_netcdf_name, groups)), map(_as_dataset, groups.values()), strict=True))
    # In memory first: HDF5 crashes the process when it meets a full disk.
    packed = BytesIO()
    for group, part in parts.items():
        part = part.copy()
        holders: list[Any] = [part, *part.variables.values()]
        for holder in holders:
            holder.attrs = {_netcdf_name(name): _as_attribute(value) for name, value in holder.attrs.items()}
        part.to_netcdf(packed, mode="w" if group is None else "a", group=group, engine="h5netcdf")
    path.write_bytes(packed.getbuffer())


def _as_dataset(result: Any) -> xr.Dataset:
    """Return a DataFrame or Series as a dataset, or a dataset unchanged.

    A table's columns lie along its index, or along `row` where the index is not one set of labels.
    """
    if isinstance(result, xr.Dataset):
        return result
    frame = pd.DataFrame(result)
    flat = flatten_frame(frame)
    row, *names = unique_names(["row", *map(_netcdf_name, flat.columns)])
    labelled = frame.index.nlevels == 1 and frame.index.is_unique and flat.shape[1] > frame.shape[1]
    variables = {}
    for name, (title, column) in zip(names, flat.infer_objects().items(), strict=True):
        if column.dtype.kind not in "fiubM":
            values = np.array(["" if pd.isna(cell) else str(cell) for cell in column], dtype=str)
        elif column.hasnans and column.dtype.kind != "M":
            values = column.to_numpy(float, na_value=np.nan)
        else:
            values = column.to_numpy()
        variables[name] = (names[0] if labelled else row, values, {"long_name": title})
    return xr.Dataset(variables)


def _netcdf_name(name: Any) -> str:
    """Return a name with the characters that NetCDF forbids replaced by underscores."""
    return re.sub(r"^\W|[/\x00-\x1f]", "_", str(name).strip()) or "_"


def _as_attribute(value: Any) -> Any:
    """Return a value as text or a number, which is all that an attribute holds. Anything else becomes JSON."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str | Path):
        return _NOT_XML.sub("\ufffd", str(value))
    if isinstance(value, float) or (type(value) is int and abs(value) < 2**63):
        return value
    return json.dumps(value, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x))
