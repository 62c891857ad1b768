"""Scores and the baseline against independent calculations, and a back-test's dates, resuming and files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.command_line import epiloom as command

import epiloom
from epiloom.forecasting import requests, scores
from epiloom.forecasting.cells import LEVELS

pytestmark = pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")
ALPHAS = [0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]


def by_intervals(quantiles, y):
    """The forecast hubs' definition: a weighted sum of 11 interval scores and the median's error."""
    quantiles = list(quantiles)
    total = abs(y - quantiles[11]) / 2
    for alpha, low, high in zip(ALPHAS, quantiles, quantiles[::-1], strict=False):
        total += alpha / 2 * (high - low + 2 / alpha * max(low - y, 0) + 2 / alpha * max(y - high, 0))
    return total / 11.5


def test_the_score_is_that_of_the_intervals():
    quantiles, observed = stats.gamma(3, scale=10).ppf(LEVELS), np.array([-5, 0, 12.5, 26.7, 60, 500])
    found = scores.weighted_interval_score(np.tile(quantiles, (6, 1)), observed)
    assert found == pytest.approx([by_intervals(quantiles, y) for y in observed], rel=1e-12)


def test_the_baseline_is_a_symmetric_walk_that_is_cut_at_zero():
    """One change of 10 interpolates to steps that are uniform within 10, whose sums have Irwin and Hall's law."""
    found = scores.baseline_quantiles(12, np.array([10.0]), np.array([1, 2]), 0)
    exact = [stats.uniform(2, 20).ppf(LEVELS), stats.triang(0.5, -8, 40).ppf(LEVELS).clip(0)]
    # The standard error of these quantiles, from 10,000 paths, is at most 0.15.
    np.testing.assert_allclose(found, exact, atol=0.5)
    assert list(found[:, 11]) == [12, 12] and found[1, 0] == 0


SPEC = """
time 2021-01-03 to 2021-12-31
param level = 40 ~ gamma(sd = 20)
observe cases ~ poisson(mean = level) from read("cases.csv")
estimate level
output expected = level
"""
#: The row of 7 February is blank.
DATA = dict(
    zip(pd.date_range("2021-01-10", periods=7, freq="7D"), [30, 40, 50, 44, None, 90, 35], strict=True)
)
QUICK = {"draws": 200, "steps": 10, "starts": 1}


@pytest.fixture
def model(tmp_path, monkeypatch):
    pytest.importorskip("emcee")
    monkeypatch.chdir(tmp_path)
    Path("model.epi").write_text(SPEC)
    Path("cases.csv").write_text("date,cases\n" + "".join(f"{d:%F},{v or ''}\n" for d, v in DATA.items()))
    return epiloom.load("model.epi")


def test_a_backtest_scores_the_forecast_of_each_date(model):
    with pytest.warns(epiloom.EpiloomWarning, match=r"W861.*4 of the 4 fits.*2021-01-24"):
        result = model.backtest("2021-01-24", "2 weeks", **QUICK)
    assert result.unconverged == ["2021-01-24", "2021-01-31", "2021-02-07", "2021-02-14"]
    alone = model.forecast("2021-01-31", "2 weeks", **QUICK).quantiles
    np.testing.assert_array_equal(result.quantiles.loc[["2021-01-31"]], alone)

    # Both changes up to the 24th are 10. By 14 February the largest is still 10, since 44 to 90 is over a gap.
    assert result.baseline.loc["2021-01-24"].iloc[0][[0.01, 0.5, 0.99]].tolist() == pytest.approx(
        [40, 50, 60]
    )
    assert result.baseline.loc["2021-02-14"].iloc[0][[0.01, 0.5, 0.99]].tolist() == pytest.approx(
        [80, 90, 100]
    )
    assert set(result.baseline.loc["2021-02-07"][0.5]) == {44}

    rows = [
        (
            horizon,
            by_intervals(own, y),
            by_intervals(result.baseline.loc[key], y),
            own[0.05] <= y <= own[0.95],
        )
        for key, own in result.quantiles.iterrows()
        for _, _, horizon, end in [key]
        if (y := DATA.get(end))
    ]
    assert [row[0] for row in rows] == [1, 2, 1, 2, 1]
    for horizon, found in result.summary.loc["cases"].iterrows():
        _, wis, baseline, covered = np.array([row for row in rows if horizon in (row[0], "all")]).T
        expected = [len(wis), wis.mean(), baseline.mean(), wis.sum() / baseline.sum(), covered.mean()]
        assert list(
            found[["forecasts", "wis", "baseline_wis", "relative_wis", "coverage_90"]]
        ) == pytest.approx(expected)


def test_an_interrupted_backtest_resumes(model, monkeypatch):
    line = "forecast model.epi --backtest --from 2021-01-24 --to 2021-01-31 --horizon '1 week' --json"
    line += " --draws 100 --steps 10 --starts 1 --out scores.csv --hub our-model"
    whole = json.loads(command(line).out)
    assert not Path("scores.csv.state").exists() and len(pd.read_csv("scores.csv")) == 1
    assert sorted(path.name[:10] for path in Path("our-model").iterdir()) == whole["dates"]
    real, dates = requests.forecast, []

    def stop_once(plan, *arguments):
        dates.append(str(plan.as_of.cutoff))
        if len(dates) == 2:
            raise KeyboardInterrupt
        return real(plan, *arguments)

    monkeypatch.setattr(requests, "forecast", stop_once)
    assert "The same command resumes it" in command(line).err
    saved = Path("scores.csv.state").read_text()
    assert "other settings: seed" in command(f"{line} --seed 1").err
    Path("scores.csv.state").write_text(saved.replace('"observed": 44', '"observed": 45'))
    assert "damaged" in command(line).err
    Path("scores.csv.state").write_text(saved)
    resumed = json.loads(command(f"{line} --plot all.svg").out)
    assert dates == ["2021-01-24", "2021-01-31", "2021-01-31"]
    assert (resumed["scores"], resumed["summary"]) == (whole["scores"], whole["summary"])
    assert "cases, at horizon 1" in Path("all.svg").read_text(encoding="utf-8")


def test_a_spec_that_is_too_short_for_the_last_date_is_refused_at_once(model, monkeypatch):
    monkeypatch.setattr(epiloom.Model, "fit", None)
    with pytest.raises(epiloom.SpecError, match="needs it to reach 2021-02-28"):
        epiloom.loads(SPEC.replace("2021-12-31", "2021-02-22")).backtest("2021-01-24", "2 weeks")
