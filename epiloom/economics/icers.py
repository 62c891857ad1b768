"""Dominance, incremental cost-effectiveness ratios (ICERs) and net benefit. More effect is always better."""

from collections.abc import Hashable
from itertools import pairwise as neighbours
from typing import Any

import numpy as np
import pandas as pd

from epiloom.economics.validate import outcomes, position, thresholds

#: Numbers this close, relative to their size, differ by rounding alone: it is some 450 units in the last
#: place, which allows for a total summed over many steps and cells in another order.
ROUNDING = 1e-13

Point = tuple[float, float]  # cost, effect

#: By the signs of the incremental cost and the incremental effect.
_QUADRANTS = {
    (0, 0): "equal",
    (1, 1): "costlier",
    (-1, -1): "cheaper",
    **dict.fromkeys([(-1, 1), (-1, 0), (0, 1)], "dominant"),
    **dict.fromkeys([(1, -1), (1, 0), (0, -1)], "dominated"),
}


def frontier(cost: Any, effect: Any) -> pd.DataFrame:
    """Find the cost-effectiveness frontier, and the ICER of each scenario on it.

    Scenarios that tie have the same status and ICER. A scenario exactly on the line between two others stays on the
    frontier.

    Args:
        cost: Each scenario's total cost, as a Series, a dict, a list or a one-dimensional array.
        effect: Each scenario's health gained (more is better). It is matched to `cost` by label.

    Returns:
        A table indexed by scenario, cheapest first, with the columns `cost`, `effect`, `status` and `icer`. The
            status is `cheapest`, `frontier`, `dominated` (another scenario costs no more and is no less effective)
            or `extended` (a mix of two others does better). The ICER is against the previous scenario on the
            frontier, and is NaN unless the status is `frontier`.

    Raises:
        DataError: If a value is not a finite number, or if the scenarios repeat or differ between the arguments.
    """
    table, points = _cheapest_first(outcomes(cost, effect))
    undominated: list[Point] = []
    for point in points:
        if not undominated or point[1] > undominated[-1][1]:
            undominated.append(point)
    hull: list[Point] = []
    for point in undominated:
        while len(hull) > 1 and _above_chord(hull[-2], hull[-1], point):
            hull.pop()
        hull.append(point)
    icers = {last: (last[0] - first[0]) / (last[1] - first[1]) for first, last in neighbours(hull)}
    status = dict.fromkeys(undominated, "extended") | dict.fromkeys(hull, "frontier") | {hull[0]: "cheapest"}
    return table.assign(
        status=[status.get(point, "dominated") for point in points],
        icer=[icers.get(point, np.nan) for point in points],
    )


def pairwise(cost: Any, effect: Any, against: Hashable) -> pd.DataFrame:
    """Compare each scenario with one reference scenario.

    Args:
        cost: Each scenario's total cost, as a Series, a dict, a list or a one-dimensional array.
        effect: Each scenario's health gained (more is better). It is matched to `cost` by label.
        against: The name of the reference scenario.

    Returns:
        A table indexed by scenario, cheapest first, with the columns `cost`, `effect`, `incremental_cost`,
            `incremental_effect`, `status` and `icer`. The status is `reference`, `equal`, `dominant`, `dominated`,
            `costlier` (and more effective) or `cheaper` (and less effective). Only the last two have an ICER. That
            of a `cheaper` scenario is the money saved for each unit of health lost, so the scenario is worth
            choosing when its ICER is *above* the threshold.

    Raises:
        DataError: If a value is not a finite number, the scenarios repeat or differ between the arguments, or
            `against` is not one of them.
    """
    table, points = _cheapest_first(outcomes(cost, effect))
    reference = position(against, table.index)
    costs, effects = np.array(points).T
    status, icer = quadrants(costs, effects, *points[reference])
    status[reference] = "reference"
    extra = {"incremental_cost": costs - costs[reference], "incremental_effect": effects - effects[reference]}
    return table.assign(**extra, status=status, icer=icer)


def quadrants(cost: Any, effect: Any, base_cost: Any, base_effect: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the status and ICER of `pairwise` for arrays of outcomes, each against its own comparator.

    `cost` and `effect` are one-dimensional. `base_cost` and `base_effect` are the comparators', and broadcast to them.
    """
    extra_cost, extra_effect = (
        np.where(np.abs(own - other) <= ROUNDING * np.abs(own), 0.0, own - other)
        for own, other in ((cost, base_cost), (effect, base_effect))
    )
    names = np.array([[_QUADRANTS[c, e] for e in (-1, 0, 1)] for c in (-1, 0, 1)], dtype=object)
    signs = np.sign(extra_cost).astype(int), np.sign(extra_effect).astype(int)
    icer = np.divide(extra_cost, extra_effect, out=np.full(len(cost), np.nan), where=signs[0] * signs[1] > 0)
    return names[signs[0] + 1, signs[1] + 1], icer


def net_benefit(cost: Any, effect: Any, wtp: Any, against: Hashable | None = None) -> Any:
    """Return each scenario's net monetary benefit, `wtp * effect - cost`.

    Args:
        cost: Each scenario's total cost, as a Series, a dict, a list or a one-dimensional array.
        effect: Each scenario's health gained (more is better). It is matched to `cost` by label.
        wtp: The willingness to pay for one unit of effect (the threshold), or a list of thresholds.
        against: A scenario whose net benefit is subtracted, which gives the incremental net benefit.

    Returns:
        A Series indexed by scenario for one threshold. For a list, a DataFrame with a row for each threshold and a
            column for each scenario.

    Raises:
        DataError: If a value is not a finite number, a threshold is negative, the scenarios repeat or differ
            between the arguments, or `against` is not one of them.
    """
    table, wtps = outcomes(cost, effect), thresholds(wtp)
    values = table.to_numpy()
    if against is not None:
        values = values - values[position(against, table.index)]
    benefit = pd.DataFrame(np.outer(wtps, values[:, 1]) - values[:, 0], index=wtps, columns=table.index)
    return benefit if np.iterable(wtp) else benefit.iloc[0].rename("net_benefit")


def losses(cost: np.ndarray, effect: np.ndarray, wtp: float) -> np.ndarray:
    """Return the net benefit that each scenario loses against the best. Scenarios are along the last axis.

    It is exactly 0 for every scenario that ties with the best to within rounding.
    """
    worth = wtp * effect
    benefit = worth - cost
    forgone = benefit.max(axis=-1, keepdims=True) - benefit
    rounding = ROUNDING * (np.abs(cost) + np.abs(worth)).max(axis=-1, keepdims=True)
    return np.where(forgone <= rounding, 0.0, forgone)


def best_scenarios(cost: Any, effect: Any, wtp: float) -> list[Any]:
    """Return the names of the scenarios with the highest net benefit: several, if they tie."""
    table = outcomes(cost, effect)
    return list(table.index[losses(table["cost"].to_numpy(), table["effect"].to_numpy(), wtp) == 0])


def _cheapest_first(table: pd.DataFrame) -> tuple[pd.DataFrame, list[Point]]:
    """Return the table sorted by cost and then by falling effect, and its points with rounding differences removed."""
    cost, effect = (_without_rounding(table[column].to_numpy()) for column in ("cost", "effect"))
    order = np.lexsort((-effect, cost))
    return table.iloc[order], list(zip(cost[order].tolist(), effect[order].tolist(), strict=True))


def _without_rounding(values: np.ndarray) -> np.ndarray:
    """Return a copy in which values that differ only by rounding are all set to the lowest of them."""
    merged = values.copy()
    for lower, upper in neighbours(np.argsort(values)):
        if merged[upper] - merged[lower] <= ROUNDING * abs(merged[upper]):
            merged[upper] = merged[lower]
    return merged


def _above_chord(left: Point, middle: Point, right: Point) -> bool:
    """Return whether the middle point costs more than the equally effective mix of the other two."""
    slope = (right[0] - left[0]) / (right[1] - left[1])
    excess = middle[0] - left[0] - slope * (middle[1] - left[1])
    # Rounding follows the size of the totals, which may be far larger than their differences.
    size = max(abs(left[0]), abs(right[0])) + slope * max(abs(left[1]), abs(right[1]))
    return excess > ROUNDING * size
