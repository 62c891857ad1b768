"""Runs the kernels of a compiled formula for many jobs, and calls several kernels in turn without Python between."""

from typing import Any

from epiloom.runtime.engines import formula_abi as abi
from epiloom.runtime.engines.abi import Clock
from epiloom.runtime.engines.formula_abi import FormulaArgs
from epiloom.runtime.native.jit import ADDRESS, kernel
from epiloom.runtime.native.lanes import lane
from epiloom.runtime.native.memory import call, doubles, integers


@kernel(FormulaArgs, Clock)
def evaluate(args: Any, clock: Any) -> None:
    """Evaluate a formula for each job, a batch at a time. Lanes past the last job repeat it.

    Outputs are added to their places, so that several cells may have one place.
    """
    first, args.any_failed = 0, 0
    while first < args.jobs:
        for index in range(integers(args.sources)[0]):
            source = integers(args.sources + 8 + 8 * abi.TRANSFER_WORDS * index)
            cells, places = integers(source[abi.ADDRESSES]), integers(source[abi.PLACES])
            for j in range(args.lanes):
                row = doubles(integers(source[abi.ROWS])[min(first + j, args.jobs - 1)])
                for i in range(source[abi.CELLS]):
                    doubles(cells[i])[j] = row[places[i]]
        clock.failed = 0.0
        for index in range(integers(args.kernels)[0]):
            call(integers(args.kernels)[1 + index], clock, args.y, args.p, args.w, args.row)
        for j in range(min(args.lanes, args.jobs - first)):
            for index in range(integers(args.targets)[0]):
                target = integers(args.targets + 8 + 8 * abi.TRANSFER_WORDS * index)
                cells, places = integers(target[abi.ADDRESSES]), integers(target[abi.PLACES])
                row = doubles(integers(target[abi.ROWS])[first + j])
                for i in range(target[abi.CLEARED]):
                    row[i] = 0.0
                for i in range(target[abi.CELLS]):
                    row[places[i]] += doubles(cells[i])[j]
            integers(args.failed_jobs)[first + j] = lane(clock.failed, j) != 0.0
            args.any_failed += integers(args.failed_jobs)[first + j]
        first += args.lanes


@kernel(ADDRESS)
def call_in_turn(table: int) -> None:
    """Make the calls of a table in order, until one leaves its stop word set.

    The table has the number of steps, a word that is left holding how many of them finished, and then the steps.
    """
    done = 0
    while done < integers(table)[0]:
        step = integers(table + 16 + 8 * abi.STEP_WORDS * done)
        integers(step[abi.RESET])[0] = 0
        first = abi.FIRST_ARGUMENT
        call(step[abi.KERNEL], step[first], step[first + 1], step[first + 2], step[first + 3])
        if integers(step[abi.STOP])[0] != 0:
            break
        done += 1
    integers(table)[1] = done
