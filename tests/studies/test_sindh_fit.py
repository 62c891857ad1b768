"""The Sindh likelihood against the log-likelihoods that the authors stored with their fit of November 2020."""

import pandas as pd
import pytest

import epiloom

# That fit had no waning and no demography, reports to 6 September, and contact multipliers of its own.
NOVEMBER = """extends "sindh_fit"
time 2020-01-01 to 2020-09-07
""" + "".join(
    f'param m_{place} by time = read("authors_fit_2020-11_contact_multipliers.csv", column = "{place}")\n'
    for place in ("home", "work", "school", "other")
)
ABSENT = dict.fromkeys(("natural_waning", "fertility", "mortality", "ageing_rate"), 0)
CURVE = {"sd": "noise", "y0": "a0", "y_lo": "log_odds", "s0": "s0", "s1": "s1"}


@pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")
def test_the_authors_log_likelihoods_are_reproduced(shared):
    data = shared / "studies/sindh/data"
    draws = pd.read_csv(data / "authors_fit_2020-11_draws.csv")
    params = draws[["t0", "R0"]].assign(**ABSENT)
    for prefix, signal in (("ac", "cases"), ("ad", "deaths")):
        for theirs, ours in CURVE.items():
            params[f"{ours}[{signal}]"] = draws[f"{prefix}_{theirs}"]
    found = epiloom.loads(NOVEMBER, data).log_likelihood(params)
    # The spec's mean stays, which scale R0, have eight digits; a slip of 0.3% in them moves these by up to 6.7.
    assert len(found) == 200 and found == pytest.approx(draws.ll.to_numpy(), abs=1e-3)
