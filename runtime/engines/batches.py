"""What every engine does with a batch of runs: load it, call the kernels, cross breaks and store rows.

With one lane, a vector holds neighbouring cells of the one run, and all lanes of the clock are alike.
"""

from typing import Any

from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.jit import helper
from epiloom.runtime.native.lanes import any_of, highest, lane, mask_bits, splat, where
from epiloom.runtime.native.memory import call, doubles, integers, transpose_out, vectors

# The vectors of `plan.cursors`: for each lane, the address of its next break and of its next row's time, those two
# times, where its next row goes, and scratch.
BREAK, ROW, BREAK_TIME, ROW_TIME, RESULT, SCRATCH = range(6)
CURSORS = 6


@helper
def alike(plan: Any, value: Any) -> Any:
    """Each run's largest, in all of the lanes that it has."""
    return splat(highest(value)) if plan.lanes == 1 else value


@helper
def load_batch(plan: Any, clock: Any) -> None:
    """Lanes past the last job repeat it. The start counts as a break, and the scratch is left with the runs' keys."""
    words, times, lanes = integers(plan.cursors), doubles(plan.cursors), plan.lanes
    for j in range(WIDTH):
        job = min(plan.first + j % lanes, plan.last - 1)
        words[BREAK * WIDTH + j] = plan.breaks + 8 * job * plan.break_stride
        words[ROW * WIDTH + j] = plan.row_times
        times[ROW_TIME * WIDTH + j] = doubles(plan.row_times)[0]
        words[RESULT * WIDTH + j] = integers(plan.results)[job]
        words[SCRATCH * WIDTH + j] = integers(plan.run_keys)[job]
        if j < lanes:
            for i in range(plan.varying_count):
                doubles(integers(plan.targets)[i])[j] = doubles(plan.varying)[job * plan.varying_count + i]
    for i in range(plan.size):
        vectors(plan.y)[i] = vectors(plan.y_start)[i]
    for i in range(plan.w_size):
        vectors(plan.w)[i] = 0.0
    if plan.draw_cells:
        call(
            plan.fill_keys,
            plan.draw_cells,
            plan.cell_keys,
            plan.cursors + 8 * WIDTH * SCRATCH,
            lanes,
            clock.keys,
        )
    vectors(plan.cursors)[BREAK_TIME] = plan.start
    clock.t = plan.start
    clock.probe = plan.start - plan.slack
    clock.fault = 0.0


@helper
def run_hook(plan: Any, clock: Any, hook: int, y: int, out: int, watched: Any) -> None:
    """A fault in a watched lane stops the engine at once, so that Python finds the state that caused it."""
    functions = integers(hook)
    for i in range(functions[0]):
        if plan.stopped == 0:
            call(functions[1 + i], clock, y, plan.p, plan.w, out, plan.chance, plan.drawn)
            if plan.faulty == 0 and any_of((clock.fault != 0.0) & watched):
                clock.fault = where(watched, clock.fault, 0.0)
                plan.stopped = functions[1 + i]
                plan.stopped_state = y


@helper
def _read_series(plan: Any, j: int, time: float) -> None:
    for s in range(plan.series_count):
        series = integers(plan.series + 40 * s)
        low, high = 0, series[1]
        while low < high:
            middle = (low + high) >> 1
            if doubles(series[0])[middle] <= time:
                low = middle + 1
            else:
                high = middle
        for cell in range(series[3]):
            doubles(series[4])[cell * plan.lanes + j] = doubles(series[2])[low * series[3] + cell]


@helper
def cross_break(plan: Any, clock: Any, due: Any) -> None:
    """In the other lanes the probes are equal, so no value changes and nothing falls due."""
    clock.earlier_probe = clock.probe
    clock.probe = where(due, clock.t + plan.slack, clock.probe)
    words = integers(plan.cursors)
    for j in range(WIDTH):
        probe = lane(clock.probe, j)
        while doubles(words[BREAK * WIDTH + j])[0] <= probe:
            words[BREAK * WIDTH + j] += 8
        doubles(plan.cursors)[BREAK_TIME * WIDTH + j] = doubles(words[BREAK * WIDTH + j])[0]
        if j < plan.lanes:
            _read_series(plan, j, probe)
    run_hook(plan, clock, plan.on_break, plan.y, plan.trials, due)
    run_hook(plan, clock, plan.on_event, plan.y, plan.trials, due)


@helper
def store_row(plan: Any, clock: Any, y: int, due: Any) -> None:
    """A row may spill a little past its end. The next row, or the padding after the last, takes that."""
    run_hook(plan, clock, plan.report, y, plan.row, due)
    words, bits, cells = integers(plan.cursors), mask_bits(due), plan.row_cells
    for j in range(WIDTH):
        words[SCRATCH * WIDTH + j] = plan.waste
        if bits >> j & 1:
            words[SCRATCH * WIDTH + j] = words[RESULT * WIDTH + j]
            words[RESULT * WIDTH + j] += 8 * cells
            words[ROW * WIDTH + j] += 8
            doubles(plan.cursors)[ROW_TIME * WIDTH + j] = doubles(words[ROW * WIDTH + j])[0]
    for tile in range((cells + WIDTH - 1) // WIDTH):
        if plan.lanes == 1:
            vectors(words[SCRATCH * WIDTH])[tile] = vectors(plan.row)[tile]
        else:
            transpose_out(
                plan.row + 8 * WIDTH * WIDTH * tile, plan.cursors + 8 * WIDTH * SCRATCH, 8 * WIDTH * tile
            )


@helper
def pause(plan: Any, clock: Any, t: Any, stopping: Any) -> None:
    """In the lanes that stop at `t`: does what falls due, and stores the row if one is there."""
    cursors = vectors(plan.cursors)
    due = stopping & (cursors[BREAK_TIME] <= t + plan.slack)
    clock.t = t
    clock.at_break = where(due, 1.0, 0.0)
    if any_of(due):
        cross_break(plan, clock, due)
    run_hook(plan, clock, plan.peaks, plan.y, plan.trials, stopping)
    while any_of(stopping & (cursors[ROW_TIME] <= t + plan.slack)):
        store_row(plan, clock, plan.y, stopping & (cursors[ROW_TIME] <= t + plan.slack))
    clock.at_break = 0.0


@helper
def goes_on(plan: Any) -> bool:
    return plan.stopped == 0 and integers(plan.cancel)[0] == 0


@helper
def finish_batch(plan: Any, faults: Any) -> None:
    if plan.stopped == 0:
        for j in range(min(plan.lanes, plan.last - plan.first) if plan.faulty else 0):
            integers(plan.faulty)[plan.first + j] = lane(faults, j) != 0.0
        plan.first += plan.lanes
