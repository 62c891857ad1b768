"""Outputs in an analysis are of the `evaluate` window. Expected values are closed forms of exponential decay."""

import json

import numpy as np
import pandas as pd
import pytest
from support.command_line import epiloom as command

import epiloom

pytestmark = pytest.mark.filterwarnings("error")

# The rows, every 7 days, fall on neither end of the window.
SPEC = """
time 0 to 42 days
step 1 day
report every 7 days
currency USD
strata age = young, old
state Ill, Dead by age
param hazard = 0.1 / day range 0.05 / day to 0.2 / day
param opens = 10 days
param length = 10 days
init Ill = 500
init Dead = 25
flow death: Ill -> Dead rate hazard
let alive = sum(Ill)
output counted = total(sum(death))
output dead by age = Dead
output ill = alive
output per_day_ill = total(sum(death)) / total(alive)
output per_survivor = sum(Dead) / alive
output most_ill = peak(alive)
output most_dead = peak(sum(Dead))
output left = 1000 people - total(sum(death))
output weekly = new(sum(death))
cost burial: 1 USD on death
daly lost: 1 year on death
evaluate from opens to opens + length
accept W705 "the expected values count heads at the start of each step"
accept W264 "the drug acts from the start, so that there are closed forms"
scenario usual
scenario drug: hazard = hazard / 2
"""
MODEL = epiloom.loads(SPEC)
# A hundred times the solver's tolerance. A stepped engine is exact at its boundaries for a constant rate.
RTOL = 1e-4


def ill(time, hazard=0.1):
    return 1000 * np.exp(-hazard * np.asarray(time, dtype=float))


def finals(results, scenario="usual"):
    own = results.sel(scenario=scenario).isel(time=-1)
    return {name: each.values.reshape(own.sizes["run"], -1).sum(axis=1) for name, each in own.items()}


@pytest.mark.parametrize("engine", ["ode", "discrete"])
@pytest.mark.parametrize(("opens", "closes"), [(10, 20), (0, 20), (10, 42), (15, 17)])
def test_each_kind_of_output(engine, opens, closes):
    found = finals(MODEL.endings(engine=engine, params={"opens": opens, "length": closes - opens}))
    deaths, from_the_start = ill(opens) - ill(closes), 50 * (opens == 0)
    expected = {
        "cost": deaths,
        "counted": deaths,
        "dead": deaths + from_the_start,
        "ill": ill(closes),
        # A stepped engine counts person-time at each step's start.
        "per_day_ill": 0.1 if engine == "ode" else 1 - np.exp(-0.1),
        "per_survivor": (deaths + from_the_start) / ill(closes),
        "most_ill": ill(opens),
        "most_dead": deaths + from_the_start,
        "left": ill(closes),
        "weekly": ill(max(opens, (closes - 1) // 7 * 7)) - ill(closes),
    }
    assert {name: found[name][0] for name in expected} == pytest.approx(expected, rel=RTOL)


def test_each_output_says_what_it_covers():
    results = MODEL.endings()
    periods = {name: results[name].attrs["period"] for name in ("dead", "most_ill", "ill", "left", "weekly")}
    assert list(periods.values()) == ["arrivals", "window", "close", "since_start", "last_row"]
    assert MODEL.endings(params={"opens": 0})["left"].attrs["period"] == "close"


def test_windows_that_differ_by_draw():
    opens, length = np.array([0, 3.5, 12, 30]), np.array([5, 20, 9.25, 12])
    result = MODEL.psa(4, params=pd.DataFrame({"opens": opens, "length": length}))
    for scenario, hazard in (("usual", 0.1), ("drug", 0.05)):
        first, last = ill(opens, hazard), ill(opens + length, hazard)
        for name, expected in (("counted", first - last), ("ill", last), ("most_ill", first)):
            np.testing.assert_allclose(result.output(name)[scenario], expected, rtol=RTOL)
    assert "differs from one scenario or run to another" in result.notes[0]


def test_windows_that_differ_by_scenario():
    results = epiloom.loads(SPEC + "scenario later: opens = 25 days").endings()
    for scenario, opens in (("usual", 10), ("later", 25)):
        found = finals(results, scenario)
        assert found["dead"] == pytest.approx(ill(opens) - ill(opens + 10), rel=RTOL)
        assert found["ill"] == pytest.approx(ill(opens + 10), rel=RTOL)


@pytest.mark.parametrize("engine", ["stochastic", "exact"])
def test_random_engines_count_the_very_people_that_the_costs_do(engine):
    found = finals(MODEL.endings(engine=engine, runs=16))
    assert np.ptp(found["cost"]) > 0
    for name in ("counted", "dead"):
        np.testing.assert_allclose(found[name], found["cost"], rtol=1e-12)
    np.testing.assert_allclose(found["most_ill"] - found["ill"], found["cost"], rtol=1e-12)


def test_every_analysis_agrees_and_curves_stay_whole(tmp_path):
    def averted(hazard):
        return (ill(10, hazard) - ill(20, hazard)) - (ill(10, hazard / 2) - ill(20, hazard / 2))

    keep = [*MODEL.spec.outputs, *MODEL.spec.weights]
    assert MODEL.appraise().differences.at[("drug", "dead_averted"), "value"] == pytest.approx(
        averted(0.1), abs=1000 * RTOL
    )
    row = MODEL.dsa(outcome="dead_averted", keep=keep).table.loc["hazard"]
    assert [row["low"], row["high"]] == pytest.approx([averted(0.05), averted(0.2)], abs=1000 * RTOL)
    grid = MODEL.sweep({"length": [5, 10]}, "ill", scenarios="usual", keep=keep).grid()
    np.testing.assert_allclose(grid.loc["usual"], ill([15, 20]), rtol=RTOL)
    drawn = MODEL.psa(2, params={"length": [10, 11]}, curves=True, keep=keep)
    np.testing.assert_allclose(drawn.output("ill")["usual"], ill([20, 21]), rtol=RTOL)
    weekly = drawn.curves["weekly"].sel(scenario="usual")[0, 1:]
    np.testing.assert_allclose(weekly, -np.diff(ill(np.arange(0, 43, 7))), rtol=RTOL)


def test_the_commands_say_what_is_covered(tmp_path):
    (path := tmp_path / "model.epi").write_text(SPEC)
    status, out, _ = command(["cea", path, "--strict"])
    assert status == 0 and "Results are of the window from 10 days to 20 days." in out
    assert "`ill` gives the value at the end of the window" in out
    assert "`left` gives the value at the end of the window, but counting from the start of the run" in out
    assert "`weekly` gives only the last 6 days of the window" in out
    assert json.loads(command(["cea", path, "--json"]).out)["notes"][0].startswith(
        "Results are of the window"
    )
    assert "Costs and health are of the window from 10 days to 20 days" in command(["run", path]).out


def test_moves_at_the_ends_of_the_window_count_as_their_costs_do():
    text = """
time 0 to 3 years
currency USD
state Due, Done
init Due = 1000
flow jab: Due -> Done count 100 people at 0 years every 1 year
output done = Done
cost doses: 1 USD on jab
qaly health: 1 in Done
evaluate from 1 year to 2 years
"""
    found = finals(epiloom.loads(text).endings(keep=["done", "jab"]), "base")
    assert found["cost"] == found["done"] == found["jab"] == 100


def test_a_tally_that_only_fills():
    text = SPEC + "state Seen by age\nflow sighting: copy death -> Seen prob 20%\noutput seen = sum(Seen)"
    found = finals(epiloom.loads(text).endings(keep="seen"))
    assert found["seen"] == pytest.approx(0.2 * (ill(10) - ill(20)), rel=RTOL)


def test_a_kept_flow_is_of_the_whole_run():
    model = epiloom.loads(SPEC.replace("evaluate from opens to opens + length", 'accept W201 "no window"'))
    moved = model.psa(2, params={"hazard": [0.1, 0.2]}, keep="death").output("death")["usual"]
    np.testing.assert_allclose(moved, 1000 - ill(42, np.array([0.1, 0.2])), rtol=RTOL)
