import numpy as np
import pytest

import epiloom

pytestmark = pytest.mark.filterwarnings("error")

SPEC = """
currency USD
param gain = 2 range 1 to 4
param price = 100 USD range 50 USD to 300 USD
param treated = 0
param power = 1
cost drug: treated * price
qaly health: treated * gain ^ power * 1 year * 1 person
scenario old
scenario new: treated = 1
"""
DECAY = """
time 0 to horizon
step 1 day
engine discrete
state A, B
param hazard = 0.1 / day range 0.05 / day to 0.2 / day
param horizon = 10 days
param unused = 1
init A = 100 people
flow leave: A -> B rate hazard
output left = A * unused / unused
"""


def test_icers_at_the_bounds_widest_first():
    result = epiloom.loads(SPEC).dsa()
    assert (result.outcome, result.base, result.scenario, result.against) == ("icer", 50, "new", "old")
    assert list(result.table.index) == ["price", "gain"]
    np.testing.assert_allclose(result.table[["low", "high"]], [[25, 150], [100, 25]])


def test_where_the_decision_changes():
    result = epiloom.loads(SPEC).dsa(
        wtp=60, params={"power": 2, "price": 200}, vary={"gain": None, "price": (0.5, 300)}
    )
    switches = result.switches.set_index("param")
    assert result.best == "new" and list(switches["best"]) == ["old", "old"]
    assert list(switches["side"]) == ["below", "above"]
    # 60 * gain^2 = price. The search promises 1e-4 of the way to the bound.
    np.testing.assert_allclose(switches["value"].astype(float), [(200 / 60) ** 0.5, 240], rtol=1e-4)


def test_the_decision_is_among_all_rivals():
    model = epiloom.loads(SPEC + "scenario rival: treated = 1, price = 120 USD, gain = 2")
    with pytest.warns(epiloom.EpiloomWarning, match="`price` does not vary in `rival`"):
        (switch,) = model.dsa("price", wtp=100).switches.itertuples()
    assert (switch.best, switch.value) == ("rival", pytest.approx(120))


def test_a_change_of_quadrant_shows_net_benefit():
    with pytest.warns(epiloom.EpiloomWarning, match="low bound of `price` the scenario becomes dominant"):
        result = epiloom.loads(SPEC).dsa({"price": (-20, 300)}, wtp=80)
    row = result.table.loc["price"]
    assert (result.outcome, result.base, row["low"], row["high"]) == ("net_benefit", 60, 180, -140)
    assert row["low_status"] == "dominant" and np.isnan(row["low_icer"])


def test_cells_move_alone_and_dependents_follow():
    result = epiloom.loads(
        """
strata ward = general, icu, none
param base = 10 range 5 to 20
param price by ward = [1, 3, 0] * base range 0.5 * price to 2 * price
output bill = sum(price)
scenario plain
scenario dear: base = 100
"""
    )
    table = result.dsa(scenarios="plain").table[["low", "high"]]
    assert table.T.to_dict("list") == {"base": [20, 80], "price[icu]": [25, 70], "price[general]": [35, 50]}
    # A range that reads the param follows a scenario's change to it.
    assert list(result.dsa("price[icu]", scenarios="dear").table.iloc[0][["low", "high"]]) == [250, 700]


def test_without_a_range_a_distribution_serves():
    table = epiloom.loads("param x = 10 ~ normal(sd = 1)\noutput y = x").dsa().table
    np.testing.assert_allclose(table[["low", "high"]], [[8.040036, 11.959964]], rtol=1e-6)


def test_the_horizon_can_be_varied():
    table = epiloom.loads(DECAY).dsa({"horizon": (5, 20), "hazard": None}, threads=1).table
    np.testing.assert_allclose(table[["low", "high"]], 100 * np.exp([[-0.5, -2], [-0.5, -2]]), rtol=1e-9)


def test_points_meet_the_same_chance_events():
    table = epiloom.loads(DECAY).dsa({"unused": (2, 4), "hazard": None}, engine="stochastic", threads=1).table
    assert table.at["unused", "swing"] == 0 and table.at["hazard", "swing"] > 40


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("param x = 1\noutput y = x", {}, "<spec>:1:1: error.E250"),
        ("param x = 1\noutput y = x", {"vary": "x"}, "<spec>:1:1.*no `range`"),
        ("param x = 1 range 3 to 2\noutput y = x", {}, "<spec>:1:19.*from 3 down to 2"),
        (SPEC, {"outcome": "net_benefit"}, "--wtp"),
        (SPEC, {"vary": "prise"}, "did you mean `price`"),
        (SPEC, {"params": {"power": [1, 2]}}, "takes one value"),
    ],
)
def test_refusals(text, options, words):
    with pytest.raises(epiloom.EpiloomError, match=words):
        epiloom.loads(text).dsa(**options)
