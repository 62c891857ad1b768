"""What every engine does with a batch of runs: load it, call the kernels, cross breakpoints and store outputs.

Each SIMD lane holds one run. With one lane, a vector holds neighbouring cells of the one run, and all lanes of the
clock are equal. `args` is an `abi.EngineArgs`, and `clock` an `abi.Clock`.
"""

from typing import Any

from numba.core import types
from numba.core.typing.templates import signature

from epiloom.runtime.engines.abi import COMPARISON_VECTORS, NEW_BATCH, OUT_OF_PATIENCE
from epiloom.runtime.native.buffers import first_cell
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.jit import helper
from epiloom.runtime.native.lanes import any_of, highest, lane, mask_bits, splat, where
from epiloom.runtime.native.memory import call, doubles, integers, transpose_out, vectors
from epiloom.runtime.native.operations import Builtin

# The vectors of `args.cursors`. For each lane: the addresses of its next breakpoint and of its next output time,
# those two times, where its next row of results goes, and scratch space.
NEXT_BREAKPOINT, NEXT_OUTPUT, BREAKPOINT_TIME, OUTPUT_TIME, RESULT, SCRATCH = range(6)


@helper
def max_over_run(args: Any, value: Any) -> Any:
    """Return the maximum of `value` within each run.

    With a single run, the lanes hold different cells, so it reduces across them and broadcasts. In a batch each lane
    is one run, and `value` is returned unchanged.
    """
    return splat(highest(value)) if args.lanes == 1 else value


@helper
def read_cell(args: Any, address: int) -> Any:
    """Return each run's value of the one cell at an address in a kernel's block."""
    return splat(doubles(address)[0]) if args.lanes == 1 else vectors(address)[0]


@helper
def write_cell(args: Any, address: int, value: Any) -> None:
    """Set each run's value of the one cell at an address in a kernel's block."""
    if args.lanes == 1:
        doubles(address)[0] = lane(value, 0)
    else:
        vectors(address)[0] = value


@helper
def load_batch(args: Any, clock: Any) -> None:
    """Set up the inputs, initial state, cursors, random keys and clock of the batch that starts at `args.first`.

    Lanes past the last job repeat it. The start counts as a breakpoint. The scratch cursor is left holding the runs'
    keys. It does nothing if `args.is_loaded`.
    """
    if args.is_loaded != 0:
        return
    words, times, lanes = integers(args.cursors), doubles(args.cursors), args.lanes
    for j in range(WIDTH):
        job = min(args.first + j % lanes, args.last - 1)
        words[NEXT_BREAKPOINT * WIDTH + j] = args.breakpoints + 8 * job * args.breakpoint_stride
        words[NEXT_OUTPUT * WIDTH + j] = args.output_times
        times[OUTPUT_TIME * WIDTH + j] = doubles(args.output_times)[0]
        words[RESULT * WIDTH + j] = integers(args.results)[job]
        words[SCRATCH * WIDTH + j] = integers(args.run_keys)[job]
        if j < lanes:
            for i in range(args.varying_count):
                doubles(integers(args.targets)[i])[j] = doubles(args.varying)[job * args.varying_count + i]
    for i in range(args.size):
        vectors(args.y)[i] = vectors(args.y_start)[i]
    for i in range(args.w_size):
        vectors(args.w)[i] = 0.0
    for i in range(args.comparison_cells * COMPARISON_VECTORS):
        vectors(args.comparison_records)[i] = 0.0
    if args.remember != 0:
        call(args.remember, clock.history, args, clock, NEW_BATCH, 0)
    if args.draw_cells:
        run_keys = args.cursors + 8 * WIDTH * SCRATCH
        call(args.fill_keys, args.draw_cells, args.cell_keys, run_keys, lanes, clock.keys)
    vectors(args.cursors)[BREAKPOINT_TIME] = args.start
    clock.t = args.start
    clock.t_plus = args.start - args.time_tolerance
    clock.failed = 0.0


def _lower_first_failed(context: Any, builder: Any, call: Any, values: Any) -> Any:
    """Emit the load of the first lane of `clock.failed`."""
    return first_cell(builder, call.args[0].layout, values[0], "failed").load(1).llvm


_first_failed = Builtin(
    lambda clock: None, lambda kinds: signature(types.float64, *kinds), _lower_first_failed
)


@helper
def _has_failed(args: Any, clock: Any, active: Any) -> bool:
    """Return whether a check has failed in an `active` lane."""
    # A single run's kernel has just stored the first lane, and a load of the whole vector would wait long for that.
    if args.lanes == 1 and _first_failed(clock) == 0.0:
        return False
    return any_of((clock.failed != 0.0) & active)


@helper
def run_hook(args: Any, clock: Any, hook: int, y: int, out: int, active: Any) -> None:
    """Call each kernel of a hook on the state `y`, with `out` as the block that it writes.

    Unless failures are tolerated, a failed check in an `active` lane stops the engine at once, so that Python finds
    the state that caused it.
    """
    functions = integers(hook)
    for i in range(functions[0]):
        if args.stopped == 0:
            call(functions[1 + i], clock, y, args.p, args.w, out, args.probabilities, args.drawn)
            if args.failed_jobs == 0 and _has_failed(args, clock, active):
                clock.failed = where(active, clock.failed, 0.0)
                args.stopped = functions[1 + i]
                args.stopped_state = y


@helper
def settle(args: Any, clock: Any, lanes: Any) -> None:
    """In these lanes, update the switches and make the moves that a `when` triggers, if the model has any."""
    if args.settle != 0 and args.stopped == 0:
        clock.is_testing = where(lanes, 1.0, 0.0)
        call(args.settle, args, clock)


@helper
def keep_history(args: Any, clock: Any, y: int, point: int, lanes: Any) -> None:
    """In these lanes, keep what the delays will need of the state `y`, as a point of the step. Point 0 is a stop."""
    if args.remember != 0:
        earlier = clock.failed
        run_hook(args, clock, args.history, y, args.trials, lanes)
        if args.stopped == 0:
            clock.failed = where(lanes, clock.failed, earlier)
            call(args.remember, clock.history, args, clock, point, mask_bits(lanes))


@helper
def read_series(args: Any, j: int, time: float) -> None:
    """Copy the value that each time series has at `time` into lane j of the work block."""
    for s in range(args.series_count):
        # Five words: the knots, their number, the values, the cells at each knot, and where they go.
        series = integers(args.series + 40 * s)
        low, high = 0, series[1]
        while low < high:
            middle = (low + high) >> 1
            if doubles(series[0])[middle] <= time:
                low = middle + 1
            else:
                high = middle
        for cell in range(series[3]):
            doubles(series[4])[cell * args.lanes + j] = doubles(series[2])[low * series[3] + cell]


@helper
def cross_breakpoint(args: Any, clock: Any, due: Any) -> None:
    """In the `due` lanes, move `t_plus` past the breakpoint, update the inputs and apply the timed events.

    In the other lanes `t_plus` equals `previous_t_plus`, so no value changes and no event falls due.
    """
    clock.previous_t_plus = clock.t_plus
    clock.t_plus = where(due, clock.t + args.time_tolerance, clock.t_plus)
    words = integers(args.cursors)
    for j in range(WIDTH):
        t_plus = lane(clock.t_plus, j)
        while doubles(words[NEXT_BREAKPOINT * WIDTH + j])[0] <= t_plus:
            words[NEXT_BREAKPOINT * WIDTH + j] += 8
        doubles(args.cursors)[BREAKPOINT_TIME * WIDTH + j] = doubles(words[NEXT_BREAKPOINT * WIDTH + j])[0]
        if j < args.lanes:
            read_series(args, j, t_plus)
    run_hook(args, clock, args.on_breakpoint, args.y, args.trials, due)
    if integers(args.on_event)[0] != 0:
        # A scheduled move may read a switch.
        settle(args, clock, due)
    run_hook(args, clock, args.on_event, args.y, args.trials, due)


@helper
def store_output(args: Any, clock: Any, y: int, due: Any) -> None:
    """In the `due` lanes, append the outputs of the state `y` to the results, and go on to the next output time.

    Outputs are written in whole vectors, so a write may run a little past the end of its row. The next row
    overwrites the surplus, and there is padding after the last.
    """
    run_hook(args, clock, args.report, y, args.row, due)
    words, bits, cells = integers(args.cursors), mask_bits(due), args.row_cells
    for j in range(WIDTH):
        words[SCRATCH * WIDTH + j] = args.discard
        if bits >> j & 1:
            words[SCRATCH * WIDTH + j] = words[RESULT * WIDTH + j]
            words[RESULT * WIDTH + j] += 8 * cells
            words[NEXT_OUTPUT * WIDTH + j] += 8
            doubles(args.cursors)[OUTPUT_TIME * WIDTH + j] = doubles(words[NEXT_OUTPUT * WIDTH + j])[0]
    for tile in range((cells + WIDTH - 1) // WIDTH):
        if args.lanes == 1:
            vectors(words[SCRATCH * WIDTH])[tile] = vectors(args.row)[tile]
        else:
            transpose_out(
                args.row + 8 * WIDTH * WIDTH * tile, args.cursors + 8 * WIDTH * SCRATCH, 8 * WIDTH * tile
            )


@helper
def handle_stop(args: Any, clock: Any, t: Any, stopping: Any) -> None:
    """In the lanes that stop at `t`, cross any breakpoint, test the conditions, update the peaks and store outputs."""
    cursors = vectors(args.cursors)
    due = stopping & (cursors[BREAKPOINT_TIME] <= t + args.time_tolerance)
    clock.t = t
    clock.at_breakpoint = where(due, 1.0, 0.0)
    if any_of(due):
        cross_breakpoint(args, clock, due)
    settle(args, clock, stopping)
    keep_history(args, clock, args.y, 0, stopping)
    run_hook(args, clock, args.peaks, args.y, args.trials, stopping)
    while any_of(stopping & (cursors[OUTPUT_TIME] <= t + args.time_tolerance)):
        store_output(args, clock, args.y, stopping & (cursors[OUTPUT_TIME] <= t + args.time_tolerance))
    clock.at_breakpoint = 0.0


@helper
def may_continue(args: Any) -> bool:
    """Return whether the engine has not stopped, been cancelled or run out of patience."""
    args.patience -= 1
    if args.patience == 0:
        args.stopped = OUT_OF_PATIENCE
    return args.stopped == 0 and integers(args.cancel)[0] == 0


@helper
def finish_batch(args: Any, failed: Any) -> None:
    """Mark the jobs whose lanes `failed`, if failures are tolerated, and go on to the next batch.

    The scratch cursor is left holding `failed`. It does nothing once the engine has stopped.
    """
    if args.stopped == 0:
        vectors(args.cursors)[SCRATCH] = failed
        for j in range(min(args.lanes, args.last - args.first) if args.failed_jobs else 0):
            integers(args.failed_jobs)[args.first + j] = lane(failed, j) != 0.0
        args.first += args.lanes
