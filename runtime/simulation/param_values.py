"""Values for params that come from Python: text, numbers, dates, labelled arrays, and one value for each run."""

import datetime
import itertools
import re
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from epiloom.compiler.common.diagnostics import EpiloomError, listing, make_error, suggestion
from epiloom.compiler.common.dimensions import DATE, DURATION
from epiloom.compiler.common.source import Source, Span
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import Axis, Expr, InputArray, Op
from epiloom.compiler.ir.model import Definition
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import find_param, parse_override, plain_number_scale

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?")


def base_name(cell: object) -> str:
    """Return the name of a param or variable without its labels: `beta` for `beta[young]`."""
    return str(cell).split("[")[0]


def cell_names(param: Definition) -> list[str]:
    """A name for each cell, such as `contacts[child, adult]`, with the axes in the order declared."""
    cells = itertools.product(*(axis.labels for axis in param.by))
    return [f"{param.name}[{', '.join(labels)}]" if labels else param.name for labels in cells]


def given(param: Definition, values: Array) -> Expr:
    """`values` are in days, people and money: by run (or one for all), and then by the param's axes as declared."""
    values = values.transpose(0, *(1 + param.by.index(axis) for axis in param.axes))
    text = f"the given {param.name}"
    span = Span(Source(text, "<params>"), 0, len(text))
    return Expr(
        Op.INPUT_ARRAY,
        (),
        param.axes,
        InputArray(np.asarray(values, dtype=float)),
        param.value.value_type,
        span,
    )


def param_values(model: CheckedModel, params: Any, runs: int) -> tuple[dict[str, Expr], int]:
    """The value of each param that is set, and the number of runs, which arrays settle where `runs` is 1."""
    if params is None:
        return {}, runs
    if hasattr(params, "columns"):
        values = _from_columns(
            model, {name: params.iloc[:, at].to_numpy() for at, name in enumerate(params.columns)}
        )
        if len(params.columns) != len(set(params.columns)) or not len(params):
            raise _refused("the table of params needs at least one row, and no column twice")
        runs = len(params) if runs == 1 else runs
    elif hasattr(params, "items"):
        _require_one_order(model, params)
        plain = {name: value for name, value in params.items() if "[" not in str(name)}
        values = {name: _value(model, find_param(model, str(name)), value) for name, value in plain.items()}
        cells = _from_columns(model, {name: value for name, value in params.items() if name not in plain})
        if both := values.keys() & cells.keys():
            raise _refused(f"{listing(both)} is given both whole and by cell")
        values |= cells
    else:
        raise _refused("`params` takes a dict of names and values, or a DataFrame with one run in each row")
    for name, value in values.items():
        for node in value.walk():
            length = len(node.input_array.values) if node.op is Op.INPUT_ARRAY else 1
            runs = length if runs == 1 else runs
            if length not in (1, runs):
                raise _refused(f"`{name}` has {length} values, but there are {runs} runs")
    return values, runs


def _require_one_order(model: CheckedModel, params: Any) -> None:
    """Values for each run are paired by position, where pandas would pair them by index."""
    indexes = {
        name: value.index
        for name, value in params.items()
        if hasattr(value, "iloc") and ("[" in str(name) or not find_param(model, str(name)).by)
    }
    for (first, own), (second, other) in itertools.combinations(indexes.items(), 2):
        if not own.equals(other) and set(own) == set(other):
            what = f"the Series for `{first}` and `{second}` have the same index in different orders"
            raise _refused(what, "put them in one DataFrame, or sort both")


def _refused(what: str, hint: str = "") -> EpiloomError:
    return make_error("bad-request", None, hint, what=what)


def _value(model: CheckedModel, param: Definition, value: Any) -> Expr:
    if isinstance(value, Expr):
        return value
    if isinstance(value, str):
        return parse_override(model, param.name, value)
    if hasattr(value, "dims"):
        return given(param, _from_labelled(param, value))
    if isinstance(value, Mapping) or (param.by and hasattr(value, "index") and hasattr(value, "to_numpy")):
        return given(param, _numbers(param, _nested(param, _as_mapping(param, value), param.by))[np.newaxis])
    array = _array(param, value)
    if array.ndim > (0 if param.by else 1) or not array.size:
        hint = f"give a dict, Series or DataArray by the labels of `{param.by[0]}`" if param.by else ""
        raise _refused(f"`{param.name}` cannot be set to an array of shape {array.shape}", hint)
    numbers = _numbers(param, array).reshape(-1, *[1] * len(param.by))
    return given(param, np.broadcast_to(numbers, (len(numbers), *(axis.size for axis in param.by))))


def _array(param: Definition, values: Any) -> np.ndarray:
    if np.ma.is_masked(values):
        raise _refused(f"some of the values of `{param.name}` are masked")
    try:
        return np.asarray(values)
    except ValueError:
        raise _refused(f"`{param.name}` cannot be set to a list of uneven rows") from None


def _numbers(param: Definition, values: Any) -> Array:
    """Plain numbers, durations, dates or labels as the kernels hold them."""
    array = _array(param, values)
    if isinstance(axis := param.value.value_type, Axis):
        return np.array([_position(param, axis, label) for label in array.ravel()], float).reshape(
            array.shape
        )
    if array.dtype.kind not in "biuf":
        if param.dimension == DATE:
            return np.array([_day(param, each) for each in array.flat]).reshape(array.shape)
        if all(isinstance(each, datetime.timedelta | np.timedelta64) for each in array.flat):
            return np.array([_days(param, each) for each in array.flat]).reshape(array.shape)
        # numpy takes a timedelta64 for a whole number, which may be one of nanoseconds.
        if not all(isinstance(each, Real) and not isinstance(each, np.timedelta64) for each in array.flat):
            raise _refused(f"`{param.name}` takes numbers, or the text of one expression")
    try:
        array = array.astype(float)
    except OverflowError:
        raise _refused(f"`{param.name}` was given a number that is too large") from None
    return array * plain_number_scale(param) if array.any() or param.dimension == DATE else array


def _day(param: Definition, date: Any) -> float:
    """Days since 1970. A spec has no time zone, so a moment is taken as its own clock shows it."""
    if isinstance(date, datetime.datetime):
        date = date.replace(tzinfo=None)
    # numpy would read the text 20210401 as a year.
    if isinstance(date, datetime.date | np.datetime64) or _ISO_DATE.fullmatch(str(date)):
        with suppress(ValueError, TypeError):
            return float((np.datetime64(date, "s") - np.datetime64(0, "s")) / np.timedelta64(1, "D"))
    raise _refused(f"`{param.name}` takes dates, such as 2021-04-01")


def _days(param: Definition, duration: Any) -> float:
    if param.dimension != DURATION:
        raise _refused(f"`{param.name}` is not a duration, and was given one")
    if isinstance(duration, datetime.timedelta):
        return duration / datetime.timedelta(days=1)
    if np.datetime_data(duration.dtype)[0] in ("Y", "M", "generic"):
        raise _refused(f"`{param.name}` was given a duration of no fixed length", "give it in days")
    return float(duration / np.timedelta64(1, "D"))


def _position(param: Definition, axis: Axis, label: Any) -> int:
    if str(label) not in axis.labels:
        hint = suggestion(str(label), axis.labels) or f"its labels are {listing(axis.labels)}"
        raise _refused(f"in the value of `{param.name}`, `{label}` is not a label of `{axis.base}`", hint)
    return axis.labels.index(str(label))


def _as_mapping(param: Definition, value: Any) -> Mapping[Any, Any]:
    """Nested by label, outermost axis first."""
    pairs = [(_labels(key), item) for key, item in value.items()]
    if not isinstance(value, Mapping):
        levels = list(value.index.names)
        if hasattr(value, "columns"):
            pairs = [((*_labels(row), *key), item) for key, column in pairs for row, item in column.items()]
            levels += value.columns.names
        places = _levels_by_axis(param, levels)
        pairs = [(tuple("else" if at is None else key[at] for at in places), item) for key, item in pairs]
    nested: dict[Any, Any] = {}
    for (*outer, last), item in pairs:
        level = nested
        for label in outer:
            level = level.setdefault(label, {})
            if not isinstance(level, dict):
                raise _refused(f"in the value of `{param.name}`, `{label}` is given twice")
        if last in level:
            raise _refused(f"in the value of `{param.name}`, `{last}` is given twice")
        level[last] = dict(item) if isinstance(item, Mapping) else item
    return nested


def _labels(key: Any) -> tuple[Any, ...]:
    return key if isinstance(key, tuple) and key else (key,)


def _levels_by_axis(param: Definition, levels: list[Any]) -> list[int | None]:
    """Which level of a pandas index runs along each axis: the one of its name, or else the next in order."""
    names = [axis.name for axis in param.by]
    # Both sides of a matrix are often named after the one axis, and then the name says nothing.
    named = {name: levels.index(name) for name in names if levels.count(name) == 1}
    others = [at for at in range(len(levels)) if at not in named.values()]
    places = [named[name] if name in named else others.pop(0) if others else None for name in names]
    return [*places, *others]


def _nested(param: Definition, value: Any, axes: tuple[Axis, ...]) -> Any:
    if not isinstance(value, Mapping):
        if np.ndim(value):
            raise _refused(f"the value of `{param.name}` must be by label throughout")
        return [_nested(param, value, axes[1:])] * axes[0].size if axes else value
    if not axes:
        raise _refused(f"the value of `{param.name}` has more levels of labels than the param has axes")
    found = {_position(param, axes[0], label): item for label, item in value.items() if label != "else"}
    missing = [label for at, label in enumerate(axes[0].labels) if at not in found]
    if missing and "else" not in value:
        raise _refused(f"the value of `{param.name}` has nothing for {listing(missing)} of `{axes[0]}`")
    return [_nested(param, found.get(at, value.get("else")), axes[1:]) for at in range(axes[0].size)]


def _from_labelled(param: Definition, value: Any) -> Array:
    """A DataArray by some of the param's axes, and perhaps by `run`."""
    names = ["run", *(axis.name for axis in param.by)]
    if surplus := [dimension for dimension in value.dims if dimension not in names]:
        raise _refused(
            f"the value of `{param.name}` has the dimension `{surplus[0]}`", f"it may have {listing(names)}"
        )
    for axis in (axis for axis in param.by if axis.name in value.dims):
        if axis.name not in value.coords:
            raise _refused(f"the value of `{param.name}` has no labels along `{axis}`")
        positions = [_position(param, axis, label) for label in value[axis.name].values]
        if sorted(positions) != list(range(axis.size)):
            raise _refused(f"the value of `{param.name}` must have each label of `{axis}` once")
        value = value.isel({axis.name: np.argsort(positions)})
    array = value.transpose(*(name for name in names if name in value.dims)).values
    numbers = _numbers(param, array).reshape([value.sizes.get(name, 1) for name in names])
    return np.broadcast_to(numbers, (len(numbers), *(axis.size for axis in param.by)))


def find_cells(model: CheckedModel, name: str) -> tuple[Definition, list[int]]:
    """`price` is every cell of a param, and `price[icu]` is one. They are counted as in `cell_names`."""
    param = find_param(model, base_name(name).strip())
    if name == param.name:
        return param, list(range(ex.cell_count(param.by)))
    tight = [re.sub(r",\s*", ",", cell) for cell in (name, *cell_names(param))]
    if tight[0] not in tight[1:]:
        raise _refused(f"there is no cell `{name}`", suggestion(name, cell_names(param)))
    return param, [tight.index(tight[0], 1) - 1]


def _from_columns(model: CheckedModel, columns: Mapping[Any, Any]) -> dict[str, Expr]:
    """Each column is a param, or one of its cells. Cells that have no column keep the spec's value."""
    by_param: dict[str, dict[int, Array]] = {}
    # A cell's own column wins over one for its whole param, whichever comes first.
    wholes: dict[str, dict[int, Array]] = {}
    for name, column in columns.items():
        param, cells = find_cells(model, str(name))
        found = (wholes if name == param.name else by_param).setdefault(param.name, {})
        if not found.keys().isdisjoint(cells):
            raise _refused(f"`{name}` is given twice")
        if (numbers := _numbers(param, column)).ndim > 1 or not numbers.size:
            raise _refused(f"`{name}` cannot be set to an array of shape {numbers.shape}")
        found |= dict.fromkeys(cells, numbers.ravel())
    by_param |= {name: whole | by_param.get(name, {}) for name, whole in wholes.items()}
    values = {}
    for name, found in by_param.items():
        param, runs = model.definitions[name], max(map(len, found.values()))
        if any(len(column) not in (1, runs) for column in found.values()):
            raise _refused(f"the cells of `{name}` have different numbers of values")
        shape = [axis.size for axis in param.by]
        numbers, is_set = np.zeros((runs, ex.cell_count(param.by))), np.zeros((1, ex.cell_count(param.by)))
        for at, column in found.items():
            numbers[:, at], is_set[0, at] = column, 1
        value = given(param, numbers.reshape(runs, *shape))
        if not is_set.all():
            value = ex.choose(given(param, is_set.reshape(1, *shape)), value, param.value).at(value.span)
        values[name] = value
    return values
