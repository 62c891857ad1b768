"""The inputs and the result arrays of one program, for some runs of some scenarios."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import Axis, cell_count
from epiloom.compiler.lowering import kernel_ir as lowered
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.memory_layout import address_of, aligned_rows
from epiloom.runtime.sampling.keys import run_keys
from epiloom.runtime.simulation.compiled_model import CompiledModel, field_name
from epiloom.runtime.simulation.scenario_inputs import ScenarioInputs
from epiloom.runtime.simulation.time_grid import TimeGrid


@dataclass(frozen=True)
class RunSettings:
    """The random seed, the number of threads, and the ODE engine's relative and absolute tolerances."""

    seed: int = 0
    threads: int = 1
    rtol: float = 1e-6
    atol: float = 1e-6


class Execution:
    """The inputs of a set of jobs, laid out for an engine, and the memory for their results.

    A job is one run of one scenario. Jobs are numbered scenario by scenario. `scheduler.run_jobs` runs them.
    """

    def __init__(
        self,
        compiled: CompiledModel,
        scenarios: Sequence[ScenarioInputs],
        stage_counts: dict[Axis, int],
        grid: TimeGrid,
        settings: RunSettings,
    ) -> None:
        self.compiled, self.program, self.scenarios = compiled, compiled.program, scenarios
        self.stage_counts, self.grid, self.settings = stage_counts, grid, settings
        self.runs = len(scenarios[0].runs)
        self.jobs = self.runs * len(scenarios)
        #: For arrays of `p` and of the starting state: their values, by job or once for all.
        self.inputs = {
            array: self._by_job([stored_values(scenario, self.program, array) for scenario in scenarios])
            for array in self.program.fixed
        }
        people = [scenario.starting_people(self.program) for scenario in scenarios]
        for state, array in self.program.states.items():
            if state in people[0]:
                self.inputs[array] = self._by_job([each[state] for each in people])
        for node, array in self.program.previous_moves.items():
            if node in scenarios[0].previous_moves:
                self.inputs[array] = self._by_job([each.previous_moves[node] for each in scenarios])
        varying = [values for values in self.inputs.values() if len(values) > 1]
        self.varying = np.concatenate(varying, axis=1) if varying else np.zeros((self.jobs, 0))
        breakpoints = [scenario.breakpoints(self.program) for scenario in scenarios]
        width = max(each.shape[1] for each in breakpoints) + 1
        self.breakpoints = self._by_job([_padded(np.sort(each, axis=1), width) for each in breakpoints])
        # numpy keeps whatever order it finds, and the engine reads these row by row.
        self.varying, self.breakpoints = map(np.ascontiguousarray, (self.varying, self.breakpoints))
        #: The lengths of the delays, with shape (job or 1, delay).
        self.delays = np.ascontiguousarray(self._by_job([each.delays(self.program) for each in scenarios]))
        self.knots = {array: grid.knots(series.series) for array, series in self.program.series.items()}
        self.output_times = np.append(grid.output_times, np.inf)
        runs = scenarios[0].runs
        self.run_keys = np.zeros(self.jobs, np.uint64)
        if ENGINES[self.program.engine].is_random or self.program.layouts["drawn"]:
            self.run_keys.reshape(-1, self.runs)[:] = run_keys(
                settings.seed, np.arange(runs.start, runs.stop)
            )
        self.failed = None if scenarios[0].failed is None else np.zeros(self.jobs, dtype=np.int64)
        self.cancel = np.zeros(1, dtype=np.int64)
        #: For each cell of the program's comparisons, whether it has chattered in any job.
        self.chatters = np.zeros(sum(cell_count(c.side.axes) for c in self.program.comparisons), np.int64)

        row = compiled.placement("row", stage_counts)
        self.row_starts, self.row_cells = row.starts, row.cells
        length = len(grid.output_times) * row.cells
        self._results = aligned_rows(self.jobs, length + WIDTH)
        offsets = self._results.strides[0] * np.arange(self.jobs, dtype=np.int64)
        self.result_addresses = address_of(self._results[0]) + offsets
        shape = len(scenarios), self.runs, len(grid.output_times), row.cells
        #: The outputs, with shape (scenario, run, output time, cell).
        self.rows = self._results[:, :length].reshape(shape)

    def _by_job(self, by_scenario: list[Array]) -> Array:
        """Return one array for each scenario as a single array of shape (job, cell), or (1, cell) if all jobs agree."""
        first = by_scenario[0]
        if len(first) == 1 and (
            len(by_scenario) == 1 or all(np.array_equal(each, first) for each in by_scenario[1:])
        ):
            return first.reshape(1, -1)
        shape = self.runs, first[0].size
        return np.concatenate([np.broadcast_to(each.reshape(len(each), -1), shape) for each in by_scenario])

    def recorded(self, array: lowered.Array) -> Array:
        """Return what the engine recorded of an array, with shape (scenario, run, output time, *axes)."""
        start = self.row_starts[field_name(array)]
        shape = [self.stage_counts[axis] if axis.is_stages else axis.size for axis in array.axes]
        return self.rows[..., start : start + math.prod(shape)].reshape(*self.rows.shape[:3], *shape)


def stored_values(scenario: ScenarioInputs, program: lowered.Program, array: lowered.Array) -> Array:
    """Return the values of an array of the params block `p`, with shape (run, *axes in the order stored)."""
    value = program.fixed[array]
    values = scenario(value)[:, 0]
    if array.axes == value.axes:
        return values
    return values.transpose(0, *(1 + value.axes.index(axis) for axis in array.axes))


def _padded(times: Array, length: int) -> Array:
    """Return each row of times padded with infinity to this length."""
    padded = np.full((len(times), length), np.inf)
    padded[:, : times.shape[1]] = times
    return padded
