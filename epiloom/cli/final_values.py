"""The table of final values that `epiloom run` prints."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

from epiloom.analysis.final_values import describe_window
from epiloom.cli.output import number, print_lines, print_results, print_table
from epiloom.cli.results import print_notes
from epiloom.compiler.common.diagnostics import listing
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import Axes
from epiloom.runtime.results.dataset import in_unit, is_additive, units_of
from epiloom.runtime.results.quantile_sketch import QuantileSketch
from epiloom.runtime.simulation.driver import ResultChunk, Simulation
from epiloom.runtime.simulation.output_time_warnings import describe_interval, new_terms
from epiloom.runtime.simulation.request import is_random, runs_differ, uncertain_params
from epiloom.runtime.simulation.time_grid import as_dates

# The table sums an output of more cells than this, where that makes sense. The JSON and the files have them all.
_MAX_CELLS = 20
# Quantiles are exact for up to this many runs.
_EXACT_RUNS = 4096


class FinalValueTable:
    """Collects the final values from chunks of results, and prints their statistics over the runs."""

    def __init__(self, simulation: Simulation, as_json: bool) -> None:
        self.simulation, self.scenarios = simulation, simulation.request.scenarios
        self.as_json, self.runs = as_json, 0
        self._sketches: dict[tuple[str, Any], QuantileSketch] = {}
        #: The axes along which each variable's cells are listed. It is summed over any others.
        self._axes: dict[str, Axes] = {}
        for result in simulation.results:
            is_long = math.prod(axis.size for axis in result.by) > _MAX_CELLS
            is_summed = result.kind != "output" or (is_long and is_additive(result, simulation.model))
            self._axes[result.name] = () if is_summed and not as_json else result.by

    def add(self, chunk: ResultChunk) -> None:
        """Add the final values of one chunk. For a flow, the value is its total over the run."""
        self.runs, simulation = max(self.runs, chunk.runs.stop), self.simulation
        for result in simulation.results:
            name, scale = result.name, units_of(result, simulation.model)[1]
            # A flow's value is the people moved in one output interval, so the last alone would mislead.
            rows = chunk.values[name] if result.kind == "flow" else chunk.values[name][:, :, -1:]
            final = in_unit(rows, result, scale, simulation.grid.start).sum(axis=2)
            if not self._axes[name]:
                final = final.sum(axis=tuple(range(2, final.ndim)))
            for scenario, values in zip(chunk.scenarios, final, strict=True):
                empty = QuantileSketch(values[0].size, _EXACT_RUNS)
                self._sketches.setdefault((scenario, name), empty).add(values.reshape(len(values), -1))

    def _records(self) -> Iterator[dict[str, Any]]:
        """Yield a record for each scenario, variable and cell, with its mean, sd, median and 95% interval."""
        for scenario in self.scenarios:
            for result in self.simulation.results:
                name, kind, units = result.name, result.kind, units_of(result, self.simulation.model)[0]
                statistics, axes = (
                    self._sketches[scenario, name].statistics([0.5, 0.025, 0.975]),
                    self._axes[name],
                )
                cells = product(*(axis.labels for axis in axes))
                for labels, numbers in zip(cells, statistics.T.tolist(), strict=True):
                    cell = {axis.name: label for axis, label in zip(axes, labels, strict=True)}
                    record = {"scenario": scenario, "name": name, "kind": kind, "cell": cell, "units": units}
                    yield record | dict(zip(("mean", "sd", "median", "low", "high"), numbers, strict=True))

    def print(self) -> None:
        """Print the results, as JSON or as a table with a heading and notes."""
        model, request, grid, runs = (
            self.simulation.model,
            self.simulation.request,
            self.simulation.grid,
            self.runs,
        )
        end, seed = float(grid.in_time_unit(grid.output_times)[-1]), request.settings.seed
        unit = f"{model.timeline.unit.word}s" if model.timeline else None
        if self.as_json:
            # As in saved results, a seed too large for a 64-bit integer is text.
            heading: dict[str, Any] = {
                "title": model.title,
                "engine": request.engine,
                "seed": str(seed) if seed >= 2**63 else seed,
            }
            heading |= {"runs": runs, "time": end, "time_units": unit}
            print_results(heading | {"results": list(self._records()), "notes": list(self._notes())})
            return
        is_dated = model.timeline is not None and model.timeline.dated
        when = str(as_dates(grid.output_times)[-1])[:10] if is_dated else f"{number(end)} {unit}"
        details = [f"{request.engine} engine", f"at {when}"] if unit else []
        details += [f"{runs:,} runs"] * (runs > 1) + [f"seed {seed}"] * ENGINES[request.engine].is_random
        print_lines(model.title, *([", ".join(details)] if details else []), "")
        rows, has_spread = [], runs > 1 and runs_differ(model, request)
        for record in self._records():
            cell = f"[{', '.join(record['cell'].values())}]" if record["cell"] else ""
            name = f"{record['name']}{cell}{self._period_suffix(record['name'], record['kind'])}"
            interval = [f"{number(record['low'])} to {number(record['high'])}"] * has_spread
            unit = record["units"].removeprefix("1").strip()
            rows.append([record["scenario"], name, record["mean"], *interval, unit])
        columns = ["mean", "95% of runs"] if has_spread else ["value"]
        print_table(["scenario", "name", *columns, "unit"], rows)
        print_notes(self._notes())

    def _period_suffix(self, name: str, kind: str) -> str:
        """Return the text to add to a name whose value is not of the last instant, such as " (whole run)";
        otherwise "".
        """
        model, rows = self.simulation.model, self.simulation.grid.output_times
        if name in model.definitions and len(rows) > 1 and new_terms(model, model.definitions[name].value):
            return f" (last {describe_interval(rows[-1] - rows[-2])})"
        return " (whole run)" * (kind == "flow")

    def _notes(self) -> Iterator[str]:
        """Yield sentences on the window of costs and health, and on the uncertainty that the figures leave out."""
        model, request = self.simulation.model, self.simulation.request
        has_weights = not {*model.weights, *model.totals}.isdisjoint(request.keep)
        if has_weights and model.accounting.window and (window := describe_window(self.simulation)):
            yield f"Costs and health are of the window {window}. The rest is at the end of the whole run."
        if self.runs == 1 and is_random(model, request):
            yield "This is one run, which is subject to chance. --runs gives a mean and an interval."
        elif self.runs > 1 and runs_differ(model, request) and (undrawn := uncertain_params(model, request)):
            yield f"The intervals leave out the uncertainty in {listing(undrawn, most=8)}, which `epiloom psa` draws."
