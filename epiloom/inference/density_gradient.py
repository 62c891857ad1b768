"""The gradient of the log posterior in reverse mode: the three stages forward, and then each of them backward."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import ONE
from epiloom.compiler.lowering.formula_gradients import adjoint_array, backward
from epiloom.compiler.lowering.formulas import Formula, NotCompilable
from epiloom.inference.density_formulas import LOG_LIKELIHOOD, LOG_PRIOR
from epiloom.inference.density_plan import DensityPlan
from epiloom.inference.density_stages import DensityStages
from epiloom.runtime.gradients.adjoint_run import AdjointRun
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


def _adjoints(row: Array, places: Places) -> Transfer:
    """Return the transfer of the adjoints of some arrays, which lie in `row` as the arrays do in their own."""
    return row_addresses(row[np.newaxis]), {adjoint_array(array): at for array, at in places.items()}


class GradientPlan:
    """The backward formulas of a plan's stages. Threads may share it.

    Raises `NotCompilable` unless every stage is compiled and has derivatives.

    Attributes:
        score: It gives the log-likelihood too.
    """

    def __init__(self, plan: DensityPlan) -> None:
        if plan.uncompiled or not (plan.prior and plan.score):
            raise NotCompilable(", ".join(plan.uncompiled.values()))
        if plan.run and plan.run.moves_breakpoints and not plan.likelihood.grid.is_fixed_step:
            # The solver's stages at a kink would take the derivative by its time from the wrong side.
            raise NotCompilable("a breakpoint that moves")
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

    @staticmethod
    def _inputs(run: RunPlan) -> Formula:
        """Return the backward formula of a run's inputs. A breakpoint only ends a step, and has no adjoint."""
        return backward(run.formula, {array: adjoint_array(array).load() for array in run.varied.values()})


class DensityGradient:
    """One thread's memory for the log density and its gradient at one point at a time."""

    def __init__(self, formulas: GradientPlan) -> None:
        self.formulas, plan = formulas, formulas.plan
        assert plan.prior is not None
        self.stages, self.runs = DensityStages(plan, 1, 1), 0
        self.value_adjoints, self.gradient = np.zeros(plan.value_cells), np.zeros(plan.space.size)
        sources = [(row_addresses(self.stages.points), plan.prior.places)]
        sources += [_adjoints(self.value_adjoints, plan.prior_outputs)]
        target = _adjoints(self.gradient, plan.prior.places), plan.space.size
        self.prior = BoundFormula(plan.compiled(formulas.prior, 1), sources, [target], 1)
        self._sweeps = lru_cache(MOST_PLANS)(lambda run: _Sweep(self, run))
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


class _Sweep:
    """The calls that go forward through the stages and back, for one plan of the runs or for none."""

    def __init__(self, owner: DensityGradient, run: RunPlan | None) -> None:
        stages, plan = owner.stages, owner.formulas.plan
        self._owner, self._stages, self._result_adjoints = owner, stages, np.zeros(plan.result_cells)
        forward: list[Step | Callable[[], None]] = []
        back: list[Step | Callable[[], None]] = []
        self._engine_step = None
        if run:
            execution = run.execution(1)
            execution.result_addresses[0] = stages.scored[0]
            self._engine = engine = AdjointRun(Workspace(execution), run.varied)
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
        self._score = BoundFormula(plan.compiled(owner.formulas.score, 1), sources, targets, 1)
        self._sequence = call_sequence(
            [stages.prior.step, *forward, self._score.step, *back, owner.prior.step]
        )

    def __call__(self) -> float | None:
        """Make the calls, and return what `DensityGradient.evaluate` does."""
        stages = self._stages
        while (stop := self._sequence()) and stop is self._engine_step and self._engine.provide():
            pass
        if stop is stages.prior.step:
            return -math.inf
        self._owner.runs += self._engine_step is not None
        if stop is None:
            return stages.scores.item(0) + stages.values.item(-1)  # type: ignore[no-any-return]
        return None if stop is self._engine_step and self._engine.is_stiff else math.nan
