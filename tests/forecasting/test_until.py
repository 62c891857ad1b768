"""A fit up to a date uses no later data, by any route. The expected values are those of SciPy's densities."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiloom
from epiloom.forecasting.dates import read_cutoff
from epiloom.forecasting.until import AsOf

pytestmark = pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")

#: Ten people arrive each day, times `x`.
SPEC = """
time 2021-01-03 to 2021-06-30
state A
param level = 10 people / day ~ gamma(sd = 2 people / day)
{inputs}
flow arrival: outside -> A count level * x
observe cases ~ {likelihood} from read("cases.csv", column = "cases"{options}) {covering}
estimate level
"""


def spec(inputs="param x = 1", likelihood="poisson(mean = new(arrival))", options="", covering=""):
    return SPEC.format(inputs=inputs, likelihood=likelihood, options=options, covering=covering)


def table(first, days, **columns):
    dates = pd.date_range(first, periods=len(next(iter(columns.values()))), freq=f"{days}D")
    return pd.DataFrame({"date": dates.strftime("%Y-%m-%d"), **columns}).to_csv(index=False)


def as_of(model, date, known=None, params=None):
    return AsOf(model.programs, read_cutoff(model.spec, date, "until"), params, None, None, known)


def log_likelihood(model, date, known=None, params=None):
    """The log-likelihood of the spec that a fit up to the date is given."""
    cut = as_of(model, date, known, params)
    return epiloom.Model(cut.spec(cut.known_rows, cut.cutoff.time)).log_likelihood(cut.params)[0]


def codes(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return {each.message.diagnostic.code for each in caught}


COUNTS = [68, 75, 61, 80, 66]


@pytest.mark.parametrize(
    ("first", "covering", "date", "used"),
    [
        ("2021-01-03", "covering 1 week", "2021-01-23", 3),
        # The third row is dated the 17th, but its week has not ended.
        ("2021-01-03", "covering 1 week", "2021-01-22", 2),
        ("2021-01-09", "covering 1 week ending", "2021-01-23", 3),
        ("2021-01-09", "covering 1 week ending", "2021-01-22", 2),
        # A row for the start of the 24th is dated after the 23rd, although that day ends then.
        ("2021-01-10", "\nreport every 1 week", "2021-01-23", 2),
        ("2021-01-10", "\nreport every 1 week", datetime.date(2021, 1, 24), 3),
    ],
)
def test_only_the_rows_whose_period_has_ended_are_used(with_tables, first, covering, date, used):
    model = with_tables(spec(covering=covering), cases=table(first, 7, cases=COUNTS))
    assert log_likelihood(model, date) == pytest.approx(stats.poisson.logpmf(COUNTS[:used], 70).sum())


def test_a_number_is_a_time_in_the_unit_of_the_spec(with_tables):
    text = spec(covering="covering 1 week").replace("2021-01-03 to 2021-06-30", "0 to 20 weeks")
    model = with_tables(text, cases="week,cases\n0,68\n1,75\n2,61\n3,80\n")
    expected = stats.poisson.logpmf([68, 75], 70).sum()
    assert [log_likelihood(model, time) for time in (2, "2", "14 days")] == pytest.approx([expected] * 3)


@pytest.mark.parametrize(
    ("option", "earlier", "later", "means"),
    [
        # The line would rise towards the later point, from 3 on the 10th.
        ("between = linear", [1, 3], [[9, 9], [0, 5], []], [140, 210]),
        ("between = step", [1, 3], [[9, 9], [0, 5], []], [70, 210]),
    ],
)
def test_a_later_point_does_not_bend_a_series(with_tables, option, earlier, later, means):
    text = spec(f'param x by time = read("x.csv", {option})', covering="covering 1 week")
    for rows in later:
        x = table("2021-01-03", 7, x=earlier + rows)
        model = with_tables(text, cases=table("2021-01-03", 7, cases=COUNTS), x=x)
        assert log_likelihood(model, "2021-01-16") == pytest.approx(
            stats.poisson.logpmf(COUNTS[:2], means).sum()
        )


def test_a_later_correction_does_not_lower_a_running_total(with_tables):
    inputs = 'param doses by time = read("x.csv", values = cumulative)\nlet x = doses * day'
    for later in ([28, 35], [3, 4], []):
        x = table("2021-01-02", 7, x=[0, 7, 21, *later])
        cases = table("2021-01-03", 7, cases=COUNTS)
        model = with_tables(spec(inputs, covering="covering 1 week"), cases=cases, x=x)
        expected = stats.poisson.logpmf(COUNTS[:2], [70, 140]).sum()
        assert log_likelihood(model, "2021-01-16") == pytest.approx(expected)


def test_zeros_are_not_inferred_from_a_later_row(with_tables):
    text = spec(options=", missing = 0", covering="covering 1 day")
    for later in ("2021-01-09,4\n", ""):
        model = with_tables(text, cases="date,cases\n2021-01-03,9\n2021-01-04,12\n2021-01-06,8\n" + later)
        expected = stats.poisson.logpmf([9, 12, 0, 8], 10).sum()
        assert log_likelihood(model, "2021-01-08") == pytest.approx(expected)


def test_a_series_that_begins_later(with_tables):
    tables = {"cases": table("2021-01-03", 7, cases=COUNTS), "x": table("2021-03-01", 7, x=[5, 0])}
    inputs = 'param extra by time = read("x.csv", beyond = {})\nlet x = 1 + extra'
    zero, held = (
        with_tables(spec(inputs.format(b), covering="covering 1 week"), **tables) for b in (0, "hold")
    )
    assert log_likelihood(zero, "2021-01-16") == pytest.approx(stats.poisson.logpmf(COUNTS[:2], 70).sum())
    with pytest.raises(epiloom.SpecError, match=r"(?s)E851.*--known extra"):
        log_likelihood(held, "2021-01-16")
    assert log_likelihood(held, "2021-01-16", "extra") == pytest.approx(
        stats.poisson.logpmf(COUNTS[:2], 420).sum()
    )


def test_a_series_that_is_set_by_the_caller_is_held_back_too(with_tables):
    inputs = "param x by time = 1"
    tables = {"cases": table("2021-01-03", 7, cases=COUNTS), "x": table("2021-01-03", 7, x=[1, 3, 9])}
    model = with_tables(spec(inputs, covering="covering 1 week"), **tables)
    setting = {"x": 'read("x.csv", between = linear)'}
    expected = stats.poisson.logpmf(COUNTS[:2], [140, 210]).sum()
    assert log_likelihood(model, "2021-01-16", params=setting) == pytest.approx(expected)
    assert "W857" in codes(log_likelihood, model, "2021-01-16", params=setting)


def test_tables_that_cannot_be_held_back_are_named(with_tables):
    cases = table("2021-01-03", 7, cases=COUNTS)
    by_week = 'strata wk = 0 to 2\nparam m by wk = read("x.csv")\nlet x = lookup(m, (t - 2021-01-03) / week)'
    model = with_tables(spec(by_week, covering="covering 1 week"), cases=cases, x="wk,m\n0,1\n1,2\n2,3\n")
    assert "W858" in codes(log_likelihood, model, "2021-01-16")
    assert "W858" not in codes(log_likelihood, model, "2021-01-16", "m")


def test_changing_or_deleting_later_data_changes_no_draw(with_tables):
    """The week of the 17th has begun by the date, but neither its cases nor its number of tests is known."""
    pytest.importorskip("emcee")
    inputs = 'param x by time = read("x.csv", between = linear)\n'
    inputs += 'param tested by time = read("cases.csv", column = "tested")'
    text = spec(inputs, "binomial(n = tested, p = new(arrival) / 1000 people)", covering="covering 1 week")
    results = []
    for cases, tested, x in (
        ([7, 9, 8], [90, 95, 99], [2, 2]),
        ([50, 1, 0], [700, 3, 1], [0, 30]),
        ([], [], []),
    ):
        model = with_tables(
            text,
            cases=table("2021-01-03", 7, cases=[6, 8, *cases], tested=[100, 110, *tested]),
            x=table("2021-01-03", 7, x=[1, 1.2, 1.1, *x]),
        )
        results.append(model.forecast("2021-01-19", "2 weeks", draws=100, steps=10, starts=1))
    for other in results[1:]:
        pd.testing.assert_frame_equal(other.fit.draws, results[0].fit.draws, check_exact=True)
        pd.testing.assert_frame_equal(other.samples, results[0].samples, check_exact=True)
    alone = model.fit(until="2021-01-19", steps=10, starts=1)
    assert alone.about["until"] == "2021-01-19"
    np.testing.assert_array_equal(alone.draws, results[0].fit.draws)


def test_the_run_stops_at_the_date(with_tables):
    """A rate that turns negative later would fail the run, and costs may be counted over a later window."""
    inputs = "param x = if t < 2021-02-01 then 1 else -1\ncurrency USD\ncost care: 1 USD on arrival\n"
    inputs += "evaluate from 2021-03-01 to 2021-06-30"
    model = with_tables(spec(inputs, covering="covering 1 week"), cases=table("2021-01-03", 7, cases=COUNTS))
    assert log_likelihood(model, "2021-01-16") == pytest.approx(stats.poisson.logpmf(COUNTS[:2], 70).sum())


def test_a_checkpoint_does_not_serve_another_date(with_tables, tmp_path):
    pytest.importorskip("emcee")
    model = with_tables(spec(covering="covering 1 week"), cases=table("2021-01-03", 7, cases=COUNTS))
    options = {"steps": 10, "starts": 1, "checkpoint": tmp_path / "fit.state"}
    model.fit(until="2021-01-16", **options)
    for until in ("2021-01-23", None):
        with pytest.raises(epiloom.EpiloomError, match="tables"):
            model.fit(until=until, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"until": "16/01/2021"}, "E850"),
        ({"until": 14}, "E850"),
        ({"until": "2021-02-30"}, "E850"),
        ({"until": "2021-01-08"}, "E851"),
        ({"until": "2020-01-16"}, "E851"),
        ({"until": "2021-01-16", "known": "y"}, "`y`"),
        ({"known": "x"}, "only to a fit with `until`"),
    ],
)
def test_slips(with_tables, options, message):
    model = with_tables(spec(covering="covering 1 week"), cases=table("2021-01-03", 7, cases=COUNTS))
    with pytest.raises(epiloom.SpecError, match=message):
        model.fit(**options)
