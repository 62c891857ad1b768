"""Outputs over time, gathered a piece at a time."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from epiloom.analysis.messages import warn_all
from epiloom.analysis.runner import ScenarioRunner
from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import diagnostic, make_error
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import cell_count
from epiloom.compiler.lowering.kernel_ir import Result
from epiloom.runtime.results.dataset import dataset
from epiloom.runtime.simulation.driver import ResultChunk, Simulation
from epiloom.runtime.simulation.run_errors import warn

if TYPE_CHECKING:
    import xarray as xr

_MOST_BYTES = 250_000_000
_LEAST_ROWS = 20


class Curves:
    """`count` curves for each scenario, each the mean of `runs` runs, on as many rows as fit in memory."""

    def __init__(self, study: ScenarioRunner, scenarios: Sequence[str], count: int, runs: int = 1) -> None:
        self.study, self.scenarios, self.count, self.runs = study, tuple(scenarios), count, runs
        self._sums: dict[str, Array] = {}

    def add(self, simulation: Simulation, piece: ResultChunk) -> None:
        if not self._sums:
            self._start(simulation)
        elif not np.array_equal(simulation.grid.output_times, self._simulation.grid.output_times):
            raise make_error("time-varies", None, role="`time`, `step` and `report`")
        curve = np.array(piece.runs) // self.runs
        starts = np.flatnonzero(np.diff(curve, prepend=-1))
        for place, scenario in enumerate(piece.scenarios):
            for name, sums in self._sums.items() if scenario in self.scenarios else ():
                part = np.add.reduceat(piece.values[name][place][:, self._rows], starts)
                sums[self.scenarios.index(scenario), curve[starts]] += part / self.runs

    def _start(self, simulation: Simulation) -> None:
        warn_all(simulation.uneven_output_warnings(), self.study.model)
        rows, leading = len(simulation.grid.output_times), (len(self.scenarios), self.count)
        # Lines of cost and health have many cells, and their totals are what is drawn.
        unwanted = self.study.model.weights.keys() - set(self.study.lines or ())
        kept = [result for result in simulation.results if result.name not in unwanted]
        row_bytes = 8 * math.prod(leading) * sum(cell_count(result.by) for result in kept)
        stride = math.ceil(rows / max(_MOST_BYTES // row_bytes, _LEAST_ROWS))
        if stride > 1:
            warn(diagnostic("curves-thinned", None, stride=stride), self.study.model)
        self._simulation, self._rows = simulation, sorted({*range(0, rows, stride), rows - 1})
        limits.RESULT_BYTES.check(row_bytes * len(self._rows), None)
        self._sums = {result.name: np.zeros(self._shape(result)) for result in kept}

    def _shape(self, result: Result) -> tuple[int, ...]:
        return len(self.scenarios), self.count, len(self._rows), *(axis.size for axis in result.by)

    def dataset(self) -> "xr.Dataset":
        simulation, sums = self._simulation, dict(self._sums)
        if self.study.lines is not None:
            lines = (sums[line] for line in self.study.lines)
            sums["cost"] = np.sum([each.reshape(*each.shape[:3], -1).sum(axis=3) for each in lines], axis=0)
        blanks = {each.name: np.broadcast_to(0.0, self._shape(each)) for each in simulation.results}
        faulty = np.zeros((len(self.scenarios), self.count), dtype=bool)
        chunk = ResultChunk(self.scenarios, range(self.count), blanks | sums, faulty)
        return dataset(simulation, chunk, self._rows)[list(sums)]
