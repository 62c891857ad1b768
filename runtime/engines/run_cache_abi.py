"""The memory through which Python instructs the kernels of `run_cache`."""

from epiloom.runtime.native.memory_layout import Layout

#: Arrays are given by their addresses. A *slot* holds the results of one run. Slot 0 stands for no run.
CacheArgs = Layout(
    "CacheArgs",
    1,
    {},
    counts=(
        # How many points there are; their coordinates, `size` for each; and the indices of those that a run reads.
        *("count", "points", "size", "slow", "slow_count"),
        # The number of slots; their keys, one coordinate after another; and when each was last used, or 0 if empty.
        *("slots", "keys", "stamps", "latest_stamp"),
        # The address of each slot's results.
        "results",
        # For each point: its slot, and the address of that slot's results.
        *("point_slots", "point_results"),
        # How many points need a run, and their indices; and how many of those runs have not been settled.
        *("job_count", "jobs", "pending"),
        # For each point: its log prior, `prior_stride` doubles apart; its log-likelihood; and their sum.
        *("log_priors", "prior_stride", "scores", "densities"),
    ),
)
