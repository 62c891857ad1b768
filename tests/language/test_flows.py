"""Rates, chances, splits and phases, against closed forms."""

import numpy as np
import pytest
from support.small_specs import ENGINES, STEPPED, assert_close, assert_mean, many, run

RATES = """
    time 0 to 4 days
    step 1 day
    strata age = young, old
    strata arm = a, b
    state X, A, B, Born
    state Y, Z, Dead by age
    state Pooled
    state Trial by age, arm
    state Strain by arm
    group living = Y, Z
    param risk by age = [0.1, 0.5]
    param sides by arm = [0.25, 0.75]
    init X = 1000
    init Y = 1000
    init Strain[arm = a] = 1000
    flow to_a: X -> A rate 0.1 / day
    flow to_b: X -> B rate 0.3 / day
    flow births: outside -> Born rate 50 people / day
    flow ends: Y -> split(Dead: risk, Trial: 0.2 * sides, Pooled: 0.1, Z: rest) rate 0.5 / day
    flow mutate: Strain[arm = a] -> Strain[arm = b] rate 0.2 / day
    output alive = living
    output died = total(ends[to = Dead])
    output left_living = total(sum(leaving(living)))
    output reached_z = total(entering(Z))
"""
KEEP = ["X", "A", "B", "Born", "Dead", "Trial", "Pooled", "Z", "Strain", "ends"]
KEEP += ["alive", "died", "left_living", "reached_z"]
ENDED = 1000 * (1 - np.exp(-2))


@pytest.fixture(scope="module", params=ENGINES)
def rates(request):
    return many(RATES, request.param, keep=KEEP)


def test_exits_compete_and_are_shared_in_proportion(rates):
    gone = 1000 * (1 - np.exp(-0.4 * np.arange(5)))
    assert_mean(rates.A, gone / 4)
    assert_mean(rates.B, 3 * gone / 4)
    assert_close(rates.X + rates.A + rates.B, 1000)


def test_a_rate_from_outside_is_people_per_time(rates):
    assert_mean(rates.Born, 50 * np.arange(5))


def test_whole_people_have_binomial_and_poisson_spreads():
    end = many(RATES, "stochastic", keep=KEEP).sel(time=4)
    p = (1 - np.exp(-1.6)) / 4
    # A variance from 2000 runs has a standard error of 3.2%.
    np.testing.assert_allclose([end.A.var(), end.Born.var()], [1000 * p * (1 - p), 200], rtol=0.14)


def test_a_split_shares_people_and_rest_takes_the_others(rates):
    assert_mean(rates.Dead.sel(time=4), ENDED * np.array([0.1, 0.5]))
    assert_mean(rates.Z.sel(time=4), ENDED * np.array([0.6, 0.2]))


def test_shares_spread_people_over_a_new_axis_and_a_missing_axis_is_lost(rates):
    assert_mean(rates.Trial.sel(time=4), ENDED * 0.2 * np.array([[0.25, 0.75]] * 2))
    assert_mean(rates.Pooled.sel(time=4), 2 * ENDED * 0.1)


def test_a_move_between_labels_of_one_state(rates):
    assert_mean(rates.Strain.sel(time=4), 1000 * np.array([np.exp(-0.8), 1 - np.exp(-0.8)]))


def test_a_flow_in_a_result_is_the_people_moved_since_the_row_before(rates):
    assert_mean(rates.ends.sel(age="old"), [0, *-np.diff(1000 * np.exp(-0.5 * np.arange(5)))])


def test_to_entering_and_leaving_count_who_moved(rates):
    assert_close(rates.died, rates.Dead)
    assert_close(rates.reached_z, rates.Z)
    assert_close(rates.left_living, 2000 - rates.alive.sum("age"))


PHASES = """
    time 0 to 2 days
    step 1 day
    state A, B, C, D, E, F, P, Q, R, U, V, W, Seen, Echo
    init A = 1000
    init D = 1000
    init P = 1000
    init U = 1000
    flow ab: A -> B prob 0.5
    flow bc: B -> C prob 1
    flow de: D -> E prob 0.5
    flow pq: P -> Q prob 0.3
    flow pr: P -> R prob 0.7
    flow uw: U -> W prob 0.5
    flow uv: U -> V count 200 people / day
    phase second
    flow ef: E -> F prob 0.4
    flow seen: outside -> Seen count A / day
    flow echo: outside -> Echo count ab
"""


@pytest.fixture(scope="module", params=STEPPED)
def phases(request):
    return many(PHASES, request.param)


def test_chances_are_outcomes_of_one_draw_and_used_as_written(phases):
    assert_mean(phases.Q.sel(time=1), 300)
    assert_close(phases.P.sel(time=1), 0)


def test_arrivals_join_at_the_end_of_their_phase(phases):
    assert_mean(phases.C, [0, 0, 500])


def test_a_later_phase_draws_on_what_an_earlier_one_left(phases):
    assert_mean(phases.F.sel(time=1), 1000 * 0.5 * 0.4)


def test_counts_take_before_chances_whatever_the_order_written(phases):
    assert_close(phases.V.sel(time=1), 200)
    assert_mean(phases.W.sel(time=1), 400)


def test_expressions_read_the_start_of_the_step_in_every_phase(phases):
    assert_close(phases.Seen.sel(time=1), 1000)


def test_a_rate_reads_the_moves_of_the_step_before(phases):
    assert_close(phases.Echo.sel(time=1), 0)
    assert_close(phases.Echo.sel(time=2), phases.ab.sel(time=1))


MOMENTS = """
    time 0 to 10 days
    step 1 day
    state A, B, C, D, E, Regular, Echo
    param when = 2.5 days
    init A = 1000
    flow first: A -> B count 100 people at when
    flow same_phase: B -> C prob 1 at when
    flow regular: outside -> Regular count 10 people at 0 days every 4 days
    flow echo: outside -> Echo count regular
    phase later
    flow later_phase: B -> D count 30 people at when
    flow half: A -> E prob 0.5 at 10 days
    output all_regular = total(regular)
"""


def moments(engine, **params):
    return many(MOMENTS, engine, keep=["B", "C", "D", "E", "Echo", "regular", "all_regular"], params=params)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("when", "row"), [(2.5, 3), (3, 3), (0, 0), (10, 10)])
def test_at_moves_once_by_the_rules_of_phases_and_shows_in_its_own_row(engine, when, row):
    results, after = moments(engine, when=when), np.arange(11) >= row
    for state, people in {"B": 70, "C": 0, "D": 30}.items():
        assert_mean(results[state], people * after)


@pytest.mark.parametrize("engine", ENGINES)
def test_at_takes_a_chance_on_every_engine(engine):
    assert_mean(moments(engine).E.sel(time=[9, 10]), [0, 450])


@pytest.mark.parametrize("engine", ENGINES)
def test_every_repeats_and_counts_in_totals_but_not_in_rates(engine):
    results, due = moments(engine), 10 * (np.arange(11) % 4 == 0)
    assert_mean(results.regular, due)
    assert_mean(results.all_regular, np.cumsum(due))
    assert_close(results.Echo, 0)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_moment_before_the_start_does_not_happen(engine):
    with pytest.warns(UserWarning, match="W701"):
        results = run(MOMENTS, engine, keep=list(moments(engine)), params={"when": -1})
    assert_close(results.B, 0)
