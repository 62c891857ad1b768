"""The log-likelihood of a spec's observations, for whole batches of runs.

It has two halves. `record` runs the model, and keeps just the states and totals that the observations read.
`score` works out the rest from those records, so a param that only the observations read needs no new run.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, EpiloomError, diagnostic, listing, make_error
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.evaluate import Array, Evaluator, aligned
from epiloom.compiler.ir.expr import Dependence, Expr, Op
from epiloom.compiler.ir.model import Observation
from epiloom.compiler.lowering.kernel_ir import Check
from epiloom.compiler.lowering.time_dependence import TimeDependence
from epiloom.compiler.semantics.overrides import Values, apply_overrides, upstream
from epiloom.inference.argument_lints import evaluated_at, impulse_lints, jump_lints, series_lints
from epiloom.inference.distributions import FAMILIES
from epiloom.inference.observations import Observed, lay_out
from epiloom.inference.period_lints import period_lints
from epiloom.inference.row_series import RowSeries
from epiloom.inference.value_lints import value_lints
from epiloom.runtime.simulation.driver import Programs, Request, Simulation
from epiloom.runtime.simulation.request import make_request
from epiloom.runtime.simulation.request_warnings import request_warnings
from epiloom.runtime.simulation.run_errors import enforce, warn

Params = Mapping[str, Expr]
_RUNNING = Dependence.PEOPLE | Dependence.TOTAL
_IN_TIME = Dependence.TIME | Dependence.BREAKPOINTS
_MOST_RUNS = 1024  # at a time, to keep memory small


def fit_request(programs: Programs, scenario: str | None, engine: str | None, **options: Any) -> Request:
    """`options` are those of `make_request`."""
    spec = programs.model
    if not spec.observations:
        raise make_error("fit-no-data", None)
    request = make_request(spec, scenario, engine, **options)
    if len(request.scenarios) > 1:
        raise make_error("fit-scenario", None, names=listing(request.scenarios))
    if ENGINES[request.engine].is_random:
        setting = None if engine else spec.scope.setting("engine")
        raise make_error("fit-engine", setting.span if setting else None, engine=request.engine)
    return replace(request, keep=(), tolerate_failures=True)


def log_likelihood(
    programs: Programs,
    params: Any = None,
    scenario: str | None = None,
    engine: str | None = None,
    threads: int | None = None,
    rtol: float = 1e-6,
    atol: float = 1e-6,
) -> Array:
    request = fit_request(programs, scenario, engine, params=params, threads=threads, rtol=rtol, atol=atol)
    likelihood, scores = Likelihood(programs, request), np.empty(request.runs)
    likelihood.warn()
    simulation = likelihood.simulation({}, request.runs)
    for first in range(0, request.runs, _MOST_RUNS):
        runs = range(first, min(first + _MOST_RUNS, request.runs))
        scores[first : runs.stop] = likelihood.score({}, likelihood.record(simulation, runs), first)
    return np.where(np.isnan(scores), -np.inf, scores)


class Likelihood:
    """The `params` of each method are further to the request's, and do not change in time."""

    def __init__(self, programs: Programs, request: Request) -> None:
        self.programs, self.spec, self.request = programs, programs.model, request
        self.values = self._values({})
        #: What the model records, and its name among the results.
        self.parts: dict[Expr, str] = {}
        #: Each `read(...)` of a series in the arguments, and the name of the `STORED` node that stands for it.
        self._reads: dict[Expr, str] = {}
        arguments, timing = {}, TimeDependence(self.values)
        for name, observation in self.spec.observations.items():
            written = observation.likelihood.arguments
            arguments[name] = [
                timing.prepare(self._split(written[each])).at(written[each].span)
                for each in FAMILIES[observation.likelihood.family].arguments
            ]
        #: Each observation's arguments, in which a `STORED` node stands for a record or a series.
        self.arguments: dict[str, list[Expr]] = arguments
        self.request = replace(request, extra={name: part for part, name in self.parts.items()})
        self._check_timing()
        plain = Simulation(programs, self.request)
        self.grid, (self.program,) = plain.grid, plain.groups
        self.observed = {name: self._observed(each) for name, each in self.spec.observations.items()}
        self._series = {name: self._series_of(each) for name, each in self.observed.items()}
        self.times = np.unique(
            np.concatenate([t for o in self.observed.values() for t in (o.begins, o.ends)])
        )
        self.request = replace(self.request, times=self.times)
        sizes = [len(self.times) * ex.cell_count(part.axes) for part in self.parts]
        self._starts = dict(zip(self.parts.values(), np.cumsum([0, *sizes]), strict=False))
        self.record_size = sum(sizes)

    def diagnostics(self) -> list[Diagnostic]:
        """The warnings and notes about the data, apart from those that the spec accepts."""
        found: list[Diagnostic] = []
        for name, observed in self.observed.items():
            stored = {node.name for node in self._nodes(name) if node.op is Op.STORED}
            parts = [part for part, record in self.parts.items() if record in stored]
            has_total = any(self._reads_of(part) & Dependence.TOTAL for part in parts)
            found += period_lints(observed, is_prevalence=bool(parts) and not has_total)
            found += value_lints(observed, len(parts) == 1 and self._is_total(parts[0]))
            found += jump_lints(observed, self.values, self.arguments[name])
            found += impulse_lints(observed, self.spec, self.values)
            for series in self._row_series(observed).values():
                found += series_lints(series)
        if ENGINES[self.spec.engine].is_random and not ENGINES[self.request.engine].is_random:
            setting = self.spec.scope.setting("engine")
            engines = {"own": self.spec.engine, "engine": self.request.engine}
            found.append(diagnostic("fit-other-engine", setting.span if setting else None, "", **engines))
        return [each for each in dict.fromkeys(found) if not self.spec.accepts(each)]

    def warn(self) -> None:
        for remark in [*request_warnings(self.spec, self.request), *self.diagnostics()]:
            warn(remark, self.spec)
        # Runs that tolerate faults are silent, so one that does not gives the warnings about the step.
        with suppress(EpiloomError):
            Simulation(self.programs, replace(self.request, tolerate_failures=False)).checked_inputs(
                self.program, range(1)
            )

    def _nodes(self, name: str) -> Iterator[Expr]:
        return (node for value in self.arguments[name] for node in value.walk())

    def _reads_of(self, value: Expr) -> Dependence:
        reads = value.own_reads
        for name in upstream(self.values, [value]):
            reads |= self.values[name].own_reads
        return reads

    def _is_total(self, value: Expr) -> bool:
        """Whether all that it reads of the run is inside `total`, and it subtracts nothing."""
        if value.op is Op.NAME:
            return self._is_total(self.values[value.name])
        if value.op in (Op.STATE, Op.FLOW, Op.SUBTRACT):
            return False
        return value.op is Op.TOTAL or all(map(self._is_total, value.args))

    def _values(self, params: Params) -> Values:
        base = apply_overrides(self.spec, {**self.request.params, **params}.items())
        return apply_overrides(self.spec, self.spec.scenarios[self.request.scenarios[0]].overrides, base)

    def _split(self, value: Expr) -> Expr:
        """Puts a record in place of each largest part that reads the run, but not the clock or an estimated param."""
        names, reads = upstream(self.values, [value]), self._reads_of(value)
        if not reads & (_RUNNING | Dependence.BREAKPOINTS):
            return value
        if value.op is Op.READ:
            name = self._reads.setdefault(value, f"series {len(self._reads) + 1}")
            return Expr(Op.STORED, (), value.axes, name, value.value_type, value.span, Dependence.STATE)
        if value.op is Op.NEW:
            return value.with_args([self._stored(ex.apply(Op.TOTAL, value.args[0], span=value.span))])
        if value.op in (Op.STATE, Op.FLOW, Op.TOTAL) or (
            not reads & (Dependence.OUTPUT_TIMES | _IN_TIME) and names.isdisjoint(self.spec.estimated)
        ):
            return self._stored(value)
        return self._split(self.values[value.name]) if value.op is Op.NAME else value.map(self._split)

    def _stored(self, part: Expr) -> Expr:
        name = self.parts.setdefault(part, f"observed {len(self.parts) + 1}")
        return Expr(Op.STORED, (), part.axes, name, part.value_type, part.span, Dependence.STATE)

    def _check_timing(self) -> None:
        timeline = self.spec.timeline
        assert timeline is not None
        roles = [("`time`", timeline.start), ("`time`", timeline.end), ("`step`", timeline.step)]
        roles += [("`report every`", timeline.report)]
        roles += [("`covering`", each.covering) for each in self.spec.observations.values()]
        for role, value in roles:
            if value is not None and (names := upstream(self.values, [value]) & set(self.spec.estimated)):
                raise make_error("fit-timing", value.span, role=role, name=min(names))

    def _duration(self, value: Expr, role: str) -> float:
        evaluate = Evaluator(self.values)
        fixed = TimeDependence(self.values).fixed(value, role)
        enforce(Check(fixed, value.span, 1e-300, role=role, bounds="above 0"), evaluate, lambda *_: [])
        if np.ptp(evaluate(fixed)):
            raise make_error("time-varies", value.span, role=role)
        return float(evaluate(fixed).flat[0])

    def _observed(self, observation: Observation) -> Observed:
        grid, timeline = self.grid, self.grid.timeline
        assert timeline is not None
        return lay_out(
            observation,
            grid,
            self._duration(observation.covering, "`covering`") if observation.covering else None,
            self._duration(timeline.report, "`report every`")
            if timeline.report
            else max(timeline.unit.scale, grid.step),
            any(node.op is Op.NEW for node in self._nodes(observation.name)),
        )

    def _row_series(self, observed: Observed) -> dict[str, RowSeries]:
        stored = {node.name for node in self._nodes(observed.observation.name) if node.op is Op.STORED}
        return {name: RowSeries(read, observed) for read, name in self._reads.items() if name in stored}

    def _series_of(self, observed: Observed) -> dict[str, Array]:
        """The value of each series in an observation's arguments, with shape (1, row, *axes)."""
        grid, values = self.grid, {}
        for name, each in self._row_series(observed).items():
            covers, read = each.series.covers, each.times[observed.filled][[0, -1]]
            if covers and (
                covers[0] > read[0] + grid.time_tolerance or covers[1] < read[1] - grid.time_tolerance
            ):
                given, wanted = (" to ".join(map(grid.describe, pair)) for pair in (covers, read))
                raise make_error(
                    "outside-series", each.read.span, file=each.series.file, covers=given, run=wanted
                )
            values[name] = evaluated_at({}, each.read, each.times, observed)
        return values

    @property
    def run_reads(self) -> set[str]:
        """The definitions on which the records depend."""
        program = self.program
        values = [*program.fixed.values(), *program.stays, *(value for _, value in program.inits)]
        values += [check.value for check in program.checks] + [result.value for result in program.results]
        values += [part for each in program.breaks for part in (each.time, each.period) if part is not None]
        return upstream(self.values, values) if self.parts else set()

    @property
    def score_reads(self) -> set[str]:
        return upstream(self.values, (value for values in self.arguments.values() for value in values))

    def simulation(self, params: Params, runs: int, tolerate_failures: bool = True) -> Simulation:
        request = replace(
            self.request,
            params={**self.request.params, **params},
            runs=runs,
            tolerate_failures=tolerate_failures,
        )
        return Simulation(self.programs, request)

    def record(self, simulation: Simulation, runs: range) -> Array:
        """One row of numbers for each run, which is NaN where the model faults."""
        if not self.parts:
            return np.zeros((len(runs), 0))
        (program,) = simulation.groups
        try:
            values = simulation.run_chunk(program, runs).values
        except EpiloomError:
            # Some faults, such as a stay too long to store, stop a whole batch. One that stops each run stands.
            if len(runs) == 1:
                raise
            records, errors = np.full((len(runs), self.record_size), np.nan), 0
            for place in range(len(runs)):
                try:
                    records[place] = self.record(simulation, runs[place : place + 1])
                except EpiloomError:
                    errors += 1
            if errors == len(runs):
                raise
            return records
        return np.concatenate([values[name].reshape(len(runs), -1) for name in self.parts.values()], axis=1)

    def _evaluator(
        self, observed: Observed, values: Values, records: Array, first: int = 0, rows: Any = slice(None)
    ) -> Evaluator:
        begins, ends = observed.begins[rows], observed.ends[rows]
        series = self._series[observed.observation.name]

        def recorded(stored: Expr, times: Array) -> Array:
            shape, start = (len(self.times), *(axis.size for axis in stored.axes)), self._starts[stored.name]
            whole = records[:, start : start + np.prod(shape)].reshape(-1, *shape)
            return whole[:, np.searchsorted(self.times, times)]

        def leaf(value: Expr) -> Array | None:
            if value.op in (Op.TIME, Op.CLOCK):
                return (ends + self.grid.time_tolerance * (value.op is Op.CLOCK))[np.newaxis]
            if value.op is Op.STORED and value.name in series:
                return series[value.name][:, rows]
            if value.op is Op.NEW:
                before, after = (recorded(value.args[0], t) for t in (begins, ends))
                # Between the solver's steps a running total can dip by its tolerance, which is no one moving back.
                settings, change = self.request.settings, after - before
                dip = (not self.grid.is_fixed_step) * 10 * (settings.atol + settings.rtol * np.abs(after))
                return np.where((change < 0) & (change > -dip), 0, change)
            return recorded(value, ends) if value.op is Op.STORED else None

        return Evaluator(values, leaf, slice(first, first + len(records)))

    def expected(
        self, params: Params, records: Array, first: int = 0
    ) -> Iterator[tuple[Observed, list[Array]]]:
        """Each observation's arguments in the unit of its data, by run, row and its axes. Any may repeat."""
        values, timeline = self._values(params), self.grid.timeline
        assert timeline is not None
        for name, observed in self.observed.items():
            evaluate = self._evaluator(observed, values, records, first)
            arrays = [aligned(evaluate(each), each.axes, observed.axes) for each in self.arguments[name]]
            unit = timeline.unit.scale ** float(observed.observation.dimension.time)
            yield observed, arrays if unit == 1 else [array / unit for array in arrays]

    def pointwise(self, observed: Observed, arguments: list[Array]) -> Array:
        """By run, row and axes: 0 for a blank, and NaN where an argument is impossible."""
        family = FAMILIES[observed.observation.likelihood.family]
        with np.errstate(all="ignore"):
            density = np.where(
                family.allows(arguments), family.log_density(observed.values, *arguments), np.nan
            )
        return np.where(np.isnan(observed.values), 0, density)

    def score(self, params: Params, records: Array, first: int = 0) -> Array:
        """The log-likelihood of each run, or NaN where it meets a fault. `first` is the first run's number."""
        total = np.where(np.isnan(records[:, :1]).any(axis=1), np.nan, 0.0)
        for observed, arguments in self.expected(params, records, first):
            densities = self.pointwise(observed, arguments)
            # In order, so that a run's bits do not depend on how many runs are beside it.
            total += np.add.accumulate(densities.reshape(len(densities), -1), axis=1)[:, -1]
        return total

    def raise_fault(self, params: Params) -> Array:
        """Raises the located error of one run that scores NaN. If there is none, it gives the run's record."""
        records = self.record(self.simulation(params, 1, tolerate_failures=False), range(1))
        for name, observed in self.observed.items():
            family = observed.observation.likelihood.family
            evaluate = self._evaluator(observed, self._values(params), records, rows=observed.filled)
            when = [f"at {self.grid.describe(time)}" for time in observed.ends[observed.filled]]
            for value, (role, bounds) in zip(
                self.arguments[name], FAMILIES[family].arguments.items(), strict=True
            ):
                role = f"`{role}` of `{name}`"
                check = Check(value, value.span, bounds.low, bounds.high, role, bounds.words)
                enforce(check, evaluate, lambda _, row: [when[row]])  # noqa: B023
        return records
