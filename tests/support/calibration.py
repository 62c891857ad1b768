"""Simulation-based calibration (Talts et al. 2018): if a sampler is right, the truth has a uniform rank in its draws.

The params are drawn from the priors and the data are simulated here, with numpy and SciPy, so neither owes anything to
Epiloom.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

import epiloom


@dataclass(frozen=True)
class Case:
    """A spec that reads `data.csv`, and a function from a random generator to the true params and that file's text."""

    text: str
    simulate: object

    def with_text(self, old, new):
        assert old in self.text
        return replace(self, text=self.text.replace(old, new))


def _table(days, counts):
    return "day,n\n" + "".join(f"{day},{count}\n" for day, count in zip(days, counts, strict=True))


def _epidemic(random):
    true = {"R0": random.uniform(1.5, 3), "first": random.uniform(5, 50), "reported": random.beta(4, 8)}

    def change(_, y):
        infections = true["R0"] / 5 * y[0] * y[1] / 10_000
        return [-infections, infections - y[1] / 5]

    start, days = [10_000 - true["first"], true["first"]], np.arange(0, 57, 7)
    left = solve_ivp(change, (0, 56), start, t_eval=days, rtol=1e-9, atol=1e-9).y[0]
    return true, _table(days[:-1], random.negative_binomial(10, 10 / (10 - true["reported"] * np.diff(left))))


EPIDEMIC = Case(
    """time 0 to 56 days
state S, I, R
param R0 = 2 ~ uniform(low = 1.5, high = 3)
param first = 20 people ~ uniform(low = 5 people, high = 50 people)
param reported = 0.3 ~ beta(a = 4, b = 8)
init S = 10_000 people - first
init I = first
flow infection: S -> I rate R0 / 5 days * I / 10_000 people
flow recovery: I -> R rate 1 / 5 days
observe reports ~ negbin(mean = reported * new(infection), size = 10) from read("data.csv") covering 1 week
estimate R0, first, reported
""",
    _epidemic,
)


def _chain_binomial(random):
    true = {"beta": random.lognormal(np.log(0.6), 0.3), "reported": random.beta(6, 6)}
    susceptible, ill, counts = 190, 10, []
    for _ in range(8):
        infections = random.binomial(susceptible, -np.expm1(-true["beta"] * ill / 200))
        susceptible, ill = susceptible - infections, ill + infections - random.binomial(ill, -np.expm1(-0.25))
        counts.append(random.poisson(0.5 + true["reported"] * infections))
    return true, _table(range(8), counts)


CHAIN_BINOMIAL = Case(
    """time 0 to 8 days
step 1 day
engine stochastic
state S, I, R
param beta = 0.6 ~ lognormal(meanlog = log(0.6), sdlog = 0.3)
param reported = 0.5 ~ beta(a = 6, b = 6)
init S = 190
init I = 10
flow infection: S -> I rate beta / day * I / 200 people
flow recovery: I -> R rate 0.25 / day
observe reports ~ poisson(mean = 0.5 people + reported * new(infection)) from read("data.csv") covering 1 day
estimate beta, reported
""",
    _chain_binomial,
)


def _random_walk(random):
    wander = abs(random.normal(0, 0.3))
    levels = np.cumsum(random.normal([2, *[0] * 7], [0.5, *[wander] * 7]))
    true = {"wander": wander, "level[0]": levels[0], "level[7]": levels[7]}
    return true, _table(np.arange(8) + 0.5, random.poisson(np.exp(levels)))


RANDOM_WALK = Case(
    """time 0 to 8 days
strata each = 0 to 7
param wander = 0.2 ~ halfnormal(sd = 0.3)
param level by each = 2 ~ walk(start = 2, start_sd = 0.5, sd = wander)
output expected = exp(lookup(level, t / day))
observe reports ~ poisson(mean = expected) from read("data.csv")
estimate wander, level
""",
    _random_walk,
)


def ranks(case, folder, fits, **options):
    """Returns, for each param, the share of each fit's draws that lie below the truth."""
    random, found = np.random.default_rng(2018), {}
    for seed in range(fits):
        true, table = case.simulate(random)
        (folder / "data.csv").write_text(table)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", epiloom.EpiloomWarning)
            draws = epiloom.loads(case.text, folder).fit(seed, threads=1, **options).draws
        for name, value in true.items():
            below = (draws[name] < value).sum()
            found.setdefault(name, []).append((below + random.random()) / (len(draws) + 1))
    return found


def least_p_value(found):
    """Returns the least p-value of uniformity, times the number of tests.

    As normal scores, uniform ranks have mean 0 and variance 1. A bias shifts the mean, and intervals of the wrong width
    change the variance. The Kolmogorov-Smirnov test looks for any other shape.
    """
    values = []
    for shares in found.values():
        scores = stats.norm.ppf(shares)
        spread = stats.chi2(len(scores)).cdf(scores @ scores)
        values += [2 * stats.norm.sf(abs(scores.sum()) / np.sqrt(len(scores))), 2 * min(spread, 1 - spread)]
        values.append(stats.kstest(shares, "uniform").pvalue)
    return min(values) * len(values)
