"""Runs one job of a deterministic engine, and records on a tape what `tape_backward` needs for its gradient.

The hooks are called in the same order as by `ode` and `fixed_step`, but here each field of `args` that names a hook
holds its first section, or 0. The ODE takes only explicit steps, and its totals limit them as the states do.
"""

from typing import Any

from epiloom.runtime.engines import batches, ode_step, tape_stages, tsit5
from epiloom.runtime.engines import tape_abi as abi
from epiloom.runtime.engines.abi import Clock, EngineArgs
from epiloom.runtime.engines.ode_step import END_DERIVATIVE, END_STATE
from epiloom.runtime.engines.solver_constants import PEAK_POINTS, PEAK_POINTS_IN_RUN, QUICK_CHANGE, SHORT_STEP
from epiloom.runtime.engines.tape_abi import LINE_BYTES, TapeArgs
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.elementary import exp, log
from epiloom.runtime.native.jit import ADDRESS, helper, kernel
from epiloom.runtime.native.lanes import lane, larger, smaller
from epiloom.runtime.native.memory import call, doubles, integers

#: After each `_CHECK_INTERVAL` steps, a run is given up if at their pace it would need more than `MOST_STEPS`.
MOST_STEPS, _CHECK_INTERVAL = 200_000, 2_000
#: While cells rest, a step is at most `_SINCE_STOP` of the time since the latest stop, which follows any decay that
#: began there. It may always be `_ACCURATE`, and never more than `_STABLE`, over their fastest rate.
_SINCE_STOP, _ACCURATE, _STABLE = 0.2, 0.5, 3.0
# Until the backward pass, these copies of the state are free.
_AT_STOP, _WITHIN, _RESPONSE = range(3)
_NODES = tsit5.NODES


@helper
def _is_running(tape: Any) -> bool:
    """Return whether nothing has ended the run."""
    return integers(tape.status)[0] == abi.DONE


@helper
def _end(tape: Any, status: int) -> None:
    """End the run for a reason, unless it has ended already."""
    if _is_running(tape):
        integers(tape.status)[0] = status


@helper
def _push(tape: Any, size: int) -> int:
    """Return the address of this many new bytes on the tape. A full tape ends the run, and is written over."""
    if tape.top + size > tape.limit:
        _end(tape, abi.TAPE_FULL)
        tape.top = tape.bottom
    tape.top += size
    return tape.top - size


@helper
def _push_masks(args: Any, tape: Any, states: int) -> int:
    """Return the address of new room on the tape for the masks of this many states."""
    return _push(tape, (8 * args.size * states + LINE_BYTES - 1) & -LINE_BYTES)


@helper
def _enter(tape: Any, kind: int, hook: int, masks: int, h: float, elapsed: float) -> None:
    """Add an entry to the tape."""
    entry = _push(tape, LINE_BYTES)
    integers(entry)[abi.KIND], integers(entry)[abi.HOOK], integers(entry)[abi.MASKS] = kind, hook, masks
    doubles(entry)[abi.LENGTH], doubles(entry)[abi.ELAPSED] = h, elapsed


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
        if section[abi.MORE] != 0 and doubles(section[abi.MORE])[0] > 0.0 and _is_running(tape):
            address = section[abi.NEXT_IF_MORE]


@helper
def _has_failed(clock: Any) -> bool:
    """Return whether a kernel's check has failed."""
    return lane(clock.failed, 0) != 0.0


@kernel(EngineArgs, TapeArgs, Clock, ADDRESS, ADDRESS)
def _visit(args: Any, tape: Any, clock: Any, hook: int, y: int) -> None:
    """Call a hook whose checks must hold on the state `y`. The hook `report` also adds a row to the results."""
    _run_hook(args, tape, clock, hook, y, args.row)
    if _has_failed(clock):
        _end(tape, abi.CHECK_FAILED)
    if hook == args.report:
        row = integers(args.results)[0] + 8 * args.row_cells * tape.rows
        tape_stages.copy_vectors(row, args.row, (args.row_cells + WIDTH - 1) // WIDTH)


@helper
def _on_state(args: Any, tape: Any, clock: Any, hook: int) -> None:
    """Call a hook, if the model has it, on the present state."""
    if hook != 0:
        _visit(args, tape, clock, hook, args.y)
        _enter(tape, abi.ON_STATE, hook, 0, 0.0, 0.0)


@kernel(EngineArgs, TapeArgs, Clock)
def _settle(args: Any, tape: Any, clock: Any) -> None:
    """Update the switches and make the moves that they trigger, until nothing changes, as `triggers.settle` does."""
    clock.is_testing, clock.dt = 1.0, QUICK_CHANGE * args.shortest_cycle
    while _is_running(tape):
        doubles(args.changes)[0] = 0.0
        _on_state(args, tape, clock, args.switches)
        if not doubles(args.changes)[0] > 0.0:
            break
        _on_state(args, tape, clock, args.triggered)


@helper
def _next_output(args: Any, tape: Any) -> float:
    """Return the next output time, or infinity."""
    return doubles(args.output_times)[tape.rows]


@helper
def _stop(args: Any, tape: Any, clock: Any, t: float, breakpoint_time: float) -> float:
    """Handle a stop at the time `t`, as `batches.handle_stop` does. Returns the time of the next breakpoint."""
    just_after = t + lane(args.time_tolerance, 0)
    clock.t, clock.at_breakpoint = t, 0.0
    if breakpoint_time <= just_after:
        clock.previous_t_plus, clock.t_plus, clock.at_breakpoint = clock.t_plus, just_after, 1.0
        while doubles(integers(args.cursors)[0])[0] <= just_after:
            integers(args.cursors)[0] += 8
        breakpoint_time = doubles(integers(args.cursors)[0])[0]
        batches.read_series(args, 0, just_after)
        _on_state(args, tape, clock, args.on_breakpoint)
        if args.changes != 0 and args.on_event != 0:
            _settle(args, tape, clock)
        _on_state(args, tape, clock, args.on_event)
    if args.changes != 0:
        _settle(args, tape, clock)
    _on_state(args, tape, clock, args.peaks)
    while _next_output(args, tape) <= just_after:
        _on_state(args, tape, clock, args.report)
        tape.rows += 1
    return breakpoint_time


@helper
def _begin(args: Any, tape: Any, clock: Any) -> None:
    """Load the job, and empty the tape."""
    batches.load_batch(args, clock)
    tape.top, tape.rows = tape.bottom, 0
    integers(tape.status)[0] = abi.DONE


@kernel(EngineArgs, TapeArgs, Clock)
def fixed_step(args: Any, tape: Any, clock: Any) -> None:
    """Run the job in fixed steps."""
    _begin(args, tape, clock)
    breakpoint_time = start = lane(args.start, 0)
    for step in range(args.steps + 1):
        clock.step = step
        breakpoint_time = _stop(args, tape, clock, start + step * lane(args.step, 0), breakpoint_time)
        if step < args.steps:
            _on_state(args, tape, clock, args.advance)
        if not _is_running(tape):
            break


@helper
def _sample_step(args: Any, tape: Any, clock: Any, t: float, h: float, until: float) -> None:
    """Store the outputs that fall between `t` and `until`, and look for peaks at the same points as `ode` does."""
    sample = t if args.peaks != 0 else 1e308
    most = lane(args.end - args.start, 0) / PEAK_POINTS_IN_RUN
    gap = larger(smaller(h / PEAK_POINTS, most), lane(args.time_tolerance, 0))
    within = tape.adjoints + _WITHIN * args.spacing
    while smaller(_next_output(args, tape), sample) <= until:
        time = smaller(_next_output(args, tape), sample)
        is_output, elapsed = _next_output(args, tape) <= time, time - t
        clock.t = t + elapsed
        for turn in range(args.peaks == 0, 1 + is_output):
            hook = args.report if turn else args.peaks
            masks = _push_masks(args, tape, 1)
            tape_stages.state_within(
                h, elapsed, args.y, args.y_min, args.derivatives, args.spacing, args.size, within, masks
            )
            _visit(args, tape, clock, hook, within)
            _enter(tape, abi.WITHIN_STEP, hook, masks, h, elapsed)
        tape.rows += is_output
        if sample <= time:
            sample = smaller(sample + gap, until) if sample < until else 1e308


@helper
def _resting_rate(args: Any, tape: Any, clock: Any) -> float:
    """Return about the fastest rate of the cells that have hardly changed between the latest stop and the step's end.

    Their errors are too small to limit the step, but their derivatives by the params need not be at rest.
    """
    perturbed, response = (tape.adjoints + _WITHIN * args.spacing, tape.adjoints + _RESPONSE * args.spacing)
    end_state, earlier = ode_step.slot(args, END_STATE), tape.adjoints + _AT_STOP * args.spacing
    if not tape_stages.perturb_resting(perturbed, end_state, earlier, tape.probe, args.size) > 0.0:
        return 0.0
    top = tape.top
    _run_hook(args, tape, clock, args.advance, perturbed, response)
    tape.top, clock.failed = top, 0.0
    return larger(
        tape_stages.fastest_response(perturbed, response, args.derivatives, args.spacing, args.size), 0.0
    )


@kernel(EngineArgs, TapeArgs, Clock)
def ode(args: Any, tape: Any, clock: Any) -> None:
    """Integrate the job, with the steps chosen as `ode` chooses its explicit ones."""
    _begin(args, tape, clock)
    slots, spacing, size = args.derivatives, args.spacing, args.size
    # Spare cells are never set, and must not keep a NaN from a run that failed.
    for index in range(END_STATE):
        tape_stages.clear_vectors(slots + index * spacing, size)
    end, slack, atol = lane(args.end, 0), lane(args.time_tolerance, 0), lane(ode_step.scaled_atol(args), 0)
    t = breakpoint_time = stop_time = checkpoint = lane(args.start, 0)
    proposed, attempts, is_stopping, next_probe, resting_limit = lane(args.step, 0), 0, True, 0.0, 1e308
    while _is_running(tape):
        if is_stopping:
            breakpoint_time = _stop(args, tape, clock, t, breakpoint_time)
            # At a kink, the derivative by its time must be taken on the step's own side.
            clock.t, clock.at_breakpoint = t + slack, 0.0
            if t >= end - slack:
                break
            _run_hook(args, tape, clock, args.advance, args.y, slots)
            _enter(tape, abi.FIRST_STAGE, args.advance, 0, 0.0, 0.0)
            if _has_failed(clock):
                _end(tape, abi.CHECK_FAILED)
            tape_stages.copy_vectors(tape.adjoints + _AT_STOP * spacing, args.y, size)
            stop_time, next_probe, resting_limit, is_stopping = t, 0.0, 1e308, False

        stop = smaller(breakpoint_time, end)
        proposed = smaller(smaller(proposed, lane(args.max_step, 0)), resting_limit)
        reaches = proposed * 1.01 + t + slack >= stop
        h = stop - t if reaches else proposed
        masks = _push_masks(args, tape, 6)
        for stage in range(6):
            tape_stages.trial_state(
                stage, h, args.y, args.y_min, slots, spacing, size, masks + 8 * size * stage
            )
            clock.t = smaller(t + h * _NODES[stage], stop - slack)
            _run_hook(
                args, tape, clock, args.advance, slots + END_STATE * spacing, slots + (stage + 1) * spacing
            )
        is_short = proposed < SHORT_STEP * lane(args.step, 0)
        allowed = lane(args.atol, 0) if is_short else atol
        error = tape_stages.step_error(h, lane(args.rtol, 0), allowed, is_short, args.y, slots, spacing, size)
        is_good, growth = error <= 1.0, smaller(larger(0.9 * exp(-0.2 * log(error + 1e-10)), 0.2), 10.0)
        if _has_failed(clock) or error != error:
            is_good, growth, clock.failed = False, 0.2, 0.0
            if proposed < slack:
                _end(tape, abi.CHECK_FAILED)
        if is_good and h > next_probe:
            rate = _resting_rate(args, tape, clock) + 1e-300
            resting_limit = smaller(
                _STABLE / rate, larger(_ACCURATE / rate, _SINCE_STOP * (t + h - stop_time))
            )
            next_probe, is_good = smaller(4.0 * h, 0.9 * resting_limit), h <= 1.5 * resting_limit + slack
        proposed = larger(proposed, h * growth) if is_good and reaches else smaller(h, proposed) * growth

        if is_good:
            _enter(tape, abi.STAGES, args.advance, masks, h, 0.0)
            _sample_step(args, tape, clock, t, h, stop - 1.01 * slack if reaches else t + h)
            _enter(tape, abi.ACCEPTED, 0, 0, 0.0, 0.0)
            tape_stages.copy_vectors(args.y, slots + END_STATE * spacing, size)
            tape_stages.copy_vectors(slots, slots + END_DERIVATIVE * spacing, size)
            t, is_stopping = stop if reaches else t + h, reaches
        else:
            tape.top = masks
        attempts += 1
        if attempts % _CHECK_INTERVAL == 0:
            if (t - checkpoint) * (MOST_STEPS / _CHECK_INTERVAL) < end - t or attempts > MOST_STEPS:
                _end(tape, abi.TOO_MANY_STEPS)
            checkpoint = t
        if proposed < 1e-3 * slack:
            _end(tape, abi.TOO_MANY_STEPS)
