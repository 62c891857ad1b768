"""Signs that a table's cells are not what their headings, or their places, say that they are."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise

from epiloom.compiler.common.table_protocol import TableError
from epiloom.runtime.tables.cells import Row, quoted
from epiloom.runtime.tables.columns import Layout, mostly
from epiloom.runtime.tables.header import Table, kind_of
from epiloom.runtime.tables.labels import Axis, fold
from epiloom.runtime.tables.numbers import looks_like_number


def refuse_misaligned(table: Table, layout: Layout) -> None:
    """`table.body` is by now the rows that will be read."""
    table.refuse_overlong_rows()
    if table.header:
        _refuse_split_numbers(table, table.header)
        _refuse_closed_gaps(table, table.header)
        _refuse_shared_heading(table, layout, table.header)
        _refuse_second_header(table, layout)
    if layout.time is not None:
        _refuse_unfilled(table, layout.time, list(layout.keys.values()))


def _refuse_split_numbers(table: Table, header: Row) -> None:
    """A comma within a number is not seen as a cell too many if it only pushes an empty cell off the end."""
    if table.grid.separator != ",":
        return
    usual = max(header.written, min(row.written for row in table.body))
    for row in table.body:
        for left, right in pairwise(row.cells) if row.written > usual else ():
            if re.fullmatch(r"-?\d{1,3},\d{3}(\.\d+)?", number := f"{left},{right}"):
                message = f"This row has more cells than the header, so {quoted(number)} may be one number."
                hint = "If it is, put quotation marks around it. If not, remove the last comma."
                raise TableError("layout", message, row.number, hint)


def _refuse_closed_gaps(table: Table, header: Row) -> None:
    """Where runs of spaces separate the cells, an empty one moves the rest to the left."""
    if table.grid.separator != " ":
        return
    columns = range(len(header.cells[: header.written]))
    numeric = [at for at in columns if mostly(table, at, looks_like_number)]
    for row in table.body:
        if numeric and not row.cells[numeric[-1]]:
            message = "This row lacks a cell, and spaces cannot show which."
            raise TableError("layout", message, row.number, "Write NA where a value is not known.")


def _refuse_shared_heading(table: Table, layout: Layout, header: Row) -> None:
    """A heading merged over several columns is saved above the first, with theirs in the row below."""
    below = next(row for row in table.grid.rows if row.number > header.number)
    if below is table.body[0] or any(below.cells[column] for column in table.filters):
        return
    keys = layout.taken.difference(layout.values)
    for column in layout.values:
        if column + 1 == table.grid.width or not table.names[column] or table.names[column + 1]:
            continue
        own, other = below.cells[column : column + 2]
        is_heading = kind_of(own) == "text" or not any(below.cells[key] for key in keys)
        if own and other and is_heading and mostly(table, column + 1, looks_like_number):
            message = f"{table.title(column)} seems to head both {quoted(own)} and {quoted(other)}."
            raise TableError(
                "ambiguous", message, below.number, "Give each column its own heading, in a single row."
            )


def _refuse_second_header(table: Table, layout: Layout) -> None:
    """Tables pasted one under another need not have the same columns."""
    names = {column: fold(table.names[column]) for column in layout.taken if table.names[column]}
    words = {name for name in names.values() if kind_of(name) == "text"}
    read, first, last = {row.number for row in table.body}, table.body[0].number, table.body[-1].number
    for row in table.grid.rows:
        if not first < row.number < last or row.number in read:
            continue
        cells = {column: fold(row.cells[column]) for column in names}
        if words.isdisjoint(cells.values()) or any(
            kind_of(cell) != "text" and cell not in names.values() for cell in cells.values()
        ):
            continue
        for column in sorted(names):
            if cells[column] and cells[column] != names[column]:
                message = (
                    f"This row seems to be a second header, with {quoted(row.cells[column])} "
                    f"where the first has {table.title(column)}."
                )
                raise TableError("layout", message, row.number, "Keep one table to a file or a sheet.")


def _refuse_unfilled(table: Table, time: int, keys: Sequence[int]) -> None:
    """A label written once for a block of rows would leave `where` with the first alone.

    Rows that repeat a time already picked are a series of their own, such as a whole country's.
    """

    def place(row: Row) -> tuple[str, ...]:
        return tuple(row.cells[column] for column in (time, *keys))

    rows = [row for row in table.unfilled if kind_of(row.cells[time]) != "text"]
    if rows and set(map(place, table.body)).isdisjoint(map(place, rows)):
        column = next(column for column in table.filters if not rows[0].cells[column])
        message = f"This row has nothing under {table.title(column)}, and may belong with the row above."
        raise TableError("label", message, rows[0].number, "Fill that column in on every row.")


def refuse_other_order(
    table: Table, layout: Layout, axes: Sequence[Axis], places: Mapping[int, Sequence[int]]
) -> None:
    """`key = position` is not trusted against labels in the file that contradict it.

    `places` has each row's position on each axis that runs down the rows.
    """
    for at in places:
        axis = axes[at]
        twin = layout.across is not None and axes[layout.across].labels == axis.labels
        if twin and layout.values != sorted(layout.values):
            raise TableError(
                "ambiguous",
                f"The columns are not in the declared order of {axis.name}, so the rows may not be either.",
                table.header_row,
                "Add a first column of labels, and leave out `key = position`.",
            )
        for column in table.used_columns():
            if column in layout.taken:
                continue
            is_named = fold(table.names[column]) == fold(axis.name)
            # Labels that are numbers also turn up by chance among the values.
            found = [
                axis.find(cell) if is_named or not looks_like_number(cell) else None
                for cell in table.cells(column)
            ]
            uses = Counter(label for label in found if label is not None)
            if 2 * len(uses) < len(axis.labels) or max(uses.values()) * len(axis.labels) > len(found):
                continue
            alike = [places[other] for other in places if axes[other].labels == axis.labels]
            if not is_named and any(_agrees(found, each) for each in alike):
                continue
            for row, label, place in zip(table.body, found, places[at], strict=True):
                if label not in (None, place):
                    raise out_of_place("row", row.cells[column], axis.labels[place], row.number)


def _agrees(found: Sequence[int | None], places: Sequence[int]) -> bool:
    return all(label in (None, place) for label, place in zip(found, places, strict=True))


def out_of_place(what: str, says: str, label: str, row: int | None) -> TableError:
    message = f"This {what} says {quoted(says)}, but by position it is for {quoted(label)}."
    return TableError("label", message, row, "Leave out `key = position`, to join by label.")
