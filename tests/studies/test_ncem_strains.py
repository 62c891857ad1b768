"""NCEM v4 to v7. Their inputs were withheld, so these check structure and behaviour alone."""

from functools import cache

import numpy as np
import pytest

import epiloom
from epiloom.compiler.syntax.loader import bundled_specs

pytestmark = pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")

#: When NICD's reported admissions peaked in each strain's wave, as a centred mean over 15 days.
PEAKS = {"beta": "2021-01-20", "delta": "2021-07-16", "omicron": "2021-12-24"}


@cache
def load(version, data=None):
    return epiloom.loads(
        f"""extends "ncem_v{version}"
output unexplained = sum(N + D) - total(sum(seeding))
output stock = total(supply * deliveries) - total(dosing)
output left_S = sum(S) + total(sum(infection) + sum(jab_naive))
""",
        data,
    )


@cache
def run(version, engine="ode", data=None):
    return load(version, data).run(engine=engine).isel(run=0).swap_dims(time="date")


@pytest.fixture(params=["v4", "v5", "v7", "v7 stochastic", "v7 real"])
def results(request):
    version, _, kind = request.param[1:].partition(" ")
    if kind == "real":
        return run(7, data=request.getfixturevalue("shared") / "studies/ncem/data")
    return run(int(version), kind) if kind else run(int(version))


def test_people_are_conserved_apart_from_imports(results):
    # Statistics South Africa's total, of which the table has 63 rounded parts.
    assert abs(results.unexplained[0, 0] - 58_775_021) < 63 / 2
    np.testing.assert_allclose(results.unexplained, results.unexplained[0, 0], rtol=1e-10)
    np.testing.assert_allclose(results.left_S, results.left_S[0, 0], rtol=1e-10)


def test_each_strain_takes_over_in_its_turn(results):
    daily = results.infections_by_strain.sel(scenario="vaccination").diff("date")
    leader = daily.idxmax("strain").sel(date=slice("2022-03-01")).values
    assert [leader[0], *leader[1:][leader[1:] != leader[:-1]]] == list(daily.strain.values)
    admissions = results.admissions.sel(scenario="vaccination").diff("date")
    for strain in daily.strain.values[1:]:
        peak = admissions.where(daily.idxmax("strain") == strain).idxmax("date").values
        # A month keeps a wave in its season.
        assert abs(peak - np.datetime64(PEAKS[strain])) <= np.timedelta64(31, "D")
        assert 0.1 < daily.sel(strain=strain).sum() / 58.8e6 < 0.7


def test_vaccination_lowers_deaths_and_never_overdraws_a_province(results):
    deaths = results.deaths.isel(date=-1)
    assert deaths.sel(scenario="vaccination") < deaths.sel(scenario="none")
    assert results.stock.min() >= 0
    assert results.doses_given.sel(scenario="none").max() == 0
    assert results.doses_given.sel(scenario="vaccination").max() > 20e6


def test_without_deltas_seeding_v5_equals_v4():
    no_window = "{wild: 2020-10-01, beta: 2020-12-30, delta: 2021-04-01}"
    results = load(5).run(params={"seed_to": no_window})
    assert results.infections_by_strain.sel(strain="delta").max() == 0
    for output in ("infections", "admissions", "deaths", "doses_given"):
        # Both stop at the same dates and empty cells add nothing, so only rounding differs.
        np.testing.assert_allclose(results[output][:, 0], run(4)[output], rtol=1e-9)


def test_v5_takes_at_most_15_lines():
    assert len(bundled_specs()["ncem_v5"].read_text().splitlines()) <= 15


def test_the_stand_in_deliveries_come_to_edokas_totals():
    delivered = run(7).doses_delivered.sel(scenario="vaccination", date=["2021-11-21", "2023-02-01"])
    # The rates are round figures.
    np.testing.assert_allclose(delivered, [24_886_437, 38_418_222], rtol=2e-3)


def test_v7_goes_from_transmission_to_an_icer():
    end = run(7).isel(date=-1).sum(["province", "age", "subpop", "strain"])
    np.testing.assert_allclose(end.programme, 21.85 * end.doses_given, rtol=1e-6)
    window = run(7).sel(date=slice("2021-02-01", None))
    bed_days = np.array([end.ward_care / (0.95 * 207.58 + 0.05 * 491.89), end.icu_care / 1429.12])
    # The trapezium rule on daily rows.
    expected = window.beds_in_use.integrate("time")
    np.testing.assert_allclose(bed_days.sum(axis=0), expected, rtol=1e-4)
    np.testing.assert_allclose([end.ward_yld, end.icu_yld], bed_days * [[0.13], [0.66]] / 365.25, rtol=1e-6)
    years_each = end.hospital_yll / (end.hospital_deaths - window.hospital_deaths.isel(date=0))
    assert ((years_each > 10) & (years_each < 28)).all()
    icer = -end.cost.diff("scenario") / end.daly.diff("scenario")
    assert icer > 0
    assert load(7).cea().icer["vaccination"] == pytest.approx(icer.item())


@pytest.mark.filterwarnings("ignore:.*stand-ins")
def test_deaths_averted_are_of_the_period_that_is_costed(shared):
    model = epiloom.load("ncem_v7", data=shared / "studies" / "ncem" / "data")
    averted = model.appraise(params={"period": "first"}).differences["value"]["vaccination"]
    # The outside check gives four figures. The whole run has 25,153.
    assert averted["hospital_deaths_averted"] == pytest.approx(13_330, abs=5)
