"""Births, deaths and ageing by `next`; `radius`; and params that hold labels."""

import numpy as np
import pytest
from scipy import linalg, stats

import epiloom

ENGINES = ("ode", "discrete", "stochastic")
N = 1e8
STEP = 0.5

LIVES = epiloom.loads("""
time 0 to 30 days
step 0.5 days
strata age = young, middle, old
state S, I, R by age
group alive = S, I, R
param ageing_rate = 0.2 / day
param fertility = 0 / day
param mortality by age = 0 / day
param stay by age = 8 days
init S[age = young] = 1e8 people
init I[age = young] = 1e8 people
flow recovery: I -> R after gamma(mean = stay, shape = 4)
phase demography
flow birth: outside -> S[age = young] rate fertility * sum(alive)
flow death: alive -> outside rate mortality
phase birthdays
flow ageing: alive -> alive[age = next] rate ageing_rate
""")
VITAL = {"fertility": 0.03, "mortality": {"young": 0.01, "middle": 0.02, "old": 0.1}}


def run(model, engine=None, **options):
    return model.run(engine=engine, threads=1, **options).isel(scenario=0, run=0)


def assert_counts(found, expected, engine):
    """The solver's tolerance; rounding; or five standard errors of a count that is at most Poisson."""
    allowed = {"ode": 1e-5 * N, "discrete": 1e-9 * N, "stochastic": 5 * np.sqrt(expected + 1)}[engine]
    assert np.all(np.abs(np.asarray(found) - expected) <= allowed)


def bands(t, engine):
    """The share of a cohort in each band: the birthdays so far are Poisson, or binomial over the steps."""
    birthdays = stats.poisson(0.2 * t) if engine == "ode" else stats.binom(t / STEP, -np.expm1(-0.2 * STEP))
    return np.stack([birthdays.pmf(0), birthdays.pmf(1), birthdays.sf(1)], axis=1)


@pytest.mark.parametrize("engine", ENGINES)
def test_people_age_one_band_at_a_time_and_stop_at_the_last(engine):
    found = run(LIVES, engine)
    assert_counts(found.S, N * bands(found.time.values, engine), engine)
    assert not found.ageing.sel(age="old").any()
    np.testing.assert_allclose((found.S + found.I + found.R).sum("age"), 2 * N, rtol=1e-12)  # rounding alone


@pytest.mark.parametrize("engine", ENGINES)
def test_ageing_keeps_the_time_already_spent(engine):
    found = run(LIVES, engine)
    t, stay = found.time.values, stats.gamma(4, scale=2)
    left = stay.sf(t)
    if engine != "ode":
        left = np.where(t <= round(stay.isf(1e-6) / STEP) * STEP, left, 0)
    assert_counts(found.I, N * left[:, None] * bands(t, engine), engine)


@pytest.mark.parametrize("engine", ENGINES)
def test_nobody_is_stranded_by_ageing_into_a_band_with_a_shorter_stay(engine):
    end = run(LIVES, engine, params={"stay": {"young": 12, "middle": 1, "old": 1}, "ageing_rate": 0.6}).isel(
        time=-1
    )
    # Those who never age are exp(-18) of the cohort, which is 1.5 people; the solver's tolerance is 100.
    assert end.I.sum() < 100
    assert end.R.sum() == pytest.approx(N, abs=100)


@pytest.mark.parametrize("engine", ENGINES)
def test_births_deaths_and_ageing_follow_the_projection_matrix(engine):
    found = run(LIVES, engine, params=VITAL)
    mortality, shift = np.array([0.01, 0.02, 0.1]), np.array([[-1, 0, 0], [1, -1, 0], [0, 1, 0]])
    births = np.outer([0.03, 0, 0], np.ones(3))
    if engine == "ode":
        daily = linalg.expm(births - np.diag(mortality) + 0.2 * shift)
    else:
        step = (np.eye(3) - np.expm1(-0.2 * STEP) * shift) @ (
            np.diag(np.exp(-mortality * STEP)) + births * STEP
        )
        daily = step @ step
    expected = np.array([np.linalg.matrix_power(daily, day) @ [2 * N, 0, 0] for day in range(31)])
    alive = found.S + found.I + found.R
    # Births compound the noise of whole people, to a variance under four times the mean.
    allowed = {"ode": 1e-5 * N, "discrete": 1e-9 * N, "stochastic": 10 * np.sqrt(expected + 1)}[engine]
    assert np.all(np.abs(alive - expected) <= allowed)
    change = found.birth.cumsum("time") - found.death.sum("age").cumsum("time")
    np.testing.assert_allclose(alive.sum("age"), 2 * N + change, rtol=1e-9)  # rounding alone


def test_a_cohort_moves_up_at_each_birthday():
    model = epiloom.loads("""
time 0 to 3 years
strata grade = first, second, third
state Pupil by grade
init Pupil = 10 people
flow promotion: Pupil -> Pupil[grade = next] prob 1 at 1 year every 1 year
""")
    expected = [[10, 10, 10], [0, 10, 20], [0, 0, 30], [0, 0, 30]]
    np.testing.assert_allclose(run(model).Pupil, expected, atol=1e-9)


SCALED = epiloom.loads("""
time 0 to 400 days
strata age = young, old
state S, I, R by age
param R0 = 2
param mixing = 1
param contacts by age, age' = [[8, 2 * mixing], [3 * mixing, 1]] / day
param risk = R0 / radius(contacts * 5 days)
init S = 1e9 people
init I = 1 person
flow infection: S -> I rate risk * (contacts @ (I / (S + I + R)))
flow recovery: I -> R rate 1 / 5 days
output ill = sum(I)
output leading = radius(contacts)
""")


def test_radius_is_the_leading_eigenvalue_in_each_run():
    mixing = np.array([0, 0.5, 1, 4, 100])
    found = SCALED.run(params={"mixing": mixing}, threads=1).leading[0, :, 0]
    np.testing.assert_allclose(
        found, (9 + np.sqrt(49 + 24 * mixing**2)) / 2, rtol=1e-10
    )  # of a 2 by 2 matrix


@pytest.mark.parametrize("r0", [0.9, 1, 1.1])
def test_transmission_scaled_by_radius_grows_as_r0_says(r0):
    ill = run(SCALED, params={"R0": r0}, atol=1e-12).ill
    # By day 150 the second eigenvalue's part is below 1e-9, and under 1e-6 of the people have been infected.
    assert np.log(ill[200] / ill[150]) / 50 == pytest.approx((r0 - 1) / 5, abs=1e-6)


def test_radius_of_a_matrix_whose_powers_never_settle():
    """Host to vector to host: the eigenvalues are plus and minus the root of the product."""
    model = epiloom.loads("""
strata kind = host, vector
param K by kind, kind' = [[0, 8], [0.5, 0]]
output leading = radius(K)
""")
    assert run(model).leading.item() == pytest.approx(2, rel=1e-10)


LABELS = epiloom.loads("""
time 0 to 2 days
strata district = a, b, c
strata province = north, south
strata basis = low, high
state S, R by district
param home by district in province = {a: north, b: south, c: north}
param chosen in basis = low
param hazard by basis, province = [[0.1, 0.2], [0.3, 0.4]] / day
init S = 1000 people
flow leave: S -> R rate hazard[basis = chosen][province = home]
output left by province = sum(S by home)
scenario usual
scenario worse: chosen = high
scenario moved: home = {a: south, else: north}
""")


@pytest.mark.parametrize("engine", ["ode", "discrete"])
def test_params_that_hold_labels_look_up_and_gather(engine):
    found = LABELS.run(engine=engine, threads=1).left.isel(run=0, time=-1)
    expected = [2000, 1000] * np.exp(-2 * np.array([[0.1, 0.2], [0.3, 0.4], [0.1, 0.2]]))
    np.testing.assert_allclose(found, expected, rtol=1e-5)  # ten times the solver's tolerance


def test_a_label_can_be_set_by_the_caller():
    found = run(LABELS, params={"chosen": "high", "home": {"a": "south", "b": "south", "c": "north"}})
    np.testing.assert_allclose(found.left[-1], [1000, 2000] * np.exp([-0.6, -0.8]), rtol=1e-5)
    with pytest.raises(epiloom.EpiloomError, match="hihg"):
        run(LABELS, params={"chosen": "hihg"})
