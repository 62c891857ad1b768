"""Finds why the ODE solver gave up: a flow that is too fast, or a condition that keeps turning on and off."""

from collections.abc import Iterable

import numpy as np

from epiloom.compiler.common.diagnostics import EpiloomError, make_error
from epiloom.compiler.ir.evaluate import Evaluator, aligned
from epiloom.compiler.ir.expr import COMPARISONS, Dependence, Expr
from epiloom.compiler.ir.model import Model
from epiloom.compiler.lowering.kernel_ir import Check
from epiloom.compiler.semantics.overrides import upstream
from epiloom.runtime.simulation.run_errors import trailing, where

#: The solver is stable up to about 3 / rate, so a rate that needs a thirtieth of its steps is not what stopped it.
_STIFF = 0.1
#: A state that slides along a threshold stays within a few of the solver's tolerances of it, far inside this share.
_AT_THRESHOLD = 1e-3


def solver_failure(
    model: Model, speeds: Iterable[Check], evaluate: Evaluator, needed_pace: float, situation: list[str]
) -> EpiloomError:
    """The error for a run that needs too many steps.

    `evaluate` reads the state in which it stopped. `speeds` are the flows' rates, and `needed_pace` is the most
    steps a day that would finish the run within the limit.
    """
    fastest, rate = None, 0.0
    for speed in speeds:
        if (highest := np.nan_to_num(evaluate(speed.value)).max()) > rate:
            fastest, rate = speed, highest
    place = trailing(situation)
    if fastest is not None and rate > _STIFF * needed_pace:
        rates, axes = np.nan_to_num(evaluate(fastest.value)), fastest.value.axes
        at = dict(
            zip(("run", "row", *axes), map(int, np.unravel_index(rates.argmax(), rates.shape)), strict=True)
        )
        cell = where(at, axes, lambda *_: [])
        return make_error("stiff", fastest.span, where=place, flow=fastest.role, rate=rate, cell=cell)
    if (condition := _chattering(model, evaluate)) is not None and condition.span is not None:
        return make_error("chattering", condition.span, where=place, text=condition.span.brief())
    return make_error("solver-stalled", model.time_span, where=place)


def _chattering(model: Model, evaluate: Evaluator) -> Expr | None:
    """The comparison in a flow whose sides are level. Failing that, one that reads a flow or a total, whose values
    are not at hand."""
    roots = [value for flow in model.flows.values() for value in flow.expressions()]
    roots += [evaluate.values[name] for name in sorted(upstream(dict(evaluate.values), roots))]
    comparisons = [node for root in roots for node in root.walk() if node.op in COMPARISONS]
    unread = [node for node in comparisons if node.reads & (Dependence.FLOW | Dependence.TOTAL)]
    gaps = {
        node: _gap(node, evaluate)
        for node in comparisons
        if node.reads & Dependence.STATE and node not in unread
    }
    level = [node for node in sorted(gaps, key=gaps.__getitem__) if gaps[node] < _AT_THRESHOLD]
    return next(iter(level + unread), None)


def _gap(comparison: Expr, evaluate: Evaluator) -> float:
    """The least difference between the two sides in any cell, as a share of their size. Two zeros do not count."""
    left, right = (aligned(evaluate(side), side.axes, comparison.axes) for side in comparison.args)
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.abs(left - right) / (np.abs(left) + np.abs(right)), nan=1).min())
