"""The adjoint method, against closed forms and against differences of ordinary runs."""

import numpy as np
import pytest
from scipy import linalg, stats
from support.gradients import Perturbed, obstacles_of
from support.log_posteriors import log_posterior, points_near_declared
from support.small_specs import model

import epiloom
from epiloom.compiler.ir.dwell_slopes import dwell_table_slope
from epiloom.compiler.ir.dwell_times import DwellTable, EntryTiming
from epiloom.runtime.engines import tape_abi
from epiloom.runtime.simulation import adjoint_run

#: The solver is asked for 1e-6 in each step, and its error adds up over some tens of steps.
SOLVER = 3e-5
DECAY = """
    time 0 to 10 days
    step 0.5 days
    state X, Gone
    param start = 1000 people
    param pace = 0.3 / day
    init X = start
    flow leave: X -> Gone rate pace
"""


def _last(text, params, name="X", engine="ode"):
    """Return a state at the end, and its derivative by the logarithm of each param."""
    assert not obstacles_of(model(text), params, engine, name)
    return Perturbed(model(text), params, engine, name).last(name)


@pytest.mark.parametrize(("engine", "tolerance"), [("ode", SOLVER), ("discrete", 1e-9)])
def test_decay_by_its_start_and_its_rate(engine, tolerance):
    left = 1000 * np.exp(-3)
    value, slopes = _last(DECAY, ["start", "pace"], engine=engine)
    np.testing.assert_allclose([value, *slopes], [left, left, -3 * left], rtol=tolerance)


def test_a_step_in_a_rate_an_impulse_and_a_kink_whose_time_varies():
    text = """
        time 0 to 10 days
        state X
        param early = 0.1 / day
        param late = 0.3 / day
        param pulse = 400 people
        param bend = 7.3 days
        init X = 1000 people
        flow arrive: outside -> X count pulse at 6 days
        flow leave: X -> outside rate steps(0 days: early, 4 days: late) + max(t - bend, 0 days) * 0.2 / day / day
    """
    kink = np.exp(-0.1 * 2.7**2)
    old, new = 1000 * np.exp(-0.4 - 1.8) * kink, 400 * np.exp(-1.2) * kink
    expected = [-0.4 * old, -1.8 * old - 1.2 * new, new, 0.2 * 2.7 * 7.3 * (old + new)]
    np.testing.assert_allclose(_last(text, ["early", "late", "pulse", "bend"])[1], expected, rtol=SOLVER)


def test_a_state_at_rest_has_a_derivative_that_is_not():
    """Nothing changes at these values, so the state's own error would allow a step as long as the run."""
    text = """
        time 0 to 200 days
        state X, Y
        param inflow = 500 people / day
        param fast = 4 / day
        param slow = 0.015625 / day
        init X = 125 people
        init Y = 32000 people
        flow arrive: outside -> X count inflow
        flow move: X -> Y rate fast
        flow leave: Y -> outside rate slow
    """
    response = linalg.expm(200 * np.array([[-4, 0, 500], [4, -0.015625, 0], [0, 0, 0]]))[1, 2]
    np.testing.assert_allclose(_last(text, ["inflow"], "Y")[1], [response], rtol=SOLVER)


def test_a_state_that_has_emptied_does_not_blow_up_under_long_steps():
    text = """
        time 0 to 4000 days
        state Early, X
        param start = 1000 people
        param slow = 0.0005 / day
        init Early = start
        flow move: Early -> X rate 5 / day
        flow leave: X -> outside rate slow * (1 + 0 * sin(t / day))
    """
    left = 1000 * 5 / (5 - 0.0005) * np.exp(-2)
    expected = [left, left * (0.0005 / (5 - 0.0005) - 2)]
    np.testing.assert_allclose(_last(text, ["start", "slow"])[1], expected, rtol=SOLVER)


def test_the_mean_of_an_erlang_stay():
    text = DECAY.replace("rate pace", "after erlang(mean = 6 days * pace / (0.3 / day), shape = 3)")
    # The survival is a function of t / mean, so its derivative by log(mean) is t times the density.
    expected = 1000 * 10 * stats.gamma(3, scale=2).pdf(10)
    np.testing.assert_allclose(_last(text, ["pace"])[1], [expected], rtol=SOLVER)


def test_a_table_of_a_stay_by_its_scale():
    """A Weibull stay of shape 2 ends in step k with the probability 1 - exp(-(2k + 1) / scale^2)."""
    table, k = DwellTable("probability", (EntryTiming.BOUNDARY,), "weibull"), np.arange(8)
    arguments = [np.full((1, 1, 1), each) for each in (5.0, 2.0, 100.0, 1.0)]
    expected = -2 * (2 * k + 1) / 5**3 * np.exp(-(2 * k + 1) / 25)
    # The differences in the rule are good to about 1e-10.
    np.testing.assert_allclose(dwell_table_slope(table, arguments, 8, 0)[0, 0], expected, rtol=1e-8)


def test_a_table_has_no_spike_where_its_chain_gains_a_stage():
    table = DwellTable("probability", (EntryTiming.BOUNDARY,), "weibull")
    scale = 20 / np.sqrt(-np.log(1e-6))
    arguments = [np.full((1, 1, 1), each) for each in (scale, 2.0, 100.0, 1.0)]
    # The closed form above is at most 2 / (e * scale) in size.
    assert np.abs(dwell_table_slope(table, arguments, 24, 0)).max() < 1.001 * 2 / np.e / scale


def test_a_sparse_matrix(tmp_path):
    random, patches = np.random.default_rng(0), 400
    links = {
        (row, (row + step) % patches): random.uniform(0.1, 0.5) for row in range(patches) for step in (1, 7)
    }
    (tmp_path / "links.csv").write_text(
        "patch,patch',weight\n" + "".join(f"{a + 1},{b + 1},{weight!r}\n" for (a, b), weight in links.items())
    )
    (tmp_path / "model.epi").write_text(f"""
time 0 to 2 days
strata patch = 1 to {patches}
state X by patch
param C by patch, patch' = read("links.csv", missing = 0)
param start by patch = value(patch) * 1 person
param pace = 1 / day
init X = start
flow grow: outside -> X count pace * (C @ X)
""")
    runs = Perturbed(epiloom.load(tmp_path / "model.epi"), ["start", "pace"], keep="X")
    assert "add_transposed_product(" in runs.source
    matrix = np.zeros((patches, patches))
    matrix[tuple(np.array(list(links)).T)] = list(links.values())
    end = linalg.expm(2 * matrix) @ np.arange(1, patches + 1)
    np.testing.assert_allclose(runs.last("X")[1], [end.sum(), 2 * (matrix @ end).sum()], rtol=SOLVER)


def test_a_stiff_run_and_a_failed_check_are_told_apart():
    runs = Perturbed(
        model(DECAY.replace("rate pace", "rate pace * X / start\n    flow back: Gone -> X rate pace")),
        ["pace"],
        keep="X",
    )
    valid = runs.execution.varying[0].copy()
    runs.execution.varying[0] *= 1e7
    assert not runs.run.forward() and runs.run.is_stiff and runs.run.stiffness().code == "W810"
    runs.execution.varying[0] = -valid
    assert not runs.run.forward() and not runs.run.is_stiff
    runs.execution.varying[0] = valid
    assert runs.run.forward()


def test_the_tape_grows_up_to_its_limit(monkeypatch):
    monkeypatch.setattr(adjoint_run, "_FIRST_TAPE", 0)
    runs = Perturbed(model(DECAY), ["start", "pace"], "discrete", "X")
    np.testing.assert_allclose(runs.last("X")[1][1], -3000 * np.exp(-3), rtol=1e-9)
    monkeypatch.setattr(adjoint_run, "MOST_TAPE", 1)
    runs = Perturbed(model(DECAY), ["start", "pace"], "discrete", "X")
    assert not runs.run.forward() and "GB" in runs.run.stiffness().message


def test_the_jobs_of_a_batch_take_their_own_steps_and_fail_alone():
    # A rate that reads the state is checked during the run.
    runs = Perturbed(model(DECAY.replace("rate pace", "rate pace * X / X")), ["start", "pace"], keep="X")
    inputs, batch = runs.execution.varying, runs.batch()
    (pace,), (start,) = (np.flatnonzero(np.isclose(inputs[0], each)) for each in (0.3, 1000))
    batch.jobs[0], inputs[:4, pace], inputs[:4, start] = 4, [0.02, -1, 0.3, 0.9], 1000
    batch.row_adjoints[:, -1] = 1
    assert batch.forward() and list(batch.outcomes[:4]) == [0, tape_abi.CHECK_FAILED, 0, 0]
    batch.backward()
    left = np.exp(-10 * inputs[[0, 2, 3], pace])
    np.testing.assert_allclose(batch.varying_adjoints[[0, 2, 3], start], left, rtol=SOLVER)
    np.testing.assert_allclose(batch.varying_adjoints[[0, 2, 3], pace], -10_000 * left, rtol=SOLVER)


@pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")
@pytest.mark.parametrize(
    ("name", "engine", "params", "keep"),
    [
        ("outbreak", "ode", ["R0", "illness", "first_ill"], None),
        ("seir_vaccination", "ode", ["R0", "latent_period", "infectious_period"], None),
        ("sindh_fit", "discrete", ["R0", "T_p"], ["onset", "death"]),
    ],
)
def test_bundled_specs_against_differences(name, engine, params, keep):
    bundled = epiloom.load(name)
    assert not obstacles_of(bundled, params, engine, keep)
    adjoint, below, above = Perturbed(bundled, params, engine, keep, tolerance=1e-10).slopes()
    # Central differences with a step of 1e-5 are out by the run's error, 1e-10, over that step at the worst.
    np.testing.assert_allclose(adjoint, (below + above) / 2, rtol=1e-5)
    assert adjoint.all()


def test_only_the_day_of_seeding_keeps_the_sindh_fit_from_having_a_gradient():
    (found,) = obstacles_of(epiloom.load("sindh_fit"), ["t0", "R0"], "discrete", "onset")
    assert found.params == {"t0"} and found.diagnostic.span.text == "floor(t0 / day)"


def test_a_point_of_a_fit_has_the_same_gradient_alone_and_in_a_batch():
    target = log_posterior(epiloom.load("outbreak"))
    points = points_near_declared(target, 11)
    values, gradients = target.values_and_gradients(points)
    assert target.gradient_plan.lanes > 1 and target.tally.runs == 11 and gradients.all()
    for point, value, gradient in zip(points, values, gradients, strict=True):
        alone = target.value_and_gradient(point)
        assert alone[0] == value and (alone[1] == gradient).all()


def test_a_fit_says_so_once_many_of_its_points_are_stiff(tmp_path):
    (tmp_path / "seen.csv").write_text("day,seen\n5,480\n10,510\n")
    (tmp_path / "model.epi").write_text("""
time 0 to 10 days
state X, Y
param pace = 1 / day ~ lognormal(sd = 1 / day)
init X = 1000 people
flow there: X -> Y rate pace
flow back: Y -> X rate pace
observe seen ~ normal(mean = X, sd = 20 people) from read("seen.csv")
estimate pace
""")
    target = log_posterior(epiloom.load(tmp_path / "model.epi"))
    with pytest.warns(epiloom.EpiloomWarning, match="stiff at many values"):
        values, _ = target.values_and_gradients(np.linspace(14, 15, 24)[:, np.newaxis])
    assert np.isfinite(values).all()
