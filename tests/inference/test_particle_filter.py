"""The particle filter against exact answers, and against what must hold along any one trajectory."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import sis_chain

import epiloom
from epiloom.inference.likelihood import Likelihood, fit_request
from epiloom.inference.particle_filter import ParticleFilter

pytestmark = pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")


def assert_mean(values, expected):
    """Four standard errors, which must be small enough for the test to mean something."""
    error = np.std(values, axis=0, ddof=1) / np.sqrt(len(values))
    assert np.all(np.abs(np.mean(values, axis=0) - expected) <= 4 * error + 1e-9)
    assert np.all(error < 0.05 * np.abs(expected))


def heard(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = work()
    return result, {each.message.diagnostic.code: each.message.diagnostic.message for each in caught}


@pytest.fixture
def sis(with_tables):
    return with_tables(sis_chain.SPEC, seen=sis_chain.TABLE)


@pytest.mark.parametrize("engine", ["stochastic", "exact"])
def test_a_small_chain_matches_the_forward_algorithm(sis, engine):
    likelihood, ill = sis_chain.forward_backward(0.8, engine)
    # The estimate is unbiased even with few particles, which here do not fill whole batches.
    few = sis.log_likelihood({"beta": np.full(1500, 0.8)}, engine=engine, particles=13)
    assert_mean(np.exp(few), likelihood)
    many = sis.filter(runs=500, particles=300, engine=engine, keep="I")
    assert_mean(np.exp(many.log_likelihood.values), likelihood)
    assert_mean(many["I"].values[0], ill)


def test_each_parameter_set_has_its_own_filter(sis):
    estimates = sis.log_likelihood({"beta": [0.5, -1, 2]}, particles=20_000)
    # The estimates' standard deviations are about 0.02.
    exact = [np.log(sis_chain.forward_backward(beta)[0]) for beta in (0.5, 2)]
    assert estimates[[0, 2]] == pytest.approx(exact, abs=0.1) and estimates[1] == -np.inf


@pytest.mark.parametrize("engine", ["discrete", "ode"])
def test_a_random_input_is_drawn_on_an_engine_without_chance(with_tables, engine):
    """A level that drifts at a normal speed, which is drawn every 2 days, is jointly normal with its readings."""
    days, readings = np.array([1, 2, 3, 4, 7, 8]), np.array([0.9, 2.2, 1.1, 0.3, 2.5, 3.4])
    text = """time 0 to 8 days
step 1 day
random speed ~ normal(mean = 0, sd = 1) every 2 days
observe level ~ normal(mean = total(speed / day), sd = 0.5) from read("level.csv")
output shown = total(speed / day)
"""
    model = with_tables(
        text, level="day,level\n" + "".join(f"{d},{x}\n" for d, x in zip(days, readings, strict=True))
    )
    spent = np.clip(days[:, None] - [0, 2, 4, 6], 0, 2)
    exact = stats.multivariate_normal(cov=spent @ spent.T + 0.25 * np.eye(6)).pdf(readings)
    assert_mean(np.exp(model.filter(runs=200, particles=200, engine=engine).log_likelihood.values), exact)
    _, said = heard(lambda: model.log_likelihood(engine=engine, particles=1000))
    assert not said


MEMORY = """time 0 to 12 days
step 1 day
state S, E, I, R
init S = 60
init I = 6
random noise ~ gamma(mean = 1, sd = 0.5) every 3 days
switch shut on when I > 12.5 people off when I < 6.5 people
flow infection: S -> E rate noise * (if shut then 0.2 else 1) * (I + 1 person) / (66 people * day)
flow onset: E -> I after fixed(2 days)
flow recovery: I -> R rate 0.25 / day
output lagged = delay(I, 3 days)
output highest = peak(I)
observe cases ~ poisson(mean = 0.5 * new(onset) + 0.2 people) from read("cases.csv") covering 2 days
observe ill ~ poisson(mean = delay(I, 1 day) * noise + 1 person) from read("ill.csv")
"""
CASES, ILL = {0: 0, 1: 3, 2: 4, 4: 5, 5: 6, 8: 2}, {2: 7, 7: 12, 10: 9}


@pytest.mark.parametrize("engine", ["stochastic", "exact"])
def test_the_whole_state_is_resampled(with_tables, engine):
    tables = {"cases": CASES, "ill": ILL}
    model = with_tables(
        MEMORY, **{k: "day,n\n" + "".join(f"{t},{n}\n" for t, n in v.items()) for k, v in tables.items()}
    )
    keep = ["I", "infection", "onset", "noise", "shut", "lagged", "highest"]
    filtered = model.filter(runs=150, particles=100, engine=engine, keep=keep)
    ill, infection, onset, noise, shut, lagged, highest = (filtered[name].values[0] for name in keep)
    assert (lagged[:, 3:] == ill[:, :-3]).all() and (onset[:, 3:] == infection[:, 1:-2]).all()
    assert (noise[:, :12].reshape(-1, 4, 3).std(axis=2) < 1e-12).all()
    assert (np.diff(highest) >= 0).all() and (highest >= ill).all()
    if engine == "stochastic":
        assert (highest == np.maximum.accumulate(ill, axis=1)).all()
        assert (
            shut[:, 1:] == np.where(shut[:, :-1], ill[:, 1:] > 6.5, ill[:, 1:] > 12.5)
        ).all() and shut.any()

    # The likelihood is the mean, over runs that know nothing of the data, of the chance of the data.
    free = model.run(runs=20_000, engine=engine, keep=keep)
    ill, onset, noise = (free[name].values[0] for name in ("I", "onset", "noise"))
    chances = [
        stats.poisson.pmf(n, 0.5 * onset[:, t + 1 : t + 3].sum(axis=1) + 0.2) for t, n in CASES.items()
    ]
    chances += [stats.poisson.pmf(n, ill[:, t - 1] * noise[:, t] + 1) for t, n in ILL.items()]
    direct, estimates = np.prod(chances, axis=0), np.exp(filtered.log_likelihood.values)
    error = np.sqrt(direct.var() / len(direct) + estimates.var() / len(estimates))
    assert abs(direct.mean() - estimates.mean()) < 4 * error < 0.3 * direct.mean()


NOISELESS = """time 2021-01-01 to 2021-02-01
step 0.5 days
strata age = young, old
state A, B by age
param start by age = [1000, 400] people
param share = steps(2021-01-01: 0.5, 2021-01-10: 0.4)
param lag = 2 days ~ uniform(low = 1 day, high = 3 days)
param tested by time = read("tested.csv")
init A = start
flow leave: A -> B rate 0.1 / day
observe seen by age ~ negbin(mean = share * new(leave), size = 5) from read("seen.csv") covering 1 week
observe positive ~ binomial(n = tested, p = sum(delay(B, lag)) / sum(start)) from read("positive.csv")
observe speed ~ normal(mean = sum(leave), sd = 5 people / day) from read("speed.csv")
estimate lag
"""


@pytest.mark.parametrize("engine", ["discrete", "ode"])
def test_a_model_without_noise_gives_the_usual_likelihood(with_tables, engine):
    model = with_tables(
        NOISELESS,
        seen="date,old,young\n2021-01-02,90,230\n2021-01-09,,100\n2021-01-16,,\n2021-01-23,9,20\n",
        tested="date,n\n2021-01-01,50\n2021-01-12,80\n2021-02-01,80\n",
        positive="date,n\n2021-01-05,9\n2021-01-09,22\n2021-01-20,66\n",
        speed="date,n\n2021-01-04,99.5\n2021-01-30,8.1\n",
    )
    options = {"params": {"lag": [1, 2.5]}, "engine": engine, "rtol": 1e-10, "atol": 1e-10}
    usual = model.log_likelihood(**options)
    # Only rounding and the solver's error may differ. The delay must count, although it is estimated.
    assert model.log_likelihood(**options, particles=11) == pytest.approx(usual, abs=1e-6)
    assert np.isfinite(usual).all() and abs(usual[0] - usual[1]) > 0.1


def test_threads_change_no_bit(sis):
    alone = sis.filter(particles=3001, threads=1, seed=4, keep="I")
    assert alone.equals(sis.filter(particles=3001, threads=3, seed=4, keep="I"))
    assert alone.log_likelihood == sis.log_likelihood(particles=3001, threads=2, seed=4)[0]
    assert alone.log_likelihood != sis.log_likelihood(particles=3001, seed=5)[0]
    several = [sis.log_likelihood({"beta": [0.8] * 3}, particles=3001, threads=n, seed=4) for n in (1, 2, 7)]
    assert (several[0] == several[1:]).all() and several[0][0] == alone.log_likelihood


def test_the_number_of_lanes_changes_no_bit(with_tables):
    text = """time 0 to 9 days
step 0.5 days
engine stochastic
strata age = young, old
state S, I by age
param contacts by age = [4, 3] / day
param risk by time = read("risk.csv")
param visit = 3 days
init S = 200
init I = 5
random noise by age ~ gamma(mean = 1, sd = 0.5) every 1.3 days
flow infection: S -> I rate noise * risk * contacts * sum(I) / sum(S + I)
flow arrival: outside -> I[age = old] count 2.5 people at visit every 2 days
observe cases by age ~ poisson(mean = new(infection) + 1 person) from read("cases.csv")
"""
    cases = "day,young,old\n0,0,0\n2,3,1\n3,2,\n4,4,4\n8,30,20\n"
    model = with_tables(text, risk="day,x\n0,0.1\n2.2,0.05\n4,0.15\n9,0.1\n", cases=cases)
    request = fit_request(model.spec, None, None, params={"visit": [3, 1.2]})
    particle_filter = ParticleFilter(Likelihood(model.programs, request), 45)
    # A filter that must stop at a failed check has batches of the usual width, and any other has wide ones.
    wide, usual = (particle_filter.simulation({}, 2, 0, ["I"], is_tolerant) for is_tolerant in (True, False))
    assert wide.lanes(*wide.groups) > usual.lanes(*usual.groups)
    assert (wide.collect().values["I"] == usual.collect().values["I"]).all()
    assert (wide.findings().by_stop == usual.findings().by_stop).all()


def test_a_collapse_names_its_row(with_tables):
    model = with_tables(sis_chain.SPEC, seen=sis_chain.TABLE.replace("5,4", "5,13"))
    value, said = heard(lambda: model.log_likelihood(particles=500))
    assert value == [-np.inf] and "row 6 of `seen.csv`, which has 13 for t = 5 days" in said["W836"]
    assert np.isnan(model.filter(particles=50, keep="I")["I"]).all()


def test_consett_matches_an_independent_filter(shared):
    # The estimate's standard deviation is about 0.04.
    model = epiloom.load(shared / "checks/models/consett.epi")
    assert model.log_likelihood(particles=40_000, seed=1) == pytest.approx([-104.38], abs=0.2)


def test_london_matches_an_independent_filter(shared, tmp_path):
    """He, Ionides and King (2010) give -3804.9. An independent filter on these files gives -3801.7."""
    folder = shared / "checks/models"
    cases = pd.read_csv(folder / "he_london_cases.csv", parse_dates=["date"])
    years = 1950 + (cases.pop("date") - pd.Timestamp("1950-01-01")).dt.days / 365.25
    cases.assign(time=years)[["time", "cases"]].to_csv(tmp_path / "cases.csv", index=False)
    text = f"""extends "{(folder / "he_london.epi").as_posix()}"
random noise ~ gamma(mean = 1, sd = 0.0878 * sqrt(365.25)) every 1 day
flow infection: S -> E rate noise * beta * ((I + iota) / person) ^ alpha * person / pop
let spread = sqrt(reports * (1 - rho + 0.116 ^ 2 * reports / person) * person)
observe cases ~ rounded_normal(mean = reports, sd = spread) from read("cases.csv")
"""
    # The estimate's standard deviation is about 0.5, and the two references are 3 apart.
    found = epiloom.loads(text, data=tmp_path).log_likelihood(particles=10_000, seed=1)
    assert found == pytest.approx([-3802], abs=3)
