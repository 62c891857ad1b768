"""`read(...)`: its options, finding the file, and turning what the reader gives into an expression."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
from epiloom.compiler.ir.expr import TIME, Axes, Axis, Expr, InputArray, Op, Series, ValueType, union
from epiloom.compiler.ir.model import TableUse
from epiloom.compiler.semantics.scope import TableFiles
from epiloom.compiler.syntax import ast

_WORDS = {
    "decimal": ("point", "comma"),
    "dates": ("day_first", "month_first"),
    "between": ("step", "linear", "slope"),
    "beyond": ("hold", "0"),
}
_OPTIONS = ("column", "key", "sheet", "where", "rename", "separator", "encoding", "otherwise", *_WORDS)


@dataclass(frozen=True)
class Read:
    """A `read(...)` with its options checked."""

    file: ast.Text
    options: ReadOptions
    span: Span
    between: str | None = None
    beyond: str | None = None
    otherwise: ast.Node | None = None

    def locate(self, files: TableFiles) -> tuple[Path | None, bool]:
        """The file, if there is one, and whether it is in the data folder."""
        for folder in self._folders(files):
            if os.path.isfile(folder / self.file.text):
                return folder / self.file.text, folder is files.data
        if self.otherwise is not None:
            return None, False
        folders = self._folders(files)
        parents = [(folder / self.file.text).parent for folder in folders]
        nearby = [entry for parent in parents if os.path.isdir(parent) for entry in os.listdir(parent)]
        hint = suggestion(Path(self.file.text).name, nearby)
        raise make_error(
            "no-table", self.file.span, hint, file=self.file.text, folders=listing(folders, "or")
        )

    def _folders(self, files: TableFiles) -> list[Path]:
        spec = self.span.source.path
        return [*([files.data] if files.data else []), spec.parent if spec else Path()]


def parse_read(call: ast.Call) -> Read:
    if call.function.text != "read":
        raise make_error("expected-read", call.function.span, found=call.function.text)
    if not call.arguments or call.arguments[0].name or not isinstance(call.arguments[0].value, ast.Text):
        raise make_error("read-needs-file", call.span)
    given: dict[str, Any] = {}
    for argument in call.arguments[1:]:
        if argument.name is None or argument.name.text not in _OPTIONS:
            word = argument.name.text if argument.name else argument.span.brief()
            hint = suggestion(word, _OPTIONS) or f"its options are {listing(_OPTIONS)}, each given by name"
            raise make_error("unknown-argument", argument.span, hint, name=word, function="read")
        if argument.name.text in given:
            raise make_error("listed-twice", argument.name.span, name=argument.name.text)
        given[argument.name.text] = _option(argument.name.text, argument.value)
    if given.get("key") == "position":
        given |= {"key": (), "by_position": True}
    ours = {name: given.pop(name, None) for name in ("between", "beyond", "otherwise")}
    return Read(call.arguments[0].value, ReadOptions(**given), call.span, **ours)


def _option(name: str, node: ast.Node) -> Any:
    def text(part: ast.Node) -> str:
        if isinstance(part, ast.Name | ast.Text):
            return part.text
        raise make_error("bad-option", part.span, option=name, wanted="text in double quotes")

    if name == "otherwise":
        return node
    if name in _WORDS:
        word = node.text if isinstance(node, ast.Text) else node.span.text
        if word not in _WORDS[name]:
            raise make_error("bad-option", node.span, option=name, wanted=listing(_WORDS[name], "or"))
        return word
    if name in ("where", "rename"):
        if not isinstance(node, ast.LabelTable):
            raise make_error("bad-option", node.span, option=name, wanted='pairs such as `{"Gauteng": GP}`')
        return {entry.label.text: text(entry.value) for entry in node.entries}
    if name == "key":
        if ast.is_word(node, "position"):
            return "position"
        return tuple(map(text, node.items if isinstance(node, ast.Choices) else [ast.unbracketed(node)]))
    return text(node)


@contextmanager
def _located(path: Path, span: Span) -> Iterator[None]:
    try:
        yield
    except TableError as problem:
        place = f"{path}, row {problem.row}" if problem.row else str(path)
        raise make_error(
            f"table-{problem.kind}", span, problem.hint, place=place, what=problem.message
        ) from None


def read_labels(name: str, call: ast.Call, files: TableFiles) -> tuple[tuple[str, ...], TableUse]:
    read = parse_read(call)
    if read.between or read.beyond or read.otherwise:
        raise make_error("series-option", call.span)
    path, from_data = read.locate(files)
    assert path is not None
    with _located(path, call.span):
        labels, digest = files.reader.labels(path, read.options)
    return labels, TableUse(name, call.span, path, from_data, digest)


def read_values(
    name: str,
    read: Read,
    files: TableFiles,
    axes: Axes,
    timed: bool,
    holds: Axis | None = None,
    dates: bool = False,
) -> tuple[TableData | None, TableUse]:
    """The data by (time and) `axes` as written; None where the file is absent and `otherwise` stands in."""
    if not timed and (read.between or read.beyond):
        raise make_error("series-option", read.span)
    path, from_data = read.locate(files)
    if path is None:
        return None, TableUse(name, read.span, None)
    request = TableRequest(
        path,
        read.options,
        tuple((axis.name, axis.labels) for axis in axes),
        timed,
        "labels" if holds else "dates" if dates else "numbers",
        holds.labels if holds else (),
    )
    with _located(path, read.span):
        data = files.reader.values(request)
    return data, TableUse(name, read.span, path, from_data, data.digest, data, read.options, read.between)


def _in_axis_order(values: NDArray[np.float64], axes: Axes) -> NDArray[np.float64]:
    return np.ascontiguousarray(values.transpose(0, *(1 + axes.index(axis) for axis in union(axes))))


def table_value(data: TableData, axes: Axes, sort: ValueType, span: Span) -> Expr:
    return Expr(
        Op.INPUT_ARRAY, (), union(axes), InputArray(_in_axis_order(data.values[np.newaxis], axes)), sort, span
    )


def clock_times(data: TableData, dated: bool, time_scale: float, span: Span) -> NDArray[np.float64]:
    """A table's times on the model's clock."""
    assert data.times is not None
    if data.dated and not dated:
        raise make_error("dates-in-undated", span)
    return data.times if data.dated else data.times * time_scale


def doubts_of_times(read: Read, data: TableData, unit: str) -> Iterator[Diagnostic]:
    """`unit` is the word for the one that the model counts time in."""
    named = set(re.findall(r"(?:\b|_)(day|week|month|year)s?(?=\b|_)", data.time_heading.lower()))
    if named and unit not in named and not data.dated:
        heading = printable(data.time_heading)
        yield diagnostic("times-in-other-unit", read.span, file=read.file.text, heading=heading, unit=unit)
    if read.beyond == "0" and read.between in (None, "step"):
        columns = data.values.reshape(len(data.values), -1).T
        if any(column[~np.isnan(column)][-1:].any() for column in columns):
            yield diagnostic("last-row-unused", read.span, file=read.file.text)


def series_value(
    read: Read, times: NDArray[np.float64], data: TableData, axes: Axes, sort: ValueType
) -> Expr:
    """Every series is built from pieces that are constant between knots, so its knots are breaks."""
    between = read.between or "step"
    if sort != "number" and between != "step":
        raise make_error("bad-option", read.span, option="between", wanted="`step` in a series of labels")
    values = _in_axis_order(data.values, axes)
    columns = values.reshape(len(times), -1)
    level, slope = np.zeros((2, len(times) + 1, columns.shape[1]))
    first, last = -np.inf, np.inf
    for cell, column in enumerate(columns.T):
        known = ~np.isnan(column)
        if known.sum() < (2 if between == "slope" else 1):
            raise make_error(
                "series-too-short", read.span, file=read.file.text, cell=_cell_name(cell, union(axes))
            )
        level[:, cell], slope[:, cell] = _pieces(times, times[known], column[known], between, read.beyond)
        first, last = max(first, times[known][0]), min(last, times[known][-1])

    def piecewise(pieces: NDArray[np.float64], covers: tuple[float, float] | None = None) -> Expr:
        changes = np.flatnonzero((pieces[1:] != pieces[:-1]).any(axis=1))
        kept = pieces[np.concatenate([[0], changes + 1])].reshape(-1, *values.shape[1:])
        is_joined, is_given = between == "linear", ~np.isnan(values)
        series = Series(
            times[changes],
            np.ascontiguousarray(kept),
            covers,
            read.file.text,
            is_joined,
            times,
            is_given,
            not read.between,
        )
        return Expr(Op.SERIES, (), union(axes), series, sort, read.span)

    value = piecewise(level, None if read.beyond else (float(first), float(last)))
    if between == "linear":
        since = Expr(Op.SERIES, data=Series(times.copy(), np.concatenate([times[:1], times]), is_joined=True))
        return value + piecewise(slope) * (TIME - since)
    return value


def _pieces(
    knots: NDArray[np.float64],
    times: NDArray[np.float64],
    values: NDArray[np.float64],
    between: str,
    beyond: str | None,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The level at the start of each piece and the slope within it, of a cell known only at `times`."""
    segment = np.searchsorted(times, knots, side="right") - 1
    within = (segment >= 0) & (segment < len(times) - 1)
    slopes = np.diff(values) / np.diff(times) if len(times) > 1 else np.zeros(1)
    gradient = slopes[np.clip(segment, 0, len(slopes) - 1)]
    level = {
        "step": values[np.maximum(segment, 0)],
        "linear": np.interp(knots, times, values),
        "slope": gradient,
    }[between]
    if beyond == "0":
        return np.concatenate([[0], level * within]), np.concatenate([[0], gradient * within])
    return np.concatenate([level[:1], level]), np.concatenate([[0], gradient * within])


def _cell_name(flat: int, axes: Axes) -> str:
    place: Mapping[Axis, Any] = dict(
        zip(axes, np.unravel_index(flat, [a.size for a in axes] or 1), strict=False)
    )
    return "".join(f" for `{axis} = {axis.labels[at]}`" for axis, at in place.items())
