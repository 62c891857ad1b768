import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiloom

pytestmark = pytest.mark.filterwarnings("error")

# Net benefit of `new` is wtp * gain - price, which is normal.
LINEAR = """
currency USD
param gain = 2 ~ normal(sd = 0.5)
param price = 150 USD ~ normal(sd = 30 USD)
param idle = 1 ~ normal(sd = 1)
param treated = 0
cost drug: treated * price
cost other: 1000 USD * idle
qaly health: treated * gain * 1 year * 1 person
scenario old
scenario new: treated = 1
"""
DECAY = """
time 0 to 10 days
step 1 day
state A, B
param hazard = 0.1 / day ~ uniform(low = 0.05 / day, high = 0.15 / day)
init A = 100 people
flow leave: A -> B rate hazard
output left = A
"""


def normal_loss(mean, sd):
    """What choosing by the mean forgoes, where net benefit is normal."""
    z = abs(mean) / sd
    return sd * (stats.norm.pdf(z) - z * stats.norm.sf(z))


def drawn(text, draws=4000, **options):
    return epiloom.loads(text + '\noutput one = 1\naccept W201 "only the draws matter"').psa(draws, **options)


def test_a_linear_normal_model_matches_its_closed_forms():
    result = epiloom.loads(LINEAR).psa(40_000, seed=1)
    for wtp in (50, 80, 120):
        mean, sd = 2 * wtp - 150, np.hypot(0.5 * wtp, 30)
        # Four Monte Carlo errors, each of which is itself checked to be small.
        assert result.ceac_error(wtp)["new"] < 0.003 and result.evpi_error(wtp) < 0.003 * sd
        assert abs(result.ceac(wtp)["new"] - stats.norm.cdf(mean / sd)) < 4 * result.ceac_error(wtp)["new"]
        assert abs(result.evpi(wtp) - normal_loss(mean, sd)) < 4 * result.evpi_error(wtp)
    partial = result.evppi(80)
    for name, sd in (("gain", 40), ("price", 30)):
        assert abs(partial.at[name, "evppi"] - normal_loss(10, sd)) < 4 * partial.at[name, "error"] < 0.6
    assert partial.at["idle", "evppi"] == 0
    assert result.ceac([50, 80]).shape == (2, 2) and list(result.evpi([50, 80]).index) == [50, 80]
    row = result.intervals(wtp=80).loc["new", "net_benefit"]
    for name, expected in (("median", 10), ("low", 10 - 1.96 * 50), ("high", 10 + 1.96 * 50)):
        assert abs(row[name] - expected) < 4 * row[f"{name}_error"] < 4


@pytest.mark.parametrize(
    ("declaration", "mean", "sd"),
    [
        ("3 weeks ~ normal(sd = 7 days)", 3, 1),
        ("3 weeks ~ lognormal(sd = 1 week)", 3, 1),
        ("3 weeks ~ lognormal(meanlog = 1, sdlog = 0.2)", np.exp(1.02), np.exp(1.02) * np.expm1(0.04) ** 0.5),
        ("3 weeks ~ gamma(sd = 20% * x)", 3, 0.6),
        ("3 weeks ~ gamma(shape = 4, scale = 1 week)", 4, 2),
        ("30% ~ beta(sd = 10%)", 0.3, 0.1),
        ("30% ~ beta(a = 2, b = 2)", 0.5, 0.05**0.5),
        ("1 ~ uniform(low = 0, high = 6)", 3, 3**0.5),
        ("1 ~ triangular(low = 0, mode = 0, high = 6)", 2, 2**0.5),
        ("2 ~ exponential()", 2, 2),
        ("1 ~ halfnormal(sd = 1)", (2 / np.pi) ** 0.5, (1 - 2 / np.pi) ** 0.5),
        ("0 ~ normal(sd = 1, low = 0)", (2 / np.pi) ** 0.5, (1 - 2 / np.pi) ** 0.5),
    ],
)
def test_each_distribution_has_its_mean_and_spread(declaration, mean, sd):
    x = drawn(f'param x = {declaration}\naccept W256 "some are off centre on purpose"', 20_000).params["x"]
    # Four standard errors. That of the sd is largest for the exponential: 1%.
    assert abs(x.mean() - mean) < 4 * sd / 20_000**0.5
    assert x.std() == pytest.approx(sd, rel=0.04)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("param x = 50% ~ beta(sd = 60%)", "<spec>:1:17: error.E750.*below 0.5"),
        ("param x = -1 ~ gamma(sd = 1)", "<spec>:1:16: error.E750.*above 0"),
        ("param x = 1 ~ uniform(low = 2, high = 1)", "<spec>:1:15: error.E751"),
        ("strata a = p, q\nparam x by a = [1, 1] ~ normal(sd = [1, -1])", r"<spec>:2:.*`x\[q\]`"),
        ("param x = 1 ~ normal(sd = y)\nparam y = 1 ~ normal(sd = x)", "error.E752"),
        ("param x = 1", "<spec>:1:1: error.E250"),
    ],
)
def test_impossible_draws_are_located(text, words):
    with pytest.raises(epiloom.EpiloomError, match=words):
        drawn(text)


def test_a_params_draws_owe_nothing_to_the_others():
    alone = drawn("param x = 1 ~ normal(sd = 1)", 50).params["x"]
    both = "param a = 1 ~ normal(sd = 1)\nparam x = 1 ~ normal(sd = 1)\noutput y = a + x"
    assert alone.equals(drawn(both, 100).params["x"][:50])
    assert alone.equals(drawn(both, 50, params={"a": 3}).params["x"])
    assert not np.isin(alone, drawn(both, 50, seed=1).params).any()
    assert not np.isin(alone, drawn(both, 50).params["a"]).any()


def test_cells_are_independent_and_keep_their_labels():
    text = "strata a = p, q\nstrata b = u, v\nparam x by b, a = [[1, 2], [3, 4]] ~ normal(sd = 0.01)"
    text += "\noutput picked = x[a = q, b = u]"
    result = drawn(text)
    assert result.params.mean().round().to_dict() == {"x[u, p]": 1, "x[u, q]": 2, "x[v, p]": 3, "x[v, q]": 4}
    assert np.abs(result.params.corr() - np.eye(4)).max().max() < 4 / 4000**0.5  # four standard errors
    assert result.output("picked")["base"].equals(result.params["x[u, q]"])
    partly = drawn(text, params={"x[u, p]": 9}).params
    assert (partly["x[u, p]"] == 9).all() and partly["x[v, q]"].equals(result.params["x[v, q]"])


def test_overrides_and_dependent_params():
    result = drawn(
        """
param b = 2 * a ~ normal(sd = 1)
param a = 10 ~ normal(sd = 3)
output seen = b
scenario plain
scenario same
scenario fixed: b = 5
scenario doubled: b = 2 * b
scenario moved: a = 100
accept W263 "the overrides are what is tested"
"""
    )
    seen, noise = result.output("seen"), result.params["b"] - 2 * result.params["a"]
    assert noise.std() == pytest.approx(1, rel=0.05)  # four standard errors
    assert seen["plain"].equals(seen["same"]) and (seen["fixed"] == 5).all()
    assert seen["doubled"].equals(2 * seen["plain"])
    np.testing.assert_allclose(seen["moved"], 200 + noise, rtol=1e-12)


def test_setting_a_param_replaces_its_distribution():
    with pytest.warns(epiloom.EpiloomWarning, match="W251"):
        result = drawn("param x = 1 ~ normal(sd = 1)\noutput seen = x", params={"x": 7})
    assert (result.output("seen")["base"] == 7).all()


def test_draws_can_be_run_again_and_costs_chosen():
    model = epiloom.loads(LINEAR)
    result = model.psa(20)
    np.testing.assert_allclose(model.run(params=result.params).cost[:, :, -1].T, result.cost, rtol=1e-13)
    assert model.psa(20, costs="drug").cost["new"].equals(result.params["price"])


def test_scenarios_compete_only_with_those_that_share_their_comparator():
    more = "scenario rich_old: idle = -50\nscenario rich_new from rich_old against rich_old: treated = 1"
    more += '\naccept W263 "the rich are sure of their costs"'
    result, pair = (epiloom.loads(text).psa(200) for text in (LINEAR + more, LINEAR))
    chances = result.ceac([80])
    assert chances.at[80, "new"] == chances.at[80, "rich_new"] == pair.ceac(80)["new"]
    assert result.intervals().at[("rich_new", "incremental_cost"), "against"] == "rich_old"
    with pytest.warns(epiloom.EpiloomWarning, match="2 separate decisions"):
        assert result.evpi(80) == pair.evpi(80)


def test_bands_of_a_spec_without_costs():
    result = epiloom.loads(DECAY).psa(4000, engine="discrete", threads=1)
    bands = result.bands()["left"].sel(scenario="base")
    for name, hazard in (("low", 0.1475), ("median", 0.1), ("high", 0.0525)):
        # The median's hazard has a standard error of 0.0008, or 0.8% after ten days; the tails' are less.
        np.testing.assert_allclose(
            bands.sel(statistic=name), 100 * np.exp(-hazard * np.arange(11)), rtol=0.03
        )
    with pytest.raises(epiloom.SpecError, match="needs costs and health"):
        result.ceac(1)


@pytest.mark.parametrize("engine", ["stochastic", "exact"])
def test_chance_is_kept_apart_from_the_params(engine):
    model = epiloom.loads(DECAY)
    result = model.psa(2000, engine=engine, runs=8, threads=1)
    # The chance of staying is exp(-10 h), and given h the number left is binomial.
    first, second = np.exp(-0.5) - np.exp(-1.5), (np.exp(-1) - np.exp(-3)) / 2
    row = result.chance().loc["base", "left"]
    # Four standard errors: about 1.2% and 0.6% each.
    assert row["params_sd"] == pytest.approx(100 * (second - first**2) ** 0.5, rel=0.05)
    assert row["chance_sd"] == pytest.approx((100 * (first - second)) ** 0.5, rel=0.025)
    np.testing.assert_allclose(result.curves["left"][0, :, -1], result.output("left")["base"], rtol=1e-12)
    with pytest.warns(epiloom.EpiloomWarning, match="one run for each draw"):
        model.psa(10, engine=engine, runs=1, threads=1)
    with pytest.warns(epiloom.EpiloomWarning, match="chance is still"):
        model.psa(50, engine=engine, runs=2, threads=1, params={"hazard": np.linspace(0.1, 0.101, 50)})


def test_dates_are_drawn_as_dates():
    text = "param start = 2021-04-01 ~ uniform(low = 2021-03-01, high = 2021-03-31)"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", epiloom.EpiloomWarning)
        starts = drawn(text, 50).params["start"]
    assert starts.between(pd.Timestamp("2021-03-01"), pd.Timestamp("2021-03-31")).all() and starts.is_unique


def test_a_param_that_only_a_scenario_makes_uncertain_has_its_value_of_information():
    result = epiloom.loads(
        """
currency USD
param doses = 0
param bill = doses * 10 USD ~ normal(sd = 0.2 * bill)
param idle = 1 ~ normal(sd = 1)
cost vaccine: bill
qaly health: doses * people * years
output other = idle
scenario none
scenario campaign: doses = 100
"""
    ).psa(2000)
    found = result.evppi(10).loc["bill"]
    # Net benefit is normal about 0 with an sd of 200, and the mean of its positive part is sd / sqrt(2 pi).
    assert abs(found["evppi"] - 200 / np.sqrt(2 * np.pi)) < 4 * found["error"] < 15


def test_a_drawn_horizon_has_results_but_no_bands():
    model = epiloom.loads(
        "time 0 to last\nparam last = 5 days ~ uniform(low = 2 days, high = 9 days)\noutput elapsed = t"
    )
    result = model.psa(4, threads=1)
    np.testing.assert_allclose(result.output("elapsed")["base"], result.params["last"])
    assert "4 draws" in model.report(draws=4, threads=1)
    with pytest.raises(epiloom.EpiloomError, match="`last` gives each draw its own times"):
        model.psa(4, curves=True)
