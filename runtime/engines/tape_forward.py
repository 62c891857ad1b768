"""Runs one batch of a deterministic engine, and records on a tape what `tape_backward` needs for its gradients.

The hooks are called in the same order as by `ode` and `fixed_step`, but here each field of `args` that names a hook
holds its first section, or 0. The ODE takes only explicit steps, and its totals limit them as the states do.

The jobs of a batch share their breakpoints. Each takes its own steps, and waits for the others at the next stop.
"""

from typing import Any

from epiloom.runtime.engines import batches, ode_step, tape_stages, tsit5
from epiloom.runtime.engines import tape_abi as abi
from epiloom.runtime.engines.abi import Clock, EngineArgs
from epiloom.runtime.engines.batches import max_over_run, read_cell, write_cell
from epiloom.runtime.engines.ode_step import END_STATE
from epiloom.runtime.engines.solver_constants import PEAK_POINTS, PEAK_POINTS_IN_RUN, QUICK_CHANGE, SHORT_STEP
from epiloom.runtime.engines.tape_abi import LINE_BYTES, NEXT_OUTPUT, OUTCOME, ROWS, TapeArgs
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.elementary import exp, log
from epiloom.runtime.native.jit import ADDRESS, INTEGER, helper, kernel
from epiloom.runtime.native.lanes import any_of, fma, lane, larger, mask_bits, smaller, splat, where
from epiloom.runtime.native.memory import call, doubles, integers, vectors

#: After each `_CHECK_INTERVAL` steps, a run is given up if at their pace it would need more than `MOST_STEPS`.
MOST_STEPS, _CHECK_INTERVAL = 200_000, 2_000
#: While cells rest, a step is at most `_SINCE_STOP` of the time since the latest stop, which follows any decay that
#: began there. It may always be `_ACCURATE`, and never more than `_STABLE`, over their fastest rate.
_SINCE_STOP, _ACCURATE, _STABLE = 0.2, 0.5, 3.0
# Until the backward pass, these copies of the state are free.
_AT_STOP, _WITHIN, _RESPONSE = range(3)
_NODES, _NEVER = tsit5.NODES, 1e308


@helper
def _running(tape: Any) -> Any:
    """Return the lanes whose runs nothing has ended."""
    return vectors(tape.progress)[OUTCOME] == abi.DONE


@helper
def _end(tape: Any, lanes: Any, outcome: float) -> None:
    """End the runs in these lanes for a reason, unless they have ended already."""
    vectors(tape.progress)[OUTCOME] = where(lanes & _running(tape), outcome, vectors(tape.progress)[OUTCOME])


@helper
def _push(tape: Any, size: int) -> int:
    """Return the address of this many new bytes on the tape. A full tape ends every run, and is written over."""
    if tape.top + size > tape.limit:
        vectors(tape.progress)[OUTCOME] = abi.TAPE_FULL
        tape.top = tape.bottom
    tape.top += size
    return tape.top - size


@helper
def _push_masks(args: Any, tape: Any, states: int) -> int:
    """Return the address of new room on the tape for the masks of this many states."""
    return _push(tape, (8 * args.size * states + LINE_BYTES - 1) & -LINE_BYTES)


@helper
def _enter(tape: Any, kind: int, hook: int, masks: int, bits: int) -> None:
    """Add an entry to the tape, for the lanes whose bits are set."""
    entry = integers(_push(tape, LINE_BYTES))
    entry[abi.KIND], entry[abi.HOOK], entry[abi.MASKS], entry[abi.LANES] = kind, hook, masks, bits


@helper
def _push_vector(tape: Any, value: Any) -> None:
    """Add a number for each lane to the tape."""
    vectors(_push(tape, LINE_BYTES))[0] = value


@helper
def _run_hook(args: Any, tape: Any, clock: Any, hook: int, y: int, out: int) -> None:
    """Call the sections of a hook on the state `y`, each with a new frame. `out` is the block that they write."""
    address, is_first = hook, 1
    while address != 0:
        section = integers(address)
        start = _push(tape, section[abi.FRAME_BYTES])
        for word in range(section[abi.HEADER_WORDS]):
            integers(start)[word] = integers(section[abi.HEADER])[word]
        trailer = integers(tape.top - abi.TRAILER_BYTES)
        trailer[0], trailer[1], is_first = address, is_first, 0
        kernels = integers(section[abi.FORWARD])
        for i in range(kernels[0]):
            call(kernels[1 + i], clock, y, args.p, args.w, start + 8 * section[abi.HEADER_WORDS], out)
        address = section[abi.NEXT]
        if section[abi.MORE] != 0 and any_of((read_cell(args, section[abi.MORE]) > 0.0) & _running(tape)):
            address = section[abi.NEXT_IF_MORE]


@helper
def _failures(args: Any, clock: Any) -> Any:
    """Return the lanes in which a kernel's check has failed since this was last asked."""
    failed = (splat(lane(clock.failed, 0)) if args.lanes == 1 else clock.failed) != 0.0
    clock.failed = 0.0
    return failed


@kernel(EngineArgs, TapeArgs, Clock, ADDRESS, ADDRESS, INTEGER)
def _visit(args: Any, tape: Any, clock: Any, hook: int, y: int, bits: int) -> None:
    """Call a hook on the state `y`. Its checks must hold in the lanes whose bits are set.

    The hook `report` also adds a row to their results.
    """
    _run_hook(args, tape, clock, hook, y, args.row)
    if any_of(clock.failed != 0.0):
        _end(tape, _failures(args, clock) & (tape_stages.lanes_of(bits) > 0.0), abi.CHECK_FAILED)
    if hook == args.report:
        rows, cells, lanes = integers(tape.progress + 8 * WIDTH * ROWS), args.row_cells, args.lanes
        next_outputs = tape.progress + 8 * WIDTH * NEXT_OUTPUT
        for j in range(lanes):
            if bits >> j & 1:
                target = doubles(integers(args.results)[j] + 8 * cells * rows[j])
                for cell in range(cells):
                    target[cell] = doubles(args.row)[cell * lanes + j]
                rows[j] += 1
                doubles(next_outputs)[j] = doubles(args.output_times)[rows[j]]


@helper
def _next_output(args: Any, tape: Any) -> Any:
    """Return each lane's next output time, or infinity."""
    return read_cell(args, tape.progress + 8 * WIDTH * NEXT_OUTPUT)


@helper
def _on_state(args: Any, tape: Any, clock: Any, hook: int) -> None:
    """Call a hook, if the model has it, on the present state."""
    if hook != 0:
        bits = mask_bits(_running(tape))
        _visit(args, tape, clock, hook, args.y, bits)
        _enter(tape, abi.ON_STATE, hook, 0, bits)


@kernel(EngineArgs, TapeArgs, Clock)
def _settle(args: Any, tape: Any, clock: Any) -> None:
    """Update the switches and make the moves that they trigger, until nothing changes, as `triggers.settle` does."""
    clock.dt = QUICK_CHANGE * args.shortest_cycle
    while True:
        clock.is_testing = where(_running(tape), 1.0, 0.0)
        write_cell(args, args.changes, splat(0.0))
        _on_state(args, tape, clock, args.switches)
        if not any_of((read_cell(args, args.changes) > 0.0) & _running(tape)):
            break
        _on_state(args, tape, clock, args.triggered)


@helper
def _stop(args: Any, tape: Any, clock: Any, t: float, breakpoint_time: float) -> float:
    """Handle a stop at the time `t`, as `batches.handle_stop` does. Returns the time of the next breakpoint."""
    just_after = t + lane(args.time_tolerance, 0)
    clock.t, clock.at_breakpoint = t, 0.0
    if breakpoint_time <= just_after:
        clock.previous_t_plus, clock.t_plus, clock.at_breakpoint = clock.t_plus, just_after, 1.0
        while doubles(tape.next_breakpoint)[0] <= just_after:
            tape.next_breakpoint += 8
        breakpoint_time = doubles(tape.next_breakpoint)[0]
        for j in range(args.lanes):
            batches.read_series(args, j, just_after)
        _on_state(args, tape, clock, args.on_breakpoint)
        if args.changes != 0 and args.on_event != 0:
            _settle(args, tape, clock)
        _on_state(args, tape, clock, args.on_event)
    if args.changes != 0:
        _settle(args, tape, clock)
    _on_state(args, tape, clock, args.peaks)
    while args.report != 0 and any_of((_next_output(args, tape) <= just_after) & _running(tape)):
        _on_state(args, tape, clock, args.report)
    return breakpoint_time


@helper
def _begin(args: Any, tape: Any, clock: Any) -> None:
    """Load the jobs, and empty the tape."""
    batches.load_batch(args, clock)
    tape.top, tape.next_breakpoint = tape.bottom, args.breakpoints
    progress = vectors(tape.progress)
    progress[ROWS], progress[NEXT_OUTPUT] = 0.0, doubles(args.output_times)[0]
    for j in range(WIDTH):
        doubles(tape.progress)[OUTCOME * WIDTH + j] = abi.DONE if j % args.lanes < args.last else abi.IDLE


@helper
def _finish(tape: Any) -> None:
    """Set the status, which is that of the first job unless some job has ended well."""
    integers(tape.status)[0] = (
        abi.DONE if any_of(_running(tape)) else int(doubles(tape.progress)[OUTCOME * WIDTH])
    )


@kernel(EngineArgs, TapeArgs, Clock)
def fixed_step(args: Any, tape: Any, clock: Any) -> None:
    """Run the jobs in fixed steps."""
    _begin(args, tape, clock)
    breakpoint_time = start = lane(args.start, 0)
    for step in range(args.steps + 1):
        clock.step = step
        breakpoint_time = _stop(args, tape, clock, start + step * lane(args.step, 0), breakpoint_time)
        if step < args.steps:
            _on_state(args, tape, clock, args.advance)
        if not any_of(_running(tape)):
            break
    _finish(tape)


@helper
def _sample_step(args: Any, tape: Any, clock: Any, t: Any, h: Any, until: Any) -> None:
    """Store the outputs that fall between `t` and `until`, and look for peaks at the same points as `ode` does."""
    sample = where(t <= until, t, _NEVER) if args.peaks != 0 else splat(_NEVER)
    gap = larger(smaller(h / PEAK_POINTS, (args.end - args.start) / PEAK_POINTS_IN_RUN), args.time_tolerance)
    within, slots = tape.adjoints + _WITHIN * args.spacing, args.derivatives
    while args.report != 0:
        output_time = _next_output(args, tape)
        time = smaller(output_time, sample)
        due = (time <= until) & _running(tape)
        if not any_of(due):
            break
        elapsed, outputs = where(due, time - t, 0.0), mask_bits(due & (output_time <= time))
        clock.t = t + elapsed
        for turn in range(args.peaks == 0, 1 + (outputs != 0)):
            hook, bits = (args.report, outputs) if turn else (args.peaks, mask_bits(due))
            masks = _push_masks(args, tape, 1)
            tape_stages.state_within(
                h, elapsed, args.y, args.y_min, slots, args.spacing, args.size, within, masks
            )
            _visit(args, tape, clock, hook, within, bits)
            _push_vector(tape, elapsed)
            _enter(tape, abi.WITHIN_STEP, hook, masks, bits)
        sample = where(sample > time, sample, where(sample < until, smaller(sample + gap, until), _NEVER))


@helper
def _resting_rate(args: Any, tape: Any, clock: Any) -> Any:
    """Return about the fastest rate of the cells that have hardly changed between the latest stop and the step's end.

    Their errors are too small to limit the step, but their derivatives by the params need not be at rest.
    """
    perturbed, response = (tape.adjoints + _WITHIN * args.spacing, tape.adjoints + _RESPONSE * args.spacing)
    end_state, earlier = ode_step.slot(args, END_STATE), tape.adjoints + _AT_STOP * args.spacing
    if not any_of(tape_stages.perturb_resting(perturbed, end_state, earlier, tape.probe, args.size) > 0.0):
        return splat(0.0)
    top = tape.top
    _run_hook(args, tape, clock, args.advance, perturbed, response)
    tape.top, clock.failed = top, 0.0
    rates = tape_stages.fastest_response(perturbed, response, args.derivatives, args.spacing, args.size)
    return larger(max_over_run(args, rates), 0.0)


@helper
def _attempt(args: Any, tape: Any, clock: Any, t: Any, h: Any, latest: float) -> int:
    """Take the six further stages of a step, at no time after `latest`. Returns the address of their masks."""
    slots, spacing, size = args.derivatives, args.spacing, args.size
    masks = _push_masks(args, tape, 6)
    for stage in range(6):
        tape_stages.trial_state(stage, h, args.y, args.y_min, slots, spacing, size, masks + 8 * size * stage)
        clock.t = smaller(fma(h, _NODES[stage], t), latest)
        _run_hook(args, tape, clock, args.advance, slots + END_STATE * spacing, slots + (stage + 1) * spacing)
    return masks


@helper
def _watch_pace(args: Any, tape: Any, t: Any, active: Any) -> None:
    """Count a step in the `active` lanes, and end the runs that cannot finish in `MOST_STEPS`."""
    progress = vectors(tape.progress)
    progress[abi.STEPS] = steps = progress[abi.STEPS] + where(active, 1.0, 0.0)
    is_due = steps >= progress[abi.NEXT_CHECK]
    if any_of(is_due):
        is_slow = (t - progress[abi.CHECKPOINT]) * (MOST_STEPS / _CHECK_INTERVAL) < args.end - t
        _end(tape, is_due & (is_slow | (steps > MOST_STEPS)), abi.TOO_MANY_STEPS)
        progress[abi.CHECKPOINT] = where(is_due, t, progress[abi.CHECKPOINT])
        progress[abi.NEXT_CHECK] = where(is_due, steps + _CHECK_INTERVAL, progress[abi.NEXT_CHECK])


@helper
def _integrate(args: Any, tape: Any, clock: Any, start: float, stop: float, proposed: Any, atol: Any) -> Any:
    """Integrate from one stop to the next, with a first step of `proposed`. Returns the step to propose after it."""
    slots, spacing, size, slack = args.derivatives, args.spacing, args.size, lane(args.time_tolerance, 0)
    # At a kink, the derivative by its time must be taken on the step's own side.
    clock.t, clock.at_breakpoint = start + slack, 0.0
    _run_hook(args, tape, clock, args.advance, args.y, slots)
    _enter(tape, abi.FIRST_STAGE, args.advance, 0, 0)
    _end(tape, _failures(args, clock), abi.CHECK_FAILED)
    tape_stages.copy_vectors(tape.adjoints + _AT_STOP * spacing, args.y, size)
    t, next_probe, limit, active = splat(start), splat(0.0), splat(_NEVER), _running(tape)
    while any_of(active):
        length = smaller(smaller(proposed, args.max_step), limit)
        reaches = fma(length, 1.01, t + slack) >= stop
        h = where(active, where(reaches, stop - t, length), 0.0)
        masks = _attempt(args, tape, clock, t, h, stop - slack)
        is_short = length < SHORT_STEP * args.step
        allowed = where(is_short, args.atol, atol)
        error = max_over_run(
            args, tape_stages.step_error(h, args.rtol, allowed, is_short, args.y, slots, spacing, size)
        )
        is_invalid = _failures(args, clock) | ~(error >= 0.0)
        growth = where(is_invalid, 0.2, smaller(larger(0.9 * exp(-0.2 * log(error + 1e-10)), 0.2), 10.0))
        accepted = active & (error <= 1.0) & ~is_invalid
        is_probed = accepted & (h > next_probe)
        if any_of(is_probed):
            rate = _resting_rate(args, tape, clock) + 1e-30
            longest = smaller(_STABLE / rate, larger(_ACCURATE / rate, _SINCE_STOP * (t + h - start)))
            limit = where(is_probed, longest, limit)
            next_probe = where(is_probed, smaller(4.0 * h, 0.9 * limit), next_probe)
            accepted = accepted & (h <= 1.5 * limit + slack)
        has_arrived = accepted & reaches
        length_after = where(has_arrived, larger(length, h * growth), smaller(h, length) * growth)
        proposed = where(active, length_after, proposed)
        if any_of(accepted):
            _enter(tape, abi.STAGES, args.advance, masks, 0)
            until = where(accepted, where(reaches, stop - 1.01 * slack, t + h), -_NEVER)
            _sample_step(args, tape, clock, t, h, until)
            _push_vector(tape, h)
            _enter(tape, abi.ACCEPTED, 0, 0, mask_bits(accepted))
            ode_step.accept(args, accepted)
            t = where(accepted, where(reaches, stop, t + h), t)
        else:
            tape.top = masks
        if any_of(active & (smaller(length, proposed) < slack)):
            _end(tape, active & is_invalid & (length < slack), abi.CHECK_FAILED)
            _end(tape, active & (proposed < 1e-3 * slack), abi.TOO_MANY_STEPS)
        _watch_pace(args, tape, t, active)
        active = active & ~has_arrived & _running(tape)
    return proposed


@kernel(EngineArgs, TapeArgs, Clock)
def ode(args: Any, tape: Any, clock: Any) -> None:
    """Integrate the jobs, with the steps chosen as `ode` chooses its explicit ones."""
    _begin(args, tape, clock)
    # Spare cells are never set, and must not keep a NaN from a run that failed.
    for index in range(END_STATE):
        tape_stages.clear_vectors(ode_step.slot(args, index), args.size)
    progress, end, proposed = vectors(tape.progress), lane(args.end, 0), splat(args.step)
    progress[abi.STEPS], progress[abi.NEXT_CHECK], progress[abi.CHECKPOINT] = 0.0, _CHECK_INTERVAL, args.start
    t = breakpoint_time = lane(args.start, 0)
    atol = ode_step.scaled_atol(args)
    while any_of(_running(tape)):
        breakpoint_time = _stop(args, tape, clock, t, breakpoint_time)
        if t >= end - lane(args.time_tolerance, 0):
            break
        stop = smaller(breakpoint_time, end)
        t, proposed = stop, _integrate(args, tape, clock, t, stop, proposed, atol)
    _finish(tape)
