"""Data simulated from a spec and fitted again recover the truth, for every form of `observe`.

The data come from numpy's generators and a closed form: people fall ill at a constant rate, so that a share
1 - exp(-k t) is ill by time t. The discrete engine has the same form at its step boundaries.
"""

import itertools
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import epiloom

PEOPLE = np.array([600_000, 200_000])
RELATIVE_RISK = np.array([1, 2])
FORMS = list(
    itertools.product(
        ("normal", "poisson", "negbin", "binomial"),
        (True, False),
        (True, False),
        (True, False),
        ("ode", "discrete"),
    )
)
# Twice the log-likelihood ratio is chi-squared. All the forms together pass this bound 99 times in 100.
MOST_DEVIANCE = stats.chi2(1).isf(0.01 / len(FORMS))
TIGHT = {"rtol": 1e-10, "atol": 1e-8}


@dataclass
class Simulated:
    text: str
    table: str
    rate: float
    log_likelihood: float


def simulate(family, is_incidence, has_covering, is_stratified, engine, seed):
    """The seed also chooses the clock, the spacing of the rows, their blanks and how the series is joined."""
    random = np.random.default_rng(seed)
    clock, period = random.choice(["dates", "days", "weeks"]), int(random.choice([1, 7]))
    rate = random.uniform(0.03, 0.08) / period
    gaps = random.choice([1, 1, 2, 3], 14) if random.random() < 0.5 else np.ones(14, int)
    times = period * (np.cumsum(gaps) - gaps[0] + 1)
    begins, ends = (times, times + period) if has_covering else (np.append(0, times[:-1]), times)

    def ill(days):
        by_age = PEOPLE * -np.expm1(-rate * np.outer(days, RELATIVE_RISK))
        return by_age if is_stratified else by_age.sum(axis=1, keepdims=True)

    mean = ill(ends) - ill(begins) * is_incidence
    own = random.integers(1, 30, mean.shape)
    of_people = "new(onset)" if is_incidence else "I"
    counted = of_people if is_stratified else f"sum({of_people})"
    own, likelihood, distribution = {
        "normal": (own * 20, f"mean = {counted}, sd = own * people", stats.norm(mean, own * 20)),
        "poisson": (own, f"mean = own / 30 * {counted}", stats.poisson(own / 30 * mean)),
        "negbin": (
            own * 500,
            f"mean = {counted}, size = own",
            stats.nbinom(own * 500, 1 / (1 + mean / own / 500)),
        ),
        "binomial": (own * 9000, f"n = own, p = {counted} / 8e5 people", stats.binom(own * 9000, mean / 8e5)),
    }[family]
    values = distribution.rvs(random_state=random).astype(float)
    values[1 + random.choice(12, 2, replace=False), random.integers(mean.shape[1])] = np.nan
    density = distribution.logpdf if family == "normal" else distribution.logpmf

    def spelt(day):
        return (
            str(np.datetime64("2021-01-03") + day)
            if clock == "dates"
            else repr(float(day / (7 if clock == "weeks" else 1)))
        )

    rows = [] if has_covering else [f"{spelt(0)},{label},," for label in ("young", "old")[: mean.shape[1]]]
    for row, cell in np.ndindex(mean.shape):
        value = "" if np.isnan(values[row, cell]) else repr(float(values[row, cell]))
        rows.append(f"{spelt(times[row])},{('young', 'old')[cell]},{value},{own[row, cell]}")
    end = 49 * period
    span = f"{spelt(0)} to {spelt(end)}" if clock == "dates" else f"0 to {spelt(end)} {clock}"
    between = random.choice(["step", "linear"])
    text = f"""time {span}
step 1 day
engine {engine}
strata age = young, old
state S, I by age
param k = {0.05 / period} / day ~ lognormal(sd = {0.05 / period} / day)
param size by age = [600_000, 200_000] people
param risk by age = [1, 2]
init S = size
flow onset: S -> I rate k * risk
param own by time{", age" * is_stratified} = read("seen.csv", column = "own", between = {between})
observe seen{" by age" * is_stratified} ~ {family}({likelihood}) from read("seen.csv", column = "seen")
    {f"covering {period} days" * has_covering}
estimate k
"""
    table = "time,age,seen,own\n" + "\n".join(random.permutation(rows)) + "\n"
    return Simulated(text, table, rate, np.nansum(density(values)))


def profile(model, rates):
    """The log-likelihood of each rate, and the codes of the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = model.log_likelihood({"k": rates}, **TIGHT)
    return found, {each.message.diagnostic.code for each in caught}


@pytest.mark.parametrize("seed", range(len(FORMS)), ids=["-".join(map(str, form)) for form in FORMS])
def test_the_likelihood_is_highest_near_the_truth(with_tables, seed):
    data = simulate(*FORMS[seed], seed)
    rates = data.rate * (1 + 0.1 * np.linspace(-1, 1, 401) ** 3)
    found, codes = profile(with_tables(data.text, seen=data.table), rates)
    # The solver's error is 1e-10 of counts below 1e6, on which a log density has a slope below 0.3.
    assert found[200] == pytest.approx(data.log_likelihood, abs=1e-3)
    assert 2 * (found.max() - found[200]) < MOST_DEVIANCE
    # The data do rule out a rate that is 10% wrong, so that the bound above is a test.
    assert 2 * (found.max() - found[[0, -1]].max()) > MOST_DEVIANCE
    _, is_incidence, has_covering, *_ = FORMS[seed]
    is_read_late = has_covering and not is_incidence and "covering 7" in data.text
    assert codes == ({"N773"} if is_read_late else set())


@pytest.mark.parametrize("seed", range(0, len(FORMS), 3))
def test_the_likelihood_does_not_depend_on_report_every(with_tables, seed):
    data = simulate(*FORMS[seed], seed)
    rates = data.rate * np.array([1, 1.1])
    usual, _ = profile(with_tables(data.text, seen=data.table), rates)
    for every in ("0.3 days", "30 days"):
        found, _ = profile(with_tables(f"{data.text}report every {every}\n", seen=data.table), rates)
        assert found.tolist() == usual.tolist()


@pytest.mark.parametrize("days", [[7, 14, 21], [14, 21, 28], [3, 4, 5, 8], [5, 7, 12], [14], [2, 9, 16]])
def test_a_first_row_that_depends_on_report_every_is_quiet_for_one_value_only(with_tables, days):
    text = simulate("poisson", True, False, False, "ode", 0).text
    head = "time 0 to 30 days\n" + text[text.index("step") : text.index("param own")]
    observe = 'observe seen ~ poisson(mean = sum(new(onset))) from read("seen.csv")\n'
    table = "day,seen\n" + "".join(f"{day},500\n" for day in days)
    quiet = 0
    for every in (1, 2, 3, 5, 7, 14):
        model = with_tables(f"{head}{observe}report every {every} days\n", seen=table)
        quiet += "W765" not in profile(model, [0.001, 0.002])[1]
    assert quiet == 1


@pytest.mark.parametrize(
    "form", [("binomial", False, True, False, "ode"), ("negbin", True, True, True, "discrete")]
)
def test_a_fit_recovers_the_truth(with_tables, form):
    pytest.importorskip("emcee")
    data = simulate(*form, seed=3)
    with warnings.catch_warnings():
        warnings.simplefilter("error", epiloom.EpiloomWarning)
        fit = with_tables(
            data.text + 'accept N773 "the data are of each period\'s end"\n', seen=data.table
        ).fit(starts=1)
    # A normal posterior is within four standard deviations of the truth in all but 1 in 16,000.
    assert abs(fit.draws.k.mean() - data.rate) < 4 * fit.draws.k.std() < 0.05 * data.rate
