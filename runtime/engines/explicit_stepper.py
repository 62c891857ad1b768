"""The explicit stepper of the ODE engine, which is Tsitouras's Runge-Kutta pair.

Its seven stage derivatives are in the first seven slots of `ode_step`, and each trial state is in the last. In the
operations, `slots` is their address, `spacing` the bytes from one to the next, and `size` their length in vectors.
"""

from collections.abc import Sequence
from typing import Any

from numba.core import cgutils

from epiloom.runtime.engines import tsit5
from epiloom.runtime.engines.batches import max_over_run
from epiloom.runtime.engines.ode_step import (
    END_STATE,
    LINEAR,
    differentiate,
    each_in_stretches,
    each_vector,
    tolerance,
    vector_at,
)
from epiloom.runtime.engines.stepper_state import stepper_state
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.jit import helper
from epiloom.runtime.native.lanes import fma, larger, sqrt
from epiloom.runtime.native.llvm_values import DOUBLE, Value, constant, store
from epiloom.runtime.native.operations import operation

# The last two stages are both at the step's end. These weights give the gap between their states, per unit of step.
_END_GAP = [last - before for last, before in zip(tsit5.STAGES[-1], (*tsit5.STAGES[-2], 0.0), strict=True)]


class _Carried:
    """A vector that starts at 0 and that an emitted loop updates in each turn."""

    def __init__(self, like: Value) -> None:
        self._like, self._place = like, cgutils.alloca_once_value(like.builder, constant(DOUBLE, WIDTH, 0))

    @property
    def value(self) -> Value:
        """The vector as it is at this point of the emitted code."""
        return self._like.wrap(self._like.builder.load(self._place))

    @value.setter
    def value(self, value: Value) -> None:
        self._like.builder.store(value.llvm, self._place)


def _weighted_sum(weights: Sequence[float], first: Value, spacing: Value) -> Value:
    """Emit the sum of weights[i] times the vector that is i * `spacing` bytes after the address `first`."""
    total = vector_at(first) * weights[0]
    for place, weight in enumerate(weights[1:], 1):
        total = fma(vector_at(first + spacing * place), weight, total)
    return total


@operation("int, int -> lanes")
def error_estimate(first: Value, spacing: Value) -> Value:
    """Return the local error, per unit of step, of the cells whose first stage derivative is at this address."""
    return abs(_weighted_sum(tsit5.ERROR, first, spacing))


@operation("int, real, int, int, int, int -> none")
def _trial_state(stage: Value, h: Value, y: Value, slots: Value, spacing: Value, stretches: Value) -> None:
    """Store the Runge-Kutta state at which derivative `stage + 2` is taken, in a step of length `h`.

    Each stage has its own loop, with its weights as constants.
    """
    for place, weights in enumerate(tsit5.STAGES):
        with h.builder.if_then((stage == place).llvm), each_in_stretches(stretches) as (at, y_min, _):
            state = fma(h, _weighted_sum(weights, slots + at, spacing), vector_at(y + at))
            store(slots + spacing * END_STATE + at, larger(state, y_min))


@operation("real, real, real, mask, int, int, int, int -> lanes, lanes")
def _largest_errors(
    h: Value,
    rtol: Value,
    atol: Value,
    is_short: Value,
    y: Value,
    slots: Value,
    spacing: Value,
    stretches: Value,
) -> tuple[Value, Value]:
    """Return each lane's largest error in the states and in the totals, as `attempt` does for each run."""
    sqrt_rtol, in_states, in_totals, nan_carrier = sqrt(rtol), _Carried(h), _Carried(h), _Carried(h)
    with each_in_stretches(stretches) as (at, _, is_total):
        end = vector_at(slots + spacing * END_STATE + at)
        allowed = tolerance(vector_at(y + at), end, rtol, sqrt_rtol, atol, is_short)
        error = error_estimate(slots + at, spacing) / allowed
        as_total = error * is_total
        in_states.value = larger(in_states.value, error - as_total)
        in_totals.value = larger(in_totals.value, as_total)
        nan_carrier.value = fma(error + allowed, 0.0, nan_carrier.value)
    return h * in_states.value + nan_carrier.value, h * in_totals.value


@helper
def attempt(args: Any, clock: Any, h: Any, is_short: Any, must_hold: Any) -> tuple[Any, Any]:
    """Try the step of `StepperState`, with the length `h`. Returns each run's largest error in the states and totals.

    Both are multiples of the tolerance. The first is NaN if anything is not finite.
    """
    state, slots, spacing = stepper_state(args.steppers), args.derivatives, args.spacing
    for stage in range(6):
        if args.stopped == 0:
            # No derivative reads the totals, so they are needed only at the step's end.
            stretches = state.all_stretches if stage == 5 else state.read_stretches
            _trial_state(stage, h, args.y, slots, spacing, stretches)
            clock.t = fma(h, tsit5.NODES[stage], state.t)
            differentiate(args, clock, slots + END_STATE * spacing, slots + (stage + 1) * spacing, must_hold)
    in_states, in_totals = _largest_errors(
        h, args.rtol, state.atol, is_short, args.y, slots, spacing, state.all_stretches
    )
    return max_over_run(args, in_states), max_over_run(args, in_totals)


@operation("real, int, int, int, int, int -> lanes, lanes")
def end_differences(
    atol: Value, y: Value, is_total: Value, slots: Value, spacing: Value, size: Value
) -> tuple[Value, Value]:
    """Return how much the last two stages differ in their derivatives, and in their states per unit of step.

    Each is the largest in the lane, relative to its cell. Their ratio estimates the step's length times the fastest
    rate (Hairer and Wanner, Solving ODEs II, section IV.2).
    """
    slopes, gap = _Carried(atol), _Carried(atol)
    with each_vector(size) as at:
        weight = (1.0 - vector_at(is_total + at)) / (abs(vector_at(y + at)) + atol)
        change = _weighted_sum((-1.0, 1.0), slots + spacing * 5 + at, spacing)
        slopes.value = larger(slopes.value, weight * abs(change))
        gap.value = larger(gap.value, weight * abs(_weighted_sum(_END_GAP, slots + at, spacing)))
    return slopes.value, gap.value


@operation("int, int, int -> none")
def _store_coefficients(slots: Value, spacing: Value, size: Value) -> None:
    """Replace the stage derivatives by the coefficients of the dense output."""
    with each_vector(size) as at:
        higher = [_weighted_sum(weights, slots + at, spacing) for weights in tsit5.DENSE]
        for place, coefficient in enumerate((vector_at(slots + at), *higher), LINEAR):
            store(slots + spacing * place + at, coefficient)


@helper
def prepare_dense_output(args: Any) -> None:
    """Store the coefficients of the dense output of the step just tried, unless that has been done."""
    state = stepper_state(args.steppers)
    _store_coefficients(args.derivatives, args.spacing, args.size * (1 - state.is_prepared))
    state.is_prepared = 1
