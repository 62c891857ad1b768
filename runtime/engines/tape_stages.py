"""The loops over a state by which an ODE step is taken for a gradient, and by which it is reversed.

`slots` is the address of the seven stage derivatives, and `adjoints` that of the copies which `tape_abi` lists. Both
are `spacing` bytes apart, and `size` vectors long.

A cell that is at its lower bound has no derivative. That matters where an empty state has a fast exit: the steps are
then too long for that rate, and the cell's adjoint would grow without bound.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from llvmlite import ir
from numba.core import cgutils

from epiloom.runtime.engines import tsit5
from epiloom.runtime.engines.ode_step import END_DERIVATIVE, END_STATE, each_vector, tolerance, vector_at
from epiloom.runtime.engines.tape_abi import SLOPE_BARS, STAGE_BARS, STATE_BAR, WITHIN_BAR
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.lanes import fma, larger, mask_bits, sqrt, where
from epiloom.runtime.native.llvm_values import BIT, DOUBLE, WORD, Operand, Value, constant, load, store
from epiloom.runtime.native.operations import operation

#: A cell is at rest if it has changed by under the first share since the latest stop. It is perturbed by the second.
RESTING, PERTURBATION = 1e-3, 1e-6


def _zeros(like: Value) -> Value:
    """Return a vector of zeros."""
    return like.wrap(constant(DOUBLE, WIDTH, 0))


def _combination(weights: Sequence[Operand], first: Value, spacing: Value) -> Value:
    """Emit the sum of weights[i] times the vector that is i * `spacing` bytes after the address `first`."""
    total = vector_at(first) * weights[0]
    for place, weight in enumerate(weights[1:], 1):
        total = fma(vector_at(first + spacing * place), weight, total)
    return total


def _mask_of(bits: Value) -> Value:
    """Emit the mask that is true in lane i if bit i is set."""
    builder = bits.builder
    return bits.wrap(builder.bitcast(builder.trunc(bits.llvm, ir.IntType(WIDTH)), ir.VectorType(BIT, WIDTH)))


@operation("int -> lanes")
def lanes_of(bits: Value) -> Value:
    """Return 1.0 in lane i if bit i is set, and otherwise 0.0."""
    return where(_mask_of(bits), _zeros(bits) + 1.0, 0.0)


def _mask_address(masks: Value, at: Value) -> Value:
    """Return the address of the mask of the vector that is `at` bytes into a state."""
    return masks + (at >> (WIDTH.bit_length() - 1))


def _store_bounded(target: Value, state: Value, y_min: Value, masks: Value, at: Value) -> None:
    """Emit the store of a vector of a state, raised to its lower bound, and of its mask."""
    least = vector_at(y_min + at)
    store(target + at, where(state < least, least, state))
    store(_mask_address(masks, at), mask_bits(state > least))


def _masked(adjoint: Value, masks: Value, at: Value) -> Value:
    """Emit the load of a vector of an adjoint, with 0 in the cells that were at their lower bound."""
    return where(_mask_of(load(_mask_address(masks, at), WORD, 1)), vector_at(adjoint + at), 0.0)


def _dense_weights(h: Value, elapsed: Value) -> list[Value]:
    """Return the weight of each stage derivative in the state at the time `elapsed` into a step."""
    x = where(elapsed != 0.0, elapsed / h, 0.0)
    return [
        elapsed * fma(fma(fma(x, fourth, cube), x, square), x, float(stage == 0))
        for stage, (square, cube, fourth) in enumerate(zip(*tsit5.DENSE, strict=True))
    ]


@contextmanager
def _largest_over(size: Value, found: list[Value]) -> Iterator[tuple[Value, list[Value]]]:
    """Emit a loop over a state, whose body adds a vector to the yielded list.

    Afterwards `found` holds the largest in each lane, or NaN if any is not finite.
    """
    builder, terms = size.builder, list[Value]()
    largest, carrier = (cgutils.alloca_once_value(builder, _zeros(size).llvm) for _ in range(2))
    with each_vector(size) as at:
        yield at, terms
        builder.store(larger(terms[0], at.wrap(builder.load(largest))).llvm, largest)
        builder.store(fma(terms[0], 0.0, at.wrap(builder.load(carrier))).llvm, carrier)
    found.append(size.wrap(builder.load(largest)) + size.wrap(builder.load(carrier)))


@operation("int, real, int, int, int, int, int, int -> none")
def trial_state(
    stage: Value, h: Value, y: Value, y_min: Value, slots: Value, spacing: Value, size: Value, masks: Value
) -> None:
    """Store in the slot `END_STATE` the state at which derivative `stage + 2` is taken, and store its mask."""
    for place, weights in enumerate(tsit5.STAGES):
        with h.builder.if_then((stage == place).llvm), each_vector(size) as at:
            state = fma(h, _combination(weights, slots + at, spacing), vector_at(y + at))
            _store_bounded(slots + spacing * END_STATE, state, y_min, masks, at)


@operation("real, real, real, mask, int, int, int, int -> lanes")
def step_error(
    h: Value, rtol: Value, atol: Value, is_short: Value, y: Value, slots: Value, spacing: Value, size: Value
) -> Value:
    """Return a step's largest error in each lane, as a multiple of the tolerance, or NaN if one is not finite."""
    found, sqrt_rtol = list[Value](), sqrt(rtol)
    with _largest_over(size, found) as (at, terms):
        end = vector_at(slots + spacing * END_STATE + at)
        allowed = tolerance(vector_at(y + at), end, rtol, sqrt_rtol, atol, is_short)
        terms.append(fma(end, 0.0, abs(_combination(tsit5.ERROR, slots + at, spacing)) / allowed))
    return found[0] * h


@operation("real, real, int, int, int, int, int, int, int -> none")
def state_within(
    h: Value,
    elapsed: Value,
    y: Value,
    y_min: Value,
    slots: Value,
    spacing: Value,
    size: Value,
    target: Value,
    masks: Value,
) -> None:
    """Store at `target` the state at the time `elapsed` into the step, and store its mask."""
    weights = _dense_weights(h, elapsed)
    with each_vector(size) as at:
        state = vector_at(y + at) + where(elapsed != 0.0, _combination(weights, slots + at, spacing), 0.0)
        _store_bounded(target, state, y_min, masks, at)


@operation("int, int, int -> none")
def copy_vectors(target: Value, source: Value, size: Value) -> None:
    """Copy `size` vectors."""
    with each_vector(size) as at:
        store(target + at, vector_at(source + at))


@operation("int, int -> none")
def clear_vectors(target: Value, size: Value) -> None:
    """Set `size` vectors to 0."""
    with each_vector(size) as at:
        store(target + at, _zeros(at))


@operation("int, int, int, int, int -> lanes")
def perturb_resting(target: Value, state: Value, earlier: Value, direction: Value, size: Value) -> Value:
    """Store at `target` a state with those cells perturbed that are much as in an `earlier` one.

    Returns the largest change in each lane.
    """
    found = list[Value]()
    with _largest_over(size, found) as (at, terms):
        now = vector_at(state + at)
        is_resting = abs(now - vector_at(earlier + at)) < now * RESTING
        change = where(is_resting, now * vector_at(direction + at) * PERTURBATION, 0.0)
        store(target + at, now + change)
        terms.append(abs(change))
    return found[0]


@operation("int, int, int, int, int -> lanes")
def fastest_response(perturbed: Value, response: Value, slots: Value, spacing: Value, size: Value) -> Value:
    """Return about the fastest rate of the perturbed cells, given the derivative `response` of that state."""
    found = list[Value]()
    with _largest_over(size, found) as (at, terms):
        now = vector_at(slots + spacing * END_STATE + at)
        change = abs(vector_at(response + at) - vector_at(slots + spacing * END_DERIVATIVE + at))
        terms.append(where(vector_at(perturbed + at) != now, change / (now * PERTURBATION), 0.0))
    return found[0]


@operation("int, int, int, int -> none")
def reverse_acceptance(bits: Value, adjoints: Value, spacing: Value, size: Value) -> None:
    """In the lanes whose bits are set, move the adjoints of the state and of its derivative to the step's end.

    The step's other adjoints are cleared.
    """
    accepted, moves = _mask_of(bits), {STATE_BAR: STAGE_BARS + 5, SLOPE_BARS: SLOPE_BARS + END_DERIVATIVE}
    with each_vector(size) as at:
        values = dict.fromkeys(range(WITHIN_BAR), _zeros(at))
        for source, target in moves.items():
            adjoint = vector_at(adjoints + spacing * source + at)
            values[source], values[target] = where(accepted, 0.0, adjoint), where(accepted, adjoint, 0.0)
        for copy, value in values.items():
            store(adjoints + spacing * copy + at, value)


@operation("real, real, int, int, int, int -> none")
def reverse_state_within(
    h: Value, elapsed: Value, adjoints: Value, spacing: Value, size: Value, masks: Value
) -> None:
    """Pass the adjoint of a state within a step on to the state and the stage derivatives, and clear it."""
    weights = {STATE_BAR: 1.0} | dict(enumerate(_dense_weights(h, elapsed), SLOPE_BARS))
    with each_vector(size) as at:
        adjoint = _masked(adjoints + spacing * WITHIN_BAR, masks, at)
        store(adjoints + spacing * WITHIN_BAR + at, _zeros(at))
        for copy, weight in weights.items():
            target = adjoints + spacing * copy + at
            store(target, fma(adjoint, weight, vector_at(target)))


@operation("int, real, int, int, int, int -> none")
def reverse_trial_state(
    stage: Value, h: Value, adjoints: Value, spacing: Value, size: Value, masks: Value
) -> None:
    """Complete the adjoint of derivative `stage + 1`, once those of the stage states from `stage` on are known.

    After stage 0, the adjoint of the step's starting state is complete too.
    """
    for place in range(len(tsit5.STAGES)):
        with h.builder.if_then((stage == place).llvm), each_vector(size) as at:
            first, slope = (adjoints + spacing * (start + place) for start in (STAGE_BARS, SLOPE_BARS))
            store(first + at, _masked(first, masks, at))
            weights = [row[place] for row in tsit5.STAGES[place:]]
            store(slope + at, fma(h, _combination(weights, first + at, spacing), vector_at(slope + at)))
            if place == 0:
                total = _combination([1.0] * len(weights), first + at, spacing)
                store(adjoints + at, vector_at(adjoints + at) + total)
