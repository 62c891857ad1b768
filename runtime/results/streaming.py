"""Handles more runs than fit in memory: summarises them as they come, or writes them a chunk at a time."""

import math
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from epiloom.compiler.common.diagnostics import make_error
from epiloom.runtime.results.atomic_write import atomic_path, check_destination
from epiloom.runtime.results.quantile_sketch import QuantileSketch, buffer_length

if TYPE_CHECKING:
    import xarray as xr

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


class StreamingSummary:
    """A summary of each scenario's runs, updated a chunk at a time: exact means and sds, and approximate quantiles.

    `runs` is the number of runs that each scenario will have in all.
    """

    def __init__(self, scenarios: Sequence[str], runs: int, quantiles: Sequence[float] = QUANTILES) -> None:
        listed = list(quantiles) if isinstance(quantiles, Iterable) else [quantiles]
        if not all(isinstance(each, Real) and 0 <= float(each) <= 1 for each in listed):
            raise make_error("bad-request", None, what=f"quantiles must lie from 0 to 1, not {quantiles!r}")
        self.scenarios, self.runs, self.quantiles = list(scenarios), runs, [float(each) for each in listed]
        self._sketches: dict[tuple[str, Any], QuantileSketch] = {}
        self._template: xr.Dataset | None = None

    def add(self, chunk: "xr.Dataset") -> None:
        """Add a chunk of results. Each scenario's runs must come in order."""
        self._template = self._template or chunk.isel(scenario=0, run=0, drop=True).copy(deep=True)
        length = buffer_length(
            len(self.scenarios) * sum(each.size for each in self._template.values()), self.runs
        )
        for name, variable in chunk.items():
            for scenario, values in zip(chunk.scenario.values, variable.values, strict=True):
                if (scenario, name) not in self._sketches:
                    self._sketches[scenario, name] = QuantileSketch(values[0].size, min(length, self.runs))
                self._sketches[scenario, name].add(values.reshape(len(values), -1))

    def result(self) -> "xr.Dataset":
        """Return the summary, with each variable by scenario, statistic, time and strata."""
        assert self._template is not None
        names = ["mean", "sd", *(f"{100 * quantile:g}%" for quantile in self.quantiles)]
        summary = self._template.drop_vars(list(self._template)).assign_coords(
            scenario=self.scenarios, statistic=names
        )
        for name, template in self._template.items():
            statistics = [
                self._sketches[scenario, name].statistics(self.quantiles) for scenario in self.scenarios
            ]
            values = np.reshape(statistics, (len(statistics), len(names), *template.shape))
            summary[name] = (("scenario", "statistic", *template.dims), values, template.attrs)
        return summary.assign_attrs(runs=self.runs)


def write_while_streaming(
    chunks: Iterable["xr.Dataset"], path: str | os.PathLike[str], scenarios: Sequence[str], runs: int
) -> Iterator["xr.Dataset"]:
    """Yield the chunks unchanged, while writing them to one NetCDF file, which appears only once it is whole."""
    import h5netcdf

    from epiloom.runtime.results.saving import save

    check_destination(path, (".nc",))
    with atomic_path(path) as partial:
        for index, chunk in enumerate(chunks):
            if index == 0:
                # HDF5 does not survive a full disk, so the room is made sure of first.
                size = 8 * len(scenarios) * runs * sum(math.prod(each.shape[2:]) for each in chunk.values())
                if (free := shutil.disk_usage(partial.parent).free) < 1.05 * size + 1e7:
                    raise make_error("no-room", None, path=path, size=size / 1e9, free=free / 1e9)
                frame = chunk.drop_vars(list(chunk)).assign_coords(
                    scenario=list(scenarios), run=np.arange(runs)
                )
                save(frame, partial, chunk.attrs)
            with h5netcdf.File(partial, "a") as file:
                for name, variable in chunk.items():
                    if index == 0:
                        stored = file.create_variable(name, variable.dims, float)
                        stored.attrs.update(
                            variable.attrs | ({"coordinates": "date"} if "date" in chunk.coords else {})
                        )
                    first = int(chunk.run[0])
                    for scenario, values in zip(chunk.scenario.values, variable.values, strict=True):
                        file[name][scenarios.index(scenario), first : first + len(values)] = values
            yield chunk
