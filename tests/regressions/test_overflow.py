"""A sum that overflows, though each of its terms is finite. The fuzzer found one that was reported as infinity."""

import pytest

import epiloom

SPEC = """
time 0 to 5 days
step 1 day
currency USD
state S
param huge = 1e308
flow arrival: outside -> S rate huge * people / day
output area = total(huge)
cost upkeep: huge * USD / day
"""


@pytest.mark.parametrize("name", ["S", "arrival", "area", "upkeep", "cost"])
def test_it_stops_the_run_at_the_first_row_that_shows_it(name):
    with pytest.raises(epiloom.RunError, match=f"`{name}` is too large a number, at t = 2 days"):
        epiloom.loads(SPEC).run(engine="discrete", keep=name)


@pytest.mark.parametrize("engine", ["ode", "stochastic", "exact"])
def test_no_engine_reports_it(engine):
    with pytest.raises(epiloom.RunError):
        epiloom.loads("time 0 to 5 days\nstate S\noutput area = total(1e308)").run(engine=engine)
