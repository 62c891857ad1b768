"""Rows compared with the wrong period: each warns, its near miss is quiet, and its cure gives scipy's value."""

import warnings

import numpy as np
import pytest
from scipy import stats
from support.command_line import epiloom as command

import epiloom

MODEL = """state S, I
init S = 10_000
param r = 0.01 / day ~ lognormal(sd = 0.01 / day)
flow f: S -> I rate r
estimate r
"""
DATED, DAYS = "time 2021-01-03 to 2021-07-04\n", "time 0 to 182 days\n"
# The solver is asked for 1e-10, and the densities' slopes are below 1000.
EXACT, CLOSE = {"rtol": 1e-10, "atol": 1e-10}, {"abs": 1e-6}


def ill(days):
    return 10_000 * -np.expm1(-0.01 * np.asarray(days, float))


def spec(clause="", mean="new(f)", time=DATED):
    return f'{time}{MODEL}observe seen ~ poisson(mean = {mean}) from read("seen.csv") {clause}\n'


def table(heading, times, values=None):
    values = [100 - row % 3 for row in range(len(times))] if values is None else values
    return (
        "\n".join([heading, *(f"{time},{value}" for time, value in zip(times, values, strict=True))]) + "\n"
    )


def dates(first, count=4, step=7):
    return np.datetime64(first) + step * np.arange(count)


@pytest.fixture
def said(tmp_path):
    """The codes that `epiloom check` gives."""

    def check(text, seen, **others):
        for name, content in {"seen": seen, **others}.items():
            (tmp_path / f"{name}.csv").write_text(content)
        (tmp_path / "model.epi").write_text(text)
        status, _, errors = command(["check", str(tmp_path / "model.epi")])
        assert status == 0, errors
        return {
            line.split("[")[1][:4] for line in errors.split("\n") if "warning[" in line or "[N773" in line
        }

    return check


WEEK, DAY = "covering 1 week", "covering 1 day"
MONTHS = ["2021-02", "2021-03", "2021-04"]
YEARS = "time 2000 to 2010 years\n"
RISING = np.round(ill(range(1, 11))).astype(int)
GROWING = np.round(5 * 1.4 ** np.arange(12)).astype(int)
STEPPED = "engine discrete\nstep {} days\n"
SHARE = "param share = steps(0 days: 50%, {} days: 100%)\n"
VISIT = "flow visit: S -> I prob 5% at {}\n"
CASES = {
    "week ending": (spec(WEEK), table("week_ending,n", dates("2021-01-08")), "W766"),
    "end date": (spec(WEEK), table("End Date,n", dates("2021-01-10")), "W766"),
    "Saturdays": (spec(WEEK), table("date,n", dates("2021-01-09")), "W766"),
    "ends of months": (
        spec("covering 30 days"),
        table("date,n", ["2021-01-31", "2021-03-31", "2021-04-30"]),
        "W766",
    ),
    "Saturdays that begin weeks": (spec(WEEK), table("week_start,n", dates("2021-01-09")), ""),
    "a run from a Saturday": (
        spec(WEEK, time="time 2022-01-01 to 2022-03-01\n"),
        table("date,n", dates("2022-01-01")),
        "",
    ),
    "Mondays": (spec(WEEK), table("date,n", dates("2021-01-04")), ""),
    "dated days": (spec(), table("date,n", dates("2021-01-05", step=1)), "W767"),
    "months": (spec(), table("month,n", MONTHS, ["", 90, 80]), "W767"),
    "calendar years": (spec(time=YEARS), table("year,n", range(2001, 2005)), "W767"),
    "a count at the start": (spec(time=DAYS), table("day,n", range(4)), "W767"),
    "days from 1": (spec(time=DAYS), table("day,n", range(1, 5)), ""),
    "a blank first row": (spec(), table("date,n", dates("2021-01-03"), ["", 9, 8, 7]), ""),
    "a dated prevalence": (spec(mean="I"), table("date,n", dates("2021-01-05")), ""),
    "headed as cumulative": (spec(DAY, time=DAYS), table("day,cumCases", range(3), RISING[:3]), "W768"),
    "cumulative": (spec(DAY, time=DAYS), table("day,n", range(10), RISING), "W768"),
    "a cumulative epidemic": (
        spec(DAY, time=DAYS),
        table("day,n", range(40), np.round(900 * stats.logistic(15, 3).cdf(range(40)))),
        "W768",
    ),
    "cumulative with corrections": (
        spec(DAY, time=DAYS),
        table("day,n", range(24), np.cumsum([40, *np.tile([9, 0, 14, -2, 5, 1], 4)[:23]])),
        "W768",
    ),
    "exponential growth": (spec(DAY, time=DAYS), table("day,n", range(12), GROWING), ""),
    "a total of strata": (spec(DAY, time=DAYS), table("day,total", range(8)), ""),
    "counts as totals": (
        spec(mean="total(f)", time=DAYS),
        table("day,n", range(1, 5), [9, 90, 50, 9]),
        "W768",
    ),
    "totals as totals": (spec(DAY, "total(f)", DAYS), table("day,cumulative", range(10), RISING), ""),
    "a weekend on Monday": (
        spec(DAY, time=DAYS),
        table("day,n", range(6), [97, 95, "", "", 280, 90]),
        "W769",
    ),
    "a weekend of zeros": (spec(DAY, time=DAYS), table("day,n", range(6), [97, 95, 0, 0, 280, 90]), "W769"),
    "a weekend absent": (spec(DAY, time=DAYS), table("day,n", [0, 1, 4, 5], [97, 95, 280, 90]), "W769"),
    "a row absent": (spec(time=DAYS), table("day,n", [1, 2, 3, 6, 7], [99, 97, 95, 93, 90]), "W769"),
    "days unknown": (spec(DAY, time=DAYS), table("day,n", range(6), [97, 95, "", "", 101, 90]), ""),
    "uneven totals": (spec(time=DAYS), table("day,n", [1, 2, 3, 6, 7], [99, 97, 95, 280, 90]), ""),
    "weeks as days": (spec(DAY), table("date,n", dates("2021-01-03")), "W770"),
    "years as weeks": (spec(WEEK, time=YEARS), table("year,n", range(2001, 2005)), "W770"),
    "uneven surveys": (spec(DAY, time=DAYS), table("day,n", [3, 10, 30, 33, 80]), ""),
    "days as weeks": (spec(WEEK), table("date,n", dates("2021-01-03", step=1)), "W771"),
    "calendar months": (spec("covering 1 year / 12"), table("month,n", MONTHS), "W772"),
    "twelfths of a year": (
        spec("covering 1 year / 12", time=YEARS),
        table("time,n", [2000, 2000.083, 2000.167, 2000.25]),
        "",
    ),
    "dated years": (
        spec("covering 1 year", time="time 2019-01-01 to 2023-01-01\n"),
        table("date,n", ["2019-01-01", "2020-01-01", "2021-01-01"]),
        "",
    ),
    "a week's prevalence": (spec(WEEK, "I"), table("date,n", dates("2021-01-03")), "N773"),
    "a day's census": (spec(DAY, "I"), table("date,n", dates("2021-01-03")), ""),
    "incidence per head": (spec(WEEK, "new(f) / S * 1000"), table("date,n", dates("2021-01-03")), ""),
    "weeks in steps of 2": (spec(WEEK) + STEPPED.format(2), table("date,n", dates("2021-01-03")), "W774"),
    "a census between steps": (
        spec(mean="I") + STEPPED.format(7),
        table("date,n", dates("2021-01-04")),
        "W774",
    ),
    "weeks in short steps": (spec(WEEK) + STEPPED.format(0.3), table("date,n", dates("2021-01-03")), ""),
    "a step at the end": (
        spec(WEEK, "share * new(f)", DAYS) + SHARE.format(7),
        table("day,n", [0, 7]),
        "W775",
    ),
    "a step within": (spec(WEEK, "share * new(f)", DAYS) + SHARE.format(3), table("day,n", [0, 7]), "W775"),
    "a step inside new": (spec(WEEK, "new(share * f)", DAYS) + SHARE.format(3), table("day,n", [0, 7]), ""),
    "a step after the data": (
        spec(WEEK, "share * new(f)", DAYS) + SHARE.format(30),
        table("day,n", [0, 7]),
        "",
    ),
    "a campaign on a row": (
        spec(WEEK, "new(entering(I))", DAYS) + VISIT.format("7 days"),
        table("day,n", [0, 7]),
        "W776",
    ),
    "a repeated campaign": (
        spec(WEEK, "new(visit)", DAYS) + VISIT.format("2 days every 5 days"),
        table("day,n", [0, 7]),
        "W776",
    ),
    "a campaign within": (
        spec(WEEK, "new(visit)", DAYS) + VISIT.format("3 days"),
        table("day,n", [0, 7]),
        "",
    ),
    "a campaign unobserved": (spec(WEEK, time=DAYS) + VISIT.format("7 days"), table("day,n", [0, 7]), ""),
    "most rows outside": (spec(WEEK), table("date,n", dates("2021-06-20", 8)), "W779"),
    "a few rows outside": (spec(WEEK), table("date,n", dates("2021-05-16", 8)), ""),
}


@pytest.mark.parametrize("name", CASES)
def test_a_slip_warns_and_its_near_miss_does_not(said, name):
    text, seen, codes = CASES[name]
    assert said(text, seen) == set(codes.split())


def test_sound_noisy_epidemics_are_quiet(with_tables):
    """Overdispersed daily counts with blanks, stopped before the peak, near it or long after."""
    random, alarms = np.random.default_rng(0), []
    for _ in range(150):
        days = np.arange(random.integers(8, 100))
        mean = 10 ** random.uniform(1.5, 5) * stats.logistic(40, random.uniform(4, 12)).pdf(days) * 10
        size = 10 ** random.uniform(0.5, 3)
        values = random.negative_binomial(size, size / (size + mean)).astype(object)
        values[random.random(len(days)) < 0.1] = ""
        model = with_tables(spec(DAY, time=DAYS), seen=table("day,n", days, values))
        alarms += heard(model)[1]
    assert alarms == []


def heard(model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = model.log_likelihood(**EXACT, **options)
    return found[0], [each.message.diagnostic.code for each in caught]


COUNTS = np.array([97, 280, 90])
CURES = {
    "the first day of each week": (
        spec(WEEK),
        table("start,n", dates("2021-01-03", 3), COUNTS),
        [0, 7, 14, 21],
    ),
    "rises": (spec(DAY), table("date,cumulative", dates("2021-01-03", 4, 1), ["", *COUNTS]), [1, 2, 3, 4]),
    "the day after each batch": (
        spec(),
        table("date,n", ["2021-01-08", "2021-01-09", "2021-01-12", "2021-01-13"], ["", *COUNTS]),
        [5, 6, 9, 10],
    ),
    "the day after each month": (
        spec(),
        table("date,n", [f"2021-0{month}-01" for month in range(2, 6)], ["", *COUNTS]),
        [29, 57, 88, 118],
    ),
}


@pytest.mark.parametrize("name", CURES)
def test_a_cure_gives_each_row_its_own_period(with_tables, name):
    text, seen, edges = CURES[name]
    expected = stats.poisson(np.diff(ill(edges))).logpmf(COUNTS).sum()
    assert heard(with_tables(text, seen=seen)) == (pytest.approx(expected, **CLOSE), [])


def test_the_cure_for_a_prevalence_gives_its_mean_over_the_period(with_tables):
    model = with_tables(spec(WEEK, "new(I) / (7 days)", DAYS), seen="day,n\n0,340\n7,990\n")
    mean = 10_000 - np.diff(ill([0, 7, 14])) / 0.01 / 7
    assert heard(model) == (pytest.approx(stats.poisson(mean).logpmf([340, 990]).sum(), **CLOSE), [])


def test_the_cure_for_a_campaign_counts_it_in_its_own_row(with_tables):
    text = spec(WEEK, "new(visit)", DAYS) + VISIT.format("7 days + 0.001 days")
    expected = stats.poisson(0.05 * (10_000 - ill(7.001))).logpmf(470)
    assert heard(with_tables(text, seen="day,n\n0,0\n7,470\n")) == (pytest.approx(expected, **CLOSE), [])


TESTED = 'param n by time = read("tests.csv"{})\nobserve seen ~ binomial(n = n, p = 10%) from read("seen.csv") {}\n'


@pytest.mark.parametrize(
    ("options", "clause", "more"),
    [
        ("", WEEK, ""),
        (", between = linear", WEEK, ""),
        (", beyond = hold", "covering 2 weeks", ""),
        ("", "", STEPPED.format(10)),
    ],
)
def test_a_row_has_its_own_n(with_tables, options, clause, more):
    model = with_tables(
        DAYS + MODEL + TESTED.format(options, clause) + more,
        seen="day,positive\n0,9\n7,21\n14,38\n",
        tests="day,n\n0,100\n7,200\n14,400\n",
    )
    assert heard(model)[0] == pytest.approx(stats.binom([100, 200, 400], 0.1).logpmf([9, 21, 38]).sum())


def test_a_curve_through_other_times_is_read_with_the_people(with_tables):
    text = spec(DAY, "I * scale", DAYS) + 'param scale by time = read("scale.csv", between = linear)\n'
    model = with_tables(text, seen="day,n\n3,400\n4,510\n5,620\n", scale="day,scale\n0,1\n100,2\n")
    expected = stats.poisson(ill([4, 5, 6]) * [1.04, 1.05, 1.06]).logpmf([400, 510, 620]).sum()
    assert heard(model) == (pytest.approx(expected, **CLOSE), [])


@pytest.mark.parametrize(
    ("tests", "codes"),
    [
        ("0,100\n7,\n14,400\n", {"W610"}),
        ("0,100\n14,400\n", {"W610"}),
        ("".join(f"{day},{100 + day}\n" for day in range(21)), {"W775"}),
        ("0,100\n7,200\n14,400\n21,\n", set()),
    ],
)
def test_a_series_without_one_value_for_each_row_warns(said, tests, codes):
    text = DAYS + MODEL + TESTED.format("", WEEK)
    assert said(text, "day,positive\n0,9\n7,21\n14,38\n", tests="day,n\n" + tests) == codes


def test_a_random_model_fitted_without_chance_warns(with_tables):
    model = with_tables(spec(WEEK) + "engine stochastic\n", seen=table("date,n", dates("2021-01-03")))
    assert heard(model, engine="ode")[1] == ["W777"]


def test_a_posterior_repeats_what_its_fit_was_told(with_tables, tmp_path):
    pytest.importorskip("emcee")
    # Weekly totals, each compared with one day, can be fitted by no rate.
    seen = table("day,n", range(0, 70, 7), np.round(np.diff(ill(range(0, 77, 7)))))
    model = with_tables(spec(DAY, time=DAYS), seen=seen)
    with pytest.warns(epiloom.EpiloomWarning) as caught:
        model.fit(starts=1).save(tmp_path / "fit.nc")
    assert {each.message.diagnostic.code for each in caught} == {"W770", "W778"}
    with pytest.warns(epiloom.EpiloomWarning, match="W770, the rows of `seen.csv` are 7 days apart"):
        model.run(posterior=tmp_path / "fit.nc", runs=2)


@pytest.mark.parametrize(
    ("name", "expected", "code"),
    [
        ("tested", -14.5745, "N773"),
        ("week_ending", -12493.4763, "W766"),
        ("cumulative", -5671.0955, "W768"),
        ("batched", -135.3990, "W769"),
        ("monthly", -23.9163, "W772"),
    ],
)
def test_the_outside_cases(shared, name, expected, code):
    found, codes = heard(epiloom.load(shared / f"checks/cases/{name}.epi"))
    # The figures have four decimals, and those that are kept came from a solver at 1e-6.
    assert found == pytest.approx(expected, abs=5e-5, rel=1e-5) and code in codes
