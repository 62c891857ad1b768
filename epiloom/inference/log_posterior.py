"""The log posterior density in the sampler's space, with its gradient and the counts of its evaluations."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic
from epiloom.compiler.ir.evaluate import Array
from epiloom.inference.density_stages import DensityPlan, DensityStages, OnePoint
from epiloom.inference.gradient_obstacles import gradient_obstacles
from epiloom.inference.likelihood import Likelihood
from epiloom.inference.transforms import ParamArrays, UnconstrainedSpace
from epiloom.runtime.native.cpu import WIDTH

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
    """The log posterior as a function of points. It caches the results of the latest `cache_size` runs.

    Nothing is compiled until it is needed. One thread at a time may use it.
    """

    def __init__(self, likelihood: Likelihood, space: UnconstrainedSpace, cache_size: int) -> None:
        self.likelihood, self.space, self.cache_size = likelihood, space, cache_size
        #: The coordinates whose change needs a new run.
        self.slow = space.mask(likelihood.run_reads)
        self.tally = Counters()

    @property
    def tally(self) -> Counters:
        """The counts so far."""
        return Counters(self._proposals, self._runs, self._faults, self._first_fault)

    @tally.setter
    def tally(self, counts: Counters) -> None:
        self._proposals, self._runs = counts.proposals, counts.runs
        self._faults, self._first_fault = counts.faults, counts.first_fault

    @cached_property
    def plan(self) -> DensityPlan:
        """The formulas of the stages that can be compiled."""
        return DensityPlan(self.likelihood, self.space)

    @cached_property
    def _batch(self) -> DensityStages:
        """The memory for several points at a time."""
        return DensityStages(self.plan, WIDTH, self.cache_size)

    @cached_property
    def _single(self) -> OnePoint | DensityStages:
        """The memory for one point at a time. The results are the same as in a batch, bit for bit."""
        return (
            OnePoint(self.plan) if OnePoint.suits(self.plan) else DensityStages(self.plan, 1, self.cache_size)
        )

    def __call__(self, points: Array) -> Array:
        """Return the log density of `points` of shape (point, coordinate), or minus infinity where a run fails."""
        stages = self._single if len(points) == 1 else self._batch
        stages.runs, densities, size = 0, np.empty(len(points)), self.plan.most_points
        for first in range(0, len(points), size):
            densities[first : first + size] = stages.evaluate(points[first : first + size])
        self._proposals += len(points)
        self._runs += stages.runs
        if any(map(math.isnan, densities.tolist())):
            failed = np.isnan(densities)
            self._note_faults(points[failed])
            densities[failed] = -np.inf
        return densities

    def _note_faults(self, points: Array) -> None:
        """Count these points as ones at which a check failed."""
        self._faults += len(points)
        self._first_fault = self._first_fault or tuple(points[0].tolist())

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
        twin = LogPosterior(self.likelihood, self.space, self.cache_size)
        twin.plan = self.plan
        return twin

    def records(self, points: Array, _numbers: ParamArrays | None = None) -> Array:
        """Return the record of each point, with shape (point, record size). It is NaN where the run fails."""
        size = self.plan.most_points
        return np.concatenate(
            [self._batch.records(points[at : at + size]) for at in range(0, len(points), size)]
        )
