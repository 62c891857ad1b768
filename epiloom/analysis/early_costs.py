"""Costs that fall before the `evaluate` window opens, and so are in no result."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from epiloom.analysis.window import TIME_EPSILON
from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import ONE, TIME, ZERO, Expr, Op
from epiloom.compiler.ir.model import Model, Weight
from epiloom.runtime.simulation.param_display import figure

#: The name under which they are reported, which no spec can have.
EARLY_COST = "cost before the window"
# The share of a scenario's extra cost below which what is left out changes no decision.
_MATERIAL = 0.05


def early_cost(model: Model, lines: Sequence[str] | None) -> Expr | None:
    """What these lines (by default, all) would charge before the window, undiscounted. None if nothing can be."""
    assert model.accounting.window is not None and model.timeline is not None
    opens = model.accounting.window[0]
    costs = [line for line in model.weights.values() if line.kind == "cost"]
    costs = [line for line in costs if not lines or line.name in lines]
    rate = ex.sum_of(ex.sum_to(each.value * (each.per or ONE), ()) for each in costs if each.form != "lump")
    steady = ZERO if rate == ZERO else ex.apply(Op.TOTAL, ex.choose(ex.apply(Op.LESS, TIME, opens), rate))
    # A one-off amount that changes in time is known only to the kernel, at its moment.
    dated = (each for each in costs if each.at is not None and not each.value.reads)
    total = steady + ex.sum_of(_one_off(each, model.timeline.start, opens) for each in dated)
    return None if total == ZERO else total


def _one_off(line: Weight, start: Expr, opens: Expr) -> Expr:
    at = line.at
    assert at is not None

    def payments_before(time: Expr) -> Expr:
        wait = time - at.time - TIME_EPSILON
        count = ONE if at.every is None else ex.apply(Op.FLOOR, wait / at.every) + ONE
        return ex.choose(ex.apply(Op.GREATER, wait, ZERO), count)

    return ex.sum_to(line.value * (payments_before(opens) - payments_before(start)), ())


def lints(
    model: Model, comparators: Mapping[str, str | None], early: Array, counted: Array
) -> Iterator[Diagnostic]:
    """A warning for the first scenario whose extra cost falls in good part before the window.

    `early` and `counted` are the costs before the window and in it, by scenario (as `comparators`) and run.
    """
    assert model.accounting.window is not None
    places = {name: place for place, name in enumerate(comparators)}
    for name, other in ((name, other) for name, other in comparators.items() if other):
        before, within = (np.mean(each[places[name]] - each[places[other]]) for each in (early, counted))
        # Two scenarios that are alike until the window opens may still differ by the solver's error.
        if abs(before) > _MATERIAL * abs(within) + 1e-4 * abs(early[places[other]].mean()):
            amount = f"{figure(abs(before))} {model.currency} {'more' if before > 0 else 'less'}"
            span = model.accounting.window[0].span
            yield diagnostic("cost-before-window", span, scenario=name, other=other, amount=amount)
            return
