"""The memory through which Python instructs the engines that give gradients, and the format of their tape.

The tape is a stack. Each time a section of a hook runs, it adds a frame of the values that its reverse kernels need.
The engine then adds an entry that says what the frames were for. Both are read from their ends.
"""

from epiloom.runtime.native.memory_layout import Layout

#: How a run ended. `TOO_MANY_STEPS` means that the ODE is stiff, or that its rates jump without end. A lane that
#: has no job is `IDLE`.
DONE, TAPE_FULL, CHECK_FAILED, TOO_MANY_STEPS, IDLE = range(5)
#: The vectors of each lane's progress: how its run ended; its rows of results, as an integer; its next output time;
#: its steps so far; the number of steps at which its pace is next checked; and its time at the latest such check.
PROGRESS_VECTORS = 6
OUTCOME, ROWS, NEXT_OUTPUT, STEPS, NEXT_CHECK, CHECKPOINT = range(PROGRESS_VECTORS)

#: The words that describe a section: its forward and its reverse kernels, each the address of a count and that many
#: addresses; the bytes of its frame; the address and the number of the words to copy to the frame's header; the
#: next section, or 0; and for the test of a loop, the address of its result and the section to go on to while that is
#: above 0.
SECTION_WORDS = 8
FORWARD, BACKWARD, FRAME_BYTES, HEADER, HEADER_WORDS, NEXT, MORE, NEXT_IF_MORE = range(SECTION_WORDS)
#: A frame's last two words are its section, and whether it is the first frame of its hook.
TRAILER_BYTES = 16
#: Frames and entries take whole cache lines.
LINE_BYTES = 64

#: The kinds of entry: a hook ran on the state; the derivative was taken there; the six further stages of a step were
#: taken; a hook ran on a state within that step; the end of the step became the state. Just before the last two
#: kinds is a line with each lane's time elapsed in the step, or the step's length.
ON_STATE, FIRST_STAGE, STAGES, WITHIN_STEP, ACCEPTED = range(5)
#: The fields of an entry: its kind; its hook; where its masks start, which is before its frames; and a bit for each
#: lane that it is for. A mask has one word for each vector of a state, with a bit for each cell that is above its
#: lower bound.
KIND, HOOK, MASKS, LANES = range(4)

#: The copies of the state that hold adjoints: that of the state, those of the seven stage derivatives, those of the
#: six stage states, and that of a state within the step.
STATE_BAR, SLOPE_BARS, STAGE_BARS, WITHIN_BAR, ADJOINT_COPIES = 0, 1, 8, 14, 15

TapeArgs = Layout(
    "TapeArgs",
    1,
    {},
    counts=(
        # The tape's memory, and the end of what it holds.
        *("bottom", "limit", "top"),
        # The addresses of the word that says how the batch ended, of the lanes' progress, and of the next breakpoint.
        *("status", "progress", "next_breakpoint"),
        # The copies of the state that hold adjoints, and the direction in which resting cells are perturbed.
        *("adjoints", "probe"),
        # The adjoints of `p` and of `row`; the length of the first in vectors; and the kernels to call first.
        *("p_bar", "row_bar", "p_size", "setup"),
        # For each job, the adjoints of its results, of which it has `result_cells`, and those of its varying inputs.
        # Then the address at which the kernels leave each of the latter.
        *("row_adjoints", "result_cells", "varying_adjoints", "sources"),
    ),
)
