"""Edoka et al. (2024), Table 4 and section 5.2. docs/studies/edoka.md gives the reason for each tolerance."""

import pytest

import epiloom

pytestmark = pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")
WTP = 2318
COSTS = {"first": (897_419_147.60, 1_277_596_224.67), "second": (1_260_844_715, 1_775_169_846)}
ICERS = {("first", 0): 1614.04, ("first", 1): 1070.92, ("second", 0): 1301.78, ("second", 1): 660.10}
# The paper says "approximately 100%". These are from a separate calculation with its inputs, over 200 seeds.
CHANCES = dict(zip(ICERS, [(0.91, 0.94), (0.998, 1), (0.975, 0.992), (0.998, 1)], strict=True))


@pytest.fixture(scope="module")
def model():
    return epiloom.load("edoka")


@pytest.fixture(params=ICERS, ids=str)
def case(request):
    return request.param


def params(case, **more):
    return {"period": case[0], "all_deaths": case[1], **more}


def test_costs_and_icers(model, case):
    table = model.cea(params=params(case))
    assert list(table["cost"]) == pytest.approx(COSTS[case[0]], rel=0.005)
    assert table.at["vaccination", "icer"] == pytest.approx(ICERS[case], rel=0.02)


def test_the_chance_of_being_cost_effective(model, case):
    result, (low, high) = model.psa(10_000, params=params(case)), CHANCES[case]
    assert low <= result.ceac(WTP)["vaccination"] <= high
    assert list(result.cost.mean()) == pytest.approx(COSTS[case[0]], rel=0.01)


def test_the_cost_of_a_dose_leads_and_alone_can_change_the_decision(model, case):
    result = model.dsa(wtp=WTP, params=params(case))
    assert list(result.table.index[:3]) == ["dose_cost", "day_cost[icu]", "day_cost[general]"]
    if case == ("first", 0):
        assert result.table.at["dose_cost", "high"] == pytest.approx(2500, rel=0.02)
    assert list(result.switches["param"]) == (["dose_cost"] if case == ("first", 0) else [])


def test_the_ways_that_use_nothing_from_table_4(model, case):
    old, mixed = (
        model.cea(params=params(case, years_from=way)).at["vaccination", "icer"]
        for way in ("averted_old", "one_mix")
    )
    assert old == pytest.approx(ICERS[case], rel=0.2 if case[1] else 0.1)
    # Averted deaths are older than the others, so one mix of ages overstates the gain.
    assert mixed < 0.85 * ICERS[case]


def test_a_run_says_that_the_years_lost_are_back_solved(model):
    with pytest.warns(epiloom.EpiloomWarning, match="no independent check"):
        model.cea()
