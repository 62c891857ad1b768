"""Simulation-based calibration of each method. `make calibration` runs it at length, with whole fits."""

import os

import pytest
from support.calibration import CHAIN_BINOMIAL, EPIDEMIC, RANDOM_WALK, least_p_value, ranks

pytest.importorskip("emcee")

FITS = int(os.environ.get("EPILOOM_CALIBRATION_FITS", 0))
#: A right sampler fails a test once in this many seeds.
LEVEL = 1 / 1000
at_length = pytest.mark.skipif(not FITS, reason="`make calibration` runs it")


@pytest.mark.parametrize(
    ("case", "method", "steps"),
    [
        pytest.param(EPIDEMIC, "ensemble", 10, id="ensemble"),
        pytest.param(EPIDEMIC, "nuts", 10, id="nuts"),
        pytest.param(EPIDEMIC, "laplace", 640, id="laplace"),
        pytest.param(CHAIN_BINOMIAL, "particle", 100, id="particle"),
        pytest.param(RANDOM_WALK, "nuts", 20, id="nuts-walk", marks=at_length),
    ],
)
def test_the_truth_has_a_uniform_rank(case, method, steps, tmp_path, monkeypatch):
    if not FITS:
        # A short warm-up makes the draws less efficient, but they must still be right.
        monkeypatch.setattr("epiloom.inference.ensemble_sampler._MAX_WINDOWS", 1)
    options = {} if FITS else {"steps": steps, "starts": 1}
    found = ranks(case, tmp_path, FITS or 10, method=method, **options)
    print(f"{method}: least p-value {least_p_value(found):.3f}, corrected for the number of tests")
    assert least_p_value(found) > LEVEL


def test_a_wrong_density_is_found_out(tmp_path):
    """The data have a dispersion of 10, so intervals that assume 200 are too narrow."""
    wrong = EPIDEMIC.with_text("size = 10", "size = 200")
    assert least_p_value(ranks(wrong, tmp_path, 10, method="laplace", steps=640, starts=1)) < LEVEL
