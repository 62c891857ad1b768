"""Heat maps of an outcome over two params."""

import math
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

_MOST_WRITTEN = 12  # rows or columns whose cells still hold their numbers
_MOST_PANELS = 36
_BLANK = "#D9D9D9"
#: Cells that have no ICER. Their shades are on neither scale of colour, and differ in lightness.
_VERDICTS = {
    "dominant": ("#BFE8E0", "dominant: saves money, loses no health"),
    "dominated": ("#3A3A3A", "dominated: costs more, gains no health"),
    "cheaper": ("#9A9A9A", "cheaper: saves money, loses health"),
    "equal": (_BLANK, "equal"),
}


def heat_map(
    grid: pd.DataFrame, outcome: str = "", centre: float | None = None, words: pd.DataFrame | None = None
) -> Figure:
    """A grid whose index runs up and whose columns run across; their names label the axes.

    Colours diverge from `centre`, such as a threshold, or from 0, if there are values on both sides of it.
    A cell without a value shows its entry in `words`, such as `dominant`.
    """
    return heat_maps({"": grid}, outcome, centre, None if words is None else {"": words})


def heat_maps(
    grids: Mapping[str, pd.DataFrame],
    outcome: str = "",
    centre: float | None = None,
    words: Mapping[str, pd.DataFrame] | None = None,
) -> Figure:
    """As `heat_map`, with a panel for each title and one scale of colour for all."""
    if not grids or any(grid.empty for grid in grids.values()):
        raise make_error("plot-nothing", None, reason="the grid is empty")
    if len(grids) > _MOST_PANELS:
        raise make_error("plot-too-many-panels", None, found=len(grids), most=_MOST_PANELS)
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

    columns = len(grids) if len(grids) <= 3 else min(math.ceil(math.sqrt(len(grids))), 4)
    rows = -(-len(grids) // columns)
    down, across = (min(size, _MOST_WRITTEN) for size in next(iter(grids.values())).shape)
    width, height = max(3.8, 1.2 + 0.72 * across), max(3.2, 1.1 + 0.34 * down)
    figure = style.new_figure(max(7.0, 1.2 + width * columns), max(4.6, height * rows))
    found: set[str] = set()
    for place, (title, grid) in enumerate(grids.items(), 1):
        names = (style.text(labels.name or "", 40) for labels in (grid.columns, grid.index))
        axes = style.panel(figure, next(names), next(names), (rows, columns, place))
        axes.set_title(style.text(title, 42), loc="left", fontsize=10, color=style.INK)
        notes = (words or {}).get(title, pd.DataFrame()).reindex(index=grid.index, columns=grid.columns)
        found |= _draw(axes, grid, notes, colours)
    if len(values):
        bar = figure.colorbar(colours, ax=figure.axes, label=style.text(outcome), aspect=18 * rows)
        style.numeric(bar.ax.yaxis)
        bar.ax.tick_params(labelsize=9)
        if centre is not None:
            # The colours are balanced about the centre, but the bar shows only values that occur.
            bar.ax.set_ylim(low, high)
            bar.ax.axhline(centre, color=style.INK, linewidth=1.2)
    if keyed := [
        (Patch(color=shade), meaning) for word, (shade, meaning) in _VERDICTS.items() if word in found
    ]:
        style.legend(figure, keyed)
    return figure


def _draw(axes: Axes, grid: pd.DataFrame, notes: pd.DataFrame, colours: ScalarMappable) -> set[Any]:
    """Gives the words that it met."""
    values = grid.to_numpy(float, na_value=np.nan)
    shades, blank = np.array(colours.to_rgba(values)), ~np.isfinite(values)
    words = notes.to_numpy(dtype=object)
    for row, column in np.argwhere(blank):
        shades[row, column] = to_rgba(_VERDICTS.get(words[row, column], (_BLANK,))[0])
    axes.grid(False)
    axes.imshow(shades, origin="lower", aspect="auto", interpolation="nearest")
    for axis, labels in ((axes.xaxis, grid.columns), (axes.yaxis, grid.index)):
        ticks = range(0, len(labels), -(-len(labels) // _MOST_WRITTEN))
        written = [style.label(labels[tick]) for tick in ticks]
        axis.set_ticks(ticks, written)
        if axis is axes.xaxis and max(map(len, written)) > 9:
            axes.tick_params("x", labelrotation=90)
    for row, column in np.ndindex(grid.shape) if max(grid.shape) <= _MOST_WRITTEN else ():
        word = "–" if pd.isna(words[row, column]) else style.text(words[row, column], 12)
        is_dark = np.dot(shades[row, column, :3], (0.3, 0.59, 0.11)) < 0.5
        text = word if blank[row, column] else style.number(values[row, column])
        axes.text(
            column, row, text, ha="center", va="center", fontsize=8, color="white" if is_dark else "black"
        )
    return set(words[blank])
