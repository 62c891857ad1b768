"""The exact engine against the discrete stochastic model test suite.

Evans, Gillespie and Wilkinson (2008), Bioinformatics 24:285-286. Each case gives the true mean and standard deviation
at t = 0 to 50. The suite's rule: with n runs, sqrt(n) (mean - mu) / sigma lies within 3, and
sqrt(n / 2) (variance / sigma^2 - 1) within 5. A correct simulator misses now and then; the suite says to look
closer at two or three misses in a case, so more than one of a kind is a failure here.
"""

import os

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiloom

RUNS = 10_000
# These two have 100,000 moves a run. With the suite's least number of runs they still take a minute between them.
LONG = pytest.mark.skipif(not os.environ.get("EPILOOM_LONG_TESTS"), reason="set EPILOOM_LONG_TESTS to run it")

SPEC = """
time 0 to 50 days
engine exact
state X, Sink
param first = 100 people
param birth = 0.1 / day
param death = 0.11 / day
param arrivals = 0 people / day
param reset_time = 100 days
param reset_to = 0 people
init X = first
flow born: outside -> X rate birth * (X / 2) / 0.5 + arrivals
flow dies: X -> Sink rate death
flow cleared: X -> outside prob 1 at reset_time
flow reset: outside -> X count reset_to at reset_time
output y = 2 * X
"""
DIMERS = """
time 0 to 50 days
engine exact
state P2
let free = 100 people - 2 * P2
flow joins: outside -> P2 rate 0.0005 / day * free * (free - 1 person) / person
flow parts: P2 -> outside rate 0.01 / day
output P = free
"""
# A flow moves one person. So in these two a larger jump is one person's move into a tally, which the output scales.
DIMERS_WITH_RESET = """
time 0 to 50 days
engine exact
state Joined, Parted, Resets
output P2 = Joined - Parted - 30 * Resets
output P = 100 people - 2 * P2
flow joins: outside -> split(Resets: if P2 >= 30 people then 1 else 0, Joined: rest)
    rate 0.0005 / day * P * (P - 1 person) / person
flow parts: outside -> Parted rate 0.01 / day * P2
"""
HUNDREDS = """
time 0 to 50 days
engine exact
state Batches, Gone
output X = 100 * Batches - Gone
flow arrives: outside -> Batches rate 1 person / day
flow dies: outside -> Gone rate 4 / day * X
"""
FIVES = """
time 0 to 50 days
engine exact
state X
flow arrives: outside -> X rate 1 person / day
flow second: copy arrives -> X prob 1
flow third: copy arrives -> X prob 1
flow fourth: copy arrives -> X prob 1
flow fifth: copy arrives -> X prob 1
flow dies: X -> outside rate 0.2 / day
"""
IMMIGRATION = {"first": 0, "birth": 0, "death": 0.1, "arrivals": 1}
CASES = [
    pytest.param("00001", SPEC, {}),
    pytest.param("00003", SPEC, {"birth": 1, "death": 1.1}),
    pytest.param("00004", SPEC, {"first": 10}),
    pytest.param("00005", SPEC, {"first": 10_000}, marks=LONG),
    pytest.param("00007", SPEC, {}),
    pytest.param("00015", SPEC, {}),
    pytest.param("00019", SPEC, {}),
    pytest.param("00020", SPEC, IMMIGRATION),
    pytest.param("00023", SPEC, IMMIGRATION | {"arrivals": 1000}, marks=LONG),
    pytest.param("00028", SPEC, IMMIGRATION | {"reset_time": 25, "reset_to": 50}),
    pytest.param("00029", SPEC, IMMIGRATION | {"reset_time": 22.5, "reset_to": 20}),
    pytest.param("00030", DIMERS, {}),
    pytest.param("00033", DIMERS_WITH_RESET, {}),
    pytest.param("00037", FIVES, {}),
    pytest.param("00039", HUNDREDS, {}),
]


def founders_line(birth, death, t):
    """Its mean size, its chance of extinction, and the ratio of its geometric size otherwise (Kendall 1948)."""
    growth = np.exp((birth - death) * t)
    return growth, *(rate * (growth - 1) / (birth * growth - death) for rate in (death, birth))


def variance_score_sd(birth, death, first):
    """The rule takes this as 1, as it is for normal data. Where most runs die out it is far more: 7 by t = 50 in
    case 00003."""
    (growth, extinct, ratio), size = founders_line(birth, death, np.arange(1, 51)[:, None]), np.arange(3000)
    chance = np.where(size == 0, extinct, (1 - extinct) * (1 - ratio) * ratio ** (size - 1.0))
    variance, fourth = ((chance * (size - growth) ** power).sum(axis=1) for power in (2, 4))
    return np.sqrt(1 + (fourth / variance**2 - 3) / first / 2)


def misses(samples, mean, sd, score_sd=1):
    """How many rows miss on the mean, and how many on the variance."""
    certain = sd == 0
    assert (samples[:, certain] == mean[certain]).all()
    samples, mean, sd = samples[:, ~certain], mean[~certain], sd[~certain]
    mean_score = np.sqrt(len(samples)) * (samples.mean(axis=0) - mean) / sd
    variance_score = np.sqrt(len(samples) / 2) * (((samples - mean) ** 2).mean(axis=0) / sd**2 - 1)
    return int((abs(mean_score) > 3).sum()), int((abs(variance_score) > 5 * score_sd).sum())


@pytest.mark.parametrize(("case", "text", "params"), CASES, ids=[case.values[0] for case in CASES])
def test_case(shared, case, text, params):
    truth = pd.read_csv(shared / "checks" / "dsmts" / f"{case}-results.csv").rename(columns=str.strip)
    names = [column.removesuffix("-mean") for column in truth if column.endswith("-mean")]
    assert names
    keep = ["X", "Sink", "y"] if text is SPEC else names
    results = epiloom.loads(text).run(params=params, runs=RUNS, seed=int(case), keep=keep)
    score_sd = variance_score_sd(1, 1.1, 100) if case == "00003" else 1
    for name in names:
        found = misses(
            results[name].values[0], truth[f"{name}-mean"].values, truth[f"{name}-sd"].values, score_sd
        )
        assert max(found) <= 1, (name, found)


def test_case_00003_has_the_closed_form_distribution():
    """Where the rule for variances does not hold, the whole distribution is compared."""
    model = epiloom.loads(SPEC)
    found = model.run(params={"birth": 1, "death": 1.1}, runs=RUNS, seed=3, keep=["X", "Sink", "y"]).X[0]
    for t in (20, 30, 40, 50):
        (_, extinct, ratio), lines, tops = founders_line(1, 1.1, t), np.arange(1, 101), [0, 3, 7, 15, 25, 40]
        # The surviving lines are binomial, and the sum of their sizes is negative binomial.
        chances = stats.binom.pmf(lines, 100, 1 - extinct)
        below = [extinct**100 + chances @ stats.nbinom.cdf(top - lines, lines, 1 - ratio) for top in tops]
        counts = np.bincount(np.searchsorted(tops, found[:, t]), minlength=len(tops) + 1)
        # One correct engine in 250 would fail one of the four.
        assert stats.chisquare(counts, RUNS * np.diff([0, *below, 1])).pvalue > 1e-3


def test_draws_from_the_closed_form_miss_the_plain_rule_in_case_00003(shared):
    """So the rule is at fault there, and not the engine."""
    truth = pd.read_csv(shared / "checks" / "dsmts" / "00003-results.csv").rename(columns=str.strip)
    random, (_, extinct, ratio), failures = np.random.default_rng(0), founders_line(1, 1.1, 1), 0
    for _ in range(20):
        sizes = [np.full(RUNS, 100)]
        for _ in range(50):
            lines = random.binomial(sizes[-1], 1 - extinct)
            sizes.append(lines + (lines > 0) * random.negative_binomial(np.maximum(lines, 1), 1 - ratio))
        failures += misses(np.transpose(sizes), truth["X-mean"].values, truth["X-sd"].values)[1] > 1
    assert failures > 10


def test_the_rule_rejects_a_rate_that_is_one_percent_out(shared):
    truth = pd.read_csv(shared / "checks" / "dsmts" / "00001-results.csv").rename(columns=str.strip)
    results = epiloom.loads(SPEC).run(params={"death": 0.111}, runs=RUNS, keep=["X", "Sink", "y"])
    assert misses(results.X.values[0], truth["X-mean"].values, truth["X-sd"].values)[0] > 10
