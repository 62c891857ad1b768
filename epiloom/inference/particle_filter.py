"""The likelihood of a random model, and its trajectories given the data, by a particle filter."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common.diagnostics import Diagnostic, EpiloomError, diagnostic, make_error
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.densities import PURE_ARGUMENTS, log, observed_log_density
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.evaluate import Array, Evaluator
from epiloom.compiler.ir.expr import ONE, ZERO, Dependence, Expr, Op
from epiloom.compiler.lowering.kernel_ir import Program
from epiloom.compiler.lowering.row_scores import RowScore, is_output, row_score
from epiloom.inference.likelihood import Likelihood, Params
from epiloom.inference.observations import Observed
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.sampling.keys import run_keys
from epiloom.runtime.simulation.cohort_room import CohortRoom
from epiloom.runtime.simulation.compiled_formula import CompiledFormula
from epiloom.runtime.simulation.driver import Simulation
from epiloom.runtime.simulation.execution import Execution
from epiloom.runtime.simulation.particle_memory import Schedule, batch_lanes
from epiloom.runtime.simulation.particle_runs import FilterRuns, Findings
from epiloom.runtime.simulation.request import Request, require_integer
from epiloom.runtime.simulation.run_errors import warn_all
from epiloom.runtime.simulation.scenario_inputs import ScenarioInputs

#: A seed, or for each run a whole number from which its filter makes its random numbers.
Seed = int | NDArray[np.int64]
DEFAULT_PARTICLES = 10_000
#: With fewer effective particles than this at a row, an estimate is likely to be much too low.
_FEW_PARTICLES = 5
_MOST_INPUTS = 4_000_000  # at a time, to keep memory small
_DATA, _KNOWN = "data", "has data"
_UNSUPPORTED = {Op.REPRODUCTION: "reproduction", Op.RADIUS: "radius"}


def filtered_log_likelihood(likelihood: Likelihood, particles: int | None) -> Array:
    """Return a filter's estimate for each run of a likelihood's request, and warn of those that cannot be trusted."""
    particle_filter = ParticleFilter(likelihood, DEFAULT_PARTICLES if particles is None else particles)
    findings = particle_filter.run({}, likelihood.request.runs, likelihood.request.settings.seed)
    warn_all(particle_filter.warnings(findings, {}, likelihood.request.settings.seed), likelihood.spec)
    return findings.log_likelihoods


class ParticleFilter:
    """A bootstrap filter of a likelihood's model, on the rows of data that end by the time `until`, in days.

    Each run of a request has a filter of its own, whose random numbers depend only on the seed and the run's number.
    The `params` of each method are added to the request's, as in `Likelihood`.
    """

    def __init__(self, likelihood: Likelihood, particles: int, until: float = np.inf) -> None:
        self.likelihood, self.particles = likelihood, require_integer("particles", particles, 2)
        latest = until + likelihood.grid.time_tolerance
        rows = [
            (observed, int(row))
            for observed in likelihood.observed.values()
            for row in np.flatnonzero(observed.filled & (observed.exact_ends <= latest))
        ]
        #: Each row of data that is scored, as its observation and its index there, in order of time.
        self.rows = sorted(rows, key=lambda pair: pair[0].ends[pair[1]])
        self.cohort_room = CohortRoom()
        self._schedules: dict[tuple[Program, bytes], Schedule] = {}

    def run(self, params: Params, runs: int, seed: Seed, tolerate_failures: bool = True) -> Findings:
        """Filter each run, and return what was found."""
        simulation = self.simulation(params, runs, seed, None, tolerate_failures)
        simulation.is_traced, (program,) = False, simulation.groups
        size = simulation.runs_per_chunk(program)
        for first in range(0, runs, size):
            simulation.filter_chunk(program, range(first, min(first + size, runs)))
        return simulation.findings()

    def records(self, params: Params, runs: int, seed: Seed) -> Array:
        """Return the likelihood's record of one trajectory from each run's filter, with shape (run, record_size).

        After the last row that is scored, a trajectory runs freely. The record of a filter that collapses is NaN.
        """
        values = self.simulation(params, runs, seed).collect().values
        parts = (values[name].reshape(runs, -1) for name in self.likelihood.parts.values())
        return np.concatenate([np.zeros((runs, 0)), *parts], axis=1)

    def simulation(
        self,
        params: Params,
        runs: int,
        seed: Seed,
        keep: Sequence[str] | None = None,
        tolerate_failures: bool = True,
    ) -> "FilteredSimulation":
        """Return a simulation whose runs are filtered.

        It reports the likelihood's parts at the likelihood's times or, with names to `keep` too, at the spec's own.
        """
        request = self.likelihood.request
        request = replace(
            request, params={**request.params, **params}, runs=runs, tolerate_failures=tolerate_failures
        )
        request = request if keep is None else replace(request, keep=tuple(keep), times=None)
        keys = seed if isinstance(seed, np.ndarray) else run_keys(seed, np.arange(runs))
        return FilteredSimulation(self, request, keys.astype(np.uint64))

    def runs_per_chunk(self, program: Program, times: Array) -> int:
        """Return how many runs' fixed inputs take a modest amount of memory."""
        scores = self.schedule(program, times).scores
        rows = (len(observed.ends) for observed in self.likelihood.observed.values())
        cells = sum(count * _fixed_cells(score) for count, (score, _) in zip(rows, scores, strict=True))
        return max(self.likelihood.request.settings.threads, _MOST_INPUTS // max(cells, 1))

    def schedule(self, program: Program, times: Array) -> Schedule:
        """Return the rows of data and their scorers, for a program with these output times."""
        key, likelihood = (program, times.tobytes()), self.likelihood
        if key not in self._schedules:
            tolerance = likelihood.grid.time_tolerance
            own = likelihood.times
            times = np.union1d(
                times, own[np.searchsorted(times, own - tolerance) == np.searchsorted(times, own + tolerance)]
            )
            scores, places, first = [], {}, 0
            for number, observed in enumerate(likelihood.observed.values()):
                score = row_score(self._log_density(observed, program))
                scores.append((score, CompiledFormula(likelihood.spec, score.formula, WIDTH, Evaluator({}))))
                places[observed] = number, first, _fixed_cells(score)
                first += len(observed.ends) * _fixed_cells(score)
            numbers = np.array([places[observed] for observed, _ in self.rows], np.int64).reshape(-1, 3)
            offsets = numbers[:, 1] + numbers[:, 2] * np.array([row for _, row in self.rows], np.int64)
            periods = np.array([(o.begins[row], o.ends[row]) for o, row in self.rows]).reshape(-1, 2)
            beginnings, ends = np.searchsorted(times, periods.T - tolerance).astype(np.int64)
            self._schedules[key] = Schedule(times, scores, numbers[:, 0], beginnings, ends, offsets)
        return self._schedules[key]

    def _log_density(self, observed: Observed, program: Program) -> Expr:
        """Return the log density of each cell of a row in terms of a program's outputs, or NaN if it is invalid."""
        likelihood, observation = self.likelihood, observed.observation
        results = {result.name: result.value for result in program.results if result.kind == "value"}

        @cache
        def from_outputs(node: Expr) -> Expr:
            """Return a value with each record replaced by the outputs that it is made from."""
            if node.op is Op.STORED and not is_output(node) and node.name in results:
                return from_outputs(results[node.name])
            node = node.map(from_outputs)
            if node.op in (*_UNSUPPORTED, Op.PEAK) and any(map(is_output, node.walk())):
                function = _UNSUPPORTED.get(node.op, "peak")
                raise make_error("filter-unsupported", node.span or observation.span, function=function)
            if node.op is Op.NEW and ENGINES[program.engine].is_ode:
                # The solver's error can make a running total dip, although nobody moves back.
                settings = likelihood.request.settings
                dip = ex.number(10 * settings.atol) + ex.number(10 * settings.rtol) * ex.apply(
                    Op.ABS, node.args[0]
                )
                is_dip = ex.all_of([ex.apply(Op.LESS, node, ZERO), ex.apply(Op.LESS, -dip, node)])
                return ex.choose(is_dip, ZERO, node)
            return node

        unit = likelihood.timeline.unit.scale ** float(observation.dimension.time)
        arguments, tests = [], []
        pairs = zip(
            likelihood.arguments[observation.name], observed.distribution.arguments.items(), strict=True
        )
        for written, (role, bounds) in pairs:
            value = from_outputs(written)
            value = ex.named(role, value if unit == 1 or role in PURE_ARGUMENTS else value / ex.number(unit))
            arguments.append(value)
            tests += [ex.apply(Op.AT_LEAST, value, ex.number(bounds.low))]
            tests += [ex.apply(Op.AT_MOST, value, ex.number(bounds.high))]
        x, known = (
            Expr(Op.STORED, (), observed.axes, name, reads=Dependence.TIME) for name in (_DATA, _KNOWN)
        )
        density = observed_log_density(observation.likelihood.family, observation.axes, x, known, arguments)
        return ex.choose(ex.choose(known, ex.all_of(tests), ONE), density, log(-ONE))

    def fixed_inputs(self, schedule: Schedule, scenario: ScenarioInputs) -> Array:
        """Return the inputs of the scorers that no particle changes, by observation, row and cell, for each run."""
        likelihood, runs, tables = self.likelihood, scenario.runs, []
        for observed, (score, _) in zip(likelihood.observed.values(), schedule.scores, strict=True):
            data = {_DATA: np.where(observed.known, observed.values, 0), _KNOWN: 1.0 * observed.known}
            usual = likelihood.evaluator(
                observed, scenario.params.values, np.zeros((len(runs), 0)), runs.start
            )
            evaluate = Evaluator(usual.values, partial(_leaf, data, usual.leaf), usual.runs)
            parts = [evaluate(value) for value in score.fixed.values()]
            shape = max(map(len, parts)), len(observed.ends)
            flat = (part.reshape(*part.shape[:2], -1) for part in parts)
            table = np.concatenate([np.broadcast_to(part, (*shape, part.shape[2])) for part in flat], axis=2)
            tables.append(table.reshape(shape[0], -1))
        count = max(map(len, tables))
        joined = np.concatenate([np.broadcast_to(table, (count, table.shape[1])) for table in tables], axis=1)
        return np.ascontiguousarray(joined, dtype=float)

    def row_fields(self, index: int) -> tuple[Observed, dict[str, object]]:
        """Return the observation of one of `rows`, and the message field `row` that names that row."""
        observed, row = self.rows[index]
        first, when = observed.first_value(row), observed.grid.describe(observed.times[row])
        if observed.known[row].sum() > 1:
            return observed, {"row": f"the values for {when} in `{observed.file}`, from row {first['row']}"}
        return observed, {
            "row": f"row {first['row']} of `{observed.file}`, which has {first['value']} for {when}"
        }

    def collapse(self, findings: Findings, run: int) -> int | None:
        """Return the index among `rows` of the one that no particle of a run survived, if there is one."""
        impossible = np.flatnonzero(~findings.is_possible[run])
        return int(impossible[0]) if findings.has_collapsed[run] and len(impossible) else None

    def warnings(self, findings: Findings, params: Params, seed: Seed) -> Iterator[Diagnostic]:
        """Yield the warnings about the findings of some runs: failed checks, and too few particles."""
        runs = len(findings.has_failed)

        def among(affected: Any) -> str:
            """Return the phrase that says how many runs are affected, if there are several."""
            return f" (in {int(affected.sum())} of {runs} runs)" if runs > 1 else ""

        if findings.faults.any():
            span, why = self.first_failure(findings, params, seed)
            yield diagnostic("filter-failed-checks", span, first=why, among=among(findings.faults))
        collapses = [self.collapse(findings, run) for run in range(runs)]
        if rows := [row for row in collapses if row is not None]:
            observed, fields = self.row_fields(max(set(rows), key=rows.count))
            among_runs = among(np.array([row is not None for row in collapses]))
            yield observed.warning("filter-collapsed", particles=self.particles, among=among_runs, **fields)
        sizes = findings.row_sizes[np.isfinite(findings.log_likelihoods)]
        is_few = sizes < min(_FEW_PARTICLES, self.particles / 2)
        if is_few.any():
            worst = int(np.argmin(np.median(sizes[is_few.any(axis=1)], axis=0)))
            observed, fields = self.row_fields(worst)
            fields |= {"size": f"{sizes[:, worst].min():.1f}", "among": among(is_few.any(axis=1))}
            yield observed.warning("filter-few-particles", particles=self.particles, **fields)

    def first_failure(self, findings: Findings, params: Params, seed: Seed) -> tuple[Span | None, str]:
        """Repeat the first run of `findings` in which a check failed, and return the place and text of its error."""
        run = int(np.argmax(findings.faults))
        simulation = self.simulation(params, len(findings.faults), seed, None, tolerate_failures=False)
        simulation.is_traced = False
        try:
            simulation.filter_chunk(next(iter(simulation.groups)), range(run, run + 1))
        except EpiloomError as error:
            return error.diagnostics[0].span, error.diagnostics[0].message
        for index in np.flatnonzero(findings.is_invalid[run])[:1]:
            observed, fields = self.row_fields(int(index))
            bounds = (
                f"`{role}` must be {each.description}"
                for role, each in observed.distribution.arguments.items()
            )
            return observed.span, f"{' and '.join(bounds)}, which fails at {fields['row']}"
        return None, "a runtime check failed"


class FilteredSimulation(Simulation):
    """A simulation in which each run is a filter. If `is_traced`, a run's results are a trajectory drawn from it."""

    def __init__(self, particle_filter: ParticleFilter, request: Request, keys: NDArray[np.uint64]) -> None:
        super().__init__(particle_filter.likelihood.programs, request)
        self.particle_filter, self.keys, self.is_traced = particle_filter, keys, True
        self.cohort_room = particle_filter.cohort_room
        self._findings: dict[int, Findings] = {}

    def lanes(self, program: Program) -> int:
        """Return how many particles go side by side. An equilibrium is found with the same number of lanes."""
        return WIDTH if self.model.equilibrium else batch_lanes(program, self.request.tolerate_failures)

    def runs_per_chunk(self, program: Program, with_rows: bool = True) -> int:
        """Return how many runs make a chunk of modest size."""
        usual = super().runs_per_chunk(program, with_rows)
        return min(usual, self.particle_filter.runs_per_chunk(program, self.grid.output_times))

    def run_jobs(self, execution: Execution, advance: Callable[[int], None]) -> None:
        """Run the filter of each job of an execution, and keep the findings."""
        particle_filter, (scenario,) = self.particle_filter, execution.scenarios
        execution.run_keys[:] = self.keys[scenario.runs.start : scenario.runs.stop]
        schedule = particle_filter.schedule(execution.program, self.grid.output_times)
        inputs = particle_filter.fixed_inputs(schedule, scenario)
        filters = FilterRuns(execution, schedule, inputs, particle_filter.particles, self.is_traced)
        self._findings[scenario.runs.start] = filters.run(advance)

    def filter_chunk(self, program: Program, runs: range) -> None:
        """Filter these runs, and keep the findings."""
        self.execute(program, *self.checked_inputs(program, runs), lambda _: None)

    def findings(self) -> Findings:
        """Return the findings of all the runs so far."""
        return Findings.joined([self._findings[first] for first in sorted(self._findings)])


def _fixed_cells(score: RowScore) -> int:
    """Return how many fixed inputs a scorer takes for each row."""
    return sum(ex.cell_count(array.axes) for array in score.fixed)


def _leaf(data: Mapping[str, Array], usual: Callable[[Expr], Array | None], node: Expr) -> Array | None:
    """Return one of an observation's arrays of `data`, or else whatever the `usual` leaf function gives for a node."""
    return data[node.name][np.newaxis] if node.op is Op.STORED and node.name in data else usual(node)
