"""`target` statements, on a model with a closed form."""

import numpy as np
import pytest
from scipy import stats

import epiloom

pytestmark = pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")

DECAY = """time 2000 to 2020 years
strata age = young, old
strata sex = female, male
state A, B by age, sex
param k = 0.1 / year ~ uniform(low = 0, high = 1 / year)
param start by age, sex = [[1000, 600], [400, 200]] people
init A = start
flow leave: A -> B rate k
output left = A
estimate k
"""
Z = stats.norm.ppf(0.975)
# The solver is asked for 1e-10, and the densities' slopes are below 1000.
EXACT, CLOSE = {"rtol": 1e-10, "atol": 1e-10}, {"abs": 1e-6}
LEFT = 2200 * np.exp(-1)


def log_likelihood(target, spec=DECAY, **options):
    return epiloom.loads(f"{spec}target {target}\n").log_likelihood(**EXACT, **options)


@pytest.mark.parametrize(
    ("target", "datum", "modelled", "half_width"),
    [
        ("survey: sum(A) = 800 range 700 to 900 at 2010 years", 800, LEFT, 100),
        ("survey: sum(A) = 800 people range 700 to 900 people at 2010 years", 800, LEFT, 100),
        ("survey: sum(A) / sum(A + B) = 35% range 30% to 40% at 2010 years", 0.35, np.exp(-1), 0.05),
        (
            "survey: sum(leave) = 7 people / day range 0 to 14 people / day at 2010 years",
            7 * 365.25,
            LEFT / 10,
            7 * 365.25,
        ),
        (
            "survey: sum(new(leave)) = 80 range 60 to 100 at 2010 years covering 1 year",
            80,
            LEFT * -np.expm1(-0.1),
            20,
        ),
        (
            "survey: sum(new(leave)) = 80 range 60 to 100 at 2010 years covering 1 year ending",
            80,
            LEFT * np.expm1(0.1),
            20,
        ),
        ("survey: 1 / k = 9 years range 7 to 11 years at 2000 years", 9, 10, 2),
        ("survey: sum(A) = 700 range 700 to 900 at 2010 years", 700, LEFT, 200),
    ],
)
def test_an_even_range_is_a_normal_likelihood(target, datum, modelled, half_width):
    expected = stats.norm.logpdf(datum, modelled, half_width / Z)
    assert log_likelihood(target) == pytest.approx(expected, **CLOSE)


def test_each_end_of_an_uneven_range_is_as_unlikely_as_1_96_standard_deviations():
    rates = [0.2, 0.1, 0.6]
    centre, *ends = log_likelihood(
        "survey: k * year = 0.2 range 0.1 to 0.6 at 2005 years", params={"k": rates}
    )
    assert centre - np.array(ends) == pytest.approx(Z**2 / 2)


def test_a_target_by_strata_takes_tables_in_the_order_written():
    table = np.array([[360, 150], [220, 70]])
    low, high = (table - 9).tolist(), (table + 9).tolist()
    target = f"survey by sex, age: A = {table.tolist()} range {low} to {high} at 2010 years"
    expected = stats.norm.logpdf(table, np.array([[1000, 400], [600, 200]]) * np.exp(-1), 9 / Z).sum()
    assert log_likelihood(target) == pytest.approx(expected, **CLOSE)


def test_a_dated_target_is_read_at_its_date():
    spec = DECAY.replace("2000 to 2020 years", "2020-01-01 to 2022-01-01")
    expected = stats.norm.logpdf(2000, 2200 * np.exp(-0.1 * 366 / 365.25), 50 / Z)
    assert log_likelihood("survey: sum(A) = 2000 range 1950 to 2050 at 2021-01-01", spec) == pytest.approx(
        expected, **CLOSE
    )


@pytest.mark.parametrize(
    ("target", "code"),
    [
        ("survey: sum(A) = 800 range 900 to 700 at 2010 years", "E867"),
        ("survey: sum(A) = 800 range 700 to 900 at 10 years", "E867"),
        ("survey: k = k range 0 to 1 / year at 2010 years", "E867"),
        ("survey: sum(new(leave)) = 80 range 60 to 100 at 2010 years", "E868"),
        ("survey: sum(A) = 800 range 700 to 900 at 2010 years covering 1 year", "E868"),
        ("survey: sum(leave) = 80 range 60 to 100 at 2010 years", "E401"),
        ("survey: sum(A) = 800 range 700 to 900 at 2010", "E401"),
        ("survey: A = 800 range 700 to 900 at 2010 years", "E302"),
    ],
)
def test_a_likely_slip_is_an_error_at_its_line(target, code):
    with pytest.raises(epiloom.EpiloomError) as caught:
        log_likelihood(target)
    (error,) = caught.value.diagnostics
    assert (error.code, error.span.line) == (code, 11)


def test_target_is_still_a_name():
    spec = DECAY + "param target = 2\noutput twice = target * k\n"
    assert log_likelihood("survey: target = 2 range 1 to 3 at 2001 years", spec) == pytest.approx(
        stats.norm.logpdf(0, 0, 1 / Z)
    )


@pytest.mark.parametrize(
    ("target", "is_warned"),
    [
        ("share = 0.5% range 0.2% to 0.9", True),
        ("100 * share = 35% range 30% to 40%", True),
        ("sum(A) * 1e5 / sum(A + B) = 35% range 30% to 40%", True),
        ("percent = 35% range 30% to 40%", True),
        ("share = 35% range 0 to 0.4", False),
        ("percent / 100 = 35% range 30% to 40%", False),
        ("percent = 35 range 30 to 40", False),
    ],
)
def test_a_target_that_mixes_percentages_with_other_numbers_is_warned_of(target, is_warned):
    lets = "let share = sum(A) / sum(A + B)\nlet percent = 100 * share\n"
    spec = epiloom.loads(f"{DECAY}{lets}target survey: {target} at 2010 years\n").spec
    assert any(each.code == "W882" for each in spec.warnings) == is_warned


def test_a_percentage_without_its_sign_is_warned_of_although_its_range_nearly_reaches_the_model():
    spec = """time 0 to 10 years
param share = 1% ~ uniform(low = 0.5%, high = 1.5%)
target survey: share = 0.9 range 0.01 to 2.5 at 5 years
estimate share
output expected = share
"""
    with pytest.warns(epiloom.EpiloomWarning, match=r"`survey` is [89]\d times the fitted model's value"):
        epiloom.loads(spec).fit(starts=1)
