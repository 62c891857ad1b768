"""Runs a program for some cases: lays out their inputs and results, and shares the batches among threads."""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass

import numpy as np

from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import Axis
from epiloom.compiler.lowering import kernel_ir as lowered
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.memory_layout import aligned_rows
from epiloom.runtime.sampling.keys import run_keys
from epiloom.runtime.simulation.compiled_model import CompiledModel, field
from epiloom.runtime.simulation.scenario_inputs import ScenarioInputs
from epiloom.runtime.simulation.time_grid import TimeGrid
from epiloom.runtime.simulation.workspace import Workspace


@dataclass(frozen=True)
class RunSettings:
    seed: int = 0
    threads: int = 1
    rtol: float = 1e-6
    atol: float = 1e-6


class Execution:
    """A job is one run of one case. Jobs are numbered case by case."""

    def __init__(
        self,
        kernels: CompiledModel,
        cases: Sequence[ScenarioInputs],
        stages: dict[Axis, int],
        grid: TimeGrid,
        settings: RunSettings,
    ) -> None:
        self.kernels, self.program, self.cases = kernels, kernels.program, cases
        self.stages, self.grid, self.settings = stages, grid, settings
        self.runs = len(cases[0].runs)
        self.jobs = self.runs * len(cases)
        #: For arrays of `p` and of the starting state: their values, by job or once for all.
        self.inputs = {
            array: self._by_job([stored_values(case, self.program, array) for case in cases])
            for array in self.program.fixed
        }
        people = [case.starting_people(self.program) for case in cases]
        for state, array in self.program.states.items():
            if state in people[0]:
                self.inputs[array] = self._by_job([each[state] for each in people])
        varying = [values for values in self.inputs.values() if len(values) > 1]
        self.varying = np.concatenate(varying, axis=1) if varying else np.zeros((self.jobs, 0))
        breaks = [case.breaks(self.program) for case in cases]
        most = max(each.shape[1] for each in breaks) + 1
        self.breaks = self._by_job([_padded(np.sort(each, axis=1), most) for each in breaks])
        # numpy keeps whatever order it finds, and the engine reads these row by row.
        self.varying, self.breaks = map(np.ascontiguousarray, (self.varying, self.breaks))
        self.knots = {array: grid.knots(series.series) for array, series in self.program.series.items()}
        self.row_times = np.append(grid.output_times, np.inf)
        self.run_keys = np.tile(run_keys(settings.seed, np.array(cases[0].runs)), len(cases))
        self.faulty = None if cases[0].faulty is None else np.zeros(self.jobs, dtype=np.int64)
        self.cancel = np.zeros(1, dtype=np.int64)

        row = kernels.block("row", stages)
        self._row_starts, self.row_cells = row.starts, row.cells
        length = len(grid.output_times) * row.cells
        self._results = aligned_rows(self.jobs, length + WIDTH)
        self.result_addresses = self._results.ctypes.data + self._results.strides[0] * np.arange(self.jobs)
        self._rows = self._results[:, :length].reshape(
            len(cases), self.runs, len(grid.output_times), row.cells
        )

    def _by_job(self, by_case: list[Array]) -> Array:
        first = by_case[0]
        if len(first) == 1 and all(np.array_equal(each, first) for each in by_case[1:]):
            return first.reshape(1, -1)
        shape = self.runs, first[0].size
        return np.concatenate([np.broadcast_to(each.reshape(len(each), -1), shape) for each in by_case])

    def recorded(self, array: lowered.Array) -> Array:
        """By case, run, row and then the array's axes."""
        start, shape = self._row_starts[field(array.name)], [axis.size for axis in array.axes]
        return self._rows[..., start : start + math.prod(shape)].reshape(*self._rows.shape[:3], *shape)

    def run(self, advance: Callable[[int], None]) -> None:
        """The work is done off the main thread, which is then free to show progress and to hear Ctrl-C."""
        lanes = self.kernels.lanes
        batches = -(-self.jobs // lanes)
        threads = min(self.settings.threads, batches)
        size = lanes * -(-batches // (threads * 32))
        firsts, lock, done = iter(range(0, self.jobs, size)), threading.Lock(), [0] * threads
        workspaces = [Workspace(self) for _ in range(threads)]

        def work(thread: int) -> None:
            while not self.cancel[0]:
                with lock:
                    first = next(firsts, None)
                if first is None:
                    return
                workspaces[thread].run(first, min(first + size, self.jobs))
                done[thread] += min(size, self.jobs - first)

        with ThreadPoolExecutor(threads) as pool:
            try:
                # Ctrl-C may come while a thread starts, and leaving the pool waits for that thread.
                futures, shown = [pool.submit(work, thread) for thread in range(threads)], 0
                while wait(futures, 0.1, FIRST_EXCEPTION).not_done and not self.cancel[0]:
                    advance((finished := sum(done)) - shown)
                    shown = finished
            except BaseException:
                self.cancel[0] = 1
                raise
        for future in futures:
            future.result()
        if stopped := [each for each in workspaces if each.plan["stopped"]]:
            raise min(stopped, key=lambda each: each.plan["first"]).error()
        advance(self.jobs - shown)
        for place, case in enumerate(self.cases):
            if case.faulty is not None and self.faulty is not None:
                case.faulty |= self.faulty[place * self.runs : (place + 1) * self.runs] > 0


def stored_values(case: ScenarioInputs, program: lowered.Program, array: lowered.Array) -> Array:
    """An array of `p`, by run and then in the order stored."""
    value = program.fixed[array]
    return case(value)[:, 0].transpose(0, *(1 + value.axes.index(axis) for axis in array.axes))


def _padded(times: Array, length: int) -> Array:
    return np.concatenate([times, np.full((len(times), length - times.shape[1]), np.inf)], axis=1)
