"""The algorithm that the binomial and Poisson samplers share, arranged to keep every SIMD lane busy.

A first pass over a chunk of elements settles most of them with the quick test of transformed rejection, and lists
the rest. Those with a small mean are then drawn by inversion, side by side. The others get the full test, and those
that fail it try again with new numbers until none is left.
"""

from typing import Any

from epiloom.runtime.native import worklists
from epiloom.runtime.native.jit import Helper, helper
from epiloom.runtime.native.lanes import any_of, fma, where
from epiloom.runtime.native.llvm_values import Value
from epiloom.runtime.native.memory import integers
from epiloom.runtime.native.operations import operation
from epiloom.runtime.native.worklists import BLOCK, CHUNK, block_of, gather_lanes, load_lanes, mark, scratch
from epiloom.runtime.sampling.streams import salt, uniform

#: Transformed rejection is valid from this mean on.
LARGE_MEAN = 10.0
#: Counts are cut off where float64 stops holding every whole number.
LARGEST_COUNT = 2.0**53
# Rounding can leave the sum of the probabilities just short of 1, so inversion aims a little lower. The
# margin also stops the search at the top of a bounded range, past which the terms are only rounding errors.
_INVERSION_SCALE = 1 - 2.0**-44
# With a mean below 10, the probability of a count above this is under 1e-30.
_LONGEST_SEARCH = 64
_STEPS_AT_ONCE = 4
_RECIPROCALS = [1 / k for k in range(1, _LONGEST_SEARCH + 1)]


@operation("real, real, real, real, real, int -> real, real, real")
def _inversion_steps(
    remainder: Value, probability: Value, variate: Value, rise: Value, fall: Value, k: Value
) -> tuple[Value, ...]:
    """Return `remainder`, `probability` and `variate` after `_STEPS_AT_ONCE` more steps of sampling by inversion.

    `probability` is P(k), and `remainder` is a uniform number minus the probabilities of the counts below k. Each
    step subtracts the next count's probability, and adds 1 to `variate` if the remainder is still positive.
    """
    for step in range(_STEPS_AT_ONCE):
        remainder = remainder - probability
        variate = where(remainder > 0.0, variate + 1.0, variate)
        probability = probability * fma(rise, worklists.look_up("reciprocals", _RECIPROCALS, k + step), -fall)
    return remainder, probability, variate


def array_sampler(prepare: Any, quick_test: Any, full_test: Any, first_term: Any, finish: Any) -> Helper:
    """Return a sampler of whole arrays, built from the operations that define a distribution of two parameters.

    prepare(a, b) -> a, b, mean                 the parameters in the form that the others take
    quick_test(a, b, u, v) -> count, accepted   a proposal from two uniforms, and whether it is surely good
    full_test(a, b, u, v) -> count, accepted    the same proposal, and whether it is good
    first_term(a, b) -> p0, rise, fall          P(0), and P(k) = P(k - 1) * (rise / k - fall)
    finish(a, b, count) -> count                undoes any symmetry that `prepare` used
    """

    @helper
    def first_pass(
        count: int, first: int, second: int, drawn: int, keys: int, counter: int, spaces: Any
    ) -> None:
        """Draw the elements that need no search or retry, and mark the others as `small` or `undecided`.

        An element with a large mean is settled if it passes the quick test. One with a small mean is settled if its
        uniform number is at most 1 - mean, which makes the count 0 before `finish`. `spaces` is scratch space for
        the two prepared parameters and for the two sets of marks. The other arguments are as in `sample`.
        """
        kept_a, kept_b, small, undecided = spaces
        i = 0
        while i < count:
            a, b, mean = prepare(load_lanes(first, i, count), load_lanes(second, i, count))
            variate = block_of(0.0)
            mark(small, i, False)
            mark(undecided, i, False)
            if any_of(mean > 0.0):
                worklists.write(kept_a, i, a)
                worklists.write(kept_b, i, b)
                key = worklists.load_words(keys, i, count)
                u, large = uniform(key, salt(counter, 0)), mean >= LARGE_MEAN
                # The probability of 0 is at least 1 - mean, which settles nearly all rare events.
                mark(small, i, (u > 1.0 - mean) & ~large)
                if any_of(large):
                    proposed, accepted = quick_test(a, b, u, uniform(key, salt(counter, 1)))
                    variate = where(large, proposed, 0.0)
                    mark(undecided, i, large & ~accepted)
            worklists.store_lanes(drawn, i, count, finish(a, b, variate))
            i += BLOCK

    @helper
    def draw_by_inversion(
        worklist: int, length: int, first: int, second: int, drawn: int, keys: int, shared_salt: int
    ) -> None:
        """Draw the `length` elements on the worklist, whose means are small, by inverting the distribution function.

        `first` and `second` hold the prepared parameters. `shared_salt` gives each element the same uniform number
        that it had in `first_pass`.
        """
        worklists.pad(worklist, length)
        i = 0
        while i < length:
            a, b = gather_lanes(first, worklist, i), gather_lanes(second, worklist, i)
            remainder = uniform(worklists.gather_words(keys, worklist, i), shared_salt) * _INVERSION_SCALE
            probability, rise, fall = first_term(a, b)
            variate, k = block_of(0.0), 0
            while k < _LONGEST_SEARCH and any_of(remainder > probability):
                remainder, probability, variate = _inversion_steps(
                    remainder, probability, variate, rise, fall, k
                )
                k += _STEPS_AT_ONCE
            worklists.scatter(drawn, worklist, i, finish(a, b, variate))
            i += BLOCK

    @helper
    def draw_by_rejection(
        worklist: int, length: int, first: int, second: int, drawn: int, keys: int, counter: int
    ) -> None:
        """Draw the `length` elements on the worklist with the full test, retrying each until it is accepted."""
        marks, rejected = scratch(), scratch()
        draw = 0
        while length > 0:
            worklists.pad(worklist, length)
            salt_u, salt_v = salt(counter, draw), salt(counter, draw + 1)
            i = 0
            while i < length:
                a, b = gather_lanes(first, worklist, i), gather_lanes(second, worklist, i)
                key = worklists.gather_words(keys, worklist, i)
                proposed, accepted = full_test(a, b, uniform(key, salt_u), uniform(key, salt_v))
                worklists.scatter(drawn, worklist, i, finish(a, b, proposed))
                mark(marks, i, ~accepted & (worklists.counting_from(i) < length))
                i += BLOCK
            length = worklists.collect(rejected, marks, length)
            for i in range(length):
                integers(worklist)[i] = integers(worklist)[integers(rejected)[i]]
            draw += 2

    @helper
    def sample(count: int, first: int, second: int, drawn: int, keys: int, counter: int) -> None:
        """Draw `count` variates into `drawn`, a chunk at a time.

        `first`, `second`, `drawn` and `keys` are the addresses of arrays. The first two hold the distribution's
        parameters. An element's random numbers depend only on its entry in `keys` and on `counter`.
        """
        a, b, small, undecided, worklist = scratch(), scratch(), scratch(), scratch(), scratch()
        while count > 0:
            size = count if count < CHUNK else CHUNK
            first_pass(size, first, second, drawn, keys, counter, (a, b, small, undecided))
            length = worklists.collect(worklist, small, size)
            draw_by_inversion(worklist, length, a, b, drawn, keys, salt(counter, 0))
            length = worklists.collect(worklist, undecided, size)
            draw_by_rejection(worklist, length, a, b, drawn, keys, counter)
            count, step = count - size, 8 * size
            first, second, drawn, keys = first + step, second + step, drawn + step, keys + step

    return sample
