"""Chooses when runs are vectorised along their strata, and the axis that each array then stores innermost.

A vector needs neighbouring cells, and the last axis declared may be as short as the two sexes. The choice changes only
where a cell lies in memory: the statements, their order and the random keys stay as they are.
"""

import math
from collections import Counter
from functools import lru_cache

from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import Axes, Axis
from epiloom.compiler.lowering import kernel_ir as kir
from epiloom.compiler.lowering.fusion import statements_in

#: A model with fewer cells than this stays in the processor's first cache, and gains too little.
LEAST_CELLS = 1000
#: The axis must fill at least this share of its vectors, since the engine works on the padding too.
LEAST_FILL = 0.6
_LANES = 8
#: Up to this many cells, idle lanes cost less than compiling a second kernel would.
_SMALL_MODEL = 2000
#: Above this many cells, a batch does not fit in the processor's second cache.
_LARGE_MODEL = 4000


def estimated_cells(axes: Axes, stages: int = 100) -> int:
    """Return roughly how many cells these axes have, before the stages of a dwell time have been counted."""
    return math.prod(stages if axis.is_stages else axis.size for axis in axes)


@lru_cache(maxsize=64)
def choose_lanes(program: kir.Program, jobs: int, width: int) -> int:
    """Return how many SIMD lanes to run this many jobs on: 1, or the full `width`. The results have the same bits."""
    cells = sum(estimated_cells(array.axes) for array in program.layouts["y"])
    is_few = jobs == 1 or (jobs <= width // 2 and cells > _SMALL_MODEL)
    return 1 if is_few or (cells > _LARGE_MODEL and _is_faster_alone(program, cells)) else width


@lru_cache(maxsize=8)
def _is_faster_alone(program: kir.Program, cells: int) -> bool:
    """Return whether a large model fills its vectors in one run, and has no large matrix for a batch to share."""
    statements = statements_in(block for each in program.functions for block in each.body)
    for each in statements:
        if isinstance(each, kir.SparseMatrixProduct):
            return False
        if isinstance(each, kir.MatrixProduct) and estimated_cells(each.matrix.axes) > 4 * cells:
            return False
    packed = packed_axes(program)
    return sum(estimated_cells(array.axes) for array in packed if array.buffer == "y") > 0.8 * cells


def _fill(axis: Axis) -> float:
    """Return the share of lanes that an axis fills. One of four labels or fewer gets half a register."""
    return axis.size / (_LANES * math.ceil(axis.size / _LANES) if axis.size > _LANES // 2 else _LANES // 2)


def packed_axes(program: kir.Program) -> dict[kir.Array, Axis]:
    """Return the axis to store innermost, for each array that has the one along which most work can be vectorised."""
    # In continuous time, a dwell time has few stages.
    stages = 100 if ENGINES[program.engine].is_fixed_step else 4
    if sum(estimated_cells(array.axes, stages) for array in program.layouts["y"]) < LEAST_CELLS:
        return {}
    statements = list(statements_in(block for each in program.functions for block in each.body))
    # Routines and the engine read these as consecutive cells, in the order declared.
    flat = {
        *program.series,
        *(a for each in program.comparisons for a in (each.margin, each.side, each.size)),
    }
    for each in statements:
        is_cell_by_cell = isinstance(each, kir.Draw) and each.sampler in ("binomial", "poisson")
        if not isinstance(each, kir.CellStatement) and not is_cell_by_cell:
            flat.update(access.array for access in each.accesses())
    flat |= {kir.Array("drawn", array.name, ()) for array in flat if array.buffer in ("trials", "chance")}
    saved = Counter[Axis]()
    for each in (each for each in statements if isinstance(each, kir.CellStatement)):
        axes = tuple(axis for axis, _ in each.loops)
        cells, fixed = (
            estimated_cells(axes, stages),
            [a.array.axes for a in each.accesses() if a.array in flat],
        )
        for axis in dict.fromkeys(
            axis.base for axis in axes if not axis.is_stages and _fill(axis) >= LEAST_FILL
        ):
            # Where an array keeps another axis innermost, its cells are still moved one at a time.
            if all(
                axis not in (other.base for other in order[:-1]) or order[-1].base == axis for order in fixed
            ):
                saved[axis] += cells - cells // axis.size * math.ceil(axis.size / _LANES)
    if not saved:
        return {}
    chosen = max(saved, key=lambda axis: (saved[axis], axis))
    arrays = (array for buffer in ("y", "p", "w", "drawn") for array in program.layouts[buffer])
    return {
        array: axis
        for array in arrays
        if array not in flat and not array.is_shared
        for axis in sorted(array.axes, key=lambda axis: axis == chosen)
        if axis.base == chosen
    }
