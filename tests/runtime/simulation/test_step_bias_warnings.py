"""A step that biases a result earns a warning with the size of the bias, and a sound one earns none."""

import warnings

import numpy as np
import pytest
import xarray
from support.command_line import epiloom as command

import epiloom


def said(text, engine="discrete", data=None, **options):
    """The results, and the message of each warning by its code."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = epiloom.loads(text, data).run(engine=engine, threads=1, **options)
    found = {each.message.diagnostic.code: each.message.diagnostic.message for each in caught}
    return results.isel(scenario=0, run=0, time=-1), found


SUBCRITICAL = """
time 0 to 300 days
param h = 1 day
step h
currency USD
state S, I, R
param R0 = 0.9 range 0.8 to 0.95 ~ uniform(low = 0.85, high = 0.95)
param price = 0 USD
init S = 999_900
init I = 100
flow infection: S -> I rate R0 / 2 days * I / 1e6 people
flow recovery: I -> R rate 1 / 2 days
output attack = R / 1e6 people
cost care: price on infection
daly illness: 0.1 in I
scenario none
scenario drug: R0 = 0.9 * R0, price = 5 USD
"""


@pytest.mark.parametrize("engine", ["discrete", "stochastic"])
def test_a_step_that_stretches_an_illness_keeps_its_number_and_says_by_how_much(engine):
    end, found = said(SUBCRITICAL, engine)
    assert f"{1 / -np.expm1(-0.5):.3g} days in `I`" in found["W704"] and "27% more" in found["W704"]
    # R0 is then 0.9 * 1.27, whose final size is 24%.
    assert end.attack == pytest.approx(0.24, abs=0.02)
    # The step that the hint names. A subcritical outbreak has 100 / (1 - R0) cases, with an sd of 30% of that.
    end, found = said(SUBCRITICAL, engine, params={"h": 0.04})
    assert not found and end.attack == pytest.approx(0.001, rel=0.15 if engine == "discrete" else 0.9)


@pytest.mark.parametrize("line", ["check", "run", "cea", "dsa", "psa --draws 8", "sweep --vary R0=0.8,0.9"])
def test_every_command_says_so_once(line, tmp_path):
    (tmp_path / "model.epi").write_text(SUBCRITICAL)
    name, *more = line.split()
    assert command([name, tmp_path / "model.epi", *more, "--engine", "discrete"]).err.count("[W704]") == 1


def test_a_likelihood_says_so_too(tmp_path):
    (tmp_path / "cases.csv").write_text("day,cases\n1,40\n2,45\n")
    observed = 'observe cases ~ poisson(mean = new(infection)) from read("cases.csv") covering 1 day'
    with pytest.warns(epiloom.EpiloomWarning, match="W704"):
        epiloom.loads(SUBCRITICAL + observed, tmp_path).log_likelihood(scenario="none", engine="discrete")


WARD = "time 0 to 60 days\nstep 1 day\nstate H, R\nflow come: outside -> H rate 10 people / day\n"


@pytest.mark.parametrize(
    ("exits", "mean"),
    [
        ("flow go: H -> R rate 1 / 3 days", 3),
        ("phase later\nflow go: H -> R rate 1 / 3 days", 3),
        ("flow go: H -> R after gamma(mean = 3 days, shape = 1)", 3),
        ("flow go: H -> R after gamma(mean = 0.7 days, shape = 3)", 0.7),
        ("flow go: H -> R after fixed(time = 2.5 days)", 2.5),
        ("flow go: H -> R rate steps(0 days: 0.01, 10 days: 1) / 2 days", 2),
    ],
)
def test_the_size_is_that_which_the_run_shows(exits, mean):
    end, found = said(WARD + exits)
    # By Little's law, a steady ward holds the arrivals of one mean stay.
    assert f" {end.H.item() / 10:.3g} days" in found["W704"] and f" {mean} days" in found["W704"]


def test_a_fast_rate_beside_a_stay():
    exits = "flow go: H -> R after erlang(mean = 8 days, shape = 2)\nflow die: H -> R rate 0.3 / day"
    assert "W704" in said(WARD + exits)[1]


@pytest.mark.parametrize(
    "text",
    [
        WARD + "flow go: H -> R rate 1 / 14 days",
        WARD + "flow go: H -> R after gamma(mean = 3 days, shape = 4)",
        WARD + "flow go: H -> R after fixed(time = 2 days)",
        WARD + "flow go: H -> R prob 50%",
        WARD + "flow go: H -> R rate (1 + sin(2 * pi * t / week)) / 100 days",
        "time 0 to 30 years\nstep 1 year\nstate A\ninit A = 1\nflow f: A -> outside rate 0.3 / year\nqaly q: 1 in A",
    ],
)
def test_a_sound_step_is_quiet(text):
    assert said(text)[1] == {}


COHORT = """
time 0 to 20 years
step 1 year
state Well, Dead
init Well = 1
flow death: Well -> Dead prob 20%
"""
AT_START = (1 - 0.8**20) / 0.2


@pytest.mark.parametrize("line", ["output x = total(Well)", "qaly x: 1 * Well"])
def test_life_years_without_the_half_cycle_correction(line):
    end, found = said(COHORT + line)
    assert end.x == pytest.approx(AT_START) and "11% more" in found["W705"]  # 1 / 0.9
    assert said(f"{COHORT}{line}\naccrue start")[1] == {}
    end, found = said(COHORT + "qaly x: 1 in Well")
    assert end.x == pytest.approx(0.9 * AT_START) and not found


def test_a_weight_that_changes_within_a_step():
    utility, survival = np.exp(-0.1 * np.arange(21)), 0.8 ** np.arange(21)
    assert "W705" in said(COHORT + "qaly x: exp(-0.1 * t / year) in Well")[1]
    end, found = said(COHORT + "qaly x: 1 in exp(-0.1 * t / year) * Well")
    both = utility * survival
    assert end.x == pytest.approx((both[1:] + both[:-1]).sum() / 2) and not found


def test_a_total_over_a_whole_epidemic_is_quiet():
    text = SUBCRITICAL.replace("R0 = 0.9 range", "R0 = 2 range") + "output ill = total(I)"
    assert "W705" not in said(text, params={"h": 0.1})[1]


def test_a_rising_hazard():
    text = "time 0 to 10 years\nparam h = 1 year\nstep h\nstate A\ninit A = 1\n"
    text += "flow f: A -> outside rate 0.2 * t / year ^ 2"
    # After four years the cumulative hazard is 1.6, and the steps' starts give 1.2.
    assert "25% less" in said(text)[1]["W706"]
    assert said(text, params={"h": 0.05})[1] == said(text, "ode")[1] == {}


def test_the_ode_engine_near_a_ceiling():
    text = "time 0 to 1 year\nparam h = 1 year\nstep h\nparam n = 1000 people\nstate A, B\ninit A = n\n"
    text += "flow jab: A -> B count 1000 people / year"
    end, found = said(text, "ode")
    assert pytest.approx(1000 * -np.expm1(-1), rel=1e-5) == end.B and "W707" in found
    assert said(text, "ode", params={"h": "1 day"})[1] == said(text, "ode", params={"n": 5000})[1] == {}


def test_a_survival_curve_from_a_file_on_the_ode_engine(tmp_path):
    curve = 100 * 0.6 ** np.arange(6)
    (tmp_path / "s.csv").write_text("year,alive\n" + "".join(f"{t},{n}\n" for t, n in enumerate(curve)))
    text = 'time 0 to 5 years\nstep 1 year\nparam alive by time = read("s.csv") people\nqaly q: 1 in alive'
    end, found = said(text, "ode", tmp_path)
    assert end.q == pytest.approx(curve[:-1].sum()) and "25% more" in found["W710"]  # 1 / 0.8
    for between, share in (("linear", 0.8), ("step", 1)):
        for engine in ("ode", "discrete"):
            end, found = said(text.replace('")', f'", between = {between})'), engine, tmp_path)
            assert end.q == pytest.approx(share * curve[:-1].sum()) and not found


def test_a_rising_count_from_a_file_holds_for_its_year_and_asks_what_is_meant(tmp_path):
    (tmp_path / "n.csv").write_text("year,n\n0,100\n1,200\n2,300\n3,400\n4,500\n")
    text = 'time 0 to 5 years\nstep 1 year\nparam n by time = read("n.csv", beyond = hold) people\nqaly q: 1 in n'
    for engine in ("discrete", "ode"):
        end, found = said(text, engine, tmp_path)
        assert end.q == pytest.approx(1500) and "17% less" in found["W710"]  # 1000 / 1200 up to the last row
        end, found = said(text.replace("hold", "hold, between = step"), engine, tmp_path)
        assert end.q == pytest.approx(1500) and not found


def test_a_curve_that_is_undefined_after_the_run_is_read_at_its_end():
    end, _ = said("time 0 to 5 years\nstep 1 year\nqaly q: 1 in sqrt(1 - t / 5 years) * people")
    assert end.q == pytest.approx(np.trapezoid(np.sqrt(1 - np.arange(6) / 5)))


def test_an_exit_in_another_phase_than_a_short_stay():
    text = "time 0 to 60 days\nstep 1 day\nstate H, R, D\ninit H = 1000\nflow die: H -> D rate 0.05 / day\n"
    stay = "flow home: H -> R after erlang(mean = 3 days, shape = 2)"
    assert "17% of the stay" in said(f"{text}phase later\n{stay}")[1]["W704"]
    assert not said(f"{text.replace('H -> D', 'Alive -> D')}group Alive = H, R\nphase later\n{stay}")[1]
    end, found = said(text + stay)
    # The Laplace transform of the Erlang distribution; a daily step is within 1% of it.
    assert not found and pytest.approx(1000 * (1 - (1 + 0.05 * 1.5) ** -2), rel=0.01) == end.D


FIXED = """
time 0 to 5 years
step 1 year
param course = 2 years ~ uniform(low = 1 year, high = 3 years)
state On, Off
init On = 1000
flow stop: On -> Off after fixed(time = course)
qaly q: 1 in On
"""


def test_a_fixed_stay_is_checked_in_later_runs_and_at_zero():
    assert not said(FIXED)[1]
    assert "no length" in said(FIXED, params={"course": 0})[1]["W704"]
    by_run = xarray.DataArray([2, 1, 1.4], dims="run")
    assert "29% less than 1.4 years, in run 2" in said(FIXED, params={"course": by_run})[1]["W704"]


def test_advice_to_change_the_step_names_each_prob():
    text = (
        "time 0 to 9 years\nstep 1 year\nstate A, D\ninit A = 1\nflow death: A -> D prob 20%\nqaly q: 1 * A"
    )
    with pytest.warns(epiloom.EpiloomWarning, match="a new step needs a new one in `death`"):
        epiloom.loads(text).run(engine="discrete")


TREATED = """
time 0 to 200 days
step 0.1 days
strata care = none, treated
state I by care
state R
param illness by care = [20, 5] days
param uptake = 0.1 / day
init I[care = none] = 1000
flow treatment: I[care = none] -> I[care = treated] rate uptake
flow recovery: I -> R after erlang(mean = illness, shape = 4)
"""


@pytest.mark.parametrize("engine", ["ode", "exact"])
def test_a_move_between_unlike_stays_in_continuous_time(engine):
    assert "W711" in said(TREATED, engine)[1]
    assert not said(TREATED, engine, params={"illness": 20})[1]
    assert not said(TREATED, engine, params={"uptake": 0.001})[1]
    assert not said(TREATED.replace("shape = 4", "shape = 1"), engine)[1]


@pytest.mark.parametrize("engine", ["ode", "discrete"])
def test_survival_curves_that_cross_in_some_run(engine):
    text = (
        "time 0 to 20 years\nparam h = 0.1 / year\nqaly q: 1 in (exp(-h * t) - exp(-0.2 * t / year)) * people"
    )
    assert not said(text, engine)[1]
    assert "in run 1" in said(text, engine, params={"h": xarray.DataArray([0.1, 0.5], dims="run")})[1]["W712"]
