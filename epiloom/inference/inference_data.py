"""A fit's draws, its data and its predictions, as the groups of ArviZ's layout."""

from typing import Any

import numpy as np
import xarray as xr

from epiloom.compiler.ir.evaluate import Array
from epiloom.inference import convergence
from epiloom.inference.distributions import FAMILIES
from epiloom.inference.ensemble_sampler import PREDICTION, PRIOR, generator
from epiloom.inference.likelihood import Likelihood
from epiloom.inference.log_posterior import LogPosterior
from epiloom.inference.observations import Observed
from epiloom.inference.posterior import SAMPLE_DIMS, as_dates, cells, unit_attributes

_PRIOR_DRAWS, _PREDICTIONS = 4000, 800


def groups_of(target: LogPosterior, chain: Array, seed: int) -> dict[str, xr.Dataset]:
    """`chain` is by step and walker, of a point's coordinates and then its log posterior."""
    space, by_walker = target.space, chain.transpose(1, 0, 2)
    points = by_walker[:, :, :-1]
    posterior, prior, slope = _params(target, points)
    log_posterior = by_walker[:, :, -1] - slope
    statistics = {
        "lp": (SAMPLE_DIMS, log_posterior),
        "log_likelihood_sum": (SAMPLE_DIMS, log_posterior - prior),
    }
    likelihood = target.likelihood
    return {
        "posterior": posterior,
        "sample_stats": xr.Dataset(statistics, {name: posterior[name] for name in SAMPLE_DIMS}),
        "prior": _params(target, space.draw(_PRIOR_DRAWS, generator(seed, PRIOR))[np.newaxis])[0],
        "observed_data": xr.Dataset(
            {name: _by_row(likelihood, each, each.values) for name, each in likelihood.observed.items()}
        ),
        "posterior_predictive": _predictions(target, points, generator(seed, PREDICTION)),
        "convergence": _convergence(target, posterior, chain[:, :, :-1]),
    }


def _params(target: LogPosterior, points: Array) -> tuple[xr.Dataset, Array, Array]:
    leading = points.shape[:2]
    numbers, prior, slope = target.space.numbers(points.reshape(-1, points.shape[2]))
    variables, coordinates = {}, dict[str, Any](zip(SAMPLE_DIMS, map(np.arange, leading), strict=True))
    for name, param in target.space.params.items():
        attributes = unit_attributes(target.likelihood.spec, param)
        attributes["description"] = param.description
        values = numbers[name].reshape(*leading, *numbers[name].shape[1:]) / attributes["unit_size"]
        variables[name] = ((*SAMPLE_DIMS, *(axis.name for axis in param.by)), values, attributes)
        coordinates |= {axis.name: list(axis.labels) for axis in param.by}
    return xr.Dataset(variables, coordinates), prior.reshape(leading), slope.reshape(leading)


def _convergence(target: LogPosterior, posterior: xr.Dataset, draws: Array) -> xr.Dataset:
    """The transforms keep ranks, so these are of the sampler's coordinates. A fixed cell has NaN."""
    names = [name for variable in posterior.values() for name, _ in cells(variable)]
    free = np.concatenate([each.ravel() for each in target.space.free.values()])
    variables = {}
    for title, values in {"r_hat": convergence.r_hats(draws), **convergence.sizes(draws)}.items():
        variables[title] = ("param", np.full(len(names), np.nan))
        variables[title][1][free] = values
    return xr.Dataset(variables, {"param": names})


def _by_row(
    likelihood: Likelihood, observed: Observed, values: Array, leading: tuple[str, ...] = ()
) -> xr.DataArray:
    observation, grid = observed.observation, likelihood.grid
    assert grid.timeline is not None
    time, unit = f"{observation.name}_time", grid.timeline.unit
    coordinates: dict[str, Any] = {axis.name: list(axis.labels) for axis in observed.axes}
    if grid.timeline.dated:
        coordinates[time] = as_dates(observed.times)
    else:
        coordinates[time] = (time, grid.in_time_unit(observed.times), {"units": f"{unit.word}s"})
    units = observation.dimension.unit_text(unit.word, likelihood.spec.currency or "money")
    array = xr.DataArray(values, coordinates, (*leading, time, *(axis.name for axis in observed.axes)))
    return array.transpose(*leading, time, *(axis.name for axis in observation.axes)).assign_attrs(
        units=units
    )


def _predictions(target: LogPosterior, points: Array, random: np.random.Generator) -> xr.Dataset:
    """New data, noise and all, for some evenly spaced draws of each walker. It is NaN where none can be drawn."""
    walkers, steps, size = points.shape
    draws = np.unique(np.linspace(0, steps - 1, max(2, _PREDICTIONS // walkers)).round().astype(int))
    chosen = points[:, draws].reshape(-1, size)
    numbers, likelihood, variables = target.space.numbers(chosen)[0], target.likelihood, {}
    for observed, arguments in likelihood.expected(
        target.space.given(numbers), target.records(chosen, numbers)
    ):
        family, shape = (
            FAMILIES[observed.observation.likelihood.family],
            (len(chosen), *observed.values.shape),
        )
        sound, values = np.broadcast_to(family.allows(arguments), shape), np.full(shape, np.nan)
        values[sound] = family.draw(random, *(np.broadcast_to(each, shape)[sound] for each in arguments))
        values = values.reshape(walkers, len(draws), *shape[1:])
        variables[observed.observation.name] = _by_row(likelihood, observed, values, SAMPLE_DIMS)
    return xr.Dataset(variables, {"chain": np.arange(walkers), "draw": draws})
