"""Values from Python land in the cells, and in the units, that their giver meant; or they are refused."""

import datetime

import numpy as np
import pandas as pd
import pytest
from support.small_specs import run

import epiloom

SPEC = """
strata hiv = no, yes
strata tb = no, yes
strata sex = f, m
param risk by hiv, tb = 0
param three by hiv, tb, sex = 0
param mixing by sex, sex' = 0
param stay = 2 weeks
param opening = 2020-01-01
output risks = risk
output threes by hiv, tb, sex = three
output mixed = mixing
output length = stay / day
output day_of_year = (opening - 2020-01-01) / day
"""
#: Rows are `hiv`, and columns `tb`. The two axes have the same labels, so only names can tell them apart.
TABLE = pd.DataFrame([[1, 2], [3, 4]], ["no", "yes"], ["no", "yes"])


def value(output, params):
    return run(SPEC, params=params)[output].isel(time=0).values.tolist()


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        TABLE.iloc[::-1, ::-1],
        TABLE.rename_axis(index="hiv", columns="tb"),
        TABLE.T.rename_axis(index="tb"),
        TABLE.T.rename_axis(columns="hiv"),
        TABLE.T.stack().rename_axis(["tb", "hiv"]),
        TABLE.T.stack().rename_axis(["tb", None]),
        TABLE.stack().to_dict(),
    ],
)
def test_a_named_level_of_an_index_runs_along_its_own_axis(table):
    assert value("risks", {"risk": table}) == [[1, 2], [3, 4]]


def test_a_series_repeats_along_the_axes_that_it_is_not_named_after():
    series = pd.Series({"yes": 2, "no": 1})
    assert value("risks", {"risk": series}) == [[1, 1], [2, 2]]
    assert value("risks", {"risk": series.rename_axis("tb")}) == [[1, 2], [1, 2]]


def test_a_table_may_have_two_axes_down_its_side():
    side = pd.MultiIndex.from_product([["no", "yes"]] * 2, names=["tb", "hiv"])
    table = pd.DataFrame({"f": [1, 5, 3, 7], "m": [2, 6, 4, 8]}, side)
    assert value("threes", {"three": table}) == [[[1, 2], [3, 4]], [[5, 6], [7, 8]]]


@pytest.mark.parametrize("name", ["sex", "sex'"])
def test_a_matrix_with_one_name_on_both_sides_is_read_row_first(name):
    table = pd.DataFrame([[1, 2], [3, 4]], ["f", "m"], ["f", "m"]).rename_axis(index=name, columns=name)
    assert value("mixed", {"mixing": table}) == [[1, 2], [3, 4]]


@pytest.mark.parametrize("order", [1, -1])
def test_a_cells_column_wins_over_that_of_its_param(order):
    table = pd.DataFrame({"risk[no, yes]": [5], "risk": [1]}).iloc[:, ::order]
    assert value("risks", table) == [[1, 5], [1, 1]]


@pytest.mark.parametrize(
    "stay",
    [
        datetime.timedelta(hours=36),
        pd.Timedelta(hours=36),
        np.timedelta64(36, "h"),
        np.array([36], "m8[h]").astype("m8[ns]"),
        pd.Series([pd.Timedelta(hours=36)]),
    ],
)
def test_a_duration_keeps_its_own_unit(stay):
    assert value("length", {"stay": stay}) == 1.5


@pytest.mark.parametrize(
    "date",
    [
        datetime.date(2020, 2, 1),
        np.datetime64("2020-02-01", "ns"),
        pd.Timestamp("2020-02-01T00:00+02:00"),
        pd.Series(["2020-02-01"]),
        ["2020-02-01"],
    ],
)
def test_a_date_is_the_day_that_it_shows(date):
    assert value("day_of_year", {"opening": date}) == 31


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"stay": np.datetime64("2020-01-01", "ns")}, "takes numbers"),
        ({"stay": np.timedelta64(1, "M")}, "no fixed length"),
        ({"stay": np.ma.array([1, 2], mask=[0, 1])}, "masked"),
        ({"risk": np.timedelta64(1, "ns")}, "not a duration"),
        ({"stay": 10**400}, "too large"),
        ({"stay": pd.Series([1, 2]), "risk[no, yes]": pd.Series([3, 4])[::-1]}, "different orders"),
        ({"opening": ["20200201"]}, "takes dates"),
        ({"opening": ["2020-02-30"]}, "takes dates"),
        ({"opening": pd.NaT}, "takes dates"),
        ({"risk[no, yes]": 1, "risk[no,yes]": 2}, "given twice"),
        ({"risk[no, yes]": [[1], [2, 3]]}, "uneven"),
        ({"risk[no, yes]": [[1, 2], [3, 4]]}, "shape"),
        ({"risk": {"no": 1, ("no", "yes"): 2, "yes": 3}}, "given twice"),
        ({"risk": pd.concat([TABLE, TABLE])}, "given twice"),
    ],
)
def test_what_could_be_misread_is_refused(params, words):
    with pytest.raises(epiloom.SpecError, match=words):
        run(SPEC, params=params)
