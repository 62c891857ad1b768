"""The two blocks of memory through which Python instructs an engine, and an engine instructs the kernels."""

from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.memory_layout import Layout

SAMPLERS = ("binomial", "multinomial", "poisson", "pick", "dwell", "uniform", "normal", "gamma")
#: Why an engine stopped, where that was not a failed check in a kernel.
STEP_UNDERFLOW, TOO_MANY_EVENTS, OUT_OF_PATIENCE = 1, 2, 3
#: The run's history needs more room. Python provides it, and the engine starts the batch again.
HISTORY_FULL = 9
#: In the place of a point of the history, this empties it.
NEW_BATCH = -1
#: The fields of `EngineArgs` that hold the kernels of each hook, in the order of the kernel IR's `HOOKS`.
HOOK_FIELDS: tuple[str, ...] = ("on_breakpoint", "on_event", "advance", "report", "wait", "jump", "peaks")
HOOK_FIELDS += ("switches", "triggered", "margins", "history")
# The vectors of the record of one cell of a comparison: its dead band; the times of its last change and of the one
# before; how many changes in a row it has made with a band; the largest margin so far; its distance from a change at
# the last point sampled; its margin at a root; and a copy of its side.
COMPARISON_VECTORS = 8
BAND, LAST_CHANGE, CHANGE_BEFORE, BANDED_CHANGES, LARGEST_MARGIN, DISTANCE, ROOT_MARGIN, SAVED_SIDE = range(8)
_RELEASED_CLOCK_NAMES = {
    "probe": "t_plus",
    "earlier_probe": "previous_t_plus",
    "at_break": "at_breakpoint",
    "span": "dt",
    "moves_now": "event_fires",
}


def clock_layout(lanes: int) -> Layout:
    """Return the layout of the `clock` that every kernel receives. Times are in days.

    For each lane it holds:

    - `t`: the present time.
    - `t_plus`: the latest breakpoint plus the time tolerance. Piecewise-constant inputs are read there.
    - `previous_t_plus`: `t_plus` before that breakpoint. An event is due if its time lies between the two.
    - `at_breakpoint`: 1 while the engine is stopped at a breakpoint, else 0.
    - `failed`: not 0 once a runtime check has failed.
    - `dt`: on the Gillespie engine, the part of a waiting time over which the accumulators are to be integrated.
      While conditions are tested, the time within which a change counts as following the last at once.
    - `event_fires`: on the Gillespie engine, 1 if the waiting time ended in an event, else 0.
    - `is_testing`: 1 while switches and conditions are being tested, else 0.

    Its integers are the number of the step, and the addresses of the random keys, the samplers, the `HistoryArgs`
    and the kernel `history.recall`. The engines always work on whole vectors,
    so a single run's clock is spaced as a full batch's is.
    """
    fields = ("t", "t_plus", "previous_t_plus", "at_breakpoint", "failed", "dt", "event_fires", "is_testing")
    counts = ("step", "keys", *SAMPLERS, "history", "recall")
    return Layout("Clock", lanes, dict.fromkeys(fields, ()), counts, max(lanes, WIDTH), _RELEASED_CLOCK_NAMES)


Clock = clock_layout(WIDTH)

#: The arguments of an engine. A job is one run of one scenario. Arrays are given by their addresses.
EngineArgs = Layout(
    "EngineArgs",
    1,
    # Times within `time_tolerance` of each other count as the same.
    dict.fromkeys(
        ("start", "end", "step", "time_tolerance", "rtol", "atol", "max_step", "shortest_cycle"), ()
    ),
    counts=(
        # The jobs to do, and how many go side by side. `first` is left at the batch that stopped.
        *("first", "last", "lanes"),
        # Each hook is a count and then the addresses of that many kernels.
        *HOOK_FIELDS,
        # Where the Gillespie engine finds the total event rate, and any time at which the kernels ask it to stop.
        # Then whether its rates change between events.
        *("total_rate", "next_stop", "rates_vary"),
        # The kernel `triggers.settle`, and the kernels' count of changed conditions. Each is 0 if it is not needed.
        *("settle", "changes"),
        # For each cell of a comparison: the addresses of its margin, side and size; its record; whether it chatters.
        *("comparison_cells", "comparisons", "comparison_records", "chatters"),
        # The kernel `history.remember`, or 0 if the model has no delays.
        "remember",
        # The kernels of `roots`, if there are such cells.
        *("locate", "cross", "differentiate"),
        # The state, its initial value, its lower bound (0 for people, minus infinity for accumulators), and
        # the length of each in vectors.
        *("y", "y_start", "y_min", "size"),
        # The kernels' other blocks. `w_size` is in vectors.
        *("p", "w", "w_size", "row", "row_cells", "trials", "probabilities", "drawn"),
        # The ODE's seven stage derivatives and a trial state, which are `spacing` bytes apart.
        *("derivatives", "spacing"),
        # The ODE's `stepper_abi.StepperState`.
        "steppers",
        # For each job, the `varying_count` inputs that differ between jobs; and the address of lane 0 of each.
        *("varying", "varying_count", "targets"),
        # For each job, sorted breakpoints that end in infinity. The jobs are `breakpoint_stride` doubles apart.
        *("breakpoints", "breakpoint_stride"),
        # For each time series: its knots, their number, its values, its cells, and where they go.
        *("series", "series_count"),
        # The output times, ending in infinity; for each job, where its rows go; and a place for unwanted rows.
        *("output_times", "results", "discard"),
        # The number of fixed steps, or the most steps that another engine may take; and the random keys.
        *("steps", "fill_keys", "cell_keys", "draw_cells", "run_keys"),
        # If not 0, the caller has loaded the batch, in its state after a stop, and the engine goes on from there.
        # The fixed-step solver then begins with the step to boundary `first_step`, and the others at `start`.
        *("is_loaded", "first_step"),
        # Six vectors of each lane's progress, which `batches` names.
        "cursors",
        # If not 0, a flag for each job: a failed check then marks its job, and the other jobs go on.
        "failed_jobs",
        # A flag that Python sets to make the engine give up.
        "cancel",
        # It falls by one at each step or event. If it starts above 0, the engine gives up when it reaches 0.
        "patience",
        # Why the engine stopped (a kernel's address, or one of the codes above), and the state that it was reading.
        *("stopped", "stopped_state"),
    ),
)

#: The history of a batch of runs, which `history.py` describes.
HistoryArgs = Layout(
    "HistoryArgs",
    1,
    # The time tolerance, and the longest delay of any job.
    dict.fromkeys(("tolerance", "longest"), ()),
    counts=(
        # The rings of segments, one for each lane; the segments in each, a power of 2; and each lane's progress.
        *("segments", "capacity", "lanes", "progress"),
        # The points in a segment, their places in it from 0 to 1, and the cells at each point.
        *("points", "nodes", "cells"),
        # For each kept array, its address and its number of cells.
        *("arrays", "array_count"),
        # For each job, its delays. The jobs are `delay_stride` doubles apart.
        *("delays", "delay_count", "delay_stride"),
        # A discontinuity of a lower order than this causes a stop, one delay later.
        "orders",
    ),
)
