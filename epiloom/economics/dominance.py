"""Dominance and ICERs on arrays of finite numbers, without pandas. More effect is always better."""

from itertools import pairwise as neighbours
from typing import Any

import numpy as np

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


def frontier_columns(cost: np.ndarray, effect: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the order of the scenarios, cheapest first, and the columns of `icers.frontier` in that order."""
    order, points = _cheapest_first(cost, effect)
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
    return order, {
        "cost": cost[order],
        "effect": effect[order],
        "status": [status.get(point, "dominated") for point in points],
        "icer": [icers.get(point, np.nan) for point in points],
    }


def pairwise_columns(cost: np.ndarray, effect: np.ndarray, against: int) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the order of the scenarios, cheapest first, and the columns of `icers.pairwise` in that order.

    `against` is the index of the reference scenario.
    """
    order, points = _cheapest_first(cost, effect)
    reference = order.tolist().index(against)
    costs, effects = np.array(points).T
    status, icer = quadrants(costs, effects, *points[reference])
    status[reference] = "reference"
    return order, {
        "cost": cost[order],
        "effect": effect[order],
        "incremental_cost": costs - costs[reference],
        "incremental_effect": effects - effects[reference],
        "status": status,
        "icer": icer,
    }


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


def _cheapest_first(cost: np.ndarray, effect: np.ndarray) -> tuple[np.ndarray, list[Point]]:
    """Return the order by cost and then by falling effect, and the points in it with rounding differences removed."""
    cost, effect = _without_rounding(cost), _without_rounding(effect)
    order = np.lexsort((-effect, cost))
    return order, list(zip(cost[order].tolist(), effect[order].tolist(), strict=True))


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
