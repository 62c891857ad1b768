"""Figures of a cost-effectiveness analysis: the frontier, the plane, and curves against the threshold."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from epiloom import economics
from epiloom.economics import ProbabilisticAnalysis
from epiloom.economics.evppi_regression import MIN_EVPPI_DRAWS
from epiloom.economics.validate import position, threshold, thresholds
from epiloom.plots import style

_MAX_POINTS = 2000  # of each scenario in the plane; more would only hide each other
_HIGHLIGHT: dict[str, Any] = {"color": "#CCCCCC", "linewidth": 7, "zorder": 1.5, "solid_capstyle": "butt"}


def frontier(
    cost: Any,
    effect: Any,
    against: Hashable | None = None,
    currency: str = "",
    health: str = "",
    on: FigureBase | None = None,
) -> Any:
    """Plot each scenario on the cost-effectiveness plane, with a line along the frontier.

    Args:
        cost: Each scenario's total cost, as a Series, a dict, a list or a one-dimensional array.
        effect: Each scenario's health gained (more is better). It is matched to `cost` by label.
        against: The scenario at the origin. By default, the cheapest.
        currency: The unit of cost for the labels, such as `USD`.
        health: The unit of effect for the labels, such as `DALY averted`.
        on: A figure or subfigure to draw on. By default, a new figure.

    Returns:
        The figure that was drawn on.

    Raises:
        DataError: If the costs or effects are invalid, or `against` is not a scenario.
    """
    table = economics.frontier(cost, effect)
    origin = 0 if against is None else position(against, table.index)
    x, y = (table[column] - table[column].iloc[origin] for column in ("effect", "cost"))
    figure, axes = _plane_axes(table.index[origin], currency, health, on)
    efficient = table["status"].isin(["cheapest", "frontier"])
    axes.plot(x[efficient], y[efficient], color=style.INK, linewidth=1.2)
    # Colours follow the order given, as they do in the other figures.
    order = list(economics.net_benefit(cost, effect, 0).index)
    entries = []
    for row, (name, status, icer) in enumerate(table[["status", "icer"]].itertuples(name=None)):
        marker = style.marker(order.index(name))
        marker["markerfacecolor"] = marker["color"] if efficient.iloc[row] else "none"
        (point,) = axes.plot(x.iloc[row], y.iloc[row], markersize=8, markeredgewidth=1.4, **marker)
        captions = {"frontier": f"ICER {style.number(icer)}", "extended": "extendedly dominated"}
        entries.append((point, f"{name}: {captions.get(status, status)}"))
    style.legend(figure, entries)
    return figure


def frontiers(decisions: Sequence[tuple[Any, Any, Hashable]], currency: str = "", health: str = "") -> Figure:
    """Plot a `frontier` for each of several decisions, side by side.

    Args:
        decisions: The arguments `cost`, `effect` and `against` of `frontier`, for each decision.
        currency: The unit of cost for the labels, such as `USD`.
        health: The unit of effect for the labels, such as `DALY averted`.

    Returns:
        A new figure.
    """
    if len(decisions) == 1:
        return frontier(*decisions[0], currency, health)
    rows, columns = style.grid_shape(len(decisions))
    max_scenarios = max(len(cost) for cost, _, _ in decisions)
    figure = style.new_figure(5.2 * columns, (3.4 + 0.2 * max_scenarios) * rows)
    for decision, part in zip(decisions, figure.subfigures(rows, columns, squeeze=False).flat, strict=False):
        frontier(*decision, currency, health, part)
    return figure


def plane(
    analysis: ProbabilisticAnalysis,
    against: Hashable | None = None,
    wtp: float | None = None,
    currency: str = "",
    health: str = "",
    on: FigureBase | None = None,
) -> Any:
    """Plot the draws of a probabilistic analysis on the cost-effectiveness plane, with each scenario's mean.

    At most 2,000 draws of each scenario are shown.

    Args:
        analysis: The draws of costs and effects.
        against: The scenario whose cost and effect are subtracted within each draw. By default, the cheapest on
            average.
        wtp: A willingness to pay, which is drawn as a line through the origin.
        currency: The unit of cost for the labels, such as `USD`.
        health: The unit of effect for the labels, such as `DALY averted`.
        on: A figure or subfigure to draw on. By default, a new figure.

    Returns:
        The figure that was drawn on.
    """
    reference = position(analysis.cea().index[0] if against is None else against, analysis.scenarios)
    figure, axes = _plane_axes(analysis.scenarios[reference], currency, health, on)
    x, y = (t.to_numpy() - t.to_numpy()[:, [reference]] for t in (analysis.effect, analysis.cost))
    shown = np.linspace(0, len(x) - 1, min(len(x), _MAX_POINTS)).astype(int)
    cloud: dict[str, Any] = {"markersize": 3, "markeredgewidth": 0, "alpha": 0.3 if len(x) > 200 else 0.7}
    entries: style.LegendEntries = []
    for index, name in enumerate(analysis.scenarios):
        marker = style.marker(index)
        if index != reference:
            axes.plot(x[shown, index], y[shown, index], rasterized=True, **cloud, **marker)
        means = x[:, index].mean(), y[:, index].mean()
        (point,) = axes.plot(*means, markersize=9, markeredgecolor="white", zorder=3, **marker)
        entries.append((point, name))
    if wtp is not None:
        wtp_value = threshold(wtp)
        x_limits = np.array(axes.get_xlim())
        axes.set(xlim=x_limits, ylim=axes.get_ylim())
        (limit,) = axes.plot(x_limits, wtp_value * x_limits, **style.REFERENCE_LINE)
        entries.append((limit, f"willingness to pay of {style.number(wtp_value, 6)}"))
    draws = f"{len(shown):,} of {len(x):,}" if len(shown) < len(x) else f"{len(x):,}"
    axes.set_title(f"{draws} draws; large marks are the means", loc="left", fontsize=9, color=style.GREY)
    style.legend(figure, entries)
    return figure


def acceptability(
    analysis: ProbabilisticAnalysis,
    wtp: Any,
    currency: str = "",
    health: str = "",
    on: FigureBase | None = None,
) -> Any:
    """Plot the cost-effectiveness acceptability curves, with the acceptability frontier behind them.

    Args:
        analysis: The draws of costs and effects.
        wtp: The willingness-to-pay thresholds along the horizontal axis.
        currency: The unit of cost for the labels, such as `USD`.
        health: The unit of effect for the labels, such as `DALY averted`.
        on: A figure or subfigure to draw on. By default, a new figure.

    Returns:
        The figure that was drawn on.
    """
    wtps = _ascending(wtp)
    figure, axes = _threshold_axes("chance of being the best", currency, health, on)
    probabilities, best = analysis.ceac(wtps), analysis.ceaf(wtps)
    entries = _draw_columns(axes, probabilities)
    # The frontier jumps where the choice changes, so each segment is drawn separately.
    for _, segment in best.groupby((best["scenario"] != best["scenario"].shift()).cumsum()):
        _highlight(axes, segment["probability"])
    axes.set_ylim(-0.02, 1.02)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    style.legend(figure, [*entries, (Line2D([], [], **_HIGHLIGHT), "highest expected net benefit")])
    return figure


def expected_loss(
    analysis: ProbabilisticAnalysis,
    wtp: Any,
    currency: str = "",
    health: str = "",
    on: FigureBase | None = None,
) -> Any:
    """Plot each scenario's expected loss against the threshold. The lowest curve is the EVPI.

    Args:
        analysis: The draws of costs and effects.
        wtp: The willingness-to-pay thresholds along the horizontal axis.
        currency: The unit of cost for the labels, such as `USD`.
        health: The unit of effect for the labels, such as `DALY averted`.
        on: A figure or subfigure to draw on. By default, a new figure.

    Returns:
        The figure that was drawn on.
    """
    wtps = _ascending(wtp)
    figure, axes = _threshold_axes(style.with_unit("expected loss", currency), currency, health, on)
    entries = _draw_columns(axes, analysis.expected_loss(wtps))
    least = _highlight(axes, analysis.evpi(wtps))
    style.legend(figure, [*entries, (least, "least loss (EVPI)")])
    return figure


def value_of_information(
    analysis: ProbabilisticAnalysis,
    wtp: Any,
    params: Any = (),
    currency: str = "",
    health: str = "",
    on: FigureBase | None = None,
) -> Any:
    """Plot the EVPI and some params' EVPPI against the threshold, with bands of two Monte Carlo errors each way.

    Args:
        analysis: The draws of costs and effects.
        wtp: The willingness-to-pay thresholds along the horizontal axis.
        params: The params or groups whose EVPPI is drawn, as `ProbabilisticAnalysis.evppi` takes them. None means
            every param; by default there are none.
        currency: The unit of cost for the labels, such as `USD`.
        health: The unit of effect for the labels, such as `DALY averted`.
        on: A figure or subfigure to draw on. By default, a new figure.

    Returns:
        The figure that was drawn on.
    """
    wtps = _ascending(wtp)
    figure, axes = _threshold_axes(style.with_unit("value of information", currency), currency, health, on)
    values, errors = {"everything (EVPI)": analysis.evpi(wtps)}, [analysis.evpi_error(wtps)]
    if params is None or len(params):
        for name, rows in analysis.evppi(wtps, params).groupby(level="param", sort=False):
            values[str(name)] = rows["evppi"].droplevel("param")
            errors.append(rows["error"].droplevel("param"))
    entries = _draw_columns(axes, pd.DataFrame(values))
    for index, (value, error) in enumerate(zip(values.values(), errors, strict=True)):
        low, high = np.maximum(value - 2 * error, 0), value + 2 * error
        axes.fill_between(wtps, low, high, color=style.line(index)["color"], alpha=0.18, linewidth=0)
    axes.set_title("bands are two Monte Carlo errors each way", loc="left", fontsize=9, color=style.GREY)
    style.legend(figure, entries)
    return figure


def decision_sheet(
    analysis: ProbabilisticAnalysis,
    kinds: Sequence[str],
    wtp: Any,
    marked: float | None = None,
    currency: str = "",
    health: str = "",
    size: tuple[float, float] = (6.2, 4.2),
) -> Figure:
    """Plot several figures of a probabilistic analysis on one sheet, two in each row.

    Args:
        analysis: The draws of costs and effects.
        kinds: Any of `plane` (against the first scenario), `acceptability`, `loss` and `information` (with the
            three most valuable params), in the order to draw them.
        wtp: The willingness-to-pay thresholds along the horizontal axis.
        marked: A threshold to mark with a dashed line.
        currency: The unit of cost for the labels, such as `USD`.
        health: The unit of effect for the labels, such as `DALY averted`.
        size: The width and height of each part, in inches.

    Returns:
        A new figure.
    """
    rows, columns = style.grid_shape(len(kinds), 2)
    if len(kinds) == 1:
        figure = style.new_figure(*size)
        parts: list[Any] = [figure]
    else:
        figure = style.new_figure(size[0] * columns, (size[1] + 0.2 + 0.1 * len(analysis.scenarios)) * rows)
        parts = list(figure.subfigures(rows, columns, squeeze=False, wspace=0.04, hspace=0.04).flat)
    for kind, part in zip(kinds, parts, strict=False):
        if kind == "plane":
            plane(analysis, analysis.scenarios[0], marked, currency, health, part)
            continue
        if kind == "information":
            value_of_information(analysis, wtp, _most_informative(analysis, wtp), currency, health, part)
        else:
            draw = {"acceptability": acceptability, "loss": expected_loss}[kind]
            draw(analysis, wtp, currency, health, part)
        if marked is not None:
            part.axes[0].axvline(marked, **style.REFERENCE_LINE)
    return figure


def _most_informative(analysis: ProbabilisticAnalysis, wtp: Any, count: int = 3) -> list[Any]:
    """Return up to `count` params with the highest positive EVPPI, at the threshold where the EVPI is highest."""
    if analysis.params.empty or len(analysis.params) < MIN_EVPPI_DRAWS:
        return []
    evppi = analysis.evppi(analysis.evpi(_ascending(wtp)).idxmax())["evppi"].to_numpy()
    return [analysis.params.columns[at] for at in np.argsort(-evppi, kind="stable")[:count] if evppi[at] > 0]


def _plane_axes(origin: object, currency: str, health: str, on: FigureBase | None) -> tuple[FigureBase, Axes]:
    """Return a figure (`on`, or a new one) and the empty axes of a cost-effectiveness plane against `origin`."""
    figure = on or style.new_figure()
    # "DALY averted" names one unit, and the axis counts many.
    gained = health.replace("ALY ", "ALYs ") if "ALY " in health else style.with_unit("health gained", health)
    x, y = style.text(f"{gained}, against {origin}"), style.with_unit("extra cost", currency)
    axes = style.panel(figure, x, y)
    axes.axhline(0, color=style.GREY, linewidth=0.8)
    axes.axvline(0, color=style.GREY, linewidth=0.8)
    return figure, axes


def _threshold_axes(y: str, currency: str, health: str, on: FigureBase | None) -> tuple[FigureBase, Axes]:
    """Return a figure (`on`, or a new one) and empty axes for the quantity `y` against the willingness to pay."""
    figure, unit = on or style.new_figure(), f"{currency} per {health or 'unit of health'}".strip()
    return figure, style.panel(figure, style.with_unit("willingness to pay", unit), y)


def _highlight(axes: Axes, curve: pd.Series) -> Line2D:
    """Draw a broad grey line along a curve, behind the other lines, and return it."""
    return axes.plot(curve.index, curve, marker="o" if len(curve) == 1 else "", ms=11, **_HIGHLIGHT)[0]


def _ascending(wtp: Any) -> pd.Index:
    """Return the distinct thresholds in ascending order."""
    return thresholds(wtp).unique().sort_values()


def _draw_columns(axes: Axes, table: pd.DataFrame) -> style.LegendEntries:
    """Draw a line for each column against the index, and return the legend's entries."""
    entries: style.LegendEntries = []
    for index, (name, column) in enumerate(table.items()):
        # Where thresholds are few, markers show which points were computed.
        marker = style.marker(index) if len(table) < 8 else {}
        entries.append((axes.plot(table.index, column, **marker | style.line(index))[0], name))
    return entries
