"""Converts the params that a caller gives in Python to expressions.

They may be text, numbers, dates or labelled arrays, and may have one value for each run.
"""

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
from epiloom.compiler.semantics.overrides import find_param, plain_number_scale
from epiloom.compiler.semantics.parse_override import parse_override
from epiloom.runtime.simulation.computed_columns import without_computed
from epiloom.runtime.simulation.run_errors import warn_all

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?")


def base_name(cell: object) -> str:
    """Return the name of a param or variable without its labels: `beta` for `beta[young]`."""
    return str(cell).split("[")[0]


def cell_names(param: Definition) -> list[str]:
    """Return a name for each cell of a param, such as `contacts[child, adult]`, in the declared order of its axes."""
    cells = itertools.product(*(axis.labels for axis in param.by))
    return [f"{param.name}[{', '.join(labels)}]" if labels else param.name for labels in cells]


def array_as_expr(param: Definition, values: Array) -> Expr:
    """Return an array as an expression for a param.

    `values` are in days, people and money, with shape (run or 1, *axes in the order declared).
    """
    values = values.transpose(0, *(1 + param.by.index(axis) for axis in param.axes))
    text = f"the given {param.name}"
    span = Span(Source(text, "<params>"), 0, len(text))
    array = InputArray(np.asarray(values, dtype=float))
    return Expr(Op.INPUT_ARRAY, (), param.axes, array, param.value.value_type, span)


def cells_as_expr(param: Definition, cells: Array) -> Expr:
    """Return an array of shape (run or 1, cell) as an expression for a param, with cells as in `cell_names`."""
    return array_as_expr(param, cells.reshape(len(cells), *(axis.size for axis in param.by)))


def param_values(model: CheckedModel, params: Any, runs: int) -> tuple[dict[str, Expr], int]:
    """Return the expression of each param that `params` sets, and the number of runs.

    `params` is a mapping from params or their cells to values, or a DataFrame with one run in each row. If `runs`
    is 1, the number of runs is the number of values given. Raises if a param has neither one value nor one for each
    run.
    """
    if params is None:
        return {}, runs
    if hasattr(params, "keys"):
        params = without_computed(model, params, lambda others: _converted(model, others, runs)[0])
    return _converted(model, params, runs)


def _converted(model: CheckedModel, params: Any, runs: int) -> tuple[dict[str, Expr], int]:
    """Return what `param_values` does, for every one of the params."""
    if hasattr(params, "columns"):
        values = _from_columns(
            model, {name: params.iloc[:, at].to_numpy() for at, name in enumerate(params.columns)}
        )
        if len(params.columns) != len(set(params.columns)) or not len(params):
            raise bad_request("the table of params needs at least one row, and no column twice")
        runs = len(params) if runs == 1 else runs
    elif hasattr(params, "items"):
        _require_one_order(model, params)
        plain = {name: value for name, value in params.items() if "[" not in str(name)}
        values = {name: _as_expr(model, find_param(model, str(name)), value) for name, value in plain.items()}
        cells = _from_columns(model, {name: value for name, value in params.items() if name not in plain})
        if both := values.keys() & cells.keys():
            raise bad_request(f"{listing(both)} is given both whole and by cell")
        values |= cells
    else:
        raise bad_request(
            "`params` takes a dict of names and values, or a DataFrame with one run in each row"
        )
    for name, value in values.items():
        for node in value.walk():
            length = len(node.input_array.values) if node.op is Op.INPUT_ARRAY else 1
            runs = length if runs == 1 else runs
            if length not in (1, runs):
                raise bad_request(f"`{name}` has {length} values, but there are {runs} runs")
    return values, runs


def _require_one_order(model: CheckedModel, params: Any) -> None:
    """Raise an error if two Series have the same index in different orders.

    Values for each run are paired by position, where pandas would pair them by index.
    """
    indexes = {
        name: value.index
        for name, value in params.items()
        if hasattr(value, "iloc") and ("[" in str(name) or not find_param(model, str(name)).by)
    }
    for (first, own), (second, other) in itertools.combinations(indexes.items(), 2):
        if not own.equals(other) and set(own) == set(other):
            what = f"the Series for `{first}` and `{second}` have the same index in different orders"
            raise bad_request(what, "put them in one DataFrame, or sort both")


def bad_request(what: str, hint: str = "") -> EpiloomError:
    """Return the error for an argument that cannot be used. `what` is its message."""
    return make_error("bad-request", None, hint, what=what)


def _as_expr(model: CheckedModel, param: Definition, value: Any) -> Expr:
    """Return any value that `params` accepts for one whole param as an expression."""
    if isinstance(value, Expr):
        return value
    if isinstance(value, str):
        parsed, warnings = parse_override(model, param.name, value)
        warn_all(warnings, model)
        return parsed
    if hasattr(value, "dims"):
        return array_as_expr(param, _from_labelled(param, value))
    if isinstance(value, Mapping) or (param.by and hasattr(value, "index") and hasattr(value, "to_numpy")):
        cells = _nested_lists(param, _as_mapping(param, value), param.by)
        return array_as_expr(param, _in_base_units(param, cells)[np.newaxis])
    array = _as_array(param, value)
    if array.ndim > (0 if param.by else 1) or not array.size:
        hint = f"give a dict, Series or DataArray by the labels of `{param.by[0]}`" if param.by else ""
        raise bad_request(f"`{param.name}` cannot be set to an array of shape {array.shape}", hint)
    numbers = _in_base_units(param, array).reshape(-1, *[1] * len(param.by))
    if param.by:
        numbers = np.broadcast_to(numbers, (len(numbers), *(axis.size for axis in param.by)))
    return array_as_expr(param, numbers)


def _as_array(param: Definition, values: Any) -> np.ndarray:
    """Return a param's values as a numpy array, or raise an error if they are masked or ragged."""
    if np.ma.is_masked(values):
        raise bad_request(f"some of the values of `{param.name}` are masked")
    try:
        return np.asarray(values)
    except ValueError:
        raise bad_request(f"`{param.name}` cannot be set to a list of uneven rows") from None


def _in_base_units(param: Definition, values: Any) -> Array:
    """Return numbers, durations, dates or labels as the kernels hold them: in base units, or as label indices."""
    array = _as_array(param, values)
    if isinstance(axis := param.value.value_type, Axis):
        return np.array([_label_index(param, axis, each) for each in array.flat], float).reshape(array.shape)
    if array.dtype.kind not in "biuf":
        if param.dimension == DATE:
            return np.array([_date_in_days(param, each) for each in array.flat]).reshape(array.shape)
        if all(isinstance(each, datetime.timedelta | np.timedelta64) for each in array.flat):
            return np.array([_duration_in_days(param, each) for each in array.flat]).reshape(array.shape)
        # numpy takes a timedelta64 for a whole number, which may be one of nanoseconds.
        if not all(isinstance(each, Real) and not isinstance(each, np.timedelta64) for each in array.flat):
            raise bad_request(f"`{param.name}` takes numbers, or the text of one expression")
    try:
        array = array.astype(float)
    except OverflowError:
        raise bad_request(f"`{param.name}` was given a number that is too large") from None
    return array * plain_number_scale(param) if array.any() or param.dimension == DATE else array


def _date_in_days(param: Definition, date: Any) -> float:
    """Return a date as days since 1970. A spec has no time zone, so a time is taken as its own clock shows it."""
    if isinstance(date, datetime.datetime):
        date = date.replace(tzinfo=None)
    # numpy would read the text 20210401 as a year.
    if isinstance(date, datetime.date | np.datetime64) or _ISO_DATE.fullmatch(str(date)):
        with suppress(ValueError, TypeError):
            return float((np.datetime64(date, "s") - np.datetime64(0, "s")) / np.timedelta64(1, "D"))
    raise bad_request(f"`{param.name}` takes dates, such as 2021-04-01")


def _duration_in_days(param: Definition, duration: Any) -> float:
    """Return a timedelta in days, or raise an error if the param is not a duration."""
    if param.dimension != DURATION:
        raise bad_request(f"`{param.name}` is not a duration, and was given one")
    if isinstance(duration, datetime.timedelta):
        return duration / datetime.timedelta(days=1)
    if np.datetime_data(duration.dtype)[0] in ("Y", "M", "generic"):
        raise bad_request(f"`{param.name}` was given a duration of no fixed length", "give it in days")
    return float(duration / np.timedelta64(1, "D"))


def _label_index(param: Definition, axis: Axis, label: Any) -> int:
    """Return the index of a label on an axis, or raise an error that suggests the nearest."""
    if str(label) not in axis.labels:
        hint = suggestion(str(label), axis.labels) or f"its labels are {listing(axis.labels)}"
        raise bad_request(f"in the value of `{param.name}`, `{label}` is not a label of `{axis.base}`", hint)
    return axis.labels.index(str(label))


def _as_mapping(param: Definition, value: Any) -> Mapping[Any, Any]:
    """Return a dict, Series or DataFrame as dicts nested by label, outermost axis first."""
    pairs = [(_key_labels(key), item) for key, item in value.items()]
    if not isinstance(value, Mapping):
        levels = list(value.index.names)
        if hasattr(value, "columns"):
            pairs = [
                ((*_key_labels(row), *key), item) for key, column in pairs for row, item in column.items()
            ]
            levels += value.columns.names
        places = _levels_by_axis(param, levels)
        pairs = [(tuple("else" if at is None else key[at] for at in places), item) for key, item in pairs]
    nested: dict[Any, Any] = {}
    for (*outer, last), item in pairs:
        level = nested
        for label in outer:
            level = level.setdefault(label, {})
            if not isinstance(level, dict):
                raise bad_request(f"in the value of `{param.name}`, `{label}` is given twice")
        if last in level:
            raise bad_request(f"in the value of `{param.name}`, `{last}` is given twice")
        level[last] = dict(item) if isinstance(item, Mapping) else item
    return nested


def _key_labels(key: Any) -> tuple[Any, ...]:
    """Return a key as a tuple of labels."""
    return key if isinstance(key, tuple) and key else (key,)


def _levels_by_axis(param: Definition, levels: list[Any]) -> list[int | None]:
    """Return which level of a pandas index runs along each axis: the one of its name, or else the next in order.

    An axis without a level gets None, and any levels left over come last.
    """
    names = [axis.name for axis in param.by]
    # Both sides of a matrix are often named after the one axis, and then the name says nothing.
    named = {name: levels.index(name) for name in names if levels.count(name) == 1}
    others = [at for at in range(len(levels)) if at not in named.values()]
    places = [named[name] if name in named else others.pop(0) if others else None for name in names]
    return [*places, *others]


def _nested_lists(param: Definition, value: Any, axes: tuple[Axis, ...]) -> Any:
    """Return dicts nested by label as nested lists in the order of `axes`. The key "else" fills in missing labels."""
    if not isinstance(value, Mapping):
        if np.ndim(value):
            raise bad_request(f"the value of `{param.name}` must be by label throughout")
        return [_nested_lists(param, value, axes[1:])] * axes[0].size if axes else value
    if not axes:
        raise bad_request(f"the value of `{param.name}` has more levels of labels than the param has axes")
    by_index = {_label_index(param, axes[0], label): item for label, item in value.items() if label != "else"}
    missing = [label for at, label in enumerate(axes[0].labels) if at not in by_index]
    if missing and "else" not in value:
        raise bad_request(f"the value of `{param.name}` has nothing for {listing(missing)} of `{axes[0]}`")
    return [_nested_lists(param, by_index.get(at, value.get("else")), axes[1:]) for at in range(axes[0].size)]


def _from_labelled(param: Definition, value: Any) -> Array:
    """Return a DataArray, which has some of the param's axes and perhaps `run`, with shape (run or 1, *axes)."""
    names = ["run", *(axis.name for axis in param.by)]
    if surplus := [dimension for dimension in value.dims if dimension not in names]:
        raise bad_request(
            f"the value of `{param.name}` has the dimension `{surplus[0]}`", f"it may have {listing(names)}"
        )
    for axis in (axis for axis in param.by if axis.name in value.dims):
        if axis.name not in value.coords:
            raise bad_request(f"the value of `{param.name}` has no labels along `{axis}`")
        positions = [_label_index(param, axis, label) for label in value[axis.name].values]
        if sorted(positions) != list(range(axis.size)):
            raise bad_request(f"the value of `{param.name}` must have each label of `{axis}` once")
        value = value.isel({axis.name: np.argsort(positions)})
    array = value.transpose(*(name for name in names if name in value.dims)).values
    numbers = _in_base_units(param, array).reshape([value.sizes.get(name, 1) for name in names])
    return np.broadcast_to(numbers, (len(numbers), *(axis.size for axis in param.by)))


def find_cells(model: CheckedModel, name: str) -> tuple[Definition, list[int]]:
    """Return the param that a name refers to, and the indices of its cells in the order of `cell_names`.

    `price` is every cell of a param, and `price[icu]` is one.
    """
    param = find_param(model, base_name(name).strip())
    if name == param.name:
        return param, list(range(ex.cell_count(param.by)))
    unspaced = [re.sub(r",\s*", ",", cell) for cell in (name, *cell_names(param))]
    if unspaced[0] not in unspaced[1:]:
        raise bad_request(f"there is no cell `{name}`", suggestion(name, cell_names(param)))
    return param, [unspaced.index(unspaced[0], 1) - 1]


def _from_columns(model: CheckedModel, columns: Mapping[Any, Any]) -> dict[str, Expr]:
    """Return the expression of each param that columns of values set. A column is a param, or one of its cells.

    Cells that have no column keep the spec's value.
    """
    by_param: dict[str, dict[int, Array]] = {}
    # A cell's own column wins over one for its whole param, whichever comes first.
    wholes: dict[str, dict[int, Array]] = {}
    for name, column in columns.items():
        param, cells = find_cells(model, str(name))
        by_index = (wholes if name == param.name else by_param).setdefault(param.name, {})
        if not by_index.keys().isdisjoint(cells):
            raise bad_request(f"`{name}` is given twice")
        if (numbers := _in_base_units(param, column)).ndim > 1 or not numbers.size:
            raise bad_request(f"`{name}` cannot be set to an array of shape {numbers.shape}")
        by_index |= dict.fromkeys(cells, numbers.ravel())
    by_param |= {name: whole | by_param.get(name, {}) for name, whole in wholes.items()}
    values = {}
    for name, by_index in by_param.items():
        param, runs = model.definitions[name], max(map(len, by_index.values()))
        if any(len(column) not in (1, runs) for column in by_index.values()):
            raise bad_request(f"the cells of `{name}` have different numbers of values")
        numbers, is_set = np.zeros((runs, ex.cell_count(param.by))), np.zeros((1, ex.cell_count(param.by)))
        for at, column in by_index.items():
            numbers[:, at], is_set[0, at] = column, 1
        value = cells_as_expr(param, numbers)
        if not is_set.all():
            value = ex.choose(cells_as_expr(param, is_set), value, param.value).at(value.span)
        values[name] = value
    return values
