"""Evaluates the log posterior in three stages: the prior, the run and the score.

Each stage is machine code where it can be compiled, and otherwise the numpy code of `UnconstrainedSpace` or
`Likelihood`. They pass on a row of doubles for each point, so that either form of one works with either of the next.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common.diagnostics import EpiloomError
from epiloom.compiler.ir.evaluate import Array
from epiloom.inference.density_formulas import LOG_LIKELIHOOD
from epiloom.inference.density_plan import DensityPlan
from epiloom.runtime.engines.run_cache_abi import CacheArgs
from epiloom.runtime.native import cache as native
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.memory_layout import Block, aligned_rows
from epiloom.runtime.simulation.bound_run import BRIEF, BoundRun
from epiloom.runtime.simulation.compiled_formula import (
    ONLY_CELL,
    BoundFormula,
    Integers,
    Step,
    call_sequence,
    count_view,
    row_addresses,
)
from epiloom.runtime.simulation.run_plan import MOST_PLANS


class DensityStages:
    """One thread's memory for the stages on a number of lanes, with the results of the latest `cache_size` runs.

    It takes `most` points at a time. By default that is one on one lane, and otherwise the plan's `most_points`.

    Attributes:
        runs: How many runs have been made.
        scored: The address of the result row that each point is scored from.
    """

    def __init__(self, plan: DensityPlan, lanes: int, cache_size: int, most: int = 0) -> None:
        self.plan, self.lanes, self.runs = plan, lanes, 0
        most = most or (1 if lanes == 1 else plan.most_points)
        self.points, self.values = np.zeros((most, plan.space.size)), np.zeros((most, plan.value_cells + 1))
        self.scores, self._densities = np.zeros((most, 1)), np.zeros(most)
        # An engine writes whole vectors. The first row is for the points that have no run.
        self.results = aligned_rows(1 + max(most, cache_size), plan.result_cells + WIDTH)
        self.results[0] = 0
        self._slots, self._jobs, self._no_flags = np.zeros((3, most), np.int64)
        self.scored, slow = np.full(most, self.results.ctypes.data, np.int64), np.flatnonzero(plan.slow)
        self._arrays = {
            "slow": slow.astype(np.int64),
            "keys": np.zeros((len(slow) + 1, len(self.results))),
            "stamps": np.zeros(len(self.results), np.int64),
            "results": row_addresses(self.results),
            **{
                "points": self.points,
                "point_slots": self._slots,
                "point_results": self.scored,
                "jobs": self._jobs,
            },
            **{"log_priors": self.values[:, -1], "scores": self.scores, "densities": self._densities},
        }
        self._args = Block(CacheArgs)
        self._args.update(
            **{name: array.ctypes.data for name, array in self._arrays.items()},
            size=plan.space.size,
            slow_count=len(slow),
            slots=len(self.results),
            prior_stride=plan.value_cells + 1,
        )
        self._count, self._job_count = (count_view(self._args, name) for name in ("count", "job_count"))
        self._bound_run = lru_cache(MOST_PLANS)(lambda run: BoundRun(run, lanes, self.values))
        #: How long each of the latest runs took.
        self._seconds = math.inf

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

    def _cache_call(self, name: str, *arguments: int | Integers | Array) -> tuple[int, ...]:
        """Return the call of a kernel of `run_cache`, with its arguments after the first."""
        kernels = native.load_module(
            "epiloom.runtime.engines.run_cache", ["select", "load", "settle", "add_up"]
        )
        addresses = (each if isinstance(each, int) else each.ctypes.data for each in arguments)
        return kernels[name], self._args.address, *addresses

    def evaluate(self, points: Array) -> Array:
        """Return the log density at `points`: minus infinity where one is impossible, and NaN where a check fails.

        The result is a view, which the next call overwrites.
        """
        count, runs, began = len(points), self.runs, time.perf_counter()
        # Long work goes to other threads, which leaves this one free to hear Ctrl-C.
        if (self.lanes == 1 or self._seconds * count < BRIEF) and self._in_one_call:
            self.points[:count] = points
            self._in_one_call(count)
        else:
            self._score_points(self.run_points(points)[0], count)
        if self.runs > runs:
            self._seconds = (time.perf_counter() - began) / (self.runs - runs)
        return self._densities[:count]

    @cached_property
    def _in_one_call(self) -> Callable[[int], None] | None:
        """The function that evaluates this many `points` in one native call, or None if some stage needs Python."""
        plan, run = self.plan, self.plan.run
        if plan.uncompiled or not run or run.moves_breakpoints or run.parts(run.formula).places:
            return None
        bound = self._bound_run(run)
        prior, inputs, engine, score = self.prior, bound.prepare.formula, bound.engine(self.lanes), self.score
        assert engine.execution.failed is not None
        before = [prior.step.call, inputs.step.call, self._cache_call("select", prior.failed, inputs.failed)]
        before += [self._cache_call("load", engine.args.address, bound.inputs)]
        after = [self._cache_call("settle", engine.execution.failed), score.step.call]
        after += [self._cache_call("add_up", prior.failed, score.failed)]
        whole = call_sequence([*map(Step, before), engine.step, *map(Step, after)])
        rest = call_sequence([*map(Step, after)])

        def evaluate(count: int) -> None:
            """Make the call, and finish from Python if the engine stops for a part that it lacks."""
            self._count[0] = prior.jobs[0] = inputs.jobs[0] = score.jobs[0] = count
            if whole():
                engine.args.update(stopped=0)
                engine.run(self._job_count.item())
                rest()
            self.runs += self._job_count.item()

        return evaluate

    def _score_points(self, impossible: Integers, count: int) -> None:
        """Find the log density of the first points, which have been run."""
        plan, slots = self.plan, self._slots[:count]
        if plan.score:
            self.score(count)
        elif slots.any():
            params = plan.params(self.values[:count][slots > 0])
            self.scores[:count, 0][slots > 0] = plan.likelihood.score(params, self._records(slots[slots > 0]))
        native.invoke(
            *self._cache_call("add_up", impossible, self.score.failed if plan.score else self._no_flags)
        )

    def records(self, points: Array) -> Array:
        """Return the record of each of these points, which is NaN where it is impossible or its run fails."""
        slots = self.run_points(points)[1]
        return np.where(slots[:, np.newaxis] > 0, self._records(slots), np.nan)

    def _records(self, slots: Integers) -> Array:
        """Return the records in these result rows."""
        return self.results[np.ix_(slots, self.plan.record_places)]

    def constrain(self, points: Array) -> Integers:
        """Fill the value rows of these points, and return whether each point is impossible."""
        count = len(points)
        self.points[:count] = points
        if self.plan.prior:
            self.prior(count)
            return self.prior.failed[:count]
        numbers, log_prior, log_jacobian = self.plan.space.constrain(points)
        for array, places in self.plan.value_places.items():
            self.values[:count, places] = numbers[array.name].reshape(count, -1)
        self.values[:count, -1] = log_prior + log_jacobian
        return np.isneginf(log_prior).astype(np.int64)

    def run_points(self, points: Array) -> tuple[Integers, Integers]:
        """Return whether each point is impossible, and its result row, or 0 for none. Only those not cached are run."""
        self._count[0] = count = len(points)
        impossible, values, bound = self.constrain(points), self.values[:count], None
        if self.plan.run and not impossible.all():
            # What numpy evaluates of the inputs must not meet the values of an impossible point.
            values[impossible > 0] = values[impossible.argmin()]
            run = self.plan.run.sized_for(values)
            bound = run and self._bound_run(run)
        native.invoke(
            *self._cache_call("select", impossible, bound.prepare(count) if bound else self._no_flags)
        )
        if len(jobs := self._jobs[: self._job_count.item()]):
            failed = bound.run(jobs, self.scored[jobs]) if bound else self._simulate(jobs).astype(np.int64)
            native.invoke(*self._cache_call("settle", failed))
            self.runs += len(jobs)
        return impossible, self._slots[:count]

    def _simulate(self, jobs: Integers) -> NDArray[np.bool_]:
        """Run the points with these indices as a new simulation, into their result rows. Returns which failed."""
        plan, count = self.plan, len(jobs)
        if not plan.result_cells:
            return np.zeros(count, bool)
        with suppress(EpiloomError):
            simulation = plan.likelihood.simulation(plan.params(self.values[jobs]), count)
            records = plan.likelihood.record(simulation, range(count))
            self.results[np.ix_(self._slots[jobs], plan.record_places)] = records
            return np.isnan(records[:, 0])
        return np.ones(count, bool)
