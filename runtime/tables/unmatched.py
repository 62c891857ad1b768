"""The rows and columns of values that are passed over because an axis lacks their label."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from epiloom.compiler.common.headings import says_time
from epiloom.compiler.common.table_protocol import ReadOptions, UnmatchedLabels
from epiloom.runtime.tables.cells import Row
from epiloom.runtime.tables.columns import Layout
from epiloom.runtime.tables.header import Table, is_marked_note
from epiloom.runtime.tables.labels import Axis, fold, misspelt
from epiloom.runtime.tables.numbers import approximate_number

_TOTAL = re.compile(r"\b((sub)?totals?|sum|all|overall|both|national)\b")
#: Comparing spellings is slow, and a file with more other labels than this is one that is picked from.
_MOST_COMPARED = 30


def unmatched(
    table: Table, rows: Sequence[Row], layout: Layout, axes: Sequence[Axis], options: ReadOptions, kept: float
) -> Iterator[UnmatchedLabels]:
    """`rows` are the table's before any was passed over for its label, and `kept` is the sum of the values read."""
    if len(rows) > len(table.body):
        read = {row.number for row in table.body}
        others = [row for row in rows if row.number not in read and not is_marked_note(row)]
        for at, column in layout.keys.items():
            rest = [(axes[other], key) for other, key in layout.keys.items() if other != at]
            cells = (
                (row.cells[column], row.cells[value])
                for row in others
                if all(axis.find(row.cells[key]) is not None for axis, key in rest)
                for value in layout.values
            )
            yield from _of_axis("rows", axes[at], cells, options, kept, has_other_measures=False)
    if layout.across is not None and not options.by_position:
        used = {*layout.taken, *table.filters}
        columns = [at for at, name in enumerate(table.names) if at not in used and not says_time(name)]
        cells = ((table.names[at], row.cells[at]) for at in columns for row in table.body)
        yield from _of_axis("columns", axes[layout.across], cells, options, kept, has_other_measures=True)


def _of_axis(
    what: str,
    axis: Axis,
    cells: Iterable[tuple[str, str]],
    options: ReadOptions,
    kept: float,
    has_other_measures: bool,
) -> Iterator[UnmatchedLabels]:
    """`cells` are pairs of a label and a value. Totals are left out, and so are labels that `rename` names."""
    sums: defaultdict[str, float] = defaultdict(float)
    for label, text in cells:
        if label and (number := approximate_number(text, options.decimal)) is not None:
            sums[label] += number
    named = set(map(fold, options.rename))
    found = {
        label: amount
        for label, amount in sums.items()
        if fold(label) not in named
        and not _TOTAL.search(fold(label).replace("_", " "))
        # A total under any other name, to within the rounding of published parts.
        and (len(axis.labels) == 1 or abs(amount - kept) > 0.005 * abs(kept) or label[0].isdigit())
    }
    compared = found if len(found) <= _MOST_COMPARED else ()
    near = frozenset(label for label in compared if _is_near_miss(label, axis))
    if has_other_measures:
        found = {label: amount for label, amount in found.items() if label in near or _is_like(label, axis)}
    if found:
        yield UnmatchedLabels(what, axis.name, axis.labels, found, near, kept)


def _is_near_miss(text: str, axis: Axis) -> bool:
    """Whether it is a label with other spaces or stops, or its plural. Niger and Nigeria are two labels."""
    label = misspelt(text, axis)
    return label is not None and _stem(label) == _stem(text)


def _stem(label: str) -> str:
    return re.sub(r"[ ._-]|s$", "", fold(label))


def _is_like(heading: str, axis: Axis) -> bool:
    """Whether a column is headed as a label with other numbers in it, and so is no other measure."""
    start = re.match(r"\D*(?=\d)", fold(heading))
    return start is not None and any(fold(label).startswith(start[0]) for label in islice(axis.labels, 200))
