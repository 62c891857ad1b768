"""Checks `value` and `lookup`, which read the labels of an axis as numbers, and warns of a value in the wrong unit."""

from collections.abc import Callable, Iterator
from itertools import combinations, pairwise

import numpy as np

from epiloom.compiler.common import headings
from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic, listing, make_error
from epiloom.compiler.common.dimensions import DAY, DAYS_PER_YEAR, WEEK, YEAR
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.evaluate import Array, Evaluator
from epiloom.compiler.ir.expr import Axis, Dependence, Expr, Op, ValueType
from epiloom.compiler.ir.model import Model
from epiloom.compiler.ir.numeric_axes import bands_of, first_word_label, label_needed, looked_up_axis
from epiloom.compiler.semantics.errors import describe_axes, describe_type, require_value_axis
from epiloom.compiler.semantics.overrides import upstream
from epiloom.compiler.semantics.scope import Scope
from epiloom.compiler.syntax import ast

#: Checks an argument, and raises unless it has the given type. None allows any type.
CheckArgument = Callable[[ast.Node, ValueType | None], Expr]
#: The days in each unit that labels may count.
_DAYS_IN = {"day": DAY.scale, "week": WEEK.scale, "month": DAYS_PER_YEAR / 12, "year": YEAR.scale}
#: The short forms of those units in the name of an axis.
_SHORT_FORMS = {"wk": "week", "wks": "week", "mth": "month", "yr": "year", "yrs": "year"}


def check_value(argument: ast.Node, check: CheckArgument) -> Expr:
    """Convert `value(labels)` to an `Expr`. Raises unless the labels are numbers or bands."""
    labels = check(argument, None)
    if not isinstance(labels.value_type, Axis):
        raise make_error(
            "value-needs-axis",
            argument.span,
            text=argument.span.brief(),
            found=describe_type(labels.value_type),
        )
    _require_numeric(labels.value_type, argument.span)
    return Expr(Op.CALL, (labels,), labels.axes, "value")


def check_lookup(node: ast.Call, scope: Scope, check: CheckArgument) -> Expr:
    """Convert `lookup(table, x)` or `lookup(table, axis = x, ...)` to an `Expr`, with one call for each axis."""
    first, *others = node.arguments or [ast.Argument(node.span, node)]
    is_plain = not first.name and not any(each.time or each.by for each in node.arguments)
    if not (is_plain and others and (len(others) == 1 or all(each.name for each in others))):
        wanted = "a table and a value, as in `lookup(mortality, 25 + t / year)`, or a table and `axis = value, ...`"
        raise make_error("argument-form", node.span, function="lookup", wanted=wanted)
    table = check(first.value, "number")
    names = tuple(each.name for each in others if each.name)
    axes = scope.axes_of(names) or (_only_numeric_axis(table, first.span),)
    for axis, argument in zip(axes, others, strict=True):
        require_value_axis(table, axis, (argument.name or first).span)
        _require_numeric(axis, (argument.name or first).span)
        _require_contiguous(axis, first.span)
    # The values may be by the same axes as the table, as a cohort's starting age is.
    table = ex.index(table, {axis: axis.scratch for axis in axes}, first.span)
    for axis, argument in zip(axes, others, strict=True):
        x = check(argument.value, "number")
        kept = ex.union(ex.without(table.axes, [axis.scratch]), x.axes)
        table = Expr(Op.CALL, (table, x), kept, "lookup", span=node.span)
    return table


def _only_numeric_axis(table: Expr, span: Span) -> Axis:
    """Return the one axis of a table whose labels are numbers or bands, or raise."""
    numeric = [axis for axis in table.axes if bands_of(axis)]
    if len(numeric) > 1:
        example = ", ".join(f"{axis} = ..." for axis in numeric)
        raise make_error("lookup-which-axis", span, text=span.brief(), axes=listing(numeric), example=example)
    if not numeric and len(table.axes) != 1:
        raise make_error("lookup-needs-axis", span, text=span.brief(), axes=describe_axes(table.axes))
    return (numeric or table.axes)[0]


def _require_numeric(axis: Axis, span: Span) -> None:
    """Raise unless every label of an axis is a number or a band."""
    if label := first_word_label(axis):
        raise make_error("label-not-numeric", span, label=label, axis=axis.base)


def _require_contiguous(axis: Axis, span: Span) -> None:
    """Raise if two bands of an axis overlap, or leave a gap. A plain number holds until the next one."""
    for (band, label), (later, later_label) in pairwise(
        sorted(zip(bands_of(axis), axis.labels, strict=True))
    ):
        is_number = label.replace(".", "", 1).isdigit()
        if band.low == later.low or (
            not is_number and not np.isclose(band.high, later.low, rtol=0, atol=0.003)
        ):
            problem = "overlap" if band.high > later.low else "leave a gap"
            raise make_error(
                "bands-not-contiguous", span, first=label, second=later_label, axis=axis.base, problem=problem
            )


def lookup_lints(model: Model) -> Iterator[Diagnostic]:
    """Yield a warning for each `lookup` whose value, at the spec's own params, does not seem to fit its labels."""
    values = {name: definition.value for name, definition in model.definitions.items()}
    overrides = (value for scenario in model.scenarios.values() for _, value in scenario.overrides)
    nodes = (node for root in (*values.values(), *overrides, *model.expressions()) for node in root.walk())
    clocks = Dependence.TIME | Dependence.TIME_IN
    calls = [node for node in nodes if node.op_name == "lookup" and not node.args[1].reads & ~clocks]
    timeline = model.timeline
    if not calls or (timeline and (timeline.start.reads or timeline.end.reads)):
        return
    start, end = (
        (Evaluator(values)(time).flat[0] for time in (timeline.start, timeline.end)) if timeline else (0, 0)
    )
    step = (
        Evaluator(values)(timeline.step).flat[0]
        if timeline and timeline.step and not timeline.step.reads
        else 0
    )
    # The second time gives the value's slope at the start.
    times = np.array([[start, start + 1e-3 * min(end - start, 1), end]])
    # `time_in` is that of a person who is in the state from the start.
    leaves = {Op.TIME: times, Op.CLOCK: times, Op.TIME_IN: times - start}
    evaluate = Evaluator(values, lambda node: leaves.get(node.op))
    walks = [p for p in model.params.values() if p.distribution and p.distribution.family == "walk"]
    for call in calls:
        x = evaluate(call.args[1])[0]
        x = np.broadcast_to(x, (3, *x.shape[1:])).reshape(3, -1)
        if np.isfinite(x).all():
            lints = [*_misfit_lints(call, x, times[0], timeline.unit.word if timeline else "day", step)]
            for walk in walks:
                if walk.by[-1] == looked_up_axis(call).base and walk.name in upstream(values, call.args[:1]):
                    lints += _walk_lints(walk.name, call, x)
            yield from lints[:1]


def _walk_lints(name: str, call: Expr, x: Array) -> Iterator[Diagnostic]:
    """Yield a warning if a `lookup` runs past the end of a random walk, or reads too little of it to be in its unit.

    An ordinary table may be meant to keep its last value. A walk that does so stops wandering, unseen.
    """
    axis, value = looked_up_axis(call).base, call.args[1]
    if axis.size < 2 or not value.reads & Dependence.TIME or not (x[2] > x[0]).any():
        return
    lows, start, end = sorted(band.low for band in bands_of(axis)), x[0].min(), x[2].max()
    text = value.span.brief() if value.span else ""
    fields = {"name": name, "text": text, "axis": axis, "start": start, "end": end, "last": lows[-1]}
    ratio = (2 * lows[-1] - lows[-2] - lows[0]) / (x[2] - x[0]).max()
    is_other_unit = any(np.isclose(ratio, a / b, rtol=0.05) for b, a in combinations(_DAYS_IN.values(), 2))
    # A label that would begin just as the run ends is not needed.
    if (needed := label_needed(axis, end - 1e-9 * (end - start))) is not None:
        yield diagnostic("walk-short", value.span, needed=needed, **fields)
    elif end <= lows[1] or (is_other_unit and not _named_unit(axis)):
        yield diagnostic("walk-unread", value.span, **fields)


def _named_unit(axis: Axis) -> str:
    """Return the unit of time that the name of an axis suggests, or "" if it suggests none."""
    words = [_SHORT_FORMS.get(word, word) for word in headings.heading_words(axis.name).split()]
    named = next((word for word in _DAYS_IN if word in words or f"{word}s" in words), "")
    return named or "year" * headings.says_age(axis.name)


def _misfit_lints(call: Expr, x: Array, times: Array, run_unit: str, step: float) -> Iterator[Diagnostic]:
    """Yield at most one warning for a `lookup`, given its value `x` at the three `times`, with shape (time, cell)."""
    axis, value = looked_up_axis(call).base, call.args[1]
    lows = [band.low for band in bands_of(axis)]
    first, last = min(lows), max(lows)
    with np.errstate(all="ignore"):
        days_per_label = (times[1] - times[0]) / np.abs(x[1] - x[0]).max()
    counts = next(
        (word for word, days in _DAYS_IN.items() if np.isclose(days_per_label, days, rtol=0.02)), ""
    )
    named = _named_unit(axis)
    text = value.span.brief() if value.span else ""
    fields = {
        "text": text,
        "axis": axis,
        "first": first,
        "last": last,
        "start": x[0].min(),
        "end": x[2].max(),
    }
    reach = max(last - first, 1)
    is_far = x.max() > last + 2 * reach or x.min() < first - reach
    if value.reads & Dependence.TIME_IN:
        # Few people stay for the whole run, so a short table is no sign of a mistake if it spans a few steps.
        is_far &= days_per_label * reach < step
    if counts and named and counts != named:
        yield diagnostic("lookup-other-unit", value.span, counts=counts, named=named, **fields)
    elif counts == "year" and times[0] > 0 and np.allclose(x[0], 2 * times[0] / YEAR.scale):
        yield diagnostic("lookup-start-twice", value.span, half=times[0] / YEAR.scale, **fields)
    elif axis.labels[:2] == ("1", "2") and (x[0] == 0).all() and (x[1] > 0).all():
        yield diagnostic("lookup-from-zero", value.span, **fields)
    elif is_far and (
        counts not in (named or run_unit,) or (x[0] > last + 2 * reach).any() or x.max() < first
    ):
        yield diagnostic("lookup-far-outside", value.span, **fields | {"start": x.min(), "end": x.max()})
