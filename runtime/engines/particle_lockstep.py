"""Loads and advances a wide batch of a filter's particles, in fixed steps.

A step of a small model is one chain of short draws, for which the processor mostly waits. All particles share their
time and their inputs, so four vectors of them can take each step together. The results are those of
`particle_batches`, bit for bit. It has no switches and no history, and it does not stop when a check fails.
"""

from typing import Any

from epiloom.runtime.engines.abi import EngineArgs
from epiloom.runtime.engines.filter_abi import (
    END_ROW,
    FIRST_ROW,
    STEP,
    STOP_WORDS,
    WIDE,
    FilterArgs,
    WideClock,
)
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.jit import helper, kernel
from epiloom.runtime.native.lanes import lane
from epiloom.runtime.native.memory import call, doubles, integers, vectors


@helper
def _fill(address: int, value: float) -> None:
    """Set every lane of the cell at an address."""
    for part in range(WIDE // WIDTH):
        vectors(address)[part] = value


@helper
def _call_hook(args: Any, clock: Any, hook: int, out: int) -> None:
    """Call each kernel of a hook, with `out` as the block that it writes."""
    for i in range(integers(hook)[0]):
        call(integers(hook)[1 + i], clock, args.y, args.p, args.w, out, args.probabilities, args.drawn)


@helper
def _count_up_to(times: int, count: int, time: float) -> int:
    """Return how many of `count` sorted times are at or before `time`."""
    low, high = 0, count
    while low < high:
        middle = (low + high) >> 1
        if doubles(times)[middle] <= time:
            low = middle + 1
        else:
            high = middle
    return low


@helper
def _cross_breakpoint(args: Any, clock: Any, t_plus: float) -> None:
    """Move `t_plus` past a breakpoint, update the inputs and apply the timed events."""
    clock.previous_t_plus, clock.t_plus = clock.t_plus, t_plus
    for s in range(args.series_count):
        # Five words: the knots, their number, the values, the cells at each knot, and where they go.
        series = integers(args.series + 40 * s)
        values = doubles(series[2] + 8 * series[3] * _count_up_to(series[0], series[1], t_plus))
        for cell in range(series[3]):
            _fill(series[4] + 8 * WIDE * cell, values[cell])
    _call_hook(args, clock, args.on_breakpoint, args.trials)
    _call_hook(args, clock, args.on_event, args.trials)


@kernel(FilterArgs, EngineArgs, WideClock)
def load(cloud: Any, args: Any, clock: Any) -> None:
    """Put the job's inputs and starting state in every lane."""
    for i in range(args.varying_count):
        _fill(integers(args.targets)[i], doubles(args.varying)[cloud.job * args.varying_count + i])
    for i in range(args.size):
        vectors(args.y)[i] = vectors(args.y_start)[i]
    for i in range(args.w_size):
        vectors(args.w)[i] = 0.0
    clock.t_plus = args.start - args.time_tolerance


@kernel(FilterArgs, EngineArgs, WideClock)
def propagate(cloud: Any, args: Any, clock: Any) -> None:
    """Advance the batch from the stop before to the present one."""
    start, dt, tolerance = lane(args.start, 0), lane(args.step, 0), lane(args.time_tolerance, 0)
    breakpoints = args.breakpoints + 8 * cloud.job * args.breakpoint_stride
    following = _count_up_to(breakpoints, cloud.breakpoint_count, lane(clock.t_plus, 0))
    first, clock.failed = 0, 0.0
    if cloud.stop > 0:
        earlier = integers(cloud.stops + 8 * STOP_WORDS * (cloud.stop - 1))
        first, t = earlier[STEP] + 1, start + earlier[STEP] * dt
        clock.step, clock.t = earlier[STEP], t
        clock.at_breakpoint = 1.0 if lane(clock.t_plus, 0) > t else 0.0
        if cloud.redraws != 0 and earlier[END_ROW] > earlier[FIRST_ROW]:
            clock.previous_t_plus = min(lane(clock.t_plus, 0), t - (dt - tolerance))
            _call_hook(args, clock, args.on_breakpoint, args.trials)
    for step in range(first, integers(cloud.stops + 8 * STOP_WORDS * cloud.stop)[STEP] + 1):
        if step > 0:
            _call_hook(args, clock, args.advance, args.trials)
        t = start + step * dt
        is_due = step == 0 or doubles(breakpoints)[following] <= t + tolerance
        clock.step, clock.t, clock.at_breakpoint = step, t, 1.0 if is_due else 0.0
        while doubles(breakpoints)[following] <= t + tolerance:
            following += 1
        if is_due:
            _cross_breakpoint(args, clock, t + tolerance)
        _call_hook(args, clock, args.peaks, args.trials)
        if integers(args.cancel)[0] != 0:
            return
    _call_hook(args, clock, args.report, args.row)
