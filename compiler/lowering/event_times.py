"""`at T` and `at T every P`."""

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import ONE, PREVIOUS_T_PLUS, T_PLUS, Expr, Op, named
from epiloom.compiler.ir.model import EventTime
from epiloom.compiler.lowering.builder import LoweringContext
from epiloom.compiler.lowering.kernel_ir import Breakpoint, Check


def is_due(ctx: LoweringContext, at: EventTime, is_delayed: bool = True) -> Expr:
    """Whether one of the moments has come since the break before this one."""
    assert ctx.model.timeline is not None
    time = ctx.timing.fixed(at.time, "the time after `at`")
    period = at.every and ctx.timing.fixed(at.every, "a period")
    ctx.timing.add_break(Breakpoint(time, period, span=at.span, is_delayed=is_delayed))
    ctx.checks.append(Check(time, at.time.span))
    if period is None:
        start = ctx.prepare(ctx.model.timeline.start)
        ctx.checks.append(
            Check(ex.apply(Op.SUBTRACT, time, start), at.time.span, low=-1e-9, key="before-start")
        )
        due = ex.all_of([ex.apply(Op.LESS, PREVIOUS_T_PLUS, time), ex.apply(Op.AT_MOST, time, T_PLUS)])
    else:
        ctx.checks.append(
            Check(period, period.span or at.span, low=1e-300, role="a period", bounds="above 0")
        )
        if ctx.is_stepped:
            ctx.checks.append(
                Check(period / ctx.step, period.span or at.span, low=1 - 1e-9, key="period-below-step")
            )
        due = ex.apply(Op.GREATER, *(_so_far(time, period, probe) for probe in (T_PLUS, PREVIOUS_T_PLUS)))
    return named(ctx.name_for(ONE, "is due"), due)


def latest(ctx: LoweringContext, at: EventTime) -> Expr:
    """The moment that is due, when one is."""
    time, period = ctx.prepare(at.time), at.every and ctx.prepare(at.every)
    return time if period is None else time + _so_far(time, period, T_PLUS) * period


def _so_far(time: Expr, period: Expr, probe: Expr) -> Expr:
    return ex.apply(Op.MAX, ex.apply(Op.FLOOR, (probe - time) / period), -ONE)
