"""The cache of what a model's requests share: lowered programs, machine code and evaluated inputs."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from epiloom.compiler.common.diagnostics import Diagnostic
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import Expr, Op
from epiloom.compiler.lowering.burn_in import lower_burn_in
from epiloom.compiler.lowering.clocks import cohort_states
from epiloom.compiler.lowering.kernel_ir import Check, Program
from epiloom.compiler.lowering.lower import lower
from epiloom.compiler.lowering.packing import packed_axes
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import Values, apply_overrides
from epiloom.runtime.simulation.compiled_model import CompiledModel
from epiloom.runtime.simulation.request import Request
from epiloom.runtime.simulation.scenario_inputs import EvaluationCache, ScenarioParams
from epiloom.runtime.simulation.such_that import Solutions
from epiloom.runtime.simulation.time_grid import TimeGrid, make_grid

_MOST_PROGRAMS = 64


class Programs:
    """A cache of a model's lowered programs, their machine code and their evaluated inputs, shared by requests."""

    def __init__(self, model: CheckedModel) -> None:
        self.model = model
        self._programs: dict[Hashable, Program] = {}
        self._compiled: dict[tuple[Program, int, bool], CompiledModel] = {}
        self._caches: dict[str, tuple[Values, EvaluationCache]] = {}
        self._grid: tuple[Hashable, TimeGrid] | None = None
        #: The warnings about the step, for requests that leave every value as the spec has it.
        self.step_warnings: dict[Hashable, tuple[Diagnostic, ...]] = {}
        #: The solutions of `such that`, by engine.
        self.solutions: dict[str, Solutions] = {}
        #: The compiled likelihoods of the latest sets of params, which `inference/log_likelihood.py` keeps here.
        self.densities: dict[Hashable, Any] = {}

        #: The checks that each param is a finite number.
        self.param_checks = {
            name: Check(Expr(Op.NAME, (), param.axes, name), param.value.span)
            for name, param in model.params.items()
        }

    def __reduce__(self) -> tuple[type, tuple[CheckedModel]]:
        # Addresses of machine code mean nothing to another process.
        return Programs, (self.model,)

    def program(self, scenario: ScenarioParams, request: Request) -> Program:
        """Return the lowered program for a scenario.

        Scenarios share a program unless they differ in a param that changes in time, or in a sparse table.
        """
        cohorts = ENGINES[request.engine].is_gillespie and cohort_states(self.model, scenario.values)
        key = (
            request.engine,
            request.keep,
            tuple(request.extra.items()),
            scenario.inlined,
            cohorts,
            request.is_filtered,
        )
        if key not in self._programs:
            if len(self._programs) >= _MOST_PROGRAMS:
                self._programs, self._compiled, self._caches, self.step_warnings = {}, {}, {}, {}
            self._programs[key] = lower(
                self.model, scenario.values, request.engine, request.keep, request.extra, request.is_filtered
            )
        return self._programs[key]

    def burn_in(self, scenario: ScenarioParams, request: Request, program: Program) -> Program:
        """Return the program that finds the equilibrium from which a scenario's `program` starts."""
        flows = tuple(program.previous_moves)
        key = request.engine, request.absent, scenario.inlined, flows
        if key not in self._programs:
            self._programs[key] = lower_burn_in(
                self.model, scenario.values, request.engine, request.absent, flows
            )
        return self._programs[key]

    def evaluation_cache(self, scenario: ScenarioParams, has_params: bool) -> EvaluationCache:
        """Return a scenario's cache of evaluated expressions. `has_params` says that the caller has set params."""
        if scenario.name not in self._caches:
            spec_values = apply_overrides(self.model, self.model.scenarios[scenario.name].overrides)
            self._caches[scenario.name] = spec_values, EvaluationCache()
        spec_values, cache = self._caches[scenario.name]
        if not has_params:
            return cache
        return replace(cache, varied=ScenarioParams("", scenario.values, spec_values).changed)

    def grid(self, engine: str, timeline_values: dict[str, float]) -> TimeGrid:
        """Return the time grid for an engine and the values of `time`, `step` and `report`. The latest is kept."""
        key, latest = (engine, *timeline_values.items()), self._grid
        if latest is None or latest[0] != key:
            grid = make_grid(self.model.timeline, engine, timeline_values)
            grid.output_times.flags.writeable = False
            latest = self._grid = key, grid
        return latest[1]

    def kernels(self, program: Program, lanes: int, may_pack: bool = False) -> CompiledModel:
        """Return the compiled form of a program for this number of SIMD lanes.

        With `may_pack`, one lane of a large model gets `Packed` arrays, whose cells are not consecutive in memory.
        """
        key = program, lanes, may_pack and lanes == 1
        if key not in self._compiled:
            if key[2] and not (packed := packed_axes(program)):
                self._compiled[key] = self.kernels(program, lanes)
            else:
                self._compiled[key] = CompiledModel(self.model, program, lanes, packed if key[2] else None)
        return self._compiled[key]
