"""Arranges a fit's draws, data and predictions as the groups of an ArviZ `InferenceData`."""

from typing import Any

import numpy as np
import xarray as xr

from epiloom.compiler.ir.evaluate import Array
from epiloom.inference import convergence
from epiloom.inference.log_posterior import LogPosterior
from epiloom.inference.observations import Observed
from epiloom.inference.posterior import SAMPLE_DIMS, cells, unit_attributes
from epiloom.inference.streams import PREDICTION, PRIOR, generator
from epiloom.runtime.simulation.time_grid import as_dates

_PRIOR_DRAWS, _PREDICTIONS, _PRIOR_PREDICTIONS = 4000, 800, 200


def inference_groups(target: LogPosterior, chain: Array, seed: int) -> dict[str, xr.Dataset]:
    """Return the groups of a finished fit, by name.

    `chain` has shape (step, walker, coordinate + 1): each point's coordinates, and then its log posterior.
    """
    space, by_walker = target.space, chain.transpose(1, 0, 2)
    points = by_walker[:, :, :-1]
    posterior, log_prior, log_jacobian = _params(target, points)
    log_posterior = by_walker[:, :, -1] - log_jacobian
    statistics = {
        "lp": (SAMPLE_DIMS, log_posterior),
        "log_likelihood_sum": (SAMPLE_DIMS, log_posterior - log_prior),
    }
    observed, currency = target.likelihood.observed, target.likelihood.spec.currency
    data = {name: _labelled(rows, rows.values, currency) for name, rows in observed.items()}
    prior_points = space.draw(_PRIOR_DRAWS, generator(seed, PRIOR))[np.newaxis]
    predicted, log_likelihood = _predictions(target, points, generator(seed, PREDICTION))
    return {
        "posterior": posterior,
        "sample_stats": xr.Dataset(statistics, {name: posterior[name] for name in SAMPLE_DIMS}),
        "prior": _params(target, prior_points)[0],
        "observed_data": xr.Dataset(data),
        "posterior_predictive": predicted,
        "prior_predictive": _predictions(target, prior_points, generator(seed, PRIOR, 1), is_prior=True)[0],
        # A filtered trajectory has seen each value, so cross-validation cannot leave one out.
        **({} if target.likelihood.is_random else {"log_likelihood": log_likelihood}),
        "convergence": _convergence(target, posterior, chain[:, :, :-1]),
    }


def _params(target: LogPosterior, points: Array) -> tuple[xr.Dataset, Array, Array]:
    """Return the params in their declared units at `points` of shape (chain, draw, coordinate).

    The log prior and the log-Jacobian follow, each of shape (chain, draw).
    """
    shape = points.shape[:2]
    numbers, log_prior, log_jacobian = target.space.constrain(points.reshape(-1, points.shape[2]))
    variables, coordinates = {}, dict[str, Any](zip(SAMPLE_DIMS, map(np.arange, shape), strict=True))
    for name, param in target.space.params.items():
        attributes = unit_attributes(target.likelihood.spec, param)
        attributes["description"] = param.description
        if param.distribution and param.distribution.family == "walk":
            attributes["walk_axis"] = param.by[-1].name
        values = numbers[name].reshape(*shape, *numbers[name].shape[1:]) / attributes["unit_size"]
        variables[name] = ((*SAMPLE_DIMS, *(axis.name for axis in param.by)), values, attributes)
        coordinates |= {axis.name: list(axis.labels) for axis in param.by}
    return xr.Dataset(variables, coordinates), log_prior.reshape(shape), log_jacobian.reshape(shape)


def _convergence(target: LogPosterior, posterior: xr.Dataset, draws: Array) -> xr.Dataset:
    """Return R-hat and the effective sample sizes of each param's cell, with NaN for a cell that the prior fixes.

    They are computed on the sampler's coordinates, since they depend on ranks, which the transforms preserve.
    """
    names = [name for variable in posterior.values() for name, _ in cells(variable)]
    free = np.concatenate([mask.ravel() for mask in target.space.free.values()])
    variables = {}
    for title, values in {"r_hat": convergence.r_hats(draws), **convergence.effective_sizes(draws)}.items():
        variables[title] = ("param", np.full(len(names), np.nan))
        variables[title][1][free] = values
    return xr.Dataset(variables, {"param": names})


def _labelled(observed: Observed, values: Array, currency: str | None) -> xr.DataArray:
    """Label `values` with an observation's times, axes and unit. They may have (chain, draw) before (row, *axes)."""
    observation, grid = observed.observation, observed.grid
    leading = SAMPLE_DIMS[: values.ndim - observed.values.ndim]
    assert grid.timeline is not None
    time, unit = f"{observation.name}_time", grid.timeline.unit
    coordinates: dict[str, Any] = {axis.name: list(axis.labels) for axis in observed.axes}
    if grid.timeline.dated:
        coordinates[time] = as_dates(observed.times)
    else:
        coordinates[time] = (time, grid.in_time_unit(observed.times), {"units": f"{unit.word}s"})
    units = observation.dimension.unit_text(unit.word, currency or "money")
    array = xr.DataArray(values, coordinates, (*leading, time, *(axis.name for axis in observed.axes)))
    array.attrs["units"] = units
    return array.transpose(*leading, time, *(axis.name for axis in observation.axes))


def _predictions(
    target: LogPosterior, points: Array, random: np.random.Generator, is_prior: bool = False
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return new data, with observation noise, and the log-likelihood of each observed value.

    Both are for some evenly spaced draws of each chain. A value is NaN where the run fails or the distribution's
    arguments are invalid.
    """
    (walkers, steps, size), likelihood = points.shape, target.likelihood
    count = max(2, (_PRIOR_PREDICTIONS if is_prior else _PREDICTIONS) // walkers)
    draws = np.unique(np.linspace(0, steps - 1, count).round().astype(int))
    chosen = points[:, draws].reshape(-1, size)
    numbers, variables, pointwise = target.space.constrain(chosen)[0], {}, {}
    params = target.space.as_params(numbers)
    if is_prior and likelihood.is_random:
        # The target's own trajectories are filtered, and so have seen the data.
        records = likelihood.record(likelihood.simulation(params, len(chosen)), range(len(chosen)))
    else:
        records = target.records(chosen, numbers)
    for observed, arguments in likelihood.evaluate_arguments(params, records):
        name, every_run = (
            observed.observation.name,
            [np.broadcast_to(x, (len(chosen), *x.shape[1:])) for x in arguments],
        )
        values = observed.draw(every_run, random).reshape(walkers, len(draws), *observed.values.shape)
        variables[name] = _labelled(observed, values, likelihood.spec.currency)
        if observed.observation.target and not is_prior:
            # The noise of a wide range can hide a model whose own value is on quite another scale.
            modes = np.broadcast_to(every_run[0], (len(chosen), *observed.values.shape))
            variables[name].attrs["modelled_total"] = float(
                np.nanmedian(np.abs(modes).sum(tuple(range(1, modes.ndim))))
            )
        pointwise[name] = _independent_terms(
            observed, observed.log_densities(every_run).reshape(values.shape)
        )
    coordinates = {"chain": np.arange(walkers), "draw": draws}
    return xr.Dataset(variables, coordinates), xr.Dataset(pointwise, coordinates)


def _independent_terms(observed: Observed, densities: Array) -> xr.DataArray:
    """Label the log densities of an observation, which have shape (chain, draw, row, *axes), for cross-validation.

    A multinomial's categories make one term. If there are blanks, which would count as perfect predictions, the
    other terms are listed along one dimension.
    """
    terms, known = (
        _labelled(observed, densities, None),
        _labelled(observed, observed.known.astype(float), None) > 0,
    )
    if observed.distribution.is_joint:
        terms, known = terms.sum(terms.dims[-1:], skipna=False), known.any(known.dims[-1:])
    if not known.all():
        return xr.DataArray(
            terms.values[:, :, known.values], dims=(*SAMPLE_DIMS, f"{observed.observation.name}_value")
        )
    terms.attrs = {}
    return terms
