"""`mod` and `normal_cdf`, which the table of built-in functions defines in terms of other operations."""

import runpy

import numpy as np
import pytest
from scipy.special import ndtr
from support.command_line import epiloom as command
from support.small_specs import WITH_EXACT, assert_close, assert_mean, many, model, run

import epiloom
from epiloom.compiler.ir.builtins import FUNCTIONS

REMAINDERS = {
    "mod(17, 7)": 3,
    "mod(-17, 7)": 4,
    "mod(17, -7)": -4,
    "mod(-17, -7)": -3,
    "mod(5.5, 1)": 0.5,
    "mod(0, 3)": 0,
    "mod(1e12 + 1, 2)": 1,
    "mod(0.3, 0.1)": 0,
    "mod(0.9, 0.3)": 0,
    "mod(-0.3, 0.1)": 0,
    "mod(0.7 years, 0.1 years) / day": 0,
    "mod(10 days, 1 week) / day": 3,
    "mod(mod(mod(100, 37), 11), 3)": 1,
}


@pytest.mark.parametrize("call", REMAINDERS)
def test_a_remainder_has_the_sign_of_the_divisor(call):
    assert run(f"output y = {call}").y == REMAINDERS[call]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("output y = mod(17, 0)", "`mod(17, 0)` divides 17 by zero"),
        ("output y = mod(0, 0)", "`mod(0, 0)` is not a finite number"),
        ("time 0 to 2 days\nparam p = 0 days\noutput y = mod(t + 1 day, p)", "`mod(t + 1 day, p)` divides 1"),
        ("time 0 to 2 days\nstate S, R\ninit S = 5\noutput y = mod(S, R)", "`mod(S, R)` divides 5 by zero"),
        ("output y = mod(3 days, 2)", "`3 days`"),
        ("output y = mod(3)", "2 values"),
        ("output y = normal_cdf(3 days)", "the argument of `normal_cdf`"),
        ("output y = normal_cdf(log(0))", "takes the logarithm of 0"),
        ("time 2020-01-01 to 2021-01-01\noutput y = mod(t, 1 week)", "date"),
        ("time 0 to 9 days\noutput y = if mod(t, 1 week) == 0 then 1 else 0", "E507"),
        ("output y = pnorm(1)", "write `normal_cdf(z)`"),
        ("output y = modulo(17, 7)", "write `mod(a, b)`"),
    ],
)
def test_a_wrong_call_is_a_located_error(text, words):
    with pytest.raises(epiloom.EpiloomError) as raised:
        run(text)
    assert words in str(raised.value)
    assert raised.value.diagnostics[0].span.line == text.count("\n") + 1


def test_the_names_stay_free_for_params_and_labels():
    text = "strata s = mod, normal_cdf\nparam x by s = [1, 2]\noutput y = x[s = mod] + x[s = normal_cdf]"
    assert run(text).y == 3
    assert run("param mod = 7\nparam normal_cdf = 0\noutput y = mod(17, mod) + normal_cdf(normal_cdf)").y == (
        pytest.approx(3.5)
    )


def test_the_remainder_of_time_is_zero_at_each_multiple_of_the_period():
    text = "time 0 to 30 days\nreport every 0.3 days\nstate X\nflow f: outside -> X rate sqrt(y) * person / day\n"
    results = run(text + "output y = mod(t, 0.1 days) / day", keep=["X", "y"])
    assert not results.y.any()
    assert results.X[-1] == pytest.approx(300 * 2 / 3 * 0.1**1.5, rel=1e-5)


WINDOWS = {
    "mod(t, 1 year) < 0.01 days": 0.1,
    "season >= 100 days and season < 100.01 days": 0.1,
    "mod(2 * t + 30 days, 1 year) / day > 365.24": 0.1,
    "mod(-t, 1 year) < 0.01 days": 0.1,
    "mod(t - lag, period)[a = second] < 0.01 days": 0.05,
}


@pytest.mark.parametrize("condition", WINDOWS)
def test_the_solver_stops_at_both_ends_of_a_recurring_window(condition):
    text = f"""
        time 0 to 10 years
        strata a = first, second
        param lag by a = [3, 5] days
        param period by a = [1, 2] years
        let season = mod(t, 1 year)
        state X
        flow f: outside -> X rate if {condition} then 1 person / day else 0
    """
    assert_close(run(text, keep="X").X[-1], WINDOWS[condition])


def test_a_recurring_window_in_a_dated_model():
    text = "time 2024-01-01 to 2024-12-30\nstate X\n"
    text += "flow f: outside -> X rate if mod(t - 2024-01-01, 1 week) >= 5 days then 1 person / day else 0"
    assert_close(run(text, keep="X").X[-1], 104)


SEASONS = """\
time 0 to 20 days
param z = 0.5
param p = normal_cdf(z)
state S, R
init S = 100
flow f: S -> R rate if mod(t, 5 days) < 2 days then p / (10 days) else 0
output left = S
output odd = mod(S, 7 people)
output probit = normal_cdf((S - 60 people) / (20 people))
output recent = normal_cdf(new(f) / person) + mod(new(f) / person, 2) * 0
output phase_now = mod(t, 3 days)
"""


@pytest.mark.parametrize("engine", WITH_EXACT)
def test_both_work_on_every_engine(engine):
    results = many(SEASONS, engine, runs=500)
    assert_mean(results.left.isel(time=-1), 100 * np.exp(-0.8 * ndtr(0.5)))
    assert_close(results.odd, results.left % 7)
    assert_close(results.probit, ndtr((results.left - 60) / 20))
    assert_close(results.recent[:, 1:], ndtr(-results.left.diff("time")))
    assert_close(results.phase_now[0], results.time % 3)


def test_both_work_in_a_standalone_script_the_equations_and_a_diff(tmp_path):
    (spec := tmp_path / "a.epi").write_text(SEASONS)
    assert command(["emit", str(spec), "--standalone", "--out", str(tmp_path / "run.py")])[0] == 0
    with np.errstate(all="ignore"):
        plain = runpy.run_path(tmp_path / "run.py")["_results"]()
    compiled = model(SEASONS).run()
    for name, (values, _) in plain.items():
        np.testing.assert_allclose(values, compiled[name][0, 0], rtol=1e-9, err_msg=name)
    equations = command(["equations", str(spec)])[1]
    assert all(FUNCTIONS[name].legend.split("$")[1] in equations for name in ("mod", "normal_cdf"))
    (other := tmp_path / "b.epi").write_text(SEASONS.replace("normal_cdf(z)", "logistic(z)"))
    assert "logistic(z)" in command(["diff", str(spec), str(other)])[1]


#: From the power series, summed with 450 digits.
TAILS = {
    -0.1: 0.460172162722971,
    -1.0: 0.15865525393145705,
    -3.3: 0.0004834241423837775,
    -7.7: 6.803311540773961e-15,
    -15.1: 8.096669988015224e-52,
    -26.3: 9.588564685098316e-153,
    -37.1: 1.4047119663106221e-301,
    -1e200: 0,
    1e200: 1,
}


@pytest.mark.parametrize("argument", ["z", "z * X / person"], ids=["numpy", "kernel"])
def test_normal_cdf_is_accurate_in_both_tails(argument):
    text = f"time 0 to 1 day\nstate X\ninit X = 1\nparam z = 0\noutput y = normal_cdf({argument})"

    def computed(z):
        return run(text, params={"z": np.array(z)}).y.isel(time=-1).values

    np.testing.assert_allclose(computed(list(TAILS)), list(TAILS.values()), rtol=2e-15)
    z = np.linspace(-37, 9, 4001)
    # scipy rounds z / sqrt(2) and its square, which costs it a relative error of the order of z^2 roundings.
    assert np.all(np.abs(computed(z) / ndtr(z) - 1) < 4e-15 + 3e-16 * z**2)
