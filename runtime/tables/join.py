"""Joins a table to the model's axes: puts each value at the position that its labels and its time give."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import product

import numpy as np

from epiloom.compiler.common.table_protocol import TableData, TableError, TableRequest
from epiloom.runtime.tables import columns, labels
from epiloom.runtime.tables.alignment import position_error, reject_misaligned, reject_wrong_order
from epiloom.runtime.tables.cells import Cell, CellGrid, Row, listed, quoted, reject_uncalculated
from epiloom.runtime.tables.dates import is_compact_date, looks_like_date, read_dates, reject_ambiguous_months
from epiloom.runtime.tables.header import find_table, is_blank, is_marked_note, is_note, is_total, kind_of
from epiloom.runtime.tables.labels import LabelIndex, rename_option
from epiloom.runtime.tables.limits import CELLS
from epiloom.runtime.tables.numbers import looks_like_number, read_numbers
from epiloom.runtime.tables.unmatched import unmatched


class Join:
    """The join of one file's cells to the axes of one request. `data` does the work, and may be called once."""

    def __init__(self, grid: CellGrid, request: TableRequest) -> None:
        self.request, self.options, rename = request, request.options, request.options.rename
        self.axes = [LabelIndex(*axis, rename) for axis in request.axes]
        self.choices = LabelIndex("", request.choices, rename) if request.holds == "labels" else None
        self.table = find_table(grid, request.options, self.axes, request.timed, self.choices)
        self.layout = columns.ColumnLayout()

    def data(self, digest: str) -> TableData:
        """Return the values as an array of shape (time, *axes), or (*axes) if the request is not for a series.

        `digest` is the hash of the file, which the result records.
        """
        table, all_rows = self.table, self.table.body
        if self.options.by_position and self.axes:
            self._lay_out_by_position()
        else:
            self._lay_out_by_label()
        layout = self.layout
        reject_misaligned(table, layout)
        positions = {at: self._positions(at) for at in range(len(self.axes)) if at != layout.across}
        if self.options.by_position:
            reject_wrong_order(table, layout, self.axes, positions)
        shape = [len(axis.labels) for axis in self.axes]
        times, dated, time_indices = None, False, np.zeros(len(table.body), np.int64)
        if layout.time is not None:
            row_times, dated = self._times(layout.time)
            times, time_indices = np.unique(row_times, return_inverse=True)
        shape.insert(0, 1 if times is None else len(times))
        CELLS.check(math.prod(shape), "The table that the spec asks for")
        self._check_unique_rows(time_indices.tolist(), positions)

        index = [time_indices[:, None]] + [
            np.arange(len(axis.labels))[None, :] if at == layout.across else np.array(positions[at])[:, None]
            for at, axis in enumerate(self.axes)
        ]
        row_values = self._values()
        row_numbers = np.array([row.number for row in table.body])[:, None]
        values, rows = np.full(shape, np.nan), np.zeros(shape, np.int64)
        values[tuple(index)], rows[tuple(index)] = row_values, np.where(np.isnan(row_values), 0, row_numbers)
        if times is None:
            values, rows = values.reshape(shape[1:]), rows.reshape(shape[1:])
        if unused := table.used_columns(excluding={*layout.assigned, *table.filters}):
            table.ignored.append(f"{'columns' if len(unused) > 1 else 'column'} {table.titles(unused)}")
        skipped = unmatched(table, all_rows, layout, self.axes, float(np.nansum(row_values)))
        return TableData(
            values,
            rows,
            digest,
            times,
            dated,
            ignored=tuple(table.ignored),
            time_heading="" if layout.time is None else table.names[layout.time],
            value_heading=table.names[layout.values[0]] if layout.across is None else "",
            has_percent_signs=any("%" in cell for cell in table.cells(layout.values[0])),
            unmatched=tuple(skipped) if self.request.holds == "numbers" else (),
        )

    def _lay_out_by_label(self) -> None:
        """Set `layout` from the labels in the file, and drop the rows that are not data for this request."""
        table = self.table
        layout = self.layout = columns.find_layout(table, self.request, self.axes)
        if layout.keys:
            self._keep_labelled_rows()
        if layout.time is not None:
            self._keep_timed_rows(layout.time)
        if not layout.values:
            layout.values = [columns.only_column(table, self._value_columns(), self.request.holds)]
        if not layout.keys and layout.time is None:
            self._keep_rows_of_data()
            if len(table.body) > 1:
                raise self._too_many_rows_error()

    def _value_columns(self) -> list[int]:
        """Return the unassigned columns that could hold the values."""
        return columns.value_columns(self.table, self.layout, self.request.holds, self.choices)

    def _keep_labelled_rows(self) -> None:
        """Keep the rows that have a known label in every label column. A label without any row is an error."""
        table, keys = self.table, self.layout.keys
        for at, column in keys.items():
            axis = self.axes[at]
            if len(present := axis.positions_in(table.cells(column))) < len(axis.labels):
                cells = table.numbered_cells(column)
                raise labels.missing_labels_error(axis, present, cells, "row", table.grid.unknown_code_page)
        wanted = [
            all(self.axes[at].find(row.cells[c]) is not None for at, c in keys.items()) for row in table.body
        ]
        if self.layout.time is not None:
            # A series may lack rows, so no later check would notice one that lost its label.
            for row, column in product(table.body, keys.values()):
                reject_uncalculated(row.cells[column], row.number)
                if not row.cells[column] and kind_of(row.cells[self.layout.time]) != "text":
                    message = f"This row has a time, but no label in the column {table.title(column)}."
                    raise TableError("label", message, row.number)
            for at, column in keys.items():
                self._reject_misspelt(self.axes[at], column, self.layout.time)
        table.keep_rows(wanted, f"no label of {' or '.join(self.axes[at].name for at in sorted(keys))}")
        if not table.body:
            raise TableError("label", "No row has a label of every axis.")

    def _reject_misspelt(self, axis: LabelIndex, column: int, time: int) -> None:
        """Raise an error if a series has a likely misspelling of a label, only at times at which that label has no row.

        Skipping those rows would leave a gap in the series unnoticed.
        """
        times: defaultdict[int | None, set[str]] = defaultdict(set)
        unknown: defaultdict[str, list[Row]] = defaultdict(list)
        for row in self.table.body:
            cell = row.cells[column]
            times[axis.find(cell)].add(row.cells[time])
            is_unknown = axis.find(cell) is None and cell not in self.options.rename
            if is_unknown and kind_of(row.cells[time]) != "text":
                unknown[cell].append(row)
        for cell, rows in sorted(unknown.items(), key=lambda pair: len(pair[1]))[:100]:
            label = labels.intended_label(cell, axis)
            if label and times[axis.find(label)].isdisjoint(row.cells[time] for row in rows):
                message = f"{quoted(cell)} looks like {quoted(label)}, which has no row at this time."
                same, different = rename_option(cell, label), rename_option(cell, cell)
                hint = f"If they are the same, add {same}. If not, add {different}."
                raise TableError("label", message, rows[0].number, hint)

    def _keep_timed_rows(self, column: int) -> None:
        """Keep the rows that have a time in this column.

        Notes, totals and footers are skipped. Any other row with values but no time is an error.
        """
        table = self.table
        timed = [kind_of(cell) != "text" for cell in table.cells(column)]
        last = max((at for at, has_time in enumerate(timed) if has_time), default=len(timed))
        labelled = {*self.layout.keys.values(), *table.filters}
        for at, row in enumerate(table.body):
            if timed[at]:
                continue
            cell = row.cells[column]
            reject_uncalculated(cell, row.number)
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
        table.keep_rows(timed, "no time")
        if not table.body:
            raise TableError("layout", f"The column {table.title(column)} holds no dates or times.")

    def _keep_rows_of_data(self) -> None:
        """Drop notes, titles and a final total from a table in which no label or time marks the rows of data."""
        table = self.table
        note = is_marked_note if self.choices else is_note
        table.keep_rows([not note(row) for row in table.body], "notes")
        if self.layout.values and not table.header:
            start = next((at for at, row in enumerate(table.body) if len(row.filled) > 1), 0)
            titles = [at < start and kind_of(row.filled[0]) == "text" for at, row in enumerate(table.body)]
            table.keep_rows([not title for title in titles], "above the table")
        if len(table.body) > 1 and is_total(table.body[-1].filled[0]):
            table.keep_rows([row is not table.body[-1] for row in table.body], "a total")
        if not table.body:
            raise TableError("layout", "The table has no row of values.")

    def _too_many_rows_error(self) -> TableError:
        """Return the error for a table that has several rows of values where one is needed."""
        table = self.table
        hint = "If the values vary by stratum or in time, say so with `by` in the declaration."
        for column in table.used_columns(excluding={*self.layout.assigned, *table.filters}):
            if table.names[column]:
                example = f"{table.title(column)}: {quoted(table.body[0].cells[column])}"
                hint = f"Select one, as in `where = {{{example}}}`. {hint}"
                break
        message = f"One row of values is needed, but the table has {len(table.body):,}."
        return TableError("layout", message, table.body[1].number, hint)

    def _lay_out_by_position(self) -> None:
        """Set `layout` for `key = position`, drop the rows that are not data, and check the number of rows."""
        table, last = self.table, self.axes[-1]
        layout = self.layout = columns.named_columns(table, self.request)[0]
        if layout.time is not None:
            if len(self.axes) > 1 or layout.values:
                message = "A series read by position has one axis, and a column for each label."
                raise TableError("layout", message)
            self._keep_timed_rows(layout.time)
        else:
            self._keep_rows_of_data()
            while not table.header and not self.choices and len(table.body) > 1:
                if any(kind_of(cell) != "text" for cell in table.body[0].cells):
                    break
                table.record_skipped([table.body.pop(0)], "above the table")
        one_row = len(table.body) == 1 and len(last.labels) > 1
        if not layout.values and (len(self.axes) > 1 or one_row or layout.time is not None):
            layout.across = len(self.axes) - 1
            layout.values = self._columns_in_order(last)
        elif not layout.values:
            layout.values = [columns.only_column(table, self._value_columns(), self.request.holds)]
        down = [axis for at, axis in enumerate(self.axes) if at != layout.across]
        wanted = math.prod(len(axis.labels) for axis in down)
        if layout.time is None and len(table.body) != wanted:
            per_label = f", one for each {' and '.join(axis.name for axis in down)}" if down else ""
            message = f"`key = position` needs {wanted:,} rows of values{per_label}; the table has {len(table.body):,}."
            raise TableError("layout", message)

    def _columns_in_order(self, axis: LabelIndex) -> list[int]:
        """Return the value column of each label of an axis that runs across the columns, for `key = position`.

        If most headings are labels, the headings decide. Otherwise the columns are taken from left to right.
        """
        table = self.table
        if 2 * axis.count_in(table.names) > len(axis.labels):
            return columns.columns_of(table, axis, table.used_columns(excluding=self.layout.assigned))
        candidates = self._value_columns()
        if len(candidates) != len(axis.labels):
            raise TableError(
                "layout",
                f"`key = position` needs {len(axis.labels):,} columns of values, one for each {axis.name}; "
                f"the table has {len(candidates):,}.",
                table.header_row,
                table.separator_hint(),
            )
        for at, name in enumerate(table.names[column] for column in candidates):
            if axis.find(name) not in (None, at) and not looks_like_number(name):
                raise position_error("heading", name, axis.labels[at], table.header_row)
        return candidates

    def _positions(self, at: int) -> list[int]:
        """Return each row's position on the axis of index `at`, which runs down the rows."""
        axis, layout = self.axes[at], self.layout
        if at in layout.keys:
            return [axis.find(cell) or 0 for cell in self.table.cells(layout.keys[at])]
        inner = [other for index, other in enumerate(self.axes) if index > at and index != layout.across]
        stride = math.prod(len(other.labels) for other in inner)
        return [row // stride % len(axis.labels) for row in range(len(self.table.body))]

    def _times(self, column: int) -> tuple[list[float], bool]:
        """Return each row's time, and whether the times are dates (in days since 1970-01-01) or plain numbers."""
        table = self.table
        cells = table.numbered_cells(column)
        name = table.headings[column]
        serial = "date" in name and all(len(text) >= 5 for _, text in cells)
        if serial or table.is_mostly(column, lambda cell: looks_like_date(cell) or is_compact_date(cell)):
            reject_ambiguous_months(cells, name)
            return self._dates(cells), True
        return self._numbers(cells), False

    def _dates(self, cells: Sequence[Cell]) -> list[float]:
        """Parse cells as dates, in days since 1970-01-01. The rest of the table may show the day-month order."""
        return read_dates(cells, self.options.dates, self.table.other_cells())

    def _numbers(self, cells: Sequence[Cell]) -> list[float]:
        """Parse cells as numbers. The rest of the table may show the decimal mark."""
        others = self.table.other_numbers(self.layout.values, self.layout.keys.values())
        return read_numbers(cells, self.options.decimal, others, self.table.grid.separator)

    def _check_unique_rows(self, time_indices: list[int], positions: dict[int, list[int]]) -> None:
        """Raise an error if two rows have the same time and labels or, outside a series, if a row is missing."""

        def describe(key: Sequence[int]) -> list[str]:
            """Return the axis name and label of each position in `key`, for a message."""
            pairs = zip(positions, key, strict=True)
            return [f"{self.axes[at].name} {quoted(self.axes[at].labels[label])}" for at, label in pairs]

        time = self.layout.time
        seen: dict[tuple[int, ...], Row] = {}
        keys = zip(time_indices, *positions.values(), strict=True)
        for row, key in zip(self.table.body, keys, strict=True):
            if (first := seen.setdefault(key, row)) is not row:
                what = ([] if time is None else [f"the time {quoted(row.cells[time])}"]) + describe(key[1:])
                message = f"There are two rows for {listed(what)}: this one and row {first.number}."
                raise TableError("label", message, row.number, self._repeat_hint(first, row))
        if time is None:
            for key in product(*(range(len(self.axes[at].labels)) for at in positions)):
                if (0, *key) not in seen:
                    raise TableError("label", f"There is no row for {listed(describe(key))}.")

    def _repeat_hint(self, first: Row, second: Row) -> str:
        """Return the hint for two rows with the same time and labels, based on the column in which they differ."""
        for column, name in enumerate(self.table.names):
            cell = first.cells[column]
            differs = cell != second.cells[column] and column not in self.layout.assigned
            is_year = self.table.headings[column] == "year"
            if name and differs and (kind_of(cell) == "text" or is_year):
                if is_year and self.layout.time is not None:
                    return f"If the series runs over several years, {columns.USE_DATES_HINT}"
                where = f"`where = {{{quoted(name)}: {quoted(cell)}}}`"
                return (
                    f"If they are parts of a whole, add them up in the file. To use only some, add {where}."
                )
        if self.layout.time is not None and self.table.headings[self.layout.time] == "year":
            return (
                f"If the rows are weeks or months, {columns.USE_DATES_HINT} If they are strata, add them up."
            )
        return (
            "If they are parts of a whole, add them up in the file. If one is a copy, remove it. "
            'To use only some rows, add `where = {"column": "label"}`.'
        )

    def _values(self) -> np.ndarray:
        """Return the parsed values, of shape (row, value column).

        A blank is NaN in a series, and an error elsewhere.
        """
        table, layout, choices = self.table, self.layout, self.choices
        cells: list[Cell] = []
        present, na_count = [], 0
        for row, column in product(table.body, layout.values):
            cell = row.cells[column]
            blank = is_blank(cell) and not (choices and choices.find(cell) is not None)
            if blank and not self.request.timed:
                content = f"says {quoted(cell)}" if cell else "is empty"
                message = f"The cell in the column {table.title(column)} {content}, but a value is needed."
                raise TableError("cell", message, row.number)
            present.append(not blank)
            na_count += blank and bool(cell)
            if not blank:
                cells.append((row.number, cell))
        if not cells:
            message = f"There are no values under {table.titles(layout.values)}."
            raise TableError("cell", message, table.header_row)
        if na_count:
            table.ignored.append(f"{na_count:,} cell{'s' * (na_count > 1)} marked NA, skipped as blank")
        values = np.full(len(present), np.nan)
        if choices:
            values[present] = [self._choice(choices, *cell) for cell in cells]
        else:
            values[present] = self._dates(cells) if self.request.holds == "dates" else self._numbers(cells)
        return values.reshape(len(table.body), len(layout.values))

    def _choice(self, choices: LabelIndex, row: int, text: str) -> int:
        """Return the position of a cell's text among the allowed labels, or raise an error."""
        if (at := choices.find(text)) is not None:
            return at
        reject_uncalculated(text, row)
        self.table.reject_misread(text, row)
        near = labels.nearest(text, choices.labels)
        hint = f"If it means {quoted(near)}, add {rename_option(text, near)}." if near else ""
        allowed = listed([quoted(label) for label in choices.labels])
        raise TableError("label", f"{quoted(text)} is not among the labels {allowed}.", row, hint)
