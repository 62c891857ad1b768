"""`at T` and `at T every P`."""

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import EARLIER_PROBE, ONE, PROBE, Expr, Op
from epiloom.compiler.ir.model import Timing
from epiloom.compiler.lowering.builder import Workshop
from epiloom.compiler.lowering.kernel_ir import Break, Check
from epiloom.compiler.lowering.time_dependence import named


def is_due(shop: Workshop, at: Timing, is_delayed: bool = True) -> Expr:
    """Whether one of the moments has come since the break before this one."""
    assert shop.model.timeline is not None
    time = shop.timing.fixed(at.time, "the time after `at`")
    period = at.every and shop.timing.fixed(at.every, "a period")
    shop.timing.add_break(Break(time, period, span=at.span, is_delayed=is_delayed))
    shop.checks.append(Check(time, at.time.span))
    if period is None:
        start = shop.prepare(shop.model.timeline.start)
        shop.checks.append(
            Check(ex.apply(Op.SUBTRACT, time, start), at.time.span, low=-1e-9, key="before-start")
        )
        due = ex.all_of([ex.apply(Op.LESS, EARLIER_PROBE, time), ex.apply(Op.AT_MOST, time, PROBE)])
    else:
        shop.checks.append(
            Check(period, period.span or at.span, low=1e-300, role="a period", bounds="above 0")
        )
        if shop.is_stepped:
            shop.checks.append(
                Check(period / shop.step, period.span or at.span, low=1 - 1e-9, key="period-below-step")
            )
        due = ex.apply(Op.GREATER, *(_so_far(time, period, probe) for probe in (PROBE, EARLIER_PROBE)))
    return named(shop.name_for(ONE, "is due"), due)


def latest(shop: Workshop, at: Timing) -> Expr:
    """The moment that is due, when one is."""
    time, period = shop.prepare(at.time), at.every and shop.prepare(at.every)
    return time if period is None else time + _so_far(time, period, PROBE) * period


def _so_far(time: Expr, period: Expr, probe: Expr) -> Expr:
    return ex.apply(Op.MAX, ex.apply(Op.FLOOR, (probe - time) / period), -ONE)
