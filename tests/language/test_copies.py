"""`copy`: tallies beside the population."""

import numpy as np
import pytest
from scipy import stats

import epiloom

ENGINES = ("ode", "discrete", "stochastic")
N = 1e8

TALLIES = epiloom.loads("""
time 0 to 120 days
step 0.5 days
strata age = young, old
state S, I, R, Everyone, Ward, ICU, Dying by age
state Pooled, Old, Twice, Seeded
group alive = S, I, R
param risk by age = [10%, 40%]
param seeds by age = [1000, 3000] people
init S = 1e8 people
flow seeding: S -> I count seeds at 0 days
flow infection: S -> I rate 0.3 / day
flow recovery: I -> R after erlang(mean = 4 days, shape = 2)
flow all: copy infection -> Everyone prob 1
flow admitted: copy recovery -> split(ICU: 25%, Ward: rest) prob risk
flow pooled: copy infection -> Pooled prob risk
flow old_only: copy infection -> Old prob (if age == old then 1 else 0)
flow twice: copy pooled -> Twice prob 50%
flow seeded: copy seeding -> Seeded prob 1
flow doomed: copy infection -> Dying prob 80%
flow death: Dying -> outside after erlang(mean = 9 days, shape = 3)
""")


def run(model, engine, **options):
    return model.run(engine=engine, threads=1, **options).isel(scenario=0)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_copy_removes_nobody(engine):
    found = run(TALLIES, engine).sel(run=0)
    np.testing.assert_allclose(found.S + found.I + found.R, N, rtol=1e-12)  # rounding alone
    # The solver's tolerance; on whole people, five standard errors at most.
    allowed = 5 * np.sqrt(N) if engine == "stochastic" else 1e-5 * N
    np.testing.assert_allclose(
        found.S, np.outer(np.exp(-0.3 * found.time), [N - 1000, N - 3000]), atol=allowed
    )


@pytest.mark.parametrize("engine", ENGINES)
def test_a_certain_copy_counts_each_mover_once(engine):
    found = run(TALLIES, engine).sel(run=0)
    np.testing.assert_allclose(found.Everyone, found.infection.cumsum("time"), rtol=1e-9)  # rounding alone
    np.testing.assert_allclose(found.Old, found.Everyone.sel(age="old"), rtol=1e-9)
    np.testing.assert_array_equal(found.Seeded, 4000)


@pytest.mark.parametrize("engine", ENGINES)
def test_copies_take_their_chances_shares_and_stays(engine):
    end = run(TALLIES, engine).sel(run=0)
    infected, risk = N - np.array([1000, 3000]), np.array([0.1, 0.4])
    for found, expected in [
        (end.ICU[-1], N * risk * 0.25),
        (end.Ward[-1], N * risk * 0.75),
        (end.Pooled[-1], infected @ risk),
        (end.Twice[-1], infected @ risk / 2),
        (end.death.sum("time"), infected * 0.8),
    ]:
        allowed = 5 * np.sqrt(expected) if engine == "stochastic" else 1e-6 * expected
        assert np.all(np.abs(found - expected) <= allowed)


def test_a_tallys_stay_starts_when_its_flow_moves():
    """An exponential wait and then an Erlang stay of the same rate make an Erlang of one more stage."""
    model = epiloom.loads("""
time 0 to 40 days
state S, R, Dying
init S = 1000 people
flow infection: S -> R rate 1 / 3 days
flow doomed: copy infection -> Dying prob 20%
flow death: Dying -> outside after erlang(mean = 9 days, shape = 3)
""")
    found = run(model, "ode").sel(run=0)
    expected = 200 * stats.gamma(4, scale=3).cdf(found.time)
    np.testing.assert_allclose(found.death.cumsum(), expected, atol=2e-3)  # ten times the solver's tolerance


def test_each_copy_is_a_draw_of_its_own():
    model = epiloom.loads("""
time 0 to 1 day
step 1 day
state S, R, A, B
init S = 100 people
flow move: S -> R prob 1
flow a: copy move -> A prob 70%
flow b: copy move -> B prob 70%
""")
    runs = 4000
    end = run(model, "stochastic", runs=runs).isel(time=-1)
    # Four standard errors of a binomial's mean and variance, and of a correlation.
    for tally in (end.A.values, end.B.values):
        assert tally.mean() == pytest.approx(70, abs=4 * np.sqrt(21 / runs))
        assert tally.var() == pytest.approx(21, rel=4 * np.sqrt(2 / runs))
    assert abs(np.corrcoef(end.A, end.B)[0, 1]) < 4 / np.sqrt(runs)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_chance_above_one_is_an_error(engine):
    with pytest.raises(epiloom.EpiloomError, match=r"1\.2"):
        run(TALLIES, engine, params={"risk": 1.2})
