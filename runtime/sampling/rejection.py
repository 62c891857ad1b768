"""The plan that the binomial and Poisson samplers share, which keeps every lane busy.

A first pass over a chunk of elements settles most of them with the quick test of transformed rejection, and
lists the rest. Those with a small mean are then drawn by inversion, side by side. The others get the full
test, and those that fail it try again with new numbers until none is left.
"""

from __future__ import annotations

from typing import Any

from epiloom.runtime.processor import WIDTH
from epiloom.runtime.sampling.streams import salt, uniform
from epiloom.runtime.simd.jit import Helper, helper
from epiloom.runtime.simd.lanes import any_of, splat, where
from epiloom.runtime.simd.memory import vectors, words
from epiloom.runtime.simd.operations import operation
from epiloom.runtime.simd.values import Value
from epiloom.runtime.simd.worklists import (
    CHUNK,
    append,
    counting_from,
    gather_lanes,
    gather_words,
    load_lanes,
    load_words,
    pad,
    scatter,
    scratch,
    store_lanes,
)

#: Transformed rejection is valid from this mean on.
LARGE_MEAN = 10.0
#: Counts are cut off where float64 stops holding every whole number.
LARGEST_COUNT = 2.0**53
# Rounding can leave the sum of the chances just short of 1, so inversion aims a little lower.
_REACH = 1 - 2.0**-44
# With a mean below 10, the chance of a count above this is under 1e-30.
_LONGEST_SEARCH = 64.0


@operation("real, real, real, real, real, real -> real, real, real")
def _search(
    left: Value, chance: Value, found: Value, odds: Value, room: Value, k: Value
) -> tuple[Value, ...]:
    """One step of inversion: count past k - 1 if some of the uniform is left, and get the chance of k."""
    left = left - chance
    return left, chance * (room * (odds * (1.0 / k))), where(left > 0.0, found + 1.0, found)


def array_sampler(prepare: Any, quick_test: Any, full_test: Any, first_term: Any, finish: Any) -> Helper:
    """A sampler from the operations that define a distribution of two parameters.

    prepare(a, b) -> a, b, mean                 the parameters in the form that the others take
    quick_test(a, b, u, v) -> count, accepted   a proposal from two uniforms, and whether it is surely good
    full_test(a, b, u, v) -> count, accepted    the same proposal, and whether it is good
    first_term(a, b) -> chance, odds, room, loss
                                                the chance of 0; that of k is the one before times
                                                odds * room / k, and room falls by loss at each step
    finish(a, b, count) -> count                undoes any symmetry that `prepare` used
    """

    def sample(count: int, first: int, second: int, drawn: int, keys: int, counter: int) -> None:
        kept_a, kept_b, small, doubtful = scratch(), scratch(), scratch(), scratch()
        salt_u, salt_v = salt(counter, 0), salt(counter, 1)
        while count > 0:
            size = count if count < CHUNK else CHUNK
            smalls = doubts = i = 0
            while i < size:
                a, b, mean = prepare(load_lanes(first, i, size), load_lanes(second, i, size))
                found = splat(0.0)
                if any_of(mean > 0.0):
                    vectors(kept_a + 8 * i)[0] = a
                    vectors(kept_b + 8 * i)[0] = b
                    key = load_words(keys, i, size)
                    u, large = uniform(key, salt_u), mean >= LARGE_MEAN
                    # The chance of 0 is at least 1 - mean, which settles nearly all rare events.
                    smalls = append(small, smalls, counting_from(i), (u > 1.0 - mean) & ~large)
                    if any_of(large):
                        proposed, accepted = quick_test(a, b, u, uniform(key, salt_v))
                        found = where(large, proposed, 0.0)
                        doubts = append(doubtful, doubts, counting_from(i), large & ~accepted)
                store_lanes(drawn, i, size, finish(a, b, found))
                i += WIDTH

            pad(small, smalls)
            i = 0
            while i < smalls:
                a, b = gather_lanes(kept_a, small, i), gather_lanes(kept_b, small, i)
                left = uniform(gather_words(keys, small, i), salt_u) * _REACH
                chance, odds, room, loss = first_term(a, b)
                found, k = splat(0.0), 1.0
                while k < _LONGEST_SEARCH and any_of(left > chance):
                    left, chance, found = _search(left, chance, found, odds, room, k)
                    left, chance, found = _search(left, chance, found, odds, room - loss, k + 1.0)
                    room, k = room - 2.0 * loss, k + 2.0
                scatter(drawn, small, i, finish(a, b, found))
                i += WIDTH

            draw = 0
            while doubts > 0:
                pad(doubtful, doubts)
                next_u, next_v = salt(counter, draw), salt(counter, draw + 1)
                failures = i = 0
                while i < doubts:
                    a, b = gather_lanes(kept_a, doubtful, i), gather_lanes(kept_b, doubtful, i)
                    key = gather_words(keys, doubtful, i)
                    proposed, accepted = full_test(a, b, uniform(key, next_u), uniform(key, next_v))
                    scatter(drawn, doubtful, i, finish(a, b, proposed))
                    failed = ~accepted & (counting_from(i) < doubts)
                    failures = append(small, failures, words(doubtful + 8 * i)[0], failed)
                    i += WIDTH
                # The list of small means is finished with, so the two lists take turns.
                doubtful, small, doubts = small, doubtful, failures
                draw += 2

            count -= size
            first, second, drawn, keys = (
                first + 8 * size,
                second + 8 * size,
                drawn + 8 * size,
                keys + 8 * size,
            )

    return helper(sample)
