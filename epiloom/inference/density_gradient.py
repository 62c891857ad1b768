"""The gradient of the log posterior in reverse mode: the three stages forward, and then each of them backward."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import ONE
from epiloom.compiler.lowering.formula_gradients import adjoint_array, backward
from epiloom.compiler.lowering.formulas import Formula, NotCompilable
from epiloom.inference.density_formulas import LOG_LIKELIHOOD, LOG_PRIOR
from epiloom.inference.density_plan import DensityPlan
from epiloom.inference.density_stages import DensityStages
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.simulation.adjoint_run import AdjointRun, adjoint_lanes
from epiloom.runtime.simulation.bound_run import BoundInputs, first_job_inputs
from epiloom.runtime.simulation.compiled_formula import (
    ONLY_CELL,
    BoundFormula,
    Places,
    Step,
    Transfer,
    call_sequence,
    row_addresses,
)
from epiloom.runtime.simulation.run_plan import MOST_PLANS, RunPlan
from epiloom.runtime.simulation.workspace import Workspace


def _adjoints(rows: Array, places: Places) -> Transfer:
    """Return the transfer of the adjoints of some arrays, which lie in `rows` as the arrays do in their own."""
    return row_addresses(np.atleast_2d(rows)), {adjoint_array(array): at for array, at in places.items()}


class GradientPlan:
    """The backward formulas of a plan's stages. Threads may share it.

    Raises `NotCompilable` unless every stage is compiled and has derivatives.

    Attributes:
        score: It gives the log-likelihood too.
    """

    def __init__(self, plan: DensityPlan) -> None:
        if plan.uncompiled or not (plan.prior and plan.score):
            raise NotCompilable(", ".join(plan.uncompiled.values()))
        self.plan, score = plan, plan.score.formula
        given = {array: adjoint_array(array).load() for array in plan.prior_outputs}
        self.prior = backward(plan.prior.formula, given | {LOG_PRIOR: ONE})
        outputs = {**score.outputs, **backward(score, {LOG_LIKELIHOOD: ONE}).outputs}
        purpose = (
            "Evaluate the log-likelihood, and its derivatives by the params and by what the run recorded."
        )
        self.score = Formula("score record with gradient", purpose, outputs, score.checks)
        self.inputs = lru_cache(MOST_PLANS)(self._inputs)
        if plan.run:
            self.inputs(plan.run)

    @cached_property
    def lanes(self) -> int:
        """How many points the engine takes side by side: more than 1 only for a small model that needs no numpy."""
        run = self.plan.run
        if (
            not (run and run.varied and run.has_fixed_stages)
            or run.moves_breakpoints
            or run.most_jobs < WIDTH
        ):
            return 1
        needs_numpy = any(run.parts(formula).row_length for formula in (run.formula, self.inputs(run)))
        return 1 if needs_numpy else adjoint_lanes(run.execution(1))

    @staticmethod
    def _inputs(run: RunPlan) -> Formula:
        """Return the backward formula of a run's inputs. A breakpoint only ends a step, and has no adjoint."""
        return backward(run.formula, {array: adjoint_array(array).load() for array in run.varied.values()})


class DensityGradient:
    """One thread's memory for the log density and its gradient, at up to `lanes` points at a time.

    `lanes` is 1, for `evaluate`, or that of the plan, for `evaluate_all`. A point has the same bits either way.
    """

    def __init__(self, formulas: GradientPlan, lanes: int = 1) -> None:
        self.formulas, self.lanes, plan = formulas, lanes, formulas.plan
        assert plan.prior is not None
        self.stages, self.runs = DensityStages(plan, 1, 1, lanes), 0
        self.value_adjoints, self.gradients = (
            np.zeros((lanes, plan.value_cells)),
            np.zeros((lanes, plan.space.size)),
        )
        self.gradient = self.gradients[0]
        sources: list[Transfer] = [(row_addresses(self.stages.points), plan.prior.places)]
        sources += [_adjoints(self.value_adjoints, plan.prior_outputs)]
        target = _adjoints(self.gradients, plan.prior.places), plan.space.size
        self.prior = BoundFormula(plan.compiled(formulas.prior, 1), sources, [target], lanes)
        self._sweeps = lru_cache(MOST_PLANS)(lambda run: _Sweep(self, run))
        #: Why the latest run that took too many steps has no gradient, if there has been one.
        self.stiffness: Diagnostic | None = None
        #: Whether the params reach the engine. If not, one run serves every point.
        self._is_run_varied = bool(plan.run and plan.run.varied)

    def evaluate(self, point: Array) -> float | None:
        """Return the log density as `DensityStages.evaluate` does, and leave its gradient in `gradient`.

        Returns None if the gradient must be found some other way, as it must for a stiff run.
        """
        stages, run = self.stages, self.formulas.plan.run
        stages.points[0] = point
        if run and not self._is_run_varied:
            run, (impossible, (row,)) = None, stages.run_points(stages.points)
            if not row:
                return -math.inf if impossible[0] else math.nan
        elif run and not run.has_fixed_stages:
            if stages.constrain(stages.points)[0]:
                return -math.inf
            if (run := run.sized_for(stages.values)) is None:
                return None
        return self._sweeps(run)()  # type: ignore[no-any-return]

    def evaluate_all(self, points: Array) -> Array | None:
        """Return the log density at each point, and leave their gradients in the first rows of `gradients`.

        Returns None if any point is impossible or fails. Each must then be evaluated by itself.
        """
        stages, count = self.stages, len(points)
        stages.points[:count] = points
        if not self._sweeps(self.formulas.plan.run).run_all(count):
            return None
        return stages.scores[:count, 0] + stages.values[:count, -1]


class _Sweep:
    """The calls that go forward through the stages and back, for one plan of the runs or for none."""

    def __init__(self, owner: DensityGradient, run: RunPlan | None) -> None:
        stages, plan, lanes = owner.stages, owner.formulas.plan, owner.lanes
        self._owner, self._stages = owner, stages
        self._result_adjoints: Array = np.zeros(plan.result_cells)
        forward: list[Step | Callable[[], None]] = []
        back: list[Step | Callable[[], None]] = []
        self._engine_step, self._job_counts = None, [stages.prior.jobs, owner.prior.jobs]
        if run:
            execution = run.execution(1)
            execution.result_addresses[:lanes] = stages.scored[:] = row_addresses(stages.results)[
                1 : 1 + lanes
            ]
            self._engine = engine = AdjointRun(Workspace(execution), run.varied, lanes)
            self._engine_step, self._result_adjoints = (
                Step(engine.forward_call, engine.status),
                engine.row_adjoints,
            )
            self._inputs, loading = first_job_inputs(run, stages.values, execution)
            source = _adjoints(
                engine.varying_adjoints, {array: run.places[array] for array in run.varied.values()}
            )
            target = _adjoints(owner.value_adjoints, plan.value_places), 0
            self._inputs_back = BoundInputs(
                run, owner.formulas.inputs(run), 1, stages.values, target, [source]
            )
            self._job_counts += [engine.jobs, self._inputs.formula.jobs, self._inputs_back.formula.jobs]
            forward, back = (
                [*loading, self._engine_step],
                [Step(engine.backward_call), *self._inputs_back.steps],
            )
        sources = [(row_addresses(stages.values), plan.value_places), (stages.scored, plan.result_places)]
        targets = [
            ((row_addresses(stages.scores), {LOG_LIKELIHOOD: ONLY_CELL}), 1),
            (_adjoints(owner.value_adjoints, plan.value_places), plan.value_cells),
            (_adjoints(self._result_adjoints, plan.result_places), plan.result_cells),
        ]
        self._score = BoundFormula(plan.compiled(owner.formulas.score, 1), sources, targets, lanes)
        self._job_counts.append(self._score.jobs)
        self._sequence = call_sequence(
            [stages.prior.step, *forward, self._score.step, *back, owner.prior.step]
        )

    def _run(self) -> Step | None:
        """Make the calls, again if the tape was too short. Returns the step that ended them early, if one did."""
        while (stop := self._sequence()) and stop is self._engine_step and self._engine.provide():
            pass
        return stop

    def run_all(self, jobs: int) -> bool:
        """Make the calls for this many jobs, and return whether all of them ended well."""
        if self._job_counts[0].item() != jobs:
            for count in self._job_counts:
                count[0] = jobs
        return self._run() is None and not self._engine.outcomes[:jobs].any()

    def __call__(self) -> float | None:
        """Make the calls, and return what `DensityGradient.evaluate` does."""
        stages, stop = self._stages, self._run()
        if stop is stages.prior.step:
            return -math.inf
        self._owner.runs += self._engine_step is not None
        if stop is None:
            return stages.scores.item(0) + stages.values.item(-1)  # type: ignore[no-any-return]
        if stop is self._engine_step and self._engine.is_stiff:
            self._owner.stiffness = self._engine.stiffness()
            return None
        return math.nan
