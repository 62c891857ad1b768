"""`epiloom fit` as a user meets it."""

import json
import subprocess
import sys
import time

import pytest

import epiloom
from epiloom.inference.posterior import read_fit

pytest.importorskip("emcee")

# The state is saved after every piece of work, so that the kill need not wait for the usual interval.
EAGER = (
    "from epiloom.inference import fit; fit._SECONDS_BETWEEN_SAVES = 0\nfrom epiloom.cli import main; main()"
)
OPTIONS = {"steps": 20, "starts": 1, "walkers": 8, "threads": 1}
COMMAND = ["fit", "outbreak", "--json", *(f"--{name}={value}" for name, value in OPTIONS.items())]


@pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")
def test_a_fit_that_is_killed_resumes_to_the_same_draws(tmp_path):
    unbroken = epiloom.load("outbreak").fit(**OPTIONS)
    state, out = tmp_path / "outbreak-posterior.nc.state", tmp_path / "outbreak-posterior.nc"
    with subprocess.Popen([sys.executable, "-c", EAGER, *COMMAND], cwd=tmp_path) as process:
        # By this size the warm-up is under way.
        while process.poll() is None and not (state.exists() and state.stat().st_size > 15_000):
            time.sleep(0.01)
        process.kill()
    assert not out.exists()

    usual = [sys.executable, "-c", "from epiloom.cli import main; main()", *COMMAND, "--plot=fit.svg"]
    resumed = subprocess.run(usual, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "continues from the state" in resumed.stderr and "has not converged" in resumed.stderr
    assert read_fit(out).draws.equals(unbroken.draws)
    assert json.loads(resumed.stdout)["params"][0]["median"] == pytest.approx(unbroken.draws.R0.median())
    assert {path.name for path in tmp_path.glob("*.svg")} == {
        "fit-data.svg",
        "fit-traces.svg",
        "fit-priors.svg",
        "fit-prior-data.svg",
        "fit-pairs.svg",
    }
