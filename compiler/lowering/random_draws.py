"""Lowers `random` inputs: a draw at each breakpoint on the random engines or in a filter, and else the mean."""

from dataclasses import replace

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import PREVIOUS_T_PLUS, T_PLUS, Dependence, Expr, Op, named
from epiloom.compiler.ir.periods import periods_elapsed, shortest
from epiloom.compiler.ir.random_inputs import Sampler, bounds_of, draw_of, input_of, mean_of
from epiloom.compiler.lowering.builder import LoweringContext
from epiloom.compiler.lowering.kernel_ir import Breakpoint, Check, Draw

_NOTE = "The draw depends only on the run, the cell and the number of the period, so repeating it changes nothing."
_KEPT_NOTE = (
    "A particle gets new random numbers when it is copied, so it must keep its draw until the period ends."
)


def prepare_random(ctx: LoweringContext, node: Expr) -> Expr:
    """Return the prepared value of a random input, and add the statements that draw it and the checks that it needs.

    On a random engine the value is constant between breakpoints, and each period starts with one.
    """
    assert ctx.model.timeline is not None
    name, block = input_of(node).name, ctx.at_breakpoints
    node = node.with_args(ctx.prepare_fixed(each, "an argument of `random`") for each in node.args)
    period = node.args[0]
    for value, role, may_be_zero in ((period, "a period", False), *bounds_of(node)):
        low, bounds = (0, "0 or more") if may_be_zero else (1e-300, "above 0")
        ctx.checks.append(Check(value, value.span or node.span, low, role=role, bounds=bounds))
    if not (ctx.is_random or ctx.is_filtered):
        return ex.repeat(mean_of(node), node.axes)
    if ctx.is_fixed_step:
        ctx.checks.append(Check(shortest(period) / ctx.step, period.span, 1 - 1e-9, key="period-below-step"))
    start = ctx.prepare_fixed(ctx.model.timeline.start, "`time`")
    ctx.time_dependence.add_break(Breakpoint(start, period, span=period.span))
    elapsed = named(f"{name} period", periods_elapsed(start, period, T_PLUS))

    def variate(sampler: Sampler, shape: Expr) -> Expr:
        """Add the statements that draw a standard variate for each cell, and return its load."""
        drawn = ctx.array("drawn", f"{name} {sampler}", node.axes)
        block.assign(replace(drawn, buffer="trials"), elapsed, note=_NOTE)
        if sampler == "gamma":
            block.assign(replace(drawn, buffer="chance"), shape)
        block.statements.append(Draw(block.origin, sampler, (drawn,)))
        return drawn.load()

    with ctx.owned_by(ctx.model.definitions[name]):
        value, kept = draw_of(node, variate), ctx.array("w", f"{name} drawn", node.axes)
        if ctx.is_filtered:
            is_new = ex.apply(Op.GREATER, elapsed, periods_elapsed(start, period, PREVIOUS_T_PLUS))
            value = ex.choose(is_new, value, kept.load(Dependence.BREAKPOINTS))
        block.assign(kept, value, note=_KEPT_NOTE * ctx.is_filtered)
        return kept.load(Dependence.BREAKPOINTS).at(node.span)


def is_drawn(value: Expr) -> bool:
    """Return whether a prepared value that reads no state reads a random draw, and so exists only in the kernels."""
    return bool(value.reads) and any(node.op is ex.Op.STORED for node in value.walk())
