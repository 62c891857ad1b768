"""The table of final values that `epiloom run` prints."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from epiloom.analysis.final_values import describe_window
from epiloom.cli.output import number, print_lines, print_results, print_table
from epiloom.cli.results import print_notes
from epiloom.compiler.common.diagnostics import listing
from epiloom.compiler.ir.engines import ENGINES
from epiloom.runtime.results.quantile_sketch import QuantileSketch
from epiloom.runtime.simulation.driver import Simulation
from epiloom.runtime.simulation.output_time_warnings import describe_interval, new_terms
from epiloom.runtime.simulation.request import is_random, runs_differ, uncertain_params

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
        self._templates: dict[Any, xr.DataArray] = {}
        self._frame = xr.Dataset()

    def add(self, chunk: xr.Dataset) -> None:
        """Add the final values of one chunk. For a flow, the value is its total over the run."""
        self._frame, self.runs = chunk.drop_vars(list(chunk)), max(self.runs, int(chunk.run[-1]) + 1)
        for name, variable in chunk.items():
            kind, axes = variable.attrs["kind"], variable.dims[3:]
            # A flow's value is the people moved in one output interval, so the last alone would mislead.
            final = variable.sum("time", skipna=False) if kind == "flow" else variable.isel(time=-1)
            is_long = np.prod(variable.shape[3:]) > _MAX_CELLS and variable.attrs["additive"]
            if not self.as_json and (kind != "output" or is_long):
                final = final.sum(axes, skipna=False) if axes else final
            self._templates[name] = final[0, 0].copy().assign_attrs(variable.attrs)
            for scenario, values in zip(chunk.scenario.values, final.values, strict=True):
                empty = QuantileSketch(values[0].size, _EXACT_RUNS)
                self._sketches.setdefault((scenario, name), empty).add(values.reshape(len(values), -1))

    def _records(self) -> Iterator[dict[str, Any]]:
        """Yield a record for each scenario, variable and cell, with its mean, sd, median and 95% interval."""
        for scenario in self.scenarios:
            for name, template in self._templates.items():
                statistics = self._sketches[scenario, name].statistics([0.5, 0.025, 0.975])
                kind, units = template.attrs["kind"], template.attrs["units"]
                cells = product(*(map(str, template[axis].values) for axis in template.dims))
                for labels, numbers in zip(cells, statistics.T.tolist(), strict=True):
                    cell = dict(zip(template.dims, labels, strict=True))
                    record = {"scenario": scenario, "name": name, "kind": kind, "cell": cell, "units": units}
                    yield record | dict(zip(("mean", "sd", "median", "low", "high"), numbers, strict=True))

    def print(self) -> None:
        """Print the results, as JSON or as a table with a heading and notes."""
        frame, runs, attributes = self._frame, self.runs, self._frame.attrs
        end, unit = float(frame.time[-1]), frame.time.attrs.get("units")
        if self.as_json:
            heading = {key: attributes[key] for key in ("title", "engine", "seed")}
            heading |= {"runs": runs, "time": end, "time_units": unit}
            print_results(heading | {"results": list(self._records()), "notes": list(self._notes())})
            return
        when = str(frame.date.values[-1])[:10] if "date" in frame.coords else f"{number(end)} {unit}"
        details = [f"{attributes['engine']} engine", f"at {when}"] if unit else []
        details += [f"{runs:,} runs"] * (runs > 1)
        details += [f"seed {attributes['seed']}"] * ENGINES[attributes["engine"]].is_random
        print_lines(attributes["title"], *([", ".join(details)] if details else []), "")
        rows, has_spread = [], runs > 1 and runs_differ(self.simulation.model, self.simulation.request)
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
