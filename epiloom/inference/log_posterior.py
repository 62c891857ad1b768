"""The log posterior density in the sampler's space, with a cache that avoids repeating runs of the model."""

from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, EpiloomError
from epiloom.compiler.ir.evaluate import Array
from epiloom.inference.gradient_obstacles import gradient_obstacles
from epiloom.inference.likelihood import Likelihood
from epiloom.inference.transforms import ParamArrays, UnconstrainedSpace

#: The step of a central difference, in the unconstrained coordinates.
_STEP = 1e-5


@dataclass(frozen=True)
class Counters:
    """Counts of the points evaluated, the model's runs and the failures. The fields are keys of a checkpoint file."""

    proposals: int = 0
    runs: int = 0
    faults: int = 0
    #: The first point at which a run failed.
    first_fault: tuple[float, ...] = ()


class LogPosterior:
    """The log posterior as a function of points. It caches the records of the latest `cache_size` runs."""

    def __init__(self, likelihood: Likelihood, space: UnconstrainedSpace, cache_size: int) -> None:
        self.likelihood, self.space, self.cache_size = likelihood, space, cache_size
        #: The coordinates whose change needs a new run.
        self.slow = space.mask(likelihood.run_reads)
        self.tally = Counters()
        self._records: OrderedDict[bytes, Array] = OrderedDict()

    def __call__(self, points: Array) -> Array:
        """Return the log density of `points` of shape (point, coordinate), or minus infinity where a run fails."""
        numbers, log_prior, log_jacobian = self.space.constrain(points)
        scores, possible = np.full(len(points), -np.inf), np.isfinite(log_prior)
        if possible.any():
            numbers = {name: values[possible] for name, values in numbers.items()}
            records = self.records(points[possible], numbers)
            scores[possible] = self.likelihood.score(self.space.as_params(numbers), records)
        failed, tally = np.isnan(scores), self.tally
        self.tally = replace(
            tally,
            proposals=tally.proposals + len(points),
            faults=tally.faults + int(failed.sum()),
            first_fault=tally.first_fault or tuple(points[failed][:1].ravel().tolist()),
        )
        return np.where(failed, -np.inf, scores + log_prior + log_jacobian)

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        """Return the log density at one point and its gradient, which is 0 where the density is minus infinity."""
        values, gradients = self.values_and_gradients(point[np.newaxis])
        return float(values[0]), gradients[0]

    def values_and_gradients(self, points: Array) -> tuple[Array, Array]:
        """Return the log density of `points` of shape (point, coordinate), and its gradient at each."""
        size = points.shape[1]
        steps = np.concatenate([np.zeros((1, size)), _STEP * np.eye(size), -_STEP * np.eye(size)])
        values = self((points[:, np.newaxis] + steps).reshape(-1, size)).reshape(len(points), -1)
        is_valid = np.isfinite(values).all(axis=1)
        values[~is_valid] = 0
        gradients = (values[:, 1 : size + 1] - values[:, size + 1 :]) / (2 * _STEP)
        return np.where(is_valid, values[:, 0], -np.inf), gradients

    def gradient_obstacles(self) -> list[Diagnostic]:
        """Return a warning for each place in the spec that leaves the log density without a useful gradient."""
        return gradient_obstacles(self.likelihood, self.space)

    def copy(self) -> "LogPosterior":
        """Return the same density with its own memory and counts, for use on another thread."""
        return LogPosterior(self.likelihood, self.space, self.cache_size)

    def records(self, points: Array, numbers: ParamArrays) -> Array:
        """Return the record of each point, whose params are `numbers`. Only those not in the cache are run."""
        keys, cache = [point.tobytes() for point in points[:, self.slow]], self._records
        missing = {key: at for at, key in enumerate(keys) if key not in cache}
        records = {key: cache.pop(key) for key in dict.fromkeys(keys) if key in cache}
        if missing:
            chosen = {name: values[list(missing.values())] for name, values in numbers.items()}
            records |= zip(missing, self._run(chosen, len(missing)), strict=True)
        # A failure may be due to a coordinate outside the key, so it is not cached.
        cache.update((key, record) for key, record in records.items() if not np.isnan(record[:1]).any())
        while len(cache) > self.cache_size:
            cache.popitem(last=False)
        return np.stack([records[key] for key in keys])

    def _run(self, numbers: ParamArrays, count: int) -> Array:
        """Run the model for `count` parameter sets, and return their records, which are NaN where a run fails."""
        self.tally = replace(self.tally, runs=self.tally.runs + count)
        with suppress(EpiloomError):
            simulation = self.likelihood.simulation(self.space.as_params(numbers), count)
            return self.likelihood.record(simulation, range(count))
        return np.full((count, self.likelihood.record_size), np.nan)
