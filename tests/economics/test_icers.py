from fractions import Fraction
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from epiloom.compiler.common.diagnostics import DataError
from epiloom.economics import frontier, net_benefit, pairwise

STATUS = {"c": "cheapest", "f": "frontier", "d": "dominated", "e": "extended"}

# Costs, effects, each strategy's status, the ICERs in order, and half a unit of their last printed digit.
ORACLES = {
    "dampack": (
        [5000, 12000, 10000, 25000, 35000, 55000],
        [1, 1.5, 2, 3, 4, 5],
        "cdfeff",
        [5000, 12500, 20000],
        0,
    ),
    "dampack, one dominant": ([163771.0, 164848.7, 163765.1], [6.48273, 6.52861, 6.52861], "ddc", [], 0),
    "heemod 1": (
        [14807, 26041, 49706, 64266, 40022, 57392, 91744, 54651],
        [9.635, 10.2497, 11.1654, 11.5152, 11.582, 11.6248, 11.6296, 11.6588],
        "ceddfddf",
        [12950.6934, 190481.7708],
        5e-5,
    ),
    "heemod 7": (
        [25000, 25000, 50000, 58500, 58500, 64266, 91744],
        [10.2497, 10.25, 11.3, 11.6588, 11.6588, 11.7, 12.1],
        "dceffef",
        [23779.1028, 23779.1028, 75349.0481],
        5e-5,
    ),
    "heemod 13": ([15, 10, 15], [12, 12, 15], "dcf", [5 / 3], 0),
    # These two start from effects rounded to 6 and 7 places, which moves the ICERs by up to 0.14 and 0.001.
    "Sick-Sicker": (
        [151579.8660, 259100.4106, 378875.1984, 284804.5134],
        [20.711331, 22.184465, 23.136844, 21.498663],
        "cffd",
        [72987.636, 125763.786],
        0.14,
    ),
    "HIV": ([44663.4535637, 50601.6513312], [7.9912066, 8.9373889], "cf", [6275.95560], 0.001),
}


@pytest.mark.parametrize("name", ORACLES)
def test_published_frontiers_in_any_order(name):
    cost, effect, statuses, icers, tolerance = ORACLES[name]
    for seed in range(3):
        shuffled = pd.Series(cost).sample(frac=1, random_state=seed)
        table = frontier(shuffled, pd.Series(effect).sample(frac=1, random_state=seed + 9))
        assert list(table.columns) == ["cost", "effect", "status", "icer"]
        assert table.cost.is_monotonic_increasing
        assert list(table.status.sort_index()) == [STATUS[letter] for letter in statuses]
        assert list(table.icer.notna()) == list(table.status == "frontier")
        assert list(table.icer.dropna()) == pytest.approx(icers, abs=tolerance, rel=0)


def by_definition(point, points):
    cost, effect = point
    if any(c <= cost and e >= effect for c, e in points - {point}):
        return "dominated"
    for (c0, e0), (c1, e1) in combinations(sorted(points), 2):
        if e0 < effect < e1 and c0 + Fraction(effect - e0, e1 - e0) * (c1 - c0) < cost:
            return "extended"
    return "cheapest" if cost == min(points)[0] else "frontier"


def test_rounding_changes_no_status_on_grids_full_of_ties_and_lines():
    generator = np.random.default_rng(0)
    for _ in range(150):
        points = [tuple(pair) for pair in generator.integers(0, 6, (7, 2)).tolist()]
        noise = 1 + generator.integers(-3, 4, (7, 2)) * 2.0**-52
        cost, effect = ((np.array(points) * [0.7, 0.1] + [1e9, -3e6]) * noise).T
        assert list(frontier(cost, effect).status.sort_index()) == [
            by_definition(p, set(points)) for p in points
        ]


def test_a_small_real_difference_counts():
    assert list(frontier([0, 1 + 1e-9, 2], [0, 1, 2]).status) == ["cheapest", "extended", "frontier"]
    assert list(frontier([1e12, 1e12 + 1], [5, 5]).status) == ["cheapest", "dominated"]


def test_pairwise_gives_a_ratio_only_for_a_trade_off():
    cost = {"now": 10, "twin": 10, "more": 16, "less": 2, "win": 9, "free": 10, "lose": 11, "waste": 12}
    effect = {
        "now": 0.3,
        "twin": 0.1 + 0.2,
        "more": 2.3,
        "less": -1.7,
        "win": 1,
        "free": 1,
        "lose": 0,
        "waste": 0.3,
    }
    table = pairwise(cost, effect, "now").loc[list(cost)]
    assert " ".join(table.status) == "reference equal costlier cheaper dominant dominant dominated dominated"
    assert table.icer.dropna().to_dict() == pytest.approx({"more": 3, "less": 4})
    assert list(table.loc["less", ["incremental_cost", "incremental_effect"]]) == [-8, -2]
    with pytest.raises(DataError, match="did you mean `now`"):
        pairwise(cost, effect, "nov")


def test_net_benefit():
    cost, effect = {"a": 100, "b": 400}, {"b": 3, "a": 1}
    assert net_benefit(cost, effect, 200).to_dict() == {"a": 100, "b": 200}
    assert net_benefit(cost, effect, [0, 150], against="a").to_numpy().tolist() == [[0, -300], [0, 0]]


@pytest.mark.parametrize(
    ("cost", "effect", "message"),
    [
        ([1, 2, 3], [1, 2], "3 in the costs, but 2 in the effects"),
        ([], [], "empty"),
        ({"a": 1, "b": np.nan}, {"a": 1, "b": 2}, "`nan` for `b`"),
        ([1, 2], [1, np.inf], "effects have `inf`"),
        ([1, "2"], [1, 2], "finite number"),
        ([1, None], [1, 2], "finite number"),
        ([[1, 2], [3, 4]], [1, 2], "finite number"),
        (pd.Series([1, None], dtype="Int64"), [1, 2], "finite number"),
        (pd.Series([1, 2], index=["a", "a"]), [1, 2], "`a` more than once"),
        ({"a": 1, "b": 2}, {"a": 1, "c": 2}, "`b` where the effects have `c`"),
        ({"a": 1, "b": 2}, [1, 2], "matched by label"),
        (3, 4, "must be a Series"),
    ],
)
def test_bad_tables(cost, effect, message):
    with pytest.raises(DataError, match=message):
        frontier(cost, effect)
