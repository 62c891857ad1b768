import numpy as np
import pytest

import epiloom

pytestmark = pytest.mark.filterwarnings("error")

SPEC = """
currency USD
strata ward = general, icu
param gain = 2
param price by ward = [60, 40] USD
param share = 50%
param stay = 2 weeks
param treated = 0
cost drug: treated * price
qaly health: treated * gain * 1 year * 1 person
output deaths = 100 people * (1 - treated * share)
output days_in = stay / day
scenario old
scenario new: treated = 1
"""


def test_every_point_of_three_params_is_in_its_place():
    vary = {"price[icu]": [140, 40, 240], "gain": [4, 1], "price[general]": ["0 USD", 10]}
    result = epiloom.loads(SPEC).sweep(vary)
    assert len(result.table) == 12
    for (_, icu, gain, general), icer in result.table["icer"].items():
        assert icer == pytest.approx((icu + general) / gain)
    title, grid, _ = list(result.panels())[1]
    assert title == "price[general] (USD) = 10" and grid.at[4, 240] == 62.5
    assert result.grid().at[("new", 4, 10), 240] == 62.5


def test_outputs_and_amounts_averted():
    model = epiloom.loads(SPEC)
    averted = model.sweep({"share": ["10%", 0.3]}, "deaths averted")
    assert list(averted.table["deaths_averted"]) == pytest.approx([10, 30])
    assert list(next(averted.panels())[1].columns) == ["10%", "30%"]
    assert list(model.sweep({"share": [0.1]}, "deaths").table["deaths"]) == [100, 90]
    assert list(
        model.sweep({"stay": [1, "3 days", "2 * stay"]}, "days_in", scenarios="new").table["days_in"]
    ) == [7, 3, 28]


def test_params_that_move_together():
    table = epiloom.loads(SPEC).sweep({("gain", "price"): [(1, 10), (2, 50)]}, "net_benefit", 100).table
    assert table["net_benefit"].to_dict() == {("new", "1, 10"): 80, ("new", "2, 50"): 100}


def test_only_a_costlier_gain_is_drawn_as_an_icer():
    result = epiloom.loads(SPEC).sweep({"price": [-10, 10], "gain": [-1, 1]})
    ((_, values, words),) = result.panels()
    assert words.to_numpy().tolist() == [["cheaper", "dominated"], ["dominant", "costlier"]]
    np.testing.assert_array_equal(values, [[np.nan, np.nan], [np.nan, 20]])
    written = [text.get_text() for text in result.plot().axes[0].texts]
    assert written == ["cheaper", "dominated", "dominant", "20"]


def test_a_param_that_the_scenario_overrides_is_remarked_on():
    with pytest.warns(epiloom.EpiloomWarning, match="`treated` does not vary in `new`"):
        epiloom.loads(SPEC).sweep({"treated": [0, 0.5]})


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ({}, "one to three"),
        ({"gain": []}, "needs a list"),
        ({"gain": [1, "1.0"]}, "same value twice"),
        ({"price": [1], "price[icu]": [2]}, "varied twice"),
        ({"price[ICU]": [1]}, r"did you mean `price\[icu\]`"),
        ({"stay": ["3 USD"]}, "duration"),
        ({("gain", "share"): [(1,)]}, "needs 2 parts"),
        ({"gain": range(2000), "share": range(2000)}, "at most"),
    ],
)
def test_refusals(vary, words):
    with pytest.raises(epiloom.EpiloomError, match=words):
        epiloom.loads(SPEC).sweep(vary)


def test_rates_per_100_000_are_not_summed_over_strata():
    model = epiloom.loads(
        """
strata age = young, old
time 0 to 1 day
state Well, Ill by age
param size by age = [1000, 500] people
param cases by age = [10, 20] people
init Ill = cases
init Well = size - cases
output incidence by age = Ill / (Well + Ill) * 100_000 people
output all_cases by age = Ill
"""
    )
    row = model.sweep({"cases[young]": [30]}, threads=1).table.iloc[0]
    assert row.to_dict() == pytest.approx({"incidence[young]": 3000, "incidence[old]": 4000, "all_cases": 50})


def test_a_value_that_lacks_its_percent_sign_earns_a_warning():
    with pytest.warns(epiloom.EpiloomWarning, match="80"):
        epiloom.loads("param cover = 70%\noutput covered = cover").sweep({"cover": ["80"]})
