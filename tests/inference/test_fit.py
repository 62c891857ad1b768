"""Whole fits: against closed forms, against known params, and when they are cut short."""

import importlib.util
import json
import warnings

import numpy as np
import pytest
from scipy import stats

import epiloom

pytest.importorskip("emcee")
pytestmark = pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")

IDLE = "time 0 to 10 days\noutput nothing = 0\n"
COUNTS, TABLE = np.array([3, 7, 4, 6]), "day,n\n1,3\n2,7\n3,4\n4,6\n"
LEVEL = (
    IDLE
    + 'param x = 5 ~ normal(sd = 2)\nobserve seen ~ normal(mean = x, sd = 1) from read("n.csv")\nestimate x\n'
)
BRIEF = {"steps": 10, "starts": 1, "walkers": 8}


def assert_follows(fit, name, exact):
    """The share of draws below each exact quantile is right within four of its standard errors."""
    levels, size = (
        np.array([0.025, 0.25, 0.5, 0.75, 0.975]),
        fit.summary.loc[name, ["ess_bulk", "ess_tail"]].min(),
    )
    shares = (fit.draws[name].to_numpy()[:, np.newaxis] < exact.ppf(levels)).mean(axis=0)
    assert size > 1000
    assert (np.abs(shares - levels) < 4 * np.sqrt(levels * (1 - levels) / size)).all(), (name, shares)


def test_conjugate_cases_give_their_closed_forms(with_tables):
    # Each kind of bound: none, one, two. The state A stands still, so `mu` needs runs and the others do not.
    text = """time 0 to 10 days
state A
param mu = 50 ~ normal(mean = 50, sd = 2)
param lam = 1 ~ gamma(shape = 2, rate = 0.5)
param p = 0.5 ~ beta(a = 2, b = 3)
init A = mu
observe level ~ normal(mean = A / 10 people, sd = 0.3) from read("n.csv")
observe events ~ poisson(mean = lam) from read("n.csv")
observe successes ~ binomial(n = 8, p = p) from read("n.csv")
estimate mu, lam, p
"""
    fit = with_tables(text, n=TABLE).fit(starts=1, threads=1)
    precision = 1 / 2**2 + 4 / 3**2
    assert fit.converged
    assert_follows(fit, "mu", stats.norm((50 / 2**2 + 10 * COUNTS.sum() / 3**2) / precision, precision**-0.5))
    assert_follows(fit, "lam", stats.gamma(2 + 20, scale=1 / (0.5 + 4)))
    assert_follows(fit, "p", stats.beta(2 + 20, 3 + 32 - 20))
    # Most proposals change only `lam` and `p`, and need no run.
    assert fit.about["model_runs"] < fit.about["proposals"] / 4
    # The prediction of a Poisson count under a gamma posterior is negative binomial. 5% is four standard errors.
    assert fit.groups["posterior_predictive"].events.mean() == pytest.approx(22 / 4.5, rel=0.05)


def test_a_prior_may_read_another_estimated_param(with_tables):
    # The data say nothing of either, so x is the product of two uniforms, whose -log is gamma with shape 2.
    text = IDLE + (
        "param top = 0.5 ~ uniform(low = 0, high = 1)\nparam x = 0.2 ~ uniform(low = 0, high = top)\n"
        'observe seen ~ normal(mean = 0 * x, sd = 1) from read("n.csv")\nestimate x, top\n'
    )
    fit = with_tables(text, n=TABLE).fit(starts=1)

    class Product:
        def ppf(levels):
            return np.exp(-stats.gamma(2).isf(levels))

    assert_follows(fit, "top", stats.uniform())
    assert_follows(fit, "x", Product)


def test_a_prior_has_spread_though_its_parent_starts_at_zero(with_tables):
    # The data say nothing, so x is again the product of two uniforms, whose mean is 1 / 4 and sd 0.22.
    text = IDLE + (
        "param top = 0 ~ uniform(low = 0, high = 1)\nparam x = 0 ~ uniform(low = 0, high = top)\n"
        'observe seen ~ normal(mean = 0 * x, sd = 1) from read("n.csv")\nestimate x, top\n'
    )
    fit = with_tables(text, n=TABLE).fit(starts=1, steps=50)
    assert abs(fit.draws.x.mean() - 0.25) < 4 * 0.22 / np.sqrt(fit.summary.ess_bulk["x"])


def test_a_prior_follows_the_scenario(with_tables):
    text = LEVEL.replace("sd = 2", "mean = centre, sd = 0.5") + "param centre = 0\nscenario s: centre = 9\n"
    fit = with_tables(text, n=TABLE).fit(starts=1, steps=50)
    # The prior and the data's mean of 5 each have a precision of 4.
    assert abs(fit.draws.x.mean() - 7) < 4 / np.sqrt(8 * fit.summary.ess_bulk["x"])


def test_two_modes_are_both_drawn_in_proportion(with_tables):
    text = IDLE + (
        "param x = 2 ~ normal(mean = 1, sd = 2)\n"
        'observe seen ~ normal(mean = abs(x), sd = 0.5) from read("n.csv")\nestimate x\n'
    )
    fit = with_tables(text, n=TABLE).fit(starts=8, walkers=64, steps=400)
    # The mean of the data is 5, with a variance of 1 / 16. Each mode's weight is that of its sign's prior.
    above, below = stats.norm(1, np.sqrt(4 + 1 / 16)).pdf([5, -5])
    share = below / (above + below)
    assert abs((fit.draws.x < 0).mean() - share) < 4 * np.sqrt(
        share * (1 - share) / fit.summary.ess_tail.min()
    )


def test_a_mode_that_the_draws_miss_is_noticed():
    from epiloom.inference.convergence import missed_mode

    # Each mode is a coordinate and its log posterior.
    draws = np.array([[[4.0], [6.0]]])
    assert missed_mode(draws, np.array([[5.0, 0], [-5, -2]])) == [-5]
    assert missed_mode(draws, np.array([[5.0, 0], [-5, -9], [5.5, -1]])) is None


def test_the_example_recovers_the_params_that_made_its_data():
    fit = epiloom.load("outbreak").fit(starts=2, threads=1)
    assert fit.converged
    for name, true in {"R0": 1.8, "first_ill": 20, "reported": 0.25, "dispersion": 20}.items():
        assert fit.summary["2.5%"][name] < true < fit.summary["97.5%"][name]
    # The prior's interval is over 2 wide.
    assert fit.summary["97.5%"]["R0"] - fit.summary["2.5%"]["R0"] < 0.2


def test_faulting_proposals_are_rejected_and_counted(with_tables):
    model = with_tables(LEVEL.replace("mean = x", "mean = x + 0 * sqrt(x - 5)"), n=TABLE)
    with pytest.warns(epiloom.EpiloomWarning, match="W761.*takes the square root of"):
        # More walkers than usual, so that there are draws enough to judge whenever the fit stops.
        fit = model.fit(starts=1, walkers=64)
    assert 0 < fit.about["faults"] < fit.about["proposals"]
    assert_follows(fit, "x", stats.truncnorm(0, np.inf, 5, (1 / 4 + 4) ** -0.5))


def test_a_short_fit_warns_and_can_be_taken_further(with_tables, tmp_path):
    model, state = with_tables(LEVEL, n=TABLE), tmp_path / "state"
    with pytest.warns(epiloom.EpiloomWarning, match="has not converged after 10 steps"):
        assert not model.fit(checkpoint=state, **BRIEF).converged
    longer = BRIEF | {"steps": 30}
    assert model.fit(checkpoint=state, **longer).draws.equals(model.fit(**longer).draws)
    with pytest.raises(epiloom.DataError, match="differs in its seed"):
        model.fit(1, checkpoint=state, **BRIEF)
    with pytest.raises(epiloom.DataError, match="differs in its tables"):
        with_tables(LEVEL, n=TABLE + "5,5\n").fit(checkpoint=state, **BRIEF)
    state.write_bytes(state.read_bytes()[:500])
    with pytest.raises(epiloom.DataError, match="is not the saved state"):
        model.fit(checkpoint=state, **BRIEF)
    assert len(model.fit(checkpoint=state, restart=True, **BRIEF).draws) == 80


@pytest.mark.parametrize(
    ("declaration", "params", "released"),
    [
        ("", {"v": {"a": 1, "b": 5}}, "f18775de0a6d6c2c"),
        ("", {"v": 'read("v.csv")'}, "e6d4da602c508425"),
        ("", {"v[a]": 3}, "599f4cf120b98efe"),
        ('param y by time, age = read("sa.csv", beyond = hold)', {"y[a]": 3}, "56dc9d6ca1a2ed8d"),
        (
            'param y by time, age = read("sa.csv", beyond = hold, between = linear)',
            {"y[a]": 3},
            "96a883490c47d4f3",
        ),
        (
            "param y by age = v * (1 + t / week) + sum(v) + v[age = a] + max(v, 1)",
            {"y[a]": 3},
            "c186e9b4fb8dacb3",
        ),
    ],
)
def test_a_checkpoint_identifies_set_params_as_the_first_release_did(
    with_tables, tmp_path, declaration, params, released
):
    """The hashes are from checkpoints that 0.1.0 wrote. With any other, those would no longer resume."""
    text = f"{LEVEL}strata age = a, b\nparam v by age = [1, 2]\n{declaration}\n"
    model = with_tables(text, n=TABLE, v="age,n\na,1\nb,3\n", sa="day,age,n\n0,a,1\n0,b,3\n5,a,2\n5,b,4\n")
    model.fit(params=params, checkpoint=tmp_path / "state", **BRIEF)
    with np.load(tmp_path / "state") as saved:
        (digest,) = json.loads(json.loads(saved["header"].item())["identity"]["params"]).values()
    assert digest.startswith(released)


def test_ctrl_c_prints_nothing_and_loses_nothing(with_tables, tmp_path, monkeypatch, capsys):
    from epiloom.inference.log_posterior import LogPosterior

    model, state, usual = with_tables(LEVEL, n=TABLE), tmp_path / "state", LogPosterior.__call__

    def interrupted(target, points):
        if target.tally.proposals > 1000:
            raise KeyboardInterrupt
        return usual(target, points)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(LogPosterior, "__call__", interrupted)
        model.fit(checkpoint=state, **BRIEF)
    assert capsys.readouterr() == ("", "")
    with pytest.warns(epiloom.EpiloomWarning, match="continues from the state"):
        assert model.fit(checkpoint=state, **BRIEF).draws.equals(model.fit(**BRIEF).draws)


def test_set_params_are_held_fixed_cells_stay_and_dates_are_dates(with_tables):
    text = """time 2020-01-01 to 2020-01-11
output nothing = 0
strata site = a, b
param spread by site = [1, 0]
param x by site = [5, 2] ~ normal(sd = spread)
param held = 1 ~ uniform(low = 0, high = 9)
param unseen = 1 ~ uniform(low = 0, high = 9)
param onset = 2020-01-03 ~ uniform(low = 2020-01-01, high = 2020-01-05)
observe seen ~ normal(mean = held * sum(x) + (t - onset) / week, sd = 1) from read("n.csv")
estimate x, held, unseen, onset
"""
    model = with_tables(text, n=TABLE)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.fit(params={"held": 0.7}, **BRIEF)
    said = " ".join(str(each.message) for each in caught)
    assert "`held` is set" in said and "no observation depends on `unseen`" in said
    assert list(fit.draws) == ["x[a]", "x[b]", "unseen", "onset"]
    assert (fit.draws["x[b]"] == 2).all() and fit.draws.onset.between("2020-01-01", "2020-01-05").all()
    # Dates are rounded to the second.
    stored = fit.groups["sample_stats"].log_likelihood_sum.values.ravel()
    assert model.log_likelihood(fit.draws.assign(held=0.7)) == pytest.approx(stored, abs=1e-4)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (IDLE, {}, "no `observe` statement"),
        (LEVEL.replace("estimate x", ""), {}, "no `estimate` statement"),
        (LEVEL, {"params": {"x": 1}}, "nothing to fit"),
        (LEVEL, {"walkers": 3}, "`walkers` must be a whole number of at least 8"),
        (LEVEL + "scenario s: x = 1\n", {}, "scenario `s` gives it a value of its own"),
        (
            LEVEL.replace("normal(mean = x, sd = 1)", "poisson(mean = 0 * x)"),
            {},
            "row 2 of `n.csv` has 3 but `mean` is 0",
        ),
        (
            LEVEL.replace("sd = 1)", "sd = -x * x)"),
            {},
            "`sd` of `seen` must be above 0, but is -25, at t = 1 day",
        ),
    ],
)
def test_an_impossible_fit_says_why(with_tables, text, options, message):
    with pytest.raises(epiloom.EpiloomError, match=message):
        with_tables(text, n=TABLE).fit(**options)


def test_a_missing_extra_is_named(with_tables, monkeypatch):
    model, find = with_tables(LEVEL, n=TABLE), importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "emcee" else find(name))
    with pytest.raises(epiloom.EpiloomError, match="needs the package `emcee`"):
        model.fit()
