"""The memory through which Python instructs the kernels of `formulas`."""

from epiloom.runtime.native.memory_layout import Layout

#: The arguments of `formulas.evaluate`. Arrays are given by their addresses.
FormulaArgs = Layout(
    "FormulaArgs",
    1,
    {},
    counts=(
        # How many jobs there are, and how many go side by side.
        *("jobs", "lanes"),
        # The number of the formula's kernels and then their addresses, and the blocks that they take.
        *("kernels", "y", "p", "w", "row"),
        # The transfers that fill `y`, and those that empty `row`. Each table is a count and then the transfers.
        *("sources", "targets"),
        # A flag for each job that fails a check, and one for them all.
        *("failed_jobs", "any_failed"),
    ),
)

#: The words of a transfer between cells of a block and one row of doubles for each job: the address of the table of
#: the rows' addresses; the number of cells; the addresses of the cells' addresses and of their places in a row; and,
#: for a target, the length of the row, which is cleared first.
ROWS, CELLS, ADDRESSES, PLACES, CLEARED = range(TRANSFER_WORDS := 5)
#: The words of a step of `formulas.call_in_turn`: the address of a word that is set to 0 first; that of a word that
#: ends the sequence if the call leaves it other than 0; a kernel; and that kernel's arguments.
RESET, STOP, KERNEL, FIRST_ARGUMENT = range(4)
STEP_WORDS = 7
