"""The ODE engine: adaptive Runge-Kutta steps with dense output, stopping at every breakpoint.

Each lane has its own time and step, so a run's result does not depend on the runs beside it. The error is held
within tolerance in every cell, and not on average, so that a small state is not drowned by many quiet ones.

A cell far below `atol` may still matter: the infectious between two waves set when the next one comes. So the
absolute part of a cell's tolerance is never more than sqrt(rtol) times its size. That cannot be met where a cell is
filling from nothing, or at a jump in its inflow. And `atol`, being in people, is scaled down for a small population,
such as one written in shares of 1, except at such a jump.

People are read as zero wherever a trial state dips below it.
"""

from collections.abc import Sequence
from typing import Any

from numba.core import cgutils

from epiloom.runtime.engines import batches, solver_constants, tsit5
from epiloom.runtime.engines.abi import STEP_UNDERFLOW, Clock, EngineArgs
from epiloom.runtime.engines.batches import BREAKPOINT_TIME, OUTPUT_TIME, max_over_run, may_continue, run_hook
from epiloom.runtime.engines.solver_constants import FILLING_GROWTH, PEAK_POINTS, PEAK_POINTS_IN_RUN, TINY
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.elementary import exp, log
from epiloom.runtime.native.jit import helper, kernel
from epiloom.runtime.native.lanes import any_of, fma, larger, smaller, splat, sqrt, where
from epiloom.runtime.native.llvm_values import DOUBLE, Value, load, store
from epiloom.runtime.native.memory import integers, vectors
from epiloom.runtime.native.operations import operation

#: After this many steps, the progress so far says whether the run can finish within `args.steps`.
PROGRESS_CHECK_INTERVAL = 5000


def _weighted_sum(weights: Sequence[float], first: Value, spacing: Value) -> Value:
    """Emit the sum of weights[i] times the vector that is i * `spacing` bytes after the address `first`."""
    total = load(first, DOUBLE, WIDTH) * weights[0]
    for place, weight in enumerate(weights[1:], 1):
        total = fma(load(first + spacing * place, DOUBLE, WIDTH), weight, total)
    return total


# Each is a weighted sum of the stage derivatives of one vector of cells: the local error per unit of step, and
# the higher coefficients of the interpolating polynomial.
_error_estimate, _square, _cube, _fourth = (
    operation("int, int -> lanes")(
        lambda first, spacing, weights=weights: _weighted_sum(weights, first, spacing)
    )
    for weights in (tsit5.ERROR, *tsit5.DENSE)
)


@operation("int, real, int, int, int, int, int -> none")
def _trial_state(
    stage: Value, h: Value, y: Value, y_min: Value, derivatives: Value, spacing: Value, size: Value
) -> None:
    """Store the Runge-Kutta state at which derivative `stage + 2` is taken, after the seven derivatives.

    `h` is the step, and `size` the length of the state in vectors. Each stage has its own loop, with its weights as
    constants.
    """
    builder = h.builder
    for place, weights in enumerate(tsit5.STAGES):
        with builder.if_then((stage == place).llvm), cgutils.for_range(builder, size.llvm) as loop:
            at = h.wrap(loop.index) * (8 * WIDTH)
            state = fma(h, _weighted_sum(weights, derivatives + at, spacing), load(y + at, DOUBLE, WIDTH))
            store(derivatives + spacing * 7 + at, larger(state, load(y_min + at, DOUBLE, WIDTH)))


@helper
def _scaled_atol(args: Any) -> Any:
    """Return each run's `atol`, scaled down if its largest initial cell is below `ATOL_REFERENCE_SIZE`.

    The largest cell is used, and not the sum, because the rounding of a sum depends on the order of its terms.
    """
    largest = splat(1.0)
    for i in range(args.size):
        largest = larger(largest, vectors(args.y)[i])
    return args.atol * smaller(max_over_run(args, largest) / solver_constants.ATOL_REFERENCE_SIZE, 1.0)


@helper
def _error_ratio(args: Any, h: Any, atol: Any, is_short: Any) -> Any:
    """Return each run's largest error in a step of length `h`, as a multiple of that cell's tolerance.

    It is NaN if anything is not finite. Where the step `is_short`, the caller's unscaled `atol` applies.
    """
    y, spacing, derivatives, rtol = vectors(args.y), args.spacing, args.derivatives, args.rtol
    trial, worst, nan_carrier = vectors(derivatives + 7 * spacing), splat(0.0), splat(0.0)
    sqrt_rtol, atol = sqrt(rtol), where(is_short, args.atol, atol)
    for i in range(args.size):
        size = larger(abs(y[i]), abs(trial[i]))
        is_filling = is_short | (size > FILLING_GROWTH * abs(y[i]))
        tolerance = fma(size, rtol, where(is_filling, atol, smaller(fma(size, sqrt_rtol, TINY), atol)))
        error = abs(_error_estimate(derivatives + 8 * WIDTH * i, spacing)) / tolerance
        worst = larger(worst, error)
        nan_carrier = fma(error + tolerance, 0.0, nan_carrier)
    return max_over_run(args, h * worst + nan_carrier)


@helper
def _has_peaks(args: Any) -> Any:
    """Return a mask that is true in every lane if the model uses `peak`."""
    return splat(float(integers(args.peaks)[0])) > 0.0


@helper
def _store_dense_output(args: Any, clock: Any, t: Any, h: Any, until: Any) -> None:
    """Store the outputs that fall between `t` and `until`, by interpolating within the step of length `h`.

    The polynomial's coefficients overwrite derivatives 2 to 4. Where the model has peaks, it also looks for them at
    evenly spaced points, from the step's start to its end.
    """
    cursors, spacing, derivatives = vectors(args.cursors), args.spacing, args.derivatives
    y, y_min, first = vectors(args.y), vectors(args.y_min), vectors(derivatives)
    square, cube = vectors(derivatives + spacing), vectors(derivatives + 2 * spacing)
    fourth = vectors(derivatives + 3 * spacing)
    for i in range(args.size):
        at = derivatives + 8 * WIDTH * i
        square[i], cube[i], fourth[i] = _square(at, spacing), _cube(at, spacing), _fourth(at, spacing)
    interpolated = derivatives + 4 * spacing
    sample = where(_has_peaks(args) & (t <= until), t, 1e308)
    gap = larger(smaller(h / PEAK_POINTS, (args.end - args.start) / PEAK_POINTS_IN_RUN), args.time_tolerance)
    while any_of(smaller(cursors[OUTPUT_TIME], sample) <= until) and may_continue(args):
        time = smaller(cursors[OUTPUT_TIME], sample)
        due = time <= until
        elapsed = where(due, time - t, 0.0)
        fraction = where(due, elapsed / h, 0.0)
        for i in range(args.size):
            derivative = fma(fma(fma(fourth[i], fraction, cube[i]), fraction, square[i]), fraction, first[i])
            vectors(interpolated)[i] = larger(fma(elapsed, derivative, y[i]), y_min[i])
        clock.t = t + elapsed
        earlier = clock.failed
        run_hook(args, clock, args.peaks, interpolated, args.trials, due)
        is_output = due & (cursors[OUTPUT_TIME] <= time)
        if any_of(is_output):
            batches.store_output(args, clock, interpolated, is_output)
        sample = where(sample > time, sample, where(sample < until, smaller(sample + gap, until), 1e308))
        clock.failed = where(due, max_over_run(args, clock.failed), earlier)


@helper
def _restart(args: Any, clock: Any, t: Any, stopping: Any) -> None:
    """In the lanes that stop at `t`, handle the stop and evaluate the derivative afresh, as it may have jumped."""
    batches.handle_stop(args, clock, t, stopping)
    continuing = stopping & (t < args.end - args.time_tolerance)
    if any_of(continuing):
        earlier = max_over_run(args, clock.failed)
        run_hook(args, clock, args.advance, args.y, args.derivatives, continuing)
        if args.stopped == 0:
            clock.failed = where(continuing, clock.failed, earlier)


@helper
def _integrate(args: Any, clock: Any) -> Any:
    """Integrate the loaded batch to the end time. Returns a vector that is not 0 in the lanes that failed."""
    cursors, derivatives, spacing = vectors(args.cursors), args.derivatives, args.spacing
    y, trial = vectors(args.y), derivatives + 7 * spacing
    t, proposed, failed = splat(args.start), splat(args.step), splat(0.0)
    active = stopping = failed == 0.0
    checkpoint, attempts, atol = t, 0, _scaled_atol(args)
    while may_continue(args):
        if any_of(stopping):
            _restart(args, clock, t, stopping)
            failed = where(stopping, failed + max_over_run(args, clock.failed), failed)
        active = active & (t < args.end - args.time_tolerance) & (failed == 0.0)
        if not any_of(active) or args.stopped:
            break

        stop = smaller(cursors[BREAKPOINT_TIME], args.end)
        proposed = smaller(proposed, args.max_step)
        reaches = fma(proposed, 1.01, t + args.time_tolerance) >= stop
        h = where(active, where(reaches, stop - t, proposed), 0.0)
        # A failed check in a trial state only shortens the step, until the step is too short to be the cause.
        at_min_step = active & (proposed < args.time_tolerance)
        clock.failed = 0.0
        for stage in range(6):
            if args.stopped == 0:
                _trial_state(stage, h, args.y, args.y_min, derivatives, spacing, args.size)
                clock.t = fma(h, tsit5.NODES[stage], t)
                run_hook(args, clock, args.advance, trial, derivatives + (stage + 1) * spacing, at_min_step)
        if args.stopped:
            break
        check_failed = max_over_run(args, clock.failed) != 0.0
        error = _error_ratio(args, h, atol, proposed < solver_constants.SHORT_STEP * args.step)
        accepted = active & (error <= 1.0) & ~check_failed
        growth = where(check_failed, 0.2, smaller(larger(0.9 * exp(-0.2 * log(error + 1e-10)), 0.2), 10.0))
        proposed = where(accepted & reaches, larger(proposed, h * growth), smaller(h, proposed) * growth)

        stopping = accepted & reaches
        until = where(accepted, where(reaches, stop - 1.01 * args.time_tolerance, t + h), -1e308)
        clock.failed = 0.0
        if any_of((cursors[OUTPUT_TIME] <= until) | _has_peaks(args)):
            _store_dense_output(args, clock, t, h, until)
        if args.stopped:
            break
        for i in range(args.size):
            y[i] = where(accepted, vectors(trial)[i], y[i])
            vectors(derivatives)[i] = where(
                accepted, vectors(derivatives + 6 * spacing)[i], vectors(derivatives)[i]
            )
        t = where(accepted, where(reaches, stop, t + h), t)

        step_underflow = active & (proposed < 1e-3 * args.time_tolerance)
        attempts += 1
        if attempts % PROGRESS_CHECK_INTERVAL == 0:
            step_underflow = step_underflow | (
                active & ((t - checkpoint) * (args.steps / PROGRESS_CHECK_INTERVAL) < args.end - t)
            )
            checkpoint = t
        failed = where(step_underflow | (at_min_step & check_failed), 1.0, failed + clock.failed)
        clock.failed = 0.0
        if args.failed_jobs == 0 and any_of(step_underflow):
            clock.t = t
            clock.failed = failed
            args.stopped = STEP_UNDERFLOW
            args.stopped_state = args.y
    return failed


@kernel(EngineArgs, Clock)
def run(args: Any, clock: Any) -> None:
    """Integrate the jobs from `args.first` up to `args.last`, a batch at a time."""
    while args.first < args.last and may_continue(args):
        batches.load_batch(args, clock)
        # The spare rows of dwell-time chains are never set, and must not keep a NaN from a run that failed.
        for derivative in range(7):
            for i in range(args.size):
                vectors(args.derivatives + derivative * args.spacing)[i] = 0.0
        batches.finish_batch(args, _integrate(args, clock))
