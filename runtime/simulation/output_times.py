"""What depends on where the output times fall: `new`, and the count of a flow."""

from collections.abc import Container, Iterator

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic, listing
from epiloom.compiler.common.dimensions import DAYS_PER_YEAR
from epiloom.compiler.ir.expr import Expr, Op
from epiloom.compiler.ir.model import Model
from epiloom.runtime.simulation.driver import Simulation

# Months of 30 and 31 days count as even.
_EVEN = 0.95


def nodes(model: Model, value: Expr, opaque: Container[Op] = ()) -> Iterator[Expr]:
    """Each node of a value and of the definitions that it reads, but for what is inside an `opaque` one."""
    seen, pending = set(), [value]
    while pending:
        if id(node := pending.pop()) not in seen:
            seen.add(id(node))
            yield node
            if node.op not in opaque:
                pending += [model.definitions[node.name].value] if node.op is Op.NAME else node.args


def row_counts(model: Model, value: Expr) -> list[Expr]:
    """The `new(...)` terms that make a value cover one output interval. Those inside a `peak` do not."""
    return [node for node in nodes(model, value, [Op.PEAK]) if node.op is Op.NEW]


def duration(days: float) -> str:
    """Such as "4 days", "day" or "2 years", to follow "the last"."""
    count, unit = (days / DAYS_PER_YEAR, "year") if days >= DAYS_PER_YEAR - 1e-6 else (days, "day")
    return unit if f"{count:.4g}" == "1" else f"{count:.4g} {unit}s"


def uneven_rows(simulation: Simulation, with_flows: bool = True) -> list[Diagnostic]:
    """A warning, if some rows cover less time than others and a kept variable counts from row to row."""
    model, grid = simulation.model, simulation.grid
    spans = np.diff(grid.rows)
    short = np.flatnonzero(spans < _EVEN * spans.max(initial=0))
    if not len(short):
        return []
    counts = [
        name
        for name in simulation.request.keep
        if (with_flows and name in model.flows)
        or (name in model.definitions and row_counts(model, model.definitions[name].value))
    ]
    if not counts:
        return []
    fields = {"names": listing(counts, most=6), "short": spans[short[0]], "usual": spans.max()}
    if short[0] < len(spans) - 1:
        assert model.timeline is not None
        span = model.timeline.report.span if model.timeline.report else model.time_span
        return [diagnostic("rows-uneven", span, **fields)]
    ends = (grid.describe(grid.rows[-2] + more).removeprefix("t = ") for more in (0, spans.max()))
    return [diagnostic("last-row-short", model.time_span, ends=" or ".join(ends), **fields)]
