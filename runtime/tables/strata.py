"""The labels of a `strata` statement, taken from a column."""

import re
import unicodedata
from collections import defaultdict
from contextlib import suppress

from epiloom.compiler.common.table_protocol import ReadOptions, TableError
from epiloom.runtime.tables.cells import Grid, Row, quoted, refuse_uncalculated
from epiloom.runtime.tables.columns import only_column
from epiloom.runtime.tables.header import Table, find_table, is_marked_note, is_note, is_total
from epiloom.runtime.tables.labels import AS_TEXT, date_parts, fold, unknown_code_page
from epiloom.runtime.tables.numbers import looks_like_number, read_numbers

_ALL = re.compile(r"\b(totals?|sum|all|overall|both)\b")


def strata_labels(grid: Grid, options: ReadOptions) -> tuple[str, ...]:
    table = find_table(grid, options)
    column = _label_column(table, options)
    rename = {fold(theirs): ours for theirs, ours in options.rename.items()}
    rows = table.body = [row for row in table.body if not row.filled[0].startswith("# ")]
    if len(rows) > 1 and not rows[0].cells[column] and _is_units(rows[0], rows[1]):
        del rows[0]
    footers = []
    while len(rows) > 1 and fold(rows[-1].cells[column]) not in rename:
        if not (is_total(rows[-1].cells[column]) or _is_footer(rows[-1], rows[-2])):
            break
        footers.append(fold(rows.pop().cells[column]))
    table.refuse_overlong_rows()
    totals = _totals(table, column, options, footers).difference(rename)
    rows = [row for row in rows if fold(row.cells[column]) not in totals]
    labels: dict[str, str] = {}
    ranges = any(re.fullmatch(r"\d+-\d+|\d+ ?\+", fold(cell)) for cell in table.cells(column))
    for row in rows:
        cell = row.cells[column]
        refuse_uncalculated(cell, row.number)
        if not cell:
            raise TableError(
                "cell", f"This row has no label in the column {table.title(column)}.", row.number
            )
        label = options.rename.get(cell, rename.get(fold(cell)))
        if label is None and grid.unknown_code_page and not cell.isascii():
            raise unknown_code_page(cell, row.number)
        if label is None and is_total(cell) and "total" in fold(cell):
            raise _may_be_total(
                cell, row.number, f"{quoted(cell)} could be a label or a total of the others."
            )
        if label is None and ranges and date_parts(cell):
            message = f"{quoted(cell)} seems to be a range that a spreadsheet turned into a date."
            raise TableError("label", message, row.number, AS_TEXT)
        label = label or unicodedata.normalize("NFC", " ".join(cell.split()))
        labels.setdefault(fold(label), label)
    if not labels:
        raise TableError("layout", "The table has no labels.")
    return tuple(labels.values())


def _totals(table: Table, column: int, options: ReadOptions, footers: list[str]) -> set[str]:
    """The folded labels of rows that only add the others up. As a stratum, one would count everyone twice."""
    rows: dict[str, Row] = {}
    for row in table.body:
        rows.setdefault(fold(row.cells[column]), row)
    totals = {label for label in rows if is_total(label) and (label in footers or label.startswith("sub"))}
    labels = [label for label in rows if label not in totals]
    if len(labels) < 3:
        return totals
    for other in table.used_columns():
        sums = _sums(table, column, other, options) if other != column else {}
        whole, parts = sum(sums.get(label, 0) for label in labels), sum(sums.get(x, 0) > 0 for x in labels)
        for label in labels if parts >= 3 else ():
            own = sums.get(label, 0)
            # Published parts are rounded. With no word to mark a total, too many digits must agree for chance.
            if _ALL.search(label) and abs(whole - 2 * own) <= 0.005 * own:
                totals.add(label)
            elif (
                label in (labels[0], labels[-1])
                and abs(whole - 2 * own) <= 1e-9 * own
                and len(f"{own:.9e}".split("e")[0].rstrip("0")) > len("1.23")
                and label not in map(fold, options.rename)
            ):
                cell = rows[label].cells[column]
                message = f"Under {table.title(other)}, {quoted(cell)} has the sum of the others."
                raise _may_be_total(cell, rows[label].number, message)
    return totals


def _may_be_total(cell: str, row: int, message: str) -> TableError:
    hint = (
        'If it is a total, remove it, or make it the last row and call it "Total". '
        f"If it is a label, add `rename = {{{quoted(cell)}: {quoted(cell)}}}`."
    )
    return TableError("ambiguous", message, row, hint)


def _sums(table: Table, column: int, other: int, options: ReadOptions) -> dict[str, float]:
    """For each folded label, the sum of its numbers in another column."""
    rows = [row for row in table.body if looks_like_number(row.cells[other])]
    cells, sums = [(row.number, row.cells[other]) for row in rows], defaultdict[str, float](float)
    # Only the labels were asked for, so an open decimal mark is no fault here: each is tried.
    for mark in (options.decimal, "point", "comma"):
        with suppress(TableError):
            for row, value in zip(rows, read_numbers(cells, mark, (), table.grid.separator), strict=True):
                sums[fold(row.cells[column])] += value
            break
    return sums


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
        raise TableError(
            "ambiguous",
            f"{table.title(column)} could be the column's heading or its first label.",
            table.header_row,
            f"If it is the heading, add `column = {table.title(column)}`. If not, give the column one.",
        )
    if not table.header:
        table.body = [row for row in table.body if len(row.filled) > 1] or table.body
    return column
