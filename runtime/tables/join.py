"""Putting each cell of a table in its place on the model's axes."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import product

import numpy as np

from epiloom.compiler.common.table_protocol import TableData, TableError, TableRequest
from epiloom.runtime.tables.alignment import out_of_place, refuse_misaligned, refuse_other_order
from epiloom.runtime.tables.cells import Grid, Row, listed, quoted, refuse_uncalculated
from epiloom.runtime.tables.columns import (
    AS_DATES,
    Layout,
    columns_of,
    find_layout,
    mostly,
    named_columns,
    only_column,
    value_columns,
)
from epiloom.runtime.tables.dates import is_compact_date, looks_like_date, read_dates, refuse_false_months
from epiloom.runtime.tables.header import (
    Table,
    find_table,
    is_blank,
    is_marked_note,
    is_note,
    is_total,
    kind_of,
)
from epiloom.runtime.tables.labels import Axis, fold, missing_labels, misspelt, nearest, unknown_code_page
from epiloom.runtime.tables.limits import CELLS
from epiloom.runtime.tables.numbers import Cell, looks_like_number, read_numbers
from epiloom.runtime.tables.unmatched import unmatched


class Join:
    """One request's reading of a grid."""

    def __init__(self, grid: Grid, request: TableRequest) -> None:
        self.request, self.options = request, request.options
        rename = request.options.rename
        self.axes = [Axis(name, labels, rename) for name, labels in request.axes]
        self.choices = Axis("", request.choices, rename) if request.holds == "labels" else None
        self.table: Table = find_table(grid, request.options, self.axes, request.timed, self.choices)
        self.layout = Layout()

    def data(self, digest: str) -> TableData:
        table, all_rows = self.table, self.table.body
        if self.options.by_position and self.axes:
            self._lay_out_by_position()
        else:
            self._lay_out_by_label()
        layout = self.layout
        refuse_misaligned(table, layout)
        places = {at: self._positions(at) for at in range(len(self.axes)) if at != layout.across}
        if self.options.by_position:
            refuse_other_order(table, layout, self.axes, places)
        shape = [len(axis.labels) for axis in self.axes]
        times, dated, moments = None, False, np.zeros(len(table.body), np.int64)
        if layout.time is not None:
            written, dated = self._times(layout.time)
            times, moments = np.unique(written, return_inverse=True)
        shape.insert(0, 1 if times is None else len(times))
        CELLS.check(math.prod(shape), "The table that the spec asks for")
        self._check_each_once(moments.tolist(), places)

        index = [moments[:, None]] + [
            np.arange(len(axis.labels))[None, :] if at == layout.across else np.array(places[at])[:, None]
            for at, axis in enumerate(self.axes)
        ]
        read = self._values()
        numbers = np.array([row.number for row in table.body])[:, None]
        values, rows = np.full(shape, np.nan), np.zeros(shape, np.int64)
        values[tuple(index)], rows[tuple(index)] = read, np.where(np.isnan(read), 0, numbers)
        if times is None:
            values, rows = values.reshape(shape[1:]), rows.reshape(shape[1:])
        used = {*layout.taken, *table.filters}
        if unused := [column for column in table.used_columns() if column not in used]:
            table.ignored.append(f"{'columns' if len(unused) > 1 else 'column'} {table.titles(unused)}")
        heading = "" if layout.time is None else table.names[layout.time]
        value_heading = table.names[layout.values[0]] if layout.across is None else ""
        percent = any("%" in row.cells[layout.values[0]] for row in table.body)
        passed_over = unmatched(table, all_rows, layout, self.axes, self.options, float(np.nansum(read)))
        return TableData(
            values,
            rows,
            digest,
            times,
            dated,
            tuple(table.ignored),
            heading,
            value_heading,
            percent,
            tuple(passed_over) if self.request.holds == "numbers" else (),
        )

    def _lay_out_by_label(self) -> None:
        table = self.table
        layout = self.layout = find_layout(table, self.request, self.axes)
        if layout.keys:
            self._keep_labelled_rows()
        if layout.time is not None:
            self._keep_timed_rows(layout.time)
        if not layout.values:
            layout.values = [only_column(table, self._value_columns(), self.request.holds)]
        if not layout.keys and layout.time is None:
            self._keep_rows_of_data()
            if len(table.body) > 1:
                raise self._too_many_rows()

    def _value_columns(self) -> list[int]:
        return value_columns(self.table, self.layout, self.request.holds, self.choices)

    def _keep_labelled_rows(self) -> None:
        table, keys = self.table, self.layout.keys
        for at, column in keys.items():
            axis = self.axes[at]
            if len(found := axis.among(table.cells(column))) < len(axis.labels):
                cells = [(row.number, row.cells[column]) for row in table.body]
                raise missing_labels(axis, found, cells, "row", table.grid.unknown_code_page)
        wanted = [
            all(self.axes[at].find(row.cells[c]) is not None for at, c in keys.items()) for row in table.body
        ]
        if self.layout.time is not None:
            # A series may lack rows, so no later check would notice one that lost its label.
            for row, column in product(table.body, keys.values()):
                refuse_uncalculated(row.cells[column], row.number)
                if not row.cells[column] and kind_of(row.cells[self.layout.time]) != "text":
                    message = f"This row has a time, but no label in the column {table.title(column)}."
                    raise TableError("label", message, row.number)
            for at, column in keys.items():
                self._refuse_misspelt(self.axes[at], column, self.layout.time)
        table.keep(wanted, f"no label of {' or '.join(self.axes[at].name for at in sorted(keys))}")
        if not table.body:
            raise TableError("label", "No row has a label of every axis.")

    def _refuse_misspelt(self, axis: Axis, column: int, time: int) -> None:
        """A near miss of a label, at just the times that the label lacks, would leave a gap unnoticed."""
        times: defaultdict[int | None, set[str]] = defaultdict(set)
        strangers: defaultdict[str, list[Row]] = defaultdict(list)
        for row in self.table.body:
            cell = row.cells[column]
            times[axis.find(cell)].add(row.cells[time])
            if (
                axis.find(cell) is None
                and cell not in self.options.rename
                and kind_of(row.cells[time]) != "text"
            ):
                strangers[cell].append(row)
        for cell, rows in sorted(strangers.items(), key=lambda pair: len(pair[1]))[:100]:
            label = misspelt(cell, axis)
            if label and times[axis.find(label)].isdisjoint(row.cells[time] for row in rows):
                message = f"{quoted(cell)} looks like {quoted(label)}, which has no row at this time."
                hint = (
                    f"If they are the same, add `rename = {{{quoted(cell)}: {quoted(label)}}}`. "
                    f"If not, add `rename = {{{quoted(cell)}: {quoted(cell)}}}`."
                )
                raise TableError("label", message, rows[0].number, hint)

    def _keep_timed_rows(self, column: int) -> None:
        """Notes, totals and footers go. Any other row without a time is a mistake."""
        table = self.table
        timed = [kind_of(cell) != "text" for cell in table.cells(column)]
        last = max((at for at, has_time in enumerate(timed) if has_time), default=len(timed))
        labelled = {*self.layout.keys.values(), *table.filters}
        for at, row in enumerate(table.body):
            if timed[at]:
                continue
            cell = row.cells[column]
            refuse_uncalculated(cell, row.number)
            # A row's own label does not make it a footer.
            first = next((text for other, text in enumerate(row.cells) if text and other not in labelled), "")
            if is_note(row) or is_total(first):
                continue
            has_digit = any(char.isdigit() for char in cell)
            values = [row.cells[other] for other in self.layout.values] or row.cells
            has_values = any(kind_of(value) != "text" for value in values)
            is_footer = at > last and first[:1].isalpha() and not has_digit
            if (has_values or cell[:1].isdigit()) and not is_footer:
                what = f"{quoted(cell)} is neither a date nor a time" if cell else "This row has no time"
                hint = "Write dates with the year, as in 2021-03-25."
                raise TableError("cell", f"{what}, in the column {table.title(column)}.", row.number, hint)
        table.keep(timed, "no time")
        if not table.body:
            raise TableError("layout", f"The column {table.title(column)} holds no dates or times.")

    def _keep_rows_of_data(self) -> None:
        """Where no label or time marks the rows, all count but the notes and totals."""
        table = self.table
        note = is_marked_note if self.choices else is_note
        table.keep([not note(row) for row in table.body], "notes")
        if self.layout.values and not table.header:
            start = next((at for at, row in enumerate(table.body) if len(row.filled) > 1), 0)
            titles = [at < start and kind_of(row.filled[0]) == "text" for at, row in enumerate(table.body)]
            table.keep([not title for title in titles], "above the table")
        if len(table.body) > 1 and is_total(table.body[-1].filled[0]):
            table.keep([row is not table.body[-1] for row in table.body], "a total")
        if not table.body:
            raise TableError("layout", "The table has no row of values.")

    def _too_many_rows(self) -> TableError:
        table = self.table
        hint = "If the values vary by stratum or in time, say so with `by` in the declaration."
        for column in table.used_columns():
            if table.names[column] and column not in self.layout.taken and column not in table.filters:
                example = f"{table.title(column)}: {quoted(table.body[0].cells[column])}"
                hint = f"Pick one, as in `where = {{{example}}}`. {hint}"
                break
        message = f"One row of values is wanted, but the table has {len(table.body):,}."
        return TableError("layout", message, table.body[1].number, hint)

    def _lay_out_by_position(self) -> None:
        table, last = self.table, self.axes[-1]
        layout = self.layout = named_columns(table, self.request)[0]
        if layout.time is not None:
            if len(self.axes) > 1 or layout.values:
                raise TableError(
                    "layout", "A series read by position has one axis, and a column for each label."
                )
            self._keep_timed_rows(layout.time)
        else:
            self._keep_rows_of_data()
            while not table.header and not self.choices and len(table.body) > 1:
                if any(kind_of(cell) != "text" for cell in table.body[0].cells):
                    break
                table.pass_over([table.body.pop(0)], "above the table")
        one_row = len(table.body) == 1 and len(last.labels) > 1
        if not layout.values and (len(self.axes) > 1 or one_row or layout.time is not None):
            layout.across = len(self.axes) - 1
            layout.values = self._columns_in_order(last)
        elif not layout.values:
            layout.values = [only_column(table, self._value_columns(), self.request.holds)]
        down = [axis for at, axis in enumerate(self.axes) if at != layout.across]
        if layout.time is None and len(table.body) != (
            wanted := math.prod(len(axis.labels) for axis in down)
        ):
            each = f", one for each {' and '.join(axis.name for axis in down)}" if down else ""
            message = (
                f"`key = position` needs {wanted:,} rows of values{each}; the table has {len(table.body):,}."
            )
            raise TableError("layout", message)

    def _columns_in_order(self, axis: Axis) -> list[int]:
        table = self.table
        if 2 * len(axis.among(table.names)) > len(axis.labels):
            return columns_of(table, axis, [at for at in table.used_columns() if at != self.layout.time])
        columns = self._value_columns()
        if len(columns) != len(axis.labels):
            raise TableError(
                "layout",
                f"`key = position` needs {len(axis.labels):,} columns of values, one for each {axis.name}; "
                f"the table has {len(columns):,}.",
                table.header_row,
                table.separator_hint(),
            )
        for at, name in enumerate(table.names[column] for column in columns):
            if axis.find(name) not in (None, at) and not looks_like_number(name):
                raise out_of_place("heading", name, axis.labels[at], table.header_row)
        return columns

    def _positions(self, at: int) -> list[int]:
        """Each row's place on an axis that runs down the rows."""
        axis, layout = self.axes[at], self.layout
        if at in layout.keys:
            return [axis.find(cell) or 0 for cell in self.table.cells(layout.keys[at])]
        inner = [other for place, other in enumerate(self.axes) if place > at and place != layout.across]
        stride = math.prod(len(other.labels) for other in inner)
        return [row // stride % len(axis.labels) for row in range(len(self.table.body))]

    def _times(self, column: int) -> tuple[list[float], bool]:
        table = self.table
        cells = [(row.number, row.cells[column]) for row in table.body]
        name = fold(table.names[column])
        serial = "date" in name and all(len(text) >= 5 for _, text in cells)
        if serial or mostly(table, column, lambda cell: looks_like_date(cell) or is_compact_date(cell)):
            refuse_false_months(cells, name)
            return self._dates(cells), True
        return self._numbers(cells), False

    def _dates(self, cells: Sequence[Cell]) -> list[float]:
        return read_dates(cells, self.options.dates, self.table.other_cells())

    def _numbers(self, cells: Sequence[Cell]) -> list[float]:
        others = self.table.other_numbers(self.layout.values, self.layout.keys.values())
        return read_numbers(cells, self.options.decimal, others, self.table.grid.separator)

    def _check_each_once(self, moments: list[int], places: dict[int, list[int]]) -> None:
        def describe(place: Sequence[int]) -> list[str]:
            pairs = zip(places, place, strict=True)
            return [f"{self.axes[at].name} {quoted(self.axes[at].labels[label])}" for at, label in pairs]

        time = self.layout.time
        seen: dict[tuple[int, ...], Row] = {}
        for row, place in zip(self.table.body, zip(moments, *places.values(), strict=True), strict=True):
            if (first := seen.setdefault(place, row)) is not row:
                what = ([] if time is None else [f"the time {quoted(row.cells[time])}"]) + describe(place[1:])
                message = f"There are two rows for {listed(what)}: this one and row {first.number}."
                raise TableError("label", message, row.number, self._repeat_hint(first, row))
        if time is None:
            for place in product(*(range(len(self.axes[at].labels)) for at in places)):
                if (0, *place) not in seen:
                    raise TableError("label", f"There is no row for {listed(describe(place))}.")

    def _repeat_hint(self, first: Row, second: Row) -> str:
        for column, name in enumerate(self.table.names):
            cell = first.cells[column]
            differs = cell != second.cells[column] and column not in self.layout.taken
            if name and differs and (kind_of(cell) == "text" or fold(name) == "year"):
                if fold(name) == "year" and self.layout.time is not None:
                    return f"If the series runs over several years, {AS_DATES}"
                pick = f"`where = {{{quoted(name)}: {quoted(cell)}}}`"
                return f"If the rows are parts of a whole, add them up in the file. To use only some, add {pick}."
        if self.layout.time is not None and fold(self.table.names[self.layout.time]) == "year":
            return f"If the rows are weeks or months, {AS_DATES} If they are strata, add them up."
        return (
            "If they are parts of a whole, add them up in the file. If one is a copy, remove it. "
            'To use only some rows, add `where = {"column": "label"}`.'
        )

    def _values(self) -> np.ndarray:
        """A row of values for each row of the table."""
        table, columns, choices = self.table, self.layout.values, self.choices
        cells: list[Cell] = []
        present, marked = [], 0
        for row, column in product(table.body, columns):
            cell = row.cells[column]
            blank = is_blank(cell) and not (choices and choices.find(cell) is not None)
            if blank and not self.request.timed:
                says = f"says {quoted(cell)}" if cell else "is empty"
                message = f"The cell in the column {table.title(column)} {says}, but a value is needed."
                raise TableError("cell", message, row.number)
            present.append(not blank)
            marked += blank and bool(cell)
            if not blank:
                cells.append((row.number, cell))
        if not cells:
            raise TableError("cell", f"There are no values under {table.titles(columns)}.", table.header_row)
        if marked:
            table.ignored.append(
                f"{marked:,} {'cells' if marked > 1 else 'cell'} marked NA, skipped as blank"
            )
        values = np.full(len(present), np.nan)
        if choices:
            values[present] = [self._choice(choices, *cell) for cell in cells]
        else:
            values[present] = self._dates(cells) if self.request.holds == "dates" else self._numbers(cells)
        return values.reshape(len(table.body), len(columns))

    def _choice(self, choices: Axis, row: int, text: str) -> int:
        if (at := choices.find(text)) is not None:
            return at
        refuse_uncalculated(text, row)
        if self.table.grid.unknown_code_page and not text.isascii():
            raise unknown_code_page(text, row)
        near = nearest(text, choices.labels)
        hint = (
            f"If it means {quoted(near)}, add `rename = {{{quoted(text)}: {quoted(near)}}}`." if near else ""
        )
        allowed = listed([quoted(label) for label in choices.labels])
        raise TableError("label", f"{quoted(text)} is not among the labels {allowed}.", row, hint)
