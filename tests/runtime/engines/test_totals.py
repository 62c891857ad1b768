"""Costs and other totals on the ODE engine: they do not steer its steps, and are accurate all the same."""

import runpy
from textwrap import dedent

import numpy as np
import pytest
from scipy.special import erf

import epiloom
from epiloom.cli import main
from epiloom.runtime.engines import stepper_constants

YEAR, DISCOUNT = 365.25, np.log(1.03) / 365.25
COHORT = """
time 0 to 100 years
report every 50 days
currency USD
state Alive
init Alive = 1000
param mortality = 0.01 / year
param price = 1 USD / day
param period = 7 days
param swing = 1
flow death: Alive -> outside rate mortality
cost steady: price in Alive
cost cyclic: price * (1 + swing * cos(6.283185307179586 * t / period)) in Alive
cost launch: price * exp(-t / 3 days) in Alive
cost campaign: price * exp(-((t - 5000 days) / 20 days)^2) in Alive
qaly life: 0.8 * (1 + 0.1 * cos(t / 10 days)) in Alive
discount cost 3%, health 3%
output alive = Alive
"""
DAYS = np.minimum(50 * np.arange(732), 100 * YEAR)
#: The default tolerance is 1e-6 for each step, and the errors of a few steps may add up.
SOLVER = 4e-6


@pytest.fixture(scope="module")
def cohort():
    return epiloom.loads(COHORT)


def loads(text):
    return epiloom.loads(dedent(text))


def integral(rate, days=DAYS):
    return 1000 * (np.expm1(rate * days) / rate).real


def test_the_quadrature_is_exact_to_degree_nine_and_measures_degrees_seven_and_eight():
    chebyshev = np.polynomial.chebyshev.chebvander(2 * np.array(stepper_constants.PANEL_POINTS) - 1, 9)
    means = [0 if n % 2 else 1 / (1 - n * n) for n in range(10)]
    np.testing.assert_allclose(stepper_constants.PANEL_WEIGHTS @ chebyshev, means, atol=1e-14)
    np.testing.assert_allclose(
        abs(stepper_constants.PANEL_ERRORS @ chebyshev[:, :9]), np.eye(9)[[8, 7]], atol=1e-14
    )


@pytest.mark.parametrize("mortality", [0, 0.01])
@pytest.mark.parametrize(
    ("period", "swing"), [(7, 1), (7, 0.01), (91, 1e-4), (30, 1), (YEAR, 1), (5 * YEAR, 1)]
)
def test_discounted_totals_match_closed_forms_where_the_states_are_constant_or_slow(
    cohort, mortality, period, swing
):
    results = cohort.run(params={"mortality": mortality, "period": period, "swing": swing})
    rate = -DISCOUNT - mortality / YEAR
    bell = 1e4 * np.pi**0.5 * np.exp(5000 * rate + 100 * rate**2) * (erf((DAYS - 5000) / 20 - 10 * rate) + 1)
    expected = {
        "steady": integral(rate),
        "cyclic": integral(rate) + swing * integral(rate + 2j * np.pi / period),
        "launch": integral(rate - 1 / 3),
        "campaign": bell,
        "life": 0.8 / YEAR * (integral(rate) + 0.1 * integral(rate + 0.1j)),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(
            results[name][0, 0], values, rtol=SOLVER, atol=1e-9 * values[-1], err_msg=name
        )


def test_runs_that_differ_only_in_their_costs_have_the_same_bits_of_health(cohort):
    params = {"price": np.array([0, 1, 1e6, 3, 1]), "period": np.array([7, 7, 30, 1000, 2.5])}
    results = cohort.run(params=params)
    for name in ("alive", "life"):
        assert (results[name] == results[name].isel(run=0)).all()
    alone = cohort.run(params={"price": 1e6, "period": 30})
    np.testing.assert_array_equal(alone.cyclic[0, 0], results.cyclic[0, 2])


CUT = """
time 0 to 200 days
report every 50 days
currency USD
state Alive
init Alive = 1000
switch scarce on when Alive < 500 people off when Alive > 2000 people
flow death: Alive -> outside rate 0.01 / day
cost care: (if scarce then 2 else 1) * (1 + cos(t / 0.05 days)) * 1 USD / day in Alive
"""


def test_a_rough_total_is_right_where_a_switch_cuts_the_step_and_in_a_standalone_script(tmp_path):
    def so_far(days):
        return integral(-0.01, days) + integral(-0.01 + 20j, days)

    days = 50 * np.arange(5)
    expected = 2 * so_far(days) - so_far(np.minimum(days, 100 * np.log(2)))
    (spec := tmp_path / "cut.epi").write_text(CUT)
    np.testing.assert_allclose(epiloom.load(spec).run().care[0, 0], expected, rtol=SOLVER)
    with pytest.raises(SystemExit, match="0"):
        main(["emit", str(spec), "--standalone", "--out", str(tmp_path / "run.py")])
    with np.errstate(all="ignore"):
        plain = runpy.run_path(tmp_path / "run.py")["_results"]()
    np.testing.assert_allclose(plain["care"][0], expected, rtol=SOLVER)


@pytest.mark.parametrize("price", ["1 / (t / day - 33.3)^2", "1 + sin(1e9 * t / day)"])
def test_a_total_that_cannot_be_integrated_is_refused(price):
    text = f"time 0 to 99 days\ncurrency USD\nstate A\ninit A = 1\ncost c: ({price}) * 1 USD / day in A\n"
    with pytest.raises(epiloom.RunError, match="E705"):
        epiloom.loads(text).run()


def test_a_total_that_a_flow_reads_still_steers():
    results = loads("""
        time 0 to 100 days
        state A
        init A = 1000
        flow leave: A -> outside rate 0.01 / day * (1 + total(cos(t / 0.1 days) / day))
    """).run(keep="A")
    days = np.arange(101)
    # The total is sin(10 t) / 10. Its own error is some tens of tolerances, which the rate scales down.
    np.testing.assert_allclose(
        results.A[0, 0], 1000 * np.exp(-0.01 * days - 1e-4 * (1 - np.cos(10 * days))), rtol=SOLVER
    )


def test_a_price_that_changes_on_a_date_still_ties_in_the_analyses():
    model = loads("""
        time 0 to 100 days
        currency USD
        state S, I
        init S = 999
        init I = 1
        param price = 1 USD
        flow infection: S -> I rate 0.1 / day * I / 1000 people
        cost care: price on infection
        daly illness: 0.1 years on infection
        scenario cheap
        scenario dear: price = steps(0 days: 1 USD, 33 days: 2 USD)
    """)
    # The date is a breakpoint, so the steps differ.
    ends = model.run(scenarios=["cheap", "dear"]).illness.values[:, 0, -1]
    assert ends[0] != ends[1] and ends[0] == pytest.approx(ends[1], rel=1e-5)
    assert model.cea()["daly"].nunique() == 1
