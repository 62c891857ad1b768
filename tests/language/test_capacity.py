"""Counts, priorities, limits and resources, against sums that can be done by hand."""

import numpy as np
import pytest
from support.small_specs import ENGINES, STEPPED, assert_close, assert_mean, many

engines = pytest.mark.parametrize("engine", ENGINES)

DOSES = """
    time 0 to 10 days
    step dt
    strata age = child, adult, old
    state S, V, T, W by age
    param dt = 1 day
    param size by age = [100, 200, 100] people
    param pace = 40 people / day
    param uptake by age = 1000 people
    param supply = 1000 people
    init S = size
    init T = size
    flow spread: S -> V count pace
        limit uptake
        limit supply
    flow ordered: T -> W count pace
        priority age = old, adult
        limit uptake
        limit supply
"""


def step_for(engine):
    """The ODE engine nears a limit over a few `step`s, so its step is short."""
    return 0.01 if engine == "ode" else 1


def doses(engine, **params):
    return many(DOSES, engine, runs=500, params={"dt": step_for(engine), **params})


@engines
def test_a_count_is_spread_over_cells_by_their_size(engine):
    given = doses(engine).V.sel(time=5)
    assert_mean(given, [50, 100, 50])
    assert_close(given.sum("age"), 200)


@engines
def test_priority_serves_in_order_and_unlisted_labels_get_none(engine):
    assert_mean(doses(engine).W.sel(time=[2, 3, 10]), [[0, 0, 80], [0, 20, 100], [0, 200, 100]])


@engines
def test_the_surplus_of_a_capped_label_goes_to_the_others(engine):
    results = doses(engine, uptake={"old": 10, "else": 1000}).sel(time=5)
    assert_mean(results.V, [190 / 3, 380 / 3, 10])
    assert_mean(results.W, [0, 190, 10])


@engines
def test_a_supply_ends_the_flow(engine):
    results = doses(engine, supply=130, uptake={"old": 60, "else": 1000}).sel(time=10)
    assert_close(results.V.sum("age"), 130)
    assert_mean(results.W, [0, 70, 60])


def test_on_whole_people_a_count_rounds_without_bias_and_a_limit_rounds_down():
    given = doses("stochastic", pace=0.3).V.sum("age")
    assert set(np.unique(given.diff("time"))) == {0, 1}
    assert_mean(given.sel(time=10), 3)
    assert_close(doses("stochastic", supply=17.9).V.sum("age").sel(time=10), 17)


def test_whole_people_are_picked_without_replacement():
    picked = doses("stochastic", pace=300).V.sel(time=1, age="adult")
    # Hypergeometric: 18.8, where replacement would give 75. The standard error is 6.3% with 500 runs.
    assert float(picked.var()) == pytest.approx(300 * 0.25 * 100 / 399, rel=0.28)


def test_the_ode_engine_looks_one_step_ahead():
    # From 40 doses before the limit, what is left falls as exp(-t / step).
    given = doses("ode", dt=1, supply=120).V.sum("age").sel(time=[2, 3, 5])
    assert_mean(given, 120 - 40 * np.exp([0, -1, -3]))


BEDS = """
    time 0 to 4 days
    step 1 day
    strata place = north, south
    state A, B, Home, Walk by place
    state FromA, FromB, Away by place
    param beds by place = [40, 1000] people
    param later = 1
    param walk_in by place = 0 people
    init A = 100
    init B = 400
    resource ward = beds * steps(0 days: 1, 2 days: later) held by FromA, FromB, Walk
    flow a: A -> FromA prob 1 at 1 day every 2 days needs ward
    flow b: B -> split(FromB: 0.75, Home: rest) prob 1 at 1 day needs ward else Away
    flow walk: outside -> Walk count walk_in at 0 days
"""


def beds(engine, **params):
    return many(BEDS, engine, runs=1000, params=params)


@engines
def test_all_who_ask_for_a_resource_have_an_equal_chance(engine):
    results = beds(engine).sel(time=1)
    assert_close((results.FromA + results.FromB).sel(place="north"), 40)
    # On whole people the number who ask is random, which moves these means by under 0.01.
    assert_mean(results.FromA, [10, 100])
    assert_mean(results.FromB, [30, 300])


@engines
def test_the_refused_go_elsewhere_or_stay_and_other_branches_need_no_room(engine):
    results = beds(engine).sel(time=1, place="north")
    assert_mean(results.Home, 100)
    assert_mean(results.Away, 270)
    assert_mean(results.A, 90)


@engines
@pytest.mark.parametrize(("later", "held"), [(2, 80), (0.5, 40)])
def test_the_refused_try_again_and_nobody_is_evicted(engine, later, held):
    results = beds(engine, later=later).sel(time=4, place="north")
    assert_close(results.FromA + results.FromB, held)


@engines
@pytest.mark.parametrize(("walk_in", "admitted"), [(25, 15), (70, 0)])
def test_a_flow_without_needs_takes_room_and_may_overfill(engine, walk_in, admitted):
    results = beds(engine, walk_in=walk_in).sel(time=4, place="north")
    assert_close(results.Walk, walk_in)
    assert_close(results.FromA + results.FromB, admitted)


def test_on_whole_people_a_capacity_rounds_down():
    results = beds("stochastic", beds=40.9).sel(time=4)
    assert_close(results.FromA + results.FromB, 40)


QUEUE = """
    time 0 to 30 days
    step 1 day
    state Waiting, Bed, Done
    init Waiting = 10_000
    resource ward = 50 people held by Bed
    flow leave: Bed -> Done rate 0.2 / day
    phase admission
    flow admit: Waiting -> Bed rate 1 / day needs ward
"""


@pytest.mark.parametrize("engine", STEPPED)
def test_a_later_phase_fills_the_room_that_an_earlier_one_freed(engine):
    results = many(QUEUE, engine, runs=500)
    assert_close(results.Bed.sel(time=slice(1, None)), 50)
    assert_mean(results.Done.sel(time=30), 29 * 50 * (1 - np.exp(-0.2)))


def test_in_the_ode_engine_a_resource_admits_room_over_step_and_those_leaving():
    results, days = many(QUEUE, "ode"), np.arange(31)
    assert_mean(results.Bed, 50 * (1 - np.exp(-days)))
    assert_mean(results.Done, 0.2 * 50 * (days - 1 + np.exp(-days)))
