"""What a fit reports besides its draws: computed params, pointwise log-likelihoods, and the checks of its priors."""

import warnings

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiloom
from epiloom.inference.check_plots import check_figures
from epiloom.inference.identifiability import identifiability
from epiloom.inference.posterior import read_fit

pytestmark = pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")

SPEC = """time 0 to 10 days
param level = 5 ~ normal(sd = 2)
param stay = 4 days
param pace = level / stay
param doubled = 2 * pace
param stay_twice = 2 * stay
output moved = pace
observe seen ~ normal(mean = level, sd = 1) from read("seen.csv")
estimate level
scenario usual
scenario quick: stay = 2 days
"""
SEEN = np.array([5.5, 7, 6.1, 6.9, 5.2, 6.4])


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checks")
    rows = "".join(f"{day},{value}\n" for day, value in enumerate(SEEN, 2))
    (folder / "seen.csv").write_text(f"day,seen\n1,\n{rows}")
    model = epiloom.loads(SPEC, data=folder)
    model.fit(scenario="usual").save(folder / "fit.nc")
    return model, read_fit(folder / "fit.nc"), folder


def test_the_draws_have_each_param_that_is_computed_from_a_fitted_one(fitted):
    model, fit, _ = fitted
    assert list(fit.draws) == list(fit.summary.index) == ["level", "pace", "doubled"]
    assert fit.draws.doubled.values == pytest.approx(fit.draws.level.values / 2)
    assert fit.summary.r_hat["pace"] == pytest.approx(fit.summary.r_hat["level"])
    assert [each.message for each in model.spec.warnings] == ["param `stay_twice` is never used"]


def test_a_scenario_still_moves_a_computed_param_however_the_draws_are_passed(fitted):
    model, fit, folder = fitted
    draws = fit.draws[["level", "pace", "doubled"]].head(5)
    draws.to_csv(folder / "draws.csv", index=False)
    for params in (draws, pd.read_csv(folder / "draws.csv"), draws.to_dict("list")):
        moved = model.run(params=params, scenarios="quick").moved.isel(time=0).squeeze()
        assert moved.values == pytest.approx(draws.level.values / 2)
    moved = model.run(posterior=fit, runs=5).moved.isel(time=0)
    assert moved.sel(scenario="quick").values == pytest.approx(2 * moved.sel(scenario="usual").values)
    for medians in (fit.draws.median(), fit.summary["median"]):
        with warnings.catch_warnings(action="error"):
            warnings.filterwarnings("ignore", ".*never used")
            assert model.run(params=medians, scenarios="quick").moved.max() == pytest.approx(
                medians.level / 2
            )
    with pytest.warns(epiloom.EpiloomWarning, match="`pace` follows its formula"):
        assert model.run(params=medians.to_dict(), scenarios="quick").moved.max() == pytest.approx(
            medians.level / 2
        )
    with pytest.warns(epiloom.EpiloomWarning, match="`pace` is set, so it does not follow its formula"):
        assert model.run(params={"level": 6, "pace": "7 / day"}, scenarios="quick").moved.max() == 7


def test_the_draws_serve_a_spec_that_lacks_the_computed_params(fitted):
    draws, other = (
        fitted[1].draws.sample(4),
        epiloom.loads("time 0 to 1 days\nparam level = 1\noutput y = level"),
    )
    assert other.run(params=draws).y.isel(time=0).squeeze().values == pytest.approx(draws.level.values)


def test_arviz_cross_validates_the_saved_fit_as_the_closed_form_does(fitted):
    _, fit, folder = fitted
    terms = fit.groups["log_likelihood"].seen
    levels = fit.groups["posterior"].level.sel(draw=terms.draw).values[..., np.newaxis]
    assert terms.values == pytest.approx(stats.norm.logpdf(SEEN, levels))
    precision = 1 / 4 + len(SEEN) - 1
    expected = stats.norm.logpdf(SEEN, (5 / 4 + SEEN.sum() - SEEN) / precision, np.sqrt(1 + 1 / precision))
    with warnings.catch_warnings(action="ignore"):
        found = arviz.loo(arviz.from_netcdf(folder / "fit.nc"), pointwise=True)
    # Each term has a Monte Carlo error of at most 0.4 / sqrt(400 effective draws), and this is four of those.
    assert np.asarray(found.loo_i if "loo_i" in dir(found) else found.elpd_i) == pytest.approx(
        expected, abs=0.08
    )


def test_prior_predictions_have_the_spread_of_the_prior_and_of_the_noise(fitted):
    predicted = fitted[1].groups["prior_predictive"].seen.values[0, :, 1]
    assert stats.kstest(predicted, stats.norm(5, np.sqrt(5)).cdf).pvalue > 0.001
    assert list(check_figures(fitted[1])) == ["prior-data"]


def test_the_spread_is_the_posterior_s_as_a_share_of_the_prior_s(fitted):
    # Four standard errors of a standard deviation from 400 effective draws, and as much for the prior's quantiles.
    assert fitted[1].identifiability.spread["level"] == pytest.approx(1 / np.sqrt(25), rel=0.2)


@pytest.mark.parametrize(
    ("observed", "confounded"),
    [
        ([[20, 20, 0]], ["a", "b"]),
        ([[20, 20, 0], [0, 5, 0]], []),
        ([[20, 20, 20]], ["a", "b", "c"]),
        ([[0, 0, 20]], []),
    ],
)
def test_values_are_confounded_if_only_their_product_is_known(observed, confounded):
    # Normal priors on the logarithms, and linear measurements of those with unit errors.
    design, random = np.array(observed), np.random.default_rng(1)
    posterior = random.multivariate_normal(np.zeros(3), np.linalg.inv(np.eye(3) + design.T @ design), 2000)
    draws = (dict(zip("abc", np.exp(x.T), strict=True)) for x in (posterior, random.normal(size=(4000, 3))))
    table = identifiability(*draws)
    assert list(table.index[table.confounded]) == confounded


def test_values_that_only_the_prior_ties_together_are_not_confounded():
    paths = np.random.default_rng(1).normal(0, [1, 0.01, 0.01], (2, 3000, 3)).cumsum(axis=2)
    assert not identifiability(*(dict(zip("abc", x.T, strict=True)) for x in paths)).confounded.any()


def test_a_param_that_such_that_sets_is_reported():
    spec = """time 0 to 10 days
    state S, I
    param R0 = 2 ~ uniform(low = 1, high = 4)
    param beta = 1 / day such that reproduction(infection) == R0
    init S = 1000 people
    flow infection: S -> I rate beta * I / 1000 people
    flow recovery: I -> S rate 1 / 5 days
    target early: R0 = 2.5 range 2 to 3 at 0 days
    estimate R0
    """.replace("    ", "")
    draws = epiloom.loads(spec).fit(steps=10).draws
    assert draws.beta.values == pytest.approx(draws.R0.values / 5)
