"""Breaks in time: faults that generated specs found, and steps that are too long for them."""

import warnings

import numpy as np
import pytest

import epiloom
from epiloom.runtime.simulation.request import make_request


@pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")
@pytest.mark.parametrize("engine", ["discrete", "ode"])
def test_a_lump_is_in_the_window_by_its_own_time(engine):
    model = epiloom.loads("""
time 0 to 5 days
step 1 day
currency USD
state S
init S = 1
param bought = 0 days
evaluate from 1.6 days to 3 days
cost kit: 100 USD at bought
""")
    # A stepped engine notices the first two on day 2, and the other two on day 3.
    results = model.run(engine=engine, params={"bought": np.array([1.3, 1.6, 2.31, 3])})
    assert results.cost.values[0, :, -1].tolist() == [0, 100, 100, 0]


def test_an_ode_run_keeps_its_bits_beside_a_run_with_other_breaks():
    model = epiloom.loads("""
time 0 to 5 days
state E, I
param first = 1 day
init E = 9
flow arrival: outside -> E rate 1.888 people / day
flow sweep: E -> I prob 0.1 at first every 1.3 days
""")
    batch = model.run(engine="ode", params={"first": np.array([1, 4.9])})
    assert np.array_equal(batch.E.values[0, 0], model.run(engine="ode").E.values[0, 0])


def delays(lines, folder=None, engine="discrete"):
    text = f"time 0 to 20 days\nstep 2 days\ncurrency USD\nstate A, B\ninit A = 9\n{lines}"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = epiloom.loads(text, folder)
        simulation = model.simulation(make_request(model.spec, engine=engine))
        simulation.checked_inputs(next(iter(simulation.groups)), range(1))
    return [str(each.message) for each in caught if "W703" in str(each.message)]


RATE = "flow go: A -> B rate 1 / day * "
LATE = "t = 3 days is inside a step, so this takes effect only at t = 4 days"
MERGED = "t = 3 days and t = 4 days are in one step"


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        ("flow go: A -> B prob 1 at 3 days", LATE),
        ("flow go: A -> B prob 1 at 0 days every 3 days", LATE),
        (RATE + "(if t < 3 days then 1 else 0)", LATE),
        (RATE + "steps(0 days: 1, 3 days: 0)", LATE),
        (RATE + "linear(0 days: 1, 3 days: 2) * steps(0 days: 1, 3 days: 0)", LATE),
        (RATE + "(if t >= 3 days and t < 4 days then 1 else 0)", MERGED),
        (RATE + "1\ncost care: 1 USD / day in B\nevaluate from 3 days to 20 days", LATE),
        (RATE + 'open\nparam open by time = read("open.csv", beyond = hold)', MERGED),
    ],
)
def test_a_step_that_passes_over_a_jump_is_warned_of(lines, said, tmp_path):
    (tmp_path / "open.csv").write_text("day,open\n0,0\n3,1\n4,0\n")
    (message,) = delays(lines, tmp_path)
    assert said in message
    assert not delays(lines, tmp_path, "ode")


@pytest.mark.parametrize(
    "lines",
    [
        "flow go: A -> B prob 1 at 4 days every 2 days",
        "flow go: A -> B prob 1 at 3.9 days",
        "flow go: A -> B prob 1 at 23 days",
        "cost kit: 1 USD at 3 days",
        RATE + "linear(0 days: 1, 3 days: 0)",
        RATE + 'open\nparam open by time = read("open.csv", between = linear, beyond = hold)',
        RATE + "min(t / 3 days, 1)",
    ],
)
def test_a_bend_or_a_slight_delay_is_not_warned_of(lines, tmp_path):
    (tmp_path / "open.csv").write_text("day,open\n0,0\n3,1\n4,0\n")
    assert not delays(lines, tmp_path)


def test_a_last_step_that_passes_the_end_is_warned_of_and_counted():
    model = epiloom.loads("""
time 0 to 4 days
step 1.5 days
currency USD
state S
flow arrival: outside -> S count 10 people at 3.9 days
evaluate from 0 to 4 days
cost welcome: 2 USD on arrival
""")
    with pytest.warns(epiloom.EpiloomWarning) as caught:
        assert model.run(engine="discrete").cost[0, 0, -1] == 20
    assert "its totals continue to t = 4.5 days" in str(caught[0].message)
