"""The methods `nuts` and `laplace`, their parts, and the choice of a method."""

import warnings

import numpy as np
import pytest
from scipy import stats

import epiloom
from epiloom.inference.curvature import climb, climb_marginal
from epiloom.inference.hamiltonian import STATISTICS, fitted_root, transition
from epiloom.inference.laplace import smoothed_weights
from epiloom.inference.noncentring import Noncentring

pytest.importorskip("emcee")
pytestmark = pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")

IDLE = "time 0 to 10 days\noutput nothing = 0\n"
TABLE = "day,n\n1,3\n2,7\n3,4\n4,6\n"
LEVEL = (
    IDLE
    + 'param x = 5 ~ normal(sd = 2)\nobserve seen ~ normal(mean = x, sd = 1) from read("n.csv")\nestimate x\n'
)
LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
# Rubin (1981): the effects of coaching in eight schools, and their standard errors.
EFFECTS, ERRORS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
SCHOOLS = IDLE + (
    f"strata school = a, b, c, d, e, f, g, h\nparam error by school = {ERRORS.tolist()}\n"
    "param tau = 1 ~ halfnormal(sd = 5)\nparam theta by school = 0 ~ normal(mean = 4, sd = tau)\n"
    'observe effect by school ~ normal(mean = theta, sd = error) from read("y.csv")\nestimate tau, theta\n'
)


def assert_shares(shares, size):
    """The shares of draws below the exact quantiles are right within four standard errors."""
    assert (np.abs(shares - LEVELS) < 4 * np.sqrt(LEVELS * (1 - LEVELS) / size)).all(), shares


def codes_of(work):
    """Returns the result of a call, and the codes of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = work()
    return result, {
        each.message.diagnostic.code for each in caught if each.category is epiloom.EpiloomWarning
    }


def schools(points):
    """The log density of log tau and the thetas of `SCHOOLS`, and its gradient."""
    variance, offsets = np.exp(2 * points[:, :1]), points[:, 1:] - 4
    misses = (EFFECTS - points[:, 1:]) / ERRORS
    squares = (offsets**2 / variance).sum(axis=1)
    values = -7 * points[:, 0] - variance[:, 0] / 50 - squares / 2 - (misses**2).sum(axis=1) / 2
    return values, np.column_stack([squares - 7 - variance[:, 0] / 25, misses / ERRORS - offsets / variance])


def marginal_of_log_tau():
    """A grid of log tau, and its exact density, since the thetas can be integrated out."""
    grid = np.linspace(-12, 4, 16_001)
    spread = np.hypot(np.exp(grid)[:, np.newaxis], ERRORS)
    density = np.exp(grid - np.exp(2 * grid) / 50) * stats.norm(4, spread).pdf(EFFECTS).prod(axis=1)
    return grid, density / density.sum()


@pytest.mark.parametrize("step_size", [0.3, 0.9])
def test_a_transition_keeps_exact_draws_exact(step_size):
    """The logarithms of gamma variates are skewed, and the metric is wrong on purpose."""
    shapes, random, count = np.array([1.0, 5.0]), np.random.default_rng(0), 20_000

    def density(points):
        return (shapes * points - np.exp(points)).sum(axis=1), shapes - np.exp(points)

    start = np.log(random.gamma(shapes, size=(count, 2)))
    chains = np.column_stack([start, *density(start)])
    for _ in range(3):
        chains, statistics = transition(density, chains, np.array([[1, 0], [0.3, 0.6]]), step_size, random)
    for shape, before, after in zip(shapes, start.T, chains.T, strict=False):
        assert_shares((np.exp(after)[:, np.newaxis] < stats.gamma(shape).ppf(LEVELS)).mean(axis=0), count)
        assert abs(np.corrcoef(before, after)[0, 1]) < 0.4, "the chains have moved"
    assert np.array_equal(chains[:, 2], density(chains[:, :2])[0])
    steps, depths = (statistics[:, STATISTICS.index(name)] for name in ("n_steps", "tree_depth"))
    assert ((2**depths - 1 <= steps) & (steps < 2 ** (depths + 1))).all()


def test_the_metric_of_a_normal_is_found_from_few_draws():
    random = np.random.default_rng(0)
    true = np.array([[3, 0, 0], [2, 0.5, 0], [0, 1, 0.4]])
    covariance, draws = true @ true.T, random.standard_normal((200, 3)) @ true.T
    root = fitted_root(np.eye(3), draws - draws.mean(axis=0), -draws @ np.linalg.inv(covariance))
    # The draws alone would be out by 10%. What is left is the shrinkage towards a unit variance, by one draw in 200.
    variances = np.linalg.eigvalsh(covariance)
    expected = ((200 + 1 / variances) / (200 + variances)) ** 0.25
    # The shrinkage's own effect varies with the draws, by a tenth of its largest, 0.055.
    assert np.linalg.svd(np.linalg.solve(true, root), compute_uv=False) == pytest.approx(expected, abs=0.011)


def test_a_hierarchical_mode_is_that_of_the_marginal_density():
    spreads, scales = np.arange(9) == 0, np.array([1.0, *[5] * 8])
    peak = climb_marginal(schools, climb(schools, np.zeros(9), np.diag(scales)[:, 1:]), spreads, scales)
    grid, density = marginal_of_log_tau()
    top = density.argmax()
    sd = (-np.diff(np.log(density[top - 1 : top + 2]), 2)[0] / 1e-6) ** -0.5
    # The climb ends within 0.2 sd of the mode, over which the curvature changes by a quarter.
    assert peak.point[0] == pytest.approx(grid[top], abs=0.2 * sd)
    assert np.linalg.norm(peak.root[0]) == pytest.approx(sd, rel=0.15)

    # In the new coordinates, the thetas have one curvature whatever tau is, and the gradient is that of the density.
    noncentring, positions = Noncentring(schools, peak, spreads), peak.point + np.zeros((3, 1))
    positions += np.column_stack([[-3, 0, 1], np.ones((3, 8))])
    gradients = noncentring.density(positions)[1]
    curvatures = noncentring.density(positions + ~spreads)[1][:, 1:] - gradients[:, 1:]
    assert curvatures == pytest.approx(np.tile(curvatures[1], (3, 1)), rel=1e-6)
    for step, column in zip(1e-5 * np.eye(9), gradients.T, strict=True):
        above, below = (noncentring.density(positions + sign * step)[0] for sign in (1, -1))
        assert column == pytest.approx((above - below) / 2e-5, rel=1e-6, abs=1e-8)


def test_nuts_reaches_the_neck_of_a_centred_hierarchical_prior(with_tables):
    table = "day,a,b,c,d,e,f,g,h\n1," + ",".join(map(str, EFFECTS))
    fit = with_tables(SCHOOLS, y=table).fit(method="nuts", starts=1, steps=250)
    grid, density = marginal_of_log_tau()
    exact = np.exp(np.interp(LEVELS, density.cumsum(), grid))
    assert_shares((fit.draws.tau.to_numpy()[:, np.newaxis] < exact).mean(axis=0), fit.summary.ess_tail["tau"])
    assert fit.about["divergences"] == 0 and fit.summary.ess_tail["tau"] > 400
    statistics = fit.groups["sample_stats"]
    assert set(STATISTICS) < set(statistics) and statistics.diverging.dtype == bool
    # `lp` is the density of the params themselves, whatever coordinates the sampler used.
    tau, theta = fit.draws.tau.to_numpy(), fit.draws.filter(like="theta").to_numpy()
    terms = stats.norm(4, tau[:, np.newaxis]).logpdf(theta) + stats.norm(theta, ERRORS).logpdf(EFFECTS)
    assert statistics.lp.values.ravel() == pytest.approx(terms.sum(axis=1) + stats.halfnorm(0, 5).logpdf(tau))


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_two_modes_of_different_widths_are_drawn_in_proportion(with_tables, method):
    text = IDLE + (
        "param x = 2 ~ normal(mean = 1, sd = 3)\n"
        'observe seen ~ normal(mean = max(x, -2 * x), sd = 0.5) from read("n.csv")\nestimate x\n'
    )
    fit = with_tables(text, n=TABLE).fit(method=method, starts=8, steps=150 if method == "nuts" else 2000)
    # The mean of the data is 5, with a variance of 1 / 16. Each mode's weight is its evidence.
    above, below = (stats.norm(slope, np.hypot(3 * slope, 1 / 4)).pdf(5) for slope in (1, -2))
    share, size = below / (above + below), min(fit.summary.ess_bulk["x"], len(fit.draws))
    assert size > 400
    assert abs((fit.draws.x < 0).mean() - share) < 4 * np.sqrt(share * (1 - share) / size)


@pytest.mark.parametrize("method", ["ensemble", "nuts", "laplace"])
def test_the_boarding_school(shared, method):
    """A rerun of the case study of Grinsztajn et al. (2021) gave these quantiles, to two decimals."""
    fit = epiloom.load(shared / "checks/models/school_flu.epi").fit(method=method, threads=1)
    assert fit.converged
    assert method != "laplace" or fit.summary.ess_bulk["R0"] == fit.about["importance_ess"]
    for name, quantiles in {
        "beta": (1.64, 1.73, 1.85),
        "gamma": (0.46, 0.54, 0.64),
        "R0": (2.73, 3.21, 3.83),
    }.items():
        # Each side's outer quantiles have a Monte Carlo error of under 0.1 sd, or 0.025 of the interval.
        tolerance = 0.005 + 4 * np.sqrt(2) * 0.025 * (quantiles[2] - quantiles[0])
        assert fit.summary.loc[name, ["2.5%", "median", "97.5%"]].tolist() == pytest.approx(
            quantiles, abs=tolerance
        )


@pytest.mark.parametrize(("method", "steps"), [("nuts", 20), ("laplace", 640)])
def test_a_fit_resumes_from_any_point_to_the_same_draws(with_tables, tmp_path, monkeypatch, method, steps):
    from epiloom.inference.mode_search import GradientMethod
    from epiloom.inference.plots import fit_figures

    model = with_tables(SCHOOLS, y="day,a,b,c,d,e,f,g,h\n1," + ",".join(map(str, EFFECTS)))
    options, usual = {"steps": steps, "starts": 1, "checkpoint": tmp_path / "state"}, GradientMethod.advance
    unbroken = model.fit(method=method, steps=steps, starts=1)
    for units in (1, 1, 5, *[45] * (method == "nuts")):
        allowed = iter(range(units))

        def advance(self, state, allowed=allowed):
            if next(allowed, None) is None:
                raise KeyboardInterrupt
            return usual(self, state)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(GradientMethod, "advance", advance)
            model.fit(method=method, **options)
    with pytest.raises(epiloom.DataError, match="differs in its method"):
        model.fit(method="ensemble", **options)
    resumed = model.fit(**options)
    assert resumed.about["method"] == method and resumed.draws.equals(unbroken.draws)
    assert "Traces" in fit_figures(resumed)
    resumed.save(tmp_path / "fit.nc")
    runs, codes = codes_of(lambda: model.run(posterior=tmp_path / "fit.nc", runs=5))
    assert runs.sizes["run"] == 5 and ("W760" in codes) == (not resumed.converged)


def test_the_pareto_shape_is_that_of_the_weights():
    from epiloom.inference.convergence import arviz

    for shape in (0.2, 0.9):
        log_ratios = np.log(stats.pareto(1 / shape).rvs(100_000, random_state=1))
        weights, found = smoothed_weights(log_ratios)
        # The estimate from a tail of 949 values has a standard error of (1 + shape) / sqrt(949).
        assert found == pytest.approx(shape, abs=4 * (1 + shape) / np.sqrt(949))
        if hasattr(arviz, "psislw"):
            assert np.log(weights) == pytest.approx(arviz.psislw(log_ratios)[0], abs=1e-6)


def test_laplace_warns_of_a_curved_ridge_whenever_its_draws_are_used(with_tables):
    text = IDLE + (
        "param a = 50 ~ normal(sd = 20)\nparam b = 0.1 ~ normal(sd = 0.05)\n"
        'observe seen ~ normal(mean = a * b, sd = 0.2) from read("n.csv")\nestimate a, b\n'
    )
    model = with_tables(text, n=TABLE)
    fit, codes = codes_of(lambda: model.fit(method="laplace", starts=1))
    assert "W822" in codes and not fit.converged
    with pytest.warns(epiloom.EpiloomWarning, match="far from its approximation"):
        model.run(posterior=fit, runs=2)


def test_a_cliff_makes_nuts_diverge_and_it_says_so(with_tables, monkeypatch):
    # The smallest steps would fail in the same way, but take far longer.
    monkeypatch.setattr("epiloom.inference.nuts_sampler._ACCEPTANCE_RATES", (0.6, 0.7))
    text = LEVEL.replace("mean = x,", "mean = x + 1e7 * max(x - 5, 0),")
    fit, codes = codes_of(lambda: with_tables(text, n=TABLE).fit(method="nuts", chains=2, starts=1, steps=10))
    assert "W821" in codes and not fit.converged
    assert fit.about["divergences"] == fit.groups["sample_stats"].diverging.sum() > 0


@pytest.mark.parametrize(
    ("size", "mean", "options", "method", "reason", "codes"),
    [
        (3, "sum(x)", {}, "ensemble", "few numbers", set()),
        (24, "sum(x)", {}, "nuts", "24 numbers", set()),
        (24, "sum(x)", {"walkers": 48}, "ensemble", "walkers", set()),
        (3, "sum(x)", {"chains": 3}, "nuts", "chains", set()),
        (24, "floor(sum(x))", {}, "ensemble", "no gradient", {"W800"}),
        (3, "floor(sum(x))", {"method": "laplace"}, "ensemble", "no gradient", {"W800", "W820"}),
    ],
)
def test_the_choice_of_a_method(with_tables, size, mean, options, method, reason, codes):
    from epiloom.inference.fit import parameter_space
    from epiloom.inference.likelihood import Likelihood, fit_request
    from epiloom.inference.method import FitOptions
    from epiloom.inference.method_choice import choose_method

    text = LEVEL.replace("param x", f"strata i = 1 to {size}\nparam x by i").replace(
        "mean = x", f"mean = {mean}"
    )
    model = with_tables(text, n=TABLE)
    likelihood = Likelihood(model.programs, fit_request(model.spec, None, None))
    chosen, said = codes_of(
        lambda: choose_method(likelihood, parameter_space(likelihood), FitOptions(**options))
    )
    assert chosen[0] == method and reason in chosen[1] and said == codes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "NUTS"}, "`method` must be one of"),
        ({"method": "nuts", "walkers": 16}, "`walkers` is for the method `ensemble`"),
        ({"method": "laplace", "chains": 4}, "`chains` is for the method `nuts`"),
        ({"chains": 1}, "`chains` must be a whole number of at least 2"),
    ],
)
def test_options_that_do_not_suit_the_method_are_refused(with_tables, options, message):
    with pytest.raises(epiloom.EpiloomError, match=message):
        with_tables(LEVEL, n=TABLE).fit(**options)


def test_separate_chains_of_a_costly_model_give_the_closed_form(with_tables, monkeypatch):
    from epiloom.inference import ensemble_sampler

    monkeypatch.setattr(ensemble_sampler, "_has_costly_runs", lambda _: True)
    # Only the run knows `start`. The data give the product of that and `share`, so their logarithms are normal.
    text = """time 0 to 10 days
state A
param start = 50 ~ lognormal(meanlog = 4, sdlog = 0.6)
param share = 2 ~ lognormal(meanlog = 0, sdlog = 0.8)
init A = start
observe seen ~ normal(mean = log(share * A / 1 person), sd = 0.4) from read("n.csv")
estimate start, share
"""
    fit = with_tables(text, n=TABLE).fit(starts=1, steps=400, threads=1)
    assert fit.about["walkers"] == 8 and fit.about["model_runs"] < fit.about["proposals"] / 20
    for name, mean, variance in (("start", 4, 0.36), ("share", 0, 0.64)):
        exact = stats.norm(mean + variance / 1.04, np.sqrt(variance - variance**2 / 1.04))
        shares = (np.log(fit.draws[name].to_numpy())[:, np.newaxis] < exact.ppf(LEVELS)).mean(axis=0)
        size = fit.summary.loc[name, ["ess_bulk", "ess_tail"]].min()
        assert size > 400
        assert_shares(shares, size)
