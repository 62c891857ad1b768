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
