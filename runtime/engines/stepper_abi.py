"""The blocks of memory that the ODE engine's steppers share with each other and with Python."""

from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.memory_layout import Layout

#: Why the engine stopped, where it needs a part that is compiled only on demand. It then begins the batch again.
NEEDS_QUADRATURE, NEEDS_IMPLICIT, NEEDS_DENSE_IMPLICIT = -1, -2, -3
#: How many copies of the state the implicit stepper and the quadrature work in.
IMPLICIT_COPIES, QUADRATURE_COPIES = 19, 7

#: What the steppers know of each lane. A condition is stored as 1 or 0.
StepperState = Layout(
    "StepperState",
    WIDTH,
    dict.fromkeys(
        (
            # The step being tried, and the `atol` for it. It `is_short` at a jump. Where the checks `must_hold`,
            # a failed one stops the engine.
            *("t", "h", "atol", "is_short", "must_hold"),
            # Its error as a multiple of the tolerance, and the factor by which to change its length.
            *("error", "growth"),
            # The error above which a total is rough.
            "rough_error",
            # Whether the steps are implicit, how many have spoken for changing that, and in how many Newton's
            # method has struggled.
            *("is_stiff", "evidence", "struggles"),
            # Steps shorter than these, in days, make it worth trying implicit steps, and the dense system for them.
            *("stiff_step", "dense_step"),
            # Whether the model is too large for implicit steps, so that a run fails if it turns stiff.
            "is_too_large",
            # The start and length of the last implicit step that converged, or a length of 0.
            *("guess_t", "guess_h"),
            # The most that rounding may have changed any cell in implicit steps, as a share of the cell.
            "rounding",
            # The fastest rate at the start of the last implicit step, per day.
            "fastest",
            # Whether any total has needed quadrature, whether one does in this step, and whether the totals limit
            # the implicit steps.
            *("has_rough_totals", "is_refined", "totals_steer"),
            # Whether the totals are wanted within the step, at what time into it, and how far they are integrated.
            *("wanted", "elapsed", "integrated"),
        ),
        (),
    ),
    counts=(
        # A copy of the state that is 1 in the cells of totals that only the results read, and 0 elsewhere.
        "is_total",
        # Tables of the stretches of the state: all of them, those that the derivatives read, and those that the results
        # read. A table has its length, and then three vectors for each stretch: the `y_min` and the `is_total` that all
        # its vectors share, and the offsets in bytes of its start and its end.
        *("all_stretches", "read_stretches", "reported_stretches"),
        # Whether the dense output of this step has been prepared.
        "is_prepared",
        # Kernels and their memory, which are 0 until they are needed.
        *("quadrature", "quadrature_memory", "implicit", "implicit_memory", "system", "dense_system"),
    ),
)

#: A sparse matrix with a row and a column for each cell that is not a total, and its LU factors. All but `rows`
#: and `colours` are addresses.
LinearSystem = Layout(
    "LinearSystem",
    1,
    {},
    counts=(
        # The kernels of `sparse_lu` for the number of lanes, and the hook that gives the derivatives to difference.
        *("fill", "factor", "solve", "hook"),
        # The rows in the order of elimination: their number, and where each one's entries start and its diagonal is.
        *("rows", "row_start", "diagonal"),
        # The cell of each entry's column, and the row of each cell.
        *("column", "row_of"),
        # The cells of one colour share no row, so they are perturbed together. `members` lists them colour by
        # colour, and `entries` lists their entries, each as its place and the cell of its row.
        *("colours", "member_start", "members", "entry_start", "entries"),
        # The Jacobian, with one number for each entry; and the factors, with a real and a complex number for each.
        *("jacobian", "factors"),
    ),
)
