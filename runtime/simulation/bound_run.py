"""Runs one program again and again for new values of some params, with its memory set up only once."""

import math
import time
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.lowering.formulas import Formula
from epiloom.runtime.simulation.compiled_formula import (
    BoundFormula,
    Integers,
    Step,
    Target,
    Transfer,
    count_view,
    row_addresses,
)
from epiloom.runtime.simulation.execution import Execution
from epiloom.runtime.simulation.run_plan import RunPlan
from epiloom.runtime.simulation.scheduler import share_jobs
from epiloom.runtime.simulation.workspace import Workspace

#: Work that takes fewer seconds than this is not worth handing to other threads.
BRIEF = 0.001


class BoundInputs:
    """One thread's memory for a plan's formula, or for one derived from it, with the parts that numpy evaluates.

    It reads the params from the rows of `values`, and any other inputs from the `sources`.

    Attributes:
        steps: The steps that evaluate it for one job. The last ends its sequence if the job fails a check.
    """

    def __init__(
        self,
        plan: RunPlan,
        formula: Formula,
        lanes: int,
        values: Array,
        target: Target,
        sources: Sequence[Transfer] = (),
    ) -> None:
        self._values, self._parts = values, plan.parts(formula)
        self._rows = np.zeros((len(values), self._parts.row_length))
        own = (row_addresses(values), plan.source), (row_addresses(self._rows), self._parts.places)
        self.formula = BoundFormula(plan.compiled(formula, lanes), [*own, *sources], [target], len(values))
        fill = partial(self._parts.fill, values[:1], self._rows)
        self.steps: list[Step | Callable[[], None]] = [*[fill] * bool(self._rows.size), self.formula.step]

    def __call__(self, jobs: int) -> Integers:
        """Evaluate the formula for the first jobs, and return whether each failed a check."""
        if self._rows.size:
            self._parts.fill(self._values[:jobs], self._rows)
        self.formula(jobs)
        return self.formula.failed[:jobs]


def first_job_inputs(
    plan: RunPlan, values: Array, execution: Execution
) -> tuple[BoundInputs, list[Step | Callable[[], None]]]:
    """Return the memory and the steps that fill the first job of an execution from the first row of `values`."""
    rows = np.zeros((1, plan.row_length)) if plan.moves_breakpoints else execution.varying
    inputs = BoundInputs(plan, plan.formula, 1, values, ((row_addresses(rows), plan.places), plan.row_length))
    return inputs, [*inputs.steps, *[partial(plan.load, rows, execution)] * plan.moves_breakpoints]


class BoundEngine:
    """The memory for running a plan's jobs on a number of lanes, with a workspace for each thread.

    Attributes:
        step: The call that runs the jobs up to `args.last`. If it ends its sequence, the engine lacks a part that only
            `run` can provide.
    """

    def __init__(self, plan: RunPlan, lanes: int) -> None:
        self.lanes, self.execution = lanes, plan.execution(lanes, may_pack=True)
        self._workspaces, self._seconds = [Workspace(self.execution)], math.inf
        (workspace,) = self._workspaces
        self.args = args = workspace.args
        call = workspace.engine, args.address, workspace.clock.address
        self.step = Step(call, count_view(args, "stopped"), count_view(args, "first"))

    def run(self, jobs: int) -> Integers:
        """Run the first jobs, and return whether each failed a check."""
        execution, batches, began, threads = self.execution, -(-jobs // self.lanes), time.perf_counter(), 1
        if self._seconds * batches < BRIEF:
            self._workspaces[0].run(0, jobs)
        else:
            threads = min(execution.settings.threads, batches)
            self._workspaces += [Workspace(execution) for _ in range(threads - len(self._workspaces))]
            try:
                share_jobs(self._workspaces[:threads], jobs, lambda _: None)
            finally:
                execution.cancel[0] = 0
        self._seconds = (time.perf_counter() - began) * threads / batches
        assert execution.failed is not None and not execution.cancel[0]
        return execution.failed[:jobs]


class BoundRun:
    """One thread's memory for checking and running a plan's jobs, whose params are in the rows of `values`.

    Attributes:
        prepare: Fills the first rows of `inputs`, and returns whether each job failed a check.
    """

    def __init__(self, plan: RunPlan, lanes: int, values: Array) -> None:
        self._plan, self._lanes, self.inputs = plan, lanes, np.zeros((len(values), plan.row_length))
        target = (row_addresses(self.inputs), plan.places), plan.row_length
        self.prepare = BoundInputs(plan, plan.formula, lanes, values, target)
        self.engine = cache(partial(BoundEngine, plan))

    def run(self, jobs: Integers, results: Integers) -> Integers:
        """Run these prepared jobs, with their results going to these addresses. Returns whether each failed a check."""
        engine = self.engine(self._plan.lanes(len(jobs)) if self._lanes > 1 else 1)
        self._plan.load(self.inputs.take(jobs, axis=0), engine.execution)
        engine.execution.result_addresses[: len(jobs)] = results
        return engine.run(len(jobs))
