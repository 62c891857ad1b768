import numpy as np
import pytest

import epiloom

pytestmark = pytest.mark.filterwarnings("error")

SPEC = """
time 0 to 4 years
step 0.25 years
currency USD
state Well, Dosed
param on_offer = 0
init Well = 100 people
flow campaign: Well -> Dosed count on_offer * 10 people at 2 years
output undosed = Well
cost upkeep: 1000 USD / year
cost licence: on_offer * 50 USD at 1 year every 1 year
cost doses: 7 USD on campaign
qaly health: on_offer * 1 year * 1 person
evaluate from 1 year to 3.5 years
discount cost 10%
scenario none
scenario offer: on_offer = 1
"""


@pytest.mark.parametrize("engine", ["ode", "discrete"])
def test_the_budget_is_undiscounted_and_each_payment_falls_in_its_year(engine):
    result = epiloom.loads(SPEC).appraise(engine=engine, threads=1)
    expected = [[1000, 50, 0, 1050, 50], [1000, 50, 70, 1120, 120], [500, 50, 0, 550, 50]]
    np.testing.assert_allclose(result.years.loc["offer"], expected, atol=1e-3)  # the solver's 1e-6 of 1000
    assert result.lines.at["offer", "licence"] == pytest.approx(50 * (1 + 1 / 1.1 + 1 / 1.21))
    assert result.lines.at["offer", "doses"] == pytest.approx(70 / 1.1)
    assert result.differences.at[("offer", "undosed_averted"), "value"] == pytest.approx(10)


def test_net_benefit_and_perspective():
    model = epiloom.loads(
        """
currency USD
param price = 0 USD
param burden = 10
cost drug: price
cost travel: 2 * price
daly illness: burden * 1 year * 1 person
scenario none
scenario drug: price = 100 USD, burden = 6
"""
    )
    benefit = model.appraise().net_benefit([50, 100]).loc["none"]
    assert benefit.to_numpy().tolist() == [[0, True], [-100, False], [0, False], [100, True]]
    narrow = model.appraise(costs="drug")
    assert narrow.table.at["drug", "icer"] == 25 and list(narrow.lines.columns) == ["drug"]
    assert narrow.differences["value"].to_dict() == {
        ("drug", "incremental_cost"): 100,
        ("drug", "daly_averted"): 4,
    }
    assert narrow.table.equals(model.cea(costs="drug"))


def test_each_scenario_has_an_icer_against_its_own_comparator():
    model = epiloom.loads(
        """
currency USD
param price = 0 USD
param gain = 0
cost drug: price
qaly health: gain * 1 year * 1 person
scenario none
scenario dear against none: price = 100 USD, gain = 2
scenario cheap against none: price = 10 USD, gain = 5
scenario healthy_none: gain = 50
scenario healthy against healthy_none: price = 30 USD, gain = 51
"""
    )
    result = model.appraise()
    assert result.table.at["dear", "status"] == "dominated"
    assert result.pairs["icer"].to_dict() == {"dear": 50, "cheap": 2, "healthy": 30}
    with pytest.warns(
        epiloom.EpiloomWarning, match="does not compare `none` with `healthy_none` and `healthy`"
    ):
        model.cea(against="none")


@pytest.mark.parametrize("engine", ["ode", "discrete"])
def test_payments_on_anniversaries_and_lines_that_are_both_steady_and_sudden(engine):
    model = epiloom.loads(
        """
time 2021-01-01 to 2024-12-01
step 1 day
currency USD
state Waiting, Dosed
init Waiting = 1000
flow campaign: Waiting -> Dosed count 100 people at 2021-01-01 every 1 year
flow clinic: Waiting -> Dosed count 0.1 people / day
cost doses: 1 USD on entering(Dosed)
cost second: 50 USD at 2022-01-01
cost third: 70 USD at 2023-01-01
daly waiting: 0.1 in Waiting
"""
    )
    years = model.appraise(engine=engine, threads=1).years
    # Each year has one campaign, and 365 days of the clinic; the last has 335.
    expected = [[136.5, 0, 0], [136.5, 50, 0], [136.5, 0, 70], [133.5, 0, 0]]
    np.testing.assert_allclose(years[["doses", "second", "third"]], expected, atol=1e-3)  # the solver's 1e-6


def test_a_price_alone_buys_no_health():
    model = epiloom.loads(
        """
time 0 to 200 days
currency USD
state S, I, R
init S = 1e6
init I = 10
param price = 10 USD / day
param contact = 0.3 / day ~ gamma(sd = 0.01 / day)
flow infection: S -> I rate contact * I / (S + I + R)
flow recovery: I -> R rate 0.1 / day
cost care: price in I
daly illness: 0.2 in I
scenario usual
scenario dear: price = 1000 USD / day
scenario free: price = 0 USD / day
scenario slower from dear: contact = 0.99999 * contact
"""
    )
    expected = {"free": "cheapest", "usual": "dominated", "dear": "dominated", "slower": "frontier"}
    psa = model.psa(8, threads=1)
    for table in (model.cea(threads=1), model.appraise(threads=1).table, psa.cea()):
        assert table["status"].to_dict() == expected
    assert psa.effect["usual"].equals(psa.effect["free"])


LINEAR = """
currency USD
param cover = 0
cost drug: cover * 0.7 USD
qaly health: cover * 0.1 * people * years
scenario none
scenario some against none: cover = 3
scenario more against some: cover = 7
"""


def test_a_comparator_is_not_listed_against_one_that_was_not_run():
    table = epiloom.loads(LINEAR).cea(scenarios="more")
    assert table[["status", "against"]].T.to_dict("list") == {
        "some": ["cheapest", "some"],
        "more": ["frontier", "some"],
    }


def test_at_the_icer_itself_both_are_best():
    assert epiloom.loads(LINEAR).appraise().net_benefit(7)["best"].all()
