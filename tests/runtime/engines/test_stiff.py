"""The stiff solver, against the theory of its method, closed forms and SciPy's Radau."""

import os
import runpy
import subprocess
import sys
from itertools import pairwise
from textwrap import dedent

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epiloom
from epiloom.cli import main
from epiloom.runtime.engines import radau
from epiloom.runtime.simulation import elimination
from epiloom.runtime.simulation.stepper_memory import StepperMemory

#: The default tolerance bounds each step's error. An epidemic's growth carries early errors forward.
SOLVER = 2e-5


def loads(text, head=""):
    return epiloom.loads(head + dedent(text))


def reference(change, first, times, breaks=()):
    """SciPy's Radau, far more accurate than the solver under test. `change` also gets the number of breaks passed."""
    parts, edges = [np.array(first, float)[:, None]], [times[0], *breaks, times[-1]]
    for piece, (start, end) in enumerate(pairwise(edges)):
        wanted = times[(times > start) & (times <= end)]
        found = solve_ivp(
            change, (start, end), parts[-1][:, -1], "Radau", wanted, args=(piece,), rtol=1e-9, atol=1e-14
        )
        parts.append(found.y)
    return np.hstack(parts)


def assert_close(found, expected, tolerance=SOLVER):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.max(expected))


def test_the_method_is_collocation_at_radau_points():
    nodes, stages, powers = np.array(radau.NODES), np.array(radau.STAGES), np.arange(1, 4)
    close = {"rtol": 0, "atol": 1e-13}  # The coefficients have 16 digits, and some are near 25.
    np.testing.assert_allclose([stages[-1] @ nodes**k for k in range(5)], 1 / np.arange(1, 6), **close)
    np.testing.assert_allclose(
        stages @ nodes[:, None] ** (powers - 1), nodes[:, None] ** powers / powers, **close
    )
    np.testing.assert_allclose(stages @ radau.INVERSE, np.eye(3), **close)
    np.testing.assert_allclose(nodes[:, None] ** powers @ radau.DENSE, np.eye(3), **close)
    real, re, im = radau.EIGENVALUES
    blocks = np.array([[real, 0, 0], [0, re, -im], [0, im, re]])
    np.testing.assert_allclose(radau.FROM_EIGENBASIS @ blocks @ radau.TO_EIGENBASIS, radau.INVERSE, **close)


EXCHANGE = epiloom.loads("""
time 0 to 100 years
report every 1 year
state A, B, C
param fast = 1440 / day
init A = 1e5
flow there: A -> B rate fast
flow back: B -> A rate 10 * fast
flow loss: B -> C rate 0.02 / year
output lost = C
output everyone = A + B + C
""")


@pytest.mark.parametrize("fast", [1440, 1e6])
def test_a_fast_exchange_beside_a_slow_loss(fast):
    results = EXCHANGE.run(params={"fast": fast})
    # An eleventh of the time is spent in B, to within the ratio of the rates, which is 4e-9 or less.
    expected = 1e5 * -np.expm1(-0.02 / 11 * np.arange(101))
    np.testing.assert_allclose(results.lost[0, 0], expected, rtol=1e-6)
    assert round(float(results.lost[0, 0, -1])) == 16_625
    np.testing.assert_allclose(results.everyone, 1e5, rtol=1e-7)


def test_only_a_stiff_run_compiles_the_stiff_solver(monkeypatch):
    needs, provide = [], StepperMemory.provide
    monkeypatch.setattr(
        StepperMemory, "provide", lambda self, need, run: needs.append(need) or provide(self, need, run)
    )
    # Stability limits these steps too, to about 3 days.
    EXCHANGE.run(params={"fast": 0.1})
    assert not any(needs)
    EXCHANGE.run()
    assert any(needs)


def test_a_rate_whose_rounding_could_hide_the_slow_flow_is_refused():
    with pytest.raises(epiloom.RunError, match=r"E705.*`back`.*too fast"):
        EXCHANGE.run(params={"fast": 1e9})


def test_robertson():
    results = loads("""
        time 0 to 1e6 days
        report every 1000 days
        state A, B, C
        init A = 1
        flow a: A -> B rate 0.04 / day
        flow b: B -> A rate 1e4 * C / person / day
        flow c: B -> C rate 3e7 * B / person / day
    """).run()

    def change(t, y, _):
        a, b, c = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return b - a, a - b - c, c

    for name, expected in zip("ABC", reference(change, [1, 0, 0], results.time.values), strict=True):
        # B falls to 1e-8, and is still accurate relative to itself.
        np.testing.assert_allclose(results[name][0, 0], expected, rtol=SOLVER)


EPIDEMIC = """
time 0 to 150 days
report every 2.5 days
currency USD
strata age = young, middle, old
state S, E, I, H, R by age
group N = S, E, I, H, R
param contacts by age, age' = [[8, 3, 1], [3, 6, 2], [1, 2, 3]] / day
param fast = 1000 / day
param shape = 2
param price = 1 USD
init S = 1e5
init I = 5
let risk = steps(0 days: 6%, 30 days: 4%) * (1 + 0.3 * sin(t / 10 days))
flow infection: S -> E rate risk * (contacts @ (I / N))
flow onset: E -> I after erlang(mean = 3 days, shape = shape)
flow home: I -> H rate fast * (1 + 0.5 * cos(t / 7 days))
flow out: H -> I rate 3 * fast
flow recovery: I -> R rate 0.25 / day
output at_home = H
output most = peak(sum(H))
output cases = total(infection)
cost care: price on home
"""


@pytest.fixture(scope="module")
def epidemic():
    return epiloom.loads(EPIDEMIC)


@pytest.fixture(scope="module")
def scipy_epidemic():
    """By time, in steps of 0.05 days: those at home and the cases by age, and the cost."""
    contacts = np.array([[8, 3, 1], [3, 6, 2], [1, 2, 3]])

    def change(t, y, piece):
        s, e1, e2, i, h, _ = y.reshape(6, 3)
        infection = (0.06, 0.04)[piece] * (1 + 0.3 * np.sin(t / 10)) * (contacts @ i) / 100_005 * s
        home = 1000 * (1 + 0.5 * np.cos(t / 7)) * i
        net = home - 3000 * h
        return np.ravel(
            [-infection, infection - e1 / 1.5, (e1 - e2) / 1.5, e2 / 1.5 - i / 4 - net, net, home]
        )

    found = reference(change, np.repeat([1e5, 0, 0, 5, 0, 0], 3), np.arange(3001) / 20, [30]).reshape(
        6, 3, -1
    )
    return found[4].T, 1e5 - found[0].T, found[5].sum(axis=0)


def test_an_epidemic_with_forcing_a_breakpoint_stages_and_a_peak(epidemic, scipy_epidemic):
    results, (at_home, cases, cost) = epidemic.run().isel(scenario=0, run=0), scipy_epidemic
    assert_close(results.at_home, at_home[::50])
    assert_close(results.cases, cases[::50])
    assert_close(results.care.values.reshape(61, -1).sum(axis=1), cost[::50])
    # The peak is a week wide, so the reference's own grid misses it by at most (0.025 / 7)^2 = 1e-5.
    assert results.most[-1] == pytest.approx(at_home.sum(axis=1).max(), rel=SOLVER + 1e-5)
    # The output times alone would fail that.
    assert results.most[-1] > (1 + 2 * SOLVER + 2e-5) * results.at_home.sum("age").max()


MIXED = {
    "fast": np.array([0.1, 1000, 30, 1e6, 1000, 1, 2e4, 5, 1000]),
    "shape": np.array([1, 2, 6, 3, 1, 2, 4, 1, 2]),
}


def test_a_run_gives_the_same_bits_alone_and_beside_any_others(epidemic):
    together = epidemic.run(params=MIXED, threads=2)
    for run in range(len(MIXED["fast"])):
        alone = epidemic.run(params={name: values[run] for name, values in MIXED.items()})
        for name in alone:
            np.testing.assert_array_equal(alone[name][0, 0], together[name][0, run], err_msg=f"{name} {run}")


def test_a_run_gives_the_same_bits_with_another_number_of_lanes():
    from epiloom.runtime.native.cpu import WIDTH

    code = (
        "import sys, epiloom; print(epiloom.loads(sys.stdin.read()).run(runs=2).lost.values[0, 1, -1].hex())"
    )
    lanes = {"EPILOOM_LANES": str(12 - WIDTH)}
    text = EXCHANGE.spec.sources[0].text
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=text,
        env=os.environ | lanes,
        capture_output=True,
        text=True,
        check=True,
    )
    assert float.fromhex(done.stdout) == EXCHANGE.run().lost[0, 0, -1]


def test_a_price_changes_no_state(epidemic):
    results = epidemic.run(params={"price": np.array([0, 1, 1e6])})
    assert (results.at_home == results.at_home.isel(run=0)).all()


def test_a_standalone_script_solves_it_too(tmp_path, scipy_epidemic):
    (spec := tmp_path / "stiff.epi").write_text(EPIDEMIC.replace("output most = peak(sum(H))", ""))
    with pytest.raises(SystemExit, match="0"):
        main(["emit", str(spec), "--standalone", "--out", str(tmp_path / "run.py")])
    with np.errstate(all="ignore"):
        results = runpy.run_path(tmp_path / "run.py")["_results"]()
    assert_close(results["at_home"][0], scipy_epidemic[0][::50])
    assert_close(results["cases"][0], scipy_epidemic[1][::50])


def test_a_fast_state_that_follows_time_alone_is_right_between_steps():
    results = loads("""
        time 0 to 100 years
        report every 10 days
        state A
        init A = 300
        flow arrive: outside -> A rate 1e6 people / day * (2 + cos(t / 30 days))
        flow leave: A -> outside rate 1e4 / day
    """).run(keep="A")
    angle = np.minimum(10 * np.arange(results.sizes["time"]), 36_525) / 30
    # It lags by 1e-4 days. The next term is 1e-11 of it.
    assert_close(results.A[0, 0], 100 * (2 + np.cos(angle - 1e-4 / 30)), 5e-6)


@pytest.mark.parametrize("fast", [1e4, 1e7])
def test_a_fast_overflow_above_a_kink(fast):
    results = loads("""
        time 0 to 300 days
        param fast = 1 / day
        state X, Over
        init X = 3000
        flow arrive: outside -> X rate 100 people / day * (1 + sin(t / 20 days))
        flow leave: X -> outside rate 100 people / X / day
        flow overflow: X -> Over rate fast * max(0, X - 6000 people) / X
        output over = Over
        output moved = total(overflow)
    """).run(params={"fast": fast})
    # Without the overflow X would be 5000 - 2000 cos(t / 20), and all of that above 6000 goes on the first rise.
    expected = np.maximum(-1000 - 2000 * np.cos(np.minimum(np.arange(301) / 20, np.pi)), 0)
    # The overflow lags by 1 / fast, which is at most 0.009 people.
    assert_close(results.over[0, 0], expected)
    assert_close(results.moved[0, 0], results.over[0, 0])


def test_a_full_ward_behind_a_fast_flow_and_no_negative_people():
    results = loads("""
        time 0 to 100 days
        state Ill, Waiting, Ward, Refused
        init Ill = 1e4
        resource beds = 50 people held by Ward
        flow worsen: Ill -> Waiting rate 0.5 / day
        flow admit: Waiting -> Ward rate 1e5 / day needs beds else Refused
        output waiting = Waiting
        output fullest = peak(Ward)
        output refused = Refused
    """).run()
    assert results.fullest[0, 0, -1] == pytest.approx(50, rel=SOLVER)
    assert results.refused[0, 0, -1] == pytest.approx(9950, rel=SOLVER)
    assert results.waiting.min() >= 0


def strata(name, count):
    return f"strata {name} = {', '.join(f'{name}{i}' for i in range(count))}\n"


def test_stiffness_that_comes_through_a_sum_over_strata():
    text = """
        time 0 to 1000 days
        state S, I, Gone by age
        init S = 1000
        init I = 1
        flow infection: S -> I rate 1.2e4 / day * sum(I) / 10_010 people
        flow cure: I -> S rate 1e4 / day
        flow leave: S -> Gone rate 1e-4 / day
        output ill = sum(I)
        output gone = sum(Gone)
    """
    results = loads(text, strata("age", 10)).run()
    # Within minutes S settles at 10,010 / 1.2, and all who leave are then made up from I.
    expected = 10_010 - 10_010 / 1.2 * (1 + 1e-4 * np.arange(1001))
    assert_close(results.ill[0, 0, 1:], expected[1:])


def test_thousands_of_cells_with_one_fast_rate():
    text = """
        time 0 to 100 days
        report every 50 days
        state S, I, H by place, age
        state Gone
        init S = 990
        init I = 10
        flow infection: S -> I rate 0.4 / day * sum(I) / 2e6 people
        flow home: I -> H rate 1e4 / day
        flow out: H -> I rate 3e4 / day
        flow leave: H -> Gone rate 0.4 / day
        output gone = Gone
    """
    results = loads(text, strata("place", 250) + strata("age", 8)).run()

    def change(t, y, _):
        infection, home = 0.4 * y[0] * y[1] / 1000, 1e4 * y[1] - 3e4 * y[2]
        return -infection, infection - home, home - 0.4 * y[2], 0.4 * y[2]

    # The 2,000 strata are all alike.
    assert_close(results.gone[0, 0], 2000 * reference(change, [990, 10, 0, 0], results.time.values)[3])


def test_a_stiff_model_whose_factors_would_be_too_large_is_refused(monkeypatch):
    monkeypatch.setattr(elimination, "MOST_WORK", 1000)
    text = """
        time 0 to 10 years
        state A by place
        param share by place' = 1 / 20
        init A[place = place0] = 100
        flow travel: A -> A[place = place'] rate 1e5 / day * share
    """
    with pytest.raises(epiloom.RunError, match=r"E705.*`travel`.*too many cells"):
        loads(text, strata("place", 20)).run(keep="A")
