"""Functions of time, their breaks, the rows of a result, and `total`, `new` and `peak`."""

import numpy as np
import pytest
from support.small_specs import DETERMINISTIC, ENGINES, assert_close, model, run

import epiloom

# Some of these put a break inside a step on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:.*W703")

engines = pytest.mark.parametrize("engine", ENGINES)

CLOCK = """
    time 20 to 30 days
    step 1 day
    report every gap
    param gap = 1 day
    param change = 23 days
    state X
    flow inflow: outside -> X count 10 people / day
    let shifted = 2 * (t - change)
    output clock = t
    output stairs = steps(22 days: 1, change: 5, 26 days: 2)
    output line = linear(22 days: 1, 26 days: 9)
    output from_change = total(if t >= change then 1 else 0)
    output past_change = total(if t > change then 1 else 0)
    output blip = total(if shifted >= 0 and shifted < 0.002 days then 1000 else 0)
    output area = total(X)
    output fresh = new(inflow)
    output top = peak(linear(20 days: 0, 24.5 days: 9, 29 days: 0))
"""


@engines
def test_the_clock_starts_where_time_does(engine):
    assert_close(run(CLOCK, engine).clock, np.arange(20, 31))


@engines
def test_points_are_held_outside_and_a_row_at_a_break_shows_the_new_value(engine):
    results = run(CLOCK, engine)
    assert_close(results.stairs, [1, 1, 1, 5, 5, 5, 2, 2, 2, 2, 2])
    assert_close(results.line, [1, 1, 1, 3, 5, 7, 9, 9, 9, 9, 9])


@engines
@pytest.mark.parametrize("change", [23, 23.3])
def test_a_break_between_steps_takes_effect_at_the_next_boundary(engine, change):
    end = run(CLOCK, engine, params={"change": change}).sel(time=30)
    expected = 30 - (change if engine == "ode" else np.ceil(change))
    assert_close([end.from_change, end.past_change], [expected, expected])


def test_the_ode_engine_finds_a_brief_span_through_a_let():
    assert_close(run(CLOCK, "ode", params={"change": 23.3}).blip[-1], 1)


@engines
def test_total_uses_the_state_at_the_start_of_a_step(engine):
    assert_close(run(CLOCK, engine).area[-1], 500 if engine == "ode" else 10 * sum(range(10)))


@engines
def test_the_end_is_always_a_row_and_new_counts_since_the_row_before(engine):
    results = run(CLOCK, engine, params={"gap": 4})
    assert list(results.time) == [20, 24, 28, 30]
    assert_close(results.fresh, [0, 40, 40, 20])


@engines
def test_a_row_between_steps_moves_to_the_next_boundary(engine):
    rows = [20, 22.5, 25, 27.5, 30] if engine == "ode" else [20, 23, 25, 28, 30]
    assert list(run(CLOCK, engine, params={"gap": 2.5}).time) == rows


@engines
def test_peak_is_the_largest_so_far_between_the_rows_too(engine):
    assert_close(run(CLOCK, engine).top, [0, 2, 4, 6, 8, *[9 if engine == "ode" else 8] * 6])


EPIDEMIC = """
    time 0 to 2 years
    param gap = 1 year
    param size = 1e6 people
    step 0.01 days
    report every gap
    state S, I, R
    init S = size - size / 1e5
    init I = size / 1e5
    flow infection: S -> I rate 0.3 / day * I / size
    flow recovery: I -> R rate 0.15 / day
    output highest = peak(I) / size
    output fewest = -peak(-S) / size
    output last = S / size
"""


@pytest.mark.parametrize("gap", ["1 year", "17 days", "1 day"])
@pytest.mark.parametrize(("engine", "allowed"), [("ode", 1e-5), ("discrete", 3e-3), ("exact", 2e-2)])
def test_an_epidemic_has_its_peak_wherever_the_rows_are(engine, allowed, gap):
    """Allowed: ten times the solver's tolerance; rate * step; and 4 sd of a peak of 153,000 people."""
    end = run(EPIDEMIC, engine, params={"gap": gap}, rtol=1e-6).isel(time=-1)
    assert end.highest == pytest.approx(1 - (1 + np.log(2 * (1 - 1e-5))) / 2, rel=allowed)
    assert_close(end.fewest, end["last"])


def test_t_equal_to_a_moment_is_refused():
    with pytest.raises(epiloom.SpecError, match="E507"):
        model("time 0 to 5 days\noutput x = if t == 2 days then 1 else 0").run()


WEEKS = """
    time 0 to 2 weeks
    step 1 day
    state X, Y
    init X = 10
    flow feed: outside -> Y count (70 people - total(feed)) / week
    output stay = total(X)
    output speed = 1 person / day
"""


@pytest.mark.parametrize("engine", DETERMINISTIC)
def test_outputs_count_time_in_the_unit_of_time(engine):
    results = run(WEEKS, engine, keep=["stay", "speed", "Y"])
    assert list(results.time) == [0, 1, 2] and results.time.units == "weeks"
    assert_close(results.stay, [0, 10, 20])
    assert_close(results.speed, 7)
    assert "week" in results.stay.units and "week" in results.speed.units


@pytest.mark.parametrize(("engine", "left"), [("ode", np.exp(-2)), ("discrete", (6 / 7) ** 14)])
def test_a_total_may_feed_a_rate(engine, left):
    assert_close(run(WEEKS, engine, keep=["stay", "speed", "Y"]).Y[-1], 70 * (1 - left))
