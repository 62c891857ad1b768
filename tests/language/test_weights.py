"""Costs and health: each form of weight, the window, discounting and accrual."""

import numpy as np
import pytest
from support.small_specs import ENGINES, STEPPED, assert_close, model, run

import epiloom

engines = pytest.mark.parametrize("engine", ENGINES)

# X holds 100 t people, on whole people too, so that every sum has a closed form.
GROWING = """
    time 0 to 4 years
    step 1 year
    currency USD
    strata age = young, old
    state X
    state Y by age
    param opens = 0 years
    param closes = 4 years
    param r = 0
    param r_health = 0
    param price by age = [1, 3] USD / year
    init Y = 10
    flow arrive: outside -> X count 100 people / year
    cost care: 2 USD / year in X
    cost entry: 3 USD on arrive
    cost setup: 1000 USD
    cost later: 500 USD at 2 years
    cost yearly: 7 USD at 0 years every 1 year
    cost rent: 50 USD / year
    cost by_age: price in Y
    cost rising: steps(0 years: 1, 1 year: 10) * USD / year in sum(Y)
    daly illness: 0.1 in X
    daly deaths: 20 years on arrive
    daly lump: 5 people * years
    evaluate from opens to closes
    discount cost r, health r_health
"""


def ends(engine, text=GROWING, **params):
    return run(text, engine, params=params).isel(time=-1)


@engines
def test_every_form_of_weight(engine):
    end = ends(engine)
    costs = {
        "care": 1600,
        "entry": 1200,
        "setup": 1000,
        "later": 500,
        "yearly": 35,
        "rent": 200,
        "rising": 620,
    }
    health = {"illness": 80, "deaths": 8000, "lump": 5}
    for name, expected in (costs | health).items():
        assert_close(end[name], expected)
    assert_close(end.by_age, [40, 120])
    assert_close([end.cost, end.daly], [sum(costs.values()) + 160, sum(health.values())])


@engines
def test_lines_are_running_sums(engine):
    results = run(GROWING, engine)
    assert_close(results.care, 100 * np.arange(5) ** 2)
    assert_close(results.later, [0, 0, 500, 500, 500])


@engines
def test_the_window_is_half_open_and_a_lump_falls_when_it_opens(engine):
    results = run(GROWING, engine, params={"opens": 1, "closes": 2})
    end = results.isel(time=-1)
    assert_close([end.care, end.entry, end.rent, end.later, end.yearly], [300, 300, 50, 0, 7])
    assert_close(results.setup, [0, 1000, 1000, 1000, 1000])


@engines
def test_discounting_starts_when_the_window_opens(engine):
    end = ends(engine, opens=1, r=0.1)
    assert_close([end.setup, end.later, end.yearly], [1000, 500 / 1.1, 7 * sum(1.1 ** -np.arange(4))])
    assert_close(end.deaths, 6000)  # health has its own rate


def test_the_ode_engine_integrates_discounted_weights():
    end = ends("ode", r=0.1, r_health=0.05)
    k, h = np.log(1.1), np.log(1.05)
    assert_close(end.rent, 50 * (1 - 1.1**-4) / k)
    assert_close(end.care, 200 * (1 - 1.1**-4 * (1 + 4 * k)) / k**2)
    assert_close(end.deaths, 2000 * (1 - 1.05**-4) / h)


@pytest.mark.parametrize(
    ("engine", "accrue", "weights"),
    [
        ("discrete", "start", [1, 1, 1, 1, 0]),
        ("discrete", "end", [0, 1, 1, 1, 1]),
        *((engine, "", [0.5, 1, 1, 1, 0.5]) for engine in STEPPED),
    ],
)
def test_accrue_says_which_head_count_and_discount_a_step_uses(engine, accrue, weights):
    end = ends(engine, GROWING + (f"    accrue {accrue}\n" if accrue else ""), r=0.1)
    factors = weights * 1.1 ** -np.arange(5.0)
    assert_close(end.care, 200 * factors @ np.arange(5))
    assert_close([end.entry, end.rent], [300 * factors.sum(), 50 * factors.sum()])
    assert_close([end.setup, end.later], [1000, 500 / 1.21])
    # The price is that of the step's start, under every rule.
    first_step = weights[0] + (1 - weights[0]) / 1.1
    assert_close(end.rising, 20 * (10 * factors.sum() - 9 * first_step))


@engines
def test_a_discount_every_year_changes_only_when_a_year_starts(engine):
    text = """
        time 0 to 3 years
        step 0.25 years
        currency USD
        state X
        init X = 10
        cost care: 10 USD / year in X
        cost later: 100 USD at 1.5 years
        qaly life: 0.5 in X
        discount cost 10%, health 5% every 1 year
        accrue start
    """
    end = ends(engine, text)
    assert_close([end.care, end.later], [100 * sum(1.1 ** -np.arange(3)), 100 / 1.1])
    assert_close(end.qaly, 5 * sum(1.05 ** -np.arange(3)))


def test_a_spec_without_states_and_annuity():
    text = """
        currency USD
        strata age = young, old
        param deaths by age = [2, 10] people
        param life_left by age = [60, 10] years
        param r = 3%
        cost funerals: 100 USD / person * deaths
        daly lost: annuity(life_left, r) * deaths
    """
    end = ends(None, text)
    assert_close(end.lost, [2, 10] * (1 - 1.03 ** -np.array([60.0, 10])) / np.log(1.03))
    assert_close(end.cost, 1200)
    assert_close(ends(None, text, r=0).lost, [120, 100])


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("cost twice: price in sum(Y)", "E302"),
        ("qaly both: 1 in X", "E506"),
        ("cost bare: 2 USD in X", "E401"),
    ],
)
def test_weights_that_are_refused(line, code):
    with pytest.raises(epiloom.SpecError, match=code):
        model(f"{GROWING}    {line}\n")


def test_a_window_outside_the_run_is_an_error():
    with pytest.raises(epiloom.EpiloomError, match="E704"):
        ends("ode", closes=5)


SURVIVAL = """
    time 0 to 30 years
    step 1 year
    currency USD
    param hr = 1
    param price = 0 USD / year
    let free = exp(-hr * t / year) * people
    let alive = exp(-hr * 0.5 * t / year) * people
    cost drug: price in free
    qaly before: 0.8 in free
    qaly after: 0.6 in alive - free
    scenario usual
    scenario drug: hr = 0.7, price = 20_000 USD / year
"""


@pytest.mark.parametrize(("accrue", "first"), [("start", 1), ("midpoint", 0.5), ("end", 0)])
def test_accrue_applies_to_a_curve_as_to_a_state(accrue, first):
    """A partitioned survival model. By the trapezoid rule, its ICER is 50,585."""
    weights, t = np.r_[first, np.ones(29), 1 - first], np.arange(31)
    free, alive = (np.exp(-np.outer([rate, 0.7 * rate], t)) @ weights for rate in (1, 0.5))
    end = ends("discrete", f"{SURVIVAL}    accrue {accrue}\n")
    assert_close(end.qaly, 0.2 * free + 0.6 * alive)
    assert_close(end.cost, [0, 20_000 * free[1]])


@engines
def test_a_head_count_that_bends_is_followed_and_one_that_jumps_is_held(engine):
    text = """
        time 0 to 4 years
        step 1 year
        state X
        init X = 10
        qaly bends: 1 in linear(0 years: 8, 2 years: 4, 4 years: 6) * people
        qaly jumps: 1 in steps(0 years: 8, 2 years: 4) * people
        qaly gated: 1 in (if t < 2 years then X else 0)
    """
    end = ends(engine, text)
    assert_close([end.bends, end.jumps, end.gated], [22, 24, 20])
