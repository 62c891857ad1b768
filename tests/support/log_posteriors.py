"""A spec's log posterior, and the same by numpy alone and by differences, for comparing with the compiled one."""

import warnings
from contextlib import suppress

import numpy as np

from epiloom import EpiloomError, EpiloomWarning
from epiloom.inference.fit import parameter_space
from epiloom.inference.likelihood import Likelihood, fit_request
from epiloom.inference.log_posterior import LogPosterior


def log_posterior(model, engine=None, scenario=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EpiloomWarning)
        request = fit_request(model.spec, scenario, engine, **{"threads": 1} | options)
        likelihood = Likelihood(model.programs, request)
        return LogPosterior(likelihood, parameter_space(likelihood), 64)


def points_near_declared(target, count, spread=0.1):
    return target.space.declared_point() + spread * np.random.default_rng(1).normal(
        size=(count, target.space.size)
    )


def by_numpy(target, points):
    """The log density from scipy's priors, a new simulation and numpy's scoring. It is NaN where a check fails."""
    space, likelihood = target.space, target.likelihood
    numbers, log_prior, log_jacobian = space.constrain(points)
    possible = np.isfinite(log_prior)
    densities, count = np.where(possible, np.nan, -np.inf), int(possible.sum())
    params = space.as_params({name: values[possible] for name, values in numbers.items()})
    with suppress(EpiloomError):
        records = likelihood.record(likelihood.simulation(params, count), range(count))
        densities[possible] = likelihood.score(params, records) + (log_prior + log_jacobian)[possible]
    return densities


def by_differences(target, point, step=1e-5):
    """The gradient of `by_numpy` by central differences."""
    steps = step * np.eye(len(point))
    above, below = by_numpy(target, np.concatenate([point + steps, point - steps])).reshape(2, -1)
    return (above - below) / (2 * step)


def assert_values_agree(target, points, rtol):
    """The compiled density is numpy's, fails where that does, and has the same bits for one point as in a batch."""
    expected, before = by_numpy(target, points), target.tally
    found = target(points)
    np.testing.assert_allclose(found, np.where(np.isnan(expected), -np.inf, expected), rtol=rtol, atol=rtol)
    assert target.tally.faults - before.faults == np.isnan(expected).sum()
    np.testing.assert_array_equal([target(point[np.newaxis])[0] for point in points[:3]], found[:3])
    return expected


def assert_gradient_agrees(target, point, rtol, step=1e-5):
    """The gradient is within `rtol` of the largest of its cells, or of 1."""
    (value, gradient), expected = target.value_and_gradient(point), by_differences(target, point, step)
    np.testing.assert_allclose(value, by_numpy(target, point[np.newaxis])[0], rtol=rtol, atol=rtol)
    np.testing.assert_allclose(gradient, expected, rtol=0, atol=rtol * max(np.abs(expected).max(), 1))
