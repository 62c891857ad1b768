"""Goes back along the tape of a run, from the adjoints of its results to those of its inputs.

This is the discrete adjoint: the exact derivative of the steps that were taken, with their lengths held.
"""

from typing import Any

from epiloom.runtime.engines import tape_abi as abi
from epiloom.runtime.engines import tape_stages
from epiloom.runtime.engines.abi import EngineArgs
from epiloom.runtime.engines.tape_abi import TapeArgs
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.jit import helper, kernel
from epiloom.runtime.native.lanes import splat
from epiloom.runtime.native.memory import call, doubles, integers, vectors, words


@helper
def _reverse_hook(args: Any, tape: Any, top: int, y_bar: int, out_bar: int) -> int:
    """Call the reverse kernels for the frames of the hook that end at `top`. Returns where those frames start."""
    is_first = 0
    while is_first == 0:
        trailer = integers(top - abi.TRAILER_BYTES)
        section, is_first = integers(trailer[0]), trailer[1]
        top -= section[abi.FRAME_BYTES]
        kernels, frame = integers(section[abi.BACKWARD]), top + 8 * section[abi.HEADER_WORDS]
        for i in range(kernels[0]):
            call(kernels[1 + i], frame, args.p, args.w, y_bar, tape.p_bar, out_bar)
    return top


@helper
def _load_row(args: Any, tape: Any, bits: int) -> None:
    """Fill `row_bar` with the adjoints of the latest row not yet read in the lanes whose bits are set, else 0."""
    rows, cells, lanes = integers(tape.progress + 8 * WIDTH * abi.ROWS), args.row_cells, args.lanes
    for j in range(lanes):
        is_due = bits >> j & 1
        rows[j] -= is_due
        source = doubles(tape.row_adjoints + 8 * (j * tape.result_cells + cells * rows[j] * is_due))
        for cell in range(cells):
            doubles(tape.row_bar)[cell * lanes + j] = source[cell] if is_due else 0.0


@kernel(EngineArgs, TapeArgs)
def run(args: Any, tape: Any) -> None:
    """Fill `tape.varying_adjoints` from `tape.row_adjoints`, if any job has ended well."""
    if integers(tape.status)[0] != abi.DONE:
        return
    adjoints, spacing, size = tape.adjoints, args.spacing, args.size
    for copy in range(abi.ADJOINT_COPIES if args.steppers != 0 else 1):
        tape_stages.clear_vectors(adjoints + copy * spacing, size)
    tape_stages.clear_vectors(args.w, args.w_size)
    tape_stages.clear_vectors(tape.p_bar, tape.p_size)
    for i in range(integers(tape.setup)[0]):
        call(integers(tape.setup)[1 + i], args.p, args.w)
    top, h, rows = tape.top, splat(0.0), words(tape.progress)[abi.ROWS]
    while top > tape.bottom:
        top -= abi.LINE_BYTES
        entry = integers(top)
        kind, masks = entry[abi.KIND], entry[abi.MASKS]
        top -= abi.LINE_BYTES * (kind >= abi.WITHIN_STEP)
        times = vectors(top)
        if kind == abi.ACCEPTED:
            h = times[0]
            tape_stages.reverse_acceptance(entry[abi.LANES], adjoints, spacing, size)
        elif kind == abi.STAGES:
            for stage in range(5, -1, -1):
                state_bar = adjoints + (abi.STAGE_BARS + stage) * spacing
                top = _reverse_hook(
                    args, tape, top, state_bar, adjoints + (abi.SLOPE_BARS + stage + 1) * spacing
                )
                tape_stages.reverse_trial_state(stage, h, adjoints, spacing, size, masks + 8 * size * stage)
            top = masks
        else:
            state_bar = adjoints + abi.WITHIN_BAR * spacing * (kind == abi.WITHIN_STEP)
            out_bar = adjoints + abi.SLOPE_BARS * spacing if kind == abi.FIRST_STAGE else tape.row_bar
            if entry[abi.HOOK] == args.report:
                _load_row(args, tape, entry[abi.LANES])
            top = _reverse_hook(args, tape, top, state_bar, out_bar)
            if kind == abi.FIRST_STAGE:
                tape_stages.clear_vectors(out_bar, size)
            elif kind == abi.WITHIN_STEP:
                tape_stages.reverse_state_within(h, times[0], adjoints, spacing, size, masks)
                top = masks
    # The same tape may be gone through again, with other adjoints.
    words(tape.progress)[abi.ROWS] = rows
    for j in range(args.last):
        for i in range(args.varying_count):
            doubles(tape.varying_adjoints)[j * args.varying_count + i] = doubles(integers(tape.sources)[i])[j]
