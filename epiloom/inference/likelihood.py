"""The log-likelihood of a spec's observations, for whole batches of runs.

It has two stages. `record` runs the model, and keeps only the states and totals that the observations read. `score`
evaluates the rest from those records, so a param that only the observations read needs no new run.
"""

import copy
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common.diagnostics import Diagnostic, EpiloomError, diagnostic, listing, make_error
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.densities import PURE_ARGUMENTS, likelihood_arguments
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.evaluate import Array, Evaluator, aligned
from epiloom.compiler.ir.expr import Dependence, Expr, Op
from epiloom.compiler.ir.model import Observation
from epiloom.compiler.lowering.kernel_ir import Check
from epiloom.compiler.lowering.time_dependence import TimeDependence
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import Values, apply_overrides, upstream
from epiloom.inference.argument_lints import impulse_lints, jump_lints, series_lints
from epiloom.inference.observations import Observed, align_rows, clock_value, describe_period
from epiloom.inference.period_lints import period_lints
from epiloom.inference.row_series import RowSeries
from epiloom.inference.value_lints import value_lints
from epiloom.runtime.simulation.driver import Simulation
from epiloom.runtime.simulation.programs import Programs
from epiloom.runtime.simulation.request import Request, make_request
from epiloom.runtime.simulation.request_warnings import request_warnings
from epiloom.runtime.simulation.run_errors import enforce, warn_all

Params = Mapping[str, Expr]
_RUNNING = Dependence.PEOPLE | Dependence.TOTAL
_IN_TIME = Dependence.TIME | Dependence.BREAKPOINTS
#: The nodes whose values only a run can give.
_RECORDED = (Op.STATE, Op.REPRODUCTION, Op.SWITCH, Op.FLOW, Op.TOTAL, Op.RANDOM, Op.DELAY, Op.RECENT)


def fit_request(spec: CheckedModel, scenario: str | None, engine: str | None, **options: Any) -> Request:
    """Return the request for a likelihood or a fit. `options` are the other arguments of `make_request`.

    The spec must have observations, and the request one scenario.
    """
    if not spec.observations:
        raise make_error("fit-no-data", None)
    request = make_request(spec, scenario, engine, **options)
    if len(request.scenarios) > 1:
        raise make_error("fit-scenario", None, names=listing(request.scenarios))
    return replace(request, keep=(), tolerate_failures=True, is_filtered=bool(spec.definitions_of("random")))


class Likelihood:
    """The likelihood of a spec's observations under one request.

    A *record* is a flat array of what one run contributes: each recorded expression at each of `times`. The
    `params` of each method are added to the request's, and must not change in time.
    """

    def __init__(self, programs: Programs, request: Request) -> None:
        self.programs, self.spec, self.request = programs, programs.model, request
        assert self.spec.timeline is not None
        self.timeline, self.values = self.spec.timeline, self.values_with({})
        #: Each expression that a run records, and its name among the results.
        self.parts: dict[Expr, str] = {}
        #: Each `read(...)` of a series in the arguments, and the name of the `STORED` node that stands for it.
        self._reads: dict[Expr, str] = {}
        #: Each observation's arguments, in which a `STORED` node stands for a record or a series.
        self.arguments: dict[str, list[Expr]] = {}
        timing = TimeDependence(self.values)
        for name, observation in self.spec.observations.items():
            written = likelihood_arguments(observation.likelihood)
            self.arguments[name] = [timing.prepare(self._split(value)).at(value.span) for value in written]
        self.request = replace(request, extra={name: part for part, name in self.parts.items()})
        self._check_timing()
        plain = Simulation(programs, self.request)
        self.grid, (self.program,) = plain.grid, plain.groups
        self.observed = {name: self._observed(o) for name, o in self.spec.observations.items()}
        #: The values of the series that each observation's arguments read, by the names of their `STORED` nodes.
        self.series = {name: self._series_of(rows) for name, rows in self.observed.items()}
        self.times = np.unique(np.hstack([t for o in self.observed.values() for t in (o.begins, o.ends)]))
        self.request = replace(self.request, times=self.times)
        sizes = [len(self.times) * ex.cell_count(part.axes) for part in self.parts]
        self._starts = dict(zip(self.parts.values(), np.cumsum([0, *sizes]), strict=False))
        self.record_size = sum(sizes)

    def with_params(self, request: Request) -> "Likelihood":
        """Return the likelihood of a request that has only other numbers for the same params, not in the `timing`."""
        twin = copy.copy(self)
        twin.request = replace(self.request, params=request.params, runs=request.runs)
        twin.values = twin.values_with({})
        return twin

    @property
    def is_random(self) -> bool:
        """Whether runs with the same params differ, so that only a particle filter can give the likelihood."""
        return bool(
            self.program.samplers or (ENGINES[self.request.engine].is_gillespie and self.program.states)
        )

    def require_deterministic(self, method: str) -> None:
        """Raise an error if the model is random. `method` names what would take one of its runs for the only one."""
        if self.is_random and ENGINES[self.request.engine].is_random:
            setting = self.spec.scope.setting("engine") if self.request.engine == self.spec.engine else None
            raise make_error(
                "fit-engine", setting.span if setting else None, method=method, engine=self.request.engine
            )
        for name, definition in self.spec.definitions_of("random").items() if self.is_random else ():
            raise make_error("fit-random-input", definition.span, method=method, name=name)

    def diagnostics(self) -> list[Diagnostic]:
        """Return the warnings and notes about the data, apart from those that the spec accepts."""
        warnings: list[Diagnostic] = []
        for name, (of_rows, of_series) in self._data_lints.items():
            warnings += [*of_rows, *jump_lints(self.observed[name], self.values, self.arguments[name])]
            warnings += [*impulse_lints(self.observed[name], self.spec, self.values), *of_series]
        if ENGINES[self.spec.engine].is_random and not ENGINES[self.request.engine].is_random:
            setting = self.spec.scope.setting("engine")
            engines = {"own": self.spec.engine, "engine": self.request.engine}
            warnings.append(diagnostic("fit-other-engine", setting.span if setting else None, "", **engines))
        return [warning for warning in dict.fromkeys(warnings) if not self.spec.accepts(warning)]

    @cached_property
    def _data_lints(self) -> dict[str, tuple[list[Diagnostic], list[Diagnostic]]]:
        """The warnings about each observation's rows, and about its series, which no param's number changes."""
        lints = {}
        for name, observed in self.observed.items():
            if observed.observation.target:
                continue
            stored = {node.name for node in self._nodes(name) if node.op is Op.STORED}
            parts = [part for part, record in self.parts.items() if record in stored]
            has_total = any(self._dependence(part) & Dependence.TOTAL for part in parts)
            of_rows = [*period_lints(observed, is_prevalence=bool(parts) and not has_total)]
            of_rows += value_lints(observed, len(parts) == 1 and self._is_total(parts[0]))
            lints[name] = (
                of_rows,
                [w for series in self._row_series(observed).values() for w in series_lints(series)],
            )
        return lints

    def warn(self) -> None:
        """Issue the warnings about the request, the data and the step."""
        warn_all([*request_warnings(self.spec, self.request), *self.diagnostics()], self.spec)
        # Runs that tolerate failures are silent, so one that does not gives the warnings about the step.
        with suppress(EpiloomError):
            strict = self.simulation({}, self.request.runs, tolerate_failures=False)
            strict.checked_inputs(self.program, range(1))

    def _nodes(self, name: str) -> Iterator[Expr]:
        """Iterate over every node in the arguments of the observation with this name."""
        return (node for value in self.arguments[name] for node in value.walk())

    def _dependence(self, value: Expr) -> Dependence:
        """Return what an expression depends on, directly or through the definitions that it names."""
        reads = value.own_reads
        for name in upstream(self.values, [value]):
            reads |= self.values[name].own_reads
        return reads

    def _is_total(self, value: Expr) -> bool:
        """Return whether an expression can be taken for a running total.

        It can if every state, flow and subtraction in it, or in the definitions that it names, is inside a
        `total(...)`.
        """
        if value.op is Op.NAME:
            return self._is_total(self.values[value.name])
        if value.op in (Op.STATE, Op.REPRODUCTION, Op.FLOW, Op.SUBTRACT):
            return False
        return value.op is Op.TOTAL or all(map(self._is_total, value.args))

    def values_with(self, params: Params) -> Values:
        """Return each definition's expression after the request's params, these params and the scenario's overrides."""
        base = apply_overrides(self.spec, {**self.request.params, **params}.items())
        return apply_overrides(self.spec, self.spec.scenarios[self.request.scenarios[0]].overrides, base)

    def _split(self, value: Expr) -> Expr:
        """Return the expression with a `STORED` node in place of each series and each part that a run must record.

        Those series and parts are also registered. Each state, flow and `total` is recorded, as is the running
        total behind a `new`. A larger part is recorded whole if it reads the run, but neither the time nor an
        estimated param. What remains can be evaluated from a record without another run.
        """
        names, reads = upstream(self.values, [value]), self._dependence(value)
        if not names.isdisjoint(self.spec.equations):
            # Only a run knows a param that `such that` sets.
            if value.op in (Op.NAME, Op.TOTAL) and not reads & (Dependence.OUTPUT_TIMES | _IN_TIME):
                return self._recorded_node(value)
            reads |= Dependence.STATE
        if not reads & (_RUNNING | Dependence.BREAKPOINTS):
            return value
        if value.op is Op.READ:
            name = self._reads.setdefault(value, f"series {len(self._reads) + 1}")
            return Expr(Op.STORED, (), value.axes, name, value.value_type, value.span, Dependence.STATE)
        if value.op is Op.NEW:
            return value.with_args([self._recorded_node(ex.apply(Op.TOTAL, value.args[0], span=value.span))])
        if value.op is Op.PEAK and not self._dependence(value.args[0]) & Dependence.OUTPUT_TIMES:
            # Only the engine sees the values between the rows.
            return self._recorded_node(value)
        if value.op in _RECORDED or (
            not reads & (Dependence.OUTPUT_TIMES | _IN_TIME) and names.isdisjoint(self.spec.estimated)
        ):
            return self._recorded_node(value)
        return self._split(self.values[value.name]) if value.op is Op.NAME else value.map(self._split)

    def _recorded_node(self, part: Expr) -> Expr:
        """Register an expression to be recorded in each run, and return the `STORED` node that stands for it."""
        name = self.parts.setdefault(part, f"observed {len(self.parts) + 1}")
        return Expr(Op.STORED, (), part.axes, name, part.value_type, part.span, Dependence.STATE)

    @property
    def timing(self) -> list[tuple[str, Expr]]:
        """The start, end, step, `report every` and each `covering` that the spec gives, after their names."""
        timeline = self.timeline
        roles = [("`time`", timeline.start), ("`time`", timeline.end), ("`step`", timeline.step)]
        roles += [("`report every`", timeline.report)]
        roles += [("`covering`", observation.covering) for observation in self.spec.observations.values()]
        return [(role, value) for role, value in roles if value is not None]

    def _check_timing(self) -> None:
        """Raise an error if any of the `timing` depends on an estimated param."""
        for role, value in self.timing:
            if names := upstream(self.values, [value]) & set(self.spec.estimated):
                raise make_error("fit-timing", value.span, role=role, name=min(names))

    def _duration(self, value: Expr, role: str) -> float:
        """Evaluate a duration in days, which must be positive and the same in every run. `role` names it in errors."""
        evaluate = Evaluator(self.values)
        fixed = TimeDependence(self.values).fixed(value, role)
        enforce(Check(fixed, value.span, 1e-300, role=role, bounds="above 0"), evaluate, lambda *_: [])
        if np.ptp(evaluate(fixed)):
            raise make_error("time-varies", value.span, role=role)
        return float(evaluate(fixed).flat[0])

    def _observed(self, observation: Observation) -> Observed:
        """Return an observation's rows, aligned with the time of the run."""
        grid, timeline = self.grid, self.timeline
        covering = self._duration(observation.covering, "`covering`") if observation.covering else None
        default = max(timeline.unit.scale, grid.step)
        report = self._duration(timeline.report, "`report every`") if timeline.report else default
        is_incidence = any(node.op is Op.NEW for node in self._nodes(observation.name))
        return align_rows(observation, grid, covering, report, is_incidence)

    def _row_series(self, observed: Observed) -> dict[str, RowSeries]:
        """Return the series that an observation's arguments read, by the names of their `STORED` nodes."""
        stored = {node.name for node in self._nodes(observed.observation.name) if node.op is Op.STORED}
        return {name: RowSeries(read, observed) for read, name in self._reads.items() if name in stored}

    def _series_of(self, observed: Observed) -> dict[str, Array]:
        """Return the value of each series in an observation's arguments, with shape (1, row, *axes).

        A series that does not cover the rows is an error.
        """
        tolerance, values = self.grid.time_tolerance, {}
        for name, use in self._row_series(observed).items():
            file, covers, period = use.series.file, use.series.covers, use.times[observed.filled]
            if covers and (covers[0] > period[0] + tolerance or covers[1] < period[-1] - tolerance):
                covered, wanted = describe_period(self.grid, covers), describe_period(self.grid, period)
                raise make_error("outside-series", use.read.span, file=file, covers=covered, run=wanted)
            values[name] = use.values()
        return values

    @property
    def run_reads(self) -> set[str]:
        """The names of the definitions on which the records depend. Changing one needs a new run."""
        program = self.program
        if self.spec.equations or self.spec.looks_past_end:
            # These read params that the program itself does not.
            return upstream(self.values, self.spec.expressions()) | self.spec.equations.keys()
        values = [*program.fixed.values(), *program.dwell_tables, *(value for _, value in program.inits)]
        values += [check.value for check in program.checks] + [result.value for result in program.results]
        values += [part for jump in program.breaks for part in (jump.time, jump.period) if part is not None]
        return upstream(self.values, values) if self.parts else set()

    @property
    def score_reads(self) -> set[str]:
        """The names of the definitions that are read when the records are scored."""
        return upstream(self.values, (value for values in self.arguments.values() for value in values))

    def simulation(self, params: Params, runs: int, tolerate_failures: bool = True) -> Simulation:
        """Return a simulation of this many runs with these params.

        If `tolerate_failures`, a failed run gives NaN and no error.
        """
        request = replace(self.request, runs=runs, tolerate_failures=tolerate_failures)
        return Simulation(self.programs, replace(request, params={**request.params, **params}))

    def record(self, simulation: Simulation, runs: range) -> Array:
        """Run the model, and return the records with shape (run, record_size). That of a failed run is NaN."""
        if not self.parts:
            return np.zeros((len(runs), 0))
        (program,) = simulation.groups
        try:
            values = simulation.run_chunk(program, runs).values
        except EpiloomError:
            # Some errors, such as a dwell time too long to store, stop a whole batch, so each run is tried alone.
            # An error that stops every run is raised.
            if len(runs) == 1:
                raise
            records, errors = np.full((len(runs), self.record_size), np.nan), 0
            for index in range(len(runs)):
                try:
                    records[index] = self.record(simulation, runs[index : index + 1])
                except EpiloomError:
                    errors += 1
            if errors == len(runs):
                raise
            return records
        return np.concatenate([values[name].reshape(len(runs), -1) for name in self.parts.values()], axis=1)

    def record_places(self, stored: Expr, times: Array) -> NDArray[np.int64]:
        """Return the places in a record of a `STORED` node's values at these times, with shape (time, *axes)."""
        cells = np.arange(ex.cell_count(stored.axes)).reshape([axis.size for axis in stored.axes])
        return np.add.outer(
            self._starts[stored.name] + cells.size * np.searchsorted(self.times, times), cells
        )

    def evaluator(
        self, observed: Observed, values: Values, records: Array, first: int = 0, rows: Any = slice(None)
    ) -> Evaluator:
        """Return an evaluator of an observation's arguments at its `rows`, which reads the runs from `records`.

        `first` is the number of the first record's run.
        """
        begins, ends = observed.begins[rows], observed.ends[rows]
        series = self.series[observed.observation.name]

        def recorded(stored: Expr, times: Array) -> Array:
            """Return the recorded values of a `STORED` node at these times, with shape (run, time, *axes)."""
            return records[:, self.record_places(stored, times)]

        def leaf(value: Expr) -> Array | None:
            """Return the value of a time, a series, a record or a `new` at each row, or None for any other node."""
            if value.op is Op.STORED and value.name in series:
                return series[value.name][:, rows]
            if value.op is Op.NEW:
                before, after = (recorded(value.args[0], t) for t in (begins, ends))
                # Between the solver's steps a running total can dip by its tolerance, although nobody moves back.
                settings, change = self.request.settings, after - before
                dip = (not self.grid.is_fixed_step) * 10 * (settings.atol + settings.rtol * np.abs(after))
                return np.where((change < 0) & (change > -dip), 0, change)
            return recorded(value, ends) if value.op is Op.STORED else clock_value(value, ends, self.grid)

        return Evaluator(values, leaf, slice(first, first + len(records)))

    def evaluate_arguments(
        self, params: Params, records: Array, first: int = 0
    ) -> Iterator[tuple[Observed, list[Array]]]:
        """Yield each observation with its distribution's arguments, in the unit of its data.

        Each argument broadcasts to shape (run, row, *axes). `first` is the number of the first record's run.
        """
        values = self.values_with(params)
        for name, observed in self.observed.items():
            evaluate = self.evaluator(observed, values, records, first)
            arrays = [aligned(evaluate(value), value.axes, observed.axes) for value in self.arguments[name]]
            unit = self.timeline.unit.scale ** float(observed.observation.dimension.time)
            pairs = zip(observed.distribution.arguments, arrays, strict=True)
            yield (
                observed,
                [array if unit == 1 or key in PURE_ARGUMENTS else array / unit for key, array in pairs],
            )

    def score(self, params: Params, records: Array, first: int = 0) -> Array:
        """Return the log-likelihood of each record, or NaN where the run failed or an argument is invalid.

        `first` is the number of the first record's run.
        """
        self.require_deterministic("the likelihood of one run")
        total = np.where(np.isnan(records[:, :1]).any(axis=1), np.nan, 0.0)
        for observed, arguments in self.evaluate_arguments(params, records, first):
            densities = observed.log_densities(arguments)
            # Summed in order, so that a run's rounding does not depend on the size of its batch.
            total += np.add.accumulate(densities.reshape(len(densities), -1), axis=1)[:, -1]
        return total

    def checked_record(self, params: Params) -> Array:
        """Run one parameter set and return its record. If it would score NaN, raise the error that explains why."""
        records = self.record(self.simulation(params, 1, tolerate_failures=False), range(1))
        for name, observed in self.observed.items():
            evaluate = self.evaluator(observed, self.values_with(params), records, rows=observed.filled)
            when = [f"at {self.grid.describe(time)}" for time in observed.ends[observed.filled]]
            pairs = zip(self.arguments[name], observed.distribution.arguments.items(), strict=True)
            for value, (role, bounds) in pairs:
                role = f"`{role}` of `{name}`"
                check = Check(value, value.span, bounds.low, bounds.high, role, bounds.description)
                enforce(check, evaluate, lambda _, row: [when[row]])  # noqa: B023
        return records
