"""Rows as agencies report them: by last day, by calendar month, after gaps, as running totals, and several a day."""

import warnings

import numpy as np
import pytest
from scipy import stats

import epiloom
from epiloom.inference.fit import expression_digest

MODEL = """time 2021-01-03 to 2021-08-01
strata place = north, south
state S, I by place
init S = [6000, 4000] people
param r = 0.01 / day ~ lognormal(sd = 0.01 / day)
flow f: S -> I rate r
estimate r
"""
COUNT, BY_PLACE = "observe x ~ poisson(mean = new(sum(f)))", "observe x by place ~ poisson(mean = new(f))"
# The solver is asked for 1e-10, and the densities' slopes are below 1000.
EXACT, CLOSE = {"rtol": 1e-10, "atol": 1e-10}, {"abs": 1e-6}


def ill(date, people=10_000):
    """Those who have fallen ill by the start of a day of 2021."""
    return people * -np.expm1(
        -0.01 * (np.datetime64(f"2021-{date}") - np.datetime64("2021-01-03")).astype(int)
    )


def poisson(*rows, people=10_000):
    return sum(stats.poisson.logpmf(n, ill(end, people) - ill(begin, people)) for n, begin, end in rows)


@pytest.fixture
def score(tmp_path):
    """The log-likelihood, and the messages of its warnings by code."""

    def of(lines, table, model=MODEL):
        (tmp_path / "x.csv").write_text(table.replace("|", "\n"))
        (tmp_path / "model.epi").write_text(model + lines)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            value = epiloom.load(tmp_path / "model.epi").log_likelihood(**EXACT)
        return value, {each.message.diagnostic.code: str(each.message) for each in caught}

    return of


WEEKS = [(640, "01-04", "01-11"), (630, "01-11", "01-18"), (570, "01-18", "01-25")]
MONTHS = [(1800, "02-01", "03-01"), (1500, "03-01", "04-01"), (1060, "04-01", "05-01")]
DAYS = [(970, "01-07", "01-08"), (950, "01-08", "01-09"), (2800, "01-09", "01-12"), (900, "01-12", "01-13")]
BATCHED = "date,n|2021-01-07,970|2021-01-08,950|{}2021-01-11,2800|2021-01-12,900"
#: The file, the slip, the warning, the cure that it names, the whole of the cure, and the periods that are meant.
SLIPS = {
    "Sundays under a plain heading": (
        "date,n|2021-01-10,640|2021-01-17,630|2021-01-24,570",
        ") covering 1 week", "W766", "covering 1 week ending", ") covering 1 week ending", WEEKS,
    ),
    "a heading that says ending": (
        "week_ending,n|2021-01-10,640|2021-01-17,630|2021-01-24,570",
        ")", "W767", "covering 1 week ending", ") covering 1 week ending", WEEKS,
    ),
    "Mondays taken for last days": (
        "date,n|2021-01-04,640|2021-01-11,630|2021-01-18,570",
        ") covering 1 week ending", "W766", "leave out `ending`", ") covering 1 week", WEEKS,
    ),
    "months": (
        "month,n|2021-02,1800|2021-03,1500|2021-04,1060",
        ") covering 1 year / 12", "W772", "covering 1 calendar month", ") covering 1 calendar month", MONTHS,
    ),
    "months by their last days": (
        "date,n|2021-02-28,1800|2021-03-31,1500|2021-04-30,1060",
        ") covering 30 days ending", "W772", "1 calendar month ending", ") covering 1 calendar month ending", MONTHS,
    ),
    "two months by their last days": (
        "date,n|2021-03-31,3300|2021-05-31,1900",
        ") covering 2 calendar months", "W788", "ending", ") covering 2 calendar months ending",
        [(3300, "02-01", "04-01"), (1900, "04-01", "06-01")],
    ),
    "weekly running totals": (
        "date,n|2021-01-03,0|2021-01-10,640|2021-01-17,1270|2021-01-24,1840",
        ", values = cumulative) covering 1 week", "W766", "ending", ", values = cumulative) covering 1 week ending",
        WEEKS,
    ),
    "quarters taken for months": (
        "month,n|2021-02,4360|2021-05,1700", ") covering 1 calendar month", "W770", "covering 3 calendar months",
        ") covering 3 calendar months", [(4360, "02-01", "05-01"), (1700, "05-01", "08-01")],
    ),
    "a blank weekend": (
        BATCHED.format("2021-01-09,NA|2021-01-10,|"), ")", "W767", "covering gaps", ") covering gaps", DAYS,
    ),
    "a weekend without rows": (
        BATCHED.format(""), ") covering 1 day", "W769", "covering gaps", ") covering gaps", DAYS,
    ),
    "a weekend of zeros": (
        BATCHED.format("2021-01-09,0|2021-01-10,0|"),
        ") covering 1 day", "W769", 'skip = "0"', ', skip = "0") covering gaps', DAYS,
    ),
    "running totals with a gap": (
        "date,cumulative|2021-01-06,30|2021-01-07,1000|2021-01-08,1950|2021-01-09,|2021-01-11,4750|2021-01-12,5650",
        ") covering 1 day", "W768", "values = cumulative", ", values = cumulative) covering 1 day", DAYS,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", SLIPS)
def test_a_slip_names_its_cure_and_the_cure_works(score, name):
    table, slip, code, named, cure, rows = SLIPS[name]
    assert named in score(f'{COUNT} from read("x.csv"{slip}', table)[1][code]
    assert score(f'{COUNT} from read("x.csv"{cure}', table) == (pytest.approx(poisson(*rows), **CLOSE), {})


@pytest.mark.parametrize(
    ("table", "covering", "rows"),
    [
        ("week,n|2021-W01,640|2021-W02,630|2021-W03,570", "1 week ending", WEEKS),
        ("month,n|2021-02,1800|2021-03,1500|2021-04,1060", "1 calendar month ending", MONTHS),
        ("date,n|2021-02-28,1800|2021-03-31,1500|2021-04-30,1060", "1 calendar month", MONTHS),
        ("year,month,n|2021,2,1800|2021,3,1500|2021,4,1060", "1 calendar month", MONTHS),
        ("day,n|8,640|15,630|22,570", "1 week ending", WEEKS),
        ("day,n|4,970|5,950|6,|7,|8,2800|9,900", "gaps", DAYS),
    ],
)
def test_other_ways_to_name_a_period(score, table, covering, rows):
    assert score(f'{COUNT} from read("x.csv") covering {covering}', table) == (
        pytest.approx(poisson(*rows), **CLOSE),
        {},
    )


def test_a_column_of_years_names_calendar_years(score):
    model = MODEL.replace("2021-01-03 to 2021-08-01", "2020-01-01 to 2022-01-01")
    value, said = score(
        f'{COUNT} from read("x.csv") covering 1 calendar year', "year,n|2020,9740|2021,250", model
    )
    means = np.diff(-10_000 * np.exp(-0.01 * np.array([0, 366, 731])))
    assert (value, said) == (pytest.approx(stats.poisson.logpmf([9740, 250], means).sum(), **CLOSE), {})


def test_each_stratum_has_its_own_gaps(score):
    table = "date,north,south|2021-01-07,,40|2021-01-08,110,|2021-01-09,60,|2021-01-10,55,110"
    north = poisson((110, "01-07", "01-09"), (60, "01-09", "01-10"), (55, "01-10", "01-11"), people=6000)
    south = poisson((40, "01-07", "01-08"), (110, "01-08", "01-11"), people=4000)
    assert score(f'{BY_PLACE} from read("x.csv") covering gaps', table)[0] == pytest.approx(
        north + south, **CLOSE
    )


def test_a_correction_is_left_out_and_named(score):
    table = "date,north,south|2021-01-07,500,|2021-01-08,560,300|2021-01-09,540,340|2021-01-10,595,375"
    value, said = score(f'{BY_PLACE} from read("x.csv", values = cumulative) covering 1 day', table)
    north = poisson((60, "01-08", "01-09"), (55, "01-10", "01-11"), people=6000)
    assert value == pytest.approx(
        north + poisson((40, "01-09", "01-10"), (35, "01-10", "01-11"), people=4000), **CLOSE
    )
    assert list(said) == ["W787"] and "place = north in `x.csv` falls by 20 in row 4" in said["W787"]


def test_a_param_called_gaps_is_still_a_length(score):
    lines = f'param gaps = 1 week\n{COUNT} from read("x.csv") covering gaps'
    value, _ = score(lines, "start,n|2021-01-04,640|2021-01-11,630|2021-01-18,570")
    assert value == pytest.approx(poisson(*WEEKS), **CLOSE)


SURVEYS = "date,lab,positive,n|2021-02-02,a,80,300|2021-01-13,a,9,100|2021-01-13,b,,50|2021-01-13,c,21,200"
SURVEYED = """param n by time = read("x.csv", column = "n"{})
observe x ~ binomial(n = n, p = sum(I) / sum(S + I)) from read("x.csv", column = "positive"{})"""


def test_surveys_on_one_date_each_have_their_own_size(score):
    shares = np.array([ill("01-13"), ill("01-13"), ill("02-02")]) / 10_000
    value, said = score(SURVEYED.format("", ""), SURVEYS)
    assert value == pytest.approx(stats.binom.logpmf([9, 21, 80], [100, 200, 300], shares).sum(), **CLOSE)
    assert not said


@pytest.mark.parametrize("options", [("", ', where = {"lab": "a"}'), (", rows = sum", "")])
def test_sizes_must_have_the_rows_of_their_surveys(score, options):
    with pytest.raises(epiloom.EpiloomError, match="E786"):
        score(SURVEYED.format(*options), SURVEYS)


def test_repeated_rows_are_refused_unless_each_has_its_own_size(score):
    with pytest.raises(epiloom.EpiloomError, match="two rows"):
        score(f'{COUNT} from read("x.csv", column = "positive") covering 1 day', SURVEYS)


def test_surveys_on_one_date_may_have_the_same_size(score):
    shares = np.array([ill("01-13"), ill("01-13"), ill("02-02")]) / 10_000
    lines = "param size = 200\nobserve x ~ binomial(n = size, p = sum(I) / sum(S + I))"
    value, said = score(f'{lines} from read("x.csv", column = "positive")', SURVEYS)
    assert value == pytest.approx(stats.binom.logpmf([9, 21, 80], 200, shares).sum(), **CLOSE)
    assert not said


def test_measurements_on_one_date_may_have_the_same_error(score):
    lines = 'observe x ~ normal(mean = sum(I) / sum(S + I), sd = 0.02) from read("x.csv")'
    value, said = score(lines, "date,share|2021-01-13,0.09|2021-01-13,0.11")
    assert value == pytest.approx(stats.norm.logpdf([0.09, 0.11], ill("01-13") / 10_000, 0.02).sum(), **CLOSE)
    assert not said


def test_parts_of_the_models_own_people_are_not_separate_surveys(score):
    with pytest.raises(epiloom.EpiloomError, match="two rows"):
        score('observe x ~ binomial(n = sum(I), p = 0.1) from read("x.csv", column = "positive")', SURVEYS)


@pytest.mark.parametrize("table", [SURVEYS.replace("lab", "pathogen"), SURVEYS.replace(",c,", ",All labs,")])
def test_surveys_of_different_things_on_one_date_are_doubted(score, table):
    assert 'where = {"' in score(SURVEYED.format("", ""), table)[1]["W620"]


@pytest.mark.parametrize("covering", ["1 day", "1 week", "1 week ending"])
def test_the_running_total_of_a_named_week_is_reached_at_its_end(score, covering):
    table = "week,n|2021-W01,700|2021-W02,1330|2021-W03,1900"
    value, said = score(f'{COUNT} from read("x.csv", values = cumulative) covering {covering}', table)
    assert value == pytest.approx(poisson(*WEEKS[1:]), **CLOSE)
    assert not said


def test_missing_gives_a_running_total_only_its_start(score):
    table = "date,n|2021-01-06,|2021-01-07,970|2021-01-08,1920|2021-01-11,4720|2021-01-12,5620"
    value, said = score(f'{COUNT} from read("x.csv", values = cumulative, missing = 0) covering 1 day', table)
    assert value == pytest.approx(poisson(*DAYS), **CLOSE)
    assert not said


def test_running_totals_of_numbered_weeks_do_not_cover_a_day(score):
    model = MODEL.replace("2021-01-03 to 2021-08-01", "0 to 30 weeks")
    lines, table = (
        f'{COUNT} from read("x.csv", values = cumulative) covering 1 ',
        "week,n|0,700|1,1330|2,1900",
    )
    assert "W770" in score(lines + "day", table, model)[1]
    value, said = score(lines + "week", table, model)
    assert value == pytest.approx(poisson((630, "01-10", "01-17"), (570, "01-17", "01-24")), **CLOSE)
    assert not said


def test_a_series_of_running_totals_is_each_days_rise(tmp_path):
    (tmp_path / "x.csv").write_text(
        "date,n\n2021-01-02,5\n2021-01-03,15\n2021-01-05,75\n2021-01-06,65\n2021-01-07,72"
    )
    text = 'time 2021-01-03 to 2021-01-08\nparam x by time = read("x.csv", values = cumulative) people\n'
    (tmp_path / "model.epi").write_text(text + "output given = new(x)")
    with pytest.warns(epiloom.EpiloomWarning, match="W787"):
        given = epiloom.load(tmp_path / "model.epi").run().given.values.ravel()
    # A constant rate is integrated exactly, but for rounding.
    np.testing.assert_allclose(given, [0, 10, 25, 25, 0, 7], atol=1e-9)


def test_a_checkpoint_tells_apart_options_that_change_only_the_middle_of_a_long_series(tmp_path):
    (tmp_path / "x.csv").write_text("day,n\n" + "".join(f"{day},{day}\n" for day in range(3000)))

    def digest(options):
        (tmp_path / "model.epi").write_text(
            f'time 0 to 9 days\nparam x by time = read("x.csv"{options})\noutput o = x'
        )
        return expression_digest(epiloom.load(tmp_path / "model.epi").spec.definitions["x"].value)

    assert digest(', skip = "1500"') != digest(', skip = "1501"')
    assert digest("") == digest(', column = "n"')
