"""The table reader that the compiler is handed."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

from epiloom.compiler.common.table_protocol import ReadOptions, TableData, TableError, TableRequest
from epiloom.runtime.tables.cells import Grid
from epiloom.runtime.tables.join import Join
from epiloom.runtime.tables.limits import FILE_BYTES
from epiloom.runtime.tables.strata import strata_labels
from epiloom.runtime.tables.text import choose_encoding, text_grid
from epiloom.runtime.tables.workbook import is_workbook, workbook_grid

_KEPT_GRIDS = 16


class FileReader:
    """Reads CSV, TSV and xlsx files. A file is parsed once for as long as its content stays the same."""

    def __init__(self) -> None:
        self._grids: dict[tuple[object, ...], Grid] = {}

    def labels(self, path: Path, options: ReadOptions) -> tuple[tuple[str, ...], str]:
        grid, digest = self._grid(path, options, (), one_column=True)
        return strata_labels(grid, options), digest

    def values(self, request: TableRequest) -> TableData:
        labels = [label for _, labels in request.axes for label in labels]
        one_column = not request.timed and len(request.axes) <= request.options.by_position
        grid, digest = self._grid(request.path, request.options, [*labels, *request.choices], one_column)
        return Join(grid, request).data(digest)

    def _grid(
        self, path: Path, options: ReadOptions, labels: Iterable[str], one_column: bool
    ) -> tuple[Grid, str]:
        data = _file_bytes(path)
        digest = hashlib.sha256(data).hexdigest()
        if is_workbook(data):
            key: tuple[object, ...] = (path, digest, options.sheet)
            grid = self._grids.get(key) or workbook_grid(data, options.sheet)
        else:
            names = [options.column or "", *options.key, *options.where, *options.where.values()]
            encoding, guessed = choose_encoding(data, options.encoding, [*labels, *names, *options.rename])
            key = (path, digest, encoding, guessed, options.separator, options.decimal, one_column)
            grid = self._grids.get(key) or text_grid(data, encoding, guessed, options, one_column)
        self._grids.pop(key, None)  # The latest used goes last.
        self._grids[key] = grid
        if len(self._grids) > _KEPT_GRIDS:
            del self._grids[next(iter(self._grids))]
        return grid, digest


def _file_bytes(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise TableError("unreadable", "This is a folder or a device, not a file.")
        FILE_BYTES.check(path.stat().st_size, "The file")
        return path.read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        hint = "If a spreadsheet program has it open, close it." if isinstance(error, PermissionError) else ""
        raise TableError("unreadable", f"The file cannot be opened: {reason}.", hint=hint) from None
