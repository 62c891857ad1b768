"""The ODE engine's controller: it chooses each step's length, makes the stops and stores the outputs.

It stops at every breakpoint, and at every change of a comparison on states, which `roots` finds.
The steps themselves are taken by `steppers`. Each lane has its own time and step, so a run's result does not depend
on the runs beside it.
"""

from typing import Any

from epiloom.runtime.engines import batches, ode_step, steppers
from epiloom.runtime.engines.abi import STEP_UNDERFLOW, Clock, EngineArgs
from epiloom.runtime.engines.batches import BREAKPOINT_TIME, OUTPUT_TIME, max_over_run, may_continue, run_hook
from epiloom.runtime.engines.solver_constants import HISTORY_NODES, PEAK_POINTS, PEAK_POINTS_IN_RUN
from epiloom.runtime.engines.stepper_state import stepper_state
from epiloom.runtime.native.jit import helper, kernel
from epiloom.runtime.native.lanes import any_of, fma, larger, smaller, splat, where
from epiloom.runtime.native.memory import call, integers, vectors

#: After this many steps, the progress so far says whether the run can finish within `args.steps`.
PROGRESS_CHECK_INTERVAL = 5000
_NODES = HISTORY_NODES["ode"]


@helper
def _has_peaks(args: Any) -> Any:
    """Return a mask that is true in every lane if the model uses `peak`."""
    return splat(float(integers(args.peaks)[0])) > 0.0


@helper
def _store_outputs(args: Any, clock: Any, t: Any, h: Any, until: Any) -> None:
    """Store the outputs that fall between `t` and `until`, by interpolating within the step of length `h`.

    The dense output must have been prepared. Where the model has peaks, it also looks for them at evenly spaced
    points, from the step's start to its end.
    """
    cursors = vectors(args.cursors)
    sample = where(_has_peaks(args) & (t <= until), t, 1e308)
    gap = larger(smaller(h / PEAK_POINTS, (args.end - args.start) / PEAK_POINTS_IN_RUN), args.time_tolerance)
    while any_of(smaller(cursors[OUTPUT_TIME], sample) <= until) and may_continue(args):
        time = smaller(cursors[OUTPUT_TIME], sample)
        due = time <= until
        elapsed = where(due, time - t, 0.0)
        interpolated = ode_step.interpolate_part(
            args, h, elapsed, stepper_state(args.steppers).reported_stretches
        )
        clock.t = t + elapsed
        earlier = clock.failed
        run_hook(args, clock, args.peaks, interpolated, args.trials, due)
        is_output = due & (cursors[OUTPUT_TIME] <= time)
        if any_of(is_output):
            steppers.refine_totals(args, clock, elapsed, is_output, interpolated)
            batches.store_output(args, clock, interpolated, is_output)
        sample = where(sample > time, sample, where(sample < until, smaller(sample + gap, until), 1e308))
        clock.failed = where(due, max_over_run(args, clock.failed), earlier)


@helper
def _keep_step(args: Any, clock: Any, t: Any, h: Any, end: Any, accepted: Any) -> None:
    """In the `accepted` lanes, add the step from `t` to `end` to the history, if the model has delays."""
    for point in range(1, len(_NODES) if args.remember != 0 else 0):
        if args.stopped == 0:
            elapsed = where(accepted, (end - t) * _NODES[point], 0.0)
            clock.t = end if point == len(_NODES) - 1 else t + elapsed
            batches.keep_history(args, clock, ode_step.interpolate(args, h, elapsed), point, accepted)


@helper
def _restart(args: Any, clock: Any, t: Any, stopping: Any) -> None:
    """In the lanes that stop at `t`, handle the stop and evaluate the derivative afresh, as it may have jumped."""
    batches.handle_stop(args, clock, t, stopping)
    continuing = stopping & (t < args.end - args.time_tolerance)
    if any_of(continuing):
        earlier = max_over_run(args, clock.failed)
        ode_step.differentiate(args, clock, args.y, args.derivatives, continuing)
        if args.stopped == 0:
            clock.failed = where(continuing, clock.failed, earlier)


@helper
def _integrate(args: Any, clock: Any) -> Any:
    """Integrate the loaded batch to the end time. Returns a vector that is not 0 in the lanes that failed."""
    cursors = vectors(args.cursors)
    t, proposed, failed = splat(args.start), splat(args.step), splat(0.0)
    active = stopping = failed == 0.0
    checkpoint, attempts, atol = t, 0, ode_step.scaled_atol(args)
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
        is_good, growth = steppers.attempt(args, clock, t, h, proposed, atol)
        if args.stopped:
            break
        accepted = active & is_good
        check_failed = active & (proposed < args.time_tolerance) & (max_over_run(args, clock.failed) != 0.0)
        proposed = where(accepted & reaches, larger(proposed, h * growth), smaller(h, proposed) * growth)

        clock.failed = 0.0
        if args.comparison_cells != 0:
            steppers.prepare_dense_output(args)
            clock.t, clock.dt = t, where(accepted, h, 0.0)
            call(args.locate, args, clock)
            is_cut = clock.dt <= h
            stop, reaches = where(is_cut, t + clock.dt, stop), reaches | is_cut
        stopping = accepted & reaches
        until = where(accepted, where(reaches, stop - 1.01 * args.time_tolerance, t + h), -1e308)
        if any_of((cursors[OUTPUT_TIME] <= until) | _has_peaks(args)) or args.remember != 0:
            steppers.prepare_dense_output(args)
            _store_outputs(args, clock, t, h, until)
            _keep_step(args, clock, t, h, where(reaches, stop, t + h), accepted)
        if args.comparison_cells != 0:
            end_state = ode_step.slot(args, ode_step.END_STATE)
            steppers.refine_totals(args, clock, clock.dt, clock.dt <= h, end_state)
        if args.stopped:
            break
        ode_step.accept(args, accepted)
        t = where(accepted, where(reaches, stop, t + h), t)
        if args.comparison_cells != 0 and any_of(clock.dt <= h):
            clock.t = t
            call(args.cross, args, clock)

        step_underflow = active & (proposed < 1e-3 * args.time_tolerance)
        attempts += 1
        if attempts % PROGRESS_CHECK_INTERVAL == 0:
            step_underflow = step_underflow | (
                active & ((t - checkpoint) * (args.steps / PROGRESS_CHECK_INTERVAL) < args.end - t)
            )
            checkpoint = t
        failed = where(step_underflow | check_failed, 1.0, failed + clock.failed)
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
        steppers.reset(args)
        batches.finish_batch(args, _integrate(args, clock))
