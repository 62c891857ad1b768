"""Random walks in a forecast, against the Kalman filter's exact answer."""

import numpy as np
import pytest
from scipy import stats

import epiloom
from epiloom.compiler.semantics.overrides import apply_overrides
from epiloom.forecasting.walks import WalkReads

pytestmark = pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")

SPEC = """
time 0 to 20 weeks
strata wk = 0 to 9
state A
param level by wk = 50 ~ walk(start = 50, start_sd = 5, sd = 2)
param x = lookup(level, t / week)
flow arrival: outside -> A count x * people / week
observe cases ~ normal(mean = new(arrival), sd = 1 person) from read("cases.csv") covering 1 week
estimate level
"""
CASES = "week,cases\n0,53\n1,56\n2,55\n"


def test_a_walk_goes_on_from_the_cells_that_the_data_reach(with_tables):
    pytest.importorskip("emcee")
    mean, variance = 50, 5**2 - 2**2
    for y in (53, 56, 55):
        gain = (variance + 4) / (variance + 4 + 1)
        mean, variance = mean + gain * (y - mean), gain
    result = with_tables(SPEC, cases=CASES).forecast(3, "4 weeks", draws=4000)
    assert result.converged
    assert list(result.fit.summary.r_hat.notna()) == [True] * 3 + [False] * 7
    for ahead, (_, quantiles) in enumerate(result.quantiles.iterrows(), 1):
        exact = stats.norm(mean, np.sqrt(variance + 4 * ahead + 1))
        # The 5% quantile of 1,600 draws has a standard error of 0.053 sd.
        assert list(quantiles[[0.05, 0.5, 0.95]]) == pytest.approx(
            exact.ppf([0.05, 0.5, 0.95]), abs=0.2 * exact.std()
        )
    assert result.fit.groups["prior"]["level"].sel(wk="9").std() == pytest.approx(
        np.sqrt(25 + 9 * 4), rel=0.05
    )


def test_each_draw_goes_on_with_its_own_size_of_step(with_tables):
    pytest.importorskip("emcee")
    text = SPEC.replace("sd = 2)", "sd = wander)\nparam wander = 2 ~ uniform(low = 1, high = 20)")
    fit = with_tables(text.replace("estimate level", "estimate level, wander"), cases=CASES).fit(
        until=3, steps=30, starts=1
    )
    posterior = fit.groups["posterior"]
    steps = (posterior["level"].diff("wk")[..., 2:] / posterior["wander"]).values.ravel()
    assert stats.kstest(steps, "norm").pvalue > 1e-3


def test_a_walk_that_ends_too_soon_is_an_error(with_tables):
    with pytest.raises(epiloom.SpecError, match="needs `level` up to wk = 10, but its last label is 9"):
        with_tables(SPEC, cases=CASES).forecast(3, "8 weeks")


def test_a_walk_whose_labels_are_two_weeks_apart_can_end_too_soon_too(with_tables):
    with pytest.raises(epiloom.SpecError, match="needs `level` up to wk = 6, but its last label is 4"):
        with_tables(SPEC.replace("0 to 9", "0, 2, 4"), cases=CASES).forecast(3, "4 weeks")


@pytest.mark.parametrize(
    ("old", "new", "count"),
    [
        ("", "", 3),
        ("x = lookup(level, t / week)", "y by wk = 2 * level\nlet x = lookup(y, t / 2 weeks)", 2),
        ("t / week", "t / week + 1", 4),
        # A likelihood is evaluated just after its row's period ends.
        ("sd = 1 person", "sd = x * person", 4),
        ("state A", "state A\nparam late = level[wk = 7]", 8),
        ("state A", "state A\noutput late = level[wk = 7]", 3),
        ("lookup(level, t / week)", "lookup(level, t / week) / sum(level)", 10),
        ("param x = lookup(level, t / week)", "let x = lookup(level, A / 50 people)", 10),
        ("t / week)", "t / week + lag)\nparam lag = 0 ~ normal(sd = 1)", 10),
    ],
)
def test_every_cell_that_may_matter_is_sampled(with_tables, old, new, count):
    text = SPEC.replace(old, new).replace("estimate level", "estimate level" + ", lag" * ("lag" in new))
    spec = with_tables(text, cases=CASES).spec
    assert WalkReads(spec, apply_overrides(spec, ()), spec.definitions["level"]).reach(0, 21) == count


def test_only_the_targets_up_to_the_date_are_fitted(with_tables):
    pytest.importorskip("emcee")
    targets = (
        "target early: A = 110 range 100 to 120 at 2 weeks\ntarget late: A = 9 range 8 to 10 at 4 weeks\n"
    )
    result = with_tables(SPEC + targets, cases=CASES).forecast(3, "7 weeks", draws=100, steps=10, starts=1)
    assert set(result.fit.groups["observed_data"]) == {"cases", "early"}
    assert set(result.quantiles.index.get_level_values("target")) == {"cases"}
