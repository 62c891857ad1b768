"""Dated models, and series read from files."""

import numpy as np
import pandas as pd
import pytest

import epiloom

ENGINES = ("ode", "discrete", "stochastic")

DATED = epiloom.loads("""
time 2020-02-20 to 2020-03-11
step 1 day
currency USD
state S, V
param opens = 2020-02-28
param visit = 2020-03-05
init S = 1000 people
flow jab: S -> V count (if t >= opens and t < opens + 3 days then 10 people / day else 0)
flow outreach: S -> V count 100 people at visit
output waited = (t - opens) / day
output vaccinated = V
cost upkeep: 2 USD / day
cost doses: 1 USD on outreach
evaluate from opens + 2 days to 2020-03-09
""")


def run(model, engine=None, **options):
    return model.run(engine=engine, threads=1, **options).isel(scenario=0, run=0)


def test_results_count_days_and_carry_dates():
    found = run(DATED)
    np.testing.assert_array_equal(found.time, np.arange(21))
    np.testing.assert_array_equal(found.date, pd.date_range("2020-02-20", "2020-03-11"))
    np.testing.assert_array_equal(found.waited, np.arange(21) - 8)


@pytest.mark.parametrize("engine", ENGINES)
def test_things_happen_on_their_dates_across_a_leap_day(engine):
    found = run(DATED, engine).swap_dims(time="date")
    days = ["2020-02-28", "2020-02-29", "2020-03-01", "2020-03-02", "2020-03-04", "2020-03-05"]
    # Every amount is constant between breaks, so the solver is exact but for rounding.
    np.testing.assert_allclose(found.vaccinated.sel(date=days), [0, 10, 20, 30, 30, 130], atol=1e-9)
    np.testing.assert_allclose(found.upkeep, 2 * np.clip(np.arange(21) - 10, 0, 8), atol=1e-9)
    assert found.doses[-1] == pytest.approx(100)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_date_can_be_set_by_the_caller(engine):
    found = run(DATED, engine, params={"opens": "2020-02-22", "visit": "2020-02-23"})
    np.testing.assert_allclose(found.vaccinated[:7], [0, 0, 0, 110, 120, 130, 130], atol=1e-9)
    assert found.doses[-1] == 0  # the visit is before the window opens


@pytest.mark.parametrize("value", ["t + 2020-01-01", "if t > 3 days then 1 else 0", "2 * t", "2021-02-29"])
def test_senseless_dates_are_errors_at_their_line(value):
    with pytest.raises(epiloom.SpecError, match=":2:"):
        epiloom.loads(f"time 2020-01-01 to 2020-02-01\noutput x = {value}")


# Out of order, with one blank. The run is from two days before the first row to three after the last.
SERIES = "date,north,south\n2020-01-07,30,8\n2020-01-03,10,2\n2020-01-05,14,\n"
READ = """
time 2020-01-01 to 2020-01-10
strata place = north, south
param x by time, place = read("series.csv", {options})
output value = x
output area = total(x)
"""


@pytest.fixture
def load(tmp_path):
    def load(text, table=SERIES):
        (tmp_path / "series.csv").write_text(table)
        return epiloom.loads(text, data=tmp_path)

    return load


@pytest.mark.parametrize(
    ("options", "north", "south", "areas"),
    [
        ("beyond = hold", [10, 10, 10, 10, 14, 14, 30, 30, 30, 30], [2] * 6 + [8] * 4, [158, 36]),
        (
            "between = linear, beyond = hold",
            [10, 10, 10, 12, 14, 22, 30, 30, 30, 30],
            [2, 2, 2, 3.5, 5, 6.5, 8, 8, 8, 8],
            [178, 48],
        ),
        (
            "between = linear, beyond = 0",
            [0, 0, 10, 12, 14, 22, 0, 0, 0, 0],
            [0, 0, 2, 3.5, 5, 6.5] + [0] * 4,
            [68, 20],
        ),
        (
            "between = slope, beyond = 0",
            [0, 0, 2, 2, 8, 8, 0, 0, 0, 0],
            [0, 0] + [1.5] * 4 + [0] * 4,
            [20, 6],
        ),
    ],
)
def test_a_series_between_and_beyond_its_rows(load, options, north, south, areas):
    found = run(load(READ.format(options=options)))
    # Straight lines, which the solver integrates exactly but for rounding.
    np.testing.assert_allclose(found.value.T, [north, south], atol=1e-9)
    np.testing.assert_allclose(found.area[-1], areas, atol=1e-7)


def test_a_run_outside_a_series_is_an_error_that_gives_both_spans(load):
    with pytest.raises(epiloom.EpiloomError) as caught:
        run(load(READ.format(options="between = step")))
    for part in ("series.csv", "2020-01-03", "2020-01-07", "2020-01-10", "beyond = hold"):
        assert part in str(caught.value)


def test_a_blank_at_the_end_shortens_the_span(load):
    table = "date,north,south\n2020-01-01,1,1\n2020-01-09,2,2\n2020-01-10,3,\n"
    with pytest.raises(epiloom.EpiloomError, match="2020-01-09"):
        run(load(READ.format(options="between = linear"), table))


def test_a_column_of_blanks_is_an_error(load):
    with pytest.raises(epiloom.DataError, match="south"):
        load(READ.format(options="beyond = hold"), "date,north,south\n2020-01-01,1,\n2020-01-09,2,\n")


def test_dates_in_a_file_need_a_dated_model(load):
    with pytest.raises(epiloom.DataError, match="not given in dates"):
        load(READ.format(options="beyond = hold").replace("2020-01-01 to 2020-01-10", "0 to 9 days"))


def test_numbers_in_a_time_column_are_in_the_unit_of_time(load):
    text = 'time 0 to 3 weeks\nparam x by time = read("series.csv")\noutput area = total(x) / day'
    found = run(load(text, "t,x\n0,1\n1,10\n2,100\n3,0\n"))
    np.testing.assert_allclose(found.area, [0, 7, 77, 777], atol=1e-9)


@pytest.mark.parametrize("engine", ["ode", "discrete"])
def test_no_engine_steps_over_a_short_spike_in_a_series(load, engine):
    text = """
time 2020-01-01 to 2030-01-01
report every 1000 days
state S, R
param hazard by time = read("series.csv", beyond = hold) / day
init S = 1000 people
flow leave: S -> R rate hazard
"""
    table = "date,hazard\n2020-01-01,0\n2026-05-04 06:00,2\n2026-05-04 12:00,0\n"
    assert run(load(text, table), engine).S[-1] == pytest.approx(
        1000 * np.exp(-0.5), rel=1e-5
    )  # the solver's


@pytest.mark.parametrize("engine", ENGINES)
def test_a_running_total_in_a_file_is_delivered_in_full(load, engine):
    text = """
time 2020-01-01 to 2020-01-10
step 0.5 days
strata place = north, south
state S, V by place
param given by time, place = read("series.csv", between = slope, beyond = 0) people
init S = 100 people
flow jab: S -> V count given
"""
    found = run(load(text, SERIES.replace("30,8", "30,10")), engine)
    np.testing.assert_allclose(found.V[[2, 4, 6, 9]], [[0, 0], [4, 4], [20, 8], [20, 8]], atol=1e-9)
