"""From a model and a request to arrays of results, a piece at a time."""

import math
import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import Diagnostic, make_error
from epiloom.compiler.ir.evaluate import Array, Evaluator
from epiloom.compiler.ir.expr import Axes, Axis, Expr, Op, cell_count
from epiloom.compiler.lowering.kernel_ir import Check, Program, Result, stored_array
from epiloom.compiler.lowering.lower import lower
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import Values, apply_overrides
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.simulation.breakpoint_warnings import warn_of_delays
from epiloom.runtime.simulation.compiled_model import CompiledModel
from epiloom.runtime.simulation.output_time_warnings import held_curves, peaks_at_rows, uneven_rows
from epiloom.runtime.simulation.run_errors import enforce, failures, trailing, warn
from epiloom.runtime.simulation.scenario_inputs import (
    EvaluationCache,
    ScenarioInputs,
    ScenarioParams,
    scenario_params,
)
from epiloom.runtime.simulation.scheduler import Execution, RunSettings
from epiloom.runtime.simulation.step_bias_warnings import accrual_warning, step_warnings
from epiloom.runtime.simulation.time_grid import TimeGrid, make_grid

#: Is told how many jobs of how many are done. A job is one run of one scenario.
Progress = Callable[[int, int], None]
_PIECE_BYTES = 64_000_000
_MOST_PROGRAMS = 64
# Below this many cells, idle lanes cost less than compiling a second kernel would.
_SMALL_MODEL = 2000


@dataclass(frozen=True, eq=False)
class Request:
    scenarios: tuple[str, ...]
    engine: str
    keep: tuple[str, ...]
    #: Values for the spec's own params, so that a scenario's override still wins.
    params: Mapping[str, Expr] = field(default_factory=dict)
    runs: int = 1
    settings: RunSettings = field(default_factory=RunSettings)
    #: Further expressions to report, and the times (in days on the model's clock) to report in place of the rows.
    extra: Mapping[str, Expr] = field(default_factory=dict)
    times: NDArray[np.float64] | None = None
    #: Whether a run that meets a fault is marked, and its results are NaN, where otherwise it would raise.
    tolerant: bool = False
    #: A Dask client, or a scheduler's address.
    scheduler: Any = None


@dataclass(frozen=True, eq=False)
class ResultChunk:
    """Results by scenario, run, row and then each variable's axes in the order declared."""

    scenarios: tuple[str, ...]
    runs: range
    values: Mapping[str, Array]
    #: By scenario and run.
    faulty: NDArray[np.bool_]
    #: What only the results could show. They travel with the piece, since a remote worker's would be lost.
    warnings: tuple[Diagnostic, ...] = ()

    def with_rows(self, rows: list[int] | None) -> "ResultChunk":
        return (
            self
            if rows is None
            else replace(self, values={name: v[:, :, rows] for name, v in self.values.items()})
        )


class Programs:
    """A model's lowered programs and their kernels, kept from one run to the next."""

    def __init__(self, model: CheckedModel) -> None:
        self.model = model
        self._programs: dict[Hashable, Program] = {}
        self._kernels: dict[tuple[Program, int], CompiledModel] = {}
        self._memories: dict[str, tuple[Values, EvaluationCache]] = {}
        names = (Expr(Op.NAME, (), param.axes, name) for name, param in model.params.items())
        #: That each param is a finite number.
        self.param_checks = {
            name.name: Check(name, model.definitions[name.name].value.span) for name in names
        }

    def __reduce__(self) -> tuple[type, tuple[CheckedModel]]:
        # Addresses of machine code mean nothing to another process.
        return Programs, (self.model,)

    def program(self, scenario: ScenarioParams, request: Request) -> Program:
        """Scenarios share a program unless they differ in a param that changes in time."""
        changing = frozenset((name, scenario.values[name]) for name in scenario.changing)
        key = request.engine, request.keep, tuple(request.extra.items()), changing
        if key not in self._programs:
            if len(self._programs) >= _MOST_PROGRAMS:
                self._programs, self._kernels, self._memories = {}, {}, {}
            self._programs[key] = lower(
                self.model, scenario.values, request.engine, request.keep, request.extra
            )
        return self._programs[key]

    def memory(self, scenario: ScenarioParams, has_params: bool) -> EvaluationCache:
        if scenario.name not in self._memories:
            usual = apply_overrides(self.model, self.model.scenarios[scenario.name].overrides)
            self._memories[scenario.name] = usual, EvaluationCache()
        usual, memory = self._memories[scenario.name]
        return (
            replace(memory, varied=scenario_params("", scenario.values, usual).changed)
            if has_params
            else memory
        )

    def kernels(self, program: Program, lanes: int) -> CompiledModel:
        if (program, lanes) not in self._kernels:
            self._kernels[program, lanes] = CompiledModel(self.model, program, lanes)
        return self._kernels[program, lanes]


def _rough_cells(axes: Axes) -> int:
    """For sizing work before the stages of a stay have been counted."""
    return math.prod(100 if axis.is_stages else axis.size for axis in axes)


def available_threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Simulation:
    def __init__(self, programs: Programs, request: Request) -> None:
        self.programs, self.model, self.request = programs, programs.model, request
        base = apply_overrides(self.model, request.params.items())
        self.base = scenario_params("", base, base)
        self.groups: dict[Program, list[ScenarioParams]] = {}
        self._memories: dict[str, EvaluationCache] = {}
        for name in request.scenarios:
            scenario = scenario_params(
                name, apply_overrides(self.model, self.model.scenarios[name].overrides, base), base
            )
            self.groups.setdefault(programs.program(scenario, request), []).append(scenario)
            self._memories[name] = programs.memory(scenario, bool(request.params))

    @property
    def results(self) -> tuple[Result, ...]:
        return next(iter(self.groups)).results

    @cached_property
    def grid(self) -> TimeGrid:
        timeline, request = self.model.timeline, self.request
        cases = self._cases(self.scenarios, range(request.runs))
        first, *others = (case.timeline_values for case in cases)
        if any(each != first for each in others):
            raise make_error("time-varies", self.model.time_span, role="`time`, `step` and `report`")
        grid = make_grid(timeline, request.engine, first)
        return grid if request.times is None else grid.with_output_times(request.times)

    @property
    def scenarios(self) -> list[ScenarioParams]:
        """The params of every scenario, group after group."""
        return [scenario for group in self.groups.values() for scenario in group]

    def lanes(self, program: Program) -> int:
        """A lone run has one lane, and so have a few runs of a large model. The bits are the same either way."""
        jobs = len(self.groups[program]) * self.request.runs
        cells = sum(_rough_cells(array.axes) for array in program.layouts["y"])
        return 1 if jobs == 1 or (jobs <= WIDTH // 2 and cells > _SMALL_MODEL) else WIDTH

    def _cases(self, scenarios: Sequence[ScenarioParams], runs: range) -> list[ScenarioInputs]:
        many = self.request.runs > 1
        base = ScenarioInputs(self.model, self.base, runs, many)
        return [
            ScenarioInputs(self.model, each, runs, many, base, self._memories[each.name])
            for each in scenarios
        ]

    def checked_inputs(self, program: Program, runs: range) -> tuple[list[ScenarioInputs], dict[Axis, int]]:
        """Raises whatever can be known to be wrong without running an engine."""
        cases, stages = self._cases(self.groups[program], runs), dict[Axis, int]()
        for case in cases:
            assert case.base is not None
            case.grid = case.base.grid = self.grid
            case.evaluate.stages = case.base.evaluate.stages = stages
            case.faulty = np.zeros(len(runs), dtype=bool) if self.request.tolerant else None
            case.check(
                check
                for name, check in self.programs.param_checks.items()
                if name not in case.scenario.changing
            )
            case.check(program.checks)
            case.check_series(program)
            stages |= {
                axis: max(count, stages.get(axis, 1)) for axis, count in case.stage_counts(program).items()
            }
        for stay in program.stays:
            shapes = (stay.axes, *(array.axes for array in program.layouts["y"]))
            cells = max(cell_count(axes[1:]) for axes in shapes if axes[:1] == stay.axes[:1])
            limits.CELLS.check(cells * stages[stay.axes[0]], stay.span)
        checks = [Check(stay, stay.span) for stay in program.stays]
        for case in cases:
            case.check(checks)
        if self.model.timeline is not None and runs.start == 0 and not self.request.tolerant:
            self._warn_of_steps(program, cases)
        return cases, stages

    def _warn_of_steps(self, program: Program, cases: list[ScenarioInputs]) -> None:
        for case in cases if self.grid.is_fixed_step else ():
            warn_of_delays(self.model, self.grid, case.jumps(program))
        found = [*step_warnings(cases, self.grid, program.engine), *held_curves(cases[0], program, self.grid)]
        if self.request.times is None:
            found += peaks_at_rows(self.model, program, self.grid)
        for each in found:
            warn(each, self.model)

    def uneven_output_warnings(self, with_flows: bool = True) -> list[Diagnostic]:
        return uneven_rows(self.model, self.grid, self.request.keep, with_flows)

    def piece_runs(self, program: Program, with_rows: bool = True) -> int:
        """How many runs make a piece of modest size."""
        varying = scenario_params("", {**self.base.values}, apply_overrides(self.model, ())).changed
        varying = varying.union(*(scenario.changed for scenario in self.groups[program]))
        inputs = [
            value
            for value in (*program.fixed.values(), *(v for _, v in program.inits))
            if not varying.isdisjoint(value.names)
        ]
        # Each input passes through a few arrays on its way to the engine.
        cells = 8 + 4 * sum(_rough_cells(value.axes) for value in inputs)
        cells += sum(len(series.series.knots) for series in program.series.values()) * 2
        cells += (
            with_rows
            * len(self.grid.output_times)
            * 2
            * sum(cell_count(result.by) for result in program.results)
        )
        budget = _PIECE_BYTES * (1 if with_rows else 8)
        batch = WIDTH * self.request.settings.threads
        return max(1, budget // (8 * cells * len(self.groups[program])) // batch) * batch

    def chunks(
        self, progress: Progress | None = None, whole: bool = False, rows: list[int] | None = None
    ) -> Iterator[ResultChunk]:
        """Each scenario's runs come in order. With `whole`, all are to be kept anyway, so pieces can be large."""
        runs, done = self.request.runs, 0

        def advance(jobs: int) -> None:
            nonlocal done
            done += jobs
            if progress is not None:
                progress(done, runs * len(self.request.scenarios))

        for piece in self._pieces(advance, whole, rows):
            for each in piece.warnings:
                warn(each, self.model)
            yield piece

    def _pieces(
        self, advance: Callable[[int], None], whole: bool, rows: list[int] | None
    ) -> Iterator[ResultChunk]:
        runs = self.request.runs
        if self.request.scheduler is not None:
            from epiloom.runtime.simulation.dask_backend import remote_pieces

            for piece in remote_pieces(self, rows):
                advance(len(piece.scenarios) * len(piece.runs))
                yield piece
            return
        for program in self.groups:
            size = self.piece_runs(program, not whole) if runs > WIDTH else runs
            for first in range(0, runs, size):
                yield self.run_chunk(program, range(first, min(first + size, runs)), advance).with_rows(rows)

    def run_chunk(
        self, program: Program, runs: range, advance: Callable[[int], None] = lambda _: None
    ) -> ResultChunk:
        cases, stages = self.checked_inputs(program, runs)
        self._check_size(len(cases) * len(runs), len(self.grid.output_times))
        execution = None
        if self.model.timeline is not None and program.functions:
            advance(0)
            kernels = self.programs.kernels(program, self.lanes(program))
            execution = Execution(kernels, cases, stages, self.grid, self.request.settings)
            execution.run(advance)
        else:
            advance(len(cases) * len(runs))
        evaluators = [self.output_evaluator(case, place, execution) for place, case in enumerate(cases)]
        values = {
            result.name: self._variable(result, cases, evaluators, execution) for result in program.results
        }
        faulty = np.array(
            [np.zeros(len(runs), bool) if case.faulty is None else case.faulty for case in cases]
        )
        if faulty.any():
            values = {
                name: np.where(faulty.reshape(*faulty.shape, *[1] * (v.ndim - 2)), np.nan, v)
                for name, v in values.items()
            }
        found: list[Diagnostic] = []
        for gap in program.gaps if runs.start == 0 and not self.request.tolerant else ():
            assert execution is not None
            found += accrual_warning(gap, execution.recorded(gap.total), execution.recorded(gap.gap), cases)
        return ResultChunk(tuple(case.scenario.name for case in cases), runs, values, faulty, tuple(found))

    def _check_size(self, jobs: int, rows: int) -> None:
        limits.RESULT_BYTES.check(
            8 * jobs * rows * sum(cell_count(result.by) for result in self.results), None
        )

    def output_evaluator(self, case: ScenarioInputs, place: int, execution: Execution | None) -> Evaluator:
        def leaf(value: Expr) -> Array | None:
            if value.op in (Op.TIME, Op.CLOCK):
                return (self.grid.output_times + self.grid.time_tolerance * (value.op is Op.CLOCK))[
                    np.newaxis
                ]
            if value.op is Op.STORED and execution is not None:
                return execution.recorded(stored_array(value))[place]
            return case(value) if value.op is Op.NAME else None

        return Evaluator(case.scenario.values, leaf, case.evaluate.runs)

    def _variable(
        self,
        result: Result,
        cases: list[ScenarioInputs],
        evaluators: list[Evaluator],
        execution: Execution | None,
    ) -> Array:
        value, grid = result.value, self.grid
        if value.op is Op.STORED and execution is not None:
            values = self._in_range(result, cases, execution.recorded(stored_array(value)))
        elif result.kind == "flow" and execution is not None:
            totals = self._in_range(result, cases, execution.recorded(stored_array(value.args[0])))
            # Between the solver's steps a running total can dip by its tolerance, which is no one moving back.
            values = np.diff(np.maximum.accumulate(totals, axis=2), axis=2, prepend=0)
        else:
            values = np.empty(
                (len(cases), len(cases[0].runs), len(grid.output_times), *(axis.size for axis in value.axes))
            )
            check = Check(value, value.span)
            for place, (case, evaluate) in enumerate(zip(cases, evaluators, strict=True)):
                values[place] = evaluate(value)
                if case.faulty is not None:
                    failed = failures(check, evaluate)
                    case.faulty |= failed.reshape(len(failed), -1).any(axis=1)
                else:
                    enforce(check, evaluate, partial(self._situation, case))
        return values.transpose(0, 1, 2, *(3 + value.axes.index(axis) for axis in result.by))

    def _in_range(self, result: Result, cases: list[ScenarioInputs], values: Array) -> Array:
        """Kernels check what is added to a state or a total, and not the sum. An overflow lasts to the last row."""
        overflows = ~np.asarray(np.isfinite(values[:, :, -1]).reshape(*values.shape[:2], -1).all(axis=2))
        for case, failed, own in zip(cases, overflows, values, strict=True) if overflows.any() else ():
            if case.faulty is not None:
                case.faulty |= failed
            elif failed.any():
                run, row = np.argwhere(~np.isfinite(own))[0][:2]
                place = trailing(self._situation(case, run, row))
                declared = self.model.scope.declarations.get(result.name)
                span = declared.name.span if declared else None
                raise make_error(
                    "not-finite", span, text=result.name, problem="is too large a number", where=place
                )
        return values

    def _situation(self, case: ScenarioInputs, run: int, row: int) -> list[str]:
        when = [f"at {self.grid.describe(self.grid.output_times[row])}"] if self.grid.timeline else []
        return when + case.situation(run)

    def collect(self, progress: Progress | None = None, rows: Sequence[int] | None = None) -> ResultChunk:
        """All scenarios and runs in one piece. With `rows`, only those are kept, so memory stays small."""
        pieces = self.chunks(progress, rows is None, None if rows is None else list(rows))
        return self.join_chunks(pieces, len(self.grid.output_times if rows is None else rows))

    def join_chunks(self, pieces: Iterable[ResultChunk], rows: int) -> ResultChunk:
        """The pieces as one. A later piece may give some variables again."""
        request = self.request
        jobs = len(request.scenarios), request.runs
        self._check_size(jobs[0] * jobs[1], rows)
        values: dict[str, Array] = {}
        faulty = np.zeros(jobs, dtype=bool)
        for piece in pieces:
            if (piece.scenarios, len(piece.runs)) == (request.scenarios, request.runs):
                values, faulty = values | dict(piece.values), piece.faulty
                continue
            place = (
                [request.scenarios.index(name) for name in piece.scenarios],
                slice(piece.runs.start, piece.runs.stop),
            )
            faulty[place] = piece.faulty
            for name, array in piece.values.items():
                if name not in values:
                    values[name] = np.empty((*jobs, *array.shape[2:]))
                values[name][place] = array
        return ResultChunk(request.scenarios, range(request.runs), values, faulty)
