"""Runs a request on a model, and gives the results as arrays, a chunk at a time."""

import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import Diagnostic, make_error
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.evaluate import Array, Evaluator
from epiloom.compiler.ir.expr import Axis, Expr, Op, cell_count
from epiloom.compiler.lowering.kernel_ir import Check, Program, Result, stored_array
from epiloom.compiler.lowering.packing import choose_lanes, estimated_cells
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import Values, apply_overrides
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.simulation import output_time_warnings
from epiloom.runtime.simulation.breakpoint_warnings import warn_of_delays
from epiloom.runtime.simulation.chatter import chatter_warnings
from epiloom.runtime.simulation.cohort_room import CohortRoom
from epiloom.runtime.simulation.equilibrium import start_at_equilibrium
from epiloom.runtime.simulation.equilibrium_warnings import EquilibriumWarnings
from epiloom.runtime.simulation.execution import Execution
from epiloom.runtime.simulation.programs import Programs
from epiloom.runtime.simulation.request import Request
from epiloom.runtime.simulation.run_errors import enforce, failures, trailing_phrases, warn, warn_all
from epiloom.runtime.simulation.scenario_inputs import EvaluationCache, ScenarioInputs, ScenarioParams
from epiloom.runtime.simulation.scheduler import run_jobs
from epiloom.runtime.simulation.step_bias_warnings import accrual_warnings, step_bias_warnings
from epiloom.runtime.simulation.such_that import Equations
from epiloom.runtime.simulation.time_grid import TimeGrid

#: A callback that is told how many jobs are done, and how many there are. A job is one run of one scenario.
Progress = Callable[[int, int], None]
_CHUNK_BYTES = 64_000_000


@dataclass(frozen=True, eq=False)
class ResultChunk:
    """The results of some runs of some scenarios.

    Each array has shape (scenario, run, output time, *axes in the order declared), in days, people and money.
    """

    scenarios: tuple[str, ...]
    runs: range
    values: Mapping[str, Array]
    #: Which runs failed a check, with shape (scenario, run).
    failed: NDArray[np.bool_]
    #: What only the results could show. They travel with the chunk, since a remote worker's would be lost.
    warnings: tuple[Diagnostic, ...] = ()

    def with_rows(self, rows: list[int] | None) -> "ResultChunk":
        """Return the chunk with only the output times at these indices. None keeps them all."""
        if rows is None:
            return self
        return replace(self, values={name: array[:, :, rows] for name, array in self.values.items()})


def _split(runs: int, size: int) -> Iterator[range]:
    """Return the run numbers in consecutive ranges of at most `size`."""
    return (range(first, min(first + size, runs)) for first in range(0, runs, size))


def _increases(totals: Array) -> Array:
    """Return the rise of running totals, by scenario, run and output time, in each output interval."""
    rises = np.empty(totals.shape)
    rises[:, :, 0] = totals[:, :, 0]
    np.subtract(totals[:, :, 1:], totals[:, :, :-1], out=rises[:, :, 1:])
    if rises.min(initial=0) >= 0:
        return rises
    # Between the solver's steps a running total can dip by its tolerance, which is no one moving back.
    return np.diff(np.maximum.accumulate(totals, axis=2), axis=2, prepend=0)


def _chunk_runner(
    model: CheckedModel, request: Request, rows: list[int] | None
) -> Callable[[int, range], ResultChunk]:
    """Return the function with which a remote worker runs a chunk, given the index of its group and its runs."""
    simulation = Simulation(Programs(model), request)
    return lambda group, runs: simulation.run_chunk(list(simulation.groups)[group], runs).with_rows(rows)


class Simulation:
    """A request that is ready to run: its scenarios' values are resolved and their programs lowered."""

    def __init__(self, programs: Programs, request: Request) -> None:
        self.programs, self.model, self.request = programs, programs.model, request
        base = apply_overrides(self.model, request.params.items())
        self.base = ScenarioParams("", base, base)
        #: The scenarios that share each lowered program.
        self.groups: dict[Program, list[ScenarioParams]] = {}
        self._caches: dict[str, EvaluationCache] = {}
        self.cohort_room, self._equilibria = CohortRoom(), EquilibriumWarnings()
        for name in request.scenarios:
            values = request.trial or apply_overrides(self.model, self.model.scenarios[name].overrides, base)
            if self.model.equations and not request.trial:
                values = self._equations(name, values).solved(name, self._equations(name, base))
            scenario = ScenarioParams(name, values, base)
            self.groups.setdefault(programs.program(scenario, request), []).append(scenario)
            self._caches[name] = programs.evaluation_cache(
                scenario, bool(request.params or self.model.equations)
            )

    def _equations(self, scenario: str, values: Values) -> Equations:
        """Return the `such that` equations under some definitions. `scenario` is any that the spec has."""
        solutions = self.programs.solutions.setdefault(
            ENGINES[self.request.engine].deterministic_counterpart, {}
        )
        start_values = partial(self.start_values, scenario)
        return Equations(self.model, values, start_values, solutions, self.request.tolerate_failures)

    def solved_base(self) -> Values:
        """Return the definitions before any scenario changes them, with each `such that` solved."""
        return self._equations(self.request.scenarios[0], self.base.values).solved()

    def start_values(
        self,
        scenario: str,
        values: Values,
        wanted: Mapping[str, Expr],
        runs: int = 1,
        absent: Expr | None = None,
        is_tolerant: bool = False,
    ) -> dict[str, Array]:
        """Return the value of expressions at the start, with shape (run, *axes), on the engine without its chance.

        `values` replace the scenario's definitions, and `absent` is as in `Request`. With `is_tolerant`, a run that
        fails gives NaN and no error.
        """
        engine = ENGINES[self.request.engine].deterministic_counterpart
        request = replace(
            self.request, scenarios=(scenario,), engine=engine, keep=(), extra=wanted, runs=runs
        )
        request = replace(request, scheduler=None, tolerate_failures=is_tolerant, trial=values, absent=absent)
        simulation = Simulation(self.programs, replace(request, is_filtered=False))
        simulation.grid = replace(simulation.grid, output_times=np.array([simulation.grid.start]))
        return {name: array[0, :, 0] for name, array in simulation.collect().values.items()}

    @property
    def results(self) -> tuple[Result, ...]:
        """The descriptions of the variables that the request keeps."""
        return next(iter(self.groups)).results

    @cached_property
    def grid(self) -> TimeGrid:
        """The start, end, step and output times, which must be the same in all scenarios and runs."""
        request = self.request
        scenarios = self._inputs(self.scenarios, range(request.runs))
        first, *others = (scenario.timeline_values for scenario in scenarios)
        if any(each != first for each in others):
            raise make_error("time-varies", self.model.time_span, role="`time`, `step` and `report`")
        grid = self.programs.grid(request.engine, first)
        return grid if request.times is None else grid.with_output_times(request.times)

    @property
    def scenarios(self) -> list[ScenarioParams]:
        """The params of every scenario, group after group."""
        return [scenario for group in self.groups.values() for scenario in group]

    def lanes(self, program: Program) -> int:
        """Return how many SIMD lanes to compile a program for: 1, or the full width."""
        return choose_lanes(program, len(self.groups[program]) * self.request.runs, WIDTH)

    def _inputs(self, scenarios: Sequence[ScenarioParams], runs: range) -> list[ScenarioInputs]:
        """Return the unchecked inputs of these scenarios for these runs."""
        many = self.request.runs > 1
        base = ScenarioInputs(self.model, self.base, runs, many)
        return [
            ScenarioInputs(self.model, each, runs, many, base, self._caches[each.name]) for each in scenarios
        ]

    def checked_inputs(self, program: Program, runs: range) -> tuple[list[ScenarioInputs], dict[Axis, int]]:
        """Evaluate and check the inputs of a program's scenarios for these runs.

        Returns each scenario's inputs, and each dwell time's number of stages. A failed check raises an error or,
        if the request tolerates failures, marks its runs as failed. If the request does not, and `runs` starts at
        0, this also issues the warnings about the step and the output times.
        """
        scenarios, stages = self._inputs(self.groups[program], runs), dict[Axis, int]()
        # These can be made only once the stages have been counted.
        by_stage = [check for check in program.checks if any(axis.is_stages for axis in check.value.axes)]
        for scenario in scenarios:
            assert scenario.base is not None
            scenario.grid = scenario.base.grid = self.grid
            scenario.evaluate.stages = scenario.base.evaluate.stages = stages
            scenario.failed = np.zeros(len(runs), dtype=bool) if self.request.tolerate_failures else None
            inlined = scenario.params.changing | scenario.params.sparse
            scenario.check(check for name, check in self.programs.param_checks.items() if name not in inlined)
            scenario.check(check for check in program.checks if check not in by_stage)
            scenario.check_series(program)
            for axis, count in scenario.stage_counts(program.dwell_tables).items():
                stages[axis] = max(count, stages.get(axis, 1))
        stages |= self.cohort_room.stage_counts(program, stages)
        for dwell in program.dwell_tables:
            shapes = (dwell.axes, *(array.axes for array in program.layouts["y"]))
            cells = max(cell_count(axes[1:]) for axes in shapes if axes[:1] == dwell.axes[:1])
            limits.CELLS.check(cells * stages[dwell.axes[0]], dwell.span)
        checks = [Check(dwell, dwell.span) for dwell in program.dwell_tables]
        for scenario in scenarios:
            scenario.check([*checks, *by_stage])
        if self.model.equilibrium and program.states:
            burn_in = self.programs.burn_in(scenarios[0].params, self.request, program)
            start_at_equilibrium(
                self.programs.kernels(burn_in, self.lanes(program)), scenarios, stages, self.request.settings
            )
        is_quiet = self.request.tolerate_failures or self.request.trial
        if self.model.timeline is not None and runs.start == 0 and not is_quiet:
            self._warn_of_steps(program, scenarios)
            for scenario in (each for each in scenarios if each.start):
                warn_all(self._equilibria.of(scenario, program), self.model)
        return scenarios, stages

    def _warn_of_steps(self, program: Program, scenarios: list[ScenarioInputs]) -> None:
        """Warn where the step or the output times will bias the results of these scenarios."""
        for scenario in scenarios if self.grid.is_fixed_step else ():
            warn_of_delays(self.model, self.grid, scenario.jump_times(program))
        warnings = list(self._step_bias_warnings(program, scenarios))
        warnings += output_time_warnings.held_curve_warnings(scenarios[0], program, self.grid)
        if self.request.times is None:
            warnings += output_time_warnings.sparse_peak_warnings(self.model, program, self.grid)
        for each in warnings:
            warn(each, self.model)

    def _step_bias_warnings(
        self, program: Program, scenarios: list[ScenarioInputs]
    ) -> tuple[Diagnostic, ...]:
        """Return the warnings about the step. Those for the spec's own values are found only once."""
        request, found = self.request, self.programs.step_warnings
        if request.params or request.times is not None or self.model.equations or self.model.equilibrium:
            found = {}
        key = program, tuple(each.params.name for each in scenarios), len(scenarios[0].runs), request.runs
        if key not in found:
            found[key] = tuple(step_bias_warnings(scenarios, self.grid, program.engine))
        return found[key]

    def uneven_output_warnings(self, with_flows: bool = True) -> list[Diagnostic]:
        """Return a warning if the output intervals differ in length and a kept variable is a count per interval.

        A definition that uses `new` is such a count, and so is a flow. A caller that shows only each flow's sum
        over the intervals sets `with_flows` to false, which leaves flows out.
        """
        return output_time_warnings.uneven_output_warnings(
            self.model, self.grid, self.request.keep, with_flows
        )

    def runs_per_chunk(self, program: Program, with_rows: bool = True) -> int:
        """Return how many runs make a chunk of modest size. `with_rows` counts the results as well as the inputs."""
        varying = ScenarioParams("", self.base.values, apply_overrides(self.model, ())).changed
        varying = varying.union(*(scenario.changed for scenario in self.groups[program]))
        inputs = (*program.fixed.values(), *(value for _, value in program.inits))
        # Each input that varies passes through a few arrays on its way to the engine.
        cells = 8 + 4 * sum(
            estimated_cells(each.axes) for each in inputs if not varying.isdisjoint(each.names)
        )
        cells += sum(len(series.series.knots) for series in program.series.values()) * 2
        if any(point.period and not varying.isdisjoint(point.period.names) for point in program.breaks):
            # Each run then has breakpoints of its own, and a `fixed` dwell time on the ODE engine has very many.
            (first,) = self._inputs(self.groups[program][:1], range(1))
            first.grid = self.grid
            cells += 6 * first.breakpoints(program).shape[1]
        if self.model.equilibrium:
            cells += 64 * sum(estimated_cells(array.axes) for array in program.states.values())
        if with_rows:
            cells += (
                2 * len(self.grid.output_times) * sum(cell_count(result.by) for result in program.results)
            )
        budget = _CHUNK_BYTES * (1 if with_rows else 8)
        batch = WIDTH * self.request.settings.threads
        return max(1, budget // (8 * cells * len(self.groups[program])) // batch) * batch

    def chunks(
        self, progress: Progress | None = None, keeps_all: bool = False, rows: list[int] | None = None
    ) -> Iterator[ResultChunk]:
        """Run the request and yield its results a chunk at a time, with each scenario's runs in order.

        `keeps_all` says that the caller will keep every result, so chunks can be large. `rows` holds the indices of
        the output times to keep, if not all.
        """
        runs, done = self.request.runs, 0

        def advance(jobs: int) -> None:
            """Count this many more jobs as done, and report the progress."""
            nonlocal done
            done += jobs
            if progress is not None:
                progress(done, runs * len(self.request.scenarios))

        for chunk in self._computed_chunks(advance, keeps_all, rows):
            for each in chunk.warnings:
                warn(each, self.model)
            yield chunk

    def _computed_chunks(
        self, advance: Callable[[int], None], keeps_all: bool, rows: list[int] | None
    ) -> Iterator[ResultChunk]:
        """Yield the chunks, computed on threads or on the request's Dask scheduler."""
        runs = self.request.runs
        if self.request.scheduler is not None:
            for chunk in self._remote_chunks(rows):
                advance(len(chunk.scenarios) * len(chunk.runs))
                yield chunk
            return
        for program in self.groups:
            size = self.runs_per_chunk(program, not keeps_all) if runs > WIDTH else runs
            for part in _split(runs, size):
                yield self.run_chunk(program, part, advance).with_rows(rows)

    def _remote_chunks(self, rows: list[int] | None) -> Iterator[ResultChunk]:
        """Return the chunks from the request's Dask scheduler, in the order that threads would give them."""
        from epiloom.runtime.simulation.dask_backend import run_remotely

        def tasks(in_flight: int) -> Iterator[tuple[int, range]]:
            """Yield each chunk's group and runs. Chunks are small enough to make `in_flight` of each group."""
            for group, program in enumerate(self.groups):
                size = min(self.runs_per_chunk(program), WIDTH * -(-request.runs // (WIDTH * in_flight)))
                yield from ((group, runs) for runs in _split(request.runs, size))

        for program in self.groups:
            # Here too, since a worker's warnings would be lost.
            self.checked_inputs(program, range(1))
        request = replace(self.request, scheduler=None, settings=replace(self.request.settings, threads=1))
        make_runner = partial(_chunk_runner, self.model, request, rows)
        return run_remotely(self.request.scheduler, make_runner, tasks)

    def run_chunk(
        self, program: Program, runs: range, advance: Callable[[int], None] = lambda _: None
    ) -> ResultChunk:
        """Run these runs of a program's scenarios on this machine. `advance` is told as more jobs finish."""
        scenarios, stages = self.checked_inputs(program, runs)
        self._check_size(len(scenarios) * len(runs), len(self.grid.output_times))
        execution = None
        if self.model.timeline is not None and program.functions:
            execution = self.execute(program, scenarios, stages, advance)
        else:
            advance(len(scenarios) * len(runs))
        evaluators = [self.output_evaluator(each, index, execution) for index, each in enumerate(scenarios)]
        values = {r.name: self._result_values(r, scenarios, evaluators, execution) for r in program.results}
        failed = np.array([np.zeros(len(runs), bool) if s.failed is None else s.failed for s in scenarios])
        for name, array in values.items() if self.request.tolerate_failures and failed.any() else ():
            values[name] = np.where(failed.reshape(*failed.shape, *[1] * (array.ndim - 2)), np.nan, array)
        warnings = list(chatter_warnings(program, execution.chatters)) if execution else []
        if execution is not None and runs.start == 0 and not self.request.tolerate_failures:
            for gap in program.gaps:
                totals, gaps = execution.recorded(gap.total), execution.recorded(gap.gap)
                warnings += accrual_warnings(gap, totals, gaps, scenarios)
        return ResultChunk(tuple(s.params.name for s in scenarios), runs, values, failed, tuple(warnings))

    def execute(
        self,
        program: Program,
        scenarios: list[ScenarioInputs],
        stages: dict[Axis, int],
        advance: Callable[[int], None],
    ) -> Execution:
        """Run the engine on what `checked_inputs` has returned, and return the execution that holds the outputs."""
        advance(0)
        kernels = self.programs.kernels(program, self.lanes(program), may_pack=True)
        make = partial(Execution, kernels, scenarios, stages, self.grid, self.request.settings)
        return self.cohort_room.run(make, self.run_jobs, scenarios, stages, advance)

    def run_jobs(self, execution: Execution, advance: Callable[[int], None]) -> None:
        """Fill in the outputs of an execution's jobs. `advance` is told as more of them finish."""
        run_jobs(execution, advance)

    def _check_size(self, jobs: int, rows: int) -> None:
        """Raise an error if the results of this many jobs and output times would take too much memory."""
        limits.RESULT_BYTES.check(8 * jobs * rows * self._result_cells, None)

    @cached_property
    def _result_cells(self) -> int:
        """The number of cells that one job keeps at each output time."""
        return sum(cell_count(result.by) for result in self.results)

    def output_evaluator(
        self, scenario: ScenarioInputs, index: int, execution: Execution | None
    ) -> Evaluator:
        """Return an evaluator of expressions at the output times, for the scenario at `index` in the execution."""

        def leaf(value: Expr) -> Array | None:
            """Return the output times, a recorded array or a param. None leaves the node to the evaluator."""
            if value.op in (Op.TIME, Op.CLOCK):
                return self.grid.output_times[np.newaxis] + self.grid.time_tolerance * (value.op is Op.CLOCK)
            if value.op is Op.STORED and execution is not None:
                return execution.recorded(stored_array(value))[index]
            if value.op is Op.REPRODUCTION:
                from epiloom.runtime.reproduction.number import reproduction_number

                own = itself()
                assert own is not None
                fixed = Evaluator(scenario.params.values, own.leaf, scenario.evaluate.runs)
                recorded, report = [own(part) for part in value.args], partial(warn, model=self.model)
                return reproduction_number(self.model, value, recorded, fixed, scenario.stage_counts, report)
            return scenario(value) if value.op is Op.NAME else None

        evaluate = Evaluator(scenario.params.values, leaf, scenario.evaluate.runs)
        # A cycle of references would keep the memory of the results until the next garbage collection.
        itself = weakref.ref(evaluate)
        return evaluate

    def _result_values(
        self,
        result: Result,
        scenarios: list[ScenarioInputs],
        evaluators: list[Evaluator],
        execution: Execution | None,
    ) -> Array:
        """Return one variable, with shape (scenario, run, output time, *axes in the order declared)."""
        value = result.value
        if value.op is Op.STORED and execution is not None:
            values = execution.recorded(stored_array(value))
            self._check_overflow(result, scenarios, values)
        elif result.kind == "flow" and execution is not None:
            totals = execution.recorded(stored_array(value.args[0]))
            self._check_overflow(result, scenarios, totals)
            values = _increases(totals)
        else:
            leading = len(scenarios), len(scenarios[0].runs), len(self.grid.output_times)
            values = np.empty((*leading, *(axis.size for axis in value.axes)))
            check = Check(value, value.span)
            for index, (scenario, evaluate) in enumerate(zip(scenarios, evaluators, strict=True)):
                values[index] = evaluate(value)
                if scenario.failed is not None:
                    scenario.mark_failed(failures(check, evaluate))
                else:
                    enforce(check, evaluate, scenario.situation_at_output)
        return values.transpose(0, 1, 2, *(3 + value.axes.index(axis) for axis in result.by))

    def _check_overflow(self, result: Result, scenarios: list[ScenarioInputs], values: Array) -> None:
        """Raise an error if a recorded result has overflowed or, if failures are tolerated, mark those runs.

        Kernels check each amount that is added to a state or an accumulator, but not the sum. Only the last output
        time is tested, since a sum that has overflowed never becomes finite again.
        """
        if (is_finite := np.isfinite(values[:, :, -1])).all():
            return
        for scenario, overflowed, own in zip(scenarios, ~is_finite, values, strict=True):
            scenario.mark_failed(overflowed)
            if scenario.failed is None and overflowed.any():
                where = trailing_phrases(scenario.situation_at_output(*np.argwhere(~np.isfinite(own))[0][:2]))
                declared = self.model.scope.declarations.get(result.name)
                span, problem = declared.name.span if declared else None, "is too large a number"
                raise make_error("not-finite", span, text=result.name, problem=problem, where=where)

    def collect(self, progress: Progress | None = None, rows: Sequence[int] | None = None) -> ResultChunk:
        """Run the request and return all scenarios and runs as one chunk.

        With `rows`, only the output times at those indices are kept, so memory stays small.
        """
        chunks = self.chunks(progress, rows is None, None if rows is None else list(rows))
        return self.join_chunks(chunks, len(self.grid.output_times if rows is None else rows))

    def join_chunks(self, chunks: Iterable[ResultChunk], rows: int) -> ResultChunk:
        """Return chunks of `rows` output times joined into one. A later chunk may give some variables again."""
        request = self.request
        jobs = len(request.scenarios), request.runs
        self._check_size(jobs[0] * jobs[1], rows)
        values: dict[str, Array] = {}
        failed = np.zeros(jobs, dtype=bool)
        for chunk in chunks:
            if (chunk.scenarios, len(chunk.runs)) == (request.scenarios, request.runs):
                values, failed = values | dict(chunk.values), chunk.failed
                continue
            scenarios = [request.scenarios.index(name) for name in chunk.scenarios]
            index = scenarios, slice(chunk.runs.start, chunk.runs.stop)
            failed[index] = chunk.failed
            for name, array in chunk.values.items():
                if name not in values:
                    values[name] = np.empty((*jobs, *array.shape[2:]))
                values[name][index] = array
        return ResultChunk(request.scenarios, range(request.runs), values, failed)
