"""The plan that the binomial and Poisson samplers share, which keeps every lane busy.

A first pass over a chunk of elements settles most of them with the quick test of transformed rejection, and
lists the rest. Those with a small mean are then drawn by inversion, side by side. The others get the full
test, and those that fail it try again with new numbers until none is left.
"""

from __future__ import annotations

from typing import Any

from epiloom.runtime.native.jit import Helper, helper
from epiloom.runtime.native.lanes import any_of, fma, where
from epiloom.runtime.native.llvm_values import Value
from epiloom.runtime.native.memory import integers
from epiloom.runtime.native.operations import operation
from epiloom.runtime.native.worklists import (
    BLOCK,
    CHUNK,
    block_of,
    collect,
    counting_from,
    gather_lanes,
    gather_words,
    load_lanes,
    load_words,
    look_up,
    mark,
    pad,
    scatter,
    scratch,
    store_lanes,
    write,
)
from epiloom.runtime.sampling.streams import salt, uniform

#: Transformed rejection is valid from this mean on.
LARGE_MEAN = 10.0
#: Counts are cut off where float64 stops holding every whole number.
LARGEST_COUNT = 2.0**53
# Rounding can leave the sum of the chances just short of 1, so inversion aims a little lower. The
# margin also stops the search at the top of a bounded range, past which the terms are only rounding errors.
_REACH = 1 - 2.0**-44
# With a mean below 10, the chance of a count above this is under 1e-30.
_LONGEST_SEARCH = 64


_STEPS_AT_ONCE = 4
_RECIPROCALS = [1 / k for k in range(1, _LONGEST_SEARCH + 1)]


@operation("real, real, real, real, real, int -> real, real, real")
def _search(
    left: Value, chance: Value, found: Value, rise: Value, fall: Value, k: Value
) -> tuple[Value, ...]:
    """Steps of inversion from k: take each count's chance from the uniform, and go on while some is left."""
    for step in range(_STEPS_AT_ONCE):
        left = left - chance
        found = where(left > 0.0, found + 1.0, found)
        chance = chance * fma(rise, look_up("reciprocals", _RECIPROCALS, k + step), -fall)
    return left, chance, found


def array_sampler(prepare: Any, quick_test: Any, full_test: Any, first_term: Any, finish: Any) -> Helper:
    """A sampler from the operations that define a distribution of two parameters.

    prepare(a, b) -> a, b, mean                 the parameters in the form that the others take
    quick_test(a, b, u, v) -> count, accepted   a proposal from two uniforms, and whether it is surely good
    full_test(a, b, u, v) -> count, accepted    the same proposal, and whether it is good
    first_term(a, b) -> chance, rise, fall      the chance of 0; that of k is (rise / k - fall) times the last
    finish(a, b, count) -> count                undoes any symmetry that `prepare` used
    """

    @helper
    def first_pass(
        count: int, first: int, second: int, drawn: int, keys: int, counter: int, spaces: Any
    ) -> None:
        kept_a, kept_b, small, doubtful = spaces
        i = 0
        while i < count:
            a, b, mean = prepare(load_lanes(first, i, count), load_lanes(second, i, count))
            found = block_of(0.0)
            mark(small, i, False)
            mark(doubtful, i, False)
            if any_of(mean > 0.0):
                write(kept_a, i, a)
                write(kept_b, i, b)
                key = load_words(keys, i, count)
                u, large = uniform(key, salt(counter, 0)), mean >= LARGE_MEAN
                # The chance of 0 is at least 1 - mean, which settles nearly all rare events.
                mark(small, i, (u > 1.0 - mean) & ~large)
                if any_of(large):
                    proposed, accepted = quick_test(a, b, u, uniform(key, salt(counter, 1)))
                    found = where(large, proposed, 0.0)
                    mark(doubtful, i, large & ~accepted)
            store_lanes(drawn, i, count, finish(a, b, found))
            i += BLOCK

    @helper
    def invert(listed: int, length: int, first: int, second: int, drawn: int, keys: int, shared: int) -> None:
        pad(listed, length)
        i = 0
        while i < length:
            a, b = gather_lanes(first, listed, i), gather_lanes(second, listed, i)
            left = uniform(gather_words(keys, listed, i), shared) * _REACH
            chance, rise, fall = first_term(a, b)
            found, k = block_of(0.0), 0
            while k < _LONGEST_SEARCH and any_of(left > chance):
                left, chance, found = _search(left, chance, found, rise, fall, k)
                k += _STEPS_AT_ONCE
            scatter(drawn, listed, i, finish(a, b, found))
            i += BLOCK

    @helper
    def settle(
        listed: int, length: int, first: int, second: int, drawn: int, keys: int, counter: int
    ) -> None:
        marks, rejected = scratch(), scratch()
        draw = 0
        while length > 0:
            pad(listed, length)
            salt_u, salt_v = salt(counter, draw), salt(counter, draw + 1)
            i = 0
            while i < length:
                a, b = gather_lanes(first, listed, i), gather_lanes(second, listed, i)
                key = gather_words(keys, listed, i)
                proposed, accepted = full_test(a, b, uniform(key, salt_u), uniform(key, salt_v))
                scatter(drawn, listed, i, finish(a, b, proposed))
                mark(marks, i, ~accepted & (counting_from(i) < length))
                i += BLOCK
            length = collect(rejected, marks, length)
            for i in range(length):
                integers(listed)[i] = integers(listed)[integers(rejected)[i]]
            draw += 2

    @helper
    def sample(count: int, first: int, second: int, drawn: int, keys: int, counter: int) -> None:
        a, b, small, doubtful, listed = scratch(), scratch(), scratch(), scratch(), scratch()
        while count > 0:
            size = count if count < CHUNK else CHUNK
            first_pass(size, first, second, drawn, keys, counter, (a, b, small, doubtful))
            invert(listed, collect(listed, small, size), a, b, drawn, keys, salt(counter, 0))
            settle(listed, collect(listed, doubtful, size), a, b, drawn, keys, counter)
            count, step = count - size, 8 * size
            first, second, drawn, keys = first + step, second + step, drawn + step, keys + step

    return sample
