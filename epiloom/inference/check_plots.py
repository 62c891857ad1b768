"""Figures that check a fit: its prior predictions, its params' correlations and its random walks."""

import itertools

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from epiloom.inference.identifiability import rank_correlations
from epiloom.inference.plots import fit_panels, label_cell, mark_unconverged, predictions
from epiloom.inference.posterior import SAMPLE_DIMS, Fit, cells, read_fit
from epiloom.plots import style
from epiloom.runtime.results.atomic_write import PathLike

_MAX_PAIRS, _MAX_POINTS = 12, 1500
_POSTERIOR = style.COLOURS[0]


def check_figures(source: "PathLike | Fit") -> dict[str, tuple[str, Figure]]:
    """Return the title and the figure of each check that applies to a fit, by the word that names its file."""
    fit, figures = read_fit(source), {}
    if "prior_predictive" in fit.groups:
        figures["prior-data"] = "Data against the prior predictive band", predictions(fit, "prior_predictive")
    if len(fit.identifiability) > 1:
        figures["pairs"] = "The most correlated pairs of fitted values", pairs(fit)
    if any("walk_axis" in variable.attrs for variable in fit.groups["posterior"].values()):
        figures["walks"] = "Random walks", walks(fit)
    mark_unconverged(fit, [figure for word, (_, figure) in figures.items() if word != "prior-data"])
    return figures


def pairs(fit: Fit) -> Figure:
    """Plot the joint draws of the pairs of fitted values whose ranks are most correlated.

    Two cells of one random walk are no pair, since the prior ties them together.
    """
    shown = [(name, cell) for name, cell in fit.cells().items() if name in fit.identifiability.index]
    draws = np.column_stack([cell.values.ravel() for _, cell in shown])
    correlations = rank_correlations(draws)

    def interest(pair: tuple[int, int]) -> float:
        """Return the size of a pair's correlation, less 1 within a walk."""
        first, second = (shown[at][1] for at in pair)
        return abs(correlations[pair]) - (first.name == second.name and "walk_axis" in first.attrs)

    chosen = sorted(itertools.combinations(range(len(shown)), 2), key=interest, reverse=True)[:_MAX_PAIRS]
    figure, panels = fit_panels([f"correlation {correlations[pair]:.2f}" for pair in chosen], 3.0, 2.6, 4)
    points = draws[np.unique(np.linspace(0, len(draws) - 1, _MAX_POINTS).astype(int))]
    for axes, pair in zip(panels, chosen, strict=True):
        axes.plot(*points[:, pair].T, ".", color=_POSTERIOR, markersize=2.5, alpha=0.35)
        for axis, at in zip((axes.xaxis, axes.yaxis), pair, strict=True):
            label_cell(axis, *shown[at])
    return figure


def walks(fit: Fit) -> Figure:
    """Plot the median and the 50% and 95% intervals of each random walk along its axis."""
    paths = [
        path
        for variable in fit.groups["posterior"].values()
        if "walk_axis" in variable.attrs
        for path in cells(variable, (*SAMPLE_DIMS, variable.attrs["walk_axis"]))
    ]
    figure, panels = fit_panels([name for name, _ in paths], 5.0, 3.0, 3)
    for axes, (_, path) in zip(panels, paths, strict=False):
        labels = path[path.attrs["walk_axis"]].values
        low, lower, median, upper, high = np.quantile(
            path.values, [0.025, 0.25, 0.5, 0.75, 0.975], axis=(0, 1)
        )
        x = np.arange(len(labels))
        for band, shade in (((low, high), 0.18), ((lower, upper), 0.3)):
            axes.fill_between(x, *band, color=_POSTERIOR, alpha=shade, linewidth=0)
        axes.plot(x, median, color=_POSTERIOR, linewidth=1.5)
        ticks = x[:: -(-len(x) // 8)]
        axes.set_xticks(ticks, [style.text(str(label)) for label in labels[ticks]])
        axes.set_xlabel(style.text(path.attrs["walk_axis"]))
        label_cell(axes.yaxis, "", path)
    entries = [
        (Line2D([], [], color=_POSTERIOR), "median"),
        (Patch(color=_POSTERIOR, alpha=0.43, linewidth=0), "50% interval"),
        (Patch(color=_POSTERIOR, alpha=0.18, linewidth=0), "95% interval"),
    ]
    style.legend(figure, entries)
    return figure
