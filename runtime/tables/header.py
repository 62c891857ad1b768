"""Finds a table's header row among titles and notes, and selects the rows of data under it."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field

from epiloom.compiler.common.table_protocol import ReadOptions, TableError
from epiloom.runtime.tables.cells import Cell, CellGrid, Row, listed, quoted
from epiloom.runtime.tables.dates import looks_like_date
from epiloom.runtime.tables.labels import Axes, LabelIndex, encoding_error, nearest, normalise
from epiloom.runtime.tables.numbers import looks_like_number

#: The header lies within this many rows that are not empty.
SAMPLE_ROWS = 200
_NOT_AVAILABLE = frozenset({"", "na", "n/a", "#n/a"})
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?|sum", re.IGNORECASE)
_NOTE = re.compile(
    r"[*†©]|(data )?(sources?|notes?) ?:|(generated|exported|downloaded|printed)\b", re.IGNORECASE
)
#: Headings of columns whose numbers are not amounts.
_REFERENCE = re.compile(
    r"#|no|nr|(.*[ _])?(id|code|ref|reference|source|note|footnote|page|table|section|version)s?( no)?"
)
_PLACEHOLDER = re.compile(r"[-–—.:*?]+|[<>≤≥] ?[\d.,]+|#[A-Z/0]+[!?]|(?i:nan|null)")
#: An ordinal such as "1.", or a code or a month such as "03.2020".
_NO_AMOUNT = re.compile(r"\d+[.,]|0\d.*|\d\d?\.(19|20)\d\d")


def is_blank(cell: str) -> bool:
    """Return whether a value cell is empty or says NA. It is not for labels, among which NA is an ordinary one."""
    return cell.lower() in _NOT_AVAILABLE


def is_total(cell: str) -> bool:
    """Return whether a cell is a word such as "Total", "Subtotal" or "Sum"."""
    return bool(_TOTAL.fullmatch(cell))


def is_reference(heading: str) -> bool:
    """Return whether a heading marks a column of identifiers or citations, whose numbers are not amounts."""
    return bool(_REFERENCE.fullmatch(normalise(heading)))


def kind_of(cell: str) -> str:
    """Classify a cell as "numbers", "dates" or "text"."""
    return "numbers" if looks_like_number(cell) else "dates" if looks_like_date(cell) else "text"


def is_marked_note(row: Row) -> bool:
    """Return whether a row is a comment, or a line such as "Source: ...", which commas may have split into cells."""
    first, *rest = row.filled
    if first.startswith("```"):
        return True
    if first.startswith("#"):
        return not re.match(r"#[A-Z/0]+[!?]?$|#\d", first)  # Not a spreadsheet's error, nor a label like #1.
    return bool(_NOTE.match(first)) and (": " in first or all(kind_of(cell) == "text" for cell in rest))


def is_note(row: Row) -> bool:
    """Return whether a row is a marked note, or has only one cell with three or more words."""
    first, *rest = row.filled
    return is_marked_note(row) or (not rest and len(first.split()) >= 3 and kind_of(first) == "text")


@dataclass
class Table:
    """A header and the rows of data under it (`body`), with a description of all that was skipped (`ignored`)."""

    grid: CellGrid
    options: ReadOptions
    header: Row | None
    body: list[Row]
    ignored: list[str] = field(default_factory=list)
    #: The columns that `where` tests.
    filters: list[int] = field(default_factory=list)
    #: The rows that `where` left out, but would have selected if an empty cell meant "as above".
    unfilled: list[Row] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.names = self.header.cells if self.header else [""] * self.grid.width
        #: The names in their normalised form.
        self.headings = [normalise(name) for name in self.names]
        self.header_row = self.header.number if self.header else None

    def title(self, column: int) -> str:
        """Return a column's name for a message: its quoted heading, or its number if it has none."""
        return quoted(self.names[column]) if self.names[column] else f"number {column + 1}"

    def titles(self, columns: Sequence[int]) -> str:
        """Return the names of several columns as a list in words, for a message."""
        return listed([self.title(column) for column in columns])

    def cells(self, column: int) -> Iterator[str]:
        """Iterate over the text of a column in the rows of data."""
        return (row.cells[column] for row in self.body)

    def numbered_cells(self, column: int) -> list[Cell]:
        """Return the row number and text of a column's cell in each row of data."""
        return [(row.number, row.cells[column]) for row in self.body]

    def is_mostly(self, column: int, test: Callable[[str], bool]) -> bool:
        """Return whether at least half of a column's first cells pass `test`, leaving out blanks and notes."""
        rows = (row for row in self.body[:SAMPLE_ROWS] if not is_marked_note(row))
        cells = [row.cells[column] for row in rows if not is_blank(row.cells[column])]
        return bool(cells) and 2 * sum(map(test, cells)) >= len(cells)

    def used_columns(self, excluding: Collection[int] = ()) -> list[int]:
        """Return the columns that have a heading or a cell outside the notes, apart from those in `excluding`."""
        return [
            column
            for column, name in enumerate(self.names)
            if column not in excluding
            and (name or any(row.cells[column] and not is_marked_note(row) for row in self.body))
        ]

    def _other_columns(self) -> Iterator[tuple[int, list[Cell]]]:
        """Yield each column that `where` does not test, with its non-blank cells in all rows under the header."""
        start = self.header_row or 0
        rows = [row for row in self.grid.rows if row.number > start and not is_marked_note(row)]
        for at in range(self.grid.width):
            if at not in self.filters:
                yield at, [(row.number, row.cells[at]) for row in rows if not is_blank(row.cells[at])]

    def other_cells(self) -> Iterator[Cell]:
        """Yield every cell of data, selected by `where` or not, as evidence of the date format."""
        for _, cells in self._other_columns():
            yield from cells

    def other_numbers(self, values: Collection[int], labelled: Collection[int]) -> Iterator[Cell]:
        """Yield the amounts in all rows, selected by `where` or not, as evidence of the decimal mark.

        `values` are the value columns, and `labelled` the label columns. Numbers such as section 2.1 or references
        3,4 are left out.
        """
        for at, cells in self._other_columns():
            numbers = [cell for cell in cells if looks_like_number(cell[1])]
            is_amounts = 2 * len(numbers) >= len(cells) and not is_reference(self.names[at])
            if at in values or (is_amounts and at not in labelled):
                yield from (cell for cell in numbers if not _NO_AMOUNT.fullmatch(cell[1]))

    def column(self, name: str) -> int:
        """Return the index of the column with this heading, or raise an error. An exact spelling takes precedence."""
        matches = [at for at, cell in enumerate(self.names) if cell == name]
        matches = matches or [at for at, cell in enumerate(self.headings) if cell == normalise(name)]
        if len(matches) > 1:
            message = f"{len(matches)} columns are called {quoted(name)}."
            raise TableError("layout", message, self.header_row, "Give each a different name.")
        if matches:
            return matches[0]
        names = [cell for cell in self.names if cell]
        if not names:
            message = f"There is no column {quoted(name)}: the table has no header row."
            raise TableError("layout", message, hint=self.separator_hint())
        near = nearest(name, names)
        for cell in () if name.isascii() else names:
            self.reject_misread(cell, self.header_row or 1)
        hint = f"Did you mean {quoted(near)}?" if near else self.separator_hint()
        if any(normalise(cell) == normalise(name) for cell in self.cells(0)):
            hint = f"That is a row. Select it with `where = {{{quoted(names[0])}: {quoted(name)}}}`."
        message = f"There is no column {quoted(name)}. The header has {listed([*map(quoted, names)], 20)}."
        raise TableError("layout", message, self.header_row, hint)

    def reject_misread(self, cell: str, row: int) -> None:
        """Raise an error if the cell is not ASCII, and the file's encoding is only a guess."""
        if self.grid.unknown_code_page and not cell.isascii():
            raise encoding_error(cell, row)

    def separator_hint(self) -> str:
        """Return a hint that names another separator if the file seems to be split wrongly, or else ""."""
        if self.grid.separator is None:
            return ""
        # A title may hold any punctuation, so the rows of values decide.
        rows = [row for row in self.grid.rows[:SAMPLE_ROWS] if not is_marked_note(row)]
        for separator in ";| ," if self.grid.separator else ";,| ":
            parts = (row.filled[0].split(separator.strip() or None) for row in rows if len(row.filled) == 1)
            split = sum(
                len(cells) > 1 and any(kind_of(cell.strip()) != "text" for cell in cells) for cells in parts
            )
            in_header = separator in (self.header or rows[0]).filled[0] if rows else False
            if 2 * split >= len(rows) > 0 or (in_header and separator in ";|"):
                return f'If "{separator}" separates the columns, add `separator = "{separator}"`.'
        return ""

    def record_skipped(self, rows: Sequence[Row], why: str) -> None:
        """Add these rows to `ignored`, with the reason `why`. It does not remove them from `body`."""
        if rows:
            shown = [f"{row.number} ({quoted(min(row.filled, key=looks_like_number))})" for row in rows[:5]]
            more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
            which = ", ".join(shown) + more if more else listed(shown)
            self.ignored.append(f"{'rows' if len(rows) > 1 else 'row'} {which}: {why}")

    def keep_rows(self, wanted: Sequence[bool], why: str) -> None:
        """Keep the rows of `body` for which `wanted` is true, and record the others as skipped for the reason `why`."""
        self.record_skipped([row for row, kept in zip(self.body, wanted, strict=True) if not kept], why)
        self.body = [row for row, kept in zip(self.body, wanted, strict=True) if kept]

    def reject_overlong_rows(self) -> None:
        """Raise an error if a row of a text file has more cells than the header or, without one, the shortest row.

        A separator inside a number or a name moves every later cell into the wrong column.
        """
        if self.grid.separator is None or not self.body:
            return
        width = self.header.written if self.header else min(row.written for row in self.body)
        for row in self.body:
            if any(row.cells[width:]) and (self.header or self.grid.separator == ","):
                raise TableError(
                    "layout",
                    f"This row has more cells than {'the header' if self.header else 'another'} ({width}).",
                    row.number,
                    f"A number or name with {quoted(self.grid.separator or ',')} in it needs quotation marks "
                    "around it, and every column needs a heading.",
                )


def find_table(
    grid: CellGrid,
    options: ReadOptions,
    axes: Axes = (),
    timed: bool = False,
    choices: LabelIndex | None = None,
) -> Table:
    """Find the header of a grid, and return the table with the rows that `where` selects.

    The expected `axes`, whether there is a time column (`timed`) and the labels allowed as values (`choices`) help
    to tell the header from the data.
    """
    at = _HeaderSearch(grid.rows[:SAMPLE_ROWS], options, axes, timed, choices).header()
    # A lone row with several labels of one axis can only be a header.
    is_lone = len(grid.rows) == 1 and not options.by_position
    if is_lone and any(axis.count_in(grid.rows[0].cells) > 1 for axis in axes):
        at = 0
    if at is None:
        table = Table(grid, options, None, grid.rows)
    else:
        body = grid.rows[at + 1 :]
        table = Table(grid, options, _aligned_header(grid.rows[at], body, axes), body)
        table.record_skipped(grid.rows[:at], "above the header")
        if not any(axis.positions_in(table.names[:1]) for axis in axes):
            table.keep_rows([row.cells != table.names for row in table.body], "a repeated header")
    if not table.body:
        hint = table.separator_hint()
        raise TableError("layout", "There are no rows under the header.", table.header_row, hint)
    rows = table.body
    for name, wanted in options.where.items():
        _apply_where(table, name, wanted)
    table.unfilled = list(_unfilled_rows(table, rows))
    return table


def _unfilled_rows(table: Table, rows: list[Row]) -> Iterator[Row]:
    """Yield the `rows` that `where` left out, but would have selected if an empty cell meant "as above"."""
    selected, follows = {row.number for row in table.body}, False
    for row in rows if table.filters else ():
        if row.number in selected:
            follows = True
        elif follows := follows and all(
            normalise(row.cells[at]) in ("", normalise(table.body[0].cells[at])) for at in table.filters
        ):
            yield row


def _apply_where(table: Table, name: str, wanted: str) -> None:
    """Apply one condition of `where`: keep the rows that have `wanted` in the column `name`.

    Raises an error if no row has it.
    """
    column = table.column(name)
    table.filters.append(column)
    present = dict.fromkeys(table.cells(column))
    matching = {cell for cell in present if normalise(cell) == normalise(wanted)}
    if not matching:
        if not wanted.isascii():
            for number, cell in table.numbered_cells(column):
                table.reject_misread(cell, number)
        near = nearest(wanted, present)
        hint = f"Did you mean {quoted(near)}?" if near else f"It has {listed([quoted(c) for c in present])}."
        raise TableError("label", f"No row has {quoted(wanted)} in the column {quoted(name)}.", hint=hint)
    table.keep_rows([cell in matching for cell in table.cells(column)], f"{name} is not {quoted(wanted)}")


def _aligned_header(header: Row, body: list[Row], axes: Axes) -> Row:
    """Return the header, shifted right by one column if it has no corner cell, as in a matrix written by R."""
    if body and not header.cells[-1] and all(row.written == header.written + 1 for row in body[:SAMPLE_ROWS]):
        labelled = any(axis.count_in(header.cells) == header.written for axis in axes)
        if labelled and body[0].cells[-1] and any(axis.positions_in(body[0].cells[:1]) for axis in axes):
            return Row(header.number, ["", *header.cells[:-1]], header.written + 1)
    return header


def _may_be_heading(cell: str) -> bool:
    """Return whether a cell could be a heading: it is not blank, a placeholder, a bound such as <5, or an error."""
    return not is_blank(cell) and not _PLACEHOLDER.fullmatch(cell)


class _HeaderSearch:
    """The search for the header row, which is the most likely row above the first row of data.

    The methods take a row as its index `at` in `rows`.
    """

    def __init__(
        self, rows: list[Row], options: ReadOptions, axes: Axes, timed: bool, choices: LabelIndex | None
    ) -> None:
        self.rows, self.axes, self.timed = rows, axes, timed
        names = (options.column, *options.key, *options.where)
        self.names = {normalise(name) for name in names if name is not None}

        def kind_of_cell(cell: str) -> str:
            """Return "choice" for an allowed label, "" for a blank, or else the cell's usual kind."""
            if choices and choices.find(cell) is not None:
                return "choice"
            return "" if is_blank(cell) else kind_of(cell)

        self.kinds = [[kind_of_cell(cell) for cell in row.cells] for row in rows]
        #: What each column of values mostly holds.
        self.column_kinds: dict[int, str] = {}
        valued = [kinds for kinds in self.kinds if set(kinds) - {"", "text"}]
        for column, kinds in enumerate(zip(*valued, strict=True)):
            kind = max(("numbers", "dates", "choice", "text"), key=kinds.count)
            if kind != "text" and kind in kinds:
                self.column_kinds[column] = kind
        #: Each axis that has two or more labels in one column, with the column that has the most.
        self.keys: list[tuple[LabelIndex, int]] = []
        for axis in axes:
            counts = [axis.count_in(cells) for cells in zip(*(row.cells for row in rows), strict=True)]
            column = counts.index(max(counts))
            # Labels that are numbers also occur by chance among the values.
            if counts[column] >= 2 and not (timed and column in self.column_kinds):
                self.keys.append((axis, column))

    def _has_values(self, at: int) -> bool:
        """Return whether a row holds values of the kinds that are usual in its columns."""
        kinds = self.kinds[at]
        matches = [kinds[column] == kind for column, kind in self.column_kinds.items()]
        texts = sum(kinds[column] == "text" for column in self.column_kinds)
        return any(matches) and (matches[0] or sum(matches) >= texts) and not is_marked_note(self.rows[at])

    def _has_key(self, at: int) -> bool:
        """Return whether a row has a time or a label, and at least one more cell."""
        row = self.rows[at]
        if len(row.filled) < 2:
            return False
        if self.timed:
            dated = [column for column, kind in self.column_kinds.items() if kind == "dates"]
            time = min(dated or self.column_kinds, default=None)
            return time is not None and self.kinds[at][time] == self.column_kinds[time]
        return any(axis.find(row.cells[key]) is not None for axis, key in self.keys)

    def _label_count(self, at: int) -> int:
        """Return the largest number of labels of any one axis in a row."""
        return max((axis.count_in(self.rows[at].cells) for axis in self.axes), default=0)

    def _has_named_columns(self, at: int) -> bool:
        """Return whether a row has every heading that the options mention. It is false if they mention none."""
        return bool(self.names) and self.names <= {normalise(cell) for cell in self.rows[at].cells}

    def _is_label_header(self, at: int) -> bool:
        """Return whether a row that looks like data is really a header made of labels, such as 1, 2, 3."""
        below = self.rows[at + 1].cells if at + 1 < len(self.rows) else None
        for axis in self.axes if below else ():
            cells = self.rows[at].cells
            columns = [column for column, cell in enumerate(cells) if axis.find(cell) is not None]
            complete = axis.count_in(cells) == len(axis.labels) == len(columns)
            if complete and len(columns) > 1 and set(self.kinds[at]) <= {"", "text"}:
                return all(axis.find(below[column]) is None for column in columns[1:] if below)
            headed = at > 0 and all(self.rows[at - 1].cells[column] for column in columns)
            if complete and not headed and all(column in self.column_kinds for column in columns):
                return not self.timed or min(self.column_kinds) not in columns
        return False

    def header(self) -> int | None:
        """Return the index of the header row, or None if the table has no header."""
        indices = range(len(self.rows))
        first = next(filter(self._has_key, indices), None)
        if first is None:
            first = next(filter(self._has_values, indices), None)
        if first is None:  # The table holds only text.
            with_names = [at for at in indices if self._has_named_columns(at)]
            not_notes = [at for at in indices if not is_note(self.rows[at])]
            return max(with_names or not_notes[:3] or [0], key=lambda at: len(self.rows[at].filled))
        if self._is_label_header(first):
            return first
        columns = {at for row in self.rows[first : first + 5] for at, cell in enumerate(row.cells) if cell}
        ranked = [self._rank(at, columns) for at in range(first) if self._may_be_header(at, first)]
        best = max(ranked)[-1] if ranked else None
        if self.names and (best is None or not self._has_named_columns(best)):
            later = (
                at for at in indices[first:] if (at == first and best is None) or not self._has_values(at)
            )
            return next(filter(self._has_named_columns, later), best)
        return best

    def _may_be_header(self, at: int, first: int) -> bool:
        """Return whether a row above the `first` row of data could be the header.

        A row with a single cell is a title, unless the table has one column or the cell is above a later column.
        """
        row, data = self.rows[at], self.rows[first]
        start = next(column for column, cell in enumerate(data.cells) if cell)
        return len(row.filled) > 1 or len(data.filled) == 1 or not any(row.cells[: start + 1])

    def _rank(self, at: int, columns: set[int]) -> tuple[int, ...]:
        """Return a sort key that is largest for the most likely header. `columns` are those that hold data."""
        row = self.rows[at]
        return (
            self._has_named_columns(at),
            not is_marked_note(row),
            self._label_count(at),
            not self._has_values(at),
            # NA, a dash or <5 is a missing value, not a heading.
            sum(_may_be_heading(row.cells[column]) for column in columns),
            sum(bool(row.cells[column]) for column in columns),
            at,
        )
