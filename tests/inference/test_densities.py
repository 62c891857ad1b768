"""The log densities of likelihoods and priors against scipy's, and draws against those densities."""

import numpy as np
import pytest
from scipy import special, stats

import epiloom
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.densities import log_normal_cdf
from epiloom.compiler.ir.evaluate import Evaluator
from epiloom.compiler.ir.prior_densities import prior_density
from epiloom.inference.distributions import draw_values, log_densities
from epiloom.runtime.simulation.priors import Prior

pytestmark = pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")

COUNTS = np.array([3.0, 12, 40])
LEVEL = np.array([5.0, 10, 25])
SPEC = "time 0 to 5 days\nlet m = linear(1 day: 5, 2 days: 10, 3 days: 25)\noutput y = m\n"
SPEC += 'observe seen ~ {} from read("seen.csv")\n'
# Each density is a sum of a few terms below 200, each good to a few units in the last place.
ROUNDING = 1e-11


def given(values):
    return ex.Expr(ex.Op.INPUT_ARRAY, data=ex.InputArray(np.asarray(values, float)))


@pytest.mark.parametrize(
    ("likelihood", "expected"),
    [
        ("lognormal(median = m, sdlog = 0.4)", stats.lognorm(0.4, scale=LEVEL)),
        ("lognormal(meanlog = log(m), sdlog = 0.4)", stats.lognorm(0.4, scale=LEVEL)),
        ("lognormal(mean = m, sdlog = 0.4)", stats.lognorm(0.4, scale=LEVEL * np.exp(-0.08))),
        ("lognormal(mean = m, sd = m)", stats.lognorm(np.sqrt(np.log(2)), scale=LEVEL / np.sqrt(2))),
        ("student(mean = m, scale = 2, df = 3)", stats.t(3, LEVEL, 2)),
        ("student(mean = m, sd = 2, df = 4)", stats.t(4, LEVEL, np.sqrt(2))),
        ("beta_binomial(n = 50, p = m / 50, size = 10)", stats.betabinom(50, LEVEL / 5, 10 - LEVEL / 5)),
        ("beta_binomial(n = 50, p = m / 50, rho = 1 / 11)", stats.betabinom(50, LEVEL / 5, 10 - LEVEL / 5)),
        ("beta_binomial(n = 50, a = m, b = 7)", stats.betabinom(50, LEVEL, 7)),
    ],
)
def test_each_parameterisation_equals_scipy(with_tables, likelihood, expected):
    model = with_tables(SPEC.format(likelihood), seen="day,seen\n1,3\n2,12\n3,40\n")
    density = expected.logpmf if hasattr(expected.dist, "logpmf") else expected.logpdf
    assert model.log_likelihood() == pytest.approx(density(COUNTS).sum(), abs=ROUNDING)


def test_a_rounded_normal_counts_everything_below_a_half_as_zero(with_tables):
    model = with_tables(SPEC.format("rounded_normal(m, 4)"), seen="day,seen\n1,0\n2,12\n3,40\n")
    cdf = stats.norm(LEVEL, 4).cdf
    expected = np.log(cdf([0.5, 12.5, 40.5]) - cdf([-np.inf, 11.5, 39.5])).sum()
    assert model.log_likelihood() == pytest.approx(expected, abs=ROUNDING)


def test_a_rounded_normal_keeps_its_far_tails_and_may_have_no_spread():
    data = np.array([1000.0, 0, 7, 7, 0])
    mean, sd = np.array([[0.0, 1000, 7.2, 8, -3]]), np.array([[10.0, 10, 0, 0, 0]])
    found = log_densities("rounded_normal", (), data, [mean, sd])[0]
    near, far = special.log_ndtr([-99.95, -100.05])
    assert found == pytest.approx([near + np.log1p(-np.exp(far - near)), near, 0, -np.inf, 0], rel=1e-13)


def test_a_multinomial_shares_each_row_among_its_cells_that_have_a_value(with_tables):
    spec = """time 0 to 5 days
    strata variant = a, b, c
    strata site = north, south
    param weight by variant, site = [[1, 2], [3, 2], [4, 6]] people / day
    output y = weight
    observe seen by site, variant ~ multinomial(p = weight) from read("seen.csv")
    """.replace("    ", "")
    table = "day,site,a,b,c\n1,north,2,5,9\n1,south,4,,3\n2,north,0,0,0\n2,south,0,1,0\n"
    draw = stats.multinomial.logpmf
    expected = draw([2, 5, 9], 16, [1 / 8, 3 / 8, 4 / 8]) + draw([4, 3], 7, [1 / 4, 3 / 4]) + np.log(0.2)
    assert with_tables(spec, seen=table).log_likelihood() == pytest.approx(expected, abs=ROUNDING)


def test_only_the_arguments_that_have_the_unit_of_the_data_are_converted(with_tables):
    spec = """time 0 to 5 weeks
    param flux = 2 people / day
    output y = flux
    observe seen ~ lognormal(median = flux, sdlog = 0.4) from read("seen.csv")
    """.replace("    ", "")
    expected = stats.lognorm(0.4, scale=14).logpdf(12)
    assert with_tables(spec, seen="week,seen\n1,12\n").log_likelihood() == pytest.approx(
        expected, abs=ROUNDING
    )


def test_a_negative_binomial_of_a_huge_size_is_a_poisson():
    found = log_densities("negbin", (), COUNTS, [LEVEL[np.newaxis], np.array([[1e14]])])[0]
    assert found == pytest.approx(stats.poisson.logpmf(COUNTS, LEVEL), abs=1e-10)


@pytest.mark.parametrize(
    ("family", "arguments"),
    [
        ("lognormal", (8, 0.3)),
        ("student", (20, 2, 6)),
        ("split_normal", (20, 1.5, 4)),
        ("rounded_normal", (2, 3)),
        ("beta_binomial", (20, 0.3, 5)),
    ],
)
def test_draws_follow_the_density(family, arguments):
    arrays = [np.full((1, 1), float(x)) for x in arguments]
    is_count = family in ("rounded_normal", "beta_binomial")
    grid = np.arange(61.0) if is_count else np.arange(-40, 80, 0.002) + 0.001
    grid = grid[grid > 0] if family == "lognormal" else grid
    cdf = np.cumsum(np.exp(log_densities(family, (), grid, arrays)[0])) * (1 if is_count else 0.002)
    draws = np.sort(draw_values(family, (), np.zeros(20_000), arrays, np.random.default_rng(1))[0])
    assert cdf[-1] == pytest.approx(1, abs=1e-6)
    # Kolmogorov's bound at a level of 0.001.
    assert np.abs(np.searchsorted(draws, grid, "right") / len(draws) - cdf).max() < 1.95 / np.sqrt(len(draws))


def test_multinomial_draws_keep_each_row_total_and_its_blanks():
    axis, data = ex.Axis(0, "variant", ("a", "b", "c")), np.array([[10.0, np.nan, 30]])
    weights = np.broadcast_to([1.0, 5, 3], (4000, 1, 3))
    draws = draw_values("multinomial", (axis,), data, [weights], np.random.default_rng(1))[:, 0]
    assert np.isnan(draws[:, 1]).all() and (np.nansum(draws, axis=1) == 40).all()
    assert draws[:, 0].mean() == pytest.approx(10, abs=4 * np.sqrt(7.5 / 4000))


def test_the_log_of_the_normal_distribution_function_holds_in_both_tails():
    z = np.concatenate([np.linspace(-45, 37, 2001), -np.geomspace(45, 1e8, 50)])
    # Rounding z * z / 2 costs up to 700 units in the last place of the upper tail.
    assert Evaluator({})(log_normal_cdf(given(z)))[:, 0] == pytest.approx(
        special.log_ndtr(z), rel=3e-13, abs=0
    )


@pytest.mark.parametrize("bounds", [{}, {"low": 0.2}, {"high": 0.7}, {"low": 0.2, "high": 0.7}, {"low": 0}])
@pytest.mark.parametrize(
    ("family", "arguments"),
    [
        ("normal", {"sd": 0.3}),
        ("halfnormal", {"sd": 0.3}),
        ("lognormal", {"sd": 0.3}),
        ("lognormal", {"meanlog": 0.5, "sdlog": 0.3}),
        ("exponential", {}),
        ("gamma", {"sd": 0.2}),
        ("gamma", {"shape": 3, "scale": 0.2}),
        ("gamma", {"shape": 3, "rate": 4}),
        ("gamma", {"shape": 0.5}),
        ("beta", {"sd": 0.1}),
        ("beta", {"a": 0.5, "b": 30}),
        ("uniform", {"low": 0.1, "high": 0.9}),
        ("triangular", {"low": 0.1, "mode": 0.3, "high": 0.9}),
    ],
)
def test_a_prior_has_the_density_that_scipy_gives_it(family, arguments, bounds):
    x, arguments = np.array([0.25, 0.4, 0.65]), arguments | bounds
    prior = Prior(family, arguments, 0.4, scale=1 / 7)
    expressions = {name: ex.number(value) for name, value in arguments.items()}
    density = prior_density(family, expressions, ex.number(0.4), given(x), scale=1 / 7)
    difference = Evaluator({})(density.log_density)[:, 0] - prior.logpdf(x)
    assert difference == pytest.approx(0 if density.is_normalised else difference[0], abs=ROUNDING)
    for bound, infinite, expected in zip(
        (density.low, density.high), (-np.inf, np.inf), prior.support, strict=True
    ):
        assert (Evaluator({})(bound).item() if bound else infinite) == expected


def test_a_value_of_zero_is_refused_by_a_lognormal(with_tables):
    with pytest.raises(epiloom.EpiloomError, match=r"row 3 of `seen\.csv` has 0, but a `lognormal`"):
        with_tables(
            SPEC.format("lognormal(median = m, sdlog = 1)"), seen="day,seen\n1,3\n2,0\n"
        ).log_likelihood()


def test_percentages_in_a_multinomial_are_warned_of_whichever_axis_is_declared_first(with_tables):
    spec = """time 0 to 5 days
    strata variant = a, b, c
    strata site = north, south
    param weight by variant = [1, 2, 3]
    output y = weight
    observe seen by site, variant ~ multinomial(p = weight) from read("seen.csv")
    """.replace("    ", "")
    table = "day,site,a,b,c\n1,north,33,33,33\n1,south,40,,60\n2,north,0,0,0\n2,south,10,20,70\n"
    with pytest.warns(epiloom.EpiloomWarning, match="sums to about 100"):
        with_tables(spec, seen=table).log_likelihood()
