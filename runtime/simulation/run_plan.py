"""Says how the inputs of an engine follow from some params, as a formula that can be compiled."""

import math
import threading
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, lru_cache

import numpy as np

from epiloom.compiler.common import limits
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.dwell_times import chain_length
from epiloom.compiler.ir.evaluate import Array, Evaluator
from epiloom.compiler.ir.expr import ZERO, Axis, Expr, Op
from epiloom.compiler.lowering import kernel_ir as kir
from epiloom.compiler.lowering.formulas import NUMPY_OPS, Formula, Inliner, NotCompilable
from epiloom.compiler.lowering.packing import choose_lanes
from epiloom.compiler.semantics.overrides import Values
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.simulation.compiled_formula import CompiledFormula, Places, consecutive_places
from epiloom.runtime.simulation.driver import Simulation
from epiloom.runtime.simulation.execution import Execution
from epiloom.runtime.simulation.numpy_parts import NumpyParts

#: How many plans, with different numbers of stages, are kept.
MOST_PLANS = 32
StageCounts = tuple[tuple[Axis, int], ...]


class RunPlan:
    """How the inputs of a simulation follow from the params that are to vary. Threads may share it.

    `simulation` has one scenario, tolerates failures, and gives those params one valid value for each of its runs, of
    which there must be several. That is the most jobs that can be run at a time. `values` are the scenario's
    definitions, with the load of an array of the buffer `y` for each such param, and `source` the places of those
    arrays in a job's row of values. `stages` replace the numbers of stages that the simulation's own runs need.

    Raises `NotCompilable` if the inputs must be set up afresh for each run.

    Attributes:
        is_valid: Whether the simulation's own runs pass the checks before a run. If not, the plan must not be used.
        formula: Its outputs are the inputs that vary and then the breakpoints that do. Its checks are those on them.
        varied: For each array of `p` and of the starting state that varies, its array among those outputs.
        places: The places of each output in a job's row of inputs, which starts as a row of `Execution.varying`.
        fixed_breakpoints: The breakpoints that do not vary.
        warning_checks: The checks that vary but only warn, which the formula does not make.
    """

    def __init__(
        self, simulation: Simulation, values: Values, source: Places, stages: StageCounts = ()
    ) -> None:
        self.simulation, (self.program,), self.source = simulation, simulation.groups, source
        program, self.most_jobs, inline = self.program, simulation.request.runs, Inliner(values, NUMPY_OPS)
        moments = [point for point in program.breaks if inline.is_varied(point.time)]
        self._refuse_obstacles(inline, moments)
        inputs = {array: inline(value) for array, value in self._inputs() if inline.is_varied(value)}
        tables = {table: inline(table) for table in program.dwell_tables}
        # Any other table is one of a fixed length, divided by a scale.
        axes = {each.axes[0] for each in tables.values() if each.reads and each.op is Op.DWELL_TABLE}
        self._growing = [
            table.with_args(map(inline, table.args)) for table in tables if table.axes[0] in axes
        ]

        self._scenarios, self.stages = simulation.checked_inputs(program, range(self.most_jobs))
        (scenario,), self._lock = self._scenarios, threading.Lock()
        self.is_valid = scenario.failed is not None and not scenario.failed.any()
        self.stages.update(stages)
        for each in filter(None, (scenario, scenario.base)):
            each.evaluate.forget_stages()
        self._constants = Evaluator(
            values, lambda node: scenario(node) if node.op in (Op.TIME, Op.CLOCK) else None
        )
        self._constants.stages = self.stages
        fixed = tuple(point for point in program.breaks if point not in moments)
        self.fixed_breakpoints = scenario.breakpoints(replace(program, breaks=fixed))[0]

        self.varied = {
            array: kir.Array("row", f"{array.buffer} {array.name}", _axes(array)) for array in inputs
        }
        outputs = {self.varied[array]: value for array, value in inputs.items()}
        self.varying_cells, self.moves_breakpoints = sum(map(self._cells, outputs)), bool(moments)
        for number, point in enumerate(moments, 1):
            outputs[kir.Array("row", f"breakpoint {number}", point.time.axes)] = inline(point.time)
        varied_checks = [check for check in program.checks if inline.is_varied(check.value)]
        self.warning_checks = [check for check in varied_checks if check.key == "before-start"]
        checks = [replace(c, value=inline(c.value)) for c in varied_checks if c not in self.warning_checks]
        checks += [kir.Check(table, table.span) for table in self._growing if table.reads]
        purpose = "Evaluate and check the inputs of the engine that depend on the estimated params."
        self.formula = Formula("evaluate inputs", purpose, outputs, [*checks, *self._param_checks(values)])
        self.places, self.row_length = consecutive_places({array: self._cells(array) for array in outputs})
        self.compiled, self.parts = cache(self._compile), cache(self._parts)
        self._resized = lru_cache(MOST_PLANS)(lambda counts: RunPlan(simulation, values, source, counts))

    def _refuse_obstacles(self, inline: Inliner, moments: list[kir.Breakpoint]) -> None:
        """Raise `NotCompilable` if more than a few arrays would change from run to run."""
        model, program = self.simulation.model, self.program
        if model.equations or model.equilibrium:
            raise NotCompilable("`such that` or an equilibrium")
        lengths = (*program.delays, *(point.period for point in program.breaks if point.period))
        if any(map(inline.is_varied, lengths)) or any(point.period for point in moments):
            raise NotCompilable("a delay, or a time that recurs")
        if any(table.dwell_table.quantity == "cohort" for table in program.dwell_tables):
            raise NotCompilable("cohorts, whose number is found by trial")

    def _cells(self, array: kir.Array) -> int:
        """Return the number of cells of an array."""
        return math.prod(self._constants.shape(array.axes))

    def _inputs(self) -> Iterator[tuple[kir.Array, Expr]]:
        """Yield each array of `p` and of the starting state with its value, in the order of `Execution.inputs`."""
        yield from self.program.fixed.items()
        for state, array in self.program.states.items():
            inits = ((cells, value) for cells, value in self.program.inits if cells.state == state)
            people = (ex.choose(ex.in_domain(dict(cells.chosen)), value) for cells, value in inits)
            yield array, sum((ex.apply(Op.MAX, each, ZERO) for each in people), ZERO)

    def _param_checks(self, values: Values) -> Iterator[kir.Check]:
        """Yield the checks that each param which varies is finite, for those that need no numpy."""
        params, inline = self._scenarios[0].params, Inliner(values)
        for name, check in self.simulation.programs.param_checks.items():
            if inline.is_varied(check.value) and name not in params.changing | params.sparse:
                try:
                    yield replace(check, value=inline(check.value))
                except NotCompilable:
                    # If the run reads it, the checks on what it goes into will fail.
                    continue

    def _parts(self, formula: Formula) -> NumpyParts:
        """Return the parts of the plan's formula, or of one that is derived from it, that numpy must evaluate."""
        return NumpyParts(formula, self.source, self._constants)

    def _compile(self, formula: Formula, lanes: int) -> CompiledFormula:
        """Return the machine code of such a formula without those parts."""
        model, tables, rest = self.simulation.model, self.program.dwell_tables, self.parts(formula).formula
        return CompiledFormula(model, rest, lanes, self._constants, tables, self.stages)

    @property
    def has_fixed_stages(self) -> bool:
        """Whether every run needs the same numbers of stages."""
        return not self._growing

    def sized_for(self, values: Array) -> "RunPlan | None":
        """Return the plan that has enough stages for these rows of values, or None if one would need too many.

        Stages that no run needs stay empty, so their number is rounded up, for many runs to share a plan.
        """
        if self.has_fixed_stages:
            return self
        evaluate, counts = self.parts(self.formula).evaluator(values), dict[Axis, int]()
        for table in self._growing:
            with np.errstate(all="ignore"):
                length = chain_length(table.dwell_table, evaluate.dwell_arguments(table))
            if not 1 <= length <= limits.DWELL_TABLE.most:
                return None
            unit, chains = 2 ** max(int(length).bit_length() - 3, 0), max(len(table.dwell_table.entries), 1)
            counts[table.axes[0]] = max(chains * unit * -(-int(length) // unit), counts.get(table.axes[0], 1))
        for axes in [array.axes for array in self.program.layouts["y"]] + [
            table.axes for table in self._growing
        ]:
            if axes and ex.cell_count(axes[1:]) * counts.get(axes[0], 0) > limits.CELLS.most:
                return None
        return self._resized(tuple(counts.items()))

    def lanes(self, jobs: int) -> int:
        """Return how many lanes to run this many jobs on. A lone job of a small model shares the batches' kernels."""
        return choose_lanes(self.program, max(jobs, 2), WIDTH)

    def execution(self, lanes: int, may_pack: bool = False) -> Execution:
        """Return new memory for the inputs and the results of the most jobs, on this number of lanes."""
        simulation = self.simulation
        with self._lock:
            compiled, settings = (
                simulation.programs.kernels(self.program, lanes, may_pack),
                simulation.request.settings,
            )
            execution = Execution(compiled, self._scenarios, self.stages, simulation.grid, settings)
        assert [array for array, values in execution.inputs.items() if len(values) > 1] == list(self.varied)
        assert execution.varying.shape == (self.most_jobs, self.varying_cells)
        if self.moves_breakpoints:
            count = len(self.fixed_breakpoints) + self.row_length - self.varying_cells
            execution.breakpoints = np.full((self.most_jobs, count + 1), np.inf)
        return execution

    def load(self, inputs: Array, execution: Execution) -> None:
        """Make these rows of inputs those of the first jobs of one of the plan's executions."""
        execution.varying[: len(inputs)] = inputs[:, : self.varying_cells]
        if self.moves_breakpoints:
            grid, times = execution.grid, inputs[:, self.varying_cells :]
            is_inside = (times > grid.start) & (times <= grid.output_times[-1] + grid.time_tolerance)
            points = execution.breakpoints[: len(inputs)]
            points[:, : times.shape[1]] = np.where(is_inside, times, np.inf)
            points[:, times.shape[1] : -1] = self.fixed_breakpoints
            points.sort(axis=1)


def _axes(array: kir.Array) -> ex.Axes:
    """Return the axes of an input. The starting people of a state with a dwell time are all in its first stage."""
    return tuple(axis for axis in array.axes if array.buffer == "p" or not axis.is_stages)
