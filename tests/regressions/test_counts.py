"""Faults in counting people that generated specs found. The right answers are worked by hand."""

import numpy as np
import pytest

import epiloom


@pytest.mark.parametrize("limits", ["limit 100 people limit uptake", "limit uptake limit 100 people"])
def test_a_supply_is_used_up_whatever_the_order_of_the_limits(limits):
    model = epiloom.loads(f"""
time 0 to 1 days
step 1 day
strata age = young, old
state S, V by age
init S = 1000
param doses by age = [100, 100] people
param uptake by age = [10, 100] people
flow jab: S -> V count doses at 0 days {limits}
""")
    # 10 and 100 are willing, and share 100 doses in proportion.
    assert model.run(engine="discrete").V.values[0, 0, 0] == pytest.approx([100 / 11, 1000 / 11])


def test_a_limit_that_never_binds_leaves_the_shares_of_a_new_axis_alone():
    model = epiloom.loads("""
time 0 to 1 days
step 1 day
strata age = young, old
strata brand = x, y
state S by age
state V by brand
init S = 10
param plenty by age = 1e6 people
param doses by brand = [100, 10] people
flow jab: S -> V count doses at 0 days limit plenty
""")
    # Twenty people, shared ten to one.
    assert model.run(engine="discrete").V.values[0, 0, 0] == pytest.approx([200 / 11, 20 / 11])


def test_a_count_by_priority_can_drain_a_cell_in_the_ode_engine():
    model = epiloom.loads("""
time 0 to 4 days
step 1 day
strata strain = wild, new
strata age = child, adult, old
state S, I by strain, age
param start by age = [88.54, 73.87, 81.68] people
param stay by age = [0.973, 1.265, 0.662] days
param pace by strain' = [4.855, 3.886] people / day
init S = start
flow onset: S -> I after gamma(mean = stay, shape = 1.4)
flow swap: S -> S[strain = strain'] count pace priority age = old, child, adult
""")
    results = model.run(engine="ode", rtol=1e-10, atol=1e-10).isel(scenario=0, run=0)
    # Swapping strains moves nobody between ages.
    by_age = (results.S + results.I).sum("strain", skipna=False).values
    assert by_age == pytest.approx(np.tile([177.08, 147.74, 163.36], (5, 1)))


def test_a_label_whose_limit_is_used_up_takes_no_part_in_the_sharing():
    model = epiloom.loads("""
time 0 to 1 days
step 1 day
strata age = young, old
strata brand = x, y
state S by age
state V by age, brand
init S = 10
param doses by age, brand = [[990, 10], [0, 10]] people
param stock by brand = [0, 10] people
flow jab: S -> V count doses at 0 days limit stock
""")
    # There is none of x, and both ages ask for ten of the ten doses of y.
    assert model.run(engine="discrete").V.values[0, 0, 0].ravel() == pytest.approx([0, 5, 0, 5])


def test_stochastic_flows_are_whole_whatever_the_step():
    model = epiloom.loads("""
time 0 to 7 days
step 0.7 days
state S, I
init S = 100
flow onset: S -> I rate 0.2 / day
""")
    results = model.run(engine="stochastic", runs=8)
    assert np.array_equal(results.onset.values[:, :, 1:], np.diff(results.I.values))


BY_AGE = """
time 0 to 3 days
strata age = young, old
state S, V by age
param opening by age = [2, 1] days
init S = 100
flow jab: S -> V count 30 people at opening
"""


def test_labels_with_their_own_moments_each_get_the_count():
    found = epiloom.loads(BY_AGE).run(engine="discrete").V.values[0, 0]
    assert found.tolist() == [[0, 0], [0, 30], [30, 30], [30, 30]]


def test_labels_with_their_own_moments_cannot_be_ranked():
    with pytest.raises(epiloom.EpiloomError, match="`priority` has nothing to decide"):
        epiloom.loads(BY_AGE + "    priority age = old, young")


@pytest.mark.parametrize("engine", ["discrete", "stochastic", "ode"])
@pytest.mark.parametrize("source", ["outside", "S"])
def test_room_that_one_limit_frees_under_another_is_offered_again(engine, source):
    model = epiloom.loads(f"""
time 0 to 2 days
step 1 day
strata age = young, old
strata sex = f, m
state S, V by age, sex
param doses by age, sex = 40 people
param by_age by age = [40, 0] people
param by_sex by sex = [100, 10] people
init S = 1000
flow jab: {source} -> V count doses at 1 day limit by_age limit by_sex
""")
    found = model.run(engine=engine, runs=8, keep="V").V.sel(age="young")[0, :, -1]
    # Of the 20 each that the first limit allows, the second turns 10 men away, whose places go to women.
    # Whole people are picked at random, but fewer than 10 men of 40 has a chance of 1e-6.
    np.testing.assert_allclose(found, [[30, 10]] * 8, rtol=1e-12)


@pytest.mark.parametrize("engine", ["discrete", "stochastic"])
def test_people_who_run_short_are_shared_by_what_each_product_asks(engine):
    model = epiloom.loads("""
time 0 to 1 day
step 1 day
strata age = young, old
strata product = a, b
state S by age
state V by age, product
param doses by product = [9e6, 1e6] people
param licensed by age, product = [[1e9, 1e9], [0, 1e9]] people
init S[age = young] = 1e6
init S[age = old] = 3e6
flow jab: S -> V count doses at 0 days limit licensed
""")
    found = model.run(engine=engine, keep="V").V.values[0, 0, -1]
    # Of the young, a asks for all its 9 million and b for a quarter of its one. The old then take the rest of b.
    young = 1e6 * np.array([9, 0.25]) / 9.25
    # Whole people vary by under 200, and five times that is allowed.
    allowed = 1e-3 if engine == "discrete" else 1000
    np.testing.assert_allclose(found, [young, [0, 1e6 - young[1]]], atol=allowed)
