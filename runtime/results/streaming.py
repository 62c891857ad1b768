"""Ensembles too large to keep: summarised as they stream by, or written to disk a piece at a time."""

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
    """Takes pieces of the results of these scenarios, each scenario's runs in order."""

    def __init__(self, scenarios: Sequence[str], runs: int, quantiles: Sequence[float] = QUANTILES) -> None:
        listed = list(quantiles) if isinstance(quantiles, Iterable) else [quantiles]
        if not all(isinstance(each, Real) and 0 <= float(each) <= 1 for each in listed):
            raise make_error("bad-request", None, what=f"quantiles must lie from 0 to 1, not {quantiles!r}")
        self.scenarios, self.runs, self.quantiles = list(scenarios), runs, [float(each) for each in listed]
        self._sketches: dict[tuple[str, Any], QuantileSketch] = {}
        self._like: xr.Dataset | None = None

    def add(self, piece: "xr.Dataset") -> None:
        self._like = self._like or piece.isel(scenario=0, run=0, drop=True).copy(deep=True)
        length = buffer_length(
            len(self.scenarios) * sum(each.size for each in self._like.values()), self.runs
        )
        for name, variable in piece.items():
            for scenario, values in zip(piece.scenario.values, variable.values, strict=True):
                if (scenario, name) not in self._sketches:
                    self._sketches[scenario, name] = QuantileSketch(values[0].size, min(length, self.runs))
                self._sketches[scenario, name].add(values.reshape(len(values), -1))

    def result(self) -> "xr.Dataset":
        """By scenario, statistic, time and strata."""
        assert self._like is not None
        names = ["mean", "sd", *(f"{100 * quantile:g}%" for quantile in self.quantiles)]
        summary = self._like.drop_vars(list(self._like)).assign_coords(
            scenario=self.scenarios, statistic=names
        )
        for name, like in self._like.items():
            found = [self._sketches[scenario, name].statistics(self.quantiles) for scenario in self.scenarios]
            values = np.reshape(found, (len(found), len(names), *like.shape))
            summary[name] = (("scenario", "statistic", *like.dims), values, like.attrs)
        return summary.assign_attrs(runs=self.runs)


def write_while_streaming(
    pieces: Iterable["xr.Dataset"], path: str | os.PathLike[str], scenarios: Sequence[str], runs: int
) -> Iterator["xr.Dataset"]:
    """Passes the pieces on, while writing them to one NetCDF file, which appears only once it is whole."""
    import h5netcdf

    from epiloom.runtime.results.saving import save

    check_destination(path, (".nc",))
    with atomic_path(path) as partial:
        for place, piece in enumerate(pieces):
            if place == 0:
                # HDF5 does not survive a full disk, so the room is made sure of first.
                size = 8 * len(scenarios) * runs * sum(math.prod(each.shape[2:]) for each in piece.values())
                if (free := shutil.disk_usage(partial.parent).free) < 1.05 * size + 1e7:
                    raise make_error("no-room", None, path=path, size=size / 1e9, free=free / 1e9)
                frame = piece.drop_vars(list(piece)).assign_coords(
                    scenario=list(scenarios), run=np.arange(runs)
                )
                save(frame, partial, piece.attrs)
            with h5netcdf.File(partial, "a") as file:
                for name, variable in piece.items():
                    if place == 0:
                        stored = file.create_variable(name, variable.dims, float)
                        stored.attrs.update(
                            variable.attrs | ({"coordinates": "date"} if "date" in piece.coords else {})
                        )
                    first = int(piece.run[0])
                    for scenario, values in zip(piece.scenario.values, variable.values, strict=True):
                        file[name][scenarios.index(scenario), first : first + len(values)] = values
            yield piece
