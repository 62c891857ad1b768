"""Params as the analyses need them: worked out, picked by cell, replaced, and shown in their own units."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.common.dimensions import DATE, PURE
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.evaluate import Array, Evaluator
from epiloom.compiler.ir.expr import Expr, InputArray, Op
from epiloom.compiler.ir.model import Definition
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.lints import override_lints
from epiloom.compiler.semantics.overrides import Values
from epiloom.runtime.simulation.param_values import given, param_values
from epiloom.runtime.simulation.run_errors import warn

_CHANGING = (Op.TIME, Op.CLOCK, Op.SERIES, Op.STEPS, Op.LINEAR)
_OF_THE_RUN = (Op.TIME, Op.CLOCK, Op.STATE, Op.FLOW, Op.TOTAL, Op.NEW, Op.PEAK)


def worked_out(values: Values, value: Expr, param: Definition) -> Array:
    """A value that has the param's axes: by run, and then by cell in the order of `cell_names`."""

    def leaf(node: Expr) -> None:
        if node.op in _CHANGING:
            raise make_error("varied-schedule", value.span or param.span, name=param.name)

    array = Evaluator(values, leaf)(value)[:, 0]
    return array.transpose(0, *(1 + value.axes.index(axis) for axis in param.by)).reshape(len(array), -1)


def at_start(model: CheckedModel, values: Values) -> Evaluator:
    """An evaluator of params, which reads those that change in time at the start. What needs a run is NaN."""

    def leaf(node: Expr) -> Array | None:
        if node.op in (Op.TIME, Op.CLOCK):
            start = model.timeline.start if model.timeline else ex.ZERO
            return Evaluator(values, _unknown)(start)
        return _unknown(node)

    return Evaluator(values, leaf)


def _unknown(node: Expr) -> Array | None:
    return np.full((1, 1, *(1 for _ in node.axes)), np.nan) if node.op in _OF_THE_RUN else None


def by_cell(param: Definition, cells: Array) -> Expr:
    """The inverse of `worked_out`."""
    return given(param, cells.reshape(len(cells), *(axis.size for axis in param.by)))


def where(param: Definition, chosen: np.ndarray, then: Expr, otherwise: Expr) -> Expr:
    """`chosen` is by run and cell. Elsewhere the param still follows whatever it is computed from."""
    if chosen.all():
        return then
    condition = replace(by_cell(param, chosen.astype(float)), value_type="condition")
    return ex.choose(condition, then, otherwise).at(then.span)


def run_count(value: Expr) -> int:
    return max(
        (len(node.input_array.values) for node in value.walk() if node.op is Op.INPUT_ARRAY), default=1
    )


def rearranged(value: Expr, change: Callable[[Array], Array]) -> Expr:
    """`value`, with `change` applied to each of its arrays that are by run."""
    if value.op is Op.INPUT_ARRAY and len(value.input_array.values) > 1:
        return replace(value, data=InputArray(change(value.input_array.values)))
    return value.map(lambda argument: rearranged(argument, change))


def setting(model: CheckedModel, base: Values, param: Definition, value: Any) -> Expr:
    """One value for a param, as `params` takes it. Where it names the param, it means the value in `base`."""
    settings, runs = param_values(model, {param.name: value}, 1)
    if runs > 1:
        raise make_error(
            "bad-request", None, what=f"each value of `{param.name}` must be one value, not a list"
        )
    for doubt in override_lints(param, settings[param.name]):
        warn(doubt, model)
    return ex.substitute(settings[param.name], Expr(Op.NAME, (), param.axes, param.name), base[param.name])


def unit_of(model: CheckedModel, param: Definition) -> tuple[str, float]:
    """The unit in which a param is shown, and its size. A pure number's unit has no word."""
    if param.dimension in (PURE, DATE):
        return "", 1
    if param.unit is not None:
        return param.unit.word, param.unit.scale
    return param.dimension.unit_text("day", model.currency or "money"), 1


def shown(model: CheckedModel, param: Definition, values: Any) -> Any:
    """Values in base units as the declaration would give them: in its unit, or as dates or labels."""
    values = np.asarray(values, dtype=float)
    if isinstance(axis := param.value.value_type, ex.Axis):
        return np.array(axis.labels, dtype=object)[values.astype(int)]
    if param.dimension == DATE:
        return np.round(values * 86400).astype("int64").astype("datetime64[s]")
    return values / unit_of(model, param)[1]


def written(model: CheckedModel, param: Definition, value: float, digits: int = 4, unit: bool = True) -> str:
    """One value in base units, for a reader: `21.85 USD`, `5%`, `2021-04-01`."""
    one = shown(model, param, [value])[0]
    if isinstance(one, str):
        return one
    if isinstance(one, np.datetime64):
        return str(one.astype("datetime64[D]"))
    if is_percentage(param):
        return f"{figure(100 * one, digits)}%"
    word = unit_of(model, param)[0].removeprefix("1 ") if unit else ""
    return f"{figure(one, digits)} {word}".strip()


def is_percentage(param: Definition) -> bool:
    """Whether the declaration is a percentage, or a table of them, and no formula."""
    text = param.value.span.text if param.value.span else ""
    return param.dimension == PURE and not param.value.names and bool(re.search(r"\d\s*%[\s\]}]*$", text))


def figure(value: float, digits: int = 4) -> str:
    """At least `digits` significant figures, and every figure before the point: 0.01234, 12.34, 123,456."""
    if 10**digits - 0.5 <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value + 0.0:,.{digits}g}"
