"""Figures of forecasts: a fan chart, and a back-test against what was later observed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from epiloom.compiler.ir.evaluate import Array
from epiloom.forecasting.cells import CellForecast
from epiloom.forecasting.dates import Cutoff
from epiloom.plots import style

_MAX_PANELS = 24
#: The opacity of the band of each central interval, by its percent, widest first.
_BANDS = {90: 0.16, 50: 0.3}
_LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
#: A fan chart shows data for this many times the length of its forecast.
_HISTORY = 4
_DATA: dict[str, Any] = {"marker": "o", "linestyle": "", "color": style.INK, "markersize": 3.5}
_LATER: dict[str, Any] = _DATA | {"markerfacecolor": "white", "markersize": 4.5}


def _panels(
    titles: Sequence[str], cutoff: Cutoff, max_columns: int, remark: str = ""
) -> tuple[Figure, list[Axes]]:
    """Return a new figure, and a panel over time for each of the first titles. `remark` heads the figure."""
    count = min(len(titles), _MAX_PANELS)
    columns = min(count, max_columns)
    rows = -(-count // columns)
    figure = style.new_figure(max(7.5, 4.5 * columns), max(4.0, 2.9 * rows))
    remark += f" The first {count} of {len(titles)} are shown." * (count < len(titles))
    if remark:
        figure.suptitle(remark.strip(), color=style.COLOURS[1], fontsize=10)
    panels = style.panel_grid(figure, titles[:count], columns)
    for axes in panels:
        if cutoff.timeline.dated:
            style.date_ticks(axes.xaxis, 3, 8)
        else:
            axes.set_xlabel(f"time ({cutoff.timeline.unit.word}s)", color=style.INK)
    return figure, panels


def _fan(axes: Axes, times: Any, quantiles: Array) -> None:
    """Draw the median and the bands of `quantiles` of shape (time, level)."""
    line = style.line(0)
    for at, opacity in enumerate(_BANDS.values()):
        low, high = quantiles[:, at], quantiles[:, -1 - at]
        if len(times) > 1:
            axes.fill_between(times, low, high, color=line["color"], alpha=opacity, linewidth=0)
        else:
            axes.vlines(times, low, high, color=line["color"], alpha=opacity, linewidth=12)
    axes.plot(times, quantiles[:, 2], marker="" if len(times) > 1 else "_", **line)


def _fan_entries() -> style.LegendEntries:
    """Return the legend's entries for the median and the bands. The inner band lies over the outer one."""
    shades = {50: 1 - (1 - _BANDS[50]) * (1 - _BANDS[90]), 90: _BANDS[90]}
    bands = [
        (Patch(color=style.COLOURS[0], alpha=a, linewidth=0), f"{p}% interval") for p, a in shades.items()
    ]
    return [(Line2D([], [], **style.line(0)), "median"), *bands]


def fan_chart(
    cells: Sequence[CellForecast], scenarios: Sequence[str], cutoff: Cutoff, converged: bool
) -> Figure:
    """Plot each cell's recent data, its forecast and any later data, in a panel for each scenario."""
    remark, count = "" if converged else "The fit has not converged.", len(scenarios)
    pairs = [(cell, index) for cell in cells for index in range(count)]
    titles = [cell.title + f", {scenarios[index]}" * (count > 1) for cell, index in pairs]
    figure, panels = _panels(titles, cutoff, count if count in (2, 3) else 3, remark)
    has_later = False
    for place, (axes, (cell, index)) in enumerate(zip(panels, pairs, strict=False)):
        days, end = cell.data_days, cell.last_days[-1]
        start = cell.last_days[0] - _HISTORY * max(len(cell.last_days), 3) * cell.spacing
        if index:
            axes.sharey(panels[place - index])
        _fan(axes, cutoff.labels(cell.last_days), cell.quantiles(_LEVELS)[index])
        recent, later = cell.is_known & (days >= start), ~cell.is_known & (days <= end)
        axes.plot(cutoff.labels(days[recent]), cell.data[recent], **_DATA)
        axes.plot(cutoff.labels(days[later]), cell.data[later], **_LATER)
        axes.axvline(cutoff.labels(np.array([cutoff.named_time]))[0], **style.REFERENCE_LINE)
        if index == count - 1:
            style.keep_data_visible(axes, cell.data[recent | later], cell.quantiles(_LEVELS))
        if cell.is_count and index == count - 1:
            axes.set_ylim(bottom=0)
        has_later |= bool(later.any())
    entries: style.LegendEntries = [(Line2D([], [], **_DATA), f"data up to {cutoff}")]
    entries += [(Line2D([], [], **_LATER), "later data, not used")] * has_later
    style.legend(figure, entries + _fan_entries())
    return figure


def backtest_chart(quantiles: pd.DataFrame, observed: Array, cutoff: Cutoff) -> Figure:
    """Plot each cell's forecasts at the shortest and the longest horizon, given the `observed` value of each row."""
    table, parts = quantiles[_LEVELS].assign(observed=observed), {}
    cell_levels = list(range(1, table.index.nlevels - 2))
    for _, cell in table.groupby(level=cell_levels if len(cell_levels) > 1 else 1, sort=False, dropna=False):
        name, *labels = (label for label in cell.index[0][1:-2] if isinstance(label, str))
        horizons = cell.index.get_level_values("horizon")
        for horizon in sorted({min(1, horizons.max()), horizons.max()}):
            title = f"{name}[{', '.join(labels)}]" if labels else name
            parts[f"{title}, at horizon {horizon}"] = cell[horizons == horizon]
    figure, panels = _panels(list(parts), cutoff, 1 if len(parts) <= 2 else 2)
    for axes, part in zip(panels, parts.values(), strict=False):
        times = part.index.get_level_values(-1).to_numpy()
        _fan(axes, times, part[_LEVELS].to_numpy())
        axes.plot(times, part["observed"], "o", color=style.INK, markersize=2.5)
    style.legend(figure, [(Line2D([], [], **_DATA), "observed"), *_fan_entries()])
    return figure
