"""Three textbook models against their published figures, closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.signal import find_peaks

import epiloom

# Solvers run at 1e-9; errors grow over an epidemic's exponential phase, by well under a thousand.
TIGHT, CLOSE = {"rtol": 1e-9, "atol": 1e-9, "threads": 1}, 1e-6


def base(model, **options):
    assert model.warnings == ()
    return model.run(**options).isel(scenario=0, run=0)


def for_years(name, years):
    return epiloom.loads(f'extends "{name}"\ntime 0 to {years} years')


# Briggs, Claxton and Sculpher (2006), example 3.5, by way of the tests of the R package heemod.


def test_hip_replacement_has_the_published_costs_qalys_and_icer():
    table = epiloom.load("hip_replacement").cea(threads=1).loc[["standard", "np1"]]
    # Half a unit in the last place that is recorded.
    assert table.cost.values == pytest.approx([512.434658, 610.311818], abs=5e-7)
    assert table.qaly.values == pytest.approx([14.6531896, 14.69770986], abs=5e-8)
    assert table.icer["np1"] == pytest.approx(2198.486665, abs=5e-7)


@pytest.mark.parametrize(
    ("scenario", "year", "published"),
    [
        ("standard", 2, [0.97265720, 0.00077680, 0, 0.02656600]),
        ("standard", 5, [0.93783561, 0.00132115, 0.00268314, 0.05816010]),  # the first year in a new age band
        ("np1", 8, [0.88631355, 0.00044144, 0.00161577, 0.11162924]),
    ],
)
def test_hip_replacement_has_the_published_trace(scenario, year, published):
    states = ["Success", "Revision", "Revised", "Dead"]
    row = base(epiloom.load("hip_replacement"), scenarios=[scenario], keep=states, threads=1).sel(time=year)
    assert [row[state].item() for state in states] == pytest.approx(published, abs=5e-9)  # eight places


def test_hip_replacement_for_other_patients_is_the_product_of_its_matrices():
    cohort, cost, qaly = np.array([0, 0.98, 0, 0]), 394, 0.98 * 0.85 / 1.015
    scale, shape = np.exp(-5.490935 - 0.0367022 * 70 + 0.768536), np.exp(0.3740968)
    for cycle in range(2, 61):
        dies = 0.0316 if cycle < 5 else 0.0801 if cycle < 15 else 0.1879
        fails = -np.expm1(scale * ((cycle - 1) ** shape - cycle**shape))
        cohort = cohort @ [
            [1, 0, 0, 0],
            [dies, 1 - dies - fails, fails, 0],
            [dies + 0.02, 0, 0, 0.98 - dies],
            [dies, 0, 0.04, 0.96 - dies],
        ]
        cost += 5294 * cohort[2] / 1.06**cycle
        qaly += cohort @ [0, 0.85, 0.3, 0.75] / 1.015**cycle
    men = {"patient": "male", "age": 70, "cohort": 1000}
    row = epiloom.load("hip_replacement").cea(params=men, threads=1).loc["standard"]
    assert [row.cost, row.qaly] == pytest.approx([1000 * cost, 1000 * qaly], rel=1e-12)  # rounding alone


# Keeling and Rohani (2008), program 3.2.

SHARE, PARTNERS = np.array([0.06, 0.31, 0.52, 0.08, 0.03]), np.array([0, 3, 10, 60, 100])


def test_risk_groups_settle_at_the_equilibrium_of_random_mixing():
    def prevalence(pressure):
        force = 0.0016 * PARTNERS * pressure
        return force / (force + 0.2)

    pressure = brentq(lambda x: SHARE * PARTNERS @ prevalence(x) - x, 1e-6, 100)
    end = base(for_years("risk_groups", 200), **TIGHT).isel(time=-1)
    assert end.prevalence.values == pytest.approx(prevalence(pressure), rel=CLOSE)
    # The next-generation matrix has rank one, so its eigenvalue is its trace.
    assert end.R0.item() == pytest.approx(0.0016 / 0.2 * SHARE @ PARTNERS**2, rel=CLOSE)


def infectious_shares(years):
    def slopes(_, ill):
        return 0.0016 * PARTNERS * (PARTNERS @ ill) * (SHARE - ill) - 0.2 * ill

    return solve_ivp(slopes, (0, 30), [0, 0, 0, 0, 1e-5], t_eval=years, rtol=1e-11, atol=1e-18).y.T


def test_risk_groups_follow_the_equations_of_the_book():
    run = base(epiloom.load("risk_groups"), **TIGHT)
    assert run.prevalence.values == pytest.approx(infectious_shares(run.time.values) / SHARE, rel=CLOSE)


# Keeling and Rohani (2008), program 2.6. Rates are per day.

MU, BETA, SIGMA, GAMMA = 1 / (70 * 365), 520 / 365, 1 / 14, 1 / 7
R0 = BETA * SIGMA / ((MU + GAMMA) * (MU + SIGMA))
SUSCEPTIBLE, INFECTIOUS = 1 / R0, MU * (R0 - 1) / BETA


def test_endemic_seir_settles_at_its_equilibrium():
    # The waves shrink by e in 17.6 years, so 300 years leave 4e-8 of them.
    end = base(for_years("endemic_seir", 300), **TIGHT).isel(time=-1)
    assert end.susceptible.item() == pytest.approx(SUSCEPTIBLE, rel=CLOSE)
    assert end.prevalence.item() == pytest.approx(INFECTIOUS, rel=CLOSE)


def test_endemic_seir_has_waves_of_the_period_of_its_linearisation():
    jacobian = [
        [-BETA * INFECTIOUS - MU, 0, -BETA * SUSCEPTIBLE],
        [BETA * INFECTIOUS, -SIGMA - MU, BETA * SUSCEPTIBLE],
        [0, SIGMA, -GAMMA - MU],
    ]
    period = 2 * np.pi / np.linalg.eigvals(jacobian).imag.max() / 365.25
    late = base(for_years("endemic_seir", 300), **TIGHT).sel(time=slice(60, 150))
    peaks = late.time.values[find_peaks(late.prevalence.values)[0]]
    # Rows are weekly, so the first and last peaks are each within half a week, over more than 80 years.
    assert np.diff(peaks).mean() == pytest.approx(period, rel=7 / 365.25 / 80)


@pytest.mark.parametrize("size", [1, 100, 1e6])
def test_default_tolerances_serve_a_population_of_any_size(size):
    run = base(epiloom.load("risk_groups"), params={"size": size}, threads=1)
    # The seed is 1e-5 of the people, so each step is held to 1e-5 of it at worst; ten steps' errors may add.
    expected = infectious_shares(run.time.values) / SHARE
    assert run.prevalence.values == pytest.approx(expected, rel=1e-4)


# The solver holds a very small cell to sqrt(rtol) of its size in each step.
SMALL_CELL = 1e-3


@pytest.mark.parametrize("susceptible", [0.2, 0.99])
def test_default_tolerances_carry_an_infection_through_a_deep_trough(susceptible):
    def slopes(_, logs):  # on logarithms, so that no trough is too deep
        s, e, i = np.exp(logs)
        return [MU / s - BETA * i - MU, BETA * s * i / e - SIGMA - MU, SIGMA * e / i - GAMMA - MU]

    start = np.log([susceptible, 1e-4, 1e-4])
    logs = solve_ivp(slopes, (0, 60 * 365.25), start, method="LSODA", rtol=1e-11, atol=1e-11).y
    run = base(epiloom.load("endemic_seir"), params={"first_susceptible": susceptible}, threads=1)
    assert run.prevalence.values[-1] == pytest.approx(np.exp(logs[2, -1]), rel=SMALL_CELL)
