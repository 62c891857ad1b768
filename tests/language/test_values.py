"""Labelled arrays, scenarios, params from Python, and the shape of results."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.small_specs import assert_close, model, run

import epiloom

HEAD = """
    strata age = child, adult, "65+"
    strata region = north, south
    param x by age = {"65+": 3, child: 1, adult: 2}
    param y by region = {south: 20, else: 10}
    param M by age, age' = [[1, 2, 0], [0, 1, 0], [0, 0, 4]]
    param home by age in region = [south, north, south]
"""
EXPRESSIONS = {
    "x * y": [[10, 20], [20, 40], [30, 60]],
    "x[age = adult]": 2,
    'x[age = (child, "65+")]': [1, 0, 3],
    "sum(x * y)": 180,
    "sum(x * y, age)": [60, 120],
    "sum(x * y by age)": [30, 60, 90],
    "y[region = home]": [20, 10, 20],
    "sum(x by home)": [2, 4],
    "M @ x": [5, 2, 12],
    "if age >= adult and not x == 3 then 1 else 0": [0, 1, 0],
    "if x > 1 then 1 / (x - 1) else 7": [7, 1, 0.5],
    "(x - 1) / (x - 1)": [0, 1, 1],
    "-2 ^ 2 + 2 ^ 3 ^ 2": 508,
    "1 / 5 days * week": 1.4,
    "1 / 5 days ^ 2 * week ^ 2": 1.96,
    "8 / 2 / 2 - 2 - 2 * -2 ^ -1 + 50% ^ 2": 1.25,
    "2 * M @ x / 2 ^ 2": [2.5, 1, 6],
    "if 1 > 0 or 1 > 2 and not 1 < 2 then 1 else 2 + 3": 1,
    "year / day + 4%": 365.29,
    "min(x, 2) + max(x, 2, 2.5)": [3.5, 4.5, 5],
    "floor(-x / 2) + abs(-x)": [0, 1, 1],
    "exp(log(sqrt(4))) + logistic(0) + sin(pi / 2) + cos(pi)": 2.5,
}


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_expressions(expression):
    assert_close(run(f"{HEAD}    output value = {expression}\n").value.squeeze(), EXPRESSIONS[expression])


SCENARIOS = """
    time 0 to 2 days
    currency USD
    strata age = young, old
    strata place = town, farm
    state X by place, age
    param a = 1
    param b = 10 * a
    param wait = 2 weeks
    param share = 5%
    param table by age, place = 0
    param size by age = [1, 2] people
    init X = size
    flow leave: X -> outside rate 1 / wait
    output sum_ab = a + b
    output waited = wait
    output shared = share
    output cells = table
    output sizes = size  # people at the start
    cost price: b * USD
    qaly life: a * people * years
    scenario base
    scenario doubled against base: a = 2
    scenario built from doubled: b = b + 1
    scenario alone: b = 0
"""


def start(scenarios="base", **options):
    return run(SCENARIOS, scenarios=scenarios, **options).sel(time=0)


def test_overrides_carry_through_and_may_name_their_own_param():
    assert_close(start(None).sum_ab, [11, 22, 23, 1])


def test_a_scenario_wins_over_a_setting():
    assert_close(start(None, params={"a": 5}).sum_ab, [55, 22, 23, 5])
    with pytest.warns(epiloom.EpiloomWarning, match="W203"):
        start(["doubled", "built"], params={"a": 5})


def test_against_is_inherited_and_cea_ranks_each_comparison_alone():
    table = model(SCENARIOS).cea()
    assert table.against["built"] == "base"
    assert table.status.to_dict() == {
        "base": "cheapest",
        "doubled": "frontier",
        "built": "dominated",
        "alone": "cheapest",
    }
    assert_close(table.icer["doubled"], 10)


def test_a_spec_without_scenarios_has_base():
    assert model("output x = 1").scenarios == ["base"]


@pytest.mark.parametrize(("value", "days"), [(3, 21), ("3", 21), ("3 days", 3), ("a * year", 365.25)])
def test_a_plain_number_takes_the_unit_of_the_declaration(value, days):
    assert_close(start(params={"wait": value}).waited, days)


def test_a_plain_number_for_a_percentage_is_a_fraction():
    assert_close([start(params={"share": value}).shared for value in (0.2, "20%")], [0.2, 0.2])


@pytest.mark.parametrize(
    "value",
    [
        "[7, 8] people",
        {"old": 8, "young": 7},
        {"old": 8, "else": 7},
        pd.Series({"old": 8, "young": 7}),
        xr.DataArray([8, 7], {"age": ["old", "young"]}),
    ],
    ids=["text", "dict", "else", "Series", "DataArray"],
)
def test_values_by_label(value):
    assert_close(start(params={"size": value})["sizes"], [7, 8])


def test_values_over_two_axes_are_joined_by_name():
    table = xr.DataArray([[4, 2], [3, 1]], {"place": ["farm", "town"], "age": ["old", "young"]})
    nested = {"young": {"town": 1, "farm": 2}, "old": {"town": 3, "farm": 4}}
    for value in (table, table.to_series(), table.to_pandas(), nested):
        assert_close(start(params={"table": value}).cells.transpose("age", "place"), [[1, 2], [3, 4]])


def test_an_array_or_a_dataframe_is_one_value_for_each_run():
    assert_close(start(params={"a": np.array([1, 2, 3])}).sum_ab, [11, 22, 33])
    results = start(params=pd.DataFrame({"b": [5, 6], "a": [1, 2], "size[old]": [30, 40]}))
    assert_close(results.sum_ab, [6, 8])
    assert_close(results["sizes"], [[1, 30], [1, 40]])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"params": {"wiat": 1}}, "`wait`"),
        ({"params": {"wait": "3 people"}}, "E40"),
        ({"params": {"size": {"old": 1}}}, "young"),
        ({"params": {"size": [1, 2]}}, "labels"),
        ({"params": {"a": [1, 2], "b": [1, 2, 3]}}, "runs"),
        ({"params": {"a": float("nan")}}, "E701"),
        ({"keep": ["leav"]}, "`leave`"),
        ({"scenarios": "dubled"}, "`doubled`"),
    ],
)
def test_bad_requests_are_our_errors(options, words):
    with pytest.raises(epiloom.EpiloomError, match=words):
        start(**options)


def test_what_is_kept():
    outputs = {"sum_ab", "waited", "shared", "cells", "sizes"}
    assert set(run(SCENARIOS)) == outputs | {"price", "life", "cost", "qaly"}
    assert list(run(SCENARIOS, keep=["leave", "X"])) == ["leave", "X"]
    assert set(run("time 0 to 1 day\nstate X\ninit X = 1\nflow f: X -> outside rate 1 / day")) == {"X", "f"}


def test_dimensions_labels_and_units_of_results():
    results = model(SCENARIOS).run(keep=["leave", "X"], runs=3)
    assert results.X.dims == ("scenario", "run", "time", "place", "age")
    assert results.X.shape == (4, 3, 3, 2, 2)
    assert list(results.scenario) == ["base", "doubled", "built", "alone"]
    assert list(results.age) == ["young", "old"]
    assert (results.X.units, results.leave.units, results.time.units) == ("people", "people", "days")
    usual = run(SCENARIOS)
    assert (usual.cost.units, usual.qaly.units, usual.waited.units) == ("USD", "QALYs", "days")
    assert usual["sizes"].description == "people at the start"
