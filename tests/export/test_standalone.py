"""The script of `emit --standalone` reproduces the compiled run."""

import runpy
import subprocess
import sys

import numpy as np
import pytest

import epiloom
from epiloom.cli import main

SPEC = """
time 0 to 3 weeks
step 0.5 days
report every 2 days
currency USD
strata age = young, old
strata vax = none, full
state S, I, R by vax, age
state W by age
param contacts by age, age' = [[3, 1], [1, 2]] / day
param closed by time = read("closed.csv", beyond = hold)
init S[vax = none] = 100
init I[vax = none] = 5
resource beds = 12 people held by W
let force = 0.2 * (1 - closed) * (contacts @ (sum(I, vax) / sum(S + I + R, vax)))
flow infection: S -> I rate force * (if vax == full then 0.3 else 1)
flow ends: I -> split(W: 30%, R: rest) after erlang(mean = 4 days, shape = 2) needs beds else R
flow jab: S[vax = none] -> S[vax = full] count 20 people at 2 days every 1 week
    priority age = old, young limit 50 people
flow born: outside -> S[vax = none, age = young] rate 1 person / day
output attack by age = sum(new(infection), vax) / peak(sum(S, vax))[age = old]
output person_time = total(I)
output Rt = radius(contacts * sum(S, vax) / 100 people) * 0.8 days
cost care: 10 USD / day in W
cost doses: 4 USD on jab
discount cost 5%
"""


@pytest.mark.parametrize("engine", ["ode", "discrete", "stochastic", "exact"])
def test_the_script_gives_every_row_of_the_run(tmp_path, engine):
    (tmp_path / "closed.csv").write_text("day,closed\n0,0\n6,0.5\n")
    (spec := tmp_path / "ward.epi").write_text(SPEC)
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "emit",
                str(spec),
                "--standalone",
                "--engine",
                engine,
                "--seed",
                "4",
                "--out",
                str(tmp_path / "run.py"),
            ]
        )
    with np.errstate(all="ignore"):
        plain = runpy.run_path(tmp_path / "run.py")["_results"]()
    compiled = epiloom.load(spec).run(engine=engine, seed=4)
    assert list(plain) == list(compiled)
    for name, (values, _) in plain.items():
        # The same steps, rounded differently. At the ward's limit that can move the ODE's steps.
        tolerance = 1e-4 if engine == "ode" else 1e-10
        np.testing.assert_allclose(values, compiled[name][0, 0], rtol=tolerance, atol=tolerance, err_msg=name)


def test_a_deterministic_script_needs_numpy_alone(tmp_path):
    (spec := tmp_path / "decay.epi").write_text(
        "time 0 to 2 days\nstate I\ninit I = 100\nflow f: I -> outside rate 1 / day\n"
    )
    with pytest.raises(SystemExit, match="0"):
        main(["emit", str(spec), "--standalone", "--keep", "I", "--out", str(tmp_path / "run.py")])
    barred = "import runpy, sys; sys.modules.update(epiloom=None, numba=None); "
    barred += "runpy.run_path('run.py', run_name='__main__')"
    printed = subprocess.run(
        [sys.executable, "-c", barred], cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout
    # The solver's tolerance.
    assert float(printed.removeprefix("I = ")) == pytest.approx(100 * np.exp(-2), rel=1e-6)
