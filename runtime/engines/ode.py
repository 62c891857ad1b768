"""The ODE engine: adaptive Runge-Kutta steps with dense output, stopping at every break.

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

from epiloom.runtime.engines import tsit5
from epiloom.runtime.engines.abi import STIFF, Clock, EngineArgs
from epiloom.runtime.engines.batches import (
    BREAK_TIME,
    ROW_TIME,
    alike,
    finish_batch,
    goes_on,
    load_batch,
    pause,
    run_hook,
    store_row,
)
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.elementary import exp, log
from epiloom.runtime.native.jit import helper, kernel
from epiloom.runtime.native.lanes import any_of, fma, larger, smaller, splat, sqrt, where
from epiloom.runtime.native.llvm_values import DOUBLE, Value, load, store
from epiloom.runtime.native.memory import integers, vectors
from epiloom.runtime.native.operations import operation

NODES, FILLING, SHORT, NOTHING = tsit5.NODES, tsit5.FILLING, tsit5.SHORT, tsit5.NOTHING
CROWD, PEAK_POINTS, PEAK_POINTS_IN_RUN = tsit5.CROWD, tsit5.PEAK_POINTS, tsit5.PEAK_POINTS_IN_RUN
#: After this many steps, the pace so far says whether the run can finish within `plan.steps`.
PATIENCE = 5000


def _weighted_sum(weights: Sequence[float], first: Value, spacing: Value) -> Value:
    total = load(first, DOUBLE, WIDTH) * weights[0]
    for place, weight in enumerate(weights[1:], 1):
        total = fma(load(first + spacing * place, DOUBLE, WIDTH), weight, total)
    return total


_error, _square, _cube, _fourth = (
    operation("int, int -> lanes")(
        lambda first, spacing, weights=weights: _weighted_sum(weights, first, spacing)
    )
    for weights in (tsit5.ERROR, *tsit5.DENSE)
)


@operation("int, real, int, int, int, int, int -> none")
def _trial_state(
    stage: Value, h: Value, y: Value, floor: Value, slopes: Value, spacing: Value, size: Value
) -> None:
    """The state at which slope `stage + 2` is taken. Each stage has its own loop, with its weights as constants."""
    builder = h.builder
    for place, weights in enumerate(tsit5.STAGES):
        with builder.if_then((stage == place).llvm), cgutils.for_range(builder, size.llvm) as loop:
            at = h.wrap(loop.index) * (8 * WIDTH)
            state = fma(h, _weighted_sum(weights, slopes + at, spacing), load(y + at, DOUBLE, WIDTH))
            store(slopes + spacing * 7 + at, larger(state, load(floor + at, DOUBLE, WIDTH)))


@helper
def _scaled_atol(plan: Any) -> Any:
    """By the largest cell at the start, which unlike a sum has the same bits in any order."""
    largest = splat(1.0)
    for i in range(plan.size):
        largest = larger(largest, vectors(plan.y)[i])
    return plan.atol * smaller(alike(plan, largest) / CROWD, 1.0)


@helper
def _error_ratio(plan: Any, h: Any, atol: Any, is_short: Any) -> Any:
    """The step's largest error as a multiple of its tolerance; NaN if anything is not finite."""
    y, spacing, slopes, rtol = vectors(plan.y), plan.spacing, plan.slopes, plan.rtol
    trial, worst, taint = vectors(slopes + 7 * spacing), splat(0.0), splat(0.0)
    coarse, atol = sqrt(rtol), where(is_short, plan.atol, atol)
    for i in range(plan.size):
        size = larger(abs(y[i]), abs(trial[i]))
        is_filling = is_short | (size > FILLING * abs(y[i]))
        tolerance = fma(size, rtol, where(is_filling, atol, smaller(fma(size, coarse, NOTHING), atol)))
        error = abs(_error(slopes + 8 * WIDTH * i, spacing)) / tolerance
        worst = larger(worst, error)
        taint = fma(error + tolerance, 0.0, taint)
    return alike(plan, h * worst + taint)


@helper
def _has_peaks(plan: Any) -> Any:
    return splat(float(integers(plan.peaks)[0])) > 0.0


@helper
def _rows_within(plan: Any, clock: Any, t: Any, h: Any, until: Any) -> None:
    """Stores the rows up to `until` from the step's polynomial, whose terms take the place of slopes 2 to 4.

    Where the model has peaks, it also looks for them at evenly spaced points, from the step's start to its end.
    """
    cursors, spacing, slopes = vectors(plan.cursors), plan.spacing, plan.slopes
    y, floor, first = vectors(plan.y), vectors(plan.floor), vectors(slopes)
    square, cube, fourth = (
        vectors(slopes + spacing),
        vectors(slopes + 2 * spacing),
        vectors(slopes + 3 * spacing),
    )
    for i in range(plan.size):
        at = slopes + 8 * WIDTH * i
        square[i], cube[i], fourth[i] = _square(at, spacing), _cube(at, spacing), _fourth(at, spacing)
    between = slopes + 4 * spacing
    sample = where(_has_peaks(plan) & (t <= until), t, 1e308)
    gap = larger(smaller(h / PEAK_POINTS, (plan.end - plan.start) / PEAK_POINTS_IN_RUN), plan.slack)
    while any_of(smaller(cursors[ROW_TIME], sample) <= until) and goes_on(plan):
        time = smaller(cursors[ROW_TIME], sample)
        due = time <= until
        gone = where(due, time - t, 0.0)
        part = where(due, gone / h, 0.0)
        for i in range(plan.size):
            slope = fma(fma(fma(fourth[i], part, cube[i]), part, square[i]), part, first[i])
            vectors(between)[i] = larger(fma(gone, slope, y[i]), floor[i])
        clock.t = t + gone
        earlier = clock.fault
        run_hook(plan, clock, plan.peaks, between, plan.trials, due)
        is_row = due & (cursors[ROW_TIME] <= time)
        if any_of(is_row):
            store_row(plan, clock, between, is_row)
        sample = where(sample > time, sample, where(sample < until, smaller(sample + gap, until), 1e308))
        clock.fault = where(due, alike(plan, clock.fault), earlier)


@helper
def _restart(plan: Any, clock: Any, t: Any, stopping: Any) -> None:
    """After a break the slope must be taken afresh."""
    pause(plan, clock, t, stopping)
    going_on = stopping & (t < plan.end - plan.slack)
    if any_of(going_on):
        earlier = alike(plan, clock.fault)
        run_hook(plan, clock, plan.advance, plan.y, plan.slopes, going_on)
        if plan.stopped == 0:
            clock.fault = where(going_on, clock.fault, earlier)


@helper
def _integrate(plan: Any, clock: Any) -> Any:
    """Gives the lanes that met a fault."""
    cursors, slopes, spacing = vectors(plan.cursors), plan.slopes, plan.spacing
    y, trial = vectors(plan.y), slopes + 7 * spacing
    t, proposed, faults = splat(plan.start), splat(plan.step), splat(0.0)
    active = stopping = faults == 0.0
    checkpoint, attempts, atol = t, 0, _scaled_atol(plan)
    while goes_on(plan):
        if any_of(stopping):
            _restart(plan, clock, t, stopping)
            faults = where(stopping, faults + alike(plan, clock.fault), faults)
        active = active & (t < plan.end - plan.slack) & (faults == 0.0)
        if not any_of(active) or plan.stopped:
            break

        stop = smaller(cursors[BREAK_TIME], plan.end)
        proposed = smaller(proposed, plan.longest_step)
        reaches = fma(proposed, 1.01, t + plan.slack) >= stop
        h = where(active, where(reaches, stop - t, proposed), 0.0)
        # A fault in a trial state only shortens the step, until the step is too short to be the cause.
        cornered = active & (proposed < plan.slack)
        clock.fault = 0.0
        for stage in range(6):
            if plan.stopped == 0:
                _trial_state(stage, h, plan.y, plan.floor, slopes, spacing, plan.size)
                clock.t = fma(h, NODES[stage], t)
                run_hook(plan, clock, plan.advance, trial, slopes + (stage + 1) * spacing, cornered)
        if plan.stopped:
            break
        faulted = alike(plan, clock.fault) != 0.0
        error = _error_ratio(plan, h, atol, proposed < SHORT * plan.step)
        accepted = active & (error <= 1.0) & ~faulted
        growth = where(faulted, 0.2, smaller(larger(0.9 * exp(-0.2 * log(error + 1e-10)), 0.2), 10.0))
        proposed = where(accepted & reaches, larger(proposed, h * growth), smaller(h, proposed) * growth)

        stopping = accepted & reaches
        until = where(accepted, where(reaches, stop - 1.01 * plan.slack, t + h), -1e308)
        clock.fault = 0.0
        if any_of((cursors[ROW_TIME] <= until) | _has_peaks(plan)):
            _rows_within(plan, clock, t, h, until)
        if plan.stopped:
            break
        for i in range(plan.size):
            y[i] = where(accepted, vectors(trial)[i], y[i])
            vectors(slopes)[i] = where(accepted, vectors(slopes + 6 * spacing)[i], vectors(slopes)[i])
        t = where(accepted, where(reaches, stop, t + h), t)

        hopeless = active & (proposed < 1e-3 * plan.slack)
        attempts += 1
        if attempts % PATIENCE == 0:
            hopeless = hopeless | (active & ((t - checkpoint) * (plan.steps / PATIENCE) < plan.end - t))
            checkpoint = t
        faults = where(hopeless | (cornered & faulted), 1.0, faults + clock.fault)
        clock.fault = 0.0
        if plan.faulty == 0 and any_of(hopeless):
            clock.t = t
            clock.fault = faults
            plan.stopped = STIFF
            plan.stopped_state = plan.y
    return faults


@kernel(EngineArgs, Clock)
def run(plan: Any, clock: Any) -> None:
    while plan.first < plan.last and goes_on(plan):
        load_batch(plan, clock)
        # The spare rows of stays are never set, and must not keep a NaN from a run that failed.
        for slope in range(7):
            for i in range(plan.size):
                vectors(plan.slopes + slope * plan.spacing)[i] = 0.0
        finish_batch(plan, _integrate(plan, clock))
