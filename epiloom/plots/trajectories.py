"""Figures of a simulation's results over time."""

import math
import re

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from epiloom.compiler.common.diagnostics import make_error
from epiloom.plots import style
from epiloom.runtime.results.long_form import LEADING_DIMENSIONS

_MAX_PANELS = 60
_MAX_CELL_PANELS = 12  # cells of one variable that get a panel each; more share one
_BAND = (0.025, 0.975)
_TIME = re.compile(r"(day|week|year)s?(\^.*)?")


def curves(results: xr.Dataset, of: str = "runs", size: tuple[float, float] = (7.0, 4.2)) -> Figure:
    """Plot results over time, with a panel for each variable and a line for each scenario.

    A line is the mean over the runs, inside a band that holds 95% of them. Strata are summed if the unit is an
    amount of people, money or health; a variable's attribute `additive` overrides that rule. Other strata get a
    panel each or, if there are more than twelve, thin lines in one panel.

    Args:
        results: A dataset such as `Model.run` returns.
        of: What the legend calls the runs, such as `draws`.
        size: The smallest width and height of the figure, in inches.

    Returns:
        A new figure.

    Raises:
        DataError: If the results are empty, or have more than 60 variables.
    """
    results = results.expand_dims([dim for dim in LEADING_DIMENSIONS if dim not in results.dims])
    if not results.data_vars or 0 in results.sizes.values():
        raise make_error("plot-nothing", None, reason="the results are empty")
    if len(results.data_vars) > _MAX_PANELS:
        raise make_error("plot-too-many", None, found=len(results.data_vars), most=_MAX_PANELS)
    panels = [part for variable in results.values() for part in _panels(variable, _MAX_CELL_PANELS)]
    if len(panels) > _MAX_PANELS:
        panels = [part for variable in results.values() for part in _panels(variable, 1)]
    rows, columns = style.grid_shape(len(panels))
    figure = style.new_figure(max(size[0], 4.0 * columns), max(size[1], 2.9 * rows))
    scenarios, single_time = results["scenario"].to_numpy(), results.sizes["time"] == 1
    grid = style.panel_grid(figure, [title for title, _ in panels], columns)
    for axes, (_, variable) in zip(grid, panels, strict=True):
        unit = variable.attrs.get("units", "")
        axes.set_ylabel(style.text("" if unit == "1" else unit))
        values = variable.transpose(*LEADING_DIMENSIONS, ...).to_numpy()
        values = values.reshape(*values.shape[:3], -1)
        if single_time:
            _draw_points(axes, values[:, :, 0])
        else:
            _draw_lines(axes, _time_axis(axes, results), values)
    styled = style.marker if single_time else style.line
    entries: style.LegendEntries = [(Line2D([], [], **styled(i)), name) for i, name in enumerate(scenarios)]
    if (runs := results.sizes["run"]) > 1:
        grey = style.GREY
        band = Line2D([], [], color=grey) if single_time else Patch(color=grey, alpha=0.3, linewidth=0)
        entries.append((band, f"95% of {runs:,} {of}"))
    style.legend(figure, entries)
    return figure


def _is_additive(variable: xr.DataArray) -> bool:
    """Return whether a variable can be summed over strata.

    Unless its attribute `additive` says so, the unit decides. It must be one amount, perhaps multiplied or divided
    by time: `people`, `USD / year`, `people * days`.
    """
    if "additive" in variable.attrs:
        return bool(variable.attrs["additive"])
    numerator, *denominators = (part.strip() for part in str(variable.attrs.get("units", "")).split("/"))
    amounts = [word for word in re.split(r"\s*\*\s*", numerator) if not _TIME.fullmatch(word)]
    is_amount = len(amounts) == 1 and amounts[0] not in ("", "1", "%", "date") and "^" not in amounts[0]
    return is_amount and all(map(_TIME.fullmatch, denominators))


def _panels(variable: xr.DataArray, max_panels: int) -> list[tuple[str, xr.DataArray]]:
    """Return the title and data of each panel of a variable.

    Strata that cannot be summed get a panel for each cell, or share one if they have more than `max_panels` cells.
    """
    variable = variable.expand_dims([dim for dim in LEADING_DIMENSIONS if dim not in variable.dims])
    strata = [str(dim) for dim in variable.dims if dim not in LEADING_DIMENSIONS]
    if not strata:
        return [(str(variable.name), variable)]
    if _is_additive(variable):
        total = variable.sum(strata, skipna=False, keep_attrs=True)
        return [(f"{variable.name}, summed over {', '.join(strata)}", total)]
    sizes = [variable.sizes[dim] for dim in strata]
    if math.prod(sizes) > max_panels:
        return [(f"{variable.name}, a mean for each {', '.join(strata)}", variable)]
    cells = [variable.isel(dict(zip(strata, at, strict=True))) for at in np.ndindex(*sizes)]
    return [
        (f"{variable.name}: {', '.join(f'{d} = {cell[d].item()}' for d in strata)}", cell) for cell in cells
    ]


def _time_axis(axes: Axes, results: xr.Dataset) -> np.ndarray:
    """Set up the horizontal axis for dates or times, and return the position of each output time on it."""
    axes.margins(x=0)
    if "date" in results.coords and results["date"].dims == ("time",):
        style.date_ticks(axes.xaxis, 3, 7)
        return pd.to_datetime(results["date"].to_numpy()).to_numpy()
    axes.set_xlabel(style.with_unit("time", results["time"].attrs.get("units")))
    return results["time"].to_numpy()


def _draw_lines(axes: Axes, times: np.ndarray, values: np.ndarray) -> None:
    """Draw each scenario's mean over runs, from `values` of shape (scenario, run, time, cell).

    With a single cell, a band shows 95% of the runs.
    """
    for index, runs in enumerate(values):
        line, single_cell = style.line(index), runs.shape[2] == 1
        line |= {} if single_cell else {"linewidth": 0.7, "alpha": 0.7}
        axes.plot(times, runs.mean(axis=0), **line)
        if single_cell and len(runs) > 1:
            low, high = np.quantile(runs[:, :, 0], _BAND, axis=0)
            shade = min(0.18, 0.9 / len(values))
            axes.fill_between(times, low, high, color=line["color"], alpha=shade, linewidth=0)


def _draw_points(axes: Axes, values: np.ndarray) -> None:
    """Draw the scenarios side by side, for results with a single output time. `values` is (scenario, run, cell)."""
    for index, runs in enumerate(values):
        marker = style.marker(index)
        axes.plot(np.full(runs.shape[1], index), runs.mean(axis=0), **marker)
        if runs.shape[1] == 1 and len(runs) > 1:
            axes.vlines(index, *np.quantile(runs, _BAND), color=marker["color"])
    axes.set(xticks=[], xlim=(-0.7, len(values) - 0.3), xlabel="scenario")
