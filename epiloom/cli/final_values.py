"""The final values that `run` prints."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from epiloom.analysis.final_values import window_in_words
from epiloom.cli.output import number, print_lines, print_results, print_table
from epiloom.cli.results import print_notes
from epiloom.compiler.common.diagnostics import listing
from epiloom.compiler.ir.engines import ENGINES
from epiloom.runtime.results.quantile_sketch import QuantileSketch
from epiloom.runtime.simulation.driver import Simulation
from epiloom.runtime.simulation.output_time_warnings import duration, new_terms
from epiloom.runtime.simulation.request import is_random, runs_differ, uncertain_params

# The table sums an output of more cells than this, where that makes sense. The JSON and the files have them all.
_MOST_CELLS = 20
# Quantiles are exact for up to this many runs.
_EXACT_RUNS = 4096


class Endings:
    """Takes the results a piece at a time."""

    def __init__(self, simulation: Simulation, as_json: bool) -> None:
        self.simulation, self.scenarios = simulation, simulation.request.scenarios
        self.as_json, self.runs = as_json, 0
        self._sketches: dict[tuple[str, Any], QuantileSketch] = {}
        self._like: dict[Any, xr.DataArray] = {}
        self._frame = xr.Dataset()

    def add(self, piece: xr.Dataset) -> None:
        self._frame, self.runs = piece.drop_vars(list(piece)), max(self.runs, int(piece.run[-1]) + 1)
        for name, variable in piece.items():
            kind, axes = variable.attrs["kind"], variable.dims[3:]
            # A flow's rows are the people moved since the row before, and the last alone would mislead.
            ending = variable.sum("time", skipna=False) if kind == "flow" else variable.isel(time=-1)
            is_long = np.prod(variable.shape[3:]) > _MOST_CELLS and variable.attrs["additive"]
            if not self.as_json and (kind != "output" or is_long):
                ending = ending.sum(axes, skipna=False) if axes else ending
            self._like[name] = ending[0, 0].copy().assign_attrs(variable.attrs)
            for scenario, values in zip(piece.scenario.values, ending.values, strict=True):
                sketch = self._sketches.setdefault(
                    (scenario, name), QuantileSketch(values[0].size, _EXACT_RUNS)
                )
                sketch.add(values.reshape(len(values), -1))

    def _entries(self) -> Iterator[dict[str, Any]]:
        for scenario in self.scenarios:
            for name, like in self._like.items():
                statistics = self._sketches[scenario, name].statistics([0.5, 0.025, 0.975])
                for at, figures in zip(np.ndindex(like.shape), statistics.T.tolist(), strict=True):
                    cell = {axis: str(like[axis].values[i]) for axis, i in zip(like.dims, at, strict=True)}
                    labels = {"scenario": scenario, "name": name, "kind": like.attrs["kind"], "cell": cell}
                    values = dict(zip(("mean", "sd", "median", "low", "high"), figures, strict=True))
                    yield labels | {"units": like.attrs["units"]} | values

    def print(self) -> None:
        frame, runs, about = self._frame, self.runs, self._frame.attrs
        end, unit = float(frame.time[-1]), frame.time.attrs.get("units")
        if self.as_json:
            heading = {key: about[key] for key in ("title", "engine", "seed")}
            heading |= {"runs": runs, "time": end, "time_units": unit}
            print_results(heading | {"results": list(self._entries()), "notes": list(self._notes())})
            return
        when = str(frame.date.values[-1])[:10] if "date" in frame.coords else f"{number(end)} {unit}"
        details = [f"{about['engine']} engine", f"at {when}"] if unit else []
        details += [f"{runs:,} runs"] * (runs > 1)
        details += [f"seed {about['seed']}"] * ENGINES[about["engine"]].is_random
        print_lines(about["title"], *([", ".join(details)] if details else []), "")
        rows, has_spread = [], runs > 1 and runs_differ(self.simulation.model, self.simulation.request)
        for entry in self._entries():
            cell = f"[{', '.join(entry['cell'].values())}]" if entry["cell"] else ""
            name = f"{entry['name']}{cell}{self._period(entry['name'], entry['kind'])}"
            interval = [f"{number(entry['low'])} to {number(entry['high'])}"] * has_spread
            unit = entry["units"].removeprefix("1").strip()
            rows.append([entry["scenario"], name, entry["mean"], *interval, unit])
        columns = ["mean", "95% of runs"] if has_spread else ["value"]
        print_table(["scenario", "name", *columns, "unit"], rows)
        print_notes(self._notes())

    def _period(self, name: str, kind: str) -> str:
        """What a value covers, where that is not plain from the heading."""
        model, rows = self.simulation.model, self.simulation.grid.output_times
        if name in model.definitions and len(rows) > 1 and new_terms(model, model.definitions[name].value):
            return f" (last {duration(rows[-1] - rows[-2])})"
        return " (whole run)" * (kind == "flow")

    def _notes(self) -> Iterator[str]:
        model, request = self.simulation.model, self.simulation.request
        has_weights = not {*model.weights, *model.totals}.isdisjoint(request.keep)
        if has_weights and model.accounting.window and (window := window_in_words(self.simulation)):
            yield f"Costs and health are of the window {window}. The rest is at the end of the whole run."
        if self.runs == 1 and is_random(model, request):
            yield "This is one run, which is subject to chance. --runs gives a mean and an interval."
        elif self.runs > 1 and runs_differ(model, request) and (held := uncertain_params(model, request)):
            yield f"The intervals leave out the uncertainty in {listing(held, most=8)}, which `epiloom psa` draws."
