"""Lowers a checked model to a program for one engine, and for the results that are wanted."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import ONE, ZERO, Cells, Dependence, Expr, Op
from epiloom.compiler.ir.model import Declared, Model, Weight
from epiloom.compiler.lowering import transfers
from epiloom.compiler.lowering.accumulators import Accumulator, Accumulators
from epiloom.compiler.lowering.age_bins import bins_moving_on, flows_ending_cohorts
from epiloom.compiler.lowering.builder import BlockBuilder, LoweringContext
from epiloom.compiler.lowering.clocks import make_clocks
from epiloom.compiler.lowering.comparisons import Comparisons
from epiloom.compiler.lowering.delays import History
from epiloom.compiler.lowering.fixed_step import PhasedMoves
from epiloom.compiler.lowering.fusion import build_program
from epiloom.compiler.lowering.gillespie import SingleEvent, integrand_between_events, refuse_flux
from epiloom.compiler.lowering.impulses import Impulses, as_people_moved
from epiloom.compiler.lowering.kernel_ir import AccrualGap, Array, Buffer, Check, Program
from epiloom.compiler.lowering.ode import Derivatives, derivative_of
from epiloom.compiler.lowering.outputs import ResultBuilder
from epiloom.compiler.lowering.random_draws import is_drawn, prepare_random
from epiloom.compiler.lowering.triggers import Triggers, changes_between_events
from epiloom.compiler.semantics.flow_graph import original_flow

#: 1 at an output time that falls on a breakpoint, else 0.
AT_BREAKPOINT = Expr(Op.CLOCK, data="at_breakpoint", reads=Dependence.TIME)
#: The time that the exact engine is about to let pass.
SPAN = Expr(Op.CLOCK, data="dt", reads=Dependence.TIME)
# Whole people are exact in floating point up to 9e15.
_MAX_PEOPLE = 1e15


def usual_names(model: Model) -> tuple[str, ...]:
    """Return the names that a run reports by default: outputs, or else states, flows and switches, and weights."""
    return (*(model.outputs or [*model.states, *model.flows, *model.switches]), *model.weights, *model.totals)


def keepable_names(model: Model) -> tuple[str, ...]:
    """Return every name that a run can report."""
    dynamics = *model.states, *model.groups, *model.flows, *model.switches
    return (*dynamics, *model.definitions, *model.weights, *model.totals)


def lower(
    model: Model,
    values: Mapping[str, Expr],
    engine: str,
    keep: Sequence[str],
    extra: Mapping[str, Expr] | None = None,
    is_filtered: bool = False,
) -> Program:
    """Return the program that runs a model on an engine and reports the names in `keep`.

    `values` maps each definition to its expression under one scenario. `extra` names further expressions to report.
    `is_filtered` asks for the program of a particle filter.
    """
    return Lowering(LoweringContext(model, values, engine, is_filtered)).program(keep, extra or {})


class Lowering:
    """Assembles the blocks of one program: results, moves made `at` a moment, and the engine's own step."""

    def __init__(self, ctx: LoweringContext) -> None:
        self.ctx, self.model = ctx, ctx.model
        self.history = History(ctx)
        ctx.recall, rules = self.history.recall, ctx.time_dependence.rules
        rules |= {
            Op.DELAY: self.history.prepare,
            Op.RECENT: self.history.prepare,
            Op.RANDOM: partial(prepare_random, ctx),
        }
        ctx.clocks = make_clocks(ctx)
        self.accumulators = Accumulators(ctx) if self.model.timeline else None
        self.report = BlockBuilder(ctx, "report", "record results")
        self.peaks = BlockBuilder(ctx, "peaks", "track peaks")
        self.gaps: list[AccrualGap] = []
        times = {flow: at for flow in self.model.flows.values() if (at := original_flow(self.model, flow).at)}
        self.events = Impulses(ctx, [flow for flow, at in times.items() if not at.is_triggered], "events")
        self.events.flows += flows_ending_cohorts(ctx)
        self.triggered = Impulses(ctx, [flow for flow, at in times.items() if at.is_triggered], "triggered")
        #: The people who moved in the last step, by `FLOW` node.
        self.moved: dict[Expr, Array] = {}
        #: Those of its arrays that are read as a flow's value, and so before the first step has filled them.
        self.previous_moves: dict[Expr, Array] = {}
        #: The accumulators of each flow's limits, on the ODE engine.
        self.used: dict[str, list[Array]] = {}
        self.exit_rates: list[Check] = []
        self.rates_vary = False
        self.comparisons = Comparisons(ctx)
        watch = self.comparisons.watch if ENGINES[ctx.engine].is_ode else lambda _: None
        self.triggers = Triggers(ctx, self._connect, watch)
        ctx.fires = self.triggers.fires

    def program(self, keep: Sequence[str], extra: Mapping[str, Expr]) -> Program:
        """Return the program that reports the names in `keep` and the expressions in `extra`."""
        ctx, events, triggered, margins = self.ctx, self.events, self.triggered, self.comparisons.block
        for block in (events.before, events.after, triggered.before, triggered.after, margins):
            self._connect(block)
        self._connect(self.history.block)
        if ENGINES[ctx.engine].is_ode:
            self.history.block.hold = self.comparisons.hold
        for block in (self.report, self.peaks):
            self._connect(block)
            block.flux = partial(self._flux_with_impulses, block.flux)

        for switch in self.model.switches.values():
            self.triggers.add_switch(switch)
        moves_at, moves_when = (PhasedMoves(each.before, each.flows) for each in (events, triggered))
        result_builder = ResultBuilder(self.report, self.peaks, self.accumulators)
        results = [result_builder.result(name) for name in keep]
        results += [result_builder.value(name, value) for name, value in extra.items()]
        result_builder.finish()
        advance = self.advance_blocks()
        blocks = [ctx.at_breakpoints, bins_moving_on(ctx), *events.blocks(moves_at), *self.triggers.blocks]
        blocks += [
            *triggered.blocks(moves_when),
            margins,
            *advance,
            self.history.block,
            self.peaks,
            self.report,
        ]
        program = build_program(ctx, blocks, tuple(self._inits()), tuple(results), tuple(self.exit_rates))
        carried = {
            node: array for node, array in self.previous_moves.items() if array in program.layouts["y"]
        }
        program = replace(program, rates_vary=self.rates_vary, previous_moves=carried)
        if ENGINES[ctx.engine].is_gillespie and any(map(changes_between_events, self.triggers.conditions)):
            # The engine then stops, and so tests the conditions, at least once in each `step`.
            program = replace(program, forcing="abrupt")
        return replace(program, gaps=tuple(self.gaps), comparisons=tuple(self.comparisons.by_sides.values()))

    def advance_blocks(self) -> list[BlockBuilder]:
        """Return the blocks with which the engine advances the model."""
        by_solver = {"ode": self._ode_blocks, "gillespie": self._gillespie_blocks}
        return by_solver.get(ENGINES[self.ctx.engine].solver, self._fixed_step_blocks)()

    def _connect(self, block: BlockBuilder) -> None:
        """Give a block the engine's way of reading a flow as a value."""
        if ENGINES[self.ctx.engine].is_ode:
            block.flux = Derivatives(block, self.used).flux
        else:
            block.flux = self.per_day if self.ctx.is_fixed_step else refuse_flux

    def _inits(self) -> Iterator[tuple[Cells, Expr]]:
        """Yield the cells and the starting people of each `init`, and have the numbers checked."""
        for init in self.model.inits:
            value, role = self.ctx.prepare(init.value), f"the starting number in `{init.cells.state}`"
            if is_drawn(value):
                raise make_error("init-reads-random", init.value.span, engine=self.ctx.engine)
            check = Check(value, init.value.span, -transfers.ROUNDING, _MAX_PEOPLE, role, "from 0 to 1e15")
            self.ctx.checks.append(replace(check, domain=dict(init.cells.chosen)))
            yield init.cells, value

    def _moved(self, node: Expr) -> Expr:
        """Return the people whom a `FLOW` node counts in the latest step of a fixed-step engine."""
        if node not in self.moved:
            # A run that starts in a steady state has a step before its first, whose moves are part of that state.
            buffer: Buffer = "y" if self.model.equilibrium else "w"
            self.moved[node] = transfers.flux_array(self.ctx, node, "in step", buffer)
        return self.moved[node].load(Dependence.FLOW).at(node.span)

    def per_day(self, node: Expr) -> Expr:
        """Return a `FLOW` node's value on a fixed-step engine: the latest step's people, per day."""
        people = self._moved(node)
        self.previous_moves[node] = self.moved[node]
        return (people * (ONE / self.ctx.step)).at(node.span)

    def _flux_with_impulses(self, steady: Callable[[Expr], Expr], node: Expr) -> Expr:
        """Return a flow's people per day, with those who moved at this very moment spread over one step."""
        flux, impulse = steady(node), self.events.moved(node)
        if self.ctx.is_fixed_step and (triggered := self.triggered.moved_in_all_rounds(node)):
            flux += triggered / self.ctx.step
        return flux if impulse is None else flux + ex.choose(AT_BREAKPOINT, impulse / self.ctx.step)

    def _all_accumulators(self) -> Iterator[Accumulator]:
        """Yield each weight's and each total's accumulator, and then add its one-off amounts to the program.

        Lowering one accumulator may create further totals, which are yielded too.
        """
        ctx, done = self.ctx, 0
        pending = list(self.accumulators.by_weight.values()) if self.accumulators else []
        while pending or done < len(ctx.totals):
            if not pending:
                integrand, (array, owner) = list(ctx.totals.items())[done]
                pending, done = [self._total(integrand, array, owner)], done + 1
            accumulator = pending.pop(0)
            with ctx.owned_by(accumulator.owner):
                yield accumulator
                self.events.count(accumulator, accumulator.lump)
                self.triggered.count(accumulator, accumulator.triggered)

    def _total(self, integrand: Expr, array: Array, owner: Declared | None) -> Accumulator:
        """Return the accumulator of a `total` or of a `times`."""
        if ex.has_impulses(integrand):
            with self.ctx.owned_by(owner):
                return Accumulator(array, owner, triggered=self.triggers.with_fires(integrand))
        rule = self.accumulators if self.ctx.is_fixed_step else None
        return Accumulator(
            array, owner, integrand, integrand, gap=rule.accrual_gap(integrand) if rule else ZERO
        )

    def _ode_blocks(self) -> list[BlockBuilder]:
        """Return the block that evaluates the derivatives of the states and the accumulators."""
        block = BlockBuilder(self.ctx, "advance", "derivatives")
        rates = Derivatives(block, self.used)
        block.flux, block.hold, self.exit_rates = rates.flux, self.comparisons.hold, rates.exit_rates
        rates.write_derivatives()
        for accumulator in self._all_accumulators():
            rate = block.finite_snapshot(f"{accumulator.array.name} per day", block.bind(accumulator.rate))
            block.accumulate(derivative_of(accumulator.array), rate)
        for array in [array for array in self.ctx.arrays if array.buffer == "y"]:
            block.zero_if_unset(derivative_of(array))
        return [block]

    def _gillespie_blocks(self) -> list[BlockBuilder]:
        """Return the exact engine's blocks: the event rates, the passing of time, and one event."""
        ctx = self.ctx
        rate_block = BlockBuilder(ctx, "advance", "evaluate event rates")
        waiting = BlockBuilder(ctx, "wait", "accumulate between events")
        impulses = Impulses(ctx, ctx.running, "jump")
        rate_block.flux = impulses.before.flux = impulses.after.flux = refuse_flux
        jumps = SingleEvent(rate_block, impulses.before, ctx.running)
        for accumulator in self._all_accumulators():
            impulses.count(accumulator)
            if (rate := integrand_between_events(accumulator.rate)) is not None:
                rate = waiting.finite_snapshot(f"{accumulator.array.name} per day", waiting.bind(rate))
                waiting.assign(accumulator.array, rate * SPAN, "+=")
        jumps.find_next_stop()
        self.rates_vary = jumps.rates_vary
        return [rate_block, waiting, *impulses.blocks(jumps)]

    def _fixed_step_blocks(self) -> list[BlockBuilder]:
        """Return the blocks of one step: reading the inputs, the moves of each phase, and the accumulators."""
        start_block = BlockBuilder(self.ctx, "advance", "evaluate inputs")
        start_block.flux = self.per_day
        step = PhasedMoves(start_block, self.ctx.running)
        return [start_block, *step.blocks, self._accumulate_step(start_block, step)]

    def _accumulate_step(self, start_block: BlockBuilder, step: PhasedMoves) -> BlockBuilder:
        """Return the block that adds one step to the accumulators.

        They read the state at the step's start, and the flows of this very step.
        """
        ctx = self.ctx
        totals_block = BlockBuilder(ctx, "advance", "accumulate step")
        early: dict[Expr, Expr] = {}

        def from_start(value: Expr) -> Expr:
            """Return `value` with the parts that read the state replaced by snapshots from the step's start."""
            if not value.reads & Dependence.STATE:
                return value
            if value not in early:
                if value.reads & Dependence.FLOW:
                    early[value] = value.map(from_start)
                else:
                    early[value] = start_block.snapshot(f"{ctx.name_for(value, 'term')} at start", value)
            return early[value]

        growth, gaps = [], []
        for accumulator in self._all_accumulators():
            if accumulator.rate != ZERO:
                # People are added as they moved where that can be done, since / step * step may not leave them whole.
                people = as_people_moved(accumulator.rate, self._moved)
                rate = start_block.bind(people or accumulator.rate * ctx.step)
                if not rate.reads & Dependence.FLOW:
                    rate = start_block.finite_snapshot(f"{accumulator.array.name} gained", rate)
                growth.append((accumulator, from_start(rate)))
            if accumulator.gap != ZERO:
                gaps.append((accumulator, from_start(start_block.bind(accumulator.gap * ctx.step))))
        for node, array in self.moved.items():
            transfers.sum_flux(totals_block, array, node.flow_ref, step.moved)
        # Weights come last, since they may count a total at the step's end.
        weights = self.accumulators.by_weight.values() if self.accumulators else ()
        growth.sort(key=lambda pair: any(pair[0] is weight for weight in weights))
        for accumulator, rate in growth:
            with ctx.owned_by(accumulator.owner):
                if rate.reads & Dependence.FLOW:
                    rate = totals_block.finite_snapshot(f"{accumulator.array.name} gained", rate)
                totals_block.assign(accumulator.array, rate, "+=")
        for accumulator, gap in gaps:
            with ctx.owned_by(accumulator.owner):
                self._measure_gap(totals_block, accumulator, gap)
        return totals_block

    def _measure_gap(self, totals_block: BlockBuilder, accumulator: Accumulator, gap: Expr) -> None:
        """Add the statements that sum an accumulator's accrual gap, and record it beside the accumulator.

        `gap` is what one step leaves out by reading a value only at the step's start. It is summed over cells and
        steps, and serves only to warn of that error after the run.
        """
        ctx, name, owner = self.ctx, accumulator.array.name, accumulator.owner
        so_far = ctx.array("y", f"{name} accrual gap", (), "what reading at each step's start has left out")
        note = "This measures an error for a warning, and enters no result."
        totals_block.assign(so_far, gap, "+=", note=note)
        rows = ctx.array("row", f"{name} in all", ()), ctx.array("row", so_far.name, ())
        for row, array in zip(rows, (accumulator.array, so_far), strict=True):
            self.report.accumulate(row, array.load())
        form = owner.form if isinstance(owner, Weight) and name == owner.name else "total"
        self.gaps.append(AccrualGap(*rows, owner, form))
