"""Gives the ODE engine's steppers their memory, and the parts that are compiled only when a run needs them."""

import math
import threading
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common import limits
from epiloom.compiler.lowering import jacobian
from epiloom.compiler.lowering.kernel_ir import HOOKS, Program
from epiloom.runtime.engines import stepper_abi, stepper_constants
from epiloom.runtime.native import cache as native
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.memory_layout import Block, Placement, address_of, aligned_rows
from epiloom.runtime.simulation import elimination
from epiloom.runtime.simulation.compiled_model import CompiledModel, field_name
from epiloom.runtime.simulation.execution import Execution
from epiloom.runtime.simulation.time_grid import TimeGrid

_ENGINES, _ADVANCE = "epiloom.runtime.engines", HOOKS.index("advance")
#: Up to the first number of cells the Jacobian is dense from the start. Up to the second it can become so.
_ALWAYS_DENSE, _MOST_DENSE = 16, 500
#: What a dwell time counts as in those numbers. Its true stages depend on the other runs of the batch.
_NOMINAL_STAGES = 5
#: A state that nobody leaves, such as the dead, may gather people from very many cells. Each would need its own
#: evaluation of the derivative, and Newton's method converges without them.
_MOST_SOURCES = 50

# A fit runs one program many thousands of times.
_recorded_totals = lru_cache(maxsize=64)(jacobian.recorded_totals)
_lock = threading.Lock()
_structures: "WeakKeyDictionary[CompiledModel, dict[tuple[int, ...], _Structure]]" = WeakKeyDictionary()


def stiff_step(grid: TimeGrid) -> float:
    """Return the length in days below which steps that a fast rate holds back make a run stiff."""
    duration = grid.output_times[-1] - grid.start
    few, many = (duration / steps for steps in stepper_constants.STIFF_STEP_COUNTS)
    return max(many, min(few, stepper_constants.STIFF_STEP))


@lru_cache(maxsize=16)
def _kinds_of_cells(program: Program, places: Placement) -> dict[str, NDArray[np.float64]]:
    """Return `is_total` and the tables of stretches for a `StepperState`, by name. Engines only read them."""
    kinds, lanes, totals = aligned_rows(3, places.length), places.layout.lanes, _recorded_totals(program)
    blocks = (block for each in program.functions if each.hook in ("report", "peaks") for block in each.body)
    reported = {access.array for block in blocks for access in block.accesses()}
    kinds[:] = 0
    # Padding counts as the array before it, which keeps the stretches long.
    for array in program.layouts["y"]:
        y_min = 0 if array in program.states.values() else -np.inf
        kinds[:, places.starts[field_name(array)] * lanes :] = np.array(
            [
                [y_min],
                [array in totals],
                [array in reported],
            ]
        )
    vectors = kinds.reshape(3, -1, WIDTH).transpose(1, 0, 2)[: -(-places.cells * lanes // WIDTH)]
    is_bound = np.ones(len(vectors) + 1, bool)
    is_bound[1:-1] = (vectors[1:] != vectors[:-1]).any(axis=(1, 2))
    bounds = np.flatnonzero(is_bound)
    stretches = vectors[bounds[:-1]].copy()
    is_read, is_reported = (stretches[:, 1] == 0).any(axis=1), stretches[:, 2].any(axis=1)
    stretches.view(np.int64)[:, 2, :2] = 8 * WIDTH * np.stack([bounds[:-1], bounds[1:]], axis=1)
    tables = {"all": stretches, "read": stretches[is_read], "reported": stretches[is_reported]}
    return {"is_total": kinds[1]} | {
        f"{name}_stretches": np.append(np.full(WIDTH, len(rows), np.int64).view(float), rows)
        for name, rows in tables.items()
    }


class _Structure:
    """The sparse and the dense Jacobian of one compiled model with given numbers of stages, which threads share."""

    def __init__(self, execution: Execution) -> None:
        compiled, stages, model = execution.compiled, execution.stage_counts, execution.scenarios[0].model
        program, y = compiled.program, compiled.block("y", stages)
        # The plans number the cells in the order declared, so that packing an array cannot change their arithmetic.
        positions = [y.positions(field_name(array)) for array in program.layouts["y"]]
        self.starts = dict(
            zip(program.layouts["y"], accumulate(map(len, positions), initial=0), strict=False)
        )
        self.positions = np.concatenate(positions)
        self.stages, self.all_cells = dict(stages), len(self.positions)
        self.local, holds_sums = jacobian.with_sums_held(program)
        self.hook = compiled.hooks[_ADVANCE]
        self._local_kernels = (
            CompiledModel(model, self.local, compiled.lanes, compiled.packed) if holds_sums else None
        )
        self.cells: list[int] = []
        self.later_stages: list[int] = []
        self.nominal_cells, totals = 0, _recorded_totals(program)
        for array in (array for array in self.starts if array not in totals):
            start, shape = self.starts[array], y.shapes[field_name(array)]
            is_chain = any(axis.is_stages for axis in array.axes)
            per_stage = math.prod(shape[is_chain:])
            self.cells += range(start, start + math.prod(shape))
            self.later_stages += range(start + per_stage, start + math.prod(shape))
            self.nominal_cells += per_stage * (_NOMINAL_STAGES if is_chain else 1)
        self.is_small = not self.later_stages and len(self.cells) <= _ALWAYS_DENSE
        self.can_turn_dense = holds_sums and not self.is_small and self.nominal_cells <= _MOST_DENSE

    @cached_property
    def dense(self) -> tuple[elimination.Plan, NDArray[np.int64]] | None:
        """The plan of the whole Jacobian and the hook to difference, or None if it is too large."""
        cells = set(self.cells)
        if len(cells) ** 3 > 3 * elimination.MOST_WORK:
            return None
        order = [*reversed(self.later_stages), *sorted(cells.difference(self.later_stages))]
        return elimination.plan(
            {cell: cells - {cell} for cell in cells}, order, set(), self.positions
        ), self.hook

    @cached_property
    def sparse(self) -> tuple[elimination.Plan, NDArray[np.int64]] | None:
        """The plan of the Jacobian with sums over strata held, and the hook to difference, or None if too large."""
        reads = jacobian.dependencies(self.local, self.starts, self.all_cells, self.stages)
        is_read = np.bincount(reads.indices, minlength=self.all_cells) > 0
        if np.diff(reads.indptr)[is_read].sum() > elimination.MOST_ENTRIES:
            return None
        pattern = {
            c: set(reads.indices[reads.indptr[c] : reads.indptr[c + 1]].tolist()) - {c} for c in self.cells
        }
        later = set(self.later_stages)
        constant = {c for c in self.cells if not is_read[c] and len(pattern[c] - later) > _MOST_SOURCES}
        pattern |= {cell: set() for cell in constant}
        try:
            plan = elimination.plan(
                pattern, elimination.elimination_order(pattern, self.later_stages), constant, self.positions
            )
        except elimination.TooDense:
            return None
        return plan, self._local_kernels.hooks[_ADVANCE] if self._local_kernels else self.hook


class StepperMemory:
    """One thread's `StepperState`, and the kernels and arrays that it points to."""

    def __init__(self, execution: Execution) -> None:
        self.compiled, self.grid = execution.compiled, execution.grid
        self.stages = execution.stage_counts
        kinds = _kinds_of_cells(execution.program, self.compiled.placement("y", self.stages))
        self.state = Block(stepper_abi.StepperState)
        self.state.update(
            **{name: address_of(each) for name, each in kinds.items()}, stiff_step=stiff_step(self.grid)
        )
        #: Whether the model is stiff, but too large for the implicit stepper.
        self.is_too_large = False
        self._in_use: list[Any] = [kinds]

    def provide(self, need: int, execution: Execution) -> bool:
        """Provide what the engine stopped for. Returns False if `need` is some other reason for stopping."""
        if need == stepper_abi.NEEDS_QUADRATURE:
            kernel = native.load_module(f"{_ENGINES}.quadrature", ["refine"])["refine"]
            self.state.update(
                quadrature=kernel, quadrature_memory=self._copies(stepper_abi.QUADRATURE_COPIES)
            )
        elif need in (stepper_abi.NEEDS_IMPLICIT, stepper_abi.NEEDS_DENSE_IMPLICIT):
            with _lock:
                known, key = _structures.setdefault(self.compiled, {}), tuple(self.stages.values())
                if key not in known:
                    known[key] = _Structure(execution)
                self._provide_system(known[key], need == stepper_abi.NEEDS_DENSE_IMPLICIT)
        else:
            return False
        return True

    def _copies(self, count: int) -> int:
        """Return the address of this many new copies of the state."""
        self._in_use.append(block := self.compiled.block("y", self.stages, count))
        return block.address

    def _provide_system(self, structure: _Structure, is_dense: bool) -> None:
        """Provide the implicit stepper with a linear system or, if that is too large, keep the runs from asking."""
        found = structure.dense if is_dense or structure.is_small else structure.sparse
        duration = self.grid.output_times[-1] - self.grid.start
        if found is None:
            # Explicit steps go on where they may be able to finish. Where they cannot, the run is refused at once.
            hopeless = min(stiff_step(self.grid), duration / limits.STEPS.most)
            self.is_too_large = True
            self.state.update(
                **({"dense_step": 0} if is_dense else {"stiff_step": hopeless, "is_too_large": 1})
            )
            return
        (plan, hook), lanes = found, self.compiled.lanes
        names = {
            f"{name}_{'single' if lanes == 1 else 'batch'}": name for name in ("fill", "factor", "solve")
        }
        kernels = native.load_module(f"{_ENGINES}.sparse_lu", list(names))
        system, values = Block(stepper_abi.LinearSystem), aligned_rows(4, len(plan["column"]) * lanes)
        values[0] = 0
        self._in_use += [system, values, structure]
        system.update(
            **{names[name]: address for name, address in kernels.items()},
            **{name: array.ctypes.data for name, array in plan.items()},
            hook=hook.ctypes.data,
            rows=len(plan["diagonal"]),
            colours=len(plan["member_start"]) - 1,
            jacobian=values[0].ctypes.data,
            factors=values[1].ctypes.data,
        )
        if is_dense:
            self.state.update(dense_system=system.address)
            return
        # A dense step costs more in proportion to the square of the cells, so it must save that many steps.
        cells = structure.nominal_cells
        self.state.update(
            system=system.address,
            implicit=native.load_module(f"{_ENGINES}.implicit_stepper", ["attempt"])["attempt"],
            implicit_memory=self._copies(stepper_abi.IMPLICIT_COPIES),
            dense_step=structure.can_turn_dense * min(stiff_step(self.grid), duration / (2 * cells**2)),
        )
