"""Runs one program again and again for new values of some params, with its memory set up only once."""

import math
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from functools import cache

import numpy as np

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.evaluate import Array, Evaluator
from epiloom.compiler.ir.expr import ZERO, Expr, Op
from epiloom.compiler.lowering import kernel_ir as kir
from epiloom.compiler.lowering.formulas import Formula, Inliner, NotCompilable
from epiloom.compiler.semantics.overrides import Values
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.simulation.compiled_formula import (
    BoundFormula,
    CompiledFormula,
    Integers,
    Step,
    Transfer,
    count_view,
    row_addresses,
)
from epiloom.runtime.simulation.driver import Simulation
from epiloom.runtime.simulation.execution import Execution
from epiloom.runtime.simulation.workspace import Workspace

#: Work that takes fewer seconds than this is not worth starting threads for.
_BRIEF = 0.002
#: Up to this many cells of state, idle lanes cost less than compiling a second kernel would.
_SMALL = 2000


class RunPlan:
    """How the inputs of a simulation follow from the params that are to vary. Threads may share it.

    `simulation` has one scenario, tolerates failures, and gives those params one valid value for each of its runs, of
    which there must be several. That is the most jobs that can be run at a time. `values` are the scenario's
    definitions, with the load of an array of the buffer `y` for each such param.

    Raises `NotCompilable` if numpy must evaluate the inputs afresh for each run.

    Attributes:
        formula: Its outputs are the inputs that vary, and its checks are those on them.
        varied: For each array of `p` and of the starting state that varies, its array among those outputs.
        places: The places of each output in a job's row of inputs, which starts as a row of `Execution.varying`.
    """

    def __init__(self, simulation: Simulation, values: Values) -> None:
        self.simulation, (self.program,), inline = simulation, simulation.groups, Inliner(values)
        model, program, self.most_jobs = simulation.model, self.program, simulation.request.runs
        if model.equations or model.equilibrium:
            raise NotCompilable("`such that` or an equilibrium")
        if any(map(inline.is_varied, (*program.delays, *(p.period for p in program.breaks if p.period)))):
            raise NotCompilable("a delay or a period")
        if any(table.dwell_table.quantity == "cohort" for table in program.dwell_tables):
            raise NotCompilable("cohorts, whose number is found by trial")
        for table in program.dwell_tables:
            # A table that can be compiled has the same number of stages in every run.
            inline(table)
        inputs = {array: inline(value) for array, value in self._inputs() if inline.is_varied(value)}
        moments = [point for point in program.breaks if inline.is_varied(point.time)]
        if any(point.period for point in moments):
            raise NotCompilable("a time that recurs")
        self._scenarios, self.stages = simulation.checked_inputs(program, range(self.most_jobs))
        (scenario,) = self._scenarios
        self.is_valid = scenario.failed is not None and not scenario.failed.any()

        self.varied = {
            array: kir.Array("row", f"{array.buffer} {array.name}", self._axes(array)) for array in inputs
        }
        outputs = {self.varied[array]: value for array, value in inputs.items()}
        times = {
            kir.Array("row", f"breakpoint {i}", p.time.axes): inline(p.time) for i, p in enumerate(moments)
        }
        purpose = "Evaluate and check the inputs of the engine that depend on the estimated params."
        self.formula = Formula("evaluate inputs", purpose, outputs | times, list(self._checks(inline)))
        sizes = {array: math.prod(scenario.evaluate.shape(array.axes)) for array in self.formula.outputs}
        ends = np.cumsum([0, *sizes.values()])
        self.places = {array: np.arange(ends[i], ends[i + 1]) for i, array in enumerate(sizes)}
        self.varying_cells, self.row_length = int(ends[len(outputs)]), int(ends[-1])
        self.moves_breakpoints = bool(moments)
        fixed = replace(program, breaks=tuple(point for point in program.breaks if point not in moments))
        self.fixed_breakpoints = scenario.breakpoints(fixed)[0]
        self._constants = Evaluator(values, self._clock)
        self._constants.stages = self.stages
        self.compiled = cache(self.compile)
        self._is_large = (
            sum(math.prod(scenario.evaluate.shape(a.axes)) for a in program.layouts["y"]) > _SMALL
        )

    def _clock(self, node: Expr) -> Array | None:
        """Return the start time for a node that reads the time, or None for any other."""
        return self._scenarios[0](node) if node.op in (Op.TIME, Op.CLOCK) else None

    def _inputs(self) -> Iterator[tuple[kir.Array, Expr]]:
        """Yield each array of `p` and of the starting state with its value, in the order of `Execution.inputs`."""
        yield from self.program.fixed.items()
        for state, array in self.program.states.items():
            inits = ((cells, value) for cells, value in self.program.inits if cells.state == state)
            people = (ex.choose(ex.in_domain(dict(cells.chosen)), value) for cells, value in inits)
            yield array, sum((ex.apply(Op.MAX, each, ZERO) for each in people), ZERO)

    @staticmethod
    def _axes(array: kir.Array) -> ex.Axes:
        """Return the axes of an input. The starting people of a state with a dwell time are all in its first stage."""
        return tuple(axis for axis in array.axes if array.buffer == "p" or not axis.is_stages)

    def _checks(self, inline: Inliner) -> Iterator[kir.Check]:
        """Yield the checks that are made before a run and depend on the varied params, ready to be compiled."""
        for check in self.program.checks:
            if inline.is_varied(check.value):
                yield replace(check, value=inline(check.value))
        params = self._scenarios[0].params
        for name, check in self.simulation.programs.param_checks.items():
            if inline.is_varied(check.value) and name not in params.changing | params.sparse:
                try:
                    yield replace(check, value=inline(check.value))
                except NotCompilable:
                    # The run does not read this param, or it would have been refused above.
                    continue

    def compile(self, lanes: int, formula: Formula | None = None) -> CompiledFormula:
        """Return the machine code of the plan's formula, or of another in the same terms, for this number of lanes."""
        model, tables = self.simulation.model, self.program.dwell_tables
        return CompiledFormula(model, formula or self.formula, lanes, self._constants, tables, self.stages)

    def lanes(self, jobs: int) -> int:
        """Return how many lanes to run this many jobs on. Only a large model gains from one lane for a few jobs."""
        return 1 if jobs <= WIDTH // 2 and self._is_large else WIDTH

    def execution(self, lanes: int) -> Execution:
        """Return new memory for the inputs and the results of the most jobs, on this number of lanes."""
        simulation = self.simulation
        compiled = simulation.programs.kernels(self.program, lanes)
        execution = Execution(
            compiled, self._scenarios, self.stages, simulation.grid, simulation.request.settings
        )
        assert [array for array, values in execution.inputs.items() if len(values) > 1] == list(self.varied)
        assert execution.varying.shape == (self.most_jobs, self.varying_cells)
        if self.moves_breakpoints:
            count = len(self.fixed_breakpoints) + self.row_length - self.varying_cells
            execution.breakpoints = np.full((self.most_jobs, count + 1), np.inf)
        return execution


class BoundInputs:
    """One thread's memory for evaluating the inputs of a plan's jobs, from the params in `source`.

    Attributes:
        rows: Each job's inputs, at the plan's `places`.
    """

    def __init__(self, plan: RunPlan, lanes: int, source: Transfer, rows: Array | None = None) -> None:
        self.rows = np.zeros((plan.most_jobs, plan.row_length)) if rows is None else rows
        target = (row_addresses(self.rows), plan.places), plan.row_length
        self.formula = BoundFormula(plan.compiled(lanes), [source], [target], plan.most_jobs)


class BoundEngine:
    """The memory for running a plan's jobs on a number of lanes, with a workspace for each thread.

    Attributes:
        step: The call that runs one job, whose inputs are in `execution`. After it, call `finish`.
    """

    def __init__(self, plan: RunPlan, lanes: int) -> None:
        self.plan, self.lanes, self.execution = plan, lanes, plan.execution(lanes)
        self.workspace = Workspace(self.execution)
        self._workspaces, self._seconds = [self.workspace], math.inf
        args = self.workspace.args
        args.update(last=1)
        call = self.workspace.engine, args.address, self.workspace.clock.address
        self.step = Step(call, count_view(args, "stopped"), count_view(args, "first"))

    def load(self, inputs: Array) -> None:
        """Make these rows of inputs those of the first jobs."""
        plan, execution, jobs = self.plan, self.execution, len(inputs)
        execution.varying[:jobs] = inputs[:, : plan.varying_cells]
        if plan.moves_breakpoints:
            grid, times, points = (
                execution.grid,
                inputs[:, plan.varying_cells :],
                execution.breakpoints[:jobs],
            )
            is_inside = (times > grid.start) & (times <= grid.output_times[-1] + grid.time_tolerance)
            points[:, : times.shape[1]] = np.where(is_inside, times, np.inf)
            points[:, times.shape[1] : -1] = plan.fixed_breakpoints
            points.sort(axis=1)

    def run(self, jobs: int) -> Integers:
        """Run the first jobs, and return whether each failed a check."""
        batches, began = -(-jobs // self.lanes), time.perf_counter()
        threads = min(self.execution.settings.threads, batches)
        if self._seconds * batches < _BRIEF:
            self.workspace.run(0, jobs)
            threads = 1
        else:
            self._run_on_threads(jobs, threads)
        self._seconds = (time.perf_counter() - began) * threads / batches
        assert self.execution.failed is not None and not self.execution.cancel[0]
        return self.execution.failed[:jobs]

    def _run_on_threads(self, jobs: int, threads: int) -> None:
        """Run the first jobs off the main thread, which is then free to hear Ctrl-C."""
        self._workspaces += [Workspace(self.execution) for _ in range(threads - len(self._workspaces))]
        firsts = list(range(0, jobs, self.lanes))

        def work(thread: int) -> None:
            """Run this thread's share of the batches."""
            for first in firsts[thread::threads]:
                self._workspaces[thread].run(first, min(first + self.lanes, jobs))

        try:
            with ThreadPoolExecutor(threads) as pool:
                try:
                    futures = [pool.submit(work, thread) for thread in range(threads)]
                    while wait(futures, 0.1).not_done:
                        pass
                except BaseException:
                    self.execution.cancel[0] = 1
                    raise
        finally:
            self.execution.cancel[0] = 0
        for future in futures:
            future.result()
