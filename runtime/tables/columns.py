"""Decides which columns of a table hold the times, the labels and the values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from epiloom.compiler.common.headings import heading_words, says_only_time, says_time
from epiloom.compiler.common.table_protocol import TableError, TableRequest
from epiloom.runtime.tables.cells import UncalculatedFormula, quoted
from epiloom.runtime.tables.dates import looks_like_date
from epiloom.runtime.tables.header import Table, is_blank, is_marked_note, is_reference, kind_of
from epiloom.runtime.tables.labels import Axes, LabelIndex, missing_labels_error, normalise
from epiloom.runtime.tables.numbers import looks_like_number

_TIME_NAME = re.compile(r"(?:model[ _])?(?:t|time|date|day|week|month|year|step|cycle)s?(?: ?\(.*\))?")
_COUNTER_NAME = re.compile(r"|#|no|nr|id|index|row|unnamed: 0")
USE_DATES_HINT = "give each row the date on which its period begins, as in 2021-03-25."
_ADD_TIMES_HINT = "add a column `date`, with dates as in 2021-03-25, or a column `time`, with numbers."
_NUMBER_WITH_TEXT = re.compile(r"([A-Z]{1,3} ?)?[<>~]?[\d.,]+( ?[(\[±*]| [A-Za-z]|$)")


@dataclass
class ColumnLayout:
    """The role of each column that is read. Columns are numbered from 0."""

    time: int | None = None
    #: For each axis that runs down the rows, by its index in the request, the column of its labels.
    keys: dict[int, int] = field(default_factory=dict)
    #: The axis that runs across the columns, in a wide table.
    across: int | None = None
    #: The column of each of that axis's labels, or else the only column of values.
    values: list[int] = field(default_factory=list)

    @property
    def assigned(self) -> set[int]:
        """The columns that have a role."""
        return {*self.keys.values(), *self.values, *([] if self.time is None else [self.time])}


def named_columns(table: Table, request: TableRequest) -> tuple[ColumnLayout, list[int]]:
    """Return a partial layout from the request's options, and the label columns that `key` names.

    The layout has the value column if `column` names one, and the time column of a series, named or detected.
    """
    options = request.options
    keys = [table.column(name) for name in options.key]
    layout = ColumnLayout(values=[] if options.column is None else [table.column(options.column)])
    if len(keys) > len(request.axes) + request.timed:
        message = f"`key` names {len(keys)} columns, but the declaration's `by` has fewer axes."
        hint = 'To select rows, use `where = {"column": "label"}`.'
        if request.timed and sum(map(says_time, options.key)) > 1:
            hint = f"A time cannot be spread over several columns: {USE_DATES_HINT}"
        raise TableError("layout", message, hint=hint)
    if len({*keys, *layout.values}) < len(keys) + len(layout.values):
        raise TableError("layout", "`key` and `column` name the same column twice.")
    if request.timed:
        layout.time = keys.pop(0) if keys else _time_column(table, layout.assigned)
    return layout, keys


def find_layout(table: Table, request: TableRequest, axes: Axes) -> ColumnLayout:
    """Return the layout of a table that is joined by label.

    Its `values` stay empty if the table is in long form and no value column is named.
    """
    layout, keys = named_columns(table, request)
    if not layout.values and len(keys) < len(axes):
        free = table.used_columns(excluding={*layout.assigned, *keys})
        layout.across = _header_axis(table, axes, free)
        if layout.across is not None:
            layout.values = columns_of(table, axes[layout.across], free)
    down = [at for at in range(len(axes)) if at != layout.across]
    layout.keys = dict(zip(down, keys, strict=False))
    _find_keys(table, axes, down[len(keys) :], layout)
    return layout


def _time_column(table: Table, assigned: set[int]) -> int:
    """Return the time column of a series, which is none of the `assigned` columns.

    It is the only column of dates, else the only one with a heading such as `time`, else a first column of rising
    numbers. Anything else is an error.
    """
    free = table.used_columns(excluding={*assigned, *table.filters})
    if table.header:  # Side calculations next to the table have no heading.
        free = [column for column in free if table.names[column] or not any(table.names[:column])]
    candidates = [column for column in free if table.is_mostly(column, looks_like_date)]
    if not candidates and sum(map(looks_like_date, table.names)) > 1:
        message = "The dates run across the columns, but a series needs a row for each time."
        raise TableError("layout", message, table.header_row, "Transpose the table.")
    candidates = candidates or [column for column in free if _TIME_NAME.fullmatch(table.headings[column])]
    if len(candidates) == 1:
        return candidates[0]
    is_named = bool(candidates)
    if not candidates:
        candidates = [column for column in free if table.is_mostly(column, looks_like_number)]
        # The first column can be the times only if another column is left for the values.
        if candidates[:1] == [0] and (assigned or len(candidates) > 1) and _first_column_rises(table):
            return 0
    if not candidates:
        hint = table.separator_hint() or f"To give the times, {_ADD_TIMES_HINT}"
        raise TableError("layout", "No column holds dates or times.", table.header_row, hint)
    message = f"It is not clear which column holds the times. The candidates are {table.titles(candidates)}."
    raise TableError("ambiguous", message, table.header_row, _time_hint(table, candidates, is_named))


def _time_hint(table: Table, columns: list[int], is_named: bool) -> str:
    """Return the hint for a table in which any of `columns` could hold the times.

    If there is a header, a column is suggested only if its heading or its dates show that it holds complete times.
    `is_named` says that this is true of all of `columns`.
    """
    headings = [heading_words(table.names[column]) for column in columns]
    if "year" in headings and {"week", "month", "day"}.intersection(headings):
        return f"If a time is spread over several columns, {USE_DATES_HINT}"
    likely = [column for column in columns if is_named or says_time(table.names[column])]
    if likely or not table.header:
        return _choice_hint("key", table, likely or columns)
    return f'If one does, name it with `key = "..."`. If none does, {_ADD_TIMES_HINT}'


def _first_column_rises(table: Table) -> bool:
    """Return whether the numbers in the first column never fall, as times do, and are not just row numbers."""
    cells = [cell for cell in table.cells(0) if looks_like_number(cell)]
    try:
        times = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    return times == sorted(times) and not (table.header and _is_counter(table, 0))


def _choice_hint(option: str, table: Table, columns: Sequence[int]) -> str:
    """Return a hint to choose one of `columns` with this option of `read`.

    It lists the choices, since a single example would be copied whether or not it is the right one.
    """
    choices = [f"`{option} = {table.title(column)}`" for column in columns if table.names[column]]
    if choices:
        return f"Choose one: {' or '.join(choices[:4])}{', and so on' * (len(choices) > 4)}."
    hint = f'Give the columns a header row, and choose one with `{option} = "..."`.'
    return hint + (" If a comma is the decimal mark, add `decimal = comma`." if table.grid.width == 2 else "")


def _header_axis(table: Table, axes: Axes, free: list[int]) -> int | None:
    """Return the index of the axis whose labels are the column headings, or None if the table is in long form.

    Of two axes with the same labels, the later one is chosen.
    """
    shares = [axis.count_in(table.names[column] for column in free) / len(axis.labels) for axis in axes]
    share, at = max((share, at) for at, share in enumerate(shares))
    if not share:
        return None
    # A long table may have a column that happens to be called like one of its labels.
    axis = axes[at]
    rest = [column for column in free if axis.find(table.names[column]) is None]
    label_columns = sum(axis.count_in(table.cells(column)) / len(axis.labels) > share for column in rest)
    return None if label_columns >= sum(other.labels == axis.labels for other in axes) else at


def columns_of(table: Table, axis: LabelIndex, free: list[int]) -> list[int]:
    """Return, for each label of the axis, the one of the `free` columns that has it as its heading."""
    columns: dict[int, int] = {}
    for column in free:
        if (at := axis.find(table.names[column])) is not None and columns.setdefault(at, column) != column:
            message = f"Columns {columns[at] + 1} and {column + 1} are both for {quoted(axis.labels[at])}."
            raise TableError("label", message, table.header_row)
    if len(columns) < len(axis.labels):
        cells = [(table.header_row or 0, table.names[column]) for column in free]
        raise missing_labels_error(axis, set(columns), cells, "column", table.grid.unknown_code_page)
    return [columns[at] for at in range(len(axis.labels))]


def _find_keys(table: Table, axes: Axes, remaining: list[int], layout: ColumnLayout) -> None:
    """Find the label column of each axis in `remaining`, and add it to `layout.keys`.

    The axis with the fewest candidate columns goes first. Having no candidate, or several that disagree, is an
    error.
    """
    free = table.used_columns(excluding=layout.assigned)
    candidates = {at: _key_columns(table, axes[at], free) for at in remaining}
    while candidates:
        at = min(candidates, key=lambda at: len(candidates[at]))
        columns = [column for column in candidates.pop(at) if column in free]
        columns = columns or _key_columns(table, axes[at], free)
        if not columns:
            raise _no_labels_error(table, axes[at], free, layout)
        is_shared = any(set(columns) & set(others) for others in candidates.values())
        readings = {tuple(map(axes[at].find, table.cells(column))) for column in columns}
        if len(columns) > 1 and (is_shared or len(readings) > 1):
            raise _ambiguous_key_error(table, axes[at], columns, {**candidates, at: columns}, layout)
        layout.keys[at] = columns[0]
        free.remove(columns[0])


def _key_columns(table: Table, axis: LabelIndex, free: list[int]) -> list[int]:
    """Return the `free` columns that could hold the axis's labels.

    These are the columns that have the axis's name and some of its labels, or else those with the most of its
    labels.
    """
    label_counts = {column: axis.count_in(table.cells(column)) for column in free}
    candidates = [column for column in free if label_counts[column]]
    same_name = [column for column in candidates if table.headings[column] == normalise(axis.name)]
    # Row numbers could be mistaken for labels that are numbers.
    candidates = [column for column in candidates if not _is_counter(table, column)] or candidates
    highest = max((label_counts[column] for column in candidates), default=0)
    return same_name or [column for column in candidates if label_counts[column] == highest]


def _ambiguous_key_error(
    table: Table, axis: LabelIndex, columns: list[int], candidates: dict[int, list[int]], layout: ColumnLayout
) -> TableError:
    """Return the error for an axis whose labels could be in any of `columns`, with an example of `key`.

    `candidates` holds the possible columns of each axis that has none yet.
    """
    chosen = dict(layout.keys)
    for at in sorted(candidates):
        chosen[at] = next((column for column in candidates[at] if column not in chosen.values()), columns[0])
    order = ([] if layout.time is None else [layout.time]) + [chosen[at] for at in sorted(chosen)]
    names = [quoted(table.names[column] or "...") for column in order]
    key = names[0] if len(names) == 1 else f"({', '.join(names)})"
    return TableError(
        "ambiguous",
        f"The columns {table.titles(columns)} could each hold the labels of {axis.name}.",
        table.header_row,
        f"Name the columns of labels in the order of the declaration's `by`, as in `key = {key}`."
        + " Check the order: the opposite order transposes the table." * (len(names) > 1)
        + ("" if table.header else " The table needs a header row for that."),
    )


def _no_labels_error(table: Table, axis: LabelIndex, free: list[int], layout: ColumnLayout) -> TableError:
    """Return the error for an axis whose labels are in no column and no heading."""
    text_columns = [column for column in free if not table.is_mostly(column, looks_like_number)]
    same_name = [column for column in free if table.headings[column] == normalise(axis.name)]
    cells = [cell for column in same_name or text_columns for cell in table.numbered_cells(column)]
    if not layout.values and not same_name:
        cells += [(table.header_row or 0, table.names[column]) for column in free]
    error = missing_labels_error(axis, set(), cells, "row or column", table.grid.unknown_code_page)
    if not text_columns and not same_name and layout.time is None:
        error.hint = f"If the rows have no labels and are in the order of {axis.name}, add `key = position`."
    error.hint = table.separator_hint() or error.hint
    return error


def _is_counter(table: Table, column: int) -> bool:
    """Return whether a column only numbers the rows, from 0 or 1, under a heading such as `id` or none."""
    if not table.header or not _COUNTER_NAME.fullmatch(table.headings[column]):
        return False
    cells = [row.cells[column] for row in table.grid.rows if row.number > table.header.number]
    counts = sorted(int(cell) for cell in cells if cell.isdecimal() and len(cell) < 10)
    return counts[:1] in ([0], [1]) and counts == list(range(counts[0], counts[0] + len(counts)))


def value_columns(table: Table, layout: ColumnLayout, holds: str, choices: LabelIndex | None) -> list[int]:
    """Return the unassigned columns that could hold the values, or all unassigned columns if none could.

    `holds` is "numbers", "dates" or "labels", and `choices` has the allowed labels. One bad cell does not rule a
    column out.
    """

    def is_value(cell: str) -> bool:
        """Return whether a cell is of the wanted kind, or is a formula or a spreadsheet error in place of one."""
        if isinstance(cell, UncalculatedFormula) or (cell.startswith("#") and cell[1:].isupper()):
            return True
        return choices.find(cell) is not None if choices else kind_of(cell) == holds

    free = table.used_columns(excluding={*layout.assigned, *table.filters})
    free = [column for column in free if not _is_counter(table, column)] or free
    rows = [row for row in table.body if not is_marked_note(row)]
    candidates = [column for column in free if any(is_value(row.cells[column]) for row in rows)]
    are_codes = all(table.headings[at] == "year" or is_reference(table.names[at]) for at in candidates)
    if holds == "numbers" and candidates and are_codes:
        # Years or codes must not win only because the values are absent, or are written as in "12 USD".
        candidates += [
            column
            for column in free
            if column not in candidates
            and table.names[column]
            and not is_reference(table.names[column])
            and all(is_blank(row.cells[column]) or _NUMBER_WITH_TEXT.match(row.cells[column]) for row in rows)
        ]
    return candidates or free


def only_column(table: Table, columns: list[int], holds: str) -> int:
    """Return the one column in `columns`, the candidates for a table's values. Raises if there are none or several.

    `holds` is the kind of value, such as "numbers", for the message.
    """
    if not columns:
        hint = table.separator_hint()
        raise TableError("layout", f"There is no column left for the {holds}.", table.header_row, hint)
    if len(columns) > 1:
        message = f"Several columns could hold the {holds}: {table.titles(columns)}."
        names = table.names
        amounts = [at for at in columns if not (is_reference(names[at]) or says_only_time(names[at]))]
        likely = amounts if holds == "numbers" and amounts else columns
        raise TableError("ambiguous", message, table.header_row, _choice_hint("column", table, likely))
    return columns[0]
