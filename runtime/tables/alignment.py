"""Checks that reject a table whose cells seem to be under the wrong heading, or in the wrong order."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise
from operator import itemgetter

from epiloom.compiler.common.table_protocol import TableError
from epiloom.runtime.tables.cells import Row, quoted
from epiloom.runtime.tables.columns import ColumnLayout
from epiloom.runtime.tables.header import Table, kind_of
from epiloom.runtime.tables.labels import Axes, normalise
from epiloom.runtime.tables.numbers import looks_like_number


def reject_misaligned(table: Table, layout: ColumnLayout) -> None:
    """Raise an error if any cell seems to be in the wrong column or to belong to another table.

    `table.body` must already hold only the rows that will be read.
    """
    table.reject_overlong_rows()
    if table.header:
        _reject_split_numbers(table, table.header)
        _reject_missing_cells(table, table.header)
        _reject_merged_heading(table, layout, table.header)
        _reject_second_header(table, layout)
    if layout.time is not None:
        _reject_unfilled_labels(table, layout.time, list(layout.keys.values()))


def _reject_split_numbers(table: Table, header: Row) -> None:
    """Raise an error if a thousands separator seems to have split a number into two cells.

    `Table.reject_overlong_rows` misses this when the extra comma only pushes an empty cell past the last column.
    """
    if table.grid.separator != ",":
        return
    usual_width = max(header.written, min(row.written for row in table.body))
    for row in table.body:
        for left, right in pairwise(row.cells) if row.written > usual_width else ():
            if re.fullmatch(r"-?\d{1,3},\d{3}(\.\d+)?", number := f"{left},{right}"):
                message = f"This row has more cells than the header, so {quoted(number)} may be one number."
                hint = "If it is, put quotation marks around it. If not, remove the last comma."
                raise TableError("layout", message, row.number, hint)


def _reject_missing_cells(table: Table, header: Row) -> None:
    """Raise an error if a row of a space-separated file is missing a cell.

    Runs of spaces count as one separator, so an empty cell shifts the later cells to the left.
    """
    if table.grid.separator != " ":
        return
    columns = range(len(header.cells[: header.written]))
    numeric = [at for at in columns if table.is_mostly(at, looks_like_number)]
    for row in table.body:
        if numeric and not row.cells[numeric[-1]]:
            message = "A cell is missing from this row, and with spaces as separators it is not clear which."
            raise TableError("layout", message, row.number, "Write NA where a value is not known.")


def _reject_merged_heading(table: Table, layout: ColumnLayout, header: Row) -> None:
    """Raise an error if a value column's heading seems to be merged over the next column too.

    A merged heading is saved above its first column, and the columns' own headings are in the row below.
    """
    below = next(row for row in table.grid.rows if row.number > header.number)
    if below is table.body[0] or any(below.cells[column] for column in table.filters):
        return
    keys = layout.assigned.difference(layout.values)
    for column in layout.values:
        if column + 1 == table.grid.width or not table.names[column] or table.names[column + 1]:
            continue
        left, right = below.cells[column : column + 2]
        is_heading = kind_of(left) == "text" or not any(below.cells[key] for key in keys)
        if left and right and is_heading and table.is_mostly(column + 1, looks_like_number):
            message = f"{table.title(column)} seems to be a heading over {quoted(left)} and {quoted(right)}."
            hint = "Give each column its own heading, in a single row."
            raise TableError("ambiguous", message, below.number, hint)


def _reject_second_header(table: Table, layout: ColumnLayout) -> None:
    """Raise an error if a skipped row between the data is a second header with different headings.

    Tables that are pasted one under another may not have the same columns.
    """
    names = {column: table.headings[column] for column in layout.assigned if table.names[column]}
    text_names = {name for name in names.values() if kind_of(name) == "text"}
    kept, first, last = {row.number for row in table.body}, table.body[0].number, table.body[-1].number
    for row in table.grid.rows:
        if not first < row.number < last or row.number in kept:
            continue
        cells = {column: normalise(row.cells[column]) for column in names}
        if text_names.isdisjoint(cells.values()) or any(
            kind_of(cell) != "text" and cell not in names.values() for cell in cells.values()
        ):
            continue
        for column in sorted(names):
            if cells[column] and cells[column] != names[column]:
                message = (
                    f"This row seems to be a second header, with {quoted(row.cells[column])} "
                    f"where the first has {table.title(column)}."
                )
                raise TableError("layout", message, row.number, "Put only one table in each file or sheet.")


def _reject_unfilled_labels(table: Table, time: int, keys: Sequence[int]) -> None:
    """Raise an error if `where` seems to have missed rows because their label is written only on a row above.

    Rows that repeat a time already selected are not an error: they are a separate series, such as a national total.
    """

    time_and_labels = itemgetter(time, *keys)
    kept = {time_and_labels(row.cells) for row in table.body} if table.unfilled else set()
    rows = [row for row in table.unfilled if kind_of(row.cells[time]) != "text"]
    if rows and kept.isdisjoint(time_and_labels(row.cells) for row in rows):
        column = next(column for column in table.filters if not rows[0].cells[column])
        message = f"This row has nothing under {table.title(column)}, and may belong with the row above."
        raise TableError("label", message, rows[0].number, "Fill in that column on every row.")


def reject_wrong_order(
    table: Table, layout: ColumnLayout, axes: Axes, positions: Mapping[int, Sequence[int]]
) -> None:
    """Raise an error if labels in the file contradict the order that `key = position` assumes.

    `positions` maps each axis that runs down the rows to every row's position on that axis.
    """
    for at in positions:
        axis = axes[at]
        is_square = layout.across is not None and axes[layout.across].labels == axis.labels
        if is_square and layout.values != sorted(layout.values):
            message = f"The columns are not in the declared order of {axis.name}, so the rows may not be."
            hint = "Add a first column of labels, and leave out `key = position`."
            raise TableError("ambiguous", message, table.header_row, hint)
        for column in table.used_columns(excluding=layout.assigned):
            is_named = table.headings[column] == normalise(axis.name)
            # Labels that are numbers also occur by chance among the values.
            labels = [
                axis.find(cell) if is_named or not looks_like_number(cell) else None
                for cell in table.cells(column)
            ]
            uses = Counter(label for label in labels if label is not None)
            if 2 * len(uses) < len(axis.labels) or max(uses.values()) * len(axis.labels) > len(labels):
                continue
            same_labels = [positions[other] for other in positions if axes[other].labels == axis.labels]
            if not is_named and any(_agrees(labels, candidate) for candidate in same_labels):
                continue
            for row, label, position in zip(table.body, labels, positions[at], strict=True):
                if label not in (None, position):
                    raise position_error("row", row.cells[column], axis.labels[position], row.number)


def _agrees(labels: Sequence[int | None], positions: Sequence[int]) -> bool:
    """Return whether every recognised label equals its row's position. None is a cell that is not a label."""
    return all(label in (None, position) for label, position in zip(labels, positions, strict=True))


def position_error(what: str, text: str, label: str, row: int | None) -> TableError:
    """Return the error for a row or heading (`what`) that says `text`, although its position means `label`."""
    message = f"This {what} says {quoted(text)}, but by position it is for {quoted(label)}."
    return TableError("label", message, row, "Leave out `key = position`, to join by label.")
