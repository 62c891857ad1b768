"""People who move at an instant, and what they add to the running totals."""

from collections.abc import Callable

from epiloom.compiler.common.diagnostics import SpecError, make_error
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import ZERO, Dependence, Expr, Op
from epiloom.compiler.ir.model import Flow
from epiloom.compiler.lowering import transfers
from epiloom.compiler.lowering.accumulators import Accumulator
from epiloom.compiler.lowering.builder import BlockBuilder, LoweringContext
from epiloom.compiler.lowering.fixed_step import Stepper
from epiloom.compiler.lowering.kernel_ir import Array, Hook

_LINEAR = (Op.ADD, Op.SUBTRACT, Op.NEGATE, Op.SUM, Op.LOOK_UP, Op.INDEX, Op.REPEAT, Op.NAMED)


class Impulses:
    """`before` reads the flows' expressions, and `after` those of the totals, once the people have moved."""

    def __init__(self, ctx: LoweringContext, flows: list[Flow], hook: Hook, word: str) -> None:
        self.ctx, self.flows, self.word = ctx, flows, word
        self.before = BlockBuilder(
            ctx, hook, f"read {word}", "Reads the expressions of the moves that are due."
        )
        self.after = BlockBuilder(
            ctx, hook, f"count {word}", "Adds what happened at this moment to the totals."
        )
        self._arrays: dict[Expr, Array] = {}
        self._lumps: list[tuple[Accumulator, Expr]] = []

    def moved(self, node: Expr) -> Expr | None:
        """The people of a `FLOW` node who moved at this moment; None if there can be none."""
        if not any(flow in self.flows for flow in transfers.contributors(self.ctx.model, node.flow_ref)):
            return None
        if node not in self._arrays:
            self._arrays[node] = transfers.traffic_array(self.ctx, node, "just now")
        return self._arrays[node].load()

    def count(self, account: Accumulator, lump: Expr = ZERO) -> None:
        lump += _pulse_part(account.instant, self.moved) or ZERO
        if lump != ZERO:
            check = account.check(self.after.bind(lump))
            self._lumps.append((account, self.after.checked(f"{account.array.name} lump", check)))

    def sections(self, stepper: Stepper) -> list[BlockBuilder]:
        """Once every account has been counted."""
        summing = BlockBuilder(
            self.ctx, self.before.hook, f"sum {self.word}", "Sums up who moved at this moment."
        )
        for node, array in self._arrays.items():
            transfers.gather(summing, array, node.flow_ref, stepper.parcels)
        for account, lump in self._lumps:
            with self.ctx.writing(account.owner):
                self.after.assign(account.array, lump, "+=")
        return [self.before, *stepper.sections, summing, self.after]


def _pulse_part(value: Expr, pulse: Callable[[Expr], Expr | None]) -> Expr | None:
    """What `value` adds to its own integral when people move at one moment; None if nothing."""
    if value.op is Op.FLOW:
        return pulse(value)
    if value.op is Op.TOTAL or not value.reads & Dependence.FLOW:
        return None
    parts = [_pulse_part(argument, pulse) for argument in value.args]
    pulsing = [place for place, part in enumerate(parts) if part is not None]
    if not pulsing:
        return None
    if value.op in _LINEAR:
        linear = range(len(parts))
    elif value.op is Op.IF and 0 not in pulsing:
        linear = range(1, 3)
    elif (value.op is Op.MULTIPLY and len(pulsing) == 1) or (value.op is Op.DIVIDE and pulsing == [0]):
        linear = range(pulsing[0], pulsing[0] + 1)
    else:
        span = next((node.span for node in value.walk() if node.span), None)
        raise make_error("pulse-not-linear", span, text=span.brief() if span else "this")
    return value.with_args(
        (parts[place] or ex.repeat(ZERO, argument.axes)) if place in linear else argument
        for place, argument in enumerate(value.args)
    )


def without_flows(value: Expr) -> Expr | None:
    """`value` while nobody moves; None if it is then zero."""
    if value.op is Op.FLOW or value.is_number(0):
        return None
    if value.op is Op.TOTAL or not value.args:
        return value
    parts = [without_flows(argument) for argument in value.args]
    if value.op is Op.MULTIPLY and None in parts:
        return None
    scaled = {Op.DIVIDE: parts[:1], Op.IF: parts[1:]}.get(value.op, parts if value.op in _LINEAR else [value])
    if all(part is None for part in scaled):
        return None
    return value.with_args(
        part or ex.repeat(ZERO, each.axes) for part, each in zip(parts, value.args, strict=True)
    )


def moves_alone(value: Expr, moved: Callable[[Expr], Expr]) -> Expr | None:
    """`value` with people in place of people per time, if it is a plain multiple of flows."""
    try:
        return _pulse_part(value, moved) if without_flows(value) is None else None
    except SpecError:
        return None
