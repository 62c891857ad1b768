from math import e, exp, log, pi, sqrt

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from epiloom.compiler.common.diagnostics import RunError
from epiloom.compiler.common.source import Source, Span
from epiloom.compiler.semantics.check_distributions import PRIORS
from epiloom.runtime.simulation.priors import Prior

# Family, arguments, mean and sd. The param's own value is 0.3.
MOMENTS = [
    *[(family, {"sd": 0.1}, 0.3, 0.1) for family in ("normal", "lognormal", "gamma", "beta")],
    *[(family, {"mean": 0.6, "sd": 0.05}, 0.6, 0.05) for family in ("normal", "lognormal", "gamma", "beta")],
    ("lognormal", {"meanlog": 1, "sdlog": 0.5}, exp(1.125), exp(1.125) * sqrt(exp(0.25) - 1)),
    ("gamma", {"shape": 4, "scale": 3}, 12, 6),
    ("gamma", {"shape": 4, "rate": 2}, 2, 1),
    ("gamma", {"shape": 9}, 0.3, 0.1),
    ("beta", {"a": 2, "b": 3}, 0.4, 0.2),
    ("uniform", {"low": 1, "high": 4}, 2.5, sqrt(0.75)),
    ("triangular", {"low": 0, "mode": 1, "high": 5}, 2, sqrt(21 / 18)),
    ("exponential", {}, 0.3, 0.3),
    ("halfnormal", {"sd": 2}, 2 * sqrt(2 / pi), 2 * sqrt(1 - 2 / pi)),
    ("normal", {"mean": 0, "sd": 1, "high": 0}, -sqrt(2 / pi), sqrt(1 - 2 / pi)),
    ("exponential", {"mean": 2, "low": 1000}, 1002, 2),  # it has no memory
    ("beta", {"a": 1, "b": 1, "low": 0.7, "high": 0.9}, 0.8, 0.2 / sqrt(12)),
]


@pytest.mark.parametrize(("family", "arguments", "mean", "sd"), MOMENTS)
def test_each_distribution_has_the_mean_and_spread_it_was_given(family, arguments, mean, sd):
    prior = Prior(family, arguments, 0.3)
    # The trapezium rule on normal scores; a triangle's corner limits its accuracy to 1e-6.
    scores = np.linspace(-8, 8, 4001)
    x, weights = prior.ppf(norm.cdf(scores)), norm.pdf(scores)
    found = np.average(x, weights=weights)
    assert (found, sqrt(np.average((x - found) ** 2, weights=weights))) == pytest.approx((mean, sd), rel=1e-6)
    mass, _ = quad(lambda x: np.exp(prior.logpdf(x)), *prior.ppf([0.3, 0.9]))
    assert mass == pytest.approx(0.6, abs=1e-7)  # quad's own tolerance is 1.5e-8


def test_every_form_of_the_language_is_tested():
    # A walk's cells are not independent, so tests/inference/test_walks.py tests them together.
    for family in PRIORS.keys() - {"walk"}:
        for needed, optional in PRIORS[family]:
            assert any(
                f == family and set(needed) <= set(a) <= {*needed, *optional} for f, a, _, _ in MOMENTS
            )


def test_far_tails():
    # Past a, a normal's tail is nearly exponential with rate a; the next term is 1/a^2 of this.
    for sign, bound in ((1, "low"), (-1, "high")):
        median = Prior("normal", {"sd": 1, bound: sign * 100}, 0).ppf(0.5)
        assert sign * median - 100 == pytest.approx(log(2) / 100, rel=2e-4)
    median = Prior("lognormal", {"meanlog": 0, "sdlog": 0.01, "low": e}, 1).ppf(0.5)
    assert 100 * log(median) - 100 == pytest.approx(log(2) / 100, rel=2e-4)
    # These betas have the tails (1 - x)^200 and x^200, here 1e-200.
    assert Prior("beta", {"a": 1, "b": 200, "low": 0.9}, 0).ppf(0.5) == pytest.approx(
        1 - 0.1 * 0.5**0.005, rel=1e-12
    )
    assert Prior("beta", {"a": 200, "b": 1, "high": 0.1}, 0).ppf(0.5) == pytest.approx(
        0.1 * 0.5**0.005, rel=1e-12
    )


@pytest.mark.parametrize("family", ["normal", "lognormal", "gamma", "beta"])
def test_a_tiny_spread_is_still_that_spread(family):
    sd = np.array([1e-4, 1e-5, 1e-6, 1e-9, 1e-11])
    prior = Prior(family, {"sd": sd}, np.full(5, 0.3))
    scores = np.linspace(-2, 2, 41)[:, None]
    # All are nearly normal: the widest has a skewness of 1e-3, which moves a score of 2 by 5e-4.
    assert np.abs((prior.ppf(norm.cdf(scores)) - 0.3) / sd - scores).max() < 1e-3
    assert prior.logpdf(0.3) == pytest.approx(norm.logpdf(0, 0, sd), abs=1e-3)


def test_meanlog_refers_to_the_params_unit():
    assert Prior("lognormal", {"meanlog": log(2), "sdlog": 1}, 1, scale=7).ppf(0.5) == pytest.approx(14)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("family", ["normal", "lognormal", "gamma", "beta"])
def test_cells_without_spread_are_fixed(family):
    prior = Prior(family, {"sd": np.array([0, 0, 0.1]), "high": 0.5}, np.array([0, 0.2, 0.4]))
    draws = prior.ppf(np.array([[0.01], [0.99]]))
    assert draws[:, :2].tolist() == [[0, 0.2], [0, 0.2]]
    assert draws[0, 2] < 0.3 < draws[1, 2] < 0.5
    assert prior.support[1].tolist() == [0, 0.2, 0.5]
    assert prior.logpdf([0, 0.3, 0.6]).tolist() == [0, -np.inf, -np.inf]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("family", "arguments", "message"),
    [
        ("normal", {"sd": [1, -1]}, "`sd` .* 0 or more, but it is -1"),
        ("normal", {"sd": [1, np.nan]}, "finite"),
        ("normal", {"sd": 1, "low": [0, np.nan]}, "finite"),
        ("normal", {"sd": 0, "low": [0, 1]}, "no probability"),
        ("gamma", {"mean": [1, 0], "sd": 1}, "`mean` .* above 0"),
        ("gamma", {"shape": [1, 0], "rate": 1}, "`shape` .* above 0"),
        ("gamma", {"sd": 1, "high": [1, -1]}, "no probability"),
        ("gamma", {"sd": 0.1, "low": [1, 1e6]}, "too little to compute"),
        ("lognormal", {"mean": [1, -1], "sd": 1}, "above 0"),
        ("lognormal", {"meanlog": [1, 5000], "sdlog": 1}, "logarithm of the median"),
        ("beta", {"sd": [0.1, 0.5]}, "below 0.5"),
        ("beta", {"mean": [0.5, 4], "sd": 0.1}, "between 0 and 1"),
        ("uniform", {"low": [0, 2], "high": 1}, "above its `high`"),
        ("uniform", {"low": 0, "high": [1, np.inf]}, "finite"),
        ("triangular", {"low": 0, "mode": [1, 3], "high": 2}, "`mode`"),
        ("exponential", {"mean": [1, -2]}, "0 or more"),
    ],
)
def test_impossible_arguments_name_their_line_and_cell(family, arguments, message):
    span = Span(Source("\nparam x ~ here", "model.epi"), 11, 15)
    with pytest.raises(RunError, match=rf"model.epi:2:11: error\[E75.*{message}.*\(at age = old\)"):
        Prior(family, arguments, [0.5, 0.5], 1, span, lambda index: f"age = {['young', 'old'][index[0]]}")
