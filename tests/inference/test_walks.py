"""The `walk` prior against the multivariate normal that it is."""

import numpy as np
import pytest
from scipy import stats

import epiloom
from epiloom.analysis.param_draws import ParamDraws
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.evaluate import Evaluator
from epiloom.compiler.ir.prior_densities import prior_density
from epiloom.runtime.simulation.param_display import evaluate_cells
from epiloom.runtime.simulation.priors import prior_of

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
