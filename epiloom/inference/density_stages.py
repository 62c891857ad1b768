"""Evaluates the log posterior in three stages: the prior, the run and the score.

Each stage is machine code where it can be compiled, and otherwise the numpy code of `UnconstrainedSpace` or
`Likelihood`. They pass on a row of doubles for each point, so that either form of one works with either of the next.
"""

import math
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common.diagnostics import EpiloomError
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.evaluate import Array, Evaluator
from epiloom.compiler.ir.expr import Op, cell_count
from epiloom.compiler.lowering.formulas import Formula, NotCompilable
from epiloom.compiler.lowering.kernel_ir import stored_array
from epiloom.inference.density_formulas import (
    LOG_LIKELIHOOD,
    LOG_PRIOR,
    PriorFormula,
    ScoreFormula,
    param_array,
)
from epiloom.inference.likelihood import Likelihood
from epiloom.inference.transforms import ParamArrays, UnconstrainedSpace
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.memory_layout import aligned_rows
from epiloom.runtime.simulation.bound_run import BoundEngine, BoundInputs, RunPlan
from epiloom.runtime.simulation.compiled_formula import (
    BoundFormula,
    CallSequence,
    CompiledFormula,
    Integers,
    row_addresses,
)

_T = TypeVar("_T")
Mask = NDArray[np.bool_]
_FIRST = np.zeros(1, np.int64)
#: How many draws from the prior are tried for a valid run, if the declared values give none.
_TRIALS = 8


class DensityPlan:
    """The formulas of those stages that can be compiled, and where each stage's numbers lie. Threads may share it.

    A point's *value row* has the cells of each param and then the log prior. Its *result row* is what the run leaves.

    Attributes:
        uncompiled: What keeps each other stage from being compiled, by the stage's name.
        record_places: The place in a result row of each number of a record.
    """

    def __init__(self, likelihood: Likelihood, space: UnconstrainedSpace) -> None:
        self.likelihood, self.space, self.uncompiled = likelihood, space, dict[str, str]()
        self.slow = space.mask(likelihood.run_reads)
        self.most_points = WIDTH * max(8, likelihood.request.settings.threads)
        ends = np.cumsum([0, *(free.size for free in space.free.values())])
        self.value_places = {
            param_array(param): np.arange(ends[at], ends[at + 1])
            for at, param in enumerate(space.params.values())
        }
        self.value_cells = int(ends[-1])
        self.values = likelihood._values({array.name: array.load() for array in self.value_places})
        self.prior = self._attempt("prior", lambda: PriorFormula(space))
        self.run = self._attempt("run", self._run_plan) if likelihood.parts else None
        self.score = self._attempt("score", lambda: ScoreFormula(likelihood, self.values))
        self.record_places, self.result_cells = np.arange(likelihood.record_size), likelihood.record_size
        if self.run:
            self._locate_records(self.run)
        self.compiled = cache(self._compile)

    def _attempt(self, stage: str, make: Callable[[], _T]) -> _T | None:
        """Return what `make` does, or None if the stage cannot be compiled."""
        try:
            return make()
        except NotCompilable as reason:
            self.uncompiled[stage] = str(reason)
            return None

    def _run_plan(self) -> RunPlan:
        """Return the plan of the runs, made at a point that passes the checks before a run."""
        likelihood, space = self.likelihood, self.space
        if ENGINES[likelihood.request.engine].is_random:
            raise NotCompilable("a random engine")
        if any(result.value.op is not Op.STORED for result in likelihood.program.results):
            raise NotCompilable("a value that is calculated after the run")
        for trial in range(_TRIALS + 1):
            with suppress(EpiloomError):
                point = space.draw(1, np.random.default_rng(trial)) if trial else space.declared_point()
                params = space.params_at(np.repeat(point, self.most_points, axis=0))
                if (plan := RunPlan(likelihood.simulation(params, self.most_points), self.values)).is_valid:
                    return plan
        raise NotCompilable("checks that fail at every point tried")

    def _locate_records(self, run: RunPlan) -> None:
        """Find the records' numbers among the engine's results, which are stored one output time after another."""
        arrays, results = run.program.layouts["row"], run.program.results
        starts = np.cumsum([0, *(cell_count(array.axes) for array in arrays)])
        by_time = starts[-1] * np.arange(len(self.likelihood.times))[:, np.newaxis]
        spans = (arrays.index(stored_array(result.value)) for result in results)
        self.record_places = np.concatenate(
            [(by_time + np.arange(*starts[i : i + 2])).ravel() for i in spans]
        )
        self.result_cells = int(starts[-1]) * len(by_time)

    def _compile(self, formula: Formula, lanes: int) -> CompiledFormula:
        """Return the machine code of a formula of the prior or the score."""
        return CompiledFormula(self.likelihood.spec, formula, lanes, Evaluator(self.values))

    def numbers(self, rows: Array) -> ParamArrays:
        """Return the params in these value rows."""
        return {
            array.name: rows[:, places].reshape(len(rows), *self.space.free[array.name].shape)
            for array, places in self.value_places.items()
        }


class DensityStages:
    """One thread's memory for the stages on a number of lanes, with the results of the latest `cache_size` runs.

    One lane takes one point at a time, and the full width takes up to the plan's `most_points`.

    Attributes:
        runs: How many runs have been made.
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
        self._cache: OrderedDict[bytes, int] = OrderedDict()
        self._slow, self._engines = np.flatnonzero(plan.slow), dict[int, BoundEngine]()
        #: The address of the result row that each point is scored from.
        self._scored = np.full(most, self._addresses[0])
        values = row_addresses(self.values)
        self.prior = self.score = None
        if plan.prior:
            places = {
                param_array(plan.space.params[a.name], "row"): at for a, at in plan.value_places.items()
            }
            source = row_addresses(self.points), plan.prior.places
            target = (values, places | {LOG_PRIOR: _FIRST + plan.value_cells}), plan.value_cells + 1
            self.prior = BoundFormula(plan.compiled(plan.prior.formula, lanes), [source], [target], most)
        self.inputs = plan.run and BoundInputs(plan.run, lanes, (values, plan.value_places))
        if plan.score:
            places = {array: plan.record_places[at] for array, at in plan.score.places.items()}
            sources = [(values, plan.value_places), (self._scored, places)]
            target = (row_addresses(self.scores), {LOG_LIKELIHOOD: _FIRST}), 1
            self.score = BoundFormula(plan.compiled(plan.score.formula, lanes), sources, [target], most)

    def evaluate(self, points: Array) -> Array:
        """Return the log density at `points`: minus infinity where one is impossible, and NaN where a check fails."""
        plan, count = self.plan, len(points)
        possible, rows = self._run_points(points)
        has_run = rows > 0
        if self.score:
            self._scored[:count] = self._addresses[rows]
            self.score(count)
            has_run &= self.score.failed[:count] == 0
            scores = self.scores[:count, 0]
        else:
            scores = np.zeros(count)
            if has_run.any():
                params = plan.space.as_params(plan.numbers(self.values[:count][has_run]))
                scores[has_run] = plan.likelihood.score(params, self._records(rows[has_run]))
        log_prior = np.where(possible, self.values[:count, -1], 0)
        return np.where(has_run, scores + log_prior, np.where(possible, np.nan, -np.inf))

    def records(self, points: Array) -> Array:
        """Return the record of each of these points, which is NaN where it is impossible or its run fails."""
        rows = self._run_points(points)[1]
        return np.where(rows[:, np.newaxis] > 0, self._records(rows), np.nan)

    def _records(self, rows: Integers) -> Array:
        """Return the records in these result rows."""
        return self.results[np.ix_(rows, self.plan.record_places)]

    def _constrain(self, points: Array) -> Mask:
        """Fill the value rows of these points, and return whether each point is possible."""
        count = len(points)
        if self.prior:
            self.points[:count] = points
            self.prior(count)
            return self.prior.failed[:count] == 0
        numbers, log_prior, log_jacobian = self.plan.space.constrain(points)
        for array, places in self.plan.value_places.items():
            self.values[:count, places] = numbers[array.name].reshape(count, -1)
        self.values[:count, -1] = log_prior + log_jacobian
        return np.isfinite(log_prior)

    def _run_points(self, points: Array) -> tuple[Mask, Integers]:
        """Return whether each point is possible, and its result row, or 0 for none. Only those not cached are run."""
        count, cached = len(points), self._cache
        wanted = possible = self._constrain(points)
        if self.inputs:
            self.inputs.formula(count)
            wanted = possible & (self.inputs.formula.failed[:count] == 0)
        keys = [b""] * count
        if len(self._slow):
            keys = points.take(self._slow, axis=1).view(f"V{8 * len(self._slow)}").ravel().tolist()
        asked, missing, rows = wanted.nonzero()[0].tolist(), dict[bytes, int](), np.zeros(count, np.int64)
        for at in asked:
            if keys[at] in cached:
                cached.move_to_end(keys[at])
            else:
                missing[keys[at]] = at
        if missing:
            free = self._free
            new = [free.pop() if free else cached.popitem(last=False)[1] for _ in missing]
            self.runs += len(new)
            for key, row, has_failed in zip(
                missing, new, self._run(list(missing.values()), new), strict=True
            ):
                # A failure may be due to a coordinate outside the key, so it is not cached.
                if has_failed:
                    free.append(row)
                else:
                    cached[key] = row
        rows[asked] = [cached.get(keys[at], 0) for at in asked]
        return possible, rows

    def _run(self, points: list[int], rows: list[int]) -> list[bool]:
        """Run the points with these indices into these result rows, and return whether each run failed."""
        plan, count = self.plan, len(points)
        if plan.run and self.inputs:
            lanes = plan.run.lanes(count) if self.lanes > 1 else 1
            engine = self._engines.get(lanes) or self._engines.setdefault(lanes, BoundEngine(plan.run, lanes))
            engine.load(self.inputs.rows.take(points, axis=0))
            engine.execution.result_addresses[:count] = self._addresses.take(rows)
            return engine.run(count).tolist()  # type: ignore[no-any-return]
        if not plan.result_cells:
            return [False] * count
        with suppress(EpiloomError):
            params = plan.space.as_params(plan.numbers(self.values[points]))
            records = plan.likelihood.record(plan.likelihood.simulation(params, count), range(count))
            self.results[rows, : plan.result_cells] = records
            return np.isnan(records[:, 0]).tolist()  # type: ignore[no-any-return]
        return [True] * count


class OnePoint:
    """One thread's memory for taking one point through all three stages in a single native call.

    Use it only for a plan that it `suits`.
    """

    @staticmethod
    def suits(plan: DensityPlan) -> bool:
        """Return whether every stage is compiled, and the runs differ from point to point but not in their stops."""
        return bool(
            plan.prior and plan.score and plan.run and plan.slow.any() and not plan.run.moves_breakpoints
        )

    def __init__(self, plan: DensityPlan) -> None:
        assert plan.run is not None
        self._stages, self._engine, self.runs = DensityStages(plan, 1, 0), BoundEngine(plan.run, 1), 0
        stages, execution = self._stages, self._engine.execution
        assert stages.prior and stages.score and execution.failed is not None
        source = row_addresses(stages.values), plan.value_places
        self._inputs = BoundInputs(plan.run, 1, source, execution.varying)
        execution.result_addresses[0] = stages._scored[0]
        self._impossible, self._failed = stages.prior.step, execution.failed
        steps = [stages.prior.step, self._inputs.formula.step, self._engine.step, stages.score.step]
        self._sequence = CallSequence(steps)

    def evaluate(self, points: Array) -> float:
        """Return the log density at the one point in `points`, as `DensityStages.evaluate` does."""
        stages = self._stages
        stages.points[:] = points
        while (stop := self._sequence()) is self._engine.step:
            # The engine lacks a part, such as the implicit stepper, which running it from Python provides.
            self._engine.workspace.args.update(stopped=0)
            self._engine.run(1)
        if stop is self._impossible:
            return -math.inf
        self.runs += 1
        return math.nan if stop or self._failed.item(0) else stages.scores.item(0) + stages.values.item(-1)
