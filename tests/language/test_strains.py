"""Flows between the labels of one axis, and rates that read other flows."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import epiloom

# Ten times the solver's tolerance for one step.
SOLVER = 1e-5

SWITCH = np.array([[0, 0.10, 0.02], [0.05, 0, 0.30], [0, 0.01, 0]])
START = np.array([1e6, 2e5, 0])


@pytest.fixture(scope="module")
def chain():
    return epiloom.loads(f"""
time 0 to 10 days
step 1 day
strata strain = a, b, c
state X by strain
param switch by strain, strain' = {SWITCH.tolist()} / day
param start by strain = {START.tolist()}
init X = start
flow change: X -> X[strain = strain'] rate switch
""")


def test_moves_along_one_axis_follow_the_matrix_exponential(chain):
    results = chain.run()
    generator = SWITCH - np.diag(SWITCH.sum(axis=1))
    np.testing.assert_allclose(results.X[0, 0, -1], START @ expm(10 * generator), rtol=SOLVER)
    # The top right block of this exponential is the integral of the other over the run.
    time_spent = START @ expm(10 * np.block([[generator, np.eye(3)], [np.zeros((3, 6))]]))[:3, 3:]
    assert results.change.dims[-2:] == ("strain", "strain'")
    np.testing.assert_allclose(results.change[0, 0].sum("time"), time_spent[:, None] * SWITCH, rtol=SOLVER)


def test_the_targets_of_one_cell_compete_in_a_step(chain):
    hazard = SWITCH.sum(axis=1)
    step = np.diag(np.exp(-hazard)) + (-np.expm1(-hazard) / hazard)[:, None] * SWITCH
    chances = np.linalg.matrix_power(step, 10)
    np.testing.assert_allclose(chain.run(engine="discrete").X[0, 0, -1], START @ chances, rtol=1e-10)
    drawn = chain.run(engine="stochastic", runs=200).X.values[0, :, -1]
    variance = START @ (chances * (1 - chances))
    assert (drawn.sum(axis=1) == START.sum()).all()
    # Four standard errors, of a mean and of a variance.
    assert (abs(drawn.mean(axis=0) - START @ chances) < 4 * np.sqrt(variance / 200)).all()
    np.testing.assert_allclose(drawn.var(axis=0, ddof=1), variance, rtol=4 * np.sqrt(2 / 199))


def test_reinfection_with_a_response_to_deaths_matches_scipy():
    results = epiloom.loads("""
time 0 to 150 days
strata age = young, old
strata strain = a, b, c
state S, D by age
state I, R by age, strain
group N = S, I, R
param beta by strain = [0.05, 0.06, 0.04] / day
param contacts by age, age' = [[6, 1], [3, 2]]
param sigma by strain, strain' = [[0, 0.6, 0.9], [0.1, 0, 0.7], [0.2, 0.3, 0.05]]
param fatality by age = [1%, 5%]
init S = 1e5
init I = 10
let lambda = beta * (contacts @ (I / N)) / (1 + (sum(entering(D)) / (50 people / day)) ^ 2)
flow infection: S -> I rate lambda
flow reinfection: R -> I[strain = strain'] rate sigma * lambda[strain = strain']
flow ending: I -> split(D: fatality, R: rest) rate 1 / 7 days
output caught by strain = total(sum(entering(I) by strain))
output lost by strain = total(sum(leaving(R) by strain))
output dead = D
""").run(rtol=1e-9)
    beta, contacts = np.array([0.05, 0.06, 0.04]), np.array([[6, 1], [3, 2]])
    sigma = np.array([[0, 0.6, 0.9], [0.1, 0, 0.7], [0.2, 0.3, 0.05]])
    fatality = np.array([[0.01], [0.05]])

    def slope(t, y):
        S, ill, R = y[:2, None], y[2:8].reshape(2, 3), y[8:14].reshape(2, 3)
        dying = fatality * ill / 7
        force = beta * (contacts @ (ill / (S + (ill + R).sum(axis=1, keepdims=True))))
        force /= 1 + (dying.sum() / 50) ** 2
        caught, lost = force * (S + R @ sigma), R * (force @ sigma.T)
        changes = [-(S * force).sum(axis=1), caught - ill / 7, ill / 7 - dying - lost]
        return np.concatenate([*changes, dying.sum(axis=1), caught.sum(axis=0), lost.sum(axis=0)], axis=None)

    start = np.concatenate([[1e5] * 2, [10] * 6, [0] * 14])
    expected = solve_ivp(slope, (0, 150), start, rtol=1e-10, atol=1e-8).y[14:, -1]
    found = np.concatenate([results[name].values[0, 0, -1] for name in ("dead", "caught", "lost")])
    np.testing.assert_allclose(found, expected, rtol=1e-6)


READER = """
time 0 to 5 days
step 1 day
state A, B, X
init A = 1000
init X = 1000
flow follows: X -> outside rate leads / 2000 people
flow leads: A -> B rate 0.2 / day
"""


def test_a_rate_reads_another_flow_as_it_is_now_in_the_ode_engine():
    moved = 1000 * -np.expm1(-0.2 * 5)
    found = epiloom.loads(READER).run().X.values[0, 0, -1]
    assert found == pytest.approx(1000 * np.exp(-moved / 2000), rel=SOLVER)


def test_a_rate_reads_the_previous_step_in_a_stepped_engine():
    moved = 1000 * -np.expm1(-0.2 * np.array([0, 0, 1, 2, 3, 4]))
    found = epiloom.loads(READER).run(engine="discrete").X.values[0, 0]
    np.testing.assert_allclose(found, 1000 * np.exp(-moved / 2000), rtol=1e-10)


def test_flows_that_read_each_other_are_refused_by_the_ode_engine():
    model = epiloom.loads(READER.replace("rate 0.2 / day", "rate follows / 100 people"))
    with pytest.raises(epiloom.EpiloomError, match=r"E507.*(follows.*leads|leads.*follows)"):
        model.run()


def test_a_target_twin_that_nothing_varies_over_is_an_error():
    with pytest.raises(epiloom.SpecError, match="E501"):
        epiloom.loads("""
time 0 to 1 days
strata strain = a, b
state R, E by strain
param force by strain = [1, 2] / day
init R = 1
flow again: R -> E[strain = strain'] rate force
""")
