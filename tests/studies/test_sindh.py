"""Pearson et al. 2021. "The reference" is an independent implementation of the authors' model."""

import numpy as np
import pandas as pd
import pytest

import epiloom
from epiloom.runtime.simulation.request import stand_ins

# Deaths and DALYs averted (thousands) and dollars per DALY averted, from the reference.
SCENARIOS = {
    "adults": (6.40, 55.9, 52),
    "five_years": (40.78, 345.3, 247),
    "ten_years": (67.12, 561.4, 481),
    "slow": (32.57, 154.2, 247),
    "fast": (20.11, 181.5, 570),
    "short_immunity": (11.87, 81.9, -63),
    "lasting_vaccine": (18.48, 126.9, -424),
    "one_dose": (12.90, 105.2, -449),
    "efficacy_30": (5.02, 33.7, 1080),
    "efficacy_90": (12.22, 85.4, -156),
    "disease_vaccine": (9.09, 60.2, 236),
    "leaky_vaccine": (8.19, 55.0, 329),
    "price_10": (10.15, 70.1, 1782),
    "undiscounted": (10.15, 96.9, 21),
    "comorbid": (10.15, 54.9, 37),
    "societal": (10.15, 70.1, -286),
}
ALIVE = ["S", "V", "E", "Ip", "Is", "Ia", "R", "RV"]
ENDS = ["cases", "deaths", "cost", "daly"]
KEPT = [*ENDS, *ALIVE, "birth", "background"]


@pytest.fixture(scope="module")
def real(shared):
    return epiloom.load("sindh", data=shared / "studies/sindh/data")


@pytest.fixture(scope="module")
def every_scenario(real):
    return run(real, keep=ENDS)


def run(model, scenarios=None, **options):
    return model.run(scenarios, threads=1, **options).isel(run=0)


def averted(results, scenario="base", against="none"):
    """Deaths and DALYs averted, and the ICER."""
    end = results.isel(time=-1)
    saved = {name: float(end[name].sel(scenario=against) - end[name].sel(scenario=scenario)) for name in ENDS}
    return saved["deaths"], saved["daly"], -saved["cost"] / saved["daly"]


def head_count(results, names):
    return sum(results[name].sum({"age", "origin"} & set(results[name].dims)) for name in names)


@pytest.mark.parametrize("engine", ["discrete", "ode"])
def test_base_case_is_the_published_one(real, every_scenario, engine):
    results = (
        every_scenario if engine == "discrete" else run(real, ["none", "base"], engine=engine, keep=ENDS)
    )
    deaths, dalys, icer = averted(results)
    # The paper's posterior is not public, and its stays can only be approximated by an ODE: hence 3%.
    assert deaths == pytest.approx(10_100, rel=0.03)
    assert dalys == pytest.approx(70_100, rel=0.03)
    assert icer == pytest.approx(27.9, abs=30)  # 3% of the cost of illness moves it by 28 dollars
    unvaccinated = results.sel(scenario="none").isel(time=-1)
    # Close enough to notice missing school holidays, which add 6%.
    assert unvaccinated.cases == pytest.approx(39_738_056, rel=0.02)
    assert unvaccinated.deaths == pytest.approx(169_866, rel=0.02)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_other_scenarios_are_the_references(real, every_scenario, scenario):
    deaths, dalys, icer = averted(every_scenario, scenario, real.spec.scenarios[scenario].against)
    expected = SCENARIOS[scenario]
    # The step is the reference's, so only its printed rounding (0.15% at most) and the discounting of
    # 365 days as 365 / 365.25 of a year set them apart.
    assert (deaths / 1000, dalys / 1000) == pytest.approx(expected[:2], rel=0.003)
    assert icer == pytest.approx(expected[2], abs=1)


def test_each_years_cases_and_deaths_are_the_references(shared, every_scenario):
    expected = pd.read_csv(shared / "studies/sindh/yearly.csv")
    for scenario in ("none", "base"):
        yearly = every_scenario.sel(scenario=scenario, time=457 + 365 * np.arange(11)).diff("time")
        for name in ("cases", "deaths"):
            # Here R to RV reads R at the step's start; the reference reads it after that step's waning.
            np.testing.assert_allclose(yearly[name], expected[f"{name}_{scenario}"], rtol=1e-4)


def test_the_authors_tables_leave_no_stand_in_and_no_warning(real):
    assert stand_ins(real.spec) == {}
    assert real.warnings == ()


@pytest.mark.parametrize("engine", ["discrete", "stochastic"])
def test_it_runs_on_stand_ins_says_so_and_conserves_people(engine):
    with pytest.warns(epiloom.EpiloomWarning, match="stand-ins.*`C_home`.*`m_school`"):
        results = run(epiloom.load("sindh"), ["none", "base"], engine=engine, keep=KEPT)
    change = (head_count(results, ["birth"]) - head_count(results, ["background"])).cumsum("time")
    np.testing.assert_allclose(head_count(results, ALIVE), 50_588_073 + change, rtol=1e-10)  # rounding alone
    # The reference's final population, which contacts do not affect. On whole people its sd is 0.01%.
    np.testing.assert_allclose(head_count(results, ALIVE)[:, -1], 61_963_209, rtol=5e-4)
    # Stand-ins promise only the right order of magnitude.
    assert 5_000 < averted(results)[0] < 20_000


def test_unit_costs_are_built_from_their_ingredients():
    found = run(epiloom.load("sindh_costs")).isel(scenario=0, time=0)
    totals = [*found.unit_cost.values, *found.protection.values, found.hygiene.item()]
    # The reference's sums of the same printed ingredients, to three decimals.
    recomputed = [2.531, 2.350, 26.991, 12.470, 33.325, 221.798, 64.520, 2.616, 14.319, 9.289]
    np.testing.assert_allclose(totals, recomputed, atol=5e-4)
