"""How an outcome moves with one param, or with two."""

from numbers import Real

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from epiloom.compiler.diagnostics import fault
from epiloom.runtime.plots import style

_MOST_WRITTEN = 12  # rows or columns of a heat map whose cells still hold their numbers
_MOST_TICKS = 12


def tornado(table: pd.DataFrame, base: float, outcome: str = "", most: int = 20) -> Figure:
    """The `most` widest swings from `base`, the widest on top.

    `table` is by param. Its `low` and `high` are the outcome at the param's two bounds. If it has
    `low_value` and `high_value`, the bounds themselves as numbers or text, they follow each name.
    """
    if table.empty or not np.isfinite(base):
        raise fault(
            "plot-nothing",
            None,
            reason="no param has a range" if table.empty else "the base case has no value",
        )
    ends = table[["low", "high"]].to_numpy(dtype=float)
    ends = np.where(np.isfinite(ends), ends, np.nan)
    swing = np.fmax(np.fmax(*ends.T), base) - np.fmin(np.fmin(*ends.T), base)
    # An end without a value, such as the ICER of a dominant scenario, is too important to fall off the foot.
    order = np.lexsort((-swing, ~np.isnan(ends).any(axis=1)))[:most]
    figure = style.new_figure(7.5, 1.3 + 0.42 * len(order))
    axes = style.panel(figure, style.text(outcome))
    axes.use_sticky_edges = False
    labels = []
    for row, place in enumerate(order):
        moves = ends[place] - base
        # Two bars on one side, or a bar and a note, would hide each other, so they share the row.
        split = not moves[0] * moves[1] <= 0
        for side, move in enumerate(moves):
            if np.isnan(move):
                note = f" no value at the {('low', 'high')[side]} bound"
                axes.text(base, row + 0.36 * side - 0.18, note, va="center", fontsize=8, color=style.INK)
            else:
                centre, height = (row + 0.32 * side - 0.16, 0.32) if split else (row, 0.64)
                axes.barh(centre, move, height, left=base, color=style.COLOURS[5 - side])
        label = style.text(table.index[place], 36, 1)
        if {"low_value", "high_value"} <= set(table.columns):
            bounds = (_label(table[column].iloc[place]) for column in ("low_value", "high_value"))
            label += "\n" + " to ".join(bounds)
        labels.append(label)
    axes.set_yticks(range(len(order)), labels)
    axes.set_ylim(len(order) - 0.4, -0.6)
    axes.grid(False, axis="y")
    if len(order) < len(table):
        axes.set_title(f"the widest {len(order)} of {len(table)}", loc="left", fontsize=9, color=style.GREY)
    sides = [
        (Patch(color=style.COLOURS[5 - side]), f"{name} bound") for side, name in enumerate(("low", "high"))
    ]
    style.legend(
        figure, [*sides, (axes.axvline(base, color=style.INK, linewidth=1), f"base: {style.number(base)}")]
    )
    return figure


def heat_map(
    grid: pd.DataFrame, outcome: str = "", centre: float | None = None, words: pd.DataFrame | None = None
) -> Figure:
    """A grid whose index runs up and whose columns run across; their names label the axes.

    Colours diverge from `centre`, such as a threshold; by default from 0, if the values have both signs.
    A cell without a value is grey, and shows its entry in `words`, such as `dominant`.
    """
    if grid.empty:
        raise fault("plot-nothing", None, reason="the grid is empty")
    values = np.ma.masked_invalid(grid.to_numpy(dtype=float, na_value=np.nan))
    low, high = (values.min(), values.max()) if values.count() else (0.0, 1.0)
    if centre is None and low < 0 < high:
        centre = 0.0
    scale = Normalize(low, high)
    if centre is not None:
        reach = max(high - centre, centre - low) or 1.0
        scale = TwoSlopeNorm(centre, centre - reach, centre + reach)
    colours = colormaps["viridis" if centre is None else "RdBu_r"].with_extremes(bad="#D9D9D9")
    figure = style.new_figure(max(7.0, 2.4 + 0.7 * min(grid.shape[1], _MOST_WRITTEN)), 5.0)
    axes = style.panel(figure, style.text(grid.columns.name or ""), style.text(grid.index.name or ""))
    axes.grid(False)
    image = axes.imshow(
        values, cmap=colours, norm=scale, origin="lower", aspect="auto", interpolation="nearest"
    )
    for axis, labels in ((axes.xaxis, grid.columns), (axes.yaxis, grid.index)):
        ticks = range(0, len(labels), -(-len(labels) // _MOST_TICKS))
        written = [_label(labels[tick]) for tick in ticks]
        axis.set_ticks(ticks, written)
        if axis is axes.xaxis and max(map(len, written)) * len(written) > 75:
            axes.tick_params("x", labelrotation=90)
    if values.count():
        bar = figure.colorbar(image, label=style.text(outcome))
        style.numeric(bar.ax.yaxis)
        bar.ax.tick_params(labelsize=9)
        if centre is not None and min(low, centre) < max(high, centre):
            # The colours are balanced about the centre, but the bar shows only values that occur.
            bar.ax.set_ylim(min(low, centre), max(high, centre))
            bar.ax.axhline(centre, color=style.INK, linewidth=1.2)
    if max(grid.shape) <= _MOST_WRITTEN:
        notes = (pd.DataFrame() if words is None else words).reindex(index=grid.index, columns=grid.columns)
        for row, column in np.ndindex(grid.shape):
            value, note = values[row, column], notes.iat[row, column]
            if value is np.ma.masked:
                label, dark = "–" if pd.isna(note) else style.text(note, 12), False
            else:
                label, dark = (
                    style.number(float(value)),
                    np.dot(image.to_rgba(value)[:3], (0.3, 0.59, 0.11)) < 0.5,
                )
            axes.text(
                column, row, label, ha="center", va="center", fontsize=8, color="white" if dark else "black"
            )
    return figure


def _label(value: object) -> str:
    return style.number(float(value), 4) if isinstance(value, Real) else style.text(value, 20, 1)
