"""Trajectories from particle filters, as datasets."""

import xarray as xr

from epiloom.compiler.lowering.lower import keepable_names, usual_names
from epiloom.inference.likelihood import Likelihood, Params
from epiloom.inference.particle_filter import ParticleFilter, Seed
from epiloom.runtime.results.dataset import to_dataset
from epiloom.runtime.simulation.driver import Progress
from epiloom.runtime.simulation.particle_runs import Findings
from epiloom.runtime.simulation.programs import Programs
from epiloom.runtime.simulation.progress import progress_bar
from epiloom.runtime.simulation.request import Names, Request, require_names
from epiloom.runtime.simulation.run_errors import warn_all


def trajectories(
    particle_filter: ParticleFilter,
    params: Params,
    runs: int,
    seed: Seed,
    keep: tuple[str, ...],
    progress: Progress | None = None,
) -> tuple[xr.Dataset, Findings]:
    """Return a trajectory from each run's filter at the spec's own output times, and what the filters found."""
    simulation = particle_filter.simulation(params, runs, seed, keep)
    dataset = to_dataset(simulation, simulation.collect(progress))
    return dataset.drop_vars(particle_filter.likelihood.parts.values()), simulation.findings()


def filtered_dataset(programs: Programs, request: Request, particles: int, keep: Names) -> xr.Dataset:
    """Return the result of `Model.filter`, given a request from `fit_request`."""
    spec, seed, likelihood = programs.model, request.settings.seed, Likelihood(programs, request)
    names = require_names(keep, keepable_names(spec), "state, flow, output or weight") or usual_names(spec)
    particle_filter = ParticleFilter(likelihood, particles)
    likelihood.warn()
    with progress_bar("Filtering") as progress:
        dataset, findings = trajectories(particle_filter, {}, request.runs, seed, names, progress)
    warn_all(particle_filter.warnings(findings, {}, seed), spec)
    dataset = dataset.assign_coords(log_likelihood=("run", findings.log_likelihoods))
    return dataset.assign_attrs(particles=particle_filter.particles)
