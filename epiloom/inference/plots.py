"""Figures of a fit: predictions, traces, and priors against posteriors. They need only the fit or its file."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from epiloom.inference.posterior import SAMPLE_DIMS, Fit, cells, read_fit
from epiloom.plots import style
from epiloom.runtime.results.atomic_write import PathLike

_MAX_PANELS, _MAX_WALKERS, _MAX_STEPS = 36, 4, 500
_QUANTILES = [0.025, 0.25, 0.5, 0.75, 0.975]
_POSTERIOR, _PRIOR = style.COLOURS[0], style.COLOURS[1]


def fit_figures(source: "PathLike | Fit") -> dict[str, Figure]:
    """Return the three figures of a fit, by title. The data shown are those saved with the fit."""
    fit = read_fit(source)
    figures = {
        "Data against the posterior predictive band": predictions(fit),
        "Traces": traces(fit),
        "Priors against posteriors": priors(fit),
    }
    mark_unconverged(fit, figures.values())
    return figures


def mark_unconverged(fit: Fit, figures: Iterable[Figure]) -> None:
    """Say at the top of each figure that the fit has not converged, if it has not."""
    for figure in () if fit.converged else figures:
        heading = f"This fit has not converged. {figure.get_suptitle()}"
        figure.suptitle(heading.strip(), color=_PRIOR, fontsize=10)


def fit_panels(
    titles: Sequence[str], width: float, height: float, max_columns: int
) -> tuple[Figure, list[Axes]]:
    """Return a new figure and a panel for each of the first 36 titles. Each is about `width` by `height` inches."""
    count = min(len(titles), _MAX_PANELS)
    rows, columns = style.grid_shape(count, max_columns)
    figure = style.new_figure(max(7.0, width * columns), max(3.6, height * rows))
    if count < len(titles):
        figure.suptitle(f"The first {count} of {len(titles)} are shown.", fontsize=10)
    return figure, style.panel_grid(figure, titles[:count], columns)


def _unit(cell: xr.DataArray) -> str:
    """Return the unit of a variable for an axis label, or "" if it is dimensionless or a date."""
    return "" if cell.attrs["units"] == "1" or cell.attrs.get("base_units") == "date" else cell.attrs["units"]


def label_cell(axis: Axis, name: str, cell: xr.DataArray) -> None:
    """Label an axis with a fitted value's name and unit, and give it a few ticks."""
    axis.set_label_text(style.with_unit(name, _unit(cell)) if name else style.text(_unit(cell)))
    axis.set_major_locator(MaxNLocator(nbins=4, steps=[1, 2, 2.5, 5, 10]))
    if cell.attrs["base_units"] == "date":
        style.date_ticks(axis)


def predictions(fit: Fit, group: str = "posterior_predictive") -> Figure:
    """Plot each observed series against the median and the 50% and 95% bands of a predictive `group`.

    The bands are of new data, so they include the observation noise as well as the uncertainty about the params.
    """
    series = []
    for name, observed in fit.groups["observed_data"].items():
        time, predicted = f"{name}_time", fit.groups[group][name]
        pairs = zip(cells(observed, (time,)), cells(predicted, (*SAMPLE_DIMS, time)), strict=True)
        series += [(title, data, data[time], samples) for (title, data), (_, samples) in pairs]
    figure, panels = fit_panels([title for title, *_ in series], 5.0, 3.0, 3)
    for axes, (_, data, times, samples) in zip(panels, series, strict=False):
        values = samples.values.reshape(-1, len(times))
        has_value = ~np.isnan(values).all(axis=0)
        # Rows on one date differ in their size or their period, so each has a bar in place of a joined band.
        if is_repeated := len(np.unique(times.values)) < len(times):
            has_value &= ~np.isnan(data.values)
        low, lower, median, upper, high = np.nanquantile(values[:, has_value], _QUANTILES, axis=0)
        x = times.values[has_value]
        for band, shade in (((low, high), 0.18), ((lower, upper), 0.3)):
            if len(x) > 1 and not is_repeated:
                axes.fill_between(x, *band, color=_POSTERIOR, alpha=shade, linewidth=0)
            else:
                axes.vlines(x, *band, color=_POSTERIOR, alpha=shade, linewidth=min(14, 300 / max(len(x), 1)))
        axes.plot(
            x,
            median,
            "_" if is_repeated or len(x) == 1 else "-",
            color=_POSTERIOR,
            linewidth=1.5,
            markersize=12,
        )
        axes.plot(times.values, data.values, "o", color=style.INK, markersize=2.2 if len(times) > 60 else 3.5)
        axes.set_ylabel(style.text(_unit(data)))
        style.keep_data_visible(axes, data.values, np.array([low, high]))
        if len(times) == 1 and times.dtype.kind != "M":
            axes.set_xticks(times.values, [f"{times.item():g}"])
        if times.dtype.kind == "M":
            style.date_ticks(axes.xaxis)
        else:
            axes.set_xlabel(style.with_unit("time", times.attrs["units"]))
    predicted_data = "data under the prior" if group == "prior_predictive" else "new data"
    entries = [
        (Line2D([], [], color=style.INK, marker="o", markersize=3.5, linestyle=""), "data"),
        (Line2D([], [], color=_POSTERIOR), "median"),
        (Patch(color=_POSTERIOR, alpha=0.43, linewidth=0), f"50% of {predicted_data}"),
        (Patch(color=_POSTERIOR, alpha=0.18, linewidth=0), f"95% of {predicted_data}"),
    ]
    style.legend(figure, entries)
    return figure


def _varying(fit: Fit) -> dict[str, xr.DataArray]:
    """Return the posterior draws of each estimated cell by name, leaving out cells that the prior fixes.

    Those of random walks come last, since there may be too many to show.
    """
    ordered = sorted(fit.cells().items(), key=lambda pair: "walk_axis" in pair[1].attrs)
    return {name: cell for name, cell in ordered if not np.isnan(fit.summary.ess_bulk[name])}


def traces(fit: Fit) -> Figure:
    """Plot the trace of each estimated cell: a few walkers as lines, over the range of all walkers.

    The range shows a walker that strays, even if it is not one of the lines.
    """
    shown = _varying(fit)
    titles = [f"{name}: R-hat {fit.summary.r_hat[name]:.3f}".removesuffix(": R-hat nan") for name in shown]
    figure, panels = fit_panels(titles, 3.8, 2.0, 3)
    for axes, cell in zip(panels, shown.values(), strict=False):
        thinned = cell.isel(draw=slice(None, None, math.ceil(cell.sizes["draw"] / _MAX_STEPS)))
        steps, values = thinned["draw"].values, thinned.values
        axes.fill_between(steps, values.min(axis=0), values.max(axis=0), color=style.FAINT, linewidth=0)
        for colour, walker in zip(style.COLOURS, values[:_MAX_WALKERS], strict=False):
            axes.plot(steps, walker, color=colour, linewidth=0.5, alpha=0.8)
        axes.set(xlabel="step", ylabel=style.text(_unit(cell)))
        axes.margins(x=0)
        if cell.attrs["base_units"] == "date":
            style.date_ticks(axes.yaxis)
    walkers = fit.groups["posterior"].sizes["chain"]
    kind = "walkers" if fit.about.get("method", "ensemble") == "ensemble" else "chains"
    entries = [
        (
            Line2D([], [], color=_POSTERIOR, linewidth=0.8),
            f"each colour is one of {min(walkers, _MAX_WALKERS)} {kind}",
        ),
        (Patch(color=style.FAINT), f"range of all {walkers}"),
    ]
    if walkers > 1:
        style.legend(figure, entries)
    return figure


def priors(fit: Fit) -> Figure:
    """Plot a histogram of each estimated cell's prior and posterior.

    Each is scaled to its own peak, since a wide prior would otherwise be invisible beside a narrow posterior.
    """
    shown, prior = _varying(fit), fit.cells("prior")
    figure, panels = fit_panels(list(shown), 3.0, 2.1, 4)
    for axes, (name, cell) in zip(panels, shown.items(), strict=False):
        for draws, colour, filled in ((prior[name], _PRIOR, False), (cell, _POSTERIOR, True)):
            values = draws.values[np.isfinite(draws.values)]
            # A ratio of params can have a prior with so long a tail that nothing else would show.
            tail = 0.08 if "computed" in cell.attrs and not filled else 0.002
            counts, edges = np.histogram(values, 30, tuple(np.quantile(values, [tail, 1 - tail])))
            axes.stairs(counts / counts.max(), edges, color=colour, linewidth=1.2)
            if filled:
                axes.stairs(counts / counts.max(), edges, color=colour, fill=True, alpha=0.45)
        axes.set(yticks=[])
        axes.spines["left"].set_visible(False)
        label_cell(axes.xaxis, "", cell)
    entries = [
        (Line2D([], [], color=_PRIOR), "prior, scaled to its peak"),
        (Patch(color=_POSTERIOR, alpha=0.45), "posterior, scaled to its peak"),
    ]
    style.legend(figure, entries)
    return figure
