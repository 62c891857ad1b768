"""The engines against continuous time, on generated linear models with a step of a day or a year."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import epiloom
from differential import linear
from differential.interpreter import interpreted


def ends(chain, engine, step=1, **options):
    """The results at the end, by run, and the codes of the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model, keep = epiloom.loads(linear.text(chain)), list(linear.continuous(chain))
        results = model.run(engine=engine, params={"h": step}, keep=keep, threads=1, **options)
    return results.isel(scenario=0, time=-1), {each.message.diagnostic.code for each in caught}


def error(chain, results):
    """The largest of the errors in the costs of care, each over their sum, and in the exits, over all exits."""
    expected = linear.continuous(chain)
    care = [name for name in expected if name.startswith("care")]
    scales = sum(expected[name] for name in care), sum(expected[n] for n in expected if n[0].isupper())
    return max(abs(results[n].mean().item() - value) / scales[n not in care] for n, value in expected.items())


def errors(chain):
    """On the discrete engine, at the whole step and at half of it; and the warnings at the whole step."""
    with interpreted():
        (coarse, codes), (fine, _) = (ends(chain, "discrete", step) for step in (1, 0.5))
    return error(chain, coarse), error(chain, fine), codes


@pytest.mark.parametrize("number", range(6))
def test_stays_are_right_to_second_order(number):
    chain = linear.generate(number, stays=True)
    # Those who enter during a step miss half a step of any rate, so only a starting cohort may have one here.
    if len(chain.stages) > 1 or chain.inflow:
        chain = replace(chain, stages=tuple(replace(each, death_rate=0) for each in chain.stages))
    coarse, fine, codes = errors(chain)
    # The trapezoid rule is out by up to (pace * step)^2 / 12 for each state. Half a step of a stay is far more.
    bound = len(chain.stages) * chain.pace**2 / 12
    assert coarse < bound and fine < bound / 4
    assert not codes


@pytest.mark.parametrize("number", range(6))
def test_a_competing_rate_leaves_a_stay_no_more_error_than_its_own(number):
    chain = linear.generate(number, stays=True)
    own = sum(each.death_rate / 2 + chain.pace**2 / 12 for each in chain.stages)
    assert errors(chain)[0] < own


@pytest.mark.parametrize("number", range(10))
def test_rates_are_right_to_first_order_and_a_large_error_has_a_warning(number):
    chain = linear.generate(number, stays=False)
    # Every other chain is three times as fast, so that some errors are large.
    quicker = (replace(each, mean=each.mean / 3, death_rate=3 * each.death_rate) for each in chain.stages)
    chain = replace(chain, stages=tuple(quicker)) if number % 2 else chain
    coarse, fine, codes = errors(chain)
    # A rate keeps those who enter during a step for half a step too long, and halving the step halves that.
    assert coarse < chain.pace / 2 and fine < coarse / 1.7
    assert coarse < 0.05 or "W704" in codes


@pytest.mark.parametrize("number", [1, 4])
def test_the_other_engines(number):
    chain, runs = linear.generate(number, stays=True), 200
    # A hundred times the solver's tolerance, as its error adds up over the run.
    assert error(chain, ends(chain, "ode")[0]) < 1e-4
    with interpreted():
        stepped = ends(chain, "discrete")[0]
    for engine in ("stochastic", "exact"):
        results = ends(chain, engine, runs=runs)[0]
        for name, value in linear.continuous(chain).items():
            # The model is linear, so the stochastic engine's mean is the discrete engine's answer.
            expected = stepped[name].item() if engine == "stochastic" else value
            # A right mean is further out than 4.5 standard errors once in 150,000 comparisons.
            assert abs(results[name].mean() - expected) <= 4.5 * results[name].std() / np.sqrt(runs)


@pytest.mark.parametrize("number", range(4))
@pytest.mark.parametrize("between", ["", ", between = linear"])
def test_a_state_and_the_same_curve_from_a_file_cost_the_same(number, between, tmp_path):
    # A move `at` a moment is a jump, which no table of rows can tell from a steep slope.
    chain = replace(linear.generate(number, stays=False), pulse=(1, 0))
    accrue = f"accrue {['midpoint', 'end', 'start', 'midpoint'][number]}\n"
    with interpreted(), warnings.catch_warnings(action="ignore"):
        states = epiloom.loads(linear.text(chain) + accrue).run(engine="discrete", keep=["X0", "care0"])
    states.X0.squeeze(drop=True).to_dataframe().to_csv(tmp_path / "curve.csv")
    if not between and (states.X0.diff("time") > 0).any():
        # Only a curve that never rises is taken for a survival curve; others hold between their rows.
        between = ", between = linear"
    kept = ("time", "param", "step", "currency", "evaluate", "discount", "cost care0")
    lines = [line for line in linear.text(chain).splitlines() if line.startswith(kept)]
    lines += [f'param X0 by time = read("curve.csv"{between}) people', accrue]
    with interpreted(), warnings.catch_warnings(action="error"):
        curves = epiloom.loads("\n".join(lines), tmp_path).run(engine="discrete")
    np.testing.assert_allclose(curves.care0, states.care0, rtol=1e-9)  # rounding alone
