"""Evaluates the log posterior in three stages: the prior, the run and the score.

Each stage is machine code where it can be compiled, and otherwise the numpy code of `UnconstrainedSpace` or
`Likelihood`. They pass on a row of doubles for each point, so that either form of one works with either of the next.
"""

import math
from collections import OrderedDict
from contextlib import suppress
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common.diagnostics import EpiloomError
from epiloom.compiler.ir.evaluate import Array
from epiloom.inference.density_formulas import LOG_LIKELIHOOD
from epiloom.inference.density_plan import DensityPlan
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.memory_layout import aligned_rows
from epiloom.runtime.simulation.bound_run import BoundEngine, BoundRun, first_job_inputs
from epiloom.runtime.simulation.compiled_formula import (
    ONLY_CELL,
    BoundFormula,
    Integers,
    call_sequence,
    row_addresses,
)
from epiloom.runtime.simulation.run_plan import MOST_PLANS

Mask = NDArray[np.bool_]


class DensityStages:
    """One thread's memory for the stages on a number of lanes, with the results of the latest `cache_size` runs.

    One lane takes one point at a time, and the full width takes up to the plan's `most_points`.

    Attributes:
        runs: How many runs have been made.
        scored: The address of the result row that each point is scored from.
    """

    def __init__(self, plan: DensityPlan, lanes: int, cache_size: int) -> None:
        self.plan, self.lanes, self.runs = plan, lanes, 0
        most = 1 if lanes == 1 else plan.most_points
        self.points, self.values = np.zeros((most, plan.space.size)), np.zeros((most, plan.value_cells + 1))
        self.scores = np.zeros((most, 1))
        # An engine writes whole vectors. The first row is for the points that have no run.
        self.results = aligned_rows(1 + most + cache_size, plan.result_cells + WIDTH)
        self.results[0] = 0
        self._addresses, self._free = row_addresses(self.results), list(range(len(self.results) - 1, 0, -1))
        self.scored, self._slow = np.full(most, self._addresses[0]), np.flatnonzero(plan.slow)
        self._cache: OrderedDict[bytes, int] = OrderedDict()
        self._bound_run = lru_cache(MOST_PLANS)(lambda run: BoundRun(run, lanes, self.values))

    @cached_property
    def prior(self) -> BoundFormula:
        """The compiled prior, which fills `values` from `points`."""
        plan = self.plan
        assert plan.prior is not None
        source = row_addresses(self.points), plan.prior.places
        target = (row_addresses(self.values), plan.prior_outputs), plan.value_cells + 1
        return BoundFormula(
            plan.compiled(plan.prior.formula, self.lanes), [source], [target], len(self.points)
        )

    @cached_property
    def score(self) -> BoundFormula:
        """The compiled score, which fills `scores` from `values` and the rows that are `scored`."""
        plan = self.plan
        assert plan.score is not None
        sources = [(row_addresses(self.values), plan.value_places), (self.scored, plan.result_places)]
        target = (row_addresses(self.scores), {LOG_LIKELIHOOD: ONLY_CELL}), 1
        return BoundFormula(
            plan.compiled(plan.score.formula, self.lanes), sources, [target], len(self.points)
        )

    def evaluate(self, points: Array) -> Array:
        """Return the log density at `points`: minus infinity where one is impossible, and NaN where a check fails."""
        plan, count = self.plan, len(points)
        possible, rows = self.run_points(points)
        has_run = rows > 0
        if plan.score:
            self.scored[:count] = self._addresses[rows]
            self.score(count)
            has_run &= self.score.failed[:count] == 0
            scores = self.scores[:count, 0]
        else:
            scores = np.zeros(count)
            if has_run.any():
                params = plan.params(self.values[:count][has_run])
                scores[has_run] = plan.likelihood.score(params, self._records(rows[has_run]))
        densities = np.where(possible, np.nan, -np.inf)
        return np.add(scores, self.values[:count, -1], out=densities, where=has_run)

    def records(self, points: Array) -> Array:
        """Return the record of each of these points, which is NaN where it is impossible or its run fails."""
        rows = self.run_points(points)[1]
        return np.where(rows[:, np.newaxis] > 0, self._records(rows), np.nan)

    def _records(self, rows: Integers) -> Array:
        """Return the records in these result rows."""
        return self.results[np.ix_(rows, self.plan.record_places)]

    def constrain(self, points: Array) -> Mask:
        """Fill the value rows of these points, and return whether each point is possible."""
        count = len(points)
        if self.plan.prior:
            self.points[:count] = points
            self.prior(count)
            return self.prior.failed[:count] == 0
        numbers, log_prior, log_jacobian = self.plan.space.constrain(points)
        for array, places in self.plan.value_places.items():
            self.values[:count, places] = numbers[array.name].reshape(count, -1)
        self.values[:count, -1] = log_prior + log_jacobian
        return np.isfinite(log_prior)

    def run_points(self, points: Array) -> tuple[Mask, Integers]:
        """Return whether each point is possible, and its result row, or 0 for none. Only those not cached are run."""
        count, cached, rows = len(points), self._cache, np.zeros(len(points), np.int64)
        possible = self.constrain(points)
        if not (asked := possible.nonzero()[0].tolist()):
            return possible, rows
        if len(asked) < count:
            # What numpy evaluates of the inputs must not meet the values of an impossible point.
            self.values[:count][~possible] = self.values[asked[0]]
        run = self.plan.run and self.plan.run.sized_for(self.values[:count])
        if bound := run and self._bound_run(run):
            asked = (possible > bound.prepare(count)).nonzero()[0].tolist()
        keys, missing = [b""] * count, dict[bytes, int]()
        if len(self._slow):
            keys = points.take(self._slow, axis=1).view(f"V{8 * len(self._slow)}").ravel().tolist()
        for at in asked:
            if keys[at] in cached:
                cached.move_to_end(keys[at])
            else:
                missing[keys[at]] = at
        if missing:
            free, jobs = self._free, list(missing.values())
            new = [free.pop() if free else cached.popitem(last=False)[1] for _ in jobs]
            failed = bound.run(jobs, self._addresses.take(new)) if bound else self._simulate(jobs, new)
            self.runs += len(jobs)
            for key, row, has_failed in zip(missing, new, failed.tolist(), strict=True):
                # A failure may be due to a coordinate outside the key, so it is not cached.
                if has_failed:
                    free.append(row)
                else:
                    cached[key] = row
        rows[asked] = [cached.get(keys[at], 0) for at in asked]
        return possible, rows

    def _simulate(self, jobs: list[int], rows: list[int]) -> Mask:
        """Run the points with these indices as a new simulation, into these result rows. Returns which failed."""
        plan, count = self.plan, len(jobs)
        if not plan.result_cells:
            return np.zeros(count, bool)
        with suppress(EpiloomError):
            simulation = plan.likelihood.simulation(plan.params(self.values[jobs]), count)
            records = self.results[np.ix_(rows, plan.record_places)] = plan.likelihood.record(
                simulation, range(count)
            )
            return np.isnan(records[:, 0])
        return np.ones(count, bool)


class OnePoint:
    """One thread's memory for taking one point through all three stages in a single native call.

    Use it only for a plan that it `suits`.
    """

    @staticmethod
    def suits(plan: DensityPlan) -> bool:
        """Return whether every stage is compiled, and the runs differ in their inputs but not in their stages."""
        return bool(plan.prior and plan.score and plan.run and plan.run.varied and plan.run.has_fixed_stages)

    def __init__(self, plan: DensityPlan) -> None:
        assert plan.run is not None
        stages, run, self.runs = DensityStages(plan, 1, 0), plan.run, 0
        self._stages, self._engine = stages, BoundEngine(run, 1)
        self._inputs, loading = first_job_inputs(run, stages.values, self._engine.execution)
        self._engine.execution.result_addresses[0] = stages.scored[0]
        self._sequence = call_sequence([stages.prior.step, *loading, self._engine.step, stages.score.step])

    def evaluate(self, points: Array) -> float:
        """Return the log density at the one point in `points`, as `DensityStages.evaluate` does."""
        stages, engine = self._stages, self._engine
        stages.points[:] = points
        while (stop := self._sequence()) is engine.step:
            engine.provide()
        if stop is stages.prior.step:
            return -math.inf
        self.runs += 1
        assert engine.execution.failed is not None
        return (
            math.nan
            if stop or engine.execution.failed.item(0)
            else stages.scores.item(0) + stages.values.item(-1)
        )
