"""Log-likelihoods against scipy's densities, on a model with a closed form: people leave A at a constant rate."""

import re

import numpy as np
import pytest
from scipy import stats

import epiloom

pytestmark = pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")

DECAY = """time 0 to 20 days
strata age = young, old
state A, B by age
param start by age = [1000, 400] people
param k = 0.1 / day ~ uniform(low = 0, high = 1 / day)
param share = 0.5 ~ uniform(low = 0, high = 1)
init A = start
flow leave: A -> B rate k
estimate k, share
"""
START = np.array([1000, 400])
# Irregular, with a blank cell and a blank row; the columns are not in the declared order.
TABLE = "day,old,young\n2,20,45\n3,,50\n7,,\n8.5,13,30\n"
DAYS = np.array([2, 3, 7, 8.5])[:, np.newaxis]
COUNTS = np.array([[45, 20], [50, np.nan], [np.nan, np.nan], [30, 13]])
# The solver is asked for 1e-10, and the densities' slopes are below 1000.
EXACT, CLOSE = {"rtol": 1e-10, "atol": 1e-10}, {"abs": 1e-6}


def left(t, k=0.1):
    return START * np.exp(-k * t)


def observe(likelihood, clause=""):
    return DECAY + f'observe seen by age ~ {likelihood} from read("seen.csv") {clause}\n'


@pytest.mark.parametrize(
    ("likelihood", "density"),
    [
        ("normal(mean = share * new(leave), sd = 7 people)", lambda m: stats.norm(m / 2, 7).logpdf(COUNTS)),
        ("poisson(mean = share * new(leave))", lambda m: stats.poisson(m / 2).logpmf(COUNTS)),
        (
            "negbin(mean = share * new(leave), size = 3.5)",
            lambda m: stats.nbinom(3.5, 3.5 / (3.5 + m / 2)).logpmf(COUNTS),
        ),
        ("negbin(mean = share * new(leave), size = 1e14)", lambda m: stats.poisson(m / 2).logpmf(COUNTS)),
        (
            "binomial(n = 600, p = share * new(leave) / start)",
            lambda m: stats.binom(600, m / 2 / START).logpmf(COUNTS),
        ),
    ],
)
def test_each_likelihood_matches_scipy(with_tables, likelihood, density):
    model = with_tables(observe(likelihood), seen=TABLE)
    # `new` counts since the row before, blank or not, and over one report interval for the first.
    moved = left(np.array([1, 2, 3, 7])[:, np.newaxis]) - left(DAYS)
    assert model.log_likelihood(**EXACT) == pytest.approx([np.nansum(density(moved))], **CLOSE)


def test_covering_reads_a_row_at_the_end_of_its_span(with_tables):
    model = with_tables(
        observe("poisson(mean = share * new(leave) * t / 10 days)", "covering 2 days"), seen=TABLE
    )
    mean = 0.5 * (left(DAYS) - left(DAYS + 2)) * (DAYS + 2) / 10
    assert model.log_likelihood(**EXACT) == pytest.approx(
        [np.nansum(stats.poisson(mean).logpmf(COUNTS))], **CLOSE
    )


def test_a_batch_gives_each_run_its_own_value_and_a_fault_minus_infinity(with_tables):
    model = with_tables(observe("poisson(mean = share * new(leave))", "covering 1 day"), seen=TABLE)
    # More runs than are worked on at once.
    k, share = np.linspace(0.05, 0.3, 1100), np.linspace(0.9, 0.2, 1100)
    mean = share[:, None, None] * (left(DAYS, k[:, None, None]) - left(DAYS + 1, k[:, None, None]))
    expected = np.nansum(stats.poisson(mean).logpmf(COUNTS), axis=(1, 2))
    k[3], share[1050], expected[[3, 1050]] = -1, -1, -np.inf
    assert model.log_likelihood({"k": k, "share": share}, **EXACT) == pytest.approx(expected, **CLOSE)


def test_data_by_two_axes_in_weeks_and_through_a_let(with_tables):
    text = DECAY.replace("0 to 20 days", "0 to 3 weeks") + (
        "strata site = x, y\nparam weight by site = [1, 3]\nlet speed = share * weight * k * A\n"
        'observe seen by site, age ~ normal(mean = speed, sd = 2 people / day) from read("seen.csv")\n'
    )
    table = "week,site,age,value\n1,x,young,170\n1,x,old,75\n1,y,young,500\n1,y,old,200\n"
    # Times and rates are in the unit of `time`, as they are in results.
    mean = 7 * 0.5 * 0.1 * np.outer([1, 3], left(7))
    expected = stats.norm(mean, 14).logpdf([[170, 75], [500, 200]]).sum()
    assert with_tables(text, seen=table).log_likelihood(**EXACT) == pytest.approx([expected], **CLOSE)


def test_rows_outside_the_run_are_left_out_with_a_note(with_tables):
    text = observe("poisson(mean = share * new(leave))", "covering 1 day")
    inside = with_tables(text, seen=TABLE).log_likelihood()
    model = with_tables(text, seen=TABLE.replace("\n2,", "\n-0.5,5,5\n2,") + "19.5,1,1\n40,-1,1\n")
    with pytest.warns(epiloom.EpiloomWarning, match="3 of the 7 rows"):
        assert model.log_likelihood() == inside


def test_runs_with_their_own_seeding_times_do_not_share_them(with_tables):
    text = """time 2020-01-01 to 2020-01-21
step 1 day
engine discrete
state A, B
param when = 2020-01-03
init A = 100
flow first: A -> B count 10 people at when
flow second: A -> B count 1 people at 2020-01-15
observe seen ~ normal(mean = B, sd = 1 people) from read("seen.csv")
"""
    model = with_tables(text, seen="date,n\n2020-01-05,10\n2020-01-09,10\n")
    dates = np.array(["2020-01-03", "2020-01-07", "2020-01-11"], dtype="datetime64[D]")
    # Each row before the seeding misses by 10, which costs 10 ** 2 / 2.
    assert model.log_likelihood({"when": dates}) == pytest.approx(-np.log(2 * np.pi) - np.array([0, 50, 100]))


POISSON = observe("poisson(mean = share * new(leave))")


@pytest.mark.parametrize(
    ("text", "table", "line", "message"),
    [
        (POISSON, TABLE.replace("13", "-13"), 10, "row 5 of `seen.csv` has -13 for age = old"),
        (POISSON, TABLE.replace("45", "4.5"), 10, "row 2 of `seen.csv` has 4.5 for age = young"),
        (POISSON, "day,old,young\n30,1,2\n31,1,2\n", 10, "no row of `seen.csv` lies inside the run"),
        (POISSON, "day,old,young\n3,,\n31,1,2\n", 10, "inside the run is blank"),
        (POISSON + "engine discrete\nstep 4 days\n", TABLE, 10, "row 3 of `seen.csv` counts a span"),
        (POISSON + "report every share * day\n", TABLE, 11, "depends on `share`"),
        (
            POISSON.replace("estimate k", "estimate start, k"),
            TABLE,
            9,
            "`start` cannot be estimated without a prior",
        ),
        (observe("poisson(mean = A)", "covering 0 days"), TABLE, 10, "`covering` must be above 0"),
    ],
)
def test_bad_input_gets_a_located_error(with_tables, text, table, line, message):
    with pytest.raises(epiloom.EpiloomError, match=message) as raised:
        with_tables(text, seen=table).log_likelihood()
    assert raised.value.diagnostics[0].span.line == line


@pytest.mark.parametrize(
    ("clause", "rows", "says"),
    [
        ("", "7,1,1\n14,1,1\n", "row 2 of `seen.csv` is compared with 1 day of `new`.* is 7 days later"),
        ("", "1,1,\n2,,1\n8,1,\n9,,1\n15,1,\n16,,1\n", "for age = young.*: 1 day for row 5"),
        ("", "0,,\n7,1,1\n14,1,1\n", None),
        ("", "1,1,1\n2,,1\n3,1,1\n4,1,1\n", None),
        ("covering 1 week", "0,1,1\n7,1,1\n", None),
    ],
)
def test_a_week_of_data_set_against_a_day_is_remarked_on(with_tables, recwarn, clause, rows, says):
    text = observe("poisson(mean = share * new(leave))", clause)
    with_tables(text, seen="day,old,young\n" + rows).log_likelihood()
    said = [str(each.message) for each in recwarn if "W765" in str(each.message)]
    assert [bool(re.search(says, each)) for each in said] == [True] * bool(says)


def test_a_series_must_cover_the_rows_that_read_it(with_tables):
    text = observe("binomial(n = tests, p = share)") + 'param tests by time = read("tests.csv")\n'
    with pytest.raises(epiloom.EpiloomError, match=r"tests\.csv"):
        with_tables(text, seen=TABLE, tests="day,n\n0,60\n2,70\n").log_likelihood()
    model = with_tables(text, seen=TABLE, tests="day,n\n0,60\n3,70\n9,80\n")
    expected = np.nansum(stats.binom([[60], [70], [70], [70]], 0.5).logpmf(COUNTS))
    assert model.log_likelihood() == pytest.approx([expected])


def test_one_scenario_is_needed_and_its_overrides_hold(with_tables):
    model = with_tables(POISSON + "scenario usual\nscenario halved: share = share / 2\n", seen=TABLE)
    with pytest.raises(epiloom.EpiloomError, match="a fit runs one scenario"):
        model.log_likelihood()
    assert model.log_likelihood({"share": 0.8}, "halved") == model.log_likelihood({"share": 0.4}, "usual")
