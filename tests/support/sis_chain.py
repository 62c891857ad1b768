"""An SIS epidemic in 12 people, whose likelihood the forward algorithm gives exactly."""

import numpy as np
from scipy import linalg, stats

PEOPLE, RECOVERY, SEEN = 12, 0.3, [2, 3, 2, 5, 4, 6, 3, 4]
SPEC = """time 0 to 8 days
step 1 day
engine stochastic
state S, I
param beta = 0.8 / day ~ uniform(low = 0.1 / day, high = 3 / day)
init S = 10
init I = 2
flow infection: S -> I rate beta * I / 12 people
flow recovery: I -> S rate 0.3 / day
observe seen ~ binomial(n = I, p = 0.7) from read("seen.csv")
estimate beta
"""
TABLE = "day,seen\n" + "".join(f"{day},{count}\n" for day, count in enumerate(SEEN, 1))
ILL = np.arange(PEOPLE + 1)


def transitions(beta, engine):
    """The chance of going from each number of ill people to each other, in one day."""
    if engine == "exact":
        rates = np.diag((beta * ILL * (PEOPLE - ILL) / PEOPLE)[:-1], 1) + np.diag(RECOVERY * ILL[1:], -1)
        return linalg.expm(rates - np.diag(rates.sum(axis=1)))
    caught = stats.binom.pmf(ILL, PEOPLE - ILL[:, None], -np.expm1(-beta * ILL[:, None] / PEOPLE))
    still_ill = stats.binom.pmf(ILL, ILL[:, None], np.exp(-RECOVERY))
    return np.array([np.convolve(*pair)[: PEOPLE + 1] for pair in zip(caught, still_ill, strict=True)])


def forward_backward(beta, engine="stochastic"):
    """The likelihood, and the expected number of ill people on each day given all the data."""
    matrix, chances = transitions(beta, engine), stats.binom.pmf(np.array(SEEN)[:, None], ILL, 0.7)
    forward, backward = [1.0 * (ILL == 2)], [np.ones(PEOPLE + 1)]
    for chance, last_first in zip(chances, chances[::-1], strict=True):
        forward.append(forward[-1] @ matrix * chance)
        backward.insert(0, matrix @ (last_first * backward[0]))
    likelihood = forward[-1].sum()
    return likelihood, (np.array(forward) * backward) @ ILL / likelihood
