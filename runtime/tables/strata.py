"""The labels of a `strata` statement, taken from a column."""

import re

from epiloom.compiler.tables import ReadOptions, TableFault
from epiloom.runtime.tables.grid import Grid, Row, quoted, refuse_uncalculated
from epiloom.runtime.tables.header import Table, find_table, is_marked_note, is_note, is_total
from epiloom.runtime.tables.labels import AS_TEXT, date_parts, fold, unknown_code_page
from epiloom.runtime.tables.layout import only_column
from epiloom.runtime.tables.numbers import looks_like_number


def strata_labels(grid: Grid, options: ReadOptions) -> tuple[str, ...]:
    table = find_table(grid, options)
    column = _label_column(table, options)
    rename = {fold(theirs): ours for theirs, ours in options.rename.items()}
    rows = table.body = [row for row in table.body if not row.filled[0].startswith("# ")]
    if len(rows) > 1 and not rows[0].cells[column] and _is_units(rows[0], rows[1]):
        del rows[0]
    while len(rows) > 1 and fold(rows[-1].cells[column]) not in rename and _is_footer(rows[-1], rows[-2]):
        rows.pop()
    table.refuse_overlong_rows()
    labels: dict[str, str] = {}
    ranges = any(re.fullmatch(r"\d+-\d+|\d+ ?\+", fold(cell)) for cell in table.cells(column))
    for row in rows:
        cell = row.cells[column]
        refuse_uncalculated(cell, row.number)
        if not cell:
            raise TableFault(
                "cell", f"This row has no label in the column {table.title(column)}.", row.number
            )
        label = options.rename.get(cell, rename.get(fold(cell)))
        if label is None and grid.unknown_code_page and not cell.isascii():
            raise unknown_code_page(cell, row.number)
        if label is None and ranges and date_parts(cell):
            message = f"{quoted(cell)} seems to be a range that a spreadsheet turned into a date."
            raise TableFault("label", message, row.number, AS_TEXT)
        label = label or " ".join(cell.split())
        labels.setdefault(fold(label), label)
    if not labels:
        raise TableFault("layout", "The table has no labels.")
    return tuple(labels.values())


def _is_units(row: Row, below: Row) -> bool:
    return not any(map(looks_like_number, row.cells)) and any(map(looks_like_number, below.cells))


def _is_footer(row: Row, above: Row) -> bool:
    apart = row.number > above.number + 1 and len(row.filled) < len(above.filled)
    return is_total(row.filled[0]) or is_marked_note(row) or (apart and is_note(row))


def _label_column(table: Table, options: ReadOptions) -> int:
    if name := options.column or next(iter(options.key), None):
        return table.column(name)
    free = [column for column in table.used_columns() if column not in table.filters]
    rows = [row for row in table.body if not is_note(row)]
    worded = [
        column
        for column in free
        if any(row.cells[column] and not looks_like_number(row.cells[column]) for row in rows)
    ]
    column = only_column(table, worded or free, "labels")
    if table.header and table.names[column] and worded == free and not table.filters:
        raise TableFault(
            "ambiguous",
            f"{table.title(column)} could be the column's heading or its first label.",
            table.header_row,
            f"If it is the heading, add `column = {table.title(column)}`. If not, give the column one.",
        )
    if not table.header:
        table.body = [row for row in table.body if len(row.filled) > 1] or table.body
    return column
