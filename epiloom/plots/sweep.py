"""Figures of a two-way sweep: heat maps of an outcome over two params."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, TwoSlopeNorm, to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from epiloom.compiler.common.diagnostics import make_error
from epiloom.plots import style

_MAX_LABELLED = 12  # rows or columns up to which each cell shows its number
_MAX_PANELS = 36
_BLANK = "#D9D9D9"
#: The colour and legend of each status that has no ICER. They are on neither colour scale, and differ in lightness.
_STATUS_COLOURS = {
    "dominant": ("#BFE8E0", "dominant: saves money, loses no health"),
    "dominated": ("#3A3A3A", "dominated: costs more, gains no health"),
    "cheaper": ("#9A9A9A", "cheaper: saves money, loses health"),
    "equal": (_BLANK, "equal"),
}


def heat_map(
    grid: pd.DataFrame, outcome: str = "", centre: float | None = None, words: pd.DataFrame | None = None
) -> Figure:
    """Plot a heat map of an outcome over two params.

    Args:
        grid: The outcome's values. The index runs up and the columns run across, and their names label the axes.
        outcome: The label of the colour bar.
        centre: The value from which the colours diverge, such as a threshold; by default 0. They diverge only if
            there are values on both sides of it.
        words: The text to show where `grid` has no value, such as `dominant`. It has the same rows and columns.

    Returns:
        A new figure.

    Raises:
        DataError: If the grid is empty.
    """
    return heat_maps({"": grid}, outcome, centre, None if words is None else {"": words})


def heat_maps(
    grids: Mapping[str, pd.DataFrame],
    outcome: str = "",
    centre: float | None = None,
    words: Mapping[str, pd.DataFrame] | None = None,
) -> Figure:
    """Plot several heat maps with one colour scale.

    Args:
        grids: Each panel's title and its grid, as `heat_map` takes it.
        outcome: The label of the colour bar.
        centre: The value from which the colours diverge, such as a threshold; by default 0. They diverge only if
            there are values on both sides of it.
        words: By title, the text to show where that grid has no value.

    Returns:
        A new figure.

    Raises:
        DataError: If there is no grid, a grid is empty, or there are more than 36.
    """
    if not grids or any(grid.empty for grid in grids.values()):
        raise make_error("plot-nothing", None, reason="the grid is empty")
    if len(grids) > _MAX_PANELS:
        raise make_error("plot-too-many-panels", None, found=len(grids), most=_MAX_PANELS)
    values = np.concatenate([grid.to_numpy(float, na_value=np.nan).ravel() for grid in grids.values()])
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    centre = 0.0 if centre is None else centre
    centre = centre if low < centre < high else None
    scale = Normalize(low, high) if low < high else Normalize(low - 1, high + 1)
    if centre is not None:
        reach = max(high - centre, centre - low)
        scale = TwoSlopeNorm(centre, centre - reach, centre + reach)
    colours = ScalarMappable(scale, colormaps["YlOrBr" if centre is None else "RdBu_r"])

    rows, columns = (1, len(grids)) if len(grids) <= 3 else style.grid_shape(len(grids))
    down, across = (min(size, _MAX_LABELLED) for size in next(iter(grids.values())).shape)
    width, height = max(3.8, 1.2 + 0.72 * across), max(3.2, 1.1 + 0.34 * down)
    figure = style.new_figure(max(7.0, 1.2 + width * columns), max(4.6, height * rows))
    statuses: set[str] = set()
    panels = style.panel_grid(figure, list(grids), columns)
    for axes, (title, grid) in zip(panels, grids.items(), strict=True):
        axes.set_xlabel(style.text(grid.columns.name or "", 40))
        axes.set_ylabel(style.text(grid.index.name or "", 40))
        notes = (words or {}).get(title, pd.DataFrame()).reindex(index=grid.index, columns=grid.columns)
        statuses |= _draw_heat_map(axes, grid, notes, colours)
    if len(values):
        bar = figure.colorbar(colours, ax=figure.axes, label=style.text(outcome), aspect=18 * rows)
        style.number_ticks(bar.ax.yaxis)
        bar.ax.tick_params(labelsize=9)
        if centre is not None:
            # The colours are balanced about the centre, but the bar shows only values that occur.
            bar.ax.set_ylim(low, high)
            bar.ax.axhline(centre, color=style.INK, linewidth=1.2)
    entries = [
        (Patch(color=shade), text) for word, (shade, text) in _STATUS_COLOURS.items() if word in statuses
    ]
    if entries:
        style.legend(figure, entries)
    return figure


def _draw_heat_map(axes: Axes, grid: pd.DataFrame, notes: pd.DataFrame, colours: ScalarMappable) -> set[Any]:
    """Draw one heat map, and return the set of `notes` of its cells that have no value."""
    values = grid.to_numpy(float, na_value=np.nan)
    shades, blank = np.array(colours.to_rgba(values)), ~np.isfinite(values)
    words = notes.to_numpy(dtype=object)
    for row, column in np.argwhere(blank):
        shades[row, column] = to_rgba(_STATUS_COLOURS.get(words[row, column], (_BLANK,))[0])
    axes.grid(False)
    axes.imshow(shades, origin="lower", aspect="auto", interpolation="nearest")
    for axis, labels in ((axes.xaxis, grid.columns), (axes.yaxis, grid.index)):
        ticks = range(0, len(labels), -(-len(labels) // _MAX_LABELLED))
        tick_labels = [style.tick_label(labels[tick]) for tick in ticks]
        axis.set_ticks(ticks, tick_labels)
        if axis is axes.xaxis and max(map(len, tick_labels)) > 9:
            axes.tick_params("x", labelrotation=90)
    for row, column in np.ndindex(grid.shape) if max(grid.shape) <= _MAX_LABELLED else ():
        word = "–" if pd.isna(words[row, column]) else style.text(words[row, column], 12)
        is_dark = np.dot(shades[row, column, :3], (0.3, 0.59, 0.11)) < 0.5
        text = word if blank[row, column] else style.number(values[row, column])
        colour = "white" if is_dark else "black"
        axes.text(column, row, text, ha="center", va="center", fontsize=8, color=colour)
    return set(words[blank])
