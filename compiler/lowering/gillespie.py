"""The exact engine's moves: one person at a time, with all phases at once."""

from dataclasses import replace

from epiloom.compiler.common.diagnostics import fault
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import ZERO, Expr, Next, Op, Reads
from epiloom.compiler.ir.model import Flow, Move
from epiloom.compiler.lowering import transfers as post
from epiloom.compiler.lowering.builder import Section
from epiloom.compiler.lowering.draws import Expected, not_negative
from epiloom.compiler.lowering.dwell_stages import Stay
from epiloom.compiler.lowering.fixed_step import Departures, Reading, Stepper
from epiloom.compiler.lowering.impulses import without_flows
from epiloom.compiler.lowering.kernel_ir import PACE, Array, Check, Draw

#: 1 in the lanes in which someone moves now, else 0.
MOVES_NOW = Expr(Op.CLOCK, data="moves_now", reads=Reads.TIME)


def refuse_traffic(node: Expr) -> Expr:
    raise fault("exact-flow-value", node.span, text=node.span.brief() if node.span else "a flow")


def between_jumps(value: Expr) -> Expr | None:
    """An integrand while nobody moves; None if it is then zero."""
    rest = without_flows(value)
    if rest is not None:
        _refuse_growing_totals(rest)
    return rest


def _refuse_growing_totals(value: Expr) -> None:
    for node in value.walk():
        if node.op is Op.TOTAL and without_flows(node.args[0]) is not None:
            raise fault("exact-growing-total", node.span)


def _reads_clock(value: Expr) -> bool:
    """Other than through a total, which changes only when someone moves."""
    if value.op is Op.TOTAL or not value.reads & Reads.TIME:
        return False
    return value.op is Op.TIME or any(map(_reads_clock, value.args))


class Jumps(Stepper):
    """`pace` sums the rates of all moves. One of them is then drawn, and goes through splits, needs and copies."""

    def __init__(self, pace: Section, opening: Section, flows: list[Flow]) -> None:
        self.pace, shop = pace, pace.shop
        shop.arrays[PACE] = None
        self.rates: dict[tuple[Move, bool], Array] = {}
        for flow in (flow for flow in flows if flow.copies is None):
            with shop.writing(flow):
                self._read_rates(flow)
        pace.finish(PACE)
        pace.check(Check(PACE.load(), shop.model.time_span))
        self.drawn: dict[tuple[Move, bool], Expr] = {}
        super().__init__(opening, flows)

    def _read_rates(self, flow: Flow) -> None:
        pace, shop = self.pace, self.pace.shop
        if flow.how == "prob":
            raise fault("prob-needs-steps", flow.span, engine=shop.engine, flow=flow.name)
        if flow.how == "count":
            raise fault("exact-count", flow.span, flow=flow.name)
        if flow.how == "rate":
            value = shop.prepare(flow.value)
            if _reads_clock(value):
                raise fault("exact-changing-rate", flow.value.span, flow=flow.name)
            _refuse_growing_totals(value)
            check = post.bounded(flow, pace.bind(value), flow.value, "the rate", unit=" per day")
            rate = not_negative(pace.checked(f"{flow.name} rate", check))
        for move in flow.moves:
            stay = Stay(shop, flow, move) if flow.how == "after" else None
            for moves_on, each in enumerate(
                [stay.table("leaving"), stay.table("moving on")] if stay else [rate]
            ):
                name = f"{post.move_name(flow, move)}{' moving on' * moves_on} per day"
                often = each if move.source is None else post.people_at(shop, move) * each
                array = self.rates[move, bool(moves_on)] = pace.store(name, often, move.domain)
                pace.accumulate(PACE, array.load(), domain=move.domain)

    def _phase_of(self, flow: Flow) -> int:
        return 0

    def _read(self, flow: Flow) -> Reading:
        return (
            super()._read(flow)
            if flow.copies is not None
            else Reading(ZERO, post.read_shares(self.opening, flow))
        )

    def _begin(self, section: Section, flows: list[Flow]) -> None:
        """Draws who moves."""
        wanted = replace(self.shop.array("drawn", "one move", ()), buffer="trials")
        section.assign(wanted, MOVES_NOW)
        parts = {key: self.shop.array("drawn", f"{a.name} drawn", a.axes) for key, a in self.rates.items()}
        for key, part in parts.items():
            section.assign(replace(part, buffer="chance"), self.rates[key].load(), domain=key[0].domain)
        section.statements.append(Draw(None, "multinomial", tuple(parts.values()), wanted))
        self.drawn = {key: part.load() for key, part in parts.items()}

    def _departures(self, people: Expected, flows: list[Flow], at_boundary: bool) -> Departures:
        for flow in flows:
            with self.shop.writing(flow):
                yield flow, self._drawn(people, flow)

    def _drawn(self, people: Expected, flow: Flow) -> list[Expr]:
        for move in (move for move in flow.moves if move.source is not None):
            self._change(people.section, move, self.drawn[move, False], "-=")
            if (onward := self.drawn.get((move, True))) is not None:
                array = self.shop.states[str(move.source)]
                self._change(people.section, move, onward, "-=")
                place: ex.Place = {**move.fixed, array.axes[0]: Next(array.axes[0])}
                people.section.assign(array, onward, "+=", place, move.domain)
        return [self.drawn[move, False] for move in flow.moves]
