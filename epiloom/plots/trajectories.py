"""Results over time."""

import math
import re
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from epiloom.compiler.common.diagnostics import make_error
from epiloom.plots import style
from epiloom.runtime.results.long_form import LEADING_DIMENSIONS

_MOST_PANELS = 60
_MOST_APART = 12  # cells of one variable that get a panel each; more share one
_BAND = (0.025, 0.975)
_TIME = re.compile(r"(day|week|year)s?(\^.*)?")


def curves(results: xr.Dataset, of: str = "runs", size: tuple[float, float] = (7.0, 4.2)) -> Figure:
    """A panel for each variable and a line for each scenario: the mean over runs, in a 95% band.

    Strata are summed where the unit is an amount of people, money or health; a variable's attribute
    `additive` overrules that. Other strata get a panel each or, past twelve, thin lines in one panel.
    `of` says what the runs are, and `size` is the figure's least, in inches.
    """
    for dim in LEADING_DIMENSIONS:
        if dim not in results.dims:
            results = results.expand_dims(dim)
    if not results.data_vars or 0 in results.sizes.values():
        raise make_error("plot-nothing", None, reason="the results are empty")
    if len(results.data_vars) > _MOST_PANELS:
        raise make_error("plot-too-many", None, found=len(results.data_vars), most=_MOST_PANELS)
    panels = [part for variable in results.values() for part in _panels(variable, _MOST_APART)]
    if len(panels) > _MOST_PANELS:
        panels = [part for variable in results.values() for part in _panels(variable, 1)]
    columns = min(math.ceil(math.sqrt(len(panels))), 4)
    rows = math.ceil(len(panels) / columns)
    figure = style.new_figure(max(size[0], 4.0 * columns), max(size[1], 2.9 * rows))
    scenarios, one_row = results["scenario"].to_numpy(), results.sizes["time"] == 1
    for place, (title, variable) in enumerate(panels, 1):
        unit = variable.attrs.get("units", "")
        axes = style.panel(figure, y=style.text("" if unit == "1" else unit), place=(rows, columns, place))
        axes.set_title(style.text(title, 42), loc="left", fontsize=10, color=style.INK)
        values = variable.transpose(*LEADING_DIMENSIONS, ...).to_numpy()
        values = values.reshape(*values.shape[:3], -1)
        if one_row:
            _draw_points(axes, values[:, :, 0])
        else:
            _draw_lines(axes, _time_axis(axes, results), values)
    look = style.mark if one_row else style.line
    entries: list[tuple[Any, object]] = [
        (Line2D([], [], **look(i)), name) for i, name in enumerate(scenarios)
    ]
    if (runs := results.sizes["run"]) > 1:
        band = (
            Line2D([], [], color=style.GREY) if one_row else Patch(color=style.GREY, alpha=0.3, linewidth=0)
        )
        entries.append((band, f"95% of {runs:,} {of}"))
    style.legend(figure, entries)
    return figure


def _is_additive(variable: xr.DataArray) -> bool:
    """Whether the unit is one amount, perhaps times or per time: `people`, `USD / year`, `people * days`."""
    if "additive" in variable.attrs:
        return bool(variable.attrs["additive"])
    above, *below = (part.strip() for part in str(variable.attrs.get("units", "")).split("/"))
    amounts = [word for word in re.split(r"\s*\*\s*", above) if not _TIME.fullmatch(word)]
    is_amount = len(amounts) == 1 and amounts[0] not in ("", "1", "%", "date") and "^" not in amounts[0]
    return is_amount and all(map(_TIME.fullmatch, below))


def _panels(variable: xr.DataArray, most_apart: int) -> list[tuple[str, xr.DataArray]]:
    variable = variable.expand_dims([dim for dim in LEADING_DIMENSIONS if dim not in variable.dims])
    strata = [str(dim) for dim in variable.dims if dim not in LEADING_DIMENSIONS]
    if not strata:
        return [(str(variable.name), variable)]
    if _is_additive(variable):
        total = variable.sum(strata, skipna=False, keep_attrs=True)
        return [(f"{variable.name}, summed over {', '.join(strata)}", total)]
    sizes = [variable.sizes[dim] for dim in strata]
    if math.prod(sizes) > most_apart:
        return [(f"{variable.name}, a mean for each {', '.join(strata)}", variable)]
    cells = [variable.isel(dict(zip(strata, at, strict=True))) for at in product(*map(range, sizes))]
    return [
        (f"{variable.name}: {', '.join(f'{d} = {cell[d].item()}' for d in strata)}", cell) for cell in cells
    ]


def _time_axis(axes: Axes, results: xr.Dataset) -> np.ndarray:
    axes.margins(x=0)
    if "date" in results.coords and results["date"].dims == ("time",):
        locator = AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        return pd.to_datetime(results["date"].to_numpy()).to_numpy()
    axes.set_xlabel(style.with_unit("time", results["time"].attrs.get("units")))
    return results["time"].to_numpy()


def _draw_lines(axes: Axes, times: np.ndarray, values: np.ndarray) -> None:
    """`values` is by scenario, run, time and cell."""
    for place, runs in enumerate(values):
        look, alone = style.line(place), runs.shape[2] == 1
        axes.plot(times, runs.mean(axis=0), **(look if alone else look | {"linewidth": 0.7, "alpha": 0.7}))
        if alone and len(runs) > 1:
            low, high = np.quantile(runs[:, :, 0], _BAND, axis=0)
            shade = min(0.18, 0.9 / len(values))
            axes.fill_between(times, low, high, color=look["color"], alpha=shade, linewidth=0)


def _draw_points(axes: Axes, values: np.ndarray) -> None:
    """One row makes no curve, so the scenarios stand side by side. `values` is by scenario, run and cell."""
    for place, runs in enumerate(values):
        look = style.mark(place)
        axes.plot(np.full(runs.shape[1], place), runs.mean(axis=0), **look)
        if runs.shape[1] == 1 and len(runs) > 1:
            axes.vlines(place, *np.quantile(runs, _BAND), color=look["color"])
    axes.set(xticks=[], xlim=(-0.7, len(values) - 0.3), xlabel="scenario")
