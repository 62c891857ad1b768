"""Figures of a fit. They need only its result or its file."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from epiloom.inference.posterior import SAMPLE_DIMS, Fit, cells, read_fit
from epiloom.plots import style
from epiloom.runtime.results.atomic_write import PathLike

_MOST_PANELS, _MOST_WALKERS, _MOST_STEPS = 36, 4, 500
_POSTERIOR, _PRIOR = style.COLOURS[0], style.COLOURS[1]


def fit_figures(source: "PathLike | Fit") -> dict[str, Figure]:
    """Return the three figures of a fit, by title. The data shown are those saved with the fit."""
    fit = read_fit(source)
    figures = {
        "Data against the posterior predictive band": predictions(fit),
        "Traces": traces(fit),
        "Priors against posteriors": priors(fit),
    }
    if not fit.converged:
        for figure in figures.values():
            heading = f"This fit has not converged. {figure.get_suptitle()}"
            figure.suptitle(heading.strip(), color=_PRIOR, fontsize=10)
    return figures


def _panels(
    titles: Sequence[str], width: float, height: float, most_columns: int
) -> tuple[Figure, list[Axes]]:
    count = min(len(titles), _MOST_PANELS)
    columns = min(math.ceil(math.sqrt(count)), most_columns)
    rows = math.ceil(count / columns)
    figure, panels = style.new_figure(max(7.0, width * columns), max(3.6, height * rows)), []
    for place, title in enumerate(titles[:count], 1):
        panels.append(style.panel(figure, place=(rows, columns, place)))
        panels[-1].set_title(style.text(title, 42), loc="left", fontsize=10, color=style.INK)
    if count < len(titles):
        figure.suptitle(f"The first {count} of {len(titles)} are shown.", fontsize=10)
    return figure, panels


def _dates(axis: Axis) -> None:
    """matplotlib counts dates as the posterior does, in days after 1970-01-01."""
    locator = AutoDateLocator(minticks=2, maxticks=6)
    axis.set_major_locator(locator)
    axis.set_major_formatter(ConciseDateFormatter(locator))


def _unit(cell: xr.DataArray) -> str:
    return "" if cell.attrs["units"] == "1" or cell.attrs.get("base_units") == "date" else cell.attrs["units"]


def predictions(fit: Fit) -> Figure:
    """The bands are of new data, so they hold the observations' noise as well as doubt about the params."""
    series = []
    for name, observed in fit.groups["observed_data"].items():
        time, predicted = f"{name}_time", fit.groups["posterior_predictive"][name]
        pairs = zip(cells(observed, (time,)), cells(predicted, (*SAMPLE_DIMS, time)), strict=True)
        series += [(title, data, data[time], drawn) for (title, data), (_, drawn) in pairs]
    figure, panels = _panels([title for title, *_ in series], 5.0, 3.0, 3)
    for axes, (_, data, times, drawn) in zip(panels, series, strict=False):
        values = drawn.values.reshape(-1, len(times))
        shown = ~np.isnan(values).all(axis=0)
        low, lower, median, upper, high = np.nanquantile(
            values[:, shown], [0.025, 0.25, 0.5, 0.75, 0.975], axis=0
        )
        x = times.values[shown]
        for band, shade in (((low, high), 0.18), ((lower, upper), 0.3)):
            if len(x) > 1:
                axes.fill_between(x, *band, color=_POSTERIOR, alpha=shade, linewidth=0)
            else:
                axes.vlines(x, *band, color=_POSTERIOR, alpha=shade, linewidth=14)
        axes.plot(x, median, color=_POSTERIOR, linewidth=1.5)
        axes.plot(times.values, data.values, "o", color=style.INK, markersize=2.2 if len(times) > 60 else 3.5)
        axes.set_ylabel(style.text(_unit(data)))
        if times.dtype.kind == "M":
            _dates(axes.xaxis)
        else:
            axes.set_xlabel(style.with_unit("time", times.attrs["units"]))
    entries = [
        (Line2D([], [], color=style.INK, marker="o", markersize=3.5, linestyle=""), "data"),
        (Line2D([], [], color=_POSTERIOR), "median"),
        (Patch(color=_POSTERIOR, alpha=0.43, linewidth=0), "50% of new data"),
        (Patch(color=_POSTERIOR, alpha=0.18, linewidth=0), "95% of new data"),
    ]
    style.legend(figure, entries)
    return figure


def _varying(fit: Fit) -> dict[str, xr.DataArray]:
    return {name: cell for name, cell in fit.cells().items() if not np.isnan(fit.summary.r_hat[name])}


def traces(fit: Fit) -> Figure:
    """A few walkers as lines, on the range of all, in which one that strays still shows."""
    shown = _varying(fit)
    titles = [f"{name}: R-hat {fit.summary.r_hat[name]:.3f}" for name in shown]
    figure, panels = _panels(titles, 3.8, 2.0, 3)
    for axes, cell in zip(panels, shown.values(), strict=False):
        thinned = cell.isel(draw=slice(None, None, math.ceil(cell.sizes["draw"] / _MOST_STEPS)))
        steps, values = thinned["draw"].values, thinned.values
        axes.fill_between(steps, values.min(axis=0), values.max(axis=0), color=style.FAINT, linewidth=0)
        for colour, walker in zip(style.COLOURS, values[:_MOST_WALKERS], strict=False):
            axes.plot(steps, walker, color=colour, linewidth=0.5, alpha=0.8)
        axes.set(xlabel="step", ylabel=style.text(_unit(cell)))
        axes.margins(x=0)
        if cell.attrs["base_units"] == "date":
            _dates(axes.yaxis)
    walkers = fit.groups["posterior"].sizes["chain"]
    entries = [
        (Line2D([], [], color=_POSTERIOR, linewidth=0.8), f"each colour is one of {_MOST_WALKERS} walkers"),
        (Patch(color=style.FAINT), f"range of all {walkers}"),
    ]
    style.legend(figure, entries)
    return figure


def priors(fit: Fit) -> Figure:
    """Each is scaled to its own peak, since a wide prior would lie flat along the axis beside a sharp posterior."""
    shown, before = _varying(fit), fit.cells("prior")
    figure, panels = _panels(list(shown), 3.0, 2.1, 4)
    for axes, (name, cell) in zip(panels, shown.items(), strict=False):
        for draws, colour, filled in ((before[name], _PRIOR, False), (cell, _POSTERIOR, True)):
            counts, edges = np.histogram(draws.values, 30, tuple(np.quantile(draws.values, [0.002, 0.998])))
            axes.stairs(counts / counts.max(), edges, color=colour, linewidth=1.2)
            if filled:
                axes.stairs(counts / counts.max(), edges, color=colour, fill=True, alpha=0.45)
        axes.set(yticks=[], xlabel=style.text(_unit(cell)))
        axes.spines["left"].set_visible(False)
        axes.xaxis.set_major_locator(MaxNLocator(nbins=4, steps=[1, 2, 2.5, 5, 10]))
        if cell.attrs["base_units"] == "date":
            _dates(axes.xaxis)
    entries = [
        (Line2D([], [], color=_PRIOR), "prior, scaled to its peak"),
        (Patch(color=_POSTERIOR, alpha=0.45), "posterior, scaled to its peak"),
    ]
    style.legend(figure, entries)
    return figure
