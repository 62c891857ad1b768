"""The block of memory through which Python instructs the particle filter."""

from epiloom.runtime.native.memory_layout import Layout

#: The words of a region of a particle's state: its address in lane 0, its cells, and the bytes between cells and lanes.
REGION_WORDS = 4
#: The words of a stop: its step number, the number of its random stream, and the range of the data rows read there.
STOP_WORDS = 4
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
        # The engine's kernel, whether it takes fixed steps, and the job whose inputs every particle has.
        *("engine", "is_fixed_step", "job"),
        # The numbers of particles and of their batches, and the key of the filter's random numbers.
        *("particles", "batches", "key"),
        # The work to do. `stop` and `batch` are left where the engine stopped. With all the batches, it resamples too.
        *("stop", "last_stop", "batch", "first_batch", "last_batch"),
        # For each stop: its time followed by infinity, and its words.
        *("times", "stops"),
        # The regions of memory that hold a batch's state. Two copies of every batch's, of `state_cells` vectors each.
        *("regions", "region_count", "states", "state_cells"),
        # Whether `random` inputs whose periods begin at a stop may be drawn again after resampling.
        "redraws",
        # Rings of the latest `depth` stops: the outputs by cell and particle, and whom each slot was then filled with.
        *("records", "ancestors", "depth"),
        # Where the engine puts each lane's outputs, and room for two integers for each lane.
        *("outputs", "lane_words"),
        # The rows of data, and the bytes by which this job's inputs are further on than the first job's.
        *("rows", "input_offset"),
        # Each particle's log weight at the present stop, which is NaN if it has failed.
        "weights",
        # What has been found out about each row and at each stop; and whether every particle has had a weight of 0.
        *("row_findings", "stop_findings", "has_collapsed"),
    ),
)
