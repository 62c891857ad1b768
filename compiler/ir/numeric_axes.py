"""Axes whose labels are numbers or bands, and the definitions of `value` and `lookup`, which read them as such."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from epiloom.compiler.common.bands import Band, read_bands
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import Axis, Dependence, Expr, InputArray, Op

#: A value that is short of a band's lower end by this fraction of it has only been rounded down. In a value that
#: reads the clock, the fraction must be so small that it moves no breakpoint beyond the time tolerance.
_ROUNDING, _CLOCK_ROUNDING = 1e-10, 1e-15


@lru_cache(maxsize=64)
def _bands(labels: tuple[str, ...]) -> tuple[Band | None, ...]:
    """Return the band of each label, or None for a label that names none."""
    return tuple(band and band._replace(low=_exact_months(band.low)) for band in read_bands(labels))


def _exact_months(years: float) -> float:
    """Return an age with a whole number of months exactly, where reading its label has rounded it."""
    months = round(12 * years)
    return months / 12 if abs(months / 12 - years) < 1e-7 else years


def bands_of(axis: Axis) -> list[Band]:
    """Return the band of each label of an axis, or an empty list unless every label is a number or a band."""
    bands = [band for band in _bands(axis.labels) if band is not None]
    return bands if len(bands) == axis.size else []


def label_needed(axis: Axis, x: float) -> float | None:
    """Return the label that an axis would need in order to hold `x`, or None if it reaches that far already.

    A last label that is a plain number is as wide as the one before it. Only a band such as "65+" has no end.
    """
    *earlier, (last, label) = sorted(zip(bands_of(axis), axis.labels, strict=True))
    width = last.low - earlier[-1][0].low if earlier else 1
    if x < last.low + width or (x < last.high and not label.replace(".", "", 1).isdigit()):
        return None
    return float(last.low + width * np.floor((x - last.low) / width))


def first_word_label(axis: Axis) -> str:
    """Return the first label of an axis that is neither a number nor a band, or "" if there is none."""
    return next((label for label, band in zip(axis.labels, _bands(axis.labels), strict=True) if not band), "")


def looked_up_axis(call: Expr) -> Axis:
    """Return the axis along which a call of `lookup` picks. It is a scratch axis of the call's table."""
    (axis,) = ex.without(call.args[0].axes, call.axes)
    return axis


def _by_label(axis: Axis, numbers: Sequence[float] | np.ndarray) -> Expr:
    """Return a constant along an axis."""
    return Expr(Op.INPUT_ARRAY, axes=(axis,), data=InputArray(np.array([numbers], dtype=float)))


def label_values(call: Expr) -> Expr:
    """Return the definition of `value(labels)`: the number of each label, or the lower end of its band."""
    (labels,) = call.args
    assert isinstance(labels.value_type, Axis)
    lows = [band.low for band in bands_of(labels.value_type)]
    if labels.op is Op.POSITION:
        return _by_label(labels.axes[0], lows)
    axis = labels.value_type.scratch
    return Expr(
        Op.LOOK_UP,
        (ex.choose(ex.apply(Op.EQUAL, labels, ex.position(axis)), _by_label(axis, lows)),),
        call.axes,
    )


def look_up(call: Expr) -> Expr:
    """Return the definition of `lookup(table, x)`: the cell with the largest lower end that is not above x.

    It compares x with the ends of the bands, so an x that is linear in time gets its breakpoints as any comparison
    does.
    """
    (table, x), axis = call.args, looked_up_axis(call)
    if axis.size == 1:
        return ex.index(table, {axis: 0})
    lows = np.array([band.low for band in bands_of(axis)])
    order = np.argsort(lows)
    edges = lows[order][1:]
    edges -= np.abs(edges) * (_CLOCK_ROUNDING if x.reads == Dependence.TIME else _ROUNDING)
    # The first and last bands have no outer end. Repeating their inner end there adds no breakpoint.
    ranks = np.argsort(order)
    starts, ends = np.append(edges[:1], edges)[ranks], np.append(edges, edges[-1:])[ranks]
    name = axis.base.name
    x = ex.named(f"{name} looked up", x) if x.reads else x
    has_started = ex.apply(Op.AT_LEAST, x, ex.named(f"{name} from", _by_label(axis, starts)), span=call.span)
    has_not_ended = ex.apply(Op.LESS, x, ex.named(f"{name} until", _by_label(axis, ends)), span=call.span)
    is_first = ex.named(f"is first {name}", ex.among(axis, [int(order[0])]))
    is_last = ex.named(f"is last {name}", ex.among(axis, [int(order[-1])]))
    holds = ex.all_of([ex.any_of([is_first, has_started]), ex.any_of([is_last, has_not_ended])])
    cell = Expr(Op.LOOK_UP, (ex.choose(holds, table),), call.axes)
    return ex.named(f"{table.names[0] if table.names else 'table'} at {name}", cell)
