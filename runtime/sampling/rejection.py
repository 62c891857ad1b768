"""The algorithm that the binomial and Poisson samplers share, arranged to keep every SIMD lane busy.

A long array is drawn a chunk at a time, in several passes, each short enough for the processor to overlap its turns.
They skip the blocks of zeros, settle most elements with a quick test, and list the rest. Those with a small mean are
then drawn by inversion, side by side. The others get the full test of transformed rejection, and those that fail it
try again with new numbers until none is left. A short array is drawn without lists, to the same result.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from epiloom.runtime.native import worklists
from epiloom.runtime.native.control_flow import Variable, count_to, repeat_while
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.lanes import any_of, fma, mask_bits, where
from epiloom.runtime.native.llvm_values import DOUBLE, WORD, Value, branch
from epiloom.runtime.native.operations import Builtin, operation
from epiloom.runtime.native.worklists import (
    BLOCK,
    CHUNK,
    Worklist,
    joined,
    load_lanes,
    load_words,
    mark,
    read,
    scratch_space,
    store_lanes,
    write,
)
from epiloom.runtime.sampling.streams import salt, uniform

#: Transformed rejection is valid from this mean on.
LARGE_MEAN = 10.0
#: Counts are cut off where float64 stops holding every whole number.
LARGEST_COUNT = 2.0**53
# Rounding can leave the sum of the probabilities just short of 1, so inversion aims a little lower. The
# margin also stops the search at the top of a bounded range, past which the terms are only rounding errors.
INVERSION_SCALE = 1 - 2.0**-44
# With a mean below 10, the probability of a count above this is under 1e-30.
_LONGEST_SEARCH = 64
_STEPS_AT_ONCE = 4
# Up to this many elements, worklists cost more than the idle lanes that they save.
_FEW = 4 * WIDTH
_RECIPROCALS = [1 / k for k in range(1, _LONGEST_SEARCH + 1)]


class Distribution(NamedTuple):
    """The functions that emit the arithmetic of a distribution of counts with two parameters, `a` and `b`."""

    #: a -> a mask that is false only where the count is surely 0.
    may_vary: Callable[..., Value]
    #: (a, b) -> a, b, mean. The functions below take the parameters in this form.
    prepare: Callable[..., Sequence[Value]]
    #: (a, b, u, v) -> the count that two uniform numbers propose, whether the quick test accepts it, and the
    #: numerator and denominator of its height.
    propose: Callable[..., Sequence[Value]]
    #: (a, b, count, numerator, denominator) -> whether the proposal is good. A negative count never is.
    full_test: Callable[..., Value]
    #: (a, b) -> P(0), rise, fall, for which P(k) = P(k - 1) * (rise / k - fall).
    first_term: Callable[..., Sequence[Value]]
    #: (a, b, count) -> the count, with any symmetry that `prepare` used undone.
    finish: Callable[..., Value]


class _Arrays(NamedTuple):
    """The number of elements, the addresses of their parameters, draws and keys, and the counter of the call."""

    size: Value
    first: Value
    second: Value
    drawn: Value
    keys: Value
    counter: Value

    def uniform(self, key: Value, draw: Value | int) -> Value:
        """Return the uniform numbers that these keys give at a place among an element's draws."""
        return uniform(key, salt(self.counter, self.counter.number(0) + draw))


def _needs_inversion(u: Value, mean: Value) -> Value:
    """Return where a small mean may give a count above 0. The probability of 0 is at least 1 - mean."""
    return (u > 1.0 - mean) & (mean < LARGE_MEAN)


def _invert(u: Value, first_probability: Value, rise: Value, fall: Value) -> Value:
    """Return the count at which the distribution function reaches `u`, given what `first_term` returns.

    Each step subtracts one count's probability from `u`, and adds 1 to the result if the remainder is still positive.
    """
    remainder, probability = Variable(u * INVERSION_SCALE), Variable(first_probability)
    variate, k = Variable(u.number(0).spread(u.width)), Variable(u.wrap(WORD(0)))
    with repeat_while(
        lambda: (k.value == 0) | ((k.value < _LONGEST_SEARCH) & any_of(remainder.value > probability.value))
    ):
        for step in range(_STEPS_AT_ONCE):
            remainder.value -= probability.value
            variate.value = where(remainder.value > 0.0, variate.value + 1.0, variate.value)
            probability.value *= fma(
                rise, worklists.look_up("reciprocals", _RECIPROCALS, k.value + step), -fall
            )
        k.value += _STEPS_AT_ONCE
    return variate.value


def _draw_vector(distribution: Distribution, arrays: _Arrays, i: Value) -> None:
    """Emit the draws of the one vector at index `i`.

    Each round makes two proposals for every element, so that a second round is seldom needed.
    """
    a, b, mean = distribution.prepare(*(worklists.load_vector(x, i, arrays.size) for x in arrays[1:3]))
    key, zero = worklists.load_vector(arrays.keys, i, arrays.size, WORD), mean.number(0).spread(WIDTH)
    u = arrays.uniform(key, 0)
    is_small = _needs_inversion(u, mean)

    def inverted() -> Value:
        """Return the counts that need inversion, and 0 in the other lanes."""
        probability, rise, fall = (where(is_small, each, 0.0) for each in distribution.first_term(a, b))
        return _invert(where(is_small, u, 0.0), probability, rise, fall)

    # A count of -1 is one that is still to be drawn.
    variate = Variable(where(mean >= LARGE_MEAN, -1.0, branch(any_of(is_small), inverted, lambda: zero)))
    draw, both = Variable(i.number(0)), (joined(a, a), joined(b, b))
    with repeat_while(lambda: any_of(variate.value < 0.0)):
        is_pending = variate.value < 0.0
        pairs = (
            joined(*(arrays.uniform(key, draw.value + n) for n in places)) for places in ((0, 2), (1, 3))
        )
        proposed, is_sure, *height = distribution.propose(*both, *pairs)
        # Only the first proposal has a quick test, as in a long array.
        is_sure &= worklists.counting_from(draw.value * WIDTH) < WIDTH
        tested = where(joined(is_pending, is_pending) & ~is_sure, proposed, -1.0)
        is_good = is_sure | distribution.full_test(*both, tested, *height)
        earlier, later = worklists.halves(where(is_good, proposed, -1.0))
        variate.value = where(is_pending, where(earlier >= 0.0, earlier, later), variate.value)
        draw.value += 4
    store_lanes(arrays.drawn, i, arrays.size, distribution.finish(a, b, variate.value))


class _Chunk:
    """Emits the passes that draw at most CHUNK elements."""

    def __init__(self, distribution: Distribution, arrays: _Arrays) -> None:
        self.distribution, self.arrays, self.builder = distribution, arrays, arrays.size.builder
        #: By element: the prepared parameters, the mean, and the first two uniform numbers.
        self.a, self.b, self.mean, self.u, self.v = (scratch_space(self.builder) for _ in range(5))
        #: By entry of a worklist: what one pass leaves for the next.
        self.packed = [scratch_space(self.builder) for _ in range(5)]
        self.marks, self.zero = scratch_space(self.builder), worklists.block_of(arrays.size.wrap(DOUBLE(0)))

    def draw(self) -> None:
        """Emit all the passes."""
        small, undecided = Worklist(self.builder), Worklist(self.builder)
        blocks = self._varying_blocks()
        large_blocks = self._prepare(blocks)
        small.collect(self.marks, blocks)
        self._quick_test(large_blocks)
        undecided.collect(self.marks, large_blocks)
        self._draw_by_inversion(small)
        self._draw_by_rejection(undecided)

    def _varying_blocks(self) -> Worklist:
        """Return the starts of the blocks in which a count may be above 0, and store zeros for the others."""
        (size, first, _, drawn, _, _), blocks = self.arrays, Worklist(self.builder)
        whole = size & -BLOCK
        with count_to(whole, BLOCK) as i:
            varies = any_of(self.distribution.may_vary(read(first, i)))
            blocks.append_if(varies, i)
            # `drawn` may be an input, so only the other blocks are cleared. Most are still clear from the last call,
            # and reading memory costs less than writing it.
            uncleared = mask_bits(read(drawn, i).view(WORD) != 0) & where(varies, i.number(0), -1)
            with self.builder.if_then((uncleared != 0).llvm, likely=False):
                write(drawn, i, self.zero)
        blocks.append_if(whole < size, whole)
        return blocks

    def _prepare(self, blocks: Worklist) -> Worklist:
        """Store counts of 0 in these blocks, and mark what needs inversion. Returns the blocks with a large mean."""
        (size, first, second, drawn, keys, _), large_blocks = self.arrays, Worklist(self.builder)
        with count_to(blocks.length) as entry:
            i = blocks[entry]
            a, b, mean = self.distribution.prepare(load_lanes(first, i, size), load_lanes(second, i, size))
            u = self.arrays.uniform(load_words(keys, i, size), 0)
            for space, value in ((self.a, a), (self.b, b), (self.mean, mean), (self.u, u)):
                write(space, i, value)
            mark(self.marks, entry * BLOCK, _needs_inversion(u, mean))
            store_lanes(drawn, i, size, self.distribution.finish(a, b, self.zero))
            large_blocks.append_if(any_of(mean >= LARGE_MEAN), i)
        return large_blocks

    def _quick_test(self, blocks: Worklist) -> None:
        """Store a proposal for each large mean in these blocks, and mark those that the quick test cannot accept."""
        size, _, _, drawn, keys, _ = self.arrays
        with count_to(blocks.length) as entry:
            i = blocks[entry]
            a, b, is_large = read(self.a, i), read(self.b, i), read(self.mean, i) >= LARGE_MEAN
            write(self.v, i, v := self.arrays.uniform(load_words(keys, i, size), 1))
            proposed, is_sure, *_ = self.distribution.propose(a, b, read(self.u, i), v)
            mark(self.marks, entry * BLOCK, is_large & ~is_sure)
            store_lanes(drawn, i, size, self.distribution.finish(a, b, where(is_large, proposed, 0.0)))

    def _pack(self, i: Value, *blocks: Value) -> None:
        """Store five blocks for the next pass over a worklist."""
        for space, block in zip(self.packed, blocks, strict=True):
            write(space, i, block)

    def _draw_by_inversion(self, elements: Worklist) -> None:
        """Draw the listed elements, whose means are small, by inverting the distribution function."""
        elements.pad()
        with count_to(elements.length, BLOCK) as i:
            a, b = elements.gather(i, self.a, self.b)
            self._pack(i, a, b, *self.distribution.first_term(a, b))
        with count_to(elements.length, BLOCK) as i:
            a, b, *term = (read(space, i) for space in self.packed)
            variate = _invert(*elements.gather(i, self.u), *term)
            elements.scatter(i, self.arrays.drawn, self.distribution.finish(a, b, variate))

    def _draw_by_rejection(self, elements: Worklist) -> None:
        """Give the listed elements the full test, and new proposals until each is accepted."""
        arrays, draw = self.arrays, Variable(self.arrays.size.number(0))

        def uniforms(i: Value) -> list[Value]:
            """Return the two uniform numbers of the present proposal, for the elements from entry `i` on."""
            u, v = Variable(self.zero), Variable(self.zero)
            with self.builder.if_else((draw.value == 0).llvm) as (first, later):
                with first:
                    u.value, v.value = elements.gather(i, self.u, self.v)
                with later:
                    key = elements.gather(i, arrays.keys)[0].view(WORD)
                    u.value, v.value = arrays.uniform(key, draw.value), arrays.uniform(key, draw.value + 1)
            return [u.value, v.value]

        with repeat_while(lambda: elements.length > 0):
            elements.pad()
            with count_to(elements.length, BLOCK) as i:
                a, b = elements.gather(i, self.a, self.b)
                proposed, _, *height = self.distribution.propose(a, b, *uniforms(i))
                elements.scatter(i, arrays.drawn, self.distribution.finish(a, b, proposed))
                self._pack(i, a, b, proposed, *height)
            with count_to(elements.length, BLOCK) as i:
                is_good = self.distribution.full_test(*(read(space, i) for space in self.packed))
                mark(self.marks, i, ~is_good & (worklists.counting_from(i) < elements.length))
            elements.keep(self.marks)
            draw.value += 2


def array_sampler(distribution: Distribution) -> Builtin:
    """Return the operation that draws whole arrays from a distribution."""

    @operation("int, int, int, int, int, int -> none")
    def sample(count: Value, first: Value, second: Value, drawn: Value, keys: Value, counter: Value) -> None:
        """Draw `count` variates into `drawn`, which may be one of the inputs.

        `first`, `second`, `drawn` and `keys` are the addresses of arrays. The first two hold the distribution's
        parameters. An element's random numbers depend only on its entry in `keys` and on `counter`.
        """
        with count.builder.if_else((count <= _FEW).llvm) as (few, many):
            with few, count_to(count, WIDTH) as i:
                _draw_vector(distribution, _Arrays(count, first, second, drawn, keys, counter), i)
            with many, count_to(count, CHUNK) as start:
                size = where(count - start < CHUNK, count - start, CHUNK)
                first, second, drawn, keys = (each + start * 8 for each in (first, second, drawn, keys))
                _Chunk(distribution, _Arrays(size, first, second, drawn, keys, counter)).draw()

    return sample
