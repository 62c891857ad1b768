"""Evaluates and checks all that is fixed before an engine starts, for some runs of one scenario."""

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
from epiloom.compiler.ir.period_arrays import on_arrays
from epiloom.compiler.ir.periods import calendar_months, recurrence
from epiloom.compiler.ir.sparse import is_sparse
from epiloom.compiler.lowering.kernel_ir import Breakpoint, Check, Program
from epiloom.compiler.semantics.overrides import Values
from epiloom.runtime.simulation.run_errors import enforce, failures, warn
from epiloom.runtime.simulation.time_grid import TimeGrid


class ScenarioParams:
    """The expression of each definition in one scenario, and which of them differ from `base` or change in time."""

    def __init__(self, name: str, values: Values, base: Values) -> None:
        self.name, self.values = name, values
        #: The definitions that differ from those of `base`, however indirectly.
        self.changed = self._with_readers(name for name, value in values.items() if value is not base[name])

    def _with_readers(self, names: Iterable[str]) -> frozenset[str]:
        """Return these definitions and all that read them, however indirectly."""
        found, readers = set(names), dict[str, list[str]]()
        for name, value in self.values.items() if found else ():
            for used in value.names:
                readers.setdefault(used, []).append(name)
        pending = list(found)
        while pending:
            more = [name for name in readers.get(pending.pop(), ()) if name not in found]
            found.update(more)
            pending += more
        return frozenset(found)

    @cached_property
    def changing(self) -> frozenset[str]:
        """The definitions that are not fixed for the run."""
        return self._with_readers(name for name, value in self.values.items() if value.own_reads)

    @cached_property
    def sparse(self) -> frozenset[str]:
        """The definitions that are sparse matrices, which are never evaluated whole."""
        return frozenset(name for name, value in self.values.items() if is_sparse(value, self.values))

    @property
    def inlined(self) -> frozenset[tuple[str, Expr]]:
        """The definitions whose expressions become part of a program, with those expressions."""
        return frozenset((name, self.values[name]) for name in self.changing | self.sparse)


@dataclass(frozen=True, eq=False)
class EvaluationCache:
    """A cache of one scenario's evaluated expressions and passed checks, shared between requests.

    An entry is reused only if it depends on no param in `varied`, which are those that the caller has set.
    """

    known: dict[Expr, Array] = field(default_factory=dict)
    passed: set[Check] = field(default_factory=set)
    #: Each `init` of a program, by its place there, as an expression for all the cells of its state.
    inits: dict[tuple[Program, int], Expr] = field(default_factory=dict)
    varied: frozenset[str] = frozenset()

    def is_reusable(self, value: Expr) -> bool:
        """Return whether an expression's value is the same in every request, and so may be cached."""
        is_by_stage = bool(value.axes) and value.axes[0].is_stages
        return not value.reads and not is_by_stage and self.varied.isdisjoint(value.names)


class ScenarioInputs:
    """The numbers of one scenario for some runs. Calling it with an expression returns that expression's value.

    Whatever a scenario leaves alone is evaluated once, by `base`, for all scenarios. `many_runs` says whether the
    whole request has more than one run.
    """

    def __init__(
        self,
        model: Model,
        scenario: ScenarioParams,
        runs: range,
        many_runs: bool,
        base: "ScenarioInputs | None" = None,
        cache: EvaluationCache | None = None,
    ) -> None:
        self.model, self.params, self.runs, self.base = model, scenario, runs, base
        self.many_runs = many_runs
        # A lone run of several does not show which values differ by run.
        self.cache = cache if cache and (len(runs) > 1 or not many_runs) else EvaluationCache()
        self.grid: TimeGrid | None = None
        #: The people to start from in place of the `init`s, by state, with shape (run, *axes and stages as stored).
        self.start: dict[str, Array] | None = None
        #: With `start`, the people whom each `FLOW` node counts in the step before the first, by run.
        self.previous_moves: dict[Expr, Array] = {}
        self.evaluate = Evaluator(scenario.values, self._leaf, slice(runs.start, runs.stop))
        self._passed: set[Check] = set()
        #: Where failures are tolerated, which runs have failed a check.
        self.failed: NDArray[np.bool_] | None = None

    def _leaf(self, value: Expr) -> Array | None:
        """Return a shared or cached definition, or the start time. None leaves the node to the evaluator."""
        if value.op is Op.NAME and (self._is_shared(value) or self._is_cached(value)):
            return self(value)
        if value.op in (Op.TIME, Op.CLOCK):
            assert self.grid is not None
            return np.full((1, 1), self.grid.start + self.grid.time_tolerance * (value.op is Op.CLOCK))
        return None

    def _is_shared(self, value: Expr) -> bool:
        """Return whether an expression has the same value here as in the base case."""
        return self.base is not None and self.params.changed.isdisjoint(value.names)

    def _is_cached(self, value: Expr) -> bool:
        """Return whether an earlier request has evaluated this expression, and its value can be reused."""
        return value in self.cache.known and self.cache.is_reusable(value)

    def __call__(self, value: Expr) -> Array:
        """Return an expression's value, with shape (run or 1, 1, *axes). What changes in time is read at the start."""
        if self._is_cached(value):
            return self.cache.known[value]
        array = self.base(value) if self.base and self._is_shared(value) else self.evaluate(value)
        if len(array) == 1 and self.cache.is_reusable(value) and np.isfinite(array).all():
            self.cache.known[value] = array
        return array

    def situation(self, run: int, _row: int = 0, is_by_run: bool = True) -> list[str]:
        """Return the phrases that name this scenario and a run in a message, where there are several."""
        is_named = self.base is not None and len(self.model.scenarios) > 1
        scenario = [f"in scenario `{self.params.name}`"] * is_named
        return scenario + [f"in run {self.runs[run]}"] * (self.many_runs and is_by_run)

    def situation_at_output(self, run: int, row: int) -> list[str]:
        """Return the phrases that name an output time, this scenario and a run in a message."""
        assert self.grid is not None
        when = [f"at {self.grid.describe(self.grid.output_times[row])}"] if self.grid.timeline else []
        return when + self.situation(run)

    def mark_failed(self, failing: NDArray[np.bool_]) -> None:
        """Where failures are tolerated, mark each run for which a mask of shape (run or 1, ...) is true anywhere."""
        if self.failed is not None:
            self.failed |= failing.reshape(len(failing), -1).any(axis=1)

    def check(self, checks: Iterable[Check]) -> None:
        """Raise one error for all the checks that fail; or, where failures are tolerated, mark the runs that fail."""
        errors, cache = DiagnosticCollector(), self.cache
        for check in checks:
            if check in cache.passed and cache.varied.isdisjoint(check.value.names):
                continue
            inputs = self.base if self.base and self._is_shared(check.value) else self
            is_by_run = len(self(check.value)) > 1
            if check in inputs._passed or not (failing := failures(check, inputs.evaluate)).any():
                inputs._passed.add(check)
                if not is_by_run and self.cache.is_reusable(check.value):
                    self.cache.passed.add(check)
            elif self.failed is not None and check.key != "before-start":
                self.mark_failed(failing)
            else:
                with errors.recover():
                    enforce(
                        check, inputs.evaluate, partial(inputs.situation, is_by_run=is_by_run), self.model
                    )
        errors.raise_errors()

    def stage_counts(self, dwell_tables: Iterable[Expr]) -> dict[Axis, int]:
        """Return how many stages each dwell time needs, which is the most that any of the runs needs."""
        counts: dict[Axis, int] = {}
        for dwell in dwell_tables:
            with np.errstate(all="ignore"):
                arguments = self.evaluate.dwell_arguments(dwell)
                if self.failed is not None and len(arguments[0]) > 1:
                    arguments = [argument[~self.failed] for argument in arguments]
                count = chain_length(dwell.dwell_table, arguments) if len(arguments[0]) else 4
            limits.DWELL_TABLE.check(count, dwell.span)
            axis, chains = dwell.axes[0], max(len(dwell.dwell_table.entries), 1)
            counts[axis] = max(int(count) * chains, counts.get(axis, 1))
        return counts

    def breakpoints(self, program: Program) -> Array:
        """Return the breakpoints in days, unsorted, with shape (run or 1, breakpoint).

        Those outside the run are infinity.
        """
        assert self.grid is not None
        grid = self.grid
        parts = [self._breakpoint_times(point, grid) for point in program.breaks]
        parts += [grid.knots(series.series)[np.newaxis] for series in program.series.values()]
        if not parts:
            return np.zeros((1, 0))
        runs = max(map(len, parts))
        spread = (np.broadcast_to(part, (runs, part.shape[1])) for part in parts)
        times = np.concatenate([np.zeros((runs, 0)), *spread], axis=1)
        is_inside = (times > grid.start) & (times <= grid.output_times[-1] + grid.time_tolerance)
        return np.where(is_inside, times, np.inf)[:, is_inside.any(axis=0)]

    def delays(self, program: Program) -> Array:
        """Return the lengths of the delays in days, one for each of their cells, with shape (run or 1, delay)."""
        parts = [self(delay) for delay in program.delays]
        if not parts:
            return np.zeros((1, 0))
        runs = max(map(len, parts))
        flat = (np.broadcast_to(part.reshape(len(part), -1), (runs, part[0].size)) for part in parts)
        return np.concatenate([np.zeros((runs, 0)), *flat], axis=1)

    def jump_times(self, program: Program) -> Iterator[tuple[Span, Array]]:
        """Yield each place in the spec that makes something jump, with the times of its jumps in the first run."""
        assert self.grid is not None
        for point in program.breaks:
            if point.span is not None and point.is_delayed:
                yield point.span, self._breakpoint_times(point, self.grid)[0]
        for series in program.series.values():
            if series.span is not None and not (series.series.is_joined or series.series.is_at_end):
                yield series.span, series.series.knots

    def _breakpoint_times(self, point: Breakpoint, grid: TimeGrid) -> Array:
        """Return the times of a single or a repeating breakpoint, with shape (run or 1, time)."""
        if point.period is None:
            times = self(point.time)
            return times.reshape(len(times), -1)
        axes = ex.union(point.time.axes, point.period.axes)
        both = np.broadcast_arrays(
            *(aligned(self(part), part.axes, axes) for part in (point.time, point.period))
        )
        time, period = (part.reshape(len(part), -1, 1) for part in both)
        with np.errstate(all="ignore"):
            # A calendar period's times stray from the multiples of its mean length, so one more is taken at each end.
            spare = bool(calendar_months(point.period))
            first = np.floor((grid.start - time) / period) - spare
            first = first if point.both_ways else np.maximum(first, 0)
            counts = (grid.output_times[-1] - time) / period - first + 2 + spare
            count = max(0, np.max(counts, initial=0, where=np.isfinite(counts)))
            limits.BREAKPOINTS.check(count * time.shape[1], point.span)
            turns = first + np.arange(int(count))
            times = on_arrays(recurrence, time, point.period, turns) if spare else time + turns * period
            return times.reshape(len(time), -1)

    def starting_people(self, program: Program) -> dict[str, Array]:
        """Return the initial people of each state that has an `init`, with shape (run or 1, *axes), or else `start`.

        For a random engine they are rounded to whole people, with a warning if that empties a state.
        """
        people = dict(self.start or {})
        for place, (cells, value) in enumerate(() if self.start else program.inits):
            if (key := (program, place)) not in self.cache.inits:
                axes = self.model.states[cells.state].axes
                self.cache.inits[key] = ex.repeat(ex.choose(ex.in_domain(dict(cells.chosen)), value), axes)
            in_cells = self.cache.inits[key]
            people[cells.state] = people.get(cells.state, 0) + np.maximum(self(in_cells)[:, 0], 0)
        if not ENGINES[program.engine].is_random or not people:
            return people
        rounded = _whole_people(people)
        for init in self.model.inits:
            state = init.cells.state
            wanted, given = (x.reshape(len(x), -1).sum(axis=1) for x in (people[state], rounded[state]))
            if (lost := np.where(given == 0, wanted, 0).max()) > 0:
                warning = diagnostic(
                    "rounded-away", init.span, state=state, people=lost, engine=program.engine
                )
                warn(warning, self.model)
        return rounded

    def check_series(self, program: Program) -> None:
        """Raise an error if a time series from a file does not cover the run."""
        assert self.grid is not None
        grid, tolerance = self.grid, self.grid.time_tolerance
        for series in program.spans:
            covers, file = series.series.covers, series.series.file
            if covers and (covers[0] > grid.start + tolerance or covers[1] < grid.end - tolerance):
                covered = " to ".join(map(grid.describe, covers))
                run = " to ".join(map(grid.describe, (grid.start, grid.end)))
                raise make_error("outside-series", series.span, file=file, covers=covered, run=run)

    @cached_property
    def timeline_values(self) -> dict[str, float]:
        """The `start`, `end`, `step` and `report` that the spec gives, in days. Each must be one fixed number."""
        timeline, numbers = self.model.timeline, {}
        for name in ("start", "end", "step", "report") if timeline else ():
            value: Expr | None = getattr(timeline, name)
            if value is None:
                continue
            role = {"step": "`step`", "report": "`report every`"}.get(name, "`time`")
            if value.own_reads or not self.params.changing.isdisjoint(value.names):
                raise make_error("not-fixed", value.span, role=role, text=value.span and value.span.brief())
            # Only finite values are cached.
            if not self._is_cached(value):
                enforce(Check(value, value.span), self.evaluate, self.situation)
            values = self(value)
            if values.size > 1 and (values != values.flat[0]).any():
                raise make_error("time-varies", value.span, role=role)
            numbers[name] = float(values.flat[0])
        return numbers


def _whole_people(people: Mapping[str, Array]) -> dict[str, Array]:
    """Return each state's people rounded to whole numbers, by the largest remainder method.

    It keeps first the total of all states, and then the total of each.
    """
    runs = max(map(len, people.values()))
    flat = [np.broadcast_to(each, (runs, *each.shape[1:])).reshape(runs, -1) for each in people.values()]
    sums = np.stack([np.add.accumulate(each, axis=1)[:, -1] for each in flat], axis=1)
    totals = _apportioned(sums, np.floor(np.add.accumulate(sums, axis=1)[:, -1] + 0.5))
    return {
        name: _apportioned(cells, totals[:, place]).reshape(runs, *people[name].shape[1:])
        for place, (name, cells) in enumerate(zip(people, flat, strict=True))
    }


def _apportioned(parts: Array, totals: Array) -> Array:
    """Return each row of `parts` rounded to whole numbers that add up to its total, by largest remainders."""
    below = np.floor(parts)
    order = np.argsort(np.argsort(below - parts, axis=1, kind="stable"), axis=1)
    return below + (order < (totals - below.sum(axis=1))[:, np.newaxis])
