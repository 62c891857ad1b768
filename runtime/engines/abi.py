"""What Python tells an engine, and what an engine tells the kernels. Addresses are integers."""

from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.memory_layout import Layout

SAMPLERS = ("binomial", "multinomial", "poisson", "pick")


def clock_layout(lanes: int) -> Layout:
    """The engines always work on whole vectors, so a single run's clock is spaced as a full batch's is."""
    fields = dict.fromkeys(("t", "probe", "earlier_probe", "at_break", "fault", "span", "moves_now"), ())
    return Layout("Clock", lanes, fields, ("step", "keys", *SAMPLERS), pitch=WIDTH)


Clock = clock_layout(WIDTH)

EngineArgs = Layout(
    "Plan",
    1,
    # `slack` is the hair within which two times are the same.
    dict.fromkeys(("start", "end", "step", "slack", "rtol", "atol", "longest_step"), ()),
    counts=(
        # The jobs to do, and how many go side by side. `first` is left at the batch that stopped.
        *("first", "last", "lanes"),
        # Each hook is a count and then that many functions.
        *("on_break", "on_event", "advance", "report", "wait", "jump", "peaks"),
        # Where the exact engine finds the rate of all moves together.
        "pace",
        # The blocks, with lengths in vectors. `floor` is 0 for people and minus infinity for totals.
        *(
            "y",
            "y_start",
            "floor",
            "size",
            "p",
            "w",
            "w_size",
            "row",
            "row_cells",
            "trials",
            "chance",
            "drawn",
        ),
        # The ODE's seven slopes and a trial state.
        *("slopes", "spacing"),
        # For each job, `varying_count` values, and the address of lane 0 of each.
        *("varying", "varying_count", "targets"),
        # For each job, sorted breaks that end in infinity; the jobs are `break_stride` doubles apart.
        *("breaks", "break_stride"),
        # For each series: its knots, their number, its values, its cells, and where they go.
        *("series", "series_count"),
        # The rows' times, ending in infinity; for each job, where its rows go; and a place for unwanted ones.
        *("row_times", "results", "waste"),
        *("steps", "fill_keys", "cell_keys", "draw_cells", "run_keys"),
        # Two words and two doubles for each lane, and two more vectors of scratch.
        "cursors",
        # With a place in `faulty` for each job, a fault marks its job and the others go on.
        "faulty",
        # The address of a flag that is set to give up.
        "cancel",
        # Why the engine stopped (a kernel's address, STIFF or BUSY), and the state that it was reading.
        *("stopped", "stopped_state"),
    ),
)
STIFF, BUSY = 1, 2
