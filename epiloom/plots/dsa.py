"""Figures of a one-way sensitivity analysis: how an outcome changes with one param at a time."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from epiloom.compiler.common.diagnostics import make_error
from epiloom.plots import style

_COLOURS = style.COLOURS[5], style.COLOURS[4]  # of the low and the high bound


def tornado(
    table: pd.DataFrame,
    base: float,
    outcome: str = "",
    most: int = 20,
    mark: tuple[float, str] | None = None,
    width: float = 7.5,
) -> Figure:
    """Plot a tornado diagram: the range of an outcome as each param goes from its low to its high bound.

    The widest range is on top, below any param for which the outcome has no value at a bound.

    Args:
        table: A row for each param. The columns `low` and `high` are the outcome at the param's two bounds. The
            optional columns `low_value` and `high_value` are the bounds themselves, as numbers or text, and are
            shown under the param's name.
        base: The outcome in the base case, at which the bars start.
        outcome: The label of the horizontal axis.
        most: The largest number of params to show.
        mark: A value to mark with a dashed line, such as the threshold, and its label. It is left out if it is far
            from the bars.
        width: The width of the figure, in inches.

    Returns:
        A new figure.

    Raises:
        DataError: If the table is empty, or `base` is not finite.
    """
    if table.empty or not np.isfinite(base):
        reason = "no param has a range" if table.empty else "the base case has no value"
        raise make_error("plot-nothing", None, reason=reason)
    ends = table[["low", "high"]].to_numpy(dtype=float)
    ends = np.where(np.isfinite(ends), ends, np.nan)
    swing = np.fmax(np.fmax(*ends.T), base) - np.fmin(np.fmin(*ends.T), base)
    # An end without a value, such as the ICER of a dominant scenario, is too important to leave out.
    order = np.lexsort((-swing, ~np.isnan(ends).any(axis=1)))[:most]
    figure = style.new_figure(width, 1.3 + 0.42 * len(order))
    axes = style.panel(figure, style.text(outcome, int(5.5 * width), 3))
    axes.use_sticky_edges = False
    labels = []
    for row, index in enumerate(order):
        changes = ends[index] - base
        # Two bars on one side, or a bar and a note, would hide each other, so they share the row.
        split = not changes[0] * changes[1] <= 0
        for side, change in enumerate(changes):
            if np.isnan(change):
                note = f" no value at the {('low', 'high')[side]} bound"
                axes.text(base, row + 0.36 * side - 0.18, note, va="center", fontsize=8, color=style.INK)
            else:
                centre, height = (row + 0.32 * side - 0.16, 0.32) if split else (row, 0.64)
                axes.barh(centre, change, height, left=base, color=_COLOURS[side])
        label = style.text(table.index[index], 36, 1)
        if {"low_value", "high_value"} <= set(table.columns):
            bounds = (style.tick_label(table[column].iloc[index]) for column in ("low_value", "high_value"))
            label += "\n" + " to ".join(bounds)
        labels.append(label)
    axes.set_yticks(range(len(order)), labels)
    axes.set_ylim(len(order) - 0.4, -0.6)
    axes.grid(False, axis="y")
    if len(order) < len(table):
        axes.set_title(f"the widest {len(order)} of {len(table)}", loc="left", fontsize=9, color=style.GREY)
    entries: style.LegendEntries = [
        (Patch(color=_COLOURS[0]), "low bound"),
        (Patch(color=_COLOURS[1]), "high bound"),
        (axes.axvline(base, color=style.INK, linewidth=1), f"base: {style.number(base)}"),
    ]
    left, right = axes.get_xlim()
    # A mark far from the bars would squeeze them out of sight.
    if mark is not None and 2 * left - right <= mark[0] <= 2 * right - left:
        entries.append((axes.axvline(mark[0], **style.REFERENCE_LINE), mark[1]))
    axes.locator_params("x", nbins=int(0.8 * width))
    style.legend(figure, entries)
    return figure


def responses(
    table: pd.DataFrame, outcome: str = "", mark: float | None = None, words: pd.DataFrame | None = None
) -> Figure:
    """Plot a line for each column of a table against its index, such as an outcome against a param.

    Args:
        table: The values. The name of its index labels the horizontal axis, and the columns' names label the lines.
        outcome: The label of the vertical axis.
        mark: A value to mark with a horizontal dashed line, such as the threshold.
        words: The text to show where `table` has no value, such as `dominant` in place of an ICER. It has the same
            rows and columns.

    Returns:
        A new figure.
    """
    figure = style.new_figure()
    axes = style.panel(figure, style.text(table.index.name or ""), style.text(outcome, 45))
    is_numeric = table.index.dtype.kind in "fiu"
    table = table.sort_index() if is_numeric else table
    x = table.index.to_numpy() if is_numeric else np.arange(len(table))
    if not is_numeric:
        step = -(-len(table) // 10)
        axes.set_xticks(x[::step], [style.tick_label(value) for value in table.index[::step]])
    words = pd.DataFrame() if words is None else words
    notes = words.reindex_like(table).astype(object).fillna("").to_numpy()
    entries: style.LegendEntries = []
    for index, (name, column) in enumerate(table.items()):
        properties = style.marker(index) | style.line(index)
        entries.append((axes.plot(x, column.to_numpy(float), **properties)[0], name))
        for at in np.flatnonzero(column.isna()):
            axes.update_datalim([(x[at], 0)], updatey=False)
            axes.annotate(
                style.text(notes[at, index]),
                (x[at], 0.02 + 0.2 * (index % 5)),
                xycoords=("data", "axes fraction"),
                ha="center",
                rotation=90,
                fontsize=8,
                color=properties["color"],
            )
    axes.autoscale_view()
    if mark is not None:
        entries.append((axes.axhline(mark, **style.REFERENCE_LINE), style.number(mark, 6)))
    style.legend(figure, entries)
    return figure
