"""How an outcome moves with one param at a time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from epiloom.compiler.common.diagnostics import make_error
from epiloom.plots import style


def tornado(
    table: pd.DataFrame,
    base: float,
    outcome: str = "",
    most: int = 20,
    mark: tuple[float, str] | None = None,
    width: float = 7.5,
) -> Figure:
    """The `most` widest swings from `base`, the widest on top.

    `table` is by param. Its `low` and `high` are the outcome at the param's two bounds. If it has
    `low_value` and `high_value`, the bounds themselves as numbers or text, they follow each name.
    `mark` is a value to point out, such as the threshold, and its name.
    """
    if table.empty or not np.isfinite(base):
        raise make_error(
            "plot-nothing",
            None,
            reason="no param has a range" if table.empty else "the base case has no value",
        )
    ends = table[["low", "high"]].to_numpy(dtype=float)
    ends = np.where(np.isfinite(ends), ends, np.nan)
    swing = np.fmax(np.fmax(*ends.T), base) - np.fmin(np.fmin(*ends.T), base)
    # An end without a value, such as the ICER of a dominant scenario, is too important to fall off the foot.
    order = np.lexsort((-swing, ~np.isnan(ends).any(axis=1)))[:most]
    figure = style.new_figure(width, 1.3 + 0.42 * len(order))
    axes = style.panel(figure, style.text(outcome, int(5.5 * width), 3))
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
            bounds = (style.label(table[column].iloc[place]) for column in ("low_value", "high_value"))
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
    entries: list[tuple[Any, object]] = [
        *sides,
        (axes.axvline(base, color=style.INK, linewidth=1), f"base: {style.number(base)}"),
    ]
    left, right = axes.get_xlim()
    # A mark far from the bars would squeeze them out of sight.
    if mark is not None and 2 * left - right <= mark[0] <= 2 * right - left:
        entries.append((axes.axvline(mark[0], color=style.INK, linewidth=1, linestyle="--"), mark[1]))
    axes.locator_params("x", nbins=int(0.8 * width))
    style.legend(figure, entries)
    return figure


def responses(
    table: pd.DataFrame, outcome: str = "", mark: float | None = None, words: pd.DataFrame | None = None
) -> Figure:
    """A line for each column against the index, whose name labels the axis.

    A point without a value, such as the ICER of a dominant scenario, shows its entry in `words`.
    """
    figure = style.new_figure()
    axes = style.panel(figure, style.text(table.index.name or ""), style.text(outcome, 45))
    is_numeric = table.index.dtype.kind in "fiu"
    table = table.sort_index() if is_numeric else table
    across = table.index.to_numpy() if is_numeric else np.arange(len(table))
    if not is_numeric:
        step = -(-len(table) // 10)
        axes.set_xticks(across[::step], [style.label(each) for each in table.index[::step]])
    notes = (
        (pd.DataFrame() if words is None else words).reindex_like(table).astype(object).fillna("").to_numpy()
    )
    entries: list[tuple[Any, object]] = []
    for place, (name, column) in enumerate(table.items()):
        look = style.mark(place) | style.line(place)
        entries.append((axes.plot(across, column.to_numpy(float), **look)[0], name))
        for at in np.flatnonzero(column.isna()):
            axes.update_datalim([(across[at], 0)], updatey=False)
            axes.annotate(
                style.text(notes[at, place]),
                (across[at], 0.02 + 0.2 * (place % 5)),
                xycoords=("data", "axes fraction"),
                ha="center",
                rotation=90,
                fontsize=8,
                color=look["color"],
            )
    axes.autoscale_view()
    if mark is not None:
        entries.append(
            (axes.axhline(mark, color=style.INK, linewidth=1, linestyle="--"), style.number(mark, 6))
        )
    style.legend(figure, entries)
    return figure
