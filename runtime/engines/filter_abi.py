"""The block of memory through which Python instructs the particle filter."""

from epiloom.runtime.engines.abi import clock_layout
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.memory_layout import Layout

#: The lanes of a batch in `particle_lockstep`, and its clock.
WIDE = 4 * WIDTH
WideClock = clock_layout(WIDE)
#: The words of a region of a particle's state: its address in lane 0, its cells, and the bytes between cells and lanes.
REGION_WORDS = 4
#: The words of a stop: its step number, the number of its random stream, and the range of the data rows read there.
STOP_WORDS = 4
STEP, STREAM, FIRST_ROW, END_ROW = range(STOP_WORDS)
#: The words of a row of data: the address of its scorer, the stop from which it counts, and the address of its inputs.
ROW_WORDS = 3
# A scorer has four words: the addresses of its calls, of its result and of its inputs, and the number of its inputs.
#: Where a scorer's input comes from: the particle's record, its ancestor's where the row begins, or the row's inputs.
AT_END, AT_BEGINNING, FIXED = range(3)
#: What the filter finds out about a row of data: whether any particle survived it, and whether any was invalid there.
IS_POSSIBLE, IS_INVALID = range(2)
#: What it finds out at a stop: the log-likelihood of its rows given the earlier ones, the effective number of
#: particles, and how many failed.
LOG_LIKELIHOOD, EFFECTIVE_SIZE, FAILURES = range(3)

#: The arguments of one thread of a filter. Arrays are given by their addresses, and those
#: by particle have a whole number of batches.
FilterArgs = Layout(
    "FilterArgs",
    1,
    {"start": ()},
    counts=(
        # The kernels that load and advance a batch; the engine's kernel, and whether it takes fixed steps.
        *("load", "propagate", "engine", "is_fixed_step"),
        # The job whose inputs every particle has, the length of its breakpoints, and the key of its random numbers.
        *("job", "breakpoint_count", "key"),
        # The numbers of particles, of their batches, and of the lanes in all those. Where the draws' keys go.
        *("particles", "batches", "slots", "draw_keys"),
        # The work to do. `stop` and `batch` are left where the engine stopped. With all the batches, it resamples too.
        *("stop", "last_stop", "batch", "first_batch", "last_batch"),
        # For each stop: its time followed by infinity, and its words.
        *("times", "stops"),
        # The regions of memory that hold a batch's state. Two copies of every batch's, of `state_cells` cells each.
        *("regions", "region_count", "states", "state_cells"),
        # Whether `random` inputs whose periods begin at a stop may be drawn again after resampling.
        "redraws",
        # Rings of the latest `depth` stops: the outputs by cell and particle, and whom each slot was then filled with.
        *("records", "ancestors", "depth"),
        # Where a batch's outputs are put, with the bytes between cells and lanes; and which lanes have failed.
        *("outputs", "output_stride", "output_lane_stride", "failed"),
        # Room for an integer for each lane.
        "lane_words",
        # The rows of data, and the bytes by which this job's inputs are further on than the first job's.
        *("rows", "input_offset"),
        # Each particle's log weight at the present stop, which is NaN if it has failed.
        "weights",
        # What has been found out about each row and at each stop; and whether every particle has had a weight of 0.
        *("row_findings", "stop_findings", "has_collapsed"),
    ),
)
