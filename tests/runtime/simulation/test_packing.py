"""A single run of a large model stores one axis innermost. It must have the bits of the same run in a batch."""

import numpy as np
import pytest

import epiloom
from epiloom.compiler.lowering import packing
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.simulation.driver import Simulation

# Seven ages come first and are padded to eight. People age, mix, queue for beds, and may move very fast.
SPEC = """
time 0 to 12 days
step 0.5 days
strata age = a, b, c, d, e, f, g
strata sex = female, male
state S, E, I, Away, H by age, sex
param size by age = [90, 80, 70, 60, 50, 40, 30] people
param contacts by age, age' = (if age == age' then 3 else 1) / day
param risk by sex = [8%, 11%]
param frailty by age, sex = size / 1000 people * (if sex == male then 2 else 1)
param pace = 0.1 / day
param scale = 1
init S = scale * size
init E = 2 people
resource beds = 9 people held by H
let force = contacts @ (sum(I, sex) / sum(S + E + I + Away + H, sex))
flow infection: S -> E rate risk * force
flow onset: E -> I after gamma(mean = 2 days, shape = 3)
flow admission: I -> H rate scale * frailty / day needs beds else S
flow discharge: H -> S rate 1 / 4 days
flow going: I -> Away rate pace
flow coming: Away -> I rate 3 * pace
flow ageing: S -> S[age = next] rate 1 / 30 days
"""
KEEP = ("S", "E", "I", "H", "infection", "admission")


@pytest.fixture(scope="module")
def model():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(packing, "LEAST_CELLS", 0)
        yield epiloom.loads(SPEC)


@pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")
@pytest.mark.parametrize(
    ("engine", "pace"),
    [("ode", 0.1), ("ode", 1e4), ("discrete", 0.1), ("stochastic", 0.1)],
    ids=["ode", "stiff", "discrete", "stochastic"],
)
def test_a_packed_run_has_the_bits_of_a_batch(model, engine, pace, monkeypatch):
    def run(lanes):
        monkeypatch.setattr(Simulation, "lanes", lambda *_: lanes)
        params = {"pace": pace, "scale": np.array([1.0, 1.5, 2.0])}
        return model.run(engine=engine, keep=KEEP, params=params, seed=3, threads=1)

    packed = run(1)
    assert packed.equals(run(WIDTH))
    assert (packed["admission"].sum("time") > 0).sum() > 20
    sources = [
        each.module.source for each in model.programs._compiled.values() if each.program.engine == engine
    ]
    assert any('"S": (Packed(AGE), SEX)' in source for source in sources)


@pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")
def test_an_error_names_the_cell_of_a_packed_array(model):
    text = SPEC.replace(
        "rate 1 / 4 days", "rate (S - (if age == f and sex == male then 99 people else 0)) / 400 people / day"
    )
    with pytest.raises(epiloom.EpiloomError, match="age = f, sex = male"):
        epiloom.loads(text).run(engine="discrete")


@pytest.mark.parametrize("ages", [6, 21])
def test_ageing_in_one_downward_loop_moves_everyone_at_most_one_label(ages):
    model = epiloom.loads(
        f"time 0 to 8 days\nstep 1 day\nstrata age = 1 to {ages}\nstate S by age\ninit S = 100 people\n"
        "flow ageing: S -> S[age = next] prob 25%"
    )
    assert "for age in range(AGE - 2, -1, -1):" in model.source("discrete")
    step = np.diag([0.75] * (ages - 1) + [1]) + np.diag([0.25] * (ages - 1), -1)
    # Quarters of 100 are exact in binary.
    expected = np.linalg.matrix_power(step, 8) @ np.full(ages, 100)
    assert model.run(engine="discrete")["S"].values[0, 0, -1].tolist() == expected.tolist()
