"""Integrates the totals that an explicit step fails to follow, by adaptive quadrature over its dense output.

A cost that changes faster than the states do is an example. The states keep their step, so they do not depend on it.
Each cell halves its own panels until they meet the tolerance, so no total depends on another, although they share the
evaluations of the derivative. A total that has been rough is checked in the next steps too, because an oscillation can
pass the step's own error test by chance.

This module is compiled only when a run needs it.
"""

from typing import Any

from epiloom.runtime.engines import explicit_stepper, ode_step, stepper_constants
from epiloom.runtime.engines.abi import Clock, EngineArgs
from epiloom.runtime.engines.batches import max_over_run, may_continue
from epiloom.runtime.engines.ode_step import slot, tolerance
from epiloom.runtime.engines.stepper_constants import PANEL_ERRORS, PANEL_POINTS, PANEL_WEIGHTS
from epiloom.runtime.engines.stepper_state import stepper_state
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.jit import ADDRESS, helper, kernel
from epiloom.runtime.native.lanes import any_of, floor, fma, larger, splat, sqrt, where
from epiloom.runtime.native.memory import vectors

# The copies of the state in `quadrature_memory`: the derivative; its mean over a panel, and two measures of that
# mean's error; the fraction of the interval that each cell has covered; each total's value there; whether it is
# rough (2 if it is in this step, and then falling from 1 to 0 over `WARY_STEPS`).
_SLOPE, _MEAN, _EVEN, _ODD, _COVERED, _VALUE, _ROUGHNESS = range(7)
_EVEN_ERROR, _ODD_ERROR = PANEL_ERRORS


@helper
def _copy(args: Any, index: int) -> Any:
    """Return a pointer to one of the quadrature's copies of the state."""
    return vectors(stepper_state(args.steppers).quadrature_memory + index * args.spacing)


@helper
def _sample_panel(args: Any, clock: Any, start: Any, length: Any) -> None:
    """Store each derivative's mean over a panel that begins at the time `start` into the step, and its errors."""
    state, slope = stepper_state(args.steppers), _copy(args, _SLOPE)
    mean, even, odd = _copy(args, _MEAN), _copy(args, _EVEN), _copy(args, _ODD)
    for i in range(args.size):
        slope[i] = mean[i] = even[i] = odd[i] = 0.0
    for point in range(len(PANEL_POINTS)):
        elapsed = fma(length, PANEL_POINTS[point], start)
        clock.t = state.t + elapsed
        at = ode_step.interpolate(args, state.h, elapsed)
        ode_step.differentiate(args, clock, at, state.quadrature_memory, splat(0.0) > 0.0)
        for i in range(args.size):
            mean[i] = fma(slope[i], PANEL_WEIGHTS[point], mean[i])
            even[i], odd[i] = (
                fma(slope[i], _EVEN_ERROR[point], even[i]),
                fma(slope[i], _ODD_ERROR[point], odd[i]),
            )


@helper
def _integrate(args: Any, clock: Any, start: Any, end: Any, running: Any, roughness: float) -> Any:
    """Add to the totals of more than this `roughness` their integrals between two times into the step.

    A total that cannot be integrated becomes NaN. Returns in which runs it gave up, after too many panels.
    """
    state, covered, value = stepper_state(args.steppers), _copy(args, _COVERED), _copy(args, _VALUE)
    mean, even, odd = _copy(args, _MEAN), _copy(args, _EVEN), _copy(args, _ODD)
    for i in range(args.size):
        covered[i] = where(running & (_copy(args, _ROUGHNESS)[i] > roughness), 0.0, 1.0)
    # The panel, as fractions of the interval, which are exact because they are halves of halves.
    place, width = splat(0.0), splat(1.0)
    panels_left = stepper_constants.SPARE_PANELS + args.steps * state.h / (args.end - args.start)
    while any_of(running) and may_continue(args):
        length, is_waiting = width * (end - start), splat(0.0)
        _sample_panel(
            args, clock, where(running, fma(place, end - start, start), 0.0), where(running, length, 0.0)
        )
        for i in range(args.size):
            gain, error = length * mean[i], length * (abs(even[i]) + abs(odd[i]))
            allowed = fma(abs(value[i]), args.rtol, state.atol)
            is_met = error <= fma(abs(gain), args.rtol, 1e-3 * allowed)
            # The shortest panel holds a jump, which is harmless, or a pole, which is not.
            is_jump = error <= fma(abs(vectors(slot(args, ode_step.END_STATE))[i]), args.rtol, allowed)
            is_due = running & (covered[i] <= place)
            is_done = is_due & (is_met | (length < args.time_tolerance) | ~(error < 1e300))
            value[i] = where(is_done, value[i] + where(is_met | is_jump, gain, float("nan")), value[i])
            covered[i] = where(is_done, place + width, covered[i])
            is_waiting = where(is_due & ~is_done, 1.0, is_waiting)
        halves = max_over_run(args, is_waiting) > 0.0
        place = where(running & ~halves, place + width, place)
        width, panels_left = where(halves, 0.5 * width, width), panels_left - 1.0
        running = running & (place < 1.0) & (panels_left > 0.0)
        widens = running & ~halves
        while any_of(widens):
            widens = widens & (floor(0.5 * place / width) == 0.5 * place / width)
            width = where(widens, 2.0 * width, width)
    return place < 1.0


@helper
def _mark_rough_totals(args: Any, mine: Any) -> None:
    """Note which totals fail the error test of the step just tried, and start them from the step's start."""
    state, y, end = stepper_state(args.steppers), vectors(args.y), vectors(slot(args, ode_step.END_STATE))
    roughness = _copy(args, _ROUGHNESS)
    for i in range(args.size):
        allowed = tolerance(y[i], end[i], args.rtol, sqrt(args.rtol), state.atol, state.is_short > 0.0)
        error = explicit_stepper.error_estimate(args.derivatives + 8 * WIDTH * i, args.spacing) / allowed
        fading = where(roughness[i] > 1.0, 1.0, larger(roughness[i] - 1 / stepper_constants.WARY_STEPS, 0.0))
        earlier = where(state.has_rough_totals > 0.0, fading, 0.0)
        limit = state.rough_error * where(earlier > 0.0, stepper_constants.WARY, 1.0)
        is_rough = state.h * (error * vectors(state.is_total)[i]) > limit
        roughness[i] = where(mine, where(is_rough, 2.0, earlier), roughness[i])


@helper
def _correct_end(args: Any, mine: Any, gave_up: Any) -> None:
    """Put the integrated totals in the step's end where the step's own are wrong, or reject the step if any is NaN."""
    state, y, end = stepper_state(args.steppers), vectors(args.y), vectors(slot(args, ode_step.END_STATE))
    roughness, value, roughest, nan_carrier = (
        _copy(args, _ROUGHNESS),
        _copy(args, _VALUE),
        splat(0.0),
        splat(0.0),
    )
    for i in range(args.size):
        size = fma(abs(end[i]), stepper_constants.INTERPOLATED_ERROR * state.error, abs(value[i] - y[i]))
        differs = ~(abs(value[i] - end[i]) <= fma(size, args.rtol, 1e-3 * state.atol))
        roughness[i] = where(mine & differs & (roughness[i] > 0.0), 2.0, roughness[i])
        end[i] = where(mine & (roughness[i] > 1.0), value[i], end[i])
        roughest, nan_carrier = larger(roughest, roughness[i]), fma(end[i], 0.0, nan_carrier)
    has_failed = mine & (gave_up | ~(max_over_run(args, nan_carrier) == 0.0))
    state.error = where(has_failed, 2.0, state.error)
    state.growth = where(has_failed, where(gave_up, 0.0, 0.2), state.growth)
    roughest = max_over_run(args, roughest)
    state.is_refined = where(mine & (roughest > 1.0), 1.0, 0.0)
    state.has_rough_totals = where(mine, roughest, state.has_rough_totals)


@kernel(EngineArgs, Clock, ADDRESS)
def refine(args: Any, clock: Any, target: int) -> None:
    """Correct the rough totals at the end of the step just tried or, given a `target`, in the state at that address.

    Calls within a step go on from where the last one ended, so many output times cost little more than one.
    """
    state, t, failed, is_within = stepper_state(args.steppers), clock.t, clock.failed, target != 0
    mine, value = (state.wanted if is_within else state.is_refined) > 0.0, _copy(args, _VALUE)
    if not is_within:
        _mark_rough_totals(args, mine)
        explicit_stepper.prepare_dense_output(args)
        state.integrated, state.elapsed = 0.0, state.h
    start = where(mine & (state.elapsed < state.integrated), 0.0, state.integrated)
    for i in range(args.size):
        value[i] = where(start == 0.0, vectors(args.y)[i], value[i])
    gave_up = _integrate(args, clock, start, state.elapsed, mine, 0.0 + is_within)
    if is_within:
        state.integrated = where(mine, state.elapsed, start)
        # The panels have overwritten the interpolated state.
        ode_step.interpolate(args, state.h, state.elapsed)
        inside = vectors(target)
        for i in range(args.size):
            is_better = mine & ~gave_up & (_copy(args, _ROUGHNESS)[i] > 1.0) & (abs(value[i]) < 1e300)
            inside[i] = where(is_better, value[i], inside[i])
    else:
        _correct_end(args, mine, gave_up)
    # An interpolated state may fail a check by the solver's error, which is no fault of the model.
    clock.t, clock.failed = t, failed
