"""The time in a state on the ODE engine, for `fixed` dwell times and `time_in`, by the method of characteristics.

Those who enter at an instant are a cohort, whose age is exact. Those who flow in fill a bin. At regular breakpoints
the bins all move on one stage and a new one begins, so ages never blur as they do in an Erlang chain.

The stages are the starting cohort, the bins from the newest to the oldest, three for the end of a `fixed` dwell time,
and any further cohorts. The oldest bin of a `fixed` dwell time moves to the first of those three, and drains from it
at a pace that is linear in time. The other two hold a tiny sample of its people, in proportion to the pace at the
interval's start and end. Every other flow acts on the sample as it does on the rest, so the pace falls as it should.
"""

from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import ONE, T_PLUS, TIME, ZERO, Axis, Domain, Expr, Next, Op, named, rebuilt
from epiloom.compiler.ir.model import Distribution, EventTime, Flow, Model, Move
from epiloom.compiler.ir.periods import calendar_months, shortest
from epiloom.compiler.lowering.builder import BlockBuilder, LoweringContext
from epiloom.compiler.lowering.cohorts import AGE, AGE_PLUS, Cohorts
from epiloom.compiler.lowering.dwell_entries import flows_entering
from epiloom.compiler.lowering.event_times import is_due, latest_event_time
from epiloom.compiler.lowering.kernel_ir import Array, Breakpoint
from epiloom.compiler.lowering.time_in import followed_time
from epiloom.compiler.semantics.flow_graph import original_flow, source_cells

#: The bins into which a `fixed` dwell time is divided.
FIXED_BINS = 50
#: The share of a draining bin that is its sample. These people leave one bin late.
_SAMPLE = 1e-7
#: For `time_in`, a run has at least the first number of bins. Without a `step`, it has at most the second.
_FEWEST_BINS, _MOST_BINS = 200, 1500
#: A value is averaged over this many ages in each bin, so that a jump may lie anywhere.
POINTS = Axis(10**6, "point in bin", tuple(map(str, range(8))))
_EVEN_SHARES = (ex.position(POINTS) + ex.number(0.5)) / ex.number(POINTS.size)
#: A bin with less than this share of a cell's people stays where it is. At greater ages a hazard may be huge.
_NEGLIGIBLE = ex.number(1e-14)

#: The stages that are first set aside for the cohorts of `when` flows. The runtime adds more if a run needs them.
_TRIGGERED_COHORTS = 16

#: A time at which people may enter a state at an instant, and the period after which it recurs, if it does.
Schedule = tuple[Expr, Expr | None]


def bin_width(model: Model, duration: Expr, step: Expr) -> Expr:
    """Return the width in days of the bins of a state that has `time_in` and no `fixed` dwell time.

    It is the spec's `step`, or else the unit of the run, times a power of 2. Round ages then lie between bins.
    """
    timeline, two = model.timeline, ex.number(2)
    assert timeline is not None
    halved = ex.number(2**timeline.halvings)
    step *= halved
    # The ages in an equilibrium have nothing to do with the length of the run.
    widest = ex.apply(Op.MAX, duration / ex.number(_FEWEST_BINS), step if model.looks_past_end else ZERO)
    if timeline.step is None or timeline.is_step_default:
        unit = ex.number(timeline.unit.scale)
        widest = ex.apply(Op.MIN, widest, ex.apply(Op.MAX, step, duration / ex.number(_MOST_BINS / 2)))
    else:
        unit, widest = step, ex.apply(Op.MIN, widest, step)
    doublings = ex.apply(Op.LOG, widest / unit) / ex.apply(Op.LOG, two)
    return unit * ex.apply(Op.POWER, two, ex.apply(Op.FLOOR, doublings + ex.number(1e-9))) / halved


def bin_offsets() -> Expr:
    """Return, by `POINTS`, equally likely differences between a person's age, in bins, and the number of their bin.

    The time of entry and the present time are each uniform over a bin's width, so the difference is triangular.
    """
    distance = ONE - ex.apply(Op.SQRT, ONE - ex.apply(Op.ABS, ex.number(2) * _EVEN_SHARES - ONE))
    return ex.choose(ex.apply(Op.LESS, _EVEN_SHARES, ex.number(0.5)), -distance, distance)


def has_inflow(model: Model, state: str) -> bool:
    """Return whether people may enter a state other than at single moments, and so need bins."""
    times = (original_flow(model, flow).at for flow in flows_entering(model, state))
    return model.equilibrium is not None or any(at is None for at in times)


def _has_triggered_entry(model: Model, state: str) -> bool:
    """Return whether a `when` flow brings people into a state."""
    times = (original_flow(model, flow).at for flow in flows_entering(model, state))
    return any(at is not None and at.is_triggered for at in times)


def flows_ending_cohorts(ctx: LoweringContext) -> list[Flow]:
    """Return the flows that end the `fixed` dwell times of cohorts at breakpoints, and their copies."""
    bins = (clock for clock in ctx.clocks.values() if isinstance(clock, AgeBins) and clock.schedules)
    ending = {flow for each in bins for flow, _ in each.exits}
    return [flow for flow in ctx.model.flows.values() if original_flow(ctx.model, flow) in ending]


def bins_moving_on(ctx: LoweringContext) -> BlockBuilder:
    """Return the block that moves all bins on at their breakpoints. It is empty except on the ODE engine."""
    block = BlockBuilder(ctx, "events", "move bins on")
    for state, clock in ctx.clocks.items():
        if isinstance(clock, AgeBins):
            with ctx.owned_by(ctx.model.states[state]):
                clock.move_on(block)
    return block


def fixed_exits(model: Model, state: str) -> list[tuple[Flow, Move]]:
    """Return the moves that end a `fixed` dwell time in a state, each with its flow."""
    flows = (flow for flow in model.flows.values() if flow.has_fixed_dwell_time)
    return [(flow, move) for flow in flows for move in flow.moves if move.source == state]


def _fixed_time(ctx: LoweringContext, state: str) -> Expr:
    """Return a state's `fixed` dwell time by cell. In cells that have none, it is longer than the run."""
    time = ctx.duration * ex.number(2)
    for flow, move in fixed_exits(ctx.model, state):
        assert isinstance(flow.amount, Distribution)
        written = ctx.prepare_fixed(flow.amount.arguments["time"], "a stay's `time`")
        time = ex.choose(ex.in_domain(source_cells(move)), written, time)
    return time


def _schedules(ctx: LoweringContext, state: str, path: tuple[Flow, ...] = ()) -> list[Schedule]:
    """Return the times at which flows may bring people into a state at an instant.

    They are those of `at` flows, and the ends of `fixed` dwell times that began at an instant. `path` holds the flows
    through which the question has come.
    """
    model, found = ctx.model, list[Schedule]()
    for flow in (original_flow(model, each) for each in flows_entering(model, state)):
        if flow.at and (flow.at.is_triggered or calendar_months(flow.at.every)) and fixed_exits(model, state):
            raise make_error("fixed-after-trigger", flow.span, flow=flow.name, state=state)
        if flow.at is not None and not flow.at.is_triggered:
            time, period = flow.at.time, flow.at.every
            found.append(
                (
                    ctx.prepare_fixed(time, "the time after `at`"),
                    period and ctx.prepare_fixed(period, "a period"),
                )
            )
        elif flow.has_fixed_dwell_time and flow not in path:
            for source in (str(move.source) for move in flow.moves):
                entries = _schedules(ctx, source, (*path, flow)) + _start(ctx, source)
                found += [(time + _fixed_time(ctx, source), period) for time, period in entries]
    return found


def _start(ctx: LoweringContext, state: str) -> list[Schedule]:
    """Return the start of the run as a schedule if people start in a state, and otherwise nothing."""
    return [(ctx.start, None)] * any(init.cells.state == state for init in ctx.model.inits)


def _ends_in_itself(model: Model, state: str) -> Flow | None:
    """Return a flow by which `fixed` dwell times alone lead from a state back to it, or None if there is none."""
    pending, seen = [state], set[str]()
    while pending:
        for flow in (original_flow(model, each) for each in flows_entering(model, pending.pop())):
            sources = {str(move.source) for move in flow.moves} if flow.has_fixed_dwell_time else set()
            if state in sources:
                return flow
            pending += sources - seen
            seen |= sources
    return None


class AgeBins(Cohorts):
    """The time in a state on the ODE engine.

    Attributes:
        exits: The moves that end a `fixed` dwell time in the state.
        schedules: The times at which cohorts may enter, the start included.
        is_triggered: Whether cohorts may also enter by a `when`, at times that are not known before the run.
        has_bins: Whether people may flow in.
        width: The bins' width in days, by the cells in which it differs.
    """

    def __init__(self, ctx: LoweringContext, state: str) -> None:
        model, self.exits = ctx.model, fixed_exits(ctx.model, state)
        later = [] if ctx.is_stationary else _schedules(ctx, state)
        self.schedules = [] if ctx.is_stationary else later + _start(ctx, state)
        if self.schedules and (cycle := _ends_in_itself(model, state)):
            raise make_error("fixed-cycle", cycle.span, flow=cycle.name, state=state)
        self.is_triggered = _has_triggered_entry(model, state) and not ctx.is_stationary
        self.has_bins = has_inflow(model, state) or ctx.is_stationary
        assert model.timeline is not None
        self._oldest = FIXED_BINS * 2**model.timeline.halvings
        self._draining, self._pace_at_start, self._pace_at_end = range(self._oldest + 1, self._oldest + 4)
        if self.exits:
            self.time = named(f"{state} fixed time", _fixed_time(ctx, state))
            self.width, self.bins = self.time / ex.number(self._oldest), ex.number(self._oldest)
        else:
            self.width = bin_width(model, ctx.duration, ctx.step)
            self.time = followed_time(model, ctx.duration, self.width)
            self.bins = ex.apply(Op.FLOOR, self.time / self.width) + ex.number(2)
        self.width = named(f"{state} bin width", self.width)
        self._first_cohort = ONE + (self.bins + ex.number(3 * bool(self.exits)) if self.has_bins else ZERO)
        counts = (
            ex.number(ex.cell_count(time.axes))
            * (ex.apply(Op.MIN, self.time, ctx.duration) / shortest(period) + ex.number(2) if period else ONE)
            for time, period in later
        )
        spare = bool(later) + _TRIGGERED_COHORTS * self.is_triggered
        self._stages = self._first_cohort + ex.sum_of(counts) + ex.number(spare)
        super().__init__(ctx, state)
        self.entered, self._misses_jumps = self.entered if spare else ZERO, False
        self._shifts = EventTime(ctx.start, self.width, self.exits[0][0].span if self.exits else self.span)
        for time, period in self.schedules if self.exits else ():
            ctx.time_dependence.add_break(Breakpoint(time + self.time, period, span=self._shifts.span))

    def _positions(self) -> Expr:
        """Return each stage's position, and have enough stages made for the bins and for all cohorts at once."""
        return self._table("cohort" if self.is_triggered else "position", self._stages)

    def _is_cohort_stage(self) -> Expr:
        """Return the condition, by stage, that a stage may be given to a new cohort."""
        return ex.apply(Op.AT_LEAST, self.position, self._first_cohort)

    def _is_cohort(self) -> Expr:
        """Return the condition, by stage, that a stage is not a bin or a part of one."""
        is_start = ex.apply(Op.EQUAL, self.position, ZERO)
        return named(f"{self.state} stage is cohort", ex.any_of([is_start, self._is_cohort_stage()]))

    def _makes_cohort(self, block: BlockBuilder) -> bool:
        """Return whether those who enter in a block do so at one moment."""
        return block.hook in ("events", "triggered") and not self.ctx.is_stationary

    def entry_stage(self, block: BlockBuilder, people: Expr, domain: Domain) -> int | Expr:
        """Return the stage of the newest bin, or for a move at one moment the value that marks its cohort."""
        return super().entry_stage(block, people, domain) if self._makes_cohort(block) else 1

    def open_cohort(self, block: BlockBuilder) -> None:
        """Add the statements that give a stage to those who enter at one moment in a block."""
        if self._makes_cohort(block):
            super().open_cohort(block)

    def age_plus(self) -> Expr:
        """Return each cohort's age just after the latest breakpoint, or now if its jumps are not all breakpoints."""
        return super().age_plus() if self._misses_jumps else self.age(T_PLUS)

    def resolve(self, value: Expr, is_at_end: bool = False) -> Expr:
        """Return a prepared value by stage: that at each cohort's age, and its mean over the ages in each bin."""
        value = self._in_terms_of_age(value)
        if self.jumps and self.is_triggered:
            self._misses_jumps = self.ctx.time_dependence.jumps = True
        for jump in self.jumps.values():
            for time, period in self.schedules:
                if period and (jump.period or calendar_months(period)):
                    self._misses_jumps = self.ctx.time_dependence.jumps = True
                else:
                    point = Breakpoint(time + jump.time, jump.period or period, jump.both_ways)
                    self.ctx.time_dependence.add_break(point)
        if not self.has_bins:
            return self._of_cohorts(value)
        ages = named(f"time in {self.state} by bin", self._ages_in_bins())
        at_points = rebuilt(value, {AGE: ages, AGE_PLUS: ages}.get)
        mean = ex.sum_over(at_points, [POINTS]) / ex.number(POINTS.size)
        has_cohorts = self.schedules or self.is_triggered
        chosen = ex.choose(self._is_cohort(), self._of_cohorts(value), mean) if has_cohorts else mean
        return chosen.at(value.span)

    def _ages_in_bins(self) -> Expr:
        """Return, by stage and point, equally likely ages of the people in a bin between two of its moves."""
        bin_number = ex.apply(Op.MIN, ex.apply(Op.MAX, self.position - ONE, ZERO), self.bins)
        if self.ctx.is_stationary:
            return (ex.apply(Op.MIN, bin_number, self.bins - ONE) + _EVEN_SHARES) * self.width
        # Nobody is younger than 0, or older than the last bin.
        age = self.bins - ex.apply(Op.ABS, self.bins - ex.apply(Op.ABS, bin_number + bin_offsets()))
        return ex.apply(Op.MIN, age * self.width, self.time)

    def _at(self, stage: int) -> Expr:
        """Return the people in one stage."""
        return ex.index(self.array.load(), {self.stage: stage})

    def _is_moving_bin(self) -> Expr:
        """Return the condition, by stage, that a stage is a bin other than the oldest."""
        bounds = ex.apply(Op.AT_LEAST, self.position, ONE), ex.apply(Op.LESS, self.position, self.bins)
        return named(f"{self.state} stage moves on", ex.all_of(bounds))

    def move_on(self, block: BlockBuilder) -> None:
        """Add the statements that move each bin on a stage, at the breakpoints at which that is due."""
        if not self.has_bins or self.ctx.is_stationary:
            return
        due, people = is_due(self.ctx, self._shifts, is_delayed=False), self.array.load()
        moves = [due, self._is_moving_bin()]
        if self.exits:
            self._begin_draining(block, due)
        else:
            moves.append(
                ex.seamless(
                    Op.GREATER,
                    people,
                    block.snapshot(f"{self.state} negligible", self.ctx.head_count(self.state) * _NEGLIGIBLE),
                )
            )
        note = f"Stage 1 of `{self.state}` holds those who flowed in since the last move, and stage 2 those before."
        moving = block.store(f"{self.state} moving on", ex.choose(ex.all_of(moves), people), note=note).load()
        block.assign(self.array, moving, "-=")
        block.assign(self.array, moving, "+=", {self.stage: Next(self.stage)})

    def _begin_draining(self, block: BlockBuilder, due: Expr) -> None:
        """Add the statements that move the oldest bin to the stage that drains, and take its sample.

        The slope of its pace comes from the bins on either side, by van Leer's monotonised central limiter.
        """
        state, sample, half = self.state, ex.number(_SAMPLE), ex.number(0.5)
        previous, oldest = self._at(self._pace_at_start) + self._at(self._pace_at_end), self._at(self._oldest)
        note = f"The oldest bin of `{state}` drains until the next move, at a pace that a tiny sample of it records."
        total = block.store(
            f"{state} to drain", oldest + self._at(self._draining) + previous, note=note
        ).load()
        before = block.snapshot(f"{state} rise from previous bin", oldest - previous / sample)
        after = block.snapshot(f"{state} rise to next bin", self._at(self._oldest - 1) - oldest)
        gentler = ex.apply(Op.MIN, ex.apply(Op.ABS, before), ex.apply(Op.ABS, after))
        limit = ex.choose(ex.seamless(Op.GREATER, before * after, ZERO), gentler)
        central = (before + after) * ex.number(0.25)
        tilt = block.snapshot(
            f"{state} half rise", ex.apply(Op.MAX, ex.apply(Op.MIN, central, limit), -limit)
        )
        contents = {
            self._oldest: ZERO,
            self._draining: total * ex.number(1 - _SAMPLE),
            self._pace_at_start: (total - tilt) * half * sample,
            self._pace_at_end: (total + tilt) * half * sample,
        }
        for stage, people in contents.items():
            block.assign(self.array, ex.choose(due, people, self._at(stage)), "=", {self.stage: stage})

    def is_ending(self, move: Move) -> Expr:
        """Return 1 for each cohort of a move whose `fixed` dwell time has run out, and otherwise 0."""
        is_over = ex.apply(Op.AT_LEAST, self.age(T_PLUS), ex.index(self.time, move.fixed))
        return ex.choose(ex.all_of([self._is_cohort(), is_over]), ONE)

    def outflow(self, move: Move, other_exits: Expr) -> Expr:
        """Return the people per day, by stage, whose `fixed` dwell time ends.

        `other_exits` is the rate per person of the state's other exits. Only the stationary form needs it.
        """
        if self.ctx.is_stationary:
            is_oldest = ex.apply(Op.EQUAL, self.position, self.bins)
            return ex.index(ex.choose(is_oldest, self._passing(other_exits)), move.fixed)
        if not self.has_bins:
            return ex.index(self.array.load(), move.fixed) * ZERO
        elapsed = (TIME - latest_event_time(self.ctx, self._shifts)) / self.width
        pace = self._at(self._pace_at_start) * (ONE - elapsed) + self._at(self._pace_at_end) * elapsed
        per_day = named(
            f"{self.state} draining", pace * (ex.number(2 * (1 - _SAMPLE) / _SAMPLE) / self.width)
        )
        is_draining = ex.apply(Op.EQUAL, self.position, ex.number(self._draining))
        return ex.index(ex.choose(is_draining, per_day), move.fixed)

    def _passing(self, other_exits: Expr) -> Expr:
        """Return the people per day who reach the end of each bin, if its ages are as they are in a steady state."""
        hazard = ex.apply(
            Op.MIN, ex.apply(Op.MAX, other_exits * self.width, ex.number(1e-100)), ex.number(100)
        )
        return self.array.load() * (hazard / ex.apply(Op.EXPM1, hazard) / self.width)

    def write_ageing(self, block: BlockBuilder, change: Array, other_exits: Expr) -> None:
        """Add to the state's derivative `change` the stationary form's terms, which age bins without breakpoints.

        Its steady state is that of the true ages. Whoever is in a stage that is not a bin goes to the newest bin.
        """
        state = self.state
        onward = block.store(
            f"{state} ageing", ex.choose(self._is_moving_bin(), self._passing(other_exits))
        ).load()
        block.accumulate(change, onward, "-=")
        block.accumulate(change, onward, "+=", {self.stage: Next(self.stage)})
        is_stray = ex.any_of(
            [ex.apply(Op.EQUAL, self.position, ZERO), ex.apply(Op.GREATER, self.position, self.bins)]
        )
        stray = block.store(
            f"{state} to first bin", ex.choose(is_stray, self.array.load() / self.width)
        ).load()
        block.accumulate(change, stray, "-=")
        block.accumulate(change, stray, "+=", {self.stage: 1})
