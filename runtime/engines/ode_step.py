"""One step of the ODE engine, as every stepper leaves it: its result, its error and its dense output.

The step is held in slots, each a copy of the state, which start at `args.derivatives`. Within a step of length `h`
from the state `y`, the state after the time `elapsed`, with `x = elapsed / h`, is

    y + elapsed * (LINEAR + x * (SQUARE + x * (CUBE + x * FOURTH)))

The error is held within tolerance in every cell, and not on average, so that a small state is not drowned by many
quiet ones.

A cell far below `atol` may still matter: the infectious between two waves set when the next one comes. So the
absolute part of a cell's tolerance is never more than sqrt(rtol) times its size. That cannot be met where a cell is
filling from nothing, or at a jump in its inflow. And `atol`, being in people, is scaled down for a small population,
such as one written in shares of 1, except at such a jump.

People are read as zero wherever a trial state dips below it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import cgutils

from epiloom.runtime.engines import solver_constants
from epiloom.runtime.engines.batches import max_over_run, run_hook
from epiloom.runtime.engines.solver_constants import FILLING_GROWTH, TINY
from epiloom.runtime.engines.stepper_state import stepper_state
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.jit import helper
from epiloom.runtime.native.lanes import any_of, fma, larger, smaller, splat, where
from epiloom.runtime.native.llvm_values import DOUBLE, WORD, Value, load, store
from epiloom.runtime.native.memory import call, vectors
from epiloom.runtime.native.operations import operation

# The slots: the derivative at the step's start, the four coefficients of its dense output, an interpolated state,
# and the derivative and the state at its end. Until the dense output is prepared, slots 1 to 5 are the stepper's.
START_DERIVATIVE, LINEAR, SQUARE, CUBE, FOURTH, INTERPOLATED, END_DERIVATIVE, END_STATE = range(8)


# Every first run compiles the loops over the state, so they are operations, which cost far less to compile.
@contextmanager
def each_vector(size: Value) -> Iterator[Value]:
    """Emit a loop over the `size` vectors of a state, and yield the offset of each in bytes."""
    with cgutils.for_range(size.builder, size.llvm) as loop:
        yield size.wrap(loop.index) * (8 * WIDTH)


@contextmanager
def each_in_stretches(table: Value) -> Iterator[tuple[Value, Value, Value]]:
    """Emit a loop over the vectors in a table of `StepperState`. It yields their offset, `y_min` and `is_total`."""
    builder, vector = table.builder, 8 * WIDTH
    with cgutils.for_range(builder, load(table, WORD, 1).llvm) as loop:
        row = table + vector + table.wrap(loop.index) * (3 * vector)
        y_min, is_total = vector_at(row), vector_at(row + vector)
        start, end = (load(row + 2 * vector + 8 * word, WORD, 1).llvm for word in range(2))
        with cgutils.for_range_slice(builder, start, end, WORD(vector)) as (at, _):
            yield table.wrap(at), y_min, is_total


def vector_at(address: Value) -> Value:
    """Emit the load of the vector at an address."""
    return load(address, DOUBLE, WIDTH)


@helper
def slot(args: Any, index: int) -> int:
    """Return the address of a slot."""
    return args.derivatives + index * args.spacing


@helper
def differentiate(args: Any, clock: Any, state: int, out: int, must_hold: Any) -> None:
    """Store at `out` the derivative of `state` at the time `clock.t`.

    A failed check sets `clock.failed`. In the lanes where the checks `must_hold`, it also stops the engine.
    """
    if args.comparison_cells == 0:
        run_hook(args, clock, args.advance, state, out, must_hold)
    else:
        clock.is_testing = where(must_hold, 1.0, 0.0)
        call(args.differentiate, args, clock, state, out)


@helper
def scaled_atol(args: Any) -> Any:
    """Return each run's `atol`, scaled down if its largest initial cell is below `ATOL_REFERENCE_SIZE`.

    The largest cell is used, and not the sum, because the rounding of a sum depends on the order of its terms.
    """
    largest = splat(1.0)
    for i in range(args.size):
        largest = larger(largest, vectors(args.y)[i])
    return args.atol * smaller(max_over_run(args, largest) / solver_constants.ATOL_REFERENCE_SIZE, 1.0)


@operation("real, real, real, real, real, mask -> real")
def tolerance(before: Any, after: Any, rtol: Any, sqrt_rtol: Any, atol: Any, is_short: Any) -> Any:
    """Return the error allowed in a cell that a step takes from `before` to `after`."""
    size = larger(abs(before), abs(after))
    is_filling = is_short | (size > FILLING_GROWTH * abs(before))
    return fma(size, rtol, where(is_filling, atol, smaller(fma(size, sqrt_rtol, TINY), atol)))


@operation("real, real, int, int, int, int -> none")
def _evaluate_polynomial(
    x: Value, elapsed: Value, y: Value, slots: Value, spacing: Value, stretches: Value
) -> None:
    """Store the dense output at the fraction `x` of the step in the slot `INTERPOLATED`."""
    with each_in_stretches(stretches) as (at, y_min, _):
        slope = vector_at(slots + spacing * FOURTH + at)
        for coefficient in (CUBE, SQUARE, LINEAR):
            slope = fma(slope, x, vector_at(slots + spacing * coefficient + at))
        state = fma(elapsed, slope, vector_at(y + at))
        store(slots + spacing * INTERPOLATED + at, larger(state, y_min))


@helper
def interpolate(args: Any, h: Any, elapsed: Any) -> int:
    """Return the address of the state at the time `elapsed` into the step of length `h`.

    The dense output must have been prepared. The state is valid until the next call.
    """
    return interpolate_part(args, h, elapsed, stepper_state(args.steppers).all_stretches)


@helper
def interpolate_part(args: Any, h: Any, elapsed: Any, stretches: int) -> int:
    """Return the same as `interpolate`, but with only the cells in this table of `StepperState` brought up to date."""
    x = where(elapsed != 0.0, elapsed / h, 0.0)
    _evaluate_polynomial(x, elapsed, args.y, args.derivatives, args.spacing, stretches)
    return args.derivatives + INTERPOLATED * args.spacing


@operation("mask, int, int, int, int -> none")
def _copy_end(accepted: Value, y: Value, slots: Value, spacing: Value, size: Value) -> None:
    """In the `accepted` lanes, copy the state and the derivative at the step's end to those at its start."""
    with each_vector(size) as at:
        for start, end in ((y, END_STATE), (slots, END_DERIVATIVE)):
            store(start + at, where(accepted, vector_at(slots + spacing * end + at), vector_at(start + at)))


@helper
def accept(args: Any, accepted: Any) -> None:
    """In the `accepted` lanes, make the end of the step the present state, and its derivative the first."""
    _copy_end(accepted, args.y, args.derivatives, args.spacing, args.size * any_of(accepted))
