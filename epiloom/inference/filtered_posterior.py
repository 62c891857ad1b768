"""The log posterior of a random model as a particle filter estimates it, and the trajectories of its draws."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from epiloom.compiler.common.diagnostics import EpiloomError
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import cell_count
from epiloom.compiler.lowering.lower import usual_names
from epiloom.inference.filtered_results import trajectories
from epiloom.inference.likelihood import Likelihood
from epiloom.inference.log_posterior import LogPosterior
from epiloom.inference.particle_filter import ParticleFilter
from epiloom.inference.posterior import SAMPLE_DIMS
from epiloom.inference.transforms import ParamArrays, UnconstrainedSpace
from epiloom.runtime.simulation.particle_runs import Findings

#: A key is stored as a float, so it must be a whole number below this.
_KEYS = 2**53
#: How many trajectories a fit stores, unless they would have more numbers than the second.
_TRAJECTORIES, _MOST_NUMBERS = 200, 10_000_000


@dataclass(frozen=True, eq=False)
class Estimates:
    """The results of one filter at each of some points.

    Attributes:
        positions: Each point, then its estimated log posterior with the log-Jacobian, and then its filter's key.
        collapses: For each, the index of the row of data at which its filter collapsed, or -1.
        weakest_row: The index of the row that typically had the fewest effective particles.
    """

    positions: Array
    collapses: NDArray[np.int64]
    weakest_row: int

    @property
    def is_possible(self) -> NDArray[np.bool_]:
        """Whether each estimate of the posterior density is above 0."""
        return np.isfinite(self.positions[:, -2])


class FilteredPosterior(LogPosterior):
    """The posterior of a random model. Its density has no exact value, so use `estimate` and do not call it."""

    def __init__(self, likelihood: Likelihood, space: UnconstrainedSpace) -> None:
        super().__init__(likelihood, space, 0)
        self._filter = ParticleFilter(likelihood, 2)
        self._keys: dict[bytes, float] = {}
        self._particles = 0

    def filter(self, particles: int) -> ParticleFilter:
        """Return the filter, set to this number of particles."""
        self._filter.particles = particles
        return self._filter

    def estimate(self, points: Array, particles: int, random: np.random.Generator) -> Estimates:
        """Run a new filter at each of `points`, which has shape (point, coordinate), and count it in `tally`.

        A point that is NaN is impossible.
        """
        keys, particle_filter = random.integers(_KEYS, size=len(points)), self.filter(particles)
        numbers, log_prior, log_jacobian = self.space.constrain(np.nan_to_num(points))
        log_prior = np.where(np.isnan(points).any(axis=1), -np.inf, log_prior)
        allowed = np.flatnonzero(np.isfinite(log_prior))
        values, faults = np.full(len(points), -np.inf), np.isfinite(log_prior)
        collapses, sizes = np.full(len(points), -1), [np.zeros((0, len(particle_filter.rows)))]
        for chosen, findings in self._findings(numbers, keys, allowed):
            values[chosen] = findings.log_likelihoods + log_prior[chosen] + log_jacobian[chosen]
            faults[chosen] = findings.faults
            for run in np.flatnonzero(findings.has_collapsed).tolist():
                collapses[chosen[run]] = (
                    -1 if (row := particle_filter.collapse(findings, run)) is None else row
                )
            sizes.append(findings.row_sizes)
        positions, tally = np.column_stack([points, values, keys]), self.tally
        first_fault = (*points[faults][0].tolist(), int(keys[faults][0]), particles) if faults.any() else ()
        self.tally = replace(
            tally,
            proposals=tally.proposals + len(points),
            runs=tally.runs + len(allowed),
            faults=tally.faults + int(faults.sum()),
            first_fault=tally.first_fault or first_fault,
        )
        return Estimates(positions, collapses, int(np.argmin(np.log1p(np.concatenate(sizes)).sum(axis=0))))

    def _findings(
        self, numbers: ParamArrays, keys: NDArray[np.int64], chosen: NDArray[np.intp]
    ) -> list[tuple[NDArray[np.intp], Findings]]:
        """Filter the `chosen` parameter sets, and return groups of them with their findings.

        Some errors, such as a dwell time too long to store, stop a whole batch. Each set is then tried alone, and
        those that fail are left out.
        """
        with suppress(EpiloomError):
            if len(chosen):
                params = self.space.as_params({name: values[chosen] for name, values in numbers.items()})
                return [(chosen, self._filter.run(params, len(chosen), keys[chosen]))]
        alone = chosen[:, np.newaxis] if len(chosen) > 1 else ()
        return [each for one in alone for each in self._findings(numbers, keys, one)]

    def explain(self, fault: tuple[float, ...]) -> tuple[Span | None, str]:
        """Repeat the filter that `tally.first_fault` describes, and return the place and the text of its error."""
        *point, key, particles = fault
        params, keys = self.space.params_at(np.array([point])), np.array([key], np.int64)
        try:
            findings = self.filter(int(particles)).run(params, 1, keys)
        except EpiloomError as error:
            return error.diagnostics[0].span, error.diagnostics[0].message
        return self._filter.first_failure(findings, params, keys)

    def remember(self, positions: Array, particles: int) -> None:
        """Note the filter with which each of these positions was accepted.

        A trajectory from that very filter, together with the point, is a draw from their exact joint posterior.
        """
        self._keys, self._particles = {each[:-2].tobytes(): each[-1] for each in positions}, particles

    def _keys_of(self, points: Array) -> NDArray[np.int64]:
        """Return the key of the filter of each of some remembered points."""
        return np.array([self._keys[point.tobytes()] for point in points], np.int64)

    def records(self, points: Array, numbers: ParamArrays) -> Array:
        """Return the record of a trajectory given the data, at remembered points whose params are `numbers`."""
        params = self.space.as_params(numbers)
        return self.filter(self._particles).records(params, len(points), self._keys_of(points))

    def trajectories(self, points: Array) -> xr.Dataset:
        """Return the states and the usual results given the data, for some of the remembered points.

        `points` has shape (step, chain, coordinate), and the dataset's variables are by chain, draw and time.
        """
        spec, (steps, chains, size) = self.likelihood.spec, points.shape
        particle_filter, keep = (
            self.filter(self._particles),
            tuple(dict.fromkeys([*spec.states, *usual_names(spec)])),
        )
        trial = particle_filter.simulation({}, 1, 0, keep)
        numbers = len(trial.grid.output_times) * sum(cell_count(result.by) for result in trial.results)
        count = max(1, min(_TRAJECTORIES, _MOST_NUMBERS // numbers) // chains)
        draws = np.unique(np.linspace(steps - 1, 0, count).round().astype(int))
        chosen = points[draws].transpose(1, 0, 2).reshape(-1, size)
        params = self.space.params_at(chosen)
        dataset = trajectories(particle_filter, params, len(chosen), self._keys_of(chosen), keep)[0]
        dataset = dataset.isel(scenario=0, drop=True).drop_vars("run")
        variables = {
            name: (
                (*SAMPLE_DIMS, *each.dims[1:]),
                each.values.reshape(chains, -1, *each.shape[1:]),
                each.attrs,
            )
            for name, each in dataset.items()
        }
        return xr.Dataset(variables, {"chain": np.arange(chains), "draw": draws, **dataset.coords})
