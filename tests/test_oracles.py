"""Published cohort models and frontiers, to the digits that their sources print."""

import numpy as np
import pandas as pd
import pytest
from support.small_specs import model, run

import epiloom

# Alarid-Escudero et al. (2023), "An introductory tutorial on cohort state-transition models in R".
SICK_SICKER = """
    time 0 to 75 years
    step 1 year
    engine discrete
    currency USD
    state H, S1, S2, D
    init H = 1
    param A = 0
    param B = 0
    phase dying
    flow healthy_death: H -> D prob 1 - exp(-0.002)
    flow sick_death: S1 -> D prob 1 - exp(-0.006)
    flow sicker_death: S2 -> D prob 1 - exp(-0.02)
    phase illness
    flow sicken: H -> S1 prob 1 - exp(-0.15)
    flow recover: S1 -> H prob 1 - exp(-0.5)
    flow worsen: S1 -> S2 prob 1 - exp(-0.105 * (1 - 0.4 * B))
    let drugs = (12_000 * A + 13_000 * B) * USD / year
    cost healthy: 2000 USD / year in H
    cost sick: 4000 USD / year + drugs in S1
    cost sicker: 15_000 USD / year + drugs in S2
    qaly well: 1 in H
    qaly unwell: 0.75 + 0.2 * A in S1
    qaly worse: 0.5 in S2
    discount cost 3%, health 3%
    scenario standard
    scenario A: A = 1
    scenario B: B = 1
    scenario AB: A = 1, B = 1
"""

# Chancellor et al. (1997), as set out by Briggs, Claxton and Sculpher (2006).
HIV = """
    time 0 to 20 years
    step 1 year
    engine discrete
    currency GBP
    state A, B, C, D
    group alive = A, B, C
    init A = 1
    param treated_for = 0 years
    let risk = if t < treated_for then 0.509 else 1
    flow ab: A -> B prob risk * 350 / 1734
    flow ac: A -> C prob risk * 116 / 1734
    flow ad: A -> D prob risk * 17 / 1734
    flow bc: B -> C prob risk * 512 / 1258
    flow bd: B -> D prob risk * 15 / 1258
    flow cd: C -> D prob risk * 437 / 1749
    cost care_a: 2756 GBP / year in A
    cost care_b: 3052 GBP / year in B
    cost care_c: 9007 GBP / year in C
    cost zidovudine: 2278 GBP / year in alive
    cost lamivudine: if t < treated_for then 2086.5 GBP / year else 0 in alive
    qaly life_years: 1 in alive
    discount cost 6%
    accrue end
    scenario monotherapy
    scenario combination: treated_for = 2 years
"""


def assert_printed(found, printed):
    """`printed` is text, whose last digit gives the tolerance."""
    for value, text in zip(np.ravel(found), printed.split(), strict=True):
        assert f"{value:.{len(text.partition('.')[2])}f}" == text


def test_sick_sicker_trace():
    trace = run(SICK_SICKER).sel(scenario="standard")[["H", "S1", "S2", "D"]].to_array()
    assert_printed(trace.sel(time=1), "0.859 0.139 0.000 0.002")
    assert_printed(trace.sel(time=5), "0.707 0.206 0.072 0.015")


def sick_sicker_by_rows(weights):
    """The table that comes of weighing the 76 rows of our trace."""
    trace, cost, effect = run(SICK_SICKER), {}, {}
    factors = weights * 1.03 ** -np.arange(76.0)
    for name in trace.scenario.values:
        H, S1, S2 = (trace[state].sel(scenario=name).values for state in ("H", "S1", "S2"))
        drugs = 12_000 * ("A" in name) + 13_000 * ("B" in name)
        cost[name] = factors @ (2000 * H + (4000 + drugs) * S1 + (15_000 + drugs) * S2)
        effect[name] = factors @ (H + (0.95 if "A" in name else 0.75) * S1 + 0.5 * S2)
    return epiloom.frontier(pd.Series(cost), pd.Series(effect))


def test_sick_sicker_with_the_weights_of_the_tutorial():
    # It calls them Simpson's, but has 2/3 and 4/3 the wrong way round, so no integrator gives its totals.
    table = sick_sicker_by_rows(np.array([1, *[2, 4] * 37, 1]) / 3)
    assert table.status.to_dict() == {
        "standard": "cheapest",
        "B": "frontier",
        "A": "dominated",
        "AB": "frontier",
    }
    assert_printed(table.cost, "151579.8660 259100.4106 284804.5134 378875.1984")
    assert_printed(table.effect, "20.711331 22.184465 21.498663 23.136844")
    assert_printed(table.icer[["B", "AB"]], "72987.636 125763.786")


@pytest.mark.parametrize(
    ("weights", "printed"),
    [
        (np.array([1, *[4, 2] * 37, 1]) / 3, "152091.9673 21.020747 73348.271 125209.301"),
        (np.ones(76), "153541.4129 21.554487 73031.604 125669.184"),
    ],
)
def test_sick_sicker_with_other_weights(weights, printed):
    table = sick_sicker_by_rows(weights)
    assert_printed([*table.loc["standard", ["cost", "effect"]], *table.icer[["B", "AB"]]], printed)


def test_sick_sicker_by_our_own_accounts_is_the_half_cycle_correction():
    table = model(SICK_SICKER).cea(threads=1)
    found = [*table.loc["standard", ["cost", "qaly"]], *table.icer[["B", "AB"]]]
    assert_printed(found, "152262.2907 21.038151 73133.585 125531.578")
    assert table.status["A"] == "dominated"


def test_hiv():
    table = model(HIV).cea(threads=1)
    assert list(table.index) == ["monotherapy", "combination"]
    assert_printed(table.cost, "44663.4535637 50601.6513312")
    assert_printed(table.qaly, "7.9912066 8.9373889")
    assert_printed(table.icer["combination"], "6275.95560")


# Cases from the tests of the R packages dampack (F1, F2) and heemod. A letter is the first of a status.
FRONTIERS = {
    "F1": ([5000, 12000, 10000, 25000, 35000, 55000], [1, 1.5, 2, 3, 4, 5], "cdfeff", "5000 12500 20000"),
    "F2": ([163771.0, 164848.7, 163765.1], [6.48273, 6.52861, 6.52861], "ddc", ""),
    "F3": (
        [14807, 26041, 49706, 64266, 40022, 57392, 91744, 54651],
        [9.635, 10.2497, 11.1654, 11.5152, 11.582, 11.6248, 11.6296, 11.6588],
        "ceddfddf",
        "12950.6934 190481.7708",
    ),
    "F5": (
        [25000, 25000, 50000, 58500, 58500, 64266, 91744],
        [10.2497, 10.25, 11.3, 11.6588, 11.6588, 11.7, 12.1],
        "dceffef",
        "23779.1028 23779.1028 75349.0481",
    ),
    "F6": ([15, 10, 15], [12, 12, 15], "dcf", "1.666667"),
}


@pytest.mark.parametrize("case", FRONTIERS)
@pytest.mark.parametrize("order", [1, -1])
def test_frontiers_in_either_order(case, order):
    cost, effect, statuses, icers = FRONTIERS[case]
    table = epiloom.frontier(pd.Series(cost)[::order], pd.Series(effect)[::order])
    assert "".join(table.status.sort_index().str[0]) == statuses
    assert_printed(table.icer.dropna(), icers)
