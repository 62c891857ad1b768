"""The exact engine's moves: one person at a time, with all phases at once."""

from dataclasses import replace

from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import ZERO, Dependence, Expr, Next, Op
from epiloom.compiler.ir.model import Flow, Move
from epiloom.compiler.lowering import transfers
from epiloom.compiler.lowering.builder import BlockBuilder
from epiloom.compiler.lowering.draws import Expected, not_negative
from epiloom.compiler.lowering.dwell_stages import Stay
from epiloom.compiler.lowering.fixed_step import Departures, FlowInputs, Stepper
from epiloom.compiler.lowering.impulses import without_flows
from epiloom.compiler.lowering.kernel_ir import TOTAL_EVENT_RATE, Array, Check, Draw

#: 1 in the lanes in which someone moves now, else 0.
MOVES_NOW = Expr(Op.CLOCK, data="event_fires", reads=Dependence.TIME)


def refuse_traffic(node: Expr) -> Expr:
    raise make_error("exact-flow-value", node.span, text=node.span.brief() if node.span else "a flow")


def between_jumps(value: Expr) -> Expr | None:
    """An integrand while nobody moves; None if it is then zero."""
    rest = without_flows(value)
    if rest is not None:
        _refuse_growing_totals(rest)
    return rest


def _refuse_growing_totals(value: Expr) -> None:
    for node in value.walk():
        if node.op is Op.TOTAL and without_flows(node.args[0]) is not None:
            raise make_error("exact-growing-total", node.span)


def _reads_clock(value: Expr) -> bool:
    """Other than through a total, which changes only when someone moves."""
    if value.op is Op.TOTAL or not value.reads & Dependence.TIME:
        return False
    return value.op is Op.TIME or any(map(_reads_clock, value.args))


class Jumps(Stepper):
    """`pace` sums the rates of all moves. One of them is then drawn, and goes through splits, needs and copies."""

    def __init__(self, pace: BlockBuilder, opening: BlockBuilder, flows: list[Flow]) -> None:
        self.pace, ctx = pace, pace.ctx
        ctx.arrays[TOTAL_EVENT_RATE] = None
        self.rates: dict[tuple[Move, bool], Array] = {}
        for flow in (flow for flow in flows if flow.copies is None):
            with ctx.writing(flow):
                self._read_rates(flow)
        pace.finish(TOTAL_EVENT_RATE)
        pace.check(Check(TOTAL_EVENT_RATE.load(), ctx.model.time_span))
        self.drawn: dict[tuple[Move, bool], Expr] = {}
        super().__init__(opening, flows)

    def _read_rates(self, flow: Flow) -> None:
        pace, ctx = self.pace, self.pace.ctx
        if flow.how == "prob":
            raise make_error("prob-needs-steps", flow.span, engine=ctx.engine, flow=flow.name)
        if flow.how == "count":
            raise make_error("exact-count", flow.span, flow=flow.name)
        if flow.how == "rate":
            value = ctx.prepare(flow.value)
            if _reads_clock(value):
                raise make_error("exact-changing-rate", flow.value.span, flow=flow.name)
            _refuse_growing_totals(value)
            check = transfers.bounded(flow, pace.bind(value), flow.value, "the rate", unit=" per day")
            rate = not_negative(pace.checked(f"{flow.name} rate", check))
        for move in flow.moves:
            stay = Stay(ctx, flow, move) if flow.how == "after" else None
            for moves_on, each in enumerate(
                [stay.table("leaving"), stay.table("moving on")] if stay else [rate]
            ):
                name = f"{transfers.move_name(flow, move)}{' moving on' * moves_on} per day"
                often = each if move.source is None else transfers.people_at(ctx, move) * each
                array = self.rates[move, bool(moves_on)] = pace.store(name, often, move.domain)
                pace.accumulate(TOTAL_EVENT_RATE, array.load(), domain=move.domain)

    def _phase_of(self, flow: Flow) -> int:
        return 0

    def _read(self, flow: Flow) -> FlowInputs:
        return (
            super()._read(flow)
            if flow.copies is not None
            else FlowInputs(ZERO, transfers.read_shares(self.opening, flow))
        )

    def _begin(self, section: BlockBuilder, flows: list[Flow]) -> None:
        """Draws who moves."""
        wanted = replace(self.ctx.array("drawn", "one move", ()), buffer="trials")
        section.assign(wanted, MOVES_NOW)
        parts = {key: self.ctx.array("drawn", f"{a.name} drawn", a.axes) for key, a in self.rates.items()}
        for key, part in parts.items():
            section.assign(replace(part, buffer="chance"), self.rates[key].load(), domain=key[0].domain)
        section.statements.append(Draw(None, "multinomial", tuple(parts.values()), wanted))
        self.drawn = {key: part.load() for key, part in parts.items()}

    def _departures(self, people: Expected, flows: list[Flow], at_boundary: bool) -> Departures:
        for flow in flows:
            with self.ctx.writing(flow):
                yield flow, self._drawn(people, flow)

    def _drawn(self, people: Expected, flow: Flow) -> list[Expr]:
        for move in (move for move in flow.moves if move.source is not None):
            self._change(people.section, move, self.drawn[move, False], "-=")
            if (onward := self.drawn.get((move, True))) is not None:
                array = self.ctx.states[str(move.source)]
                self._change(people.section, move, onward, "-=")
                place: ex.Place = {**move.fixed, array.axes[0]: Next(array.axes[0])}
                people.section.assign(array, onward, "+=", place, move.domain)
        return [self.drawn[move, False] for move in flow.moves]
