"""Costs against effects, and how sure the decision is.

`currency` and `health` name the units, such as `USD` and `DALY averted`. `on` is a figure, or a part
of one, to draw on in place of a new one.
"""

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

_MOST_POINTS = 2000  # of each scenario in the plane; more would only hide each other
_HALO: dict[str, Any] = {"color": "#CCCCCC", "linewidth": 7, "zorder": 1.5, "solid_capstyle": "butt"}


def frontier(
    cost: Any,
    effect: Any,
    against: Hashable | None = None,
    currency: str = "",
    health: str = "",
    on: FigureBase | None = None,
) -> Any:
    """Each scenario's cost and health gained over `against`, or over the cheapest, and the frontier."""
    table = economics.frontier(cost, effect)
    origin = 0 if against is None else position(against, table.index)
    x, y = (table[column] - table[column].iloc[origin] for column in ("effect", "cost"))
    figure, axes = _plane(table.index[origin], currency, health, on)
    efficient = table["status"].isin(["cheapest", "frontier"])
    axes.plot(x[efficient], y[efficient], color=style.INK, linewidth=1.2)
    # Colours follow the order given, as they do in the other figures.
    given = list(economics.net_benefit(cost, effect, 0).index)
    entries = []
    for place, (name, status, icer) in enumerate(table[["status", "icer"]].itertuples(name=None)):
        look = style.mark(given.index(name))
        look["markerfacecolor"] = look["color"] if efficient.iloc[place] else "none"
        (point,) = axes.plot(x.iloc[place], y.iloc[place], markersize=8, markeredgewidth=1.4, **look)
        verdict = {"frontier": f"ICER {style.number(icer)}", "extended": "extendedly dominated"}
        entries.append((point, f"{name}: {verdict.get(status, status)}"))
    style.legend(figure, entries)
    return figure


def frontiers(decisions: Sequence[tuple[Any, Any, Hashable]], currency: str = "", health: str = "") -> Figure:
    """A `frontier` for each cost, effect and comparator, side by side."""
    if len(decisions) == 1:
        return frontier(*decisions[0], currency, health)
    columns = min(int(np.ceil(np.sqrt(len(decisions)))), 4)
    rows, most = -(-len(decisions) // columns), max(len(cost) for cost, _, _ in decisions)
    figure = style.new_figure(5.2 * columns, (3.4 + 0.2 * most) * rows)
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
    """Each draw's cost and health gained over `against`, or over the cheapest scenario, and the means."""
    reference = position(analysis.cea().index[0] if against is None else against, analysis.scenarios)
    figure, axes = _plane(analysis.scenarios[reference], currency, health, on)
    x, y = (t.to_numpy() - t.to_numpy()[:, [reference]] for t in (analysis.effect, analysis.cost))
    shown = np.linspace(0, len(x) - 1, min(len(x), _MOST_POINTS)).astype(int)
    entries: list[tuple[Any, object]] = []
    for place, name in enumerate(analysis.scenarios):
        look = style.mark(place)
        if place != reference:
            cloud: dict[str, Any] = {
                "markersize": 3,
                "markeredgewidth": 0,
                "alpha": 0.3 if len(x) > 200 else 0.7,
            }
            axes.plot(x[shown, place], y[shown, place], rasterized=True, **cloud, **look)
        means = x[:, place].mean(), y[:, place].mean()
        entries.append((axes.plot(*means, markersize=9, markeredgecolor="white", zorder=3, **look)[0], name))
    if wtp is not None:
        price = threshold(wtp)
        across = np.array(axes.get_xlim())
        axes.set(xlim=across, ylim=axes.get_ylim())
        (limit,) = axes.plot(across, price * across, color=style.INK, linestyle="--", linewidth=1)
        entries.append((limit, f"willingness to pay of {style.number(price, 6)}"))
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
    """The acceptability curves, with the frontier behind them."""
    prices = _ascending(wtp)
    figure, axes = _by_threshold("chance of being the best", currency, health, on)
    chances, best = analysis.ceac(prices), analysis.ceaf(prices)
    entries = _draw_columns(axes, chances)
    # The frontier jumps where the choice changes, so each stretch is drawn apart.
    for _, stretch in best.groupby((best["scenario"] != best["scenario"].shift()).cumsum()):
        axes.plot(
            stretch.index, stretch["probability"], marker="o" if len(stretch) == 1 else "", ms=11, **_HALO
        )
    axes.set_ylim(-0.02, 1.02)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    style.legend(figure, [*entries, (Line2D([], [], **_HALO), "highest expected net benefit")])
    return figure


def expected_loss(
    analysis: ProbabilisticAnalysis,
    wtp: Any,
    currency: str = "",
    health: str = "",
    on: FigureBase | None = None,
) -> Any:
    """Each scenario's expected loss. The least of them is the EVPI."""
    prices = _ascending(wtp)
    figure, axes = _by_threshold(style.with_unit("expected loss", currency), currency, health, on)
    entries = _draw_columns(axes, analysis.expected_loss(prices))
    (least,) = axes.plot(
        prices, analysis.evpi(prices), marker="o" if len(prices) == 1 else "", ms=11, **_HALO
    )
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
    """The EVPI, and the EVPPI of `params` (None for all), each within two Monte Carlo errors."""
    prices = _ascending(wtp)
    figure, axes = _by_threshold(style.with_unit("value of information", currency), currency, health, on)
    values, errors = {"everything (EVPI)": analysis.evpi(prices)}, [analysis.evpi_error(prices)]
    if params is None or len(params):
        for name, rows in analysis.evppi(prices, params).groupby(level="param", sort=False):
            values[str(name)] = rows["evppi"].droplevel("param")
            errors.append(rows["error"].droplevel("param"))
    entries = _draw_columns(axes, pd.DataFrame(values))
    for place, (value, error) in enumerate(zip(values.values(), errors, strict=True)):
        low, high = np.maximum(value - 2 * error, 0), value + 2 * error
        axes.fill_between(prices, low, high, color=style.line(place)["color"], alpha=0.18, linewidth=0)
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
    """Any of `plane`, `acceptability`, `loss` and `information`, two to a row and each of `size` inches.

    Differences are from the first scenario. `marked` is a threshold to point out.
    """
    columns, count = min(len(kinds), 2), len(analysis.scenarios)
    rows = -(-len(kinds) // columns)
    if len(kinds) == 1:
        figure = style.new_figure(*size)
        parts: list[Any] = [figure]
    else:
        figure = style.new_figure(size[0] * columns, (size[1] + 0.2 + 0.1 * count) * rows)
        parts = list(figure.subfigures(rows, columns, squeeze=False, wspace=0.04, hspace=0.04).flat)
    for kind, part in zip(kinds, parts, strict=False):
        if kind == "plane":
            plane(analysis, analysis.scenarios[0], marked, currency, health, part)
            continue
        if kind == "information":
            value_of_information(analysis, wtp, _most_informative(analysis, wtp), currency, health, part)
        else:
            {"acceptability": acceptability, "loss": expected_loss}[kind](
                analysis, wtp, currency, health, part
            )
        if marked is not None:
            part.axes[0].axvline(marked, color=style.INK, linestyle="--", linewidth=1)
    return figure


def _most_informative(analysis: ProbabilisticAnalysis, wtp: Any, most: int = 3) -> list[Any]:
    """The params worth most where the EVPI is highest."""
    if analysis.params.empty or len(analysis.params) < MIN_EVPPI_DRAWS:
        return []
    worth = analysis.evppi(analysis.evpi(_ascending(wtp)).idxmax())["evppi"].to_numpy()
    return [analysis.params.columns[at] for at in np.argsort(-worth, kind="stable")[:most] if worth[at] > 0]


def _plane(reference: object, currency: str, health: str, on: FigureBase | None) -> tuple[FigureBase, Axes]:
    figure = on or style.new_figure()
    # "DALY averted" names one unit, and the axis counts many.
    gained = health.replace("ALY ", "ALYs ") if "ALY " in health else style.with_unit("health gained", health)
    x, y = style.text(f"{gained}, against {reference}"), style.with_unit("extra cost", currency)
    axes = style.panel(figure, x, y)
    axes.axhline(0, color=style.GREY, linewidth=0.8)
    axes.axvline(0, color=style.GREY, linewidth=0.8)
    return figure, axes


def _by_threshold(y: str, currency: str, health: str, on: FigureBase | None) -> tuple[FigureBase, Axes]:
    figure, unit = on or style.new_figure(), f"{currency} per {health or 'unit of health'}".strip()
    return figure, style.panel(figure, style.with_unit("willingness to pay", unit), y)


def _ascending(wtp: Any) -> pd.Index:
    return thresholds(wtp).unique().sort_values()


def _draw_columns(axes: Axes, table: pd.DataFrame) -> list[tuple[Any, object]]:
    # Where thresholds are few, marks show which points were computed.
    return [
        (
            axes.plot(
                table.index, column, **(style.mark(place) if len(table) < 8 else {}) | style.line(place)
            )[0],
            name,
        )
        for place, (name, column) in enumerate(table.items())
    ]
