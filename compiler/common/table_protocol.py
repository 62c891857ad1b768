"""The interface between the compiler and a table reader. The reader itself is in `runtime/tables`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common.source import Span

TableErrorKind = Literal["unreadable", "layout", "label", "cell", "ambiguous", "too_large"]


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read(...)` that say where in a file the values are, and how they are written."""

    #: The heading of the values. Those from several rows of the header are joined by spaces.
    column: str | None = None
    #: The columns that hold labels, one for each axis in order (the time column first, in a series).
    key: tuple[str, ...] = ()
    #: `key = position`: unlabelled rows, and columns of a matrix, in declared order.
    by_position: bool = False
    sheet: str | None = None
    where: Mapping[str, str] = field(default_factory=dict)
    #: The file's spelling of a label -> the spec's.
    rename: Mapping[str, str] = field(default_factory=dict)
    decimal: Literal["point", "comma"] | None = None
    dates: Literal["day_first", "month_first", "year_first", "months", "quarters", "years"] | None = None
    separator: str | None = None
    encoding: str | None = None
    #: `rows = sum`: rows that share all their labels and their time are added.
    rows: Literal["sum"] | None = None
    #: The value of the cells that the file lacks or leaves blank.
    missing: float | None = None
    #: The texts of cells that count as blank.
    skip: tuple[str, ...] = ()
    #: The calendar of week numbers.
    weeks: Literal["iso", "mmwr"] | None = None
    #: The compiler applies these two to what the reader returns.
    values: Literal["cumulative"] | None = None
    regroup: Literal["sum", "mean"] | None = None
    #: The file to read from a zip file.
    member: str | None = None
    #: `fill = down`: a group's label is written only on its first row.
    fill: Literal["down"] | None = None


@dataclass(frozen=True)
class TableRequest:
    """A request for the values of one table: the file, the options, and the axes to match its labels to."""

    path: Path
    options: ReadOptions
    #: Each axis's name and labels, in the order of the declaration's `by`, without `time`.
    axes: tuple[tuple[str, tuple[str, ...]], ...] = ()
    #: A series or an observation: it has a time column, and blanks are skipped.
    timed: bool = False
    #: What the cells hold. For "labels", `choices` lists those allowed.
    holds: Literal["numbers", "dates", "labels"] = "numbers"
    choices: tuple[str, ...] = ()
    #: The values are counts, so `1,280` and `1.280` can only be 1280.
    whole: bool = False
    #: Several rows may share a time and labels. Each then has its own entry in `TableData.times`.
    repeats: bool = False
    #: Only the cells that the file has are wanted, as `TableData.cells` lists them.
    sparse: bool = False


@dataclass(frozen=True, eq=False)
class UnmatchedLabels:
    """The rows or columns of a file that were skipped because their labels are not labels of an axis."""

    #: `rows` or `columns`.
    what: str
    axis: str
    labels: tuple[str, ...]
    #: The sum of the values of each label that the axis lacks.
    sums: Mapping[str, float]
    #: The skipped labels that look like another spelling of one of the axis's labels.
    near_misses: frozenset[str]
    #: The sum of the values that were read.
    kept: float


@dataclass(frozen=True, eq=False)
class TableData:
    """The values read from a table, with shape `(time, *axes)` for a series and `(*axes)` otherwise.

    A date is stored as days since 1970-01-01, a label as its position in `choices`, and a skipped blank as NaN.
    """

    values: NDArray[np.float64]
    #: The file's row of each value, counted from 1 as an editor shows it; 0 where there is none.
    rows: NDArray[np.int64]
    #: SHA-256 of the file's bytes.
    digest: str
    #: Increasing, and strictly so unless the request allows `repeats`. They are days since 1970-01-01 if `dated`,
    #: and else the numbers as written.
    times: NDArray[np.float64] | None = None
    dated: bool = False
    #: Rows and columns that were skipped, described in words.
    ignored: tuple[str, ...] = ()
    #: The heading of the time column, if it has one.
    time_heading: str = ""
    #: The heading of the column of values, where there is just one.
    value_heading: str = ""
    #: Whether any value is written with `%`, which is applied.
    has_percent_signs: bool = False
    unmatched: tuple[UnmatchedLabels, ...] = ()
    #: What each time is the first day of, if the file names periods such as `2023-W01` or `March 2020`.
    period: Literal["week", "month", "quarter", "year"] | None = None
    #: The name and the labels of each axis.
    axes: tuple[tuple[str, tuple[str, ...]], ...] = ()
    #: With `regroup`, the file's labels that make up each label, and the table before it was regrouped.
    groups: Mapping[str, list[str]] = field(default_factory=dict)
    ungrouped: "TableData | None" = None
    #: The member of a zip file and the sheet of a workbook that were read, in words.
    part: str = ""
    #: The file's row that holds the headings, if there is one.
    header_row: int | None = None
    #: Each role ("time", an axis's name or "values"), with the columns that have it, in words.
    columns: tuple[tuple[str, str], ...] = ()
    #: Signs that an option does not do what its author meant, each as the message and the hint of a warning.
    doubts: tuple[tuple[str, str], ...] = ()
    #: For a sparse request, the flat index of each cell that the file has. `values` and `rows` then have that shape.
    cells: NDArray[np.int64] | None = None


class TableError(Exception):
    """A file cannot be read as requested. The compiler turns this into a diagnostic at the `read(...)`."""

    def __init__(self, kind: TableErrorKind, message: str, row: int | None = None, hint: str = "") -> None:
        super().__init__(message)
        self.kind, self.message, self.row, self.hint = kind, message, row, hint


class TableReader(Protocol):
    """An object that reads tables for the compiler. Its methods raise `TableError`."""

    def labels(self, path: Path, options: ReadOptions) -> tuple[tuple[str, ...], str]:
        """Return the distinct labels of a column in order of first appearance, and the file's digest."""

    def own_labels(
        self, request: TableRequest, axis: int, is_label: Callable[[str], bool]
    ) -> tuple[str, ...]:
        """Return the file's own labels, which pass `is_label`, for the axis at this position in the request."""

    def values(self, request: TableRequest) -> TableData:
        """Return a table's values, arranged by the labels of the requested axes."""


class SeriesFilter(Protocol):
    """A function that chooses which rows of each time series a spec may use."""

    def __call__(
        self, name: str, span: Span, data: TableData, between: str | None, beyond: str | None
    ) -> tuple[TableData, float]:
        """Return the rows to use of the param `name`, and the time in days until which the last one may hold.

        `span` is its `read(...)`, and `between` and `beyond` are those options.
        """
