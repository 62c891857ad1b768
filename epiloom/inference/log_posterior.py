"""The log posterior density in the sampler's space, with its gradient and the counts of its evaluations."""

import math
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.lowering.formulas import NotCompilable
from epiloom.compiler.lowering.smoothness import Obstacle, obstacles
from epiloom.inference.density_gradient import DensityGradient, GradientPlan
from epiloom.inference.density_plan import DensityPlan
from epiloom.inference.density_stages import DensityStages
from epiloom.inference.likelihood import Likelihood
from epiloom.inference.transforms import ParamArrays, UnconstrainedSpace
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.simulation.bound_run import BRIEF
from epiloom.runtime.simulation.run_errors import warn_all

#: The step of a central difference, in the unconstrained coordinates.
_STEP = 1e-5
#: A warning says why gradients are found by differences once that is so for this many points, and this share of all.
_MANY_POINTS, _MANY_SHARE = 20, 0.2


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
        #: Each thread's memory for gradients, and how long the latest gradient took.
        self._sweeps, self._seconds = list[DensityGradient](), 0.0
        self._differenced, self._has_warned = 0, False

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
    def _single(self) -> DensityStages:
        """The memory for one point at a time. The results are the same as in a batch, bit for bit."""
        return DensityStages(self.plan, 1, self.cache_size)

    def __call__(self, points: Array) -> Array:
        """Return the log density of `points` of shape (point, coordinate), or minus infinity where a run fails."""
        densities = self._evaluate(points)
        self._proposals += len(points)
        self._note_faults(points, densities)
        return densities

    def _evaluate(self, points: Array) -> Array:
        """Return the log density of each point, or NaN where a check fails."""
        stages = self._single if len(points) == 1 else self._batch
        stages.runs, densities, size = 0, np.empty(len(points)), self.plan.most_points
        for first in range(0, len(points), size):
            densities[first : first + size] = stages.evaluate(points[first : first + size])
        self._runs += stages.runs
        return densities

    def _note_faults(self, points: Array, densities: Array) -> None:
        """Count the points whose density is NaN as ones at which a check failed, and make it minus infinity."""
        if any(map(math.isnan, densities.tolist())):
            failed = np.isnan(densities)
            self._faults += int(failed.sum())
            self._first_fault = self._first_fault or tuple(points[failed][0].tolist())
            densities[failed] = -np.inf

    def value_and_gradient(self, point: Array) -> tuple[float, Array]:
        """Return the log density at one point and its gradient, which is 0 where the density is minus infinity."""
        values, gradients = self.values_and_gradients(point[np.newaxis])
        return float(values[0]), gradients[0]

    def values_and_gradients(self, points: Array) -> tuple[Array, Array]:
        """Return the log density of `points` of shape (point, coordinate), and its gradient at each.

        The gradient is compiled if it can be, and is otherwise found by differences.
        """
        densities, gradients = np.full(len(points), np.inf), np.zeros(points.shape)
        if self.gradient_plan and len(points) > 1 and self.gradient_plan.lanes > 1:
            self._sweep_batches(points, densities, gradients)
        elif self.gradient_plan:
            self._sweep_points(points, densities, gradients)
        self._proposals += len(points)
        if not math.isfinite(densities.sum() + gradients.sum()):
            # Plus infinity marks the points that have no result yet.
            is_left = (densities == np.inf) | (np.isfinite(densities) & ~np.isfinite(gradients).all(axis=1))
            if is_left.any():
                self._warn_of_differences(int(is_left.sum()))
                densities[is_left], gradients[is_left] = self._differences(points[is_left])
            self._note_faults(points, densities)
            gradients[densities == -np.inf] = 0
        return densities, gradients

    @cached_property
    def _batch_sweep(self) -> DensityGradient:
        """The memory for the gradients of several points of a small model, side by side."""
        assert self.gradient_plan is not None
        return DensityGradient(self.gradient_plan, self.gradient_plan.lanes)

    def _sweep_batches(self, points: Array, densities: Array, gradients: Array) -> None:
        """Do as `_sweep_points` does, with a point in each lane."""
        sweep = self._batch_sweep
        for first in range(0, len(points), sweep.lanes):
            part = slice(first, first + sweep.lanes)
            if (found := sweep.evaluate_all(points[part])) is None:
                self._sweep_points(points[part], densities[part], gradients[part])
            else:
                densities[part], gradients[part] = found, sweep.gradients[: len(found)]
                self._runs += len(found)

    def _sweep_points(self, points: Array, densities: Array, gradients: Array) -> None:
        """Fill in the compiled gradient and the density of each point that has one, on threads if that is worth it."""
        threads, began = 1, time.perf_counter()
        if self._seconds > BRIEF:
            threads = min(self.likelihood.request.settings.threads, len(points))
        assert self.gradient_plan is not None
        while len(self._sweeps) < threads:
            self._sweeps.append(DensityGradient(self.gradient_plan))

        def work(thread: int) -> None:
            """Take this thread's share of the points."""
            sweep = self._sweeps[thread]
            sweep.runs = 0
            for at in range(thread, len(points), threads):
                if (density := sweep.evaluate(points[at])) is not None:
                    densities[at], gradients[at] = density, sweep.gradient

        if threads == 1:
            work(0)
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(work, range(threads)))
        self._runs += sum(sweep.runs for sweep in self._sweeps[:threads])
        self._seconds = (time.perf_counter() - began) * threads / len(points)

    def _warn_of_differences(self, count: int) -> None:
        """Count points whose gradient must be found by differences, and say why, once, if that is usual."""
        self._differenced += count
        is_usual = not self.gradient_plan or self._differenced >= max(
            _MANY_POINTS, _MANY_SHARE * self._proposals
        )
        if is_usual and not self._has_warned:
            causes = [obstacle.diagnostic for obstacle in self.obstacles if not obstacle.is_jump]
            causes += [sweep.stiffness for sweep in self._sweeps if sweep.stiffness][:1]
            self._has_warned = True
            warn_all(causes, self.likelihood.spec)

    def _differences(self, points: Array) -> tuple[Array, Array]:
        """Return the density of each point, and its gradient by central differences, or one-sided ones at an edge."""
        size = points.shape[1]
        steps = np.concatenate([np.zeros((1, size)), _STEP * np.eye(size), -_STEP * np.eye(size)])
        values = self._evaluate((points[:, np.newaxis] + steps).reshape(-1, size)).reshape(len(points), -1)
        with np.errstate(invalid="ignore"):
            slopes = (values[:, 1:] - values[:, :1]).reshape(len(points), 2, size) / [[_STEP], [-_STEP]]
        is_known = np.isfinite(slopes)
        return values[:, 0], np.where(is_known, slopes, 0).sum(axis=1) / np.maximum(is_known.sum(axis=1), 1)

    @cached_property
    def obstacles(self) -> list[Obstacle]:
        """The places in the spec that the compiled gradient cannot pass, with the params that meet each."""
        likelihood, space = self.likelihood, self.space
        formulas = [value for arguments in likelihood.arguments.values() for value in arguments]
        priors = (param.distribution for param in space.params.values() if param.distribution)
        formulas += [value for prior in priors for value in prior.arguments.values()]
        names = [name for name, free in space.free.items() if free.any()]
        return obstacles(likelihood.spec, likelihood.program, likelihood.values, names, formulas)

    def gradient_obstacles(self) -> list[Diagnostic]:
        """Return a warning for each place in the spec at which the log density jumps as an estimated param changes."""
        return [obstacle.diagnostic for obstacle in self.obstacles if obstacle.is_jump]

    @cached_property
    def gradient_plan(self) -> GradientPlan | None:
        """The formulas of the compiled gradient, or None if the gradient must be found by differences."""
        try:
            return None if self.obstacles else GradientPlan(self.plan)
        except NotCompilable:
            return None

    @property
    def has_compiled_gradient(self) -> bool:
        """Whether a gradient costs a few runs. If not, it costs two for each coordinate that the run reads."""
        return self.gradient_plan is not None

    def copy(self) -> "LogPosterior":
        """Return the same density with its own memory and counts, for use on another thread."""
        twin = LogPosterior(self.likelihood, self.space, self.cache_size)
        twin.plan, twin.gradient_plan = self.plan, self.gradient_plan
        return twin

    def records(self, points: Array, numbers: ParamArrays) -> Array:
        """Return the record of each point, with shape (point, record size). It is NaN where the run fails.

        `numbers` are the points' params, for a subclass that does not work them out itself.
        """
        size = self.plan.most_points
        return np.concatenate(
            [self._batch.records(points[at : at + size]) for at in range(0, len(points), size)]
        )
