"""Deciding which columns hold the times, the labels and the values."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from epiloom.compiler.common.headings import heading_words, says_only_time, says_time
from epiloom.compiler.common.table_protocol import TableError, TableRequest
from epiloom.runtime.tables.cells import Uncalculated, quoted
from epiloom.runtime.tables.dates import looks_like_date
from epiloom.runtime.tables.header import SAMPLE_ROWS, Table, is_blank, is_marked_note, is_reference, kind_of
from epiloom.runtime.tables.labels import Axis, fold, missing_labels
from epiloom.runtime.tables.numbers import looks_like_number

_TIME_NAME = re.compile(r"(?:model[ _])?(?:t|time|date|day|week|month|year|step|cycle)s?(?: ?\(.*\))?")
_COUNTER_NAME = re.compile(r"|#|no|nr|id|index|row|unnamed: 0")
AS_DATES = "give each row the date on which its period begins, as in 2021-03-25."
_ADD_TIMES = "add a column `date`, with dates as in 2021-03-25, or a column `time`, with numbers."
_WORDY_NUMBER = re.compile(r"([A-Z]{1,3} ?)?[<>~]?[\d.,]+( ?[(\[±*]| [A-Za-z]|$)")


@dataclass
class Layout:
    time: int | None = None
    #: For each axis that runs down the rows, by its place in the request, the column of its labels.
    keys: dict[int, int] = field(default_factory=dict)
    #: The axis that runs across the columns, in a wide table.
    across: int | None = None
    #: The column of each of that axis's labels, or else the only column of values.
    values: list[int] = field(default_factory=list)

    @property
    def taken(self) -> set[int]:
        return {*self.keys.values(), *self.values, *([] if self.time is None else [self.time])}


def named_columns(table: Table, request: TableRequest) -> tuple[Layout, list[int]]:
    """The layout with its time column and any named column of values, and the named columns of labels."""
    options = request.options
    keys = [table.column(name) for name in options.key]
    layout = Layout(values=[] if options.column is None else [table.column(options.column)])
    if len(keys) > len(request.axes) + request.timed:
        message = f"`key` names {len(keys)} columns, but the declaration's `by` has room for fewer."
        hint = 'To pick rows, use `where = {"column": "label"}`.'
        if request.timed and sum(map(says_time, options.key)) > 1:
            hint = f"A time cannot be spread over several columns: {AS_DATES}"
        raise TableError("layout", message, hint=hint)
    if len({*keys, *layout.values}) < len(keys) + len(layout.values):
        raise TableError("layout", "`key` and `column` name the same column twice.")
    if request.timed:
        layout.time = keys.pop(0) if keys else _time_column(table, layout.taken)
    return layout, keys


def find_layout(table: Table, request: TableRequest, axes: Sequence[Axis]) -> Layout:
    layout, keys = named_columns(table, request)
    if not layout.values and len(keys) < len(axes):
        layout.across = _across(table, axes, _free(table, layout, keys))
    if layout.across is not None:
        layout.values = columns_of(table, axes[layout.across], _free(table, layout, keys))
    down = [at for at in range(len(axes)) if at != layout.across]
    layout.keys = dict(zip(down, keys, strict=False))
    _find_keys(table, axes, down[len(keys) :], layout)
    return layout


def _free(table: Table, layout: Layout, keys: Sequence[int] = ()) -> list[int]:
    taken = {*layout.taken, *keys}
    return [column for column in table.used_columns() if column not in taken]


def mostly(table: Table, column: int, test: Callable[[str], bool]) -> bool:
    rows = (row for row in table.body[:SAMPLE_ROWS] if not is_marked_note(row))
    cells = [row.cells[column] for row in rows if not is_blank(row.cells[column])]
    return bool(cells) and 2 * sum(map(test, cells)) >= len(cells)


def _time_column(table: Table, taken: set[int]) -> int:
    free = [column for column in table.used_columns() if column not in {*taken, *table.filters}]
    if table.header:  # Workings beside the table have no heading.
        free = [column for column in free if table.names[column] or not any(table.names[:column])]
    fits = [column for column in free if mostly(table, column, looks_like_date)]
    if not fits and sum(map(looks_like_date, table.names)) > 1:
        message = "The dates run across the columns, but a series needs a row for each time."
        raise TableError("layout", message, table.header_row, "Transpose the table.")
    fits = fits or [column for column in free if _TIME_NAME.fullmatch(fold(table.names[column]))]
    if len(fits) == 1:
        return fits[0]
    is_named = bool(fits)
    if not fits:
        fits = [column for column in free if mostly(table, column, looks_like_number)]
        if fits and fits[0] == 0 and (taken or len(fits) > 1) and _counts_up(table):
            return 0
    if not fits:
        hint = table.separator_hint() or f"To give the times, {_ADD_TIMES}"
        raise TableError("layout", "No column holds dates or times.", table.header_row, hint)
    message = f"It is not clear which column holds the times: {table.titles(fits)} could."
    raise TableError("ambiguous", message, table.header_row, _time_hint(table, fits, is_named))


def _time_hint(table: Table, columns: list[int], is_named: bool) -> str:
    """It offers a column only if its heading or its dates show that it holds whole times."""
    headings = [heading_words(table.names[column]) for column in columns]
    if "year" in headings and {"week", "month", "day"}.intersection(headings):
        return f"If a time is spread over several columns, {AS_DATES}"
    likely = [column for column in columns if is_named or says_time(table.names[column])]
    if likely or not table.header:
        return _say("key", table, likely or columns)
    return f'If one does, name it with `key = "..."`. If none does, {_ADD_TIMES}'


def _counts_up(table: Table) -> bool:
    """Whether the first column, which no name marks as the times, rises as times do."""
    cells = [cell for cell in table.cells(0) if looks_like_number(cell)]
    try:
        times = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    return times == sorted(times) and not (table.header and _is_counter(table, 0))


def _say(option: str, table: Table, columns: Sequence[int]) -> str:
    """It lists the choices, since a lone example is copied whether or not it is the right one."""
    if choices := [
        f"`{option} = {quoted(table.names[column])}`" for column in columns if table.names[column]
    ]:
        return f"Say which: {' or '.join(choices[:4])}{', and so on' * (len(choices) > 4)}."
    hint = f'Give the columns a header row, and say which with `{option} = "..."`.'
    return hint + (" If a comma is the decimal mark, add `decimal = comma`." if table.grid.width == 2 else "")


def _across(table: Table, axes: Sequence[Axis], free: list[int]) -> int | None:
    """The axis whose labels head the columns. Of two with the same labels, that is the later."""
    shares = [len(axis.among(table.names[column] for column in free)) / len(axis.labels) for axis in axes]
    share, at = max((share, at) for at, share in enumerate(shares))
    if not share:
        return None
    # A long table may have a column that happens to be called like one of its labels.
    axis = axes[at]
    rest = [column for column in free if axis.find(table.names[column]) is None]
    down = sum(len(axis.among(table.cells(column))) / len(axis.labels) > share for column in rest)
    return None if down >= sum(other.labels == axis.labels for other in axes) else at


def columns_of(table: Table, axis: Axis, free: list[int]) -> list[int]:
    """The column that each label heads."""
    columns: dict[int, int] = {}
    for column in free:
        if (at := axis.find(table.names[column])) is not None and columns.setdefault(at, column) != column:
            message = f"Columns {columns[at] + 1} and {column + 1} are both for {quoted(axis.labels[at])}."
            raise TableError("label", message, table.header_row)
    if len(columns) < len(axis.labels):
        cells = [(table.header_row or 0, table.names[column]) for column in free]
        raise missing_labels(axis, set(columns), cells, "column", table.grid.unknown_code_page)
    return [columns[at] for at in range(len(axis.labels))]


def _find_keys(table: Table, axes: Sequence[Axis], rest: list[int], layout: Layout) -> None:
    fits = {at: _key_columns(table, axes[at], _free(table, layout)) for at in rest}
    while fits:
        at = min(fits, key=lambda at: len(fits[at]))
        columns = [column for column in fits.pop(at) if column not in layout.taken]
        if not columns:
            columns = _key_columns(table, axes[at], _free(table, layout))
        if not columns:
            raise _no_labels(table, axes[at], _free(table, layout), layout)
        twinned = any(set(columns) & set(others) for others in fits.values())
        readings = {tuple(map(axes[at].find, table.cells(column))) for column in columns}
        if len(columns) > 1 and (twinned or len(readings) > 1):
            raise _which_key(table, axes[at], columns, {**fits, at: columns}, layout)
        layout.keys[at] = columns[0]


def _key_columns(table: Table, axis: Axis, free: list[int]) -> list[int]:
    """The column that is called like the axis, or else those with most of its labels."""
    hits = {column: len(axis.among(table.cells(column))) for column in free}
    found = [column for column in free if hits[column]]
    named = [column for column in found if fold(table.names[column]) == fold(axis.name)]
    # Row numbers would pass for labels that are numbers.
    found = [column for column in found if not _is_counter(table, column)] or found
    most = max((hits[column] for column in found), default=0)
    return named or [column for column in found if hits[column] == most]


def _which_key(
    table: Table, axis: Axis, columns: list[int], fits: dict[int, list[int]], layout: Layout
) -> TableError:
    chosen = dict(layout.keys)
    for at in sorted(fits):
        chosen[at] = next((column for column in fits[at] if column not in chosen.values()), columns[0])
    order = ([] if layout.time is None else [layout.time]) + [chosen[at] for at in sorted(chosen)]
    names = [quoted(table.names[column] or "...") for column in order]
    key = names[0] if len(names) == 1 else f"({', '.join(names)})"
    return TableError(
        "ambiguous",
        f"The columns {table.titles(columns)} could each hold the labels of {axis.name}.",
        table.header_row,
        f"Name the columns of labels in the order of the declaration's `by`, as in `key = {key}`."
        + " Check the order: the other way round transposes the table." * (len(names) > 1)
        + ("" if table.header else " The table needs a header row for that."),
    )


def _no_labels(table: Table, axis: Axis, free: list[int], layout: Layout) -> TableError:
    worded = [column for column in free if not mostly(table, column, looks_like_number)]
    named = [column for column in free if fold(table.names[column]) == fold(axis.name)]
    cells = [(row.number, row.cells[column]) for column in named or worded for row in table.body]
    if not layout.values and not named:
        cells += [(table.header_row or 0, table.names[column]) for column in free]
    fault = missing_labels(axis, set(), cells, "row or column", table.grid.unknown_code_page)
    if not worded and not named and layout.time is None:
        fault.hint = f"If the rows have no labels and are in the order of {axis.name}, add `key = position`."
    fault.hint = table.separator_hint() or fault.hint
    return fault


def _is_counter(table: Table, column: int) -> bool:
    """Whether a column only numbers the rows."""
    if not table.header or not _COUNTER_NAME.fullmatch(fold(table.names[column])):
        return False
    cells = [row.cells[column] for row in table.grid.rows if row.number > table.header.number]
    counts = sorted(int(cell) for cell in cells if cell.isdecimal() and len(cell) < 10)
    return counts[:1] in ([0], [1]) and counts == list(range(counts[0], counts[0] + len(counts)))


def value_columns(table: Table, layout: Layout, holds: str, choices: Axis | None) -> list[int]:
    """The columns left over that could hold the values. One bad cell does not rule a column out."""

    def fits(cell: str) -> bool:
        if isinstance(cell, Uncalculated) or (cell.startswith("#") and cell[1:].isupper()):
            return True
        return choices.find(cell) is not None if choices else kind_of(cell) == holds

    free = [column for column in _free(table, layout) if column not in table.filters]
    free = [column for column in free if not _is_counter(table, column)] or free
    rows = [row for row in table.body if not is_marked_note(row)]
    fitting = [column for column in free if any(fits(row.cells[column]) for row in rows)]
    names = [table.names[column] for column in fitting]
    if holds == "numbers" and all(fold(name) == "year" or is_reference(name) for name in names) and names:
        # Years or codes must not win only because the values are absent, or are written as in "12 USD".
        fitting += [
            column
            for column in free
            if column not in fitting
            and table.names[column]
            and not is_reference(table.names[column])
            and all(is_blank(row.cells[column]) or _WORDY_NUMBER.match(row.cells[column]) for row in rows)
        ]
    return fitting or free


def only_column(table: Table, columns: list[int], holds: str) -> int:
    if not columns:
        hint = table.separator_hint()
        raise TableError("layout", f"No column is left to hold the {holds}.", table.header_row, hint)
    if len(columns) > 1:
        message = f"Several columns could hold the {holds}: {table.titles(columns)}."
        names = table.names
        amounts = [at for at in columns if not (is_reference(names[at]) or says_only_time(names[at]))]
        likely = amounts if holds == "numbers" and amounts else columns
        raise TableError("ambiguous", message, table.header_row, _say("column", table, likely))
    return columns[0]
