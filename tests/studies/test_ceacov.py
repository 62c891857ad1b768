"""CEACOV against Reddy et al. (2021), and against an independent implementation of the same model.

`published.csv` holds the paper's `value`, that implementation's `reference_expected`, and the `binomial_mean`
and `binomial_sd` of its 400 random runs. The tolerances are those that come with the table: the paper's
values are single random runs of a million people, so its bands are the wider ones.
"""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import epiloom

AGES = {"<20": "0_19", "20-59": "20_59", "60+": "60_plus"}
KEEP = ["infections", "deaths", "peak_ward", "peak_icu", "wards", "intensive", "vaccine", "cost", "daly"]
#: Percent, against the independent implementation.
CLOSE = {"infections": 2, "deaths": 4, "yll": 4, "cost_total": 1.5}
#: Percent, against the paper, in the order of CLOSE.
BANDS = {
    "Table 1, none": (2, 5, 5, 3),
    "Table 1, reference": (5, 10, 12, 3),
    "Re 1.8": (2, 12, 12, 5),
    "Re 1.4": (5, 20, 25, 5),
    "two waves, none": (2, 8, 8, 5),
    "two waves": (18, 30, 35, 8),
    "Re 1.1": (20, 50, 50, 25),
}


@pytest.fixture(scope="module")
def ceacov():
    return epiloom.load("ceacov")


def run(ceacov, scenarios=None, **options):
    """Every test keeps the same names, so that each engine is compiled once."""
    return ceacov.run(scenarios, keep=[*KEEP, "infection", "jab", "Dead"], **{"threads": 1, **options})


def outcomes(results, scale=1):
    """The table's outcomes, by scenario and run."""
    end = results.isel(time=-1, drop=True)
    wards, intensive = (end[line].sum(end[line].dims[2:]) for line in ("wards", "intensive"))
    found = {
        "infections": end.infections,
        "deaths": end.deaths,
        "yll": end.daly,
        "cost_total": end.cost,
        "cost_ward": wards,
        "cost_icu": intensive,
        "cost_vaccine": end.vaccine,
        "ward_days": wards / 154.31,
        "icu_days": intensive / 1750.97,
        "ward_peak": end.peak_ward,
        "icu_peak": end.peak_icu,
    }
    infected = results.infection.sum(["time", "vax", "path"])
    for label, suffix in AGES.items():
        found[f"infections_{suffix}"] = scale * infected.sel(age=label, drop=True)
        found[f"deaths_{suffix}"] = scale * end.Dead.sel(age=label, drop=True)
    return xr.Dataset(found)


@pytest.fixture(scope="module")
def ours(ceacov):
    return outcomes(run(ceacov)).isel(run=0, drop=True).to_dataframe()


@pytest.fixture(scope="module")
def ranking(ceacov):
    return ceacov.cea(threads=1)


def scenario_of(row):
    pace = f"{row.pace_per_day // 1000}k"
    if row.table == "S1" or row.panel == "base_case":
        return "reference" if row.supply_pct else "none"
    if row.table == "S3":
        return {
            "onward_transmission": "onward_cut",
            "care_cost": "care_half" if row.ward_usd_day < 154 else "care_double",
            "costs_counted": "icu_free" if row.ward_usd_day else "doses_only",
            "rollout_start": f"rollout_{row.rollout_start_day}",
            "wave_start": row.epidemic.replace("day", ""),
        }[row.panel]
    both = f"{row.supply_pct}_{pace}"
    if row.table == "S2":
        panel, programme = {"Re1.1": "slow", "Re1.8": "rapid"}[row.epidemic], both
    else:
        panel, programme = {"pace": ("pace", pace), "supply_and_pace": ("both", both)}.get(
            row.panel, ("supply", row.supply_pct)
        )
        panel = f"waves_{panel}" if row.epidemic == "two_wave" else panel
    return f"{panel}_{programme if row.supply_pct else 'none'}"


@pytest.fixture(scope="module")
def published(shared):
    table = pd.read_csv(shared / "studies/ceacov/published.csv")
    return table.assign(scenario=[scenario_of(row) for row in table.itertuples()])


def misses(rows, found, column, percent):
    """The rows that lie outside their tolerance, by name, with their error in percent."""
    errors = [(row, 100 * (found(row) / float(getattr(row, column)) - 1)) for row in rows.itertuples()]
    return {(row.scenario, row.outcome): error for row, error in errors if not abs(error) <= percent(row)}


def test_the_spec_loads_without_warnings(ceacov):
    assert ceacov.warnings == ()


def test_headline_figures_of_table_1(ours, ranking):
    paper = {
        "none": (21_012_100, 89_300, 1_558_700, 1_766_856_200),
        "reference": (10_585_100, 14_700, 259_600, 1_338_803_500),
    }
    for scenario, values in paper.items():
        for outcome, value, band in zip(CLOSE, values, BANDS[f"Table 1, {scenario}"], strict=True):
            assert ours.loc[scenario, outcome] == pytest.approx(value, rel=band / 100)
    assert round(ours.cost_vaccine["reference"], -2) == 583_206_900
    assert list(ranking.status[["reference", "none"]]) == ["cheapest", "dominated"]


def test_every_scenario_of_the_paper_is_in_the_spec(ceacov, published):
    comparators = {ceacov.spec.scenarios[name].against for name in published.scenario} - {None}
    assert set(published.scenario) | comparators == set(ceacov.scenarios)


def test_tables_1_2_and_4_agree_with_the_independent_implementation(ours, published):
    rows = published[published.outcome.isin(CLOSE)]
    assert len(rows) == 4 * (2 + 10 + 28)
    found = lambda row: ours.loc[row.scenario, row.outcome]  # noqa: E731
    assert misses(rows, found, "reference_expected", lambda row: CLOSE[row.outcome]) == {}


def band_of(row):
    if row.epidemic == "Re1.4" and not row.supply_pct:
        group = "Table 1, none"
    elif row.table == "S1":
        group = "Table 1, reference"
    elif row.epidemic == "two_wave":
        group = "two waves" if row.supply_pct else "two waves, none"
    else:
        group = row.epidemic.replace("Re", "Re ")
    return BANDS[group][list(CLOSE).index(row.outcome)]


def test_tables_1_2_and_4_are_within_their_bands_of_the_paper(ours, published):
    rows = published[published.outcome.isin(CLOSE)]
    assert misses(rows, lambda row: ours.loc[row.scenario, row.outcome], "value", band_of) == {}


def test_the_other_rows_of_table_1(ours, published):
    bands = {f"infections_{age}": 5 for age in AGES.values()} | {"deaths_20_59": 15, "deaths_60_plus": 15}
    bands |= dict.fromkeys(["ward_days", "icu_days", "cost_ward", "cost_icu"], 5)
    rows = published[published.outcome.isin(bands)]
    assert len(rows) == 2 * len(bands)
    found = lambda row: ours.loc[row.scenario, row.outcome]  # noqa: E731
    assert misses(rows, found, "value", lambda row: bands[row.outcome]) == {}


def averted(ceacov, ours, row):
    saved = ours.loc[ceacov.spec.scenarios[row.scenario].against] - ours.loc[row.scenario]
    return {
        "infections_averted": saved.infections,
        "deaths_averted": saved.deaths,
        "yls": saved.yll,
        "cost_change": -saved.cost_total,
    }[row.outcome]


def test_table_3_is_within_its_bands_of_the_paper(ceacov, ours, published):
    bands = {"infections_averted": 8, "deaths_averted": 8, "yls": 10}
    rows = published[published.outcome.isin(bands)]
    assert len(rows) == 30
    assert misses(rows, lambda row: averted(ceacov, ours, row), "value", lambda row: bands[row.outcome]) == {}
    for row in published[published.outcome == "cost_change"].itertuples():
        assert averted(ceacov, ours, row) == pytest.approx(float(row.value), abs=60e6), row.scenario


def test_every_count_and_cost_is_within_the_noise_of_the_paper(ceacov, ours, published):
    rows = published[(published.binomial_sd > 0) & ~published.outcome.str.startswith("pct_")]
    assert len(rows) > 200
    for row in rows.itertuples():
        found = averted(ceacov, ours, row) if row.table == "S3" else ours.loc[row.scenario, row.outcome]
        assert abs(found - float(row.value)) <= 3.5 * row.binomial_sd, (row.scenario, row.outcome)


def verdict(ranking, row):
    """In the paper's words. Tables 1 and 3 compare with no vaccination, and the others rank a panel."""
    status = ranking.status[row.scenario]
    if status == "cheapest":
        return "Cost-saving" if row.table in ("S1", "S3") and is_healthier(ranking, row) else "Cheapest"
    return "ICER" if status == "frontier" else "Dominated"


def is_healthier(ranking, row):
    return ranking.daly[row.scenario] < ranking.daly[ranking.against[row.scenario]]


def test_the_41_stable_verdicts(ranking, published):
    rows = published[(published.outcome == "icer") & (published.share_same_verdict >= 0.9)]
    assert len(rows) == 41
    for row in rows.itertuples():
        expected = "ICER" if row.value[0].isdigit() else row.value
        if row.panel == "footnote_b":
            # The panel without its 80% programme.
            panel = ranking[ranking.against == ranking.against[row.scenario]]
            panel = panel[~panel.index.str.endswith("_80")]
            assert verdict(epiloom.frontier(panel.cost, -panel.daly), row) == expected
        else:
            assert verdict(ranking, row) == expected, row.scenario


def test_a_million_whole_people_give_table_1_and_its_spread(ceacov, published):
    # With 400 runs, as the table has, a ratio of two SDs has a standard error of 5%.
    options = {"engine": "stochastic", "params": {"population": 1e6}, "seed": 1}
    parts = (
        outcomes(run(ceacov, name, runs=400, **options), scale=58.775021) for name in ("none", "reference")
    )
    found = xr.concat(list(parts), "scenario")
    rows = published[(published.table == "S1") & published.outcome.isin(CLOSE)]
    assert len(rows) == 8
    runs = lambda row: found[row.outcome].sel(scenario=row.scenario).values  # noqa: E731
    assert misses(rows, lambda row: runs(row).mean(), "binomial_mean", lambda row: CLOSE[row.outcome]) == {}
    assert misses(rows, lambda row: runs(row).std(ddof=1), "binomial_sd", lambda row: 25) == {}


def test_one_seed_gives_the_same_bits_whatever_the_threads_and_other_runs(ceacov):
    options = {"engine": "stochastic", "params": {"population": 1e6}, "seed": 7}
    whole = run(ceacov, ["none", "reference"], runs=21, **options)
    assert len(np.unique(whole.infections.isel(time=-1))) == 42
    assert run(ceacov, ["none", "reference"], runs=21, threads=2, **options).equals(whole)
    for runs in (1, 10):
        alone = run(ceacov, "reference", runs=runs, **options)
        assert alone.equals(whole.sel(scenario=["reference"]).isel(run=slice(runs)))


def test_results_are_national_whatever_the_number_simulated(ceacov, ours):
    small = outcomes(run(ceacov, ["none", "reference"], params={"population": 1e6}), scale=58.775021)
    small = small.isel(run=0, drop=True).to_dataframe()
    np.testing.assert_allclose(small, ours.loc[small.index], rtol=1e-9)  # rounding only


def test_the_rollout_starts_with_the_old_and_ends_with_the_supply(ceacov):
    doses = run(ceacov, "reference").jab.squeeze(drop=True)
    size = 58_775_021 * np.array([0.36681040, 0.54292588, 0.09026372])
    np.testing.assert_allclose(doses.sum("time"), 0.67 * size, rtol=1e-9)
    # Row 15 holds the doses that take effect on day 14.
    np.testing.assert_allclose(doses.sel(time=[14, 15, 100, 200]) / 150_000, np.eye(4)[:, :0:-1], atol=1e-9)


def breakthrough(ceacov, **params):
    infected = run(ceacov, "reference", params=params).infection.squeeze(drop=True).sum("time")
    return (infected / infected.sum("path")).sel(vax="failed").transpose("age", "path")


def test_breakthrough_paths_follow_from_the_efficacies(ceacov):
    # The supplement's equations 5 to 8 for the ages of 60 and over, worked out to six places.
    expected = [0.336836, 0.647947, 0.003169, 0.012047]
    np.testing.assert_allclose(breakthrough(ceacov).sel(age="60+"), expected, atol=1e-6)


@pytest.mark.parametrize("efficacy", [0.0, 0.9])
def test_a_vaccine_that_only_stops_infection_leaves_the_paths_alone(ceacov, efficacy):
    found = breakthrough(ceacov, efficacy=efficacy, efficacy_symptoms=0, efficacy_severe=0)
    np.testing.assert_allclose(found.sel(age="60+"), [0.171045, 0.763740, 0.013583, 0.051632], rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "values", "outcome", "sign"),
    [
        ("supply", [0.2, 0.4, 0.67], "deaths", -1),
        ("pace", [150e3, 200e3, 300e3], "deaths", -1),
        ("dose_cost", [10, 25, 75], "cost", 1),
        ("efficacy", [0.2, 0.5, 0.75, 1], "infections", -1),
        ("Re", [1.1, 1.4, 1.8], "deaths", 1),
        ("prior_immunity", [0.1, 0.3, 0.5], "deaths", -1),
    ],
)
def test_each_axis_of_figures_4_to_9_can_be_swept(ceacov, name, values, outcome, sign):
    ends = run(ceacov, "reference", params={name: values})[outcome].isel(scenario=0, time=-1)
    assert (sign * np.diff(ends) > 0).all()
