"""Lowers a model for one engine, and for the results that are wanted."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import ONE, ZERO, Cells, Dependence, Expr, Op
from epiloom.compiler.ir.model import Model, Weight
from epiloom.compiler.lowering import transfers
from epiloom.compiler.lowering.accumulators import Accumulator, Accumulators
from epiloom.compiler.lowering.builder import BlockBuilder, LoweringContext
from epiloom.compiler.lowering.fixed_step import Stepper
from epiloom.compiler.lowering.fusion import arrange
from epiloom.compiler.lowering.gillespie import Jumps, between_jumps, refuse_traffic
from epiloom.compiler.lowering.impulses import Impulses, moves_alone
from epiloom.compiler.lowering.kernel_ir import AccrualGap, Array, Check, Program
from epiloom.compiler.lowering.ode import Rates, change_of
from epiloom.compiler.lowering.outputs import Reporter
from epiloom.compiler.semantics.flow_graph import original_flow

#: 1 at a row that falls on a break, else 0.
AT_BREAK = Expr(Op.CLOCK, data="at_breakpoint", reads=Dependence.TIME)
#: The time that the exact engine is about to let pass.
SPAN = Expr(Op.CLOCK, data="dt", reads=Dependence.TIME)
# Whole people are exact in floating point up to 9e15.
_MOST_PEOPLE = 1e15


def usual_names(model: Model) -> tuple[str, ...]:
    """What a run keeps unless it is told otherwise."""
    return (*(model.outputs or [*model.states, *model.flows]), *model.weights, *model.totals)


def keepable_names(model: Model) -> tuple[str, ...]:
    return (*model.states, *model.groups, *model.flows, *model.definitions, *model.weights, *model.totals)


def lower(
    model: Model,
    values: Mapping[str, Expr],
    engine: str,
    keep: Sequence[str],
    extra: Mapping[str, Expr] | None = None,
) -> Program:
    """`values` are the definitions under a scenario. `extra` names further expressions to report at each row."""
    return _Lowering(LoweringContext(model, values, engine)).program(keep, extra or {})


class _Lowering:
    def __init__(self, ctx: LoweringContext) -> None:
        self.ctx, self.model = ctx, ctx.model
        self.ledger = Accumulators(ctx) if self.model.timeline else None
        self.report = BlockBuilder(ctx, "report", "report", "Fills one row of the results.")
        self.peaks = BlockBuilder(
            ctx, "peaks", "track peaks", "Notes the largest value so far of each `peak`."
        )
        self.gaps: list[AccrualGap] = []
        flows = self.model.flows.values()
        self.running = [flow for flow in flows if original_flow(self.model, flow).at is None]
        self.events = Impulses(ctx, [flow for flow in flows if flow not in self.running], "events", "at")
        #: Who moved in the last step.
        self.moved: dict[Expr, Array] = {}
        #: The running totals that the ODE's limits cap.
        self.used: dict[str, list[Array]] = {}
        self.speeds: list[Check] = []

    def program(self, keep: Sequence[str], extra: Mapping[str, Expr]) -> Program:
        ctx, events = self.ctx, self.events
        for section in (events.before, events.after, self.report, self.peaks):
            if ctx.engine == "ode":
                section.traffic = Rates(section, self.used).traffic
            else:
                section.traffic = self._per_day if ctx.is_stepped else refuse_traffic
        for section in (self.report, self.peaks):
            section.traffic = partial(self._with_pulses, section.traffic)

        moves_at = Stepper(events.before, events.flows)
        reporter = Reporter(self.report, self.peaks, self.ledger)
        results = (*map(reporter.result, keep), *(reporter.value(*pair) for pair in extra.items()))
        reporter.finish()
        advance = {"ode": self._derivatives, "exact": self._jumps}.get(ctx.engine, self._step)()
        sections = [ctx.after_breaks, *events.sections(moves_at), *advance, self.peaks, self.report]
        program = arrange(ctx, sections, tuple(self._inits()), results, tuple(self.speeds))
        return replace(program, gaps=tuple(self.gaps))

    def _inits(self) -> Iterator[tuple[Cells, Expr]]:
        for init in self.model.inits:
            value, role = self.ctx.prepare(init.value), f"the starting number in `{init.cells.state}`"
            check = Check(value, init.value.span, -transfers.ROUNDING, _MOST_PEOPLE, role, "from 0 to 1e15")
            self.ctx.checks.append(replace(check, domain=dict(init.cells.chosen)))
            yield init.cells, value

    def _moved(self, node: Expr) -> Expr:
        if node not in self.moved:
            self.moved[node] = transfers.traffic_array(self.ctx, node, "in step")
        return self.moved[node].load(Dependence.FLOW).at(node.span)

    def _per_day(self, node: Expr) -> Expr:
        return (self._moved(node) * (ONE / self.ctx.step)).at(node.span)

    def _with_pulses(self, steady: Callable[[Expr], Expr], node: Expr) -> Expr:
        """A flow's people per day, with those who moved at this very moment spread over one step."""
        flux, pulse = steady(node), self.events.moved(node)
        return flux if pulse is None else flux + ex.choose(AT_BREAK, pulse / self.ctx.step)

    def _accounts(self) -> Iterator[Accumulator]:
        """Each running total, with what breaks add to it. Working on one may bring more into being."""
        ctx, done = self.ctx, 0
        pending = list(self.ledger.accounts.values()) if self.ledger else []
        while pending or done < len(ctx.totals):
            if not pending:
                integrand, (array, owner) = list(ctx.totals.items())[done]
                gap = self.ledger.missed_change(integrand) if self.ledger and ctx.is_stepped else ZERO
                pending, done = [Accumulator(array, owner, integrand, integrand, gap=gap)], done + 1
            account = pending.pop(0)
            with ctx.writing(account.owner):
                yield account
                self.events.count(account, account.lump)

    def _derivatives(self) -> list[BlockBuilder]:
        section = BlockBuilder(self.ctx, "advance", "derivatives", "The change of the state, per day.")
        rates = Rates(section, self.used)
        section.traffic, self.speeds = rates.traffic, rates.speeds
        rates.write_changes()
        for account in self._accounts():
            rate = section.checked(f"{account.array.name} per day", account.check(section.bind(account.rate)))
            section.accumulate(change_of(account.array), rate)
        for array in [array for array in self.ctx.arrays if array.buffer == "y"]:
            section.finish(change_of(array))
        return [section]

    def _jumps(self) -> list[BlockBuilder]:
        ctx = self.ctx
        pace = BlockBuilder(
            ctx, "advance", "read rates", "Works out how often each move happens, as the state is now."
        )
        waiting = BlockBuilder(
            ctx, "wait", "wait", "Adds a span of time in which nobody moves to the running totals."
        )
        pulses = Impulses(ctx, self.running, "jump", "move")
        pace.traffic = pulses.before.traffic = pulses.after.traffic = refuse_traffic
        jumps = Jumps(pace, pulses.before, self.running)
        for account in self._accounts():
            pulses.count(account)
            if (rate := between_jumps(account.rate)) is not None:
                rate = waiting.checked(f"{account.array.name} per day", account.check(waiting.bind(rate)))
                waiting.assign(account.array, rate * SPAN, "+=")
        return [pace, waiting, *pulses.sections(jumps)]

    def _step(self) -> list[BlockBuilder]:
        opening = BlockBuilder(
            self.ctx, "advance", "read", "Reads every expression at the start of the step."
        )
        opening.traffic = self._per_day
        step = Stepper(opening, self.running)
        return [opening, *step.sections, self._tally(opening, step)]

    def _tally(self, opening: BlockBuilder, step: Stepper) -> BlockBuilder:
        """Totals read the state at the step's start, and the flows of this very step."""
        ctx = self.ctx
        tally = BlockBuilder(ctx, "advance", "tally", "Adds the step to the running totals.")
        early: dict[Expr, Expr] = {}

        def from_start(value: Expr) -> Expr:
            if not value.reads & Dependence.STATE:
                return value
            if value not in early:
                kept = (
                    None
                    if value.reads & Dependence.FLOW
                    else opening.keep(ctx.name_for(value, "at start"), value)
                )
                early[value] = kept or value.map(from_start)
            return early[value]

        growth, gaps = [], []
        for account in self._accounts():
            if account.rate != ZERO:
                # People are added as they moved where that can be done, since / step * step may not leave them whole.
                people = moves_alone(account.rate, self._moved)
                rate = opening.bind(people or account.rate * ctx.step)
                if not rate.reads & Dependence.FLOW:
                    rate = opening.checked(f"{account.array.name} gained", account.check(rate))
                growth.append((account, from_start(rate)))
            if account.gap != ZERO:
                gaps.append((account, from_start(opening.bind(account.gap * ctx.step))))
        for node, array in self.moved.items():
            transfers.gather(tally, array, node.flow_ref, step.parcels)
        # Weights come last, since they may count a total at the step's end.
        weights = self.ledger.accounts.values() if self.ledger else ()
        for account, rate in sorted(growth, key=lambda pair: any(pair[0] is weight for weight in weights)):
            with ctx.writing(account.owner):
                if rate.reads & Dependence.FLOW:
                    rate = tally.checked(f"{account.array.name} gained", account.check(rate))
                tally.assign(account.array, rate, "+=")
        for account, gap in gaps:
            with ctx.writing(account.owner):
                self._measure_gap(tally, account, gap)
        return tally

    def _measure_gap(self, tally: BlockBuilder, account: Accumulator, gap: Expr) -> None:
        """Sums a total's gap over its cells and the steps, and reports both, so that a run can warn of it."""
        ctx, name, owner = self.ctx, account.array.name, account.owner
        so_far = ctx.array("y", f"{name} accrual gap", (), "what reading at each step's start has left out")
        tally.assign(so_far, gap, "+=")
        rows = ctx.array("row", f"{name} in all", ()), ctx.array("row", so_far.name, ())
        for row, array in zip(rows, (account.array, so_far), strict=True):
            self.report.accumulate(row, array.load())
        is_weight = isinstance(owner, Weight) and name == owner.name
        self.gaps.append(
            AccrualGap(*rows, owner, owner.form if isinstance(owner, Weight) and is_weight else "total")
        )
