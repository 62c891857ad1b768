"""A `peak` in a likelihood, against the closed form of the SIR model's peak."""

import numpy as np
import pytest
from scipy import stats

import epiloom

SIR = """time 0 to 200 days
state S, I, R
param R0 = 2.5 ~ uniform(low = 1.5, high = 4)
init S = 990 people
init I = 10 people
flow infection: S -> I rate R0 / 5 days * I / 1000 people
flow recovery: I -> R rate 1 / 5 days
output ill = I
estimate R0
"""


def test_a_target_has_the_peak_of_the_whole_run_before_it():
    model, r0 = (
        epiloom.loads(SIR + "target top: peak(I) = 240 range 200 to 280 at 200 days\n"),
        np.array([2, 2.5]),
    )
    peak = 1000 - 1000 / r0 * (1 + np.log(0.99 * r0))
    expected = stats.norm.logpdf(240, peak, 40 / stats.norm.ppf(0.975))
    # The peak is sampled 64 times in each step, which finds it to 0.001 people, and the slope is below 0.25.
    assert model.log_likelihood(params={"R0": r0}, rtol=1e-9) == pytest.approx(expected, abs=2.5e-4)


def test_a_target_refuses_a_peak_over_rows():
    with pytest.raises(epiloom.EpiloomError, match="this peak is taken over rows"):
        epiloom.loads(
            SIR + "target top: peak(new(infection)) = 40 range 30 to 50 at 99 days covering 1 day\n"
        )
