"""Handles `read(...)`: checks its options, finds and reads the file, and converts the values to an expression."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, Final

import numpy as np

from epiloom.compiler.common.bands import read_band
from epiloom.compiler.common.diagnostics import (
    Diagnostic,
    diagnostic,
    listing,
    make_error,
    printable,
    suggestion,
)
from epiloom.compiler.common.source import Span
from epiloom.compiler.common.table_protocol import ReadOptions, TableData, TableError, TableRequest
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import (
    TIME,
    Axes,
    Axis,
    Expr,
    InputArray,
    Op,
    Series,
    SparseTable,
    ValueType,
    union,
)
from epiloom.compiler.ir.model import TableUse
from epiloom.compiler.ir.sparse import matrix_axes
from epiloom.compiler.semantics.scope import Scope, TableFiles
from epiloom.compiler.syntax import ast

_CHOICES = {
    "decimal": ("point", "comma"),
    "dates": ("day_first", "month_first", "year_first", "months", "quarters", "years"),
    "between": ("step", "linear", "slope"),
    "beyond": ("hold", "0"),
    "rows": ("sum",),
    "fill": ("down",),
    "values": ("cumulative",),
    "regroup": ("sum", "mean"),
    "weeks": ("iso", "mmwr"),
}
_OPTIONS = (
    *("column", "key", "sheet", "where", "rename", "separator", "encoding", "otherwise", "missing", "skip"),
    *("member", "weights"),
    *_CHOICES,
)


@dataclass(frozen=True)
class Read:
    """A `read(...)` call whose options have been checked."""

    file: ast.Text
    options: ReadOptions
    span: Span
    between: str | None = None
    beyond: str | None = None
    otherwise: ast.Node | None = None
    weights: ast.Node | None = None
    #: The time until which a series' last row may hold without `beyond`. Only a `SeriesFilter` sets it.
    holds_until: float = -np.inf

    def locate(self, files: TableFiles) -> tuple[Path | None, bool]:
        """Return the file's path, and whether it is in the data folder, which is searched before the spec's.

        If the file is absent, the path is None where there is an `otherwise`, and an error is raised where not.
        """
        spec = self.span.source.path
        folders = [*([files.data] if files.data else []), spec.parent if spec else Path()]
        for folder in folders:
            if os.path.isfile(folder / self.file.text):
                return folder / self.file.text, folder is files.data
        if self.otherwise is not None:
            return None, False
        parents = [(folder / self.file.text).parent for folder in folders]
        nearby = [entry for parent in parents if os.path.isdir(parent) for entry in os.listdir(parent)]
        hint = suggestion(Path(self.file.text).name, nearby)
        if inside := re.fullmatch(r"(.+\.zip)[/\\:!]+(.+)", printable(self.file.text), re.IGNORECASE):
            hint = f'for a table in a zip file, write `read("{inside[1]}", member = "{inside[2]}")`'
        searched = listing(folders, "or")
        raise make_error("no-table", self.file.span, hint, file=self.file.text, folders=searched)


def parse_read(call: ast.Call) -> Read:
    """Build a `Read`, the file name and the options, from a `read(...)` call. The file is not opened.

    Raises if the file name is missing, or if an option is unknown, repeated or invalid.
    """
    if call.function.text != "read":
        raise make_error("expected-read", call.function.span, found=call.function.text)
    if not call.arguments or call.arguments[0].name or not isinstance(call.arguments[0].value, ast.Text):
        raise make_error("read-needs-file", call.span)
    options: dict[str, Any] = {}
    for argument in call.arguments[1:]:
        if argument.name is None or argument.name.text not in _OPTIONS:
            word = argument.name.text if argument.name else argument.span.brief()
            hint = suggestion(word, _OPTIONS) or f"its options are {listing(_OPTIONS)}, each given by name"
            raise make_error("unknown-argument", argument.span, hint, name=word, function="read")
        name, value = argument.name.text, _option_value(argument.name.text, argument.value)
        # A hint's option can be added as it stands, even if the spec has pairs or cells under that name already.
        if name in ("where", "rename") and options.get(name, {}).keys().isdisjoint(value):
            value = options.pop(name, {}) | value
        elif name == "skip":
            value = options.pop(name, ()) + value
        if name in options:
            raise make_error("listed-twice", argument.name.span, name=name)
        options[name] = value
    if options.get("key") == "position":
        options |= {"key": (), "by_position": True}
    if (options.get("regroup") == "mean") != ("weights" in options):
        raise make_error("weights-unused" if "weights" in options else "weights-missing", call.span)
    compiler_options = {
        name: options.pop(name, None) for name in ("between", "beyond", "otherwise", "weights")
    }
    return Read(call.arguments[0].value, ReadOptions(**options), call.span, **compiler_options)


def _option_value(name: str, node: ast.Node) -> Any:
    """Check the option `name` of `read`, and return its value in the form that `ReadOptions` or `Read` holds."""

    def text(part: ast.Node) -> str:
        """Return the text of a name, a quoted string or a number as it is written, or raise."""
        if isinstance(part, ast.Name | ast.Text):
            return part.text
        if _number(part) is not None:
            return part.span.text
        raise make_error("bad-option", part.span, option=name, wanted="text in double quotes")

    if name in ("otherwise", "weights"):
        return node
    if name in _CHOICES:
        word = node.text if isinstance(node, ast.Text) else node.span.text
        if word not in _CHOICES[name]:
            raise make_error("bad-option", node.span, option=name, wanted=listing(_CHOICES[name], "or"))
        return word
    if name in ("where", "rename"):
        if not isinstance(node, ast.LabelTable):
            raise make_error("bad-option", node.span, option=name, wanted='pairs such as `{"Gauteng": GP}`')
        return {entry.label.text: text(entry.value) for entry in node.entries}
    if name == "missing":
        if (number := _number(node)) is None:
            raise make_error(
                "bad-option", node.span, option=name, wanted="a number without a unit, such as 0"
            )
        return number
    if name == "key" and ast.is_word(node, "position"):
        return "position"
    if name in ("key", "skip", "column"):
        texts = tuple(map(text, node.items if isinstance(node, ast.Choices) else [ast.unbracketed(node)]))
        return " ".join(texts) if name == "column" else texts
    return text(node)


def _number(node: ast.Node) -> float | None:
    """Return the value of a number that is written out, with or without a minus sign, or else None."""
    if isinstance(node, ast.Unary) and node.sign == "-" and isinstance(node.value, ast.Number):
        return -node.value.value
    return node.value if isinstance(node, ast.Number) else None


@contextmanager
def _report_table_errors(path: Path, span: Span) -> Iterator[None]:
    """Turn a `TableError` from the `with` block into a diagnostic at `span` that names the file and the row."""
    try:
        yield
    except TableError as error:
        place = f"{path}, row {error.row}" if error.row else str(path)
        raise make_error(f"table-{error.kind}", span, error.hint, place=place, what=error.message) from None


def read_labels(name: str, call: ast.Call, files: TableFiles) -> tuple[tuple[str, ...], TableUse]:
    """Read the labels of the axis `name` from a file. Returns them, and a record of the file's use."""
    read = parse_read(call)
    if read.between or read.beyond or read.otherwise or read.options.values or read.options.regroup:
        raise make_error("series-option", call.span)
    path, from_data = read.locate(files)
    assert path is not None
    with _report_table_errors(path, call.span):
        labels, digest = files.reader.labels(path, read.options)
    return labels, TableUse(name, call.span, path, from_data, digest)


def expression_arguments(call: ast.Call, scope: Scope) -> dict[str, ast.Node]:
    """Return the options of a `read(...)` that are expressions, by name.

    `weights` is not one if it is a number, another `read(...)`, or the heading of a column.
    """
    options = {argument.name.text: argument.value for argument in call.arguments if argument.name}
    match weights := options.get("weights"):
        case ast.Text() | ast.Number() | ast.Call(function=ast.Name(text="read")):
            del options["weights"]
        case ast.WithUnit(value=ast.Call(function=ast.Name(text="read"))):
            del options["weights"]
        case ast.Name() if weights.text not in scope.declarations:
            del options["weights"]
    return {name: value for name, value in options.items() if name in ("otherwise", "weights")}


def read_band_labels(
    read: Read, files: TableFiles, axes: Axes, timed: bool, at: int, most: float
) -> tuple[str, ...]:
    """Return the ages or bands that a file, which must exist, has for the axis at position `at` in `axes`.

    A range that begins above `most`, such as the season `2017-2018`, is not one.
    """
    path, rename = read.locate(files)[0], read.options.rename
    assert path is not None
    request = TableRequest(path, read.options, tuple((axis.name, axis.labels) for axis in axes), timed)

    @cache
    def is_band(text: str) -> bool:
        """Return whether a text of the file, once renamed, is a band."""
        band = read_band(rename.get(text, text))
        return band is not None and (band.low <= most or text.isdecimal())

    with _report_table_errors(path, read.span):
        return files.reader.own_labels(request, at, is_band)


def read_values(
    name: str,
    read: Read,
    files: TableFiles,
    axes: Axes,
    timed: bool,
    holds: Axis | None = None,
    dates: bool = False,
    whole: bool = False,
    repeats: bool = False,
) -> tuple[TableData | None, TableUse]:
    """Read the values of the declaration `name` from a file. Returns them, and a record of the file's use.

    The data are by time (if `timed`) and then by `axes` in the order given. The cells are labels of the axis
    `holds`, or `dates`, or else numbers. The data are None if the file is absent and `otherwise` is used.
    `whole` and `repeats` are as in `TableRequest`.
    """
    if not timed and (read.between or read.beyond or read.options.values):
        raise make_error("series-option", read.span)
    path, from_data = read.locate(files)
    if path is None:
        return None, TableUse(name, read.span, None)
    labels = tuple((axis.name, axis.labels) for axis in axes)
    kind: Final = "labels" if holds else "dates" if dates else "numbers"
    is_sparse = (
        read.options.missing == 0 and not (timed or read.options.regroup) and matrix_axes(axes) == union(axes)
    )
    request = TableRequest(
        path, read.options, labels, timed, kind, holds.labels if holds else (), whole, repeats, is_sparse
    )
    with _report_table_errors(path, read.span):
        data = files.reader.values(request)
    if read.options.values and read.options.missing is not None:
        # Once a running total has begun, a time without one is unreported, and not a fall to `missing`.
        has_begun = np.logical_or.accumulate(data.rows > 0)
        data = replace(data, values=np.where(has_begun & (data.rows == 0), np.nan, data.values))
    return data, TableUse(name, read.span, path, from_data, data.digest, data, read.options, read.between)


def _in_axis_order(values: Array, axes: Axes) -> Array:
    """Transpose an array of shape `(n, *axes)` so that `axes` are in the canonical order."""
    return np.ascontiguousarray(values.transpose(0, *(1 + axes.index(axis) for axis in union(axes))))


def table_value(name: str, data: TableData, axes: Axes, value_type: ValueType, span: Span) -> Expr:
    """Return the constant expression for the table of the declaration `name`, which has no time column."""
    if data.cells is not None:
        links = data.values != 0
        indices = np.divmod(data.cells[links], axes[0].size)
        rows, columns = indices[::-1] if axes[0].is_primed else indices
        order = np.lexsort((columns, rows))
        table = SparseTable(name, rows[order], columns[order], data.values[links][order])
        return Expr(Op.SPARSE, (), union(axes), table, span=span)
    values = InputArray(_in_axis_order(data.values[np.newaxis], axes))
    return Expr(Op.INPUT_ARRAY, (), union(axes), values, value_type, span)


def require_matching_clock(data: TableData, scope: Scope, span: Span) -> None:
    """Raise an error at `span` if a file's times are dates and the run's are not."""
    if data.dated and not scope.is_dated:
        raise make_error("dates-in-undated", span)


def clock_times(data: TableData, scope: Scope, span: Span) -> Array:
    """Return a table's times on the model's clock, in days. In a dated spec, numbers are days since its start."""
    assert data.times is not None
    require_matching_clock(data, scope, span)
    if data.dated:
        return data.times
    if not scope.is_dated:
        return data.times * scope.time_unit.scale
    start = scope.time_nodes(0)[0]
    if not isinstance(start, ast.Date):
        raise make_error("numbers-in-dated", span)
    return data.times + start.days


def time_column_lints(read: Read, data: TableData, unit: str) -> Iterator[Diagnostic]:
    """Yield warnings for a time column headed by a unit other than the run's `unit`, and for an unused last row."""
    named = set(re.findall(r"(?:\b|_)(day|week|month|year)s?(?=\b|_)", data.time_heading.lower()))
    if named and unit not in named and not data.dated:
        heading = printable(data.time_heading)
        are_years = named == {"year"} and data.times is not None and data.times[0] >= 1800
        hint = "if `time` is in dates, add `dates = years`; otherwise count `time` in years" * bool(are_years)
        yield diagnostic(
            "times-in-other-unit", read.span, hint, file=read.file.text, heading=heading, unit=unit
        )
    if read.beyond == "0" and read.between in (None, "step"):
        columns = data.values.reshape(len(data.values), -1).T
        if any(column[~np.isnan(column)][-1:].any() for column in columns):
            yield diagnostic("last-row-unused", read.span, file=read.file.text)


def series_value(read: Read, times: Array, data: TableData, axes: Axes, value_type: ValueType) -> Expr:
    """Return the expression for a time series, whose rows are at `times` on the model's clock.

    It is built from piecewise-constant parts, so its knots become breakpoints. A linear series is level + slope
    * (t - the last knot).
    """
    between = read.between or "step"
    if value_type != "number" and between != "step":
        raise make_error("bad-option", read.span, option="between", wanted="`step` in a series of labels")
    values = _in_axis_order(data.values, axes)
    columns = values.reshape(len(times), -1)
    level, slope = np.zeros((2, len(times) + 1, columns.shape[1]))
    first, last = -np.inf, np.inf
    for cell, column in enumerate(columns.T):
        known = ~np.isnan(column)
        if known.sum() < (2 if between == "slope" else 1):
            where = _describe_cell(cell, union(axes))
            raise make_error("series-too-short", read.span, file=read.file.text, cell=where)
        pieces = _levels_and_slopes(times, times[known], column[known], between, read.beyond)
        level[:, cell], slope[:, cell] = pieces
        first, last = max(first, times[known][0]), min(last, times[known][-1])

    def piecewise(pieces: Array, covers: tuple[float, float] | None = None) -> Expr:
        """Return a piecewise-constant series from an array `(piece, cell)`, without the knots that change nothing."""
        changes = np.flatnonzero((pieces[1:] != pieces[:-1]).any(axis=1))
        kept = pieces[np.concatenate([[0], changes + 1])].reshape(-1, *values.shape[1:])
        knots, levels, file = times[changes], np.ascontiguousarray(kept), read.file.text
        is_joined, is_given, is_sampled = between == "linear", ~np.isnan(values), not read.between
        by_point = None if np.diff(times).all() else values
        series = Series(
            knots, levels, covers, file, is_joined, times, is_given, is_sampled, point_values=by_point
        )
        return Expr(Op.SERIES, (), union(axes), series, value_type, read.span)

    value = piecewise(level, None if read.beyond else (float(first), float(max(last, read.holds_until))))
    if between == "linear":
        since = Expr(Op.SERIES, data=Series(times.copy(), np.concatenate([times[:1], times]), is_joined=True))
        return value + piecewise(slope) * (TIME - since)
    return value


def _levels_and_slopes(
    knots: Array, times: Array, values: Array, between: str, beyond: str | None
) -> tuple[Array, Array]:
    """Return one cell's value at the start of each piece, and its slope within the piece.

    The cell has `values` at `times`, which are some of the `knots`. There is one piece before the first knot,
    and one after each knot.
    """
    segment = np.searchsorted(times, knots, side="right") - 1
    within = (segment >= 0) & (segment < len(times) - 1)
    slopes = np.diff(values) / np.diff(times) if len(times) > 1 and between != "step" else np.zeros(1)
    gradient = slopes[np.clip(segment, 0, len(slopes) - 1)]
    level = gradient if between == "slope" else values[np.maximum(segment, 0)]
    if between == "linear":
        level = np.interp(knots, times, values)
    if beyond == "0":
        return np.concatenate([[0], level * within]), np.concatenate([[0], gradient * within])
    return np.concatenate([level[:1], level]), np.concatenate([[0], gradient * within])


def _describe_cell(flat: int, axes: Axes) -> str:
    """Return a phrase such as " for `age = adult`" for the cell at this flat index, or "" if there are no axes."""
    positions = zip(axes, np.unravel_index(flat, [axis.size for axis in axes] or 1), strict=False)
    return "".join(f" for `{axis} = {axis.labels[position]}`" for axis, position in positions)
