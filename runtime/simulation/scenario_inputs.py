"""A case is one scenario's params, worked out for some runs: all that is fixed before an engine starts."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import DiagnosticCollector, diagnostic, make_error
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.dwell_times import chain_length
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.evaluate import Array, Evaluator, aligned
from epiloom.compiler.ir.expr import Axis, Expr, Op
from epiloom.compiler.ir.model import Model
from epiloom.compiler.lowering.kernel_ir import Breakpoint, Check, Program
from epiloom.compiler.semantics.overrides import Values
from epiloom.runtime.simulation.run_errors import enforce, failures, warn
from epiloom.runtime.simulation.time_grid import TimeGrid


@dataclass(frozen=True, eq=False)
class ScenarioParams:
    """A scenario's definitions. `changed` are those that differ from the run's base, however indirectly."""

    name: str
    values: Values
    changed: frozenset[str]
    #: The definitions that are not fixed for the run.
    changing: frozenset[str]


def scenario_params(name: str, values: Values, base: Values) -> ScenarioParams:
    changed, changing, done = set[str](), set[str](), set[str]()
    pending = list(values)
    while pending:
        each = pending[-1]
        waiting = [used for used in values[each].names if used not in done]
        pending += waiting
        if not waiting and pending.pop() not in done:
            done.add(each)
            value = values[each]
            if value is not base[each] or not changed.isdisjoint(value.names):
                changed.add(each)
            if value.own_reads or not changing.isdisjoint(value.names):
                changing.add(each)
    return ScenarioParams(name, values, frozenset(changed), frozenset(changing))


@dataclass(frozen=True, eq=False)
class EvaluationCache:
    """What earlier requests worked out for a scenario. It serves what the caller's params, `varied`, leave alone."""

    known: dict[Expr, Array] = field(default_factory=dict)
    passed: set[Check] = field(default_factory=set)
    varied: frozenset[str] = frozenset()

    def serves(self, value: Expr) -> bool:
        is_by_stage = bool(value.axes) and value.axes[0].is_stages
        return not value.reads and not is_by_stage and self.varied.isdisjoint(value.names)


class ScenarioInputs:
    """Whatever a scenario leaves alone is worked out once, by `base`, for all scenarios."""

    def __init__(
        self,
        model: Model,
        scenario: ScenarioParams,
        runs: range,
        many_runs: bool,
        base: "ScenarioInputs | None" = None,
        memory: EvaluationCache | None = None,
    ) -> None:
        self.model, self.scenario, self.runs, self.base = model, scenario, runs, base
        self.many_runs = many_runs
        # A lone run of several does not show which values differ by run.
        self.memory = memory if memory and (len(runs) > 1 or not many_runs) else EvaluationCache()
        self.grid: TimeGrid | None = None
        self.evaluate = Evaluator(scenario.values, self._leaf, slice(runs.start, runs.stop))
        self._passed: set[Check] = set()
        #: Where faults are tolerated, the runs that have met one.
        self.faulty: NDArray[np.bool_] | None = None

    def _leaf(self, value: Expr) -> Array | None:
        if value.op is Op.NAME and (self._is_shared(value) or self._is_remembered(value)):
            return self(value)
        if value.op in (Op.TIME, Op.CLOCK):
            assert self.grid is not None
            return np.full((1, 1), self.grid.start + self.grid.time_tolerance * (value.op is Op.CLOCK))
        return None

    def _is_shared(self, value: Expr) -> bool:
        return self.base is not None and self.scenario.changed.isdisjoint(value.names)

    def _is_remembered(self, value: Expr) -> bool:
        return self.memory.serves(value) and value in self.memory.known

    def __call__(self, value: Expr) -> Array:
        """By run and then by the axes. What changes in time is read at the start."""
        if self._is_remembered(value):
            return self.memory.known[value]
        array = self.base(value) if self.base and self._is_shared(value) else self.evaluate(value)
        if len(array) == 1 and self.memory.serves(value) and np.isfinite(array).all():
            self.memory.known[value] = array
        return array

    def situation(self, run: int, _row: int = 0, is_by_run: bool = True) -> list[str]:
        is_named = self.base is not None and len(self.model.scenarios) > 1
        scenario = [f"in scenario `{self.scenario.name}`"] * is_named
        return scenario + [f"in run {self.runs[run]}"] * (self.many_runs and is_by_run)

    def check(self, checks: Iterable[Check]) -> None:
        """Raises one error for all that fail; or where faults are tolerated, marks the runs."""
        findings = DiagnosticCollector()
        for check in checks:
            if check in self.memory.passed and self.memory.serves(check.value):
                continue
            case = self.base if self.base and self._is_shared(check.value) else self
            is_by_run = len(self(check.value)) > 1
            if check in case._passed or not (failed := failures(check, case.evaluate)).any():
                case._passed.add(check)
                if not is_by_run and self.memory.serves(check.value):
                    self.memory.passed.add(check)
            elif self.faulty is not None and check.key != "before-start":
                self.faulty |= failed.reshape(len(failed), -1).any(axis=1)
            else:
                with findings.recover():
                    enforce(check, case.evaluate, partial(case.situation, is_by_run=is_by_run), self.model)
        findings.raise_errors()

    def stage_counts(self, program: Program) -> dict[Axis, int]:
        counts: dict[Axis, int] = {}
        for stay in program.stays:
            with np.errstate(all="ignore"):
                arguments = self.evaluate.dwell_arguments(stay)
                if self.faulty is not None and len(arguments[0]) > 1:
                    arguments = [argument[~self.faulty] for argument in arguments]
                count = chain_length(stay.dwell_table, arguments) if len(arguments[0]) else 4
            limits.DWELL_TABLE.check(count, stay.span)
            counts[stay.axes[0]] = max(
                int(count) * max(len(stay.dwell_table.entries), 1), counts.get(stay.axes[0], 1)
            )
        return counts

    def breaks(self, program: Program) -> Array:
        """By run, in no order. Those outside the run are infinity."""
        assert self.grid is not None
        grid = self.grid
        parts = [self._moments(moment, grid) for moment in program.breaks]
        parts += [grid.knots(series.series)[np.newaxis] for series in program.series.values()]
        runs = max((len(part) for part in parts), default=1)
        spread = (np.broadcast_to(part, (runs, part.shape[1])) for part in parts)
        times = np.concatenate([np.zeros((runs, 0)), *spread], axis=1)
        within = (times > grid.start) & (times <= grid.output_times[-1] + grid.time_tolerance)
        return np.where(within, times, np.inf)[:, within.any(axis=0)]

    def jumps(self, program: Program) -> Iterator[tuple[Span, Array]]:
        """The times at which something jumps in the first run, with the place that names them."""
        assert self.grid is not None
        for moment in program.breaks:
            if moment.span is not None and moment.is_delayed:
                yield moment.span, self._moments(moment, self.grid)[0]
        for series in program.series.values():
            if series.span is not None and not (series.series.is_joined or series.series.is_at_end):
                yield series.span, series.series.knots

    def _moments(self, moment: Breakpoint, grid: TimeGrid) -> Array:
        if moment.period is None:
            times = self(moment.time)
            return times.reshape(len(times), -1)
        axes = ex.union(moment.time.axes, moment.period.axes)
        both = np.broadcast_arrays(
            *(aligned(self(part), part.axes, axes) for part in (moment.time, moment.period))
        )
        time, period = (part.reshape(len(part), -1, 1) for part in both)
        with np.errstate(all="ignore"):
            first = np.floor((grid.start - time) / period)
            first = first if moment.both_ways else np.maximum(first, 0)
            counts = (grid.output_times[-1] - time) / period - first + 2
            count = max(0, np.max(counts, initial=0, where=np.isfinite(counts)))
            limits.BREAKPOINTS.check(count * time.shape[1], moment.span)
            return (time + (first + np.arange(int(count))) * period).reshape(len(time), -1)

    def starting_people(self, program: Program) -> dict[str, Array]:
        """For every state, by run and then by its axes."""
        people: dict[str, Array] = {}
        for cells, value in program.inits:
            axes = self.model.states[cells.state].axes
            there = ex.repeat(ex.choose(ex.in_domain(dict(cells.chosen)), value), axes)
            people[cells.state] = people.get(cells.state, 0) + np.maximum(self(there)[:, 0], 0)
        if not ENGINES[program.engine].is_random or not people:
            return people
        rounded = _whole(people)
        for init in self.model.inits:
            state = init.cells.state
            wanted, given = (
                each[state].reshape(len(each[state]), -1).sum(axis=1) for each in (people, rounded)
            )
            if (lost := np.where(given == 0, wanted, 0).max()) > 0:
                warn(
                    diagnostic("rounded-away", init.span, state=state, people=lost, engine=program.engine),
                    self.model,
                )
        return rounded

    def check_series(self, program: Program) -> None:
        assert self.grid is not None
        grid = self.grid
        for series in program.spans:
            covers = series.series.covers
            if covers and (
                covers[0] > grid.start + grid.time_tolerance or covers[1] < grid.end - grid.time_tolerance
            ):
                spans = (" to ".join(map(grid.describe, span)) for span in (covers, (grid.start, grid.end)))
                raise make_error(
                    "outside-series",
                    series.span,
                    file=series.series.file,
                    covers=next(spans),
                    run=next(spans),
                )

    @cached_property
    def timeline_values(self) -> dict[str, float]:
        timeline, given = self.model.timeline, {}
        for name in ("start", "end", "step", "report") if timeline else ():
            written: Expr | None = getattr(timeline, name)
            if written is None:
                continue
            role = {"step": "`step`", "report": "`report every`"}.get(name, "`time`")
            if written.own_reads or not self.scenario.changing.isdisjoint(written.names):
                raise make_error(
                    "not-fixed", written.span, role=role, text=written.span and written.span.brief()
                )
            enforce(Check(written, written.span), self.evaluate, self.situation)
            values = self(written)
            if (values != values.flat[0]).any():
                raise make_error("time-varies", written.span, role=role)
            given[name] = float(values.flat[0])
        return given


def _whole(people: Mapping[str, Array]) -> dict[str, Array]:
    """Whole people, keeping first the total of all and then that of each state, by largest remainders."""
    runs = max(map(len, people.values()))
    flat = [np.broadcast_to(each, (runs, *each.shape[1:])).reshape(runs, -1) for each in people.values()]
    sums = np.stack([np.add.accumulate(each, axis=1)[:, -1] for each in flat], axis=1)
    totals = _apportioned(sums, np.floor(np.add.accumulate(sums, axis=1)[:, -1] + 0.5))
    return {
        name: _apportioned(cells, totals[:, place]).reshape(runs, *people[name].shape[1:])
        for place, (name, cells) in enumerate(zip(people, flat, strict=True))
    }


def _apportioned(parts: Array, totals: Array) -> Array:
    below = np.floor(parts)
    order = np.argsort(np.argsort(below - parts, axis=1, kind="stable"), axis=1)
    return below + (order < (totals - below.sum(axis=1))[:, np.newaxis])
