"""Finding a grid's header among titles and notes, and the rows that belong to it."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

from epiloom.compiler.common.table_protocol import ReadOptions, TableError
from epiloom.runtime.tables.cells import Grid, Row, listed, quoted
from epiloom.runtime.tables.dates import looks_like_date
from epiloom.runtime.tables.labels import Axis, fold, nearest, unknown_code_page
from epiloom.runtime.tables.numbers import Cell, looks_like_number

#: The header lies within this many rows that are not empty.
SAMPLE_ROWS = 200
_NOT_AVAILABLE = frozenset({"", "na", "n/a", "#n/a"})
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?|sum", re.IGNORECASE)
_NOTE = re.compile(
    r"[*†©]|(data )?(sources?|notes?) ?:|(generated|exported|downloaded|printed)\b", re.IGNORECASE
)
#: Headings of columns whose numbers are no amounts.
_REFERENCE = re.compile(
    r"#|no|nr|(.*[ _])?(id|code|ref|reference|source|note|footnote|page|table|section|version)s?( no)?"
)
#: An ordinal such as "1.", or a code or a month such as "03.2020".
_NO_AMOUNT = re.compile(r"\d+[.,]|0\d.*|\d\d?\.(19|20)\d\d")


def is_blank(cell: str) -> bool:
    """Empty, or marked as not available. Only for values: as a label, NA is like any other."""
    return cell.lower() in _NOT_AVAILABLE


def is_total(cell: str) -> bool:
    return bool(_TOTAL.fullmatch(cell))


def is_reference(heading: str) -> bool:
    return bool(_REFERENCE.fullmatch(fold(heading)))


def kind_of(cell: str) -> str:
    return "numbers" if looks_like_number(cell) else "dates" if looks_like_date(cell) else "text"


def is_marked_note(row: Row) -> bool:
    """A comment, or a line such as "Source: ...", whose commas may have split it."""
    first, *rest = row.filled
    if first.startswith("```"):
        return True
    if first.startswith("#"):
        return not re.match(r"#[A-Z/0]+[!?]?$|#\d", first)  # Not a spreadsheet's error, nor a label like #1.
    return bool(_NOTE.match(first)) and (": " in first or all(kind_of(cell) == "text" for cell in rest))


def is_note(row: Row) -> bool:
    """A marked note, or a few words alone on their row."""
    first, *rest = row.filled
    return is_marked_note(row) or (not rest and len(first.split()) >= 3 and kind_of(first) == "text")


@dataclass
class Table:
    """A header and the rows under it, with a record of what is passed over."""

    grid: Grid
    header: Row | None
    body: list[Row]
    ignored: list[str] = field(default_factory=list)
    #: The columns that `where` looks at.
    filters: list[int] = field(default_factory=list)
    #: The rows that `where` left out, but would have picked if an empty cell meant "as above".
    unfilled: list[Row] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.names = self.header.cells if self.header else [""] * self.grid.width
        self.header_row = self.header.number if self.header else None

    def title(self, column: int) -> str:
        return quoted(self.names[column]) if self.names[column] else f"number {column + 1}"

    def titles(self, columns: Sequence[int]) -> str:
        return listed([self.title(column) for column in columns])

    def cells(self, column: int) -> Iterator[str]:
        return (row.cells[column] for row in self.body)

    def used_columns(self) -> list[int]:
        """Those with a name, or with a cell outside the notes."""
        return [
            column
            for column, name in enumerate(self.names)
            if name or any(row.cells[column] and not is_marked_note(row) for row in self.body)
        ]

    def _other_columns(self) -> Iterator[tuple[int, list[Cell]]]:
        start = self.header_row or 0
        rows = [row for row in self.grid.rows if row.number > start and not is_marked_note(row)]
        for at in range(self.grid.width):
            if at not in self.filters:
                yield at, [(row.number, row.cells[at]) for row in rows if not is_blank(row.cells[at])]

    def other_cells(self) -> Iterator[Cell]:
        """Every cell of data, picked by `where` or not, that may show how dates are spelt."""
        for _, cells in self._other_columns():
            yield from cells

    def other_numbers(self, values: Collection[int], labelled: Collection[int]) -> Iterator[Cell]:
        """The amounts that may show the decimal mark. Section 2.1 and references 3,4 show nothing."""
        for at, cells in self._other_columns():
            numbers = [cell for cell in cells if looks_like_number(cell[1])]
            is_amounts = 2 * len(numbers) >= len(cells) and not is_reference(self.names[at])
            if at in values or (is_amounts and at not in labelled):
                yield from (cell for cell in numbers if not _NO_AMOUNT.fullmatch(cell[1]))

    def column(self, name: str) -> int:
        found = [at for at, cell in enumerate(self.names) if cell == name]
        found = found or [at for at, cell in enumerate(self.names) if fold(cell) == fold(name)]
        if len(found) > 1:
            message = f"{len(found)} columns are called {quoted(name)}."
            raise TableError("layout", message, self.header_row, "Give each a name of its own.")
        if found:
            return found[0]
        names = [cell for cell in self.names if cell]
        if not names:
            message = f"There is no column {quoted(name)}: the table has no header row."
            raise TableError("layout", message, hint=self.separator_hint())
        near = nearest(name, names)
        foreign = [cell for cell in names if not cell.isascii()]
        if self.grid.unknown_code_page and foreign and not name.isascii():
            raise unknown_code_page(foreign[0], self.header_row or 1)
        hint = f"Did you mean {quoted(near)}?" if near else self.separator_hint()
        if any(fold(cell) == fold(name) for cell in self.cells(0)):
            hint = f"That is a row. Pick it with `where = {{{quoted(names[0])}: {quoted(name)}}}`."
        message = f"There is no column {quoted(name)}. The header has {listed([*map(quoted, names)], 20)}."
        raise TableError("layout", message, self.header_row, hint)

    def separator_hint(self) -> str:
        """Advice for a file that may have been split in the wrong places."""
        if self.grid.separator is None:
            return ""
        # A title may hold any sign, so the rows of values decide.
        rows = [row for row in self.grid.rows[:SAMPLE_ROWS] if not is_marked_note(row)]
        for separator in ";| ," if self.grid.separator else ";,| ":
            parts = (row.filled[0].split(separator.strip() or None) for row in rows if len(row.filled) == 1)
            split = sum(
                len(cells) > 1 and any(kind_of(cell.strip()) != "text" for cell in cells) for cells in parts
            )
            heads = separator in (self.header or rows[0]).filled[0] if rows else False
            if 2 * split >= len(rows) > 0 or (heads and separator in ";|"):
                return f'If "{separator}" separates the columns, add `separator = "{separator}"`.'
        return ""

    def pass_over(self, rows: Sequence[Row], why: str) -> None:
        if rows:
            shown = [f"{row.number} ({quoted(min(row.filled, key=looks_like_number))})" for row in rows[:5]]
            more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
            which = ", ".join(shown) + more if more else listed(shown)
            self.ignored.append(f"{'rows' if len(rows) > 1 else 'row'} {which}: {why}")

    def keep(self, wanted: Sequence[bool], why: str) -> None:
        self.pass_over([row for row, kept in zip(self.body, wanted, strict=True) if not kept], why)
        self.body = [row for row, kept in zip(self.body, wanted, strict=True) if kept]

    def refuse_overlong_rows(self) -> None:
        """A separator inside a number or a name moves every later cell into the wrong column."""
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
    grid: Grid,
    options: ReadOptions,
    axes: Sequence[Axis] = (),
    timed: bool = False,
    choices: Axis | None = None,
) -> Table:
    names = [name for name in (options.column, *options.key, *options.where) if name is not None]
    at = _Search(grid.rows[:SAMPLE_ROWS], names, axes, timed, choices).header()
    # A lone row with several labels of one axis can only be a header.
    is_lone = len(grid.rows) == 1 and not options.by_position
    if is_lone and any(len(axis.among(grid.rows[0].cells)) > 1 for axis in axes):
        at = 0
    if at is None:
        table = Table(grid, None, grid.rows)
    else:
        table = Table(grid, _aligned(grid.rows[at], grid.rows[at + 1 :], axes), grid.rows[at + 1 :])
        table.pass_over(grid.rows[:at], "above the header")
        if not any(axis.among(table.names[:1]) for axis in axes):
            table.keep([row.cells != table.names for row in table.body], "the header again")
    if not table.body:
        hint = table.separator_hint()
        raise TableError("layout", "There are no rows under the header.", table.header_row, hint)
    rows = table.body
    for name, wanted in options.where.items():
        _filter(table, name, wanted)
    table.unfilled = list(_unfilled(table, rows))
    return table


def _unfilled(table: Table, rows: list[Row]) -> Iterator[Row]:
    picked, follows = {row.number for row in table.body}, False
    for row in rows if table.filters else ():
        if row.number in picked:
            follows = True
        elif follows := follows and all(
            fold(row.cells[at]) in ("", fold(table.body[0].cells[at])) for at in table.filters
        ):
            yield row


def _filter(table: Table, name: str, wanted: str) -> None:
    column = table.column(name)
    table.filters.append(column)
    present = dict.fromkeys(table.cells(column))
    matching = {cell for cell in present if fold(cell) == fold(wanted)}
    if not matching:
        for row in table.body if table.grid.unknown_code_page and not wanted.isascii() else ():
            if not row.cells[column].isascii():
                raise unknown_code_page(row.cells[column], row.number)
        near = nearest(wanted, present)
        hint = f"Did you mean {quoted(near)}?" if near else f"It has {listed([quoted(c) for c in present])}."
        raise TableError("label", f"No row has {quoted(wanted)} in the column {quoted(name)}.", hint=hint)
    table.keep([cell in matching for cell in table.cells(column)], f"{name} is not {quoted(wanted)}")


def _aligned(header: Row, body: list[Row], axes: Sequence[Axis]) -> Row:
    """R leaves out the corner cell of a matrix, so its header starts one column early."""
    if body and not header.cells[-1] and all(row.written == header.written + 1 for row in body[:SAMPLE_ROWS]):
        labelled = any(len(axis.among(header.cells)) == header.written for axis in axes)
        if labelled and body[0].cells[-1] and any(axis.among(body[0].cells[:1]) for axis in axes):
            return Row(header.number, ["", *header.cells[:-1]], header.written + 1)
    return header


def _may_name(cell: str) -> bool:
    return not is_blank(cell) and not re.fullmatch(
        r"[-–—.:*?]+|[<>≤≥] ?[\d.,]+|#[A-Z/0]+[!?]|(?i:nan|null)", cell
    )


class _Search:
    """The header is the likeliest row above the first row of data."""

    def __init__(
        self, rows: list[Row], names: list[str], axes: Sequence[Axis], timed: bool, choices: Axis | None
    ) -> None:
        self.rows, self.axes, self.timed = rows, axes, timed
        self.names = {fold(name) for name in names}
        self.kinds = [
            [
                "choice"
                if choices and choices.find(cell) is not None
                else ""
                if is_blank(cell)
                else kind_of(cell)
                for cell in row.cells
            ]
            for row in rows
        ]
        #: What each column of values mostly holds.
        self.holds: dict[int, str] = {}
        valued = [kinds for kinds in self.kinds if set(kinds) - {"", "text"}]
        for column, kinds in enumerate(zip(*valued, strict=True)):
            counts = Counter(filter(None, kinds))
            kind = max(("numbers", "dates", "choice", "text"), key=counts.__getitem__)
            if kind != "text" and counts[kind]:
                self.holds[column] = kind
        self.keys = [key for axis in axes if (key := self._key(axis))]

    def _key(self, axis: Axis) -> tuple[Axis, int] | None:
        hits = [len(axis.among(cells)) for cells in zip(*(row.cells for row in self.rows), strict=True)]
        column = hits.index(max(hits))
        # Labels that are numbers also turn up by chance among the values.
        return (axis, column) if hits[column] >= 2 and (column not in self.holds or not self.timed) else None

    def _has_values(self, at: int) -> bool:
        kinds = self.kinds[at]
        fitting = [kinds[column] == kind for column, kind in self.holds.items()]
        words = sum(kinds[column] == "text" for column in self.holds)
        return any(fitting) and (fitting[0] or sum(fitting) >= words) and not is_marked_note(self.rows[at])

    def _is_keyed(self, at: int) -> bool:
        """Whether a row has a time or a label, and something beside it."""
        row = self.rows[at]
        if len(row.filled) < 2:
            return False
        if self.timed:
            dated = [column for column, kind in self.holds.items() if kind == "dates"]
            return any(
                self.kinds[at][column] == self.holds[column] for column in (dated or [*self.holds])[:1]
            )
        return any(axis.find(row.cells[key]) is not None for axis, key in self.keys)

    def _label_count(self, at: int) -> int:
        return max((len(axis.among(self.rows[at].cells)) for axis in self.axes), default=0)

    def _is_named(self, at: int) -> bool:
        return bool(self.names) and self.names <= {fold(cell) for cell in self.rows[at].cells}

    def _heads_with_labels(self, at: int) -> bool:
        """Whether a row that looks like data is a header of labels, such as 1, 2, 3."""
        below = self.rows[at + 1].cells if at + 1 < len(self.rows) else None
        for axis in self.axes if below else ():
            cells = self.rows[at].cells
            columns = [column for column, cell in enumerate(cells) if axis.find(cell) is not None]
            complete = len(axis.among(cells)) == len(axis.labels) == len(columns)
            if complete and len(columns) > 1 and set(self.kinds[at]) <= {"", "text"}:
                return all(axis.find(below[column]) is None for column in columns[1:] if below)
            headed = at > 0 and all(self.rows[at - 1].cells[column] for column in columns)
            if complete and not headed and all(column in self.holds for column in columns):
                return not self.timed or min(self.holds) not in columns
        return False

    def header(self) -> int | None:
        everything = range(len(self.rows))
        first = next(filter(self._is_keyed, everything), None)
        if first is None:
            first = next(filter(self._has_values, everything), None)
        if first is None:  # Nothing but words.
            named = [at for at in everything if self._is_named(at)]
            full = [at for at in everything if not is_note(self.rows[at])]
            return max(named or full[:3] or [0], key=lambda at: len(self.rows[at].filled))
        if self._heads_with_labels(first):
            return first
        columns = {at for row in self.rows[first : first + 5] for at, cell in enumerate(row.cells) if cell}
        ranked = [self._rank(at, columns) for at in range(first) if self._may_head(at, first)]
        best = max(ranked)[-1] if ranked else None
        if self.names and (best is None or not self._is_named(best)):
            later = (
                at for at in everything[first:] if (at == first and best is None) or not self._has_values(at)
            )
            return next(filter(self._is_named, later), best)
        return best

    def _may_head(self, at: int, first: int) -> bool:
        """A lone cell is a title, unless the table has one column or it stands over a later one."""
        row, data = self.rows[at], self.rows[first]
        start = next(column for column, cell in enumerate(data.cells) if cell)
        return len(row.filled) > 1 or len(data.filled) == 1 or not any(row.cells[: start + 1])

    def _rank(self, at: int, columns: set[int]) -> tuple[int, ...]:
        row = self.rows[at]
        return (
            self._is_named(at),
            not is_marked_note(row),
            self._label_count(at),
            not self._has_values(at),
            # NA, a dash or <5 is a value that is missing, and no heading.
            sum(_may_name(row.cells[column]) for column in columns),
            sum(bool(row.cells[column]) for column in columns),
            at,
        )
