"""One thread's memory: the blocks and the plan that an engine runs on, and the reading of a fault from them."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import EpiloomError, error_for, make_error
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.evaluate import Array, Evaluator
from epiloom.compiler.ir.expr import Expr, Op, sum_to
from epiloom.compiler.lowering import kernel_ir as lowered
from epiloom.compiler.lowering.kernel_ir import stored_array
from epiloom.runtime.engines.abi import HOOK_FIELDS, STEP_UNDERFLOW, TOO_MANY_EVENTS, Clock, EngineArgs
from epiloom.runtime.native import cache as native
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.memory_layout import Block
from epiloom.runtime.sampling.keys import cell_keys
from epiloom.runtime.simulation.compiled_model import field, is_shared
from epiloom.runtime.simulation.run_errors import explain, trailing
from epiloom.runtime.simulation.solver_failure import solver_failure
from epiloom.runtime.simulation.time_grid import TimeGrid

if TYPE_CHECKING:
    from epiloom.runtime.simulation.scheduler import Execution

_CURSOR_VECTORS = 6
# With smooth forcing the solver must not stride over a whole wave while the state is at rest.
_SMOOTH_STEPS = 400


def longest_step(program: lowered.Program, grid: TimeGrid) -> float:
    smooth = max(grid.step, (grid.end - grid.start) / _SMOOTH_STEPS)
    return {"none": np.inf, "smooth": smooth, "abrupt": grid.step}[program.forcing]


def _steps(engine: str, grid: TimeGrid) -> int:
    """How many a stepped engine takes, or the most that another may."""
    if grid.is_fixed_step:
        return round((grid.output_times[-1] - grid.start) / grid.step)
    # One step of the ODE engine is the work of several of the others'.
    return limits.STEPS.most // (10 if ENGINES[engine].is_ode else 1)


def _address(array: NDArray[Any]) -> int:
    assert array.flags.c_contiguous and array.itemsize == 8
    return array.ctypes.data


class Workspace:
    def __init__(self, execution: "Execution") -> None:
        self.execution, kernels, stages = execution, execution.kernels, execution.stages
        program, grid, settings = execution.program, execution.grid, execution.settings
        # Copies of the state: itself, its start, its floor; and for the ODE, seven slopes and a trial state.
        self.y = kernels.block("y", stages, 11 if ENGINES[program.engine].is_ode else 3)
        self.blocks = {"y": self.y, **{name: kernels.block(name, stages) for name in ("p", "w", "row")}}
        self.draws = kernels.block("drawn", stages, 4)
        self.y.copies[2] = -np.inf
        for array in program.states.values():
            self.y.view(field(array.name), 2)[:] = 0
        keys = [
            cell_keys(a.name, math.prod(self.draws.shapes[field(a.name)])) for a in program.layouts["drawn"]
        ]
        self._kept = {
            "targets": self._targets(),
            "series": np.array(list(self._series()), dtype=np.int64),
            "cell_keys": np.concatenate([np.zeros(0, np.uint64), *keys]),
            "cursors": np.zeros(_CURSOR_VECTORS * WIDTH),
            "discard": np.zeros(execution.row_cells + WIDTH),
            "results": execution.result_addresses,
            "varying": execution.varying,
            "breakpoints": execution.breaks,
            "output_times": execution.row_times,
            "run_keys": execution.run_keys,
            "cancel": execution.cancel,
            **dict(zip(HOOK_FIELDS, kernels.hooks, strict=True)),
        }
        self.clock, self.plan, self.engine = Block(Clock), Block(EngineArgs), kernels.engine
        self.clock.update(keys=self.draws.address + 3 * self.draws.spacing, **kernels.samplers)
        self.plan.update(
            **{name: _address(array) for name, array in self._kept.items()},
            **{name: block.address for name, block in self.blocks.items()},
            **{
                name: self.y.address + copy * self.y.spacing
                for copy, name in enumerate(("y_start", "y_min", "derivatives"), 1)
            },
            **{
                name: self.draws.address + copy * self.draws.spacing
                for copy, name in enumerate(("trials", "probabilities", "drawn"))
            },
            start=grid.start,
            end=grid.output_times[-1],
            step=grid.step,
            time_tolerance=grid.time_tolerance,
            rtol=settings.rtol,
            atol=settings.atol,
            max_step=longest_step(program, grid),
            steps=_steps(program.engine, grid),
            total_rate=self.blocks["w"].address_of(field(lowered.TOTAL_EVENT_RATE.name))
            if ENGINES[program.engine].is_gillespie
            else 0,
            lanes=kernels.lanes,
            size=-(-self.y.cells * kernels.lanes // WIDTH),
            spacing=self.y.spacing,
            w_size=self.blocks["w"].length // WIDTH,
            row_cells=execution.row_cells,
            varying_count=execution.varying.shape[1],
            breakpoint_stride=execution.breaks.shape[1] * (len(execution.breaks) > 1),
            series_count=len(program.series),
            fill_keys=kernels.fill_keys,
            draw_cells=self.draws.cells,
            failed_jobs=0 if execution.faulty is None else execution.faulty.ctypes.data,
        )

    def _targets(self) -> NDArray[np.int64]:
        """Stores the inputs that all jobs share, and gives the addresses of the others."""
        targets = [np.zeros(0, np.int64)]
        for array, values in self.execution.inputs.items():
            view = self.blocks[array.buffer].view(field(array.name), int(array.buffer == "y"))
            # Those who start in a stay go to its first stage, which is the array's first cells.
            cells = view.reshape(-1, view.shape[-1])[: values.shape[1]]
            if len(values) == 1 and array in self.execution.program.matrices:
                cells.reshape(-1)[: values.size] = values
                self.blocks["p"].update(**{is_shared(array.name): 1})
            elif len(values) == 1:
                cells[:] = values.T
            else:
                targets.append(cells.ctypes.data + 8 * view.shape[-1] * np.arange(len(cells)))
        return np.concatenate(targets)

    def _series(self) -> Iterator[tuple[int, ...]]:
        for array, value in self.execution.program.series.items():
            knots, values = self.execution.knots[array], value.series.values
            target = self.blocks["w"].address_of(field(array.name))
            yield _address(knots), len(knots), _address(values), values[0].size, target

    def run(self, first: int, last: int) -> None:
        self.plan.update(first=first, last=last)
        native.invoke(self.engine, self.plan.address, self.clock.address)
        if self.plan["stopped"]:
            self.execution.cancel[0] = 1

    def error(self) -> EpiloomError:
        """Works the failed kernel's checks out again with numpy, from the state that it stopped in."""
        execution, lane = self.execution, int(np.flatnonzero(self.clock.view("failed"))[0])
        place, run = divmod(min(self.plan["first"] + lane, execution.jobs - 1), execution.runs)
        case, state = execution.cases[place], (self.plan["stopped_state"] - self.y.address) // self.y.spacing

        def leaf(value: Expr) -> Array | None:
            if value.op in (Op.TIME, Op.CLOCK):
                return self.clock.view(value.name)[lane].reshape(1, 1)
            if value.op is Op.STATE:
                return evaluate(sum_to(execution.program.states[value.name].load(), value.axes))
            if value.op is not Op.STORED:
                return None
            array = stored_array(value)
            stored = self.blocks[array.buffer].view(field(array.name), state * (array.buffer == "y"))[
                ..., lane
            ]
            stored = stored[:-1] if array.axes and array.axes[0].is_stages else stored
            return stored.transpose([array.axes.index(axis) for axis in value.axes])[np.newaxis, np.newaxis]

        evaluate = Evaluator(case.scenario.values, leaf, slice(case.runs[run], case.runs[run] + 1))
        evaluate.stages = execution.stages
        situation = [f"at {execution.grid.describe(self.clock.view('t')[lane])}", *case.situation(run)]
        if self.plan["stopped"] == TOO_MANY_EVENTS:
            total_rate = self.blocks["w"].view(field(lowered.TOTAL_EVENT_RATE.name))[lane]
            return make_error(
                "exact-too-many",
                self.execution.cases[0].model.time_span,
                most=self.plan["steps"],
                pace=total_rate,
                where=trailing(situation),
            )
        if self.plan["stopped"] == STEP_UNDERFLOW:
            speeds = (speed for speed in execution.program.exit_rates if self._is_stored(speed.value))
            days_left = max(
                execution.grid.output_times[-1] - self.clock.view("t")[lane], execution.grid.time_tolerance
            )
            return solver_failure(case.model, speeds, evaluate, self.plan["steps"] / days_left, situation)
        checks = execution.kernels.functions[self.plan["stopped"]].checks
        found = next(filter(None, (explain(check, evaluate, lambda *_: situation) for check in checks)), None)
        if found is None:
            # The kernel and numpy rounded differently at the very edge of a bound.
            span = checks[0].span
            return make_error(
                "not-finite",
                span,
                text=span and span.brief(),
                problem="leaves its bounds",
                where=trailing(situation),
            )
        return error_for([found])

    def _is_stored(self, value: Expr) -> bool:
        arrays = (stored_array(node) for node in value.walk() if node.op is Op.STORED)
        return all(field(array.name) in self.blocks[array.buffer].starts for array in arrays)
