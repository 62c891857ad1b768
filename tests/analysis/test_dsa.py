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


def switches_of(result):
    return [(row.side, pytest.approx(row.value, abs=1e-3), row.best) for row in result.switches.itertuples()]


#: At a threshold of 1, the net benefit of `new` is `worth`, and that of `old` is 0.
CURVED = """
currency USD
param x = 0 range 0 to 10
param on = 0
accept W201 "the settings of `worth` read `x`"
param worth = 1
qaly health: on * (100 + worth) * people * years
cost drug: on * 100 USD
scenario old
scenario new: on = 1
"""


@pytest.mark.parametrize(
    ("worth", "roots"),
    [
        ("(x - 3) * (x - 7)", [3, 7]),
        ("(x - 3.2) * (x - 3.3)", [3.2, 3.3]),  # both within one step of the search
        ("(x - 0.1) * (x - 0.2)", [0.1, 0.2]),
        ("abs(x - 9.7) - 0.1", [9.6, 9.8]),
        ("cos(x)", [np.pi / 2, 3 * np.pi / 2, 5 * np.pi / 2]),
        ("if x > 4 and x < 5 then -1 else 1", [4, 5]),
        ("(x - 3) ^ 2 + 0.001", []),
    ],
)
def test_a_change_that_reverses_before_the_bound(worth, roots):
    result = epiloom.loads(CURVED).dsa(wtp=1, params={"worth": worth})
    # The search promises 1e-4 of the way, which is 10.
    assert switches_of(result) == [("above", root, ("old", "new")[at % 2]) for at, root in enumerate(roots)]


def test_each_rival_that_leads_in_turn():
    model = epiloom.loads(SPEC + "scenario double: treated = 2, gain = 0.75 * gain")
    # Net benefits: 0; 200 - price; and 300 - 2 * price.
    result = model.dsa({"price": (50, 300)}, wtp=100, params={"price": 60})
    assert result.best == "double"
    assert [(row.value, row.best) for row in result.switches.itertuples()] == [
        (pytest.approx(100), "new"),
        (pytest.approx(200), "old"),
    ]


def test_a_value_outside_its_range_gives_each_change_once():
    result = epiloom.loads(SPEC).dsa("price", wtp=200, params={"price": 500})
    assert switches_of(result) == [("below", 400, "new")]


def test_a_param_that_takes_only_whole_numbers():
    model = epiloom.loads(
        CURVED.replace("param worth = 1", "param worth = 5 - shape - x")
        + "time 0 to 1 day\nstate A, B\ninit A = 1\nparam shape = 2 range 1 to 7\n"
        + "flow leave: A -> B after erlang(mean = 2 days, shape = shape)"
    )
    assert switches_of(model.dsa(wtp=1, threads=1)) == [("above", 3, "old"), ("at", 7, "old")]


def test_the_values_shown_are_those_that_the_scenario_runs():
    model = epiloom.loads(
        SPEC.replace("treated * price", "bill") + "param bill = treated * price range 0.5 * bill to 2 * bill"
    )
    result = model.dsa("bill", wtp=60)
    assert list(result.table.loc["bill", ["value", "low_value", "high_value"]]) == [100, 50, 200]
    assert switches_of(result) == [("above", 120, "old")]


@pytest.mark.parametrize("name", ["status", "icer", "net_benefit"])
def test_an_output_named_like_a_verdict(name):
    model = epiloom.loads(f"{SPEC}output {name} = 3")
    assert model.dsa().base == 50
    with pytest.warns(epiloom.EpiloomWarning, match="becomes dominant"):
        assert model.dsa({"price": (-20, 300)}, wtp=80).base == 80 * 2 - 100


def test_the_icer_of_a_cheaper_scenario_is_called_a_saving():
    result = epiloom.loads(SPEC).dsa(against="new")
    assert (result.base, result.label) == (50, "ICER (USD saved per QALY lost)")
