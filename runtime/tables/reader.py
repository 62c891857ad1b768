"""The implementation of the compiler's `TableReader` protocol for files on disk.

The modules that parse and join are imported when they are first needed, since many specs read no table.
"""

import gc
import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from epiloom.compiler.common.table_protocol import ReadOptions, TableData, TableError, TableRequest
from epiloom.runtime.tables.cells import CellGrid
from epiloom.runtime.tables.limits import FILE_BYTES


@contextmanager
def _garbage_collector_paused() -> Iterator[None]:
    """Pause the search for reference cycles, which would go through all the cells many times and find none."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class FileReader:
    """A reader of tables in files. It caches the most recently parsed files until their content changes."""

    def __init__(self) -> None:
        self._parse = lru_cache(16)(lambda parse, *arguments: parse(*arguments))

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # A model is pickled with its reader. The cache need not travel, as the tables' values are in the model.
        return FileReader, ()

    @_garbage_collector_paused()
    def labels(self, path: Path, options: ReadOptions) -> tuple[tuple[str, ...], str]:
        """Return the distinct labels of a column, in order of first appearance, and the file's SHA-256 digest."""
        from epiloom.runtime.tables.strata import strata_labels

        grid, digest = self._grid(TableRequest(path, options), one_column=True)
        return strata_labels(grid, options), digest

    @_garbage_collector_paused()
    def own_labels(
        self, request: TableRequest, axis: int, is_label: Callable[[str], bool]
    ) -> tuple[str, ...]:
        """Return the file's own labels, which pass `is_label`, for the axis at this position in the request."""
        from epiloom.runtime.tables.join import labels_in_file

        grid, _ = self._grid(request, one_column=False)
        return labels_in_file(grid, request, axis, is_label)

    @_garbage_collector_paused()
    def values(self, request: TableRequest) -> TableData:
        """Return a file's values, joined to the axes of the request."""
        from epiloom.runtime.tables.join import Join

        one_column = len(request.axes) + request.timed <= request.options.by_position
        grid, digest = self._grid(request, one_column)
        return replace(Join(grid, request).data(digest), axes=request.axes, part=grid.part)

    def _grid(self, request: TableRequest, one_column: bool) -> tuple[CellGrid, str]:
        """Return a file's cells, from the cache if possible, and its SHA-256 digest.

        `one_column` says whether one column could satisfy the request.
        """
        from epiloom.runtime.tables.archives import unpack
        from epiloom.runtime.tables.text import choose_encoding, text_grid

        data, options = _file_bytes(request.path), request.options
        digest = hashlib.sha256(data).hexdigest()
        data, kind, member = unpack(data, options.member)
        if kind == "workbook":
            from epiloom.runtime.tables.workbook import workbook_grid

            grid = self._parse(workbook_grid, data, options.sheet)
        elif kind == "parquet":
            from epiloom.runtime.tables.parquet import parquet_grid

            grid = self._parse(parquet_grid, data)
        else:
            labels = [*(label for _, labels in request.axes for label in labels), *request.choices]
            names = [options.column or "", *options.key, *options.where, *options.where.values()]
            encoding, guessed = choose_encoding(data, options.encoding, [*labels, *names, *options.rename])
            grid = self._parse(
                text_grid, data, encoding, guessed, options.separator, options.decimal, one_column
            )
        named = f'member "{member}"' * bool(member)
        return replace(grid, part=", ".join(filter(None, [named, grid.part]))), digest


def _file_bytes(path: Path) -> bytes:
    """Return the content of a regular file, or raise an error if it is too large or cannot be read."""
    try:
        if path.exists() and not path.is_file():
            raise TableError("unreadable", "This is a folder or a device, not a file.")
        FILE_BYTES.check(path.stat().st_size, "The file")
        return path.read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        hint = "If a spreadsheet program has it open, close it." if isinstance(error, PermissionError) else ""
        raise TableError("unreadable", f"The file cannot be opened: {reason}.", hint=hint) from None
