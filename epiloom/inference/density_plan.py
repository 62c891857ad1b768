"""Decides which stages of the log posterior are compiled, and where each stage's numbers lie."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import TypeVar

import numpy as np

from epiloom.compiler.common.diagnostics import EpiloomError
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.evaluate import Array, Evaluator
from epiloom.compiler.ir.expr import Expr, Op, cell_count
from epiloom.compiler.lowering.formulas import Formula, NotCompilable
from epiloom.compiler.lowering.kernel_ir import stored_array
from epiloom.inference.density_formulas import LOG_PRIOR, PriorFormula, ScoreFormula, param_array
from epiloom.inference.likelihood import Likelihood
from epiloom.inference.transforms import UnconstrainedSpace
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.simulation.compiled_formula import ONLY_CELL, CompiledFormula, consecutive_places
from epiloom.runtime.simulation.run_plan import RunPlan

_T = TypeVar("_T")
#: How many draws from the prior are tried for a valid run, if the declared values give none.
_TRIALS = 8
_PRIOR_DRAWS = 64


class DensityPlan:
    """The formulas of those stages that can be compiled: `prior`, `run` and `score`. Threads may share it.

    A point's *value row* has the cells of each param and then the log prior. Its *result row* is what the run leaves.

    Attributes:
        uncompiled: What keeps each other stage from being compiled, by the stage's name.
        slow: The coordinates whose change needs a new run.
        value_places: The places in a value row of each param, as an input of a formula.
        prior_outputs: Likewise, for the outputs of the prior's formula.
        record_places: The place in a result row of each number of a record.
        result_places: The places in a result row of the score's inputs.
    """

    def __init__(self, likelihood: Likelihood, space: UnconstrainedSpace) -> None:
        self.likelihood, self.space, self.uncompiled = likelihood, space, dict[str, str]()
        self.slow = space.mask(likelihood.run_reads)
        self.most_points = WIDTH * max(8, likelihood.request.settings.threads)
        sizes = {param_array(param): space.free[name].size for name, param in space.params.items()}
        self.value_places, self.value_cells = consecutive_places(sizes)
        self.prior_outputs = {
            param_array(space.params[a.name], "row"): at for a, at in self.value_places.items()
        }
        self.prior_outputs[LOG_PRIOR] = ONLY_CELL + self.value_cells
        self.values = likelihood.values_with({array.name: array.load() for array in self.value_places})
        self.prior = self._attempt("prior", lambda: PriorFormula(space))
        self.run = self._attempt("run", self._run_plan) if likelihood.parts else None
        self.score = self._attempt("score", lambda: ScoreFormula(likelihood, self.values))
        self.record_places, self.result_cells = np.arange(likelihood.record_size), likelihood.record_size
        if self.run:
            self._locate_records(self.run)
            self._warn_of_prior(self.run)
        in_record = self.score.places if self.score else {}
        self.result_places = {array: self.record_places[at] for array, at in in_record.items()}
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
        likelihood, space, runs = self.likelihood, self.space, self.most_points
        if likelihood.is_random or ENGINES[likelihood.request.engine].is_random:
            raise NotCompilable("a random model")
        if any(result.value.op is not Op.STORED for result in likelihood.program.results):
            raise NotCompilable("a value that is calculated after the run")
        for trial in range(_TRIALS + 1):
            with suppress(EpiloomError):
                point = space.draw(1, np.random.default_rng(trial)) if trial else space.declared_point()
                simulation = likelihood.simulation(space.params_at(np.repeat(point, runs, axis=0)), runs)
                if (plan := RunPlan(simulation, self.values, self.value_places)).is_valid:
                    return plan
        raise NotCompilable("checks that fail at every point tried")

    def _warn_of_prior(self, run: RunPlan) -> None:
        """Issue the warnings that the checks before a run give for draws from the prior, as compiled runs give none."""
        if run.warning_checks:
            params = self.space.params_at(self.space.draw(_PRIOR_DRAWS, np.random.default_rng(0)))
            with suppress(EpiloomError):
                self.likelihood.simulation(params, _PRIOR_DRAWS).checked_inputs(
                    run.program, range(_PRIOR_DRAWS)
                )

    def _locate_records(self, run: RunPlan) -> None:
        """Find the records' numbers among the engine's results, which are stored one output time after another."""
        places, cells = consecutive_places(
            {array: cell_count(array.axes) for array in run.program.layouts["row"]}
        )
        by_time = cells * np.arange(len(self.likelihood.times))[:, np.newaxis]
        parts = ((by_time + places[stored_array(result.value)]).ravel() for result in run.program.results)
        self.record_places, self.result_cells = np.concatenate(list(parts)), cells * len(by_time)

    def _compile(self, formula: Formula, lanes: int) -> CompiledFormula:
        """Return the machine code of a formula of the prior or the score."""
        return CompiledFormula(self.likelihood.spec, formula, lanes, Evaluator(self.values))

    def params(self, rows: Array) -> dict[str, Expr]:
        """Return the params in these value rows, as the params of a request."""
        shapes = {name: (len(rows), *free.shape) for name, free in self.space.free.items()}
        return self.space.as_params(
            {a.name: rows[:, at].reshape(shapes[a.name]) for a, at in self.value_places.items()}
        )
