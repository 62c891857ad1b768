"""Particle MCMC against a grid of exact likelihoods."""

import numpy as np
import pytest
from scipy import stats
from support import sis_chain

import epiloom
from epiloom.inference.chain_proposals import Scale, propose, shape_of
from epiloom.inference.particle_mcmc import ParticleMcmc
from epiloom.inference.posterior import read_fit

pytest.importorskip("arviz")
pytestmark = pytest.mark.filterwarnings("ignore::epiloom.EpiloomWarning")


@pytest.fixture
def sis(with_tables):
    return with_tables(sis_chain.SPEC, seen=sis_chain.TABLE)


def test_the_posterior_is_exact_even_with_few_particles(sis, tmp_path):
    sis.fit(particles=20, threads=1).save(tmp_path / "fit.nc")
    fit = read_fit(tmp_path / "fit.nc")
    assert fit.converged and fit.about["method"] == "particle"
    grid = np.linspace(0.1, 3, 146)
    likelihoods, ill = map(np.array, zip(*map(sis_chain.forward_backward, grid), strict=True))
    weights = likelihoods / likelihoods.sum()
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    # Four standard errors at 400 effective draws, and at about 130 independent trajectories with an sd of 1.4 or less.
    assert fit.draws["beta"].mean() == pytest.approx(mean, abs=4 * sd / 20)
    assert fit.draws["beta"].std() == pytest.approx(sd, rel=0.2)
    filtered = fit.groups["filtered"]["I"]
    assert filtered.mean(["chain", "draw"]).values == pytest.approx(weights @ ill, abs=0.5)
    assert (filtered.values[:, :, 1:] >= sis_chain.SEEN).all()
    predicted = fit.groups["posterior_predictive"]["seen"].mean(["chain", "draw"])
    assert predicted.values == pytest.approx(0.7 * (weights @ ill)[1:], abs=0.35)
    assert sis.run(posterior=fit, runs=5, keep="I").sizes["run"] == 5


@pytest.mark.parametrize("is_independent", [False, True])
def test_a_move_on_the_logarithmic_scale_leaves_a_distribution_as_it_is(is_independent):
    random, scale = np.random.default_rng(0), Scale(np.array([True, False]))
    points = random.logistic(size=(3000, 2))
    shape = shape_of(scale, [0.7 * points - 0.5])
    proposals, factors = map(
        np.array, zip(*(propose(scale, shape, is_independent, p, random) for p in points), strict=True)
    )
    ratios = (stats.logistic.logpdf(proposals) - stats.logistic.logpdf(points)).sum(axis=1) + factors
    is_taken = -random.exponential(size=len(points)) < ratios
    moved = np.where(is_taken[:, np.newaxis], proposals, points)
    assert (
        is_taken.mean() > 0.2 and min(stats.kstest(column, "logistic").pvalue for column in moved.T) > 0.001
    )


def test_a_fit_that_is_killed_resumes_to_the_same_draws(sis, tmp_path, monkeypatch):
    options = {"steps": 12, "chains": 2, "threads": 1}
    monkeypatch.setattr("epiloom.inference.particle_mcmc._WINDOWS", (20, 20, 20))
    with pytest.warns(epiloom.EpiloomWarning, match="not converged"):
        whole = sis.fit(**options)
    # The first 384 particles give a variance of about 0.02, so it has chosen fewer.
    assert whole.about["particles"] == 128 and whole.about["log_likelihood_sd"] < 0.5
    advance = ParticleMcmc.advance

    def interrupted(method, state):
        if len(state.window) == 7 and state.windows == 1:
            raise KeyboardInterrupt
        return advance(method, state)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ParticleMcmc, "advance", interrupted)
        sis.fit(**options, checkpoint=tmp_path / "state")
    resumed = sis.fit(**options | {"threads": 2}, checkpoint=tmp_path / "state")
    assert resumed.draws.equals(whole.draws) and resumed.groups["filtered"].equals(whole.groups["filtered"])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ("", {"method": "ensemble"}, ":3:1: .*`ensemble` needs a deterministic engine"),
        ("noise", {"method": "ensemble", "engine": "ode"}, ":12:1: .*`noise` is a random input"),
        ("", {"method": "ensemble", "engine": "discrete", "particles": 10}, "is for the method `particle`"),
        ("", {"particles": 0.5}, "`particles` must be a whole number"),
    ],
)
def test_a_method_must_suit_the_model(with_tables, change, options, message):
    text = sis_chain.SPEC
    if change:
        text = (
            text.replace("rate beta", "rate noise * beta")
            + "random noise ~ gamma(mean = 1, sd = 0.3) every 1 day\n"
        )
    with pytest.raises(epiloom.EpiloomError, match=message):
        with_tables(text, seen=sis_chain.TABLE).fit(**options)
