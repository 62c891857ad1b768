"""Collects outputs over time from the chunks of a simulation, within a limit on memory."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from epiloom.analysis.runner import ScenarioRunner
from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import diagnostic, make_error
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import cell_count
from epiloom.compiler.lowering.kernel_ir import Result
from epiloom.runtime.results.dataset import to_dataset
from epiloom.runtime.simulation.driver import ResultChunk, Simulation
from epiloom.runtime.simulation.run_errors import warn, warn_all

if TYPE_CHECKING:
    import xarray as xr

_MAX_BYTES = 250_000_000
_MIN_ROWS = 20


class CurveCollector:
    """Collects `count` curves for each scenario, each the mean of `runs` consecutive runs.

    If all output times do not fit in memory, it keeps evenly spaced ones.
    """

    def __init__(self, runner: ScenarioRunner, scenarios: Sequence[str], count: int, runs: int = 1) -> None:
        self.runner, self.scenarios, self.count, self.runs = runner, tuple(scenarios), count, runs
        self._sums: dict[str, Array] = {}

    def add(self, simulation: Simulation, chunk: ResultChunk) -> None:
        """Add the runs of one chunk to their curves."""
        if not self._sums:
            self._allocate(simulation)
        elif not np.array_equal(simulation.grid.output_times, self._simulation.grid.output_times):
            raise make_error("time-varies", None, role="`time`, `step` and `report`")
        curve = np.array(chunk.runs) // self.runs
        starts = np.flatnonzero(np.diff(curve, prepend=-1))
        for index, scenario in enumerate(chunk.scenarios):
            for name, sums in self._sums.items() if scenario in self.scenarios else ():
                part = np.add.reduceat(chunk.values[name][index][:, self._rows], starts)
                sums[self.scenarios.index(scenario), curve[starts]] += part / self.runs

    def _allocate(self, simulation: Simulation) -> None:
        """Choose the variables and output times to keep, and allocate their sums."""
        warn_all(simulation.uneven_output_warnings(), self.runner.model)
        rows, leading = len(simulation.grid.output_times), (len(self.scenarios), self.count)
        # Lines of cost and health have many cells, and their totals are what is drawn.
        unwanted = self.runner.model.weights.keys() - set(self.runner.lines or ())
        kept = [result for result in simulation.results if result.name not in unwanted]
        row_bytes = 8 * math.prod(leading) * sum(cell_count(result.by) for result in kept)
        stride = math.ceil(rows / max(_MAX_BYTES // row_bytes, _MIN_ROWS))
        if stride > 1:
            warn(diagnostic("curves-thinned", None, stride=stride), self.runner.model)
        self._simulation, self._rows = simulation, sorted({*range(0, rows, stride), rows - 1})
        limits.RESULT_BYTES.check(row_bytes * len(self._rows), None)
        self._sums = {result.name: np.zeros(self._shape(result)) for result in kept}

    def _shape(self, result: Result) -> tuple[int, ...]:
        """Return the shape of a result's curves: (scenario, curve, time, *strata)."""
        return len(self.scenarios), self.count, len(self._rows), *(axis.size for axis in result.by)

    def dataset(self) -> "xr.Dataset":
        """Return the curves as a dataset, with one `run` for each curve. `cost` is the sum of the lines that count."""
        simulation, sums = self._simulation, dict(self._sums)
        if self.runner.lines is not None:
            lines = (sums[line] for line in self.runner.lines)
            sums["cost"] = np.sum([line.reshape(*line.shape[:3], -1).sum(axis=3) for line in lines], axis=0)
        blanks = {result.name: np.broadcast_to(0.0, self._shape(result)) for result in simulation.results}
        failed = np.zeros((len(self.scenarios), self.count), dtype=bool)
        chunk = ResultChunk(self.scenarios, range(self.count), blanks | sums, failed)
        return to_dataset(simulation, chunk, self._rows)[list(sums)]
