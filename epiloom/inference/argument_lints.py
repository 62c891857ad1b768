"""Warnings for a likelihood whose arguments read something at a time that does not suit the row."""

from collections.abc import Iterable, Iterator

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic
from epiloom.compiler.ir.evaluate import Array, Evaluator
from epiloom.compiler.ir.expr import COMPARISONS, Dependence, Expr, FlowRef, Op
from epiloom.compiler.ir.model import Flow, Model
from epiloom.compiler.semantics.flow_graph import branches_of, original_flow
from epiloom.compiler.semantics.overrides import Values, upstream
from epiloom.inference.observations import Observed
from epiloom.inference.row_series import RowSeries

#: The times in a row's period at which a value is compared: each day of a week is among them.
_PROBES = np.linspace(0, 1, 15)


def evaluated_at(values: Values, value: Expr, times: Array, observed: Observed) -> Array:
    """A value that depends only on time and params, at these times. A jump holds from its own time on."""

    def leaf(node: Expr) -> Array | None:
        is_clock = node.op in (Op.TIME, Op.CLOCK)
        return (
            (times + observed.grid.time_tolerance * (node.op is Op.CLOCK))[np.newaxis] if is_clock else None
        )

    return Evaluator(values, leaf, slice(0, 1))(value)


def series_lints(series: RowSeries) -> Iterator[Diagnostic]:
    observed = series.observed
    if not series.is_by_row:
        if not series.series.is_joined:
            yield from _changes_in_period(observed, {}, series.read, series.times)
    elif len(lacking := np.argwhere(series.lacking())):
        place = observed.describe(tuple(lacking[0]))
        yield diagnostic(
            "series-lacks-row", series.read.span, series=series.series.file, count=len(lacking), **place
        )


def jump_lints(observed: Observed, values: Values, arguments: Iterable[Expr]) -> Iterator[Diagnostic]:
    """For `steps` and comparisons of `t`, which are read at the end of a row's period."""
    for node in {node: None for value in arguments for node in value.walk()}:
        if (
            node.reads == Dependence.BREAKPOINTS
            and node.op in (*COMPARISONS, Op.FLOOR)
            and node.span is not None
        ):
            for found in _changes_in_period(observed, values, node, observed.ends):
                yield found
                return


def _changes_in_period(observed: Observed, values: Values, value: Expr, read: Array) -> Iterator[Diagnostic]:
    if observed.covering is None and not observed.is_incidence:
        return
    margin = 4 * observed.grid.time_tolerance
    begins = observed.exact_begins if observed.is_incidence else observed.times
    length, used = observed.exact_ends - begins - margin, evaluated_at(values, value, read, observed)
    differs = np.zeros(len(read), bool)
    for share in _PROBES:
        unequal = evaluated_at(values, value, begins + share * length, observed) != used
        differs |= unequal[0].reshape(unequal.shape[1], -1).any(axis=1)
    if len(rows := np.flatnonzero(differs & observed.filled)):
        begin, end, time = (
            observed.grid.describe(each[rows[0]]) for each in (begins, observed.exact_ends, read)
        )
        place = observed.first_value(rows[0])
        yield diagnostic(
            "observed-jump", value.span, count=len(rows), begin=begin, end=end, time=time, **place
        )


def impulse_lints(observed: Observed, model: Model, values: Values) -> Iterator[Diagnostic]:
    """A total includes the moves made at that moment, so those at the start of a period fall in the one before."""
    if observed.covering is None or not observed.is_incidence:
        return
    arguments = list(observed.observation.likelihood.arguments.values())
    read = [*arguments, *(values[name] for name in upstream(values, arguments))]
    counted = {node.flow_ref for value in read for node in value.walk() if node.op is Op.FLOW}
    tolerance, evaluate = observed.grid.time_tolerance, Evaluator(values, runs=slice(0, 1))
    edges = np.append(observed.times[observed.filled], observed.exact_ends[observed.filled])
    for flow in model.flows.values():
        at = original_flow(model, flow).at
        if at is None or not any(_carries(flow, each) for each in counted):
            continue
        since = edges[:, np.newaxis] - evaluate(at.time).ravel()
        for period in np.unique(evaluate(at.every)) if at.every is not None else [np.inf]:
            hit = (since > -tolerance) & ((since + tolerance) % period <= 2 * tolerance)
            if hit.any():
                time = observed.grid.describe(edges[hit.any(axis=1)].min())
                yield diagnostic("observed-impulse", at.span, flow=flow.name, time=time, file=observed.file)
                return


def _carries(flow: Flow, counted: FlowRef) -> bool:
    if counted.kind == "flow":
        return counted.flow == flow.name
    states = {cells.state for cells in counted.cells or ()}
    ends = (
        (move.source in states, each.target in states) for move in flow.moves for each in branches_of(move)
    )
    return (counted.kind == "leaving", counted.kind == "entering") in ends
