"""Summaries and files of streamed runs, against the same runs kept whole."""

import numpy as np
import pytest
import xarray as xr

import epiloom
from epiloom.cli import main
from epiloom.runtime.results.quantile_sketch import QuantileSketch
from epiloom.runtime.simulation import driver as simulation

SPEC = """
time 2021-01-01 to 2021-01-11
step 1 day
engine stochastic
strata age = young, old
state I, R by age
param leaving = 0.1 / day
init I = 1000
flow recovery: I -> R rate leaving
scenario slow
scenario pulsed: leaving = steps(2021-01-01: 0, 2021-01-05: 0.3) / day
scenario fast: leaving = 0.2 / day
"""
MODEL = epiloom.loads(SPEC)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(simulation, "_CHUNK_BYTES", 200_000)


def test_a_summary_of_few_runs_is_exact():
    whole, summary = MODEL.run(runs=500).R, MODEL.summarise([0.1, 0.5], runs=500).R
    assert summary.dims == ("scenario", "statistic", "time", "age")
    expected = [whole.mean("run"), whole.std("run", ddof=1), whole.quantile(0.1, "run"), whole.median("run")]
    # Rounding alone.
    np.testing.assert_allclose(summary, np.stack(expected, axis=1), rtol=1e-12)


@pytest.mark.parametrize("piece", [1000, 7777])
def test_ranks_are_within_the_stated_bound_however_the_runs_are_cut(piece):
    values = np.random.default_rng(0).lognormal(size=(100_000, 3))
    values[:, 1].sort()
    sketch, uncut, quantiles = QuantileSketch(3, 256), QuantileSketch(3, 256), np.array([0.025, 0.5, 0.975])
    uncut.add(values)
    for first in range(0, len(values), piece):
        sketch.add(values[first : first + piece])
    found = sketch.statistics(quantiles)
    np.testing.assert_array_equal(found, uncut.statistics(quantiles))
    np.testing.assert_allclose(found[:2], [values.mean(axis=0), values.std(axis=0, ddof=1)], rtol=1e-12)
    ranks = (values[:, None] < found[2:]).mean(axis=0)
    assert np.abs(ranks - quantiles[:, None]).max() < np.log2(len(values) / 256) / (2 * 256)


def test_runs_written_in_pieces_open_lazily_as_the_same_results(tmp_path):
    with MODEL.run_to(tmp_path / "runs.nc", runs=500, seed=3) as stored:
        assert not isinstance(stored.R.variable._data, np.ndarray)
        whole = MODEL.run(runs=500, seed=3)
        xr.testing.assert_equal(stored.load(), whole)
        assert (stored.R.units, stored.attrs["spec_sha256"]) == ("people", whole.attrs["spec_sha256"])


def test_a_fault_part_way_leaves_the_old_file(tmp_path):
    (path := tmp_path / "runs.nc").write_text("old")
    with pytest.raises(epiloom.RunError, match="run 499"):
        MODEL.run_to(path, params={"leaving": [0.1] * 499 + [-1]})
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("runs.nc", "old")]


@pytest.mark.parametrize(
    ("name", "more"), [("all.nc", []), ("summary.nc", ["--summary"]), ("summary.csv", ["--summary"])]
)
def test_the_command_streams(tmp_path, name, more):
    (spec := tmp_path / "decay.epi").write_text(SPEC)
    with pytest.raises(SystemExit, match="0"):
        main(["run", str(spec), "--runs", "2500", "--scenario", "slow", "--out", str(tmp_path / name), *more])
    if name.endswith(".csv"):
        assert "97.5%" in (tmp_path / name).read_text()
        return
    with xr.open_dataset(tmp_path / name) as stored:
        mean = stored.I.sel(statistic="mean") if more else stored.I.mean("run")
        # Four standard errors of a binomial mean.
        np.testing.assert_allclose(mean.isel(time=-1), 1000 / np.e, atol=4 * 15.3 / 50)
