"""Turns results into plain rows and columns, a chunk at a time."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime, time
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epiloom.runtime.results.column_names import unique_names

LEADING_DIMENSIONS = ("scenario", "run", "time")
_CHUNK = 50_000

#: Returns a file's cell for None, a truth value, a number, text, a date or a time.
Encode = Callable[[Any], Any]


@dataclass(frozen=True)
class ChunkedTable:
    """A table of `length` rows that are made a chunk at a time, so that it need not fit in memory."""

    header: list[str]
    length: int
    #: Each chunk is an iterable of rows.
    chunks: Callable[[Encode], Iterator[Iterable[tuple[Any, ...]]]]


def as_table(result: Any) -> ChunkedTable:
    """Return a dataset in long form, or a DataFrame or Series as it is, as rows and columns."""
    return long_form(result) if isinstance(result, xr.Dataset) else frame_table(pd.DataFrame(result))


def long_form(results: xr.Dataset) -> ChunkedTable:
    """Return a dataset as a table with one row for each number.

    Its columns are those of scenario, run, time and date that the dataset has; then variable, one for each axis,
    value and unit.
    """
    leading = [
        name for name in (*LEADING_DIMENSIONS, "date") if name in results.coords or name in results.dims
    ]
    used = dict.fromkeys(str(dim) for variable in results.values() for dim in variable.dims)
    # A selection of one label leaves a coordinate without a dimension, which still says what the rows are.
    used |= dict.fromkeys(str(name) for name, labels in results.coords.items() if not labels.dims)
    axes = [name for name in used if name not in leading]
    names = unique_names([*leading, "variable", "value", "unit", *axes])
    first = len(leading) + 1

    def chunks(encode: Encode) -> Iterator[Iterable[tuple[Any, ...]]]:
        """Yield the rows of each variable in chunks, with every cell encoded."""
        labels = {name: _encoded_labels(results[name].variable, encode) for name in (*leading, *axes)}
        for name, variable in results.items():
            variable = variable.transpose(*LEADING_DIMENSIONS, ..., missing_dims="ignore")
            values = np.atleast_1d(variable.to_numpy())
            for start in range(0, values.size, _CHUNK):
                count = min(_CHUNK, values.size - start)
                index = np.unravel_index(np.arange(start, start + count), values.shape)
                indices = dict(zip(variable.dims, index, strict=False))
                columns = [
                    _label_column(labels[axis], indices, count, encode(None)) for axis in (*leading, *axes)
                ]
                columns.insert(len(leading), [encode(str(name))] * count)
                cells = (
                    values[index].tolist()
                    if values.dtype.kind in "fiub"
                    else map(python_value, values[index])
                )
                columns += [list(map(encode, cells)), [encode(variable.attrs.get("units"))] * count]
                yield zip(*columns, strict=True)

    header = [*names[:first], *names[first + 2 :], "value", "unit"]
    return ChunkedTable(header, sum(variable.size for variable in results.values()), chunks)


def _encoded_labels(labels: xr.Variable, encode: Encode) -> xr.Variable:
    """Return a coordinate with each of its labels encoded as a file's cell."""
    cells = np.empty(labels.size, dtype=object)
    cells[:] = [encode(python_value(label)) for label in labels.to_numpy().ravel()]
    return xr.Variable(labels.dims, cells.reshape(labels.shape), fastpath=True)


def _label_column(
    labels: xr.Variable, indices: Mapping[Any, np.ndarray], count: int, blank: Any
) -> list[Any]:
    """Return a coordinate's label for each of `count` rows, given the rows' index along each dimension.

    The cells are `blank` if the variable does not have the coordinate's dimensions.
    """
    if not labels.dims:
        return [labels.to_numpy().item()] * count
    if not set(labels.dims) <= indices.keys():
        return [blank] * count
    return labels.to_numpy()[tuple(indices[dim] for dim in labels.dims)].tolist()


def frame_table(frame: pd.DataFrame) -> ChunkedTable:
    """Return a DataFrame as a table, with its index as the first columns unless `flatten_frame` drops it."""
    flat = flatten_frame(frame)

    def chunks(encode: Encode) -> Iterator[Iterable[tuple[Any, ...]]]:
        """Yield the rows in chunks, with every cell encoded."""
        for start in range(0, len(flat), _CHUNK):
            rows = flat.iloc[start : start + _CHUNK].itertuples(index=False, name=None)
            yield (tuple(encode(python_value(cell)) for cell in row) for row in rows)

    return ChunkedTable(list(flat.columns), len(flat), chunks)


def flatten_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a DataFrame with its index as columns, and with one unique string as each column's name.

    An index that has no name and only counts the rows is dropped.
    """
    names = [
        " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in frame.columns
    ]
    flat = frame.reset_index(drop=True)
    if frame.index.name is not None or not frame.index.equals(flat.index):
        labels = pd.DataFrame(
            {level: frame.index.get_level_values(level) for level in range(frame.index.nlevels)}
        )
        flat = pd.concat([labels, flat], axis=1)
        names = [*("label" if name is None else str(name) for name in frame.index.names), *names]
    return flat.set_axis(unique_names(names), axis=1)


def python_value(cell: Any) -> Any:
    """Return a numpy or pandas cell as one of the Python values that an `Encode` takes."""
    if isinstance(cell, np.datetime64):
        cell = pd.Timestamp(cell)
    if cell is None or cell is pd.NaT or cell is pd.NA:
        return None
    if isinstance(cell, datetime):
        date_time = pd.Timestamp(cell).round("s").to_pydatetime().replace(tzinfo=None)
        return date_time.date() if date_time.time() == time() else date_time
    if isinstance(cell, np.bool_ | np.number) and not isinstance(cell, np.timedelta64):
        return cell.item()
    return cell if isinstance(cell, bool | int | float) else str(cell)
