"""The `walk` prior against the multivariate normal that it is."""

import warnings

import numpy as np
import pytest
from scipy import stats

import epiloom
from epiloom.analysis.param_draws import ParamDraws
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.evaluate import Evaluator
from epiloom.compiler.ir.prior_densities import prior_density
from epiloom.inference.fit import parameter_space
from epiloom.inference.likelihood import Likelihood, fit_request
from epiloom.runtime.simulation.param_display import evaluate_cells
from epiloom.runtime.simulation.priors import prior_of
from epiloom.runtime.simulation.programs import Programs

SPEC = """time 0 to 4 weeks
strata wk = 0 to 3
strata age = 0, 20
param level by age, wk = 1 ~ walk(start = 1, start_sd = 0.5, sd = 0.2)
output now = lookup(level, wk = t / week)
"""
COVARIANCE = 0.25 + 0.04 * np.minimum.outer(np.arange(4), np.arange(4))


@pytest.fixture(scope="module")
def spec():
    return epiloom.loads(SPEC).spec


def test_both_forms_of_the_density_are_the_multivariate_normal(spec):
    param, x = spec.params["level"], np.random.default_rng(1).normal(1, 0.4, (2, 4))
    expected = stats.multivariate_normal(np.ones(4), COVARIANCE).logpdf(x).sum()
    assert prior_of(param, {"level": param.value}).logpdf(x.ravel()).sum() == pytest.approx(expected)
    given = ex.Expr(ex.Op.INPUT_ARRAY, (), param.axes, ex.InputArray(x.T[np.newaxis]))
    density = prior_density("walk", param.distribution.arguments, param.value, given, param.by)
    assert Evaluator({})(density.log_density).sum() == pytest.approx(expected)


def test_a_psa_draws_a_separate_path_for_each_label_of_the_other_axes(spec):
    drawn = ParamDraws(spec, {}, 20_000, 1).shared["level"]
    cells = evaluate_cells({}, drawn, spec.params["level"])
    # Four standard errors of the largest variance.
    assert np.cov(cells.T) == pytest.approx(
        np.kron(np.eye(2), COVARIANCE), abs=4 * 0.37 * np.sqrt(2 / 20_000)
    )


def test_a_dsa_takes_each_cell_s_own_interval(spec):
    param = spec.params["level"]
    (high,) = prior_of(param, {"level": param.value}).marginal_ppf([[0.975]])
    assert high == pytest.approx(np.tile(stats.norm.ppf(0.975, 1, np.sqrt(COVARIANCE.diagonal())), 2))


def test_a_walk_across_the_axis_that_time_looks_up_is_warned_of():
    assert not epiloom.loads(SPEC).spec.warnings
    with pytest.warns(epiloom.EpiloomWarning, match="walks along its last axis, `age`, and not along `wk`"):
        epiloom.loads(SPEC.replace("by age, wk", "by wk, age")).run()


def _warnings(run: str, axis: str, x: str) -> list[str]:
    """Return the code and the hint of each warning for a walk on an axis, looked up through another param."""
    text = f"""time 0 to {run}
strata {axis}
param level by {axis.split()[0]} = 0 ~ walk(start = 0, start_sd = 1, sd = 0.1)
param R = exp(level)
output now = lookup(R, {x})
"""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [f"{each.code} {each.hint}" for each in epiloom.loads(text).spec.warnings]


@pytest.mark.parametrize(
    ("run", "axis", "x", "expected"),
    [
        ("118 days", "wk = 0 to 11", "t / week", "W880 extend `wk` to 16,"),
        ("12 weeks", "wk = 0 to 10", "t / week", "W880 extend `wk` to 11,"),
        ("12 weeks", "knot = 0, 4", "t / week", "W880 extend `knot` to 8,"),
        ("84 days", "knot = 0 to 11", "t / day", "W880 extend `knot` to 83,"),
        ("84 days", "knot = 0 to 11", "t / year", "W880 divide the time"),
        ("84 days", "knot = 0 to 83", "t / week", "W880 divide the time"),
        ("84 days", "wk = 0 to 11", "t / day", "W212 divide the time"),
    ],
)
def test_a_walk_that_does_not_match_the_run_is_warned_of(run, axis, x, expected):
    (warning,) = _warnings(run, axis, x)
    assert warning.startswith(expected)


@pytest.mark.parametrize(
    ("axis", "x"),
    [
        ("wk = 0 to 11", "t / week"),
        ("wk = 1 to 12", "1 + t / week"),
        ("wk = 0, 4, 8", "t / week"),
        ("wk = 0 to 83", "t / week"),
        ("wk = 0 to 5", "min(t / week, 5)"),
        ("knot = 0 to 5", "t / 2 weeks"),
    ],
)
def test_a_walk_that_lasts_the_run_or_is_held_on_purpose_is_not_warned_of(axis, x):
    assert not _warnings("12 weeks", axis, x)


@pytest.mark.parametrize(
    ("estimated", "params", "expected"),
    [
        ("level", {}, ["`wander` has a distribution but is not in `estimate`"]),
        ("bias", {}, ["`level` is a walk but is not in `estimate`"]),
        ("level", {"wander": 0.3}, []),
        ("level, wander", {}, []),
    ],
)
def test_a_walk_or_its_sd_that_is_left_out_of_the_fit_is_warned_of(estimated, params, expected):
    model = epiloom.loads(f"""time 0 to 4 weeks
strata wk = 0 to 3
param wander = 0.1 ~ halfnormal(sd = 0.2)
param bias = 0 ~ normal(sd = 1)
param level by wk = 0 ~ walk(start = 0, start_sd = 1, sd = wander)
target survey: bias + lookup(level, t / week) = 0.5 range 0.2 to 0.8 at 2 weeks
output now = lookup(level, t / week)
estimate {estimated}
""")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        parameter_space(Likelihood(Programs(model.spec), fit_request(model.spec, None, None, params=params)))
    assert len(caught) == len(expected)
    assert all(text in str(each.message) for text, each in zip(expected, caught, strict=True))
