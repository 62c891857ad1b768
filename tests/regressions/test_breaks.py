"""Faults at breaks in time that generated specs found."""

import numpy as np
import pytest

import epiloom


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
