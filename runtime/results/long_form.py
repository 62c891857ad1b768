"""Results as plain rows and columns, a chunk at a time."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime, time
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

LEADING_DIMENSIONS = ("scenario", "run", "time")
_CHUNK = 50_000

#: Makes a file's cell from None, a truth value, a number, text, a date or a time.
Encode = Callable[[Any], Any]


@dataclass(frozen=True)
class ChunkedTable:
    header: list[str]
    length: int
    #: Each chunk is an iterable of rows.
    chunks: Callable[[Encode], Iterator[Iterable[tuple[Any, ...]]]]


def long_form(results: xr.Dataset) -> ChunkedTable:
    """Scenario, run, time, date, variable, a column for each axis, value and unit."""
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
        labels = {name: _encoded(results[name].variable, encode) for name in (*leading, *axes)}
        for name, variable in results.items():
            variable = variable.transpose(*LEADING_DIMENSIONS, ..., missing_dims="ignore")
            values = np.atleast_1d(variable.to_numpy())
            for start in range(0, values.size, _CHUNK):
                count = min(_CHUNK, values.size - start)
                index = np.unravel_index(np.arange(start, start + count), values.shape)
                places = dict(zip(variable.dims, index, strict=False))
                columns = [_column(labels[axis], places, count, encode(None)) for axis in (*leading, *axes)]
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


def _encoded(labels: xr.Variable, encode: Encode) -> xr.Variable:
    cells = np.empty(labels.size, dtype=object)
    cells[:] = [encode(python_value(label)) for label in labels.to_numpy().ravel()]
    return xr.Variable(labels.dims, cells.reshape(labels.shape), fastpath=True)


def _column(labels: xr.Variable, places: Mapping[Any, np.ndarray], count: int, blank: Any) -> list[Any]:
    if not labels.dims:
        return [labels.to_numpy().item()] * count
    if not set(labels.dims) <= places.keys():
        return [blank] * count
    return labels.to_numpy()[tuple(places[dim] for dim in labels.dims)].tolist()


def frame_table(frame: pd.DataFrame) -> ChunkedTable:
    flat = flatten_frame(frame)

    def chunks(encode: Encode) -> Iterator[Iterable[tuple[Any, ...]]]:
        for start in range(0, len(flat), _CHUNK):
            rows = flat.iloc[start : start + _CHUNK].itertuples(index=False, name=None)
            yield (tuple(encode(python_value(cell)) for cell in row) for row in rows)

    return ChunkedTable(list(flat.columns), len(flat), chunks)


def flatten_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """The index as columns, unless it only counts the rows, and one distinct text as each column's name."""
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


def unique_names(names: Iterable[str], fold: Callable[[str], str] = str) -> list[str]:
    """Numbers any name that is taken already."""
    taken: dict[str, str] = {}
    for name in names:
        candidate, number = name, 1
        while fold(candidate) in taken:
            number += 1
            candidate = f"{name}_{number}"
        taken[fold(candidate)] = candidate
    return list(taken.values())


def python_value(cell: Any) -> Any:
    """A cell as one of the Python values that an `Encode` takes."""
    if isinstance(cell, np.datetime64):
        cell = pd.Timestamp(cell)
    if cell is None or cell is pd.NaT or cell is pd.NA:
        return None
    if isinstance(cell, datetime):
        moment = pd.Timestamp(cell).round("s").to_pydatetime().replace(tzinfo=None)
        return moment.date() if moment.time() == time() else moment
    if isinstance(cell, np.bool_ | np.number) and not isinstance(cell, np.timedelta64):
        return cell.item()
    return cell if isinstance(cell, bool | int | float) else str(cell)
