"""Exact hypergeometric draws: sampling without replacement.

Large draws use the ratio of uniforms, from Stadlober (1990), "The ratio of uniforms approach for generating
discrete random variates". Small ones are made person by person.
"""

import math

from epiloom.runtime.native.elementary import log_normal, log_ratio
from epiloom.runtime.native.jit import ADDRESS, INTEGER, helper, kernel
from epiloom.runtime.native.lanes import floor, larger, smaller, sqrt, where
from epiloom.runtime.native.llvm_values import Value, join
from epiloom.runtime.native.memory import doubles, integers
from epiloom.runtime.native.operations import operation
from epiloom.runtime.sampling import stirling
from epiloom.runtime.sampling.binomial import whole_count
from epiloom.runtime.sampling.streams import salt, uniform

_MOST_DRAWN_SINGLY = 16.0
# The hat's width is _SLOPE * sqrt(variance + 1/2) + _MARGIN.
_SLOPE = 2 * math.sqrt(2 / math.e)
_MARGIN = 3 - 2 * math.sqrt(3 / math.e)


@operation("real, real, real, real, real, real -> bool")
def _accepts(u: Value, k: Value, mode: Value, fewer: Value, more: Value, population: Value) -> Value:
    """Return whether the ratio-of-uniforms test accepts k: whether u * u is at most P(k) / P(mode)."""

    def table(hits: Value) -> Value:
        """Return the four counts, each plus 1, of the contingency table of two subsets that share `hits` people.

        The counts are of those in both, in only the smaller, in only the larger, and in neither. P(hits) is
        inversely proportional to the product of their factorials.
        """
        return join([hits, fewer - hits, more - hits, (population - more) - (fewer - hits)]) + 1.0

    at_k, at_mode = table(k), table(mode)
    # By Stirling's formula, arranged so that no term is much larger than k - mode.
    terms = (at_mode - 0.5) * log_ratio(at_mode, at_k)
    terms += stirling.error(at_mode) - stirling.error(at_k)
    odds = log_ratio(at_k.lane(1) * at_k.lane(2), at_k.lane(0) * at_k.lane(3))
    target = (k - mode) * odds + ((terms.lane(0) + terms.lane(1)) + (terms.lane(2) + terms.lane(3)))
    return 2.0 * log_normal(u) <= target


@helper
def _draw_overlap(fewer: float, more: float, population: float, key: int, counter: int) -> float:
    """Draw how many people two random subsets share. Their sizes are fewer <= more <= population / 2."""
    draw = 0
    if fewer <= _MOST_DRAWN_SINGLY:
        hits = 0.0
        while draw < fewer:
            hits += where(uniform(key, salt(counter, draw)) * (population - draw) < more - hits, 1.0, 0.0)
            draw += 1
        return hits
    share = more / population
    variance = fewer * share * (1.0 - share) * (population - fewer) / (population - 1.0)
    width = _SLOPE * sqrt(variance + 0.5) + _MARGIN
    mode = floor((fewer + 1.0) * (more + 1.0) / (population + 2.0))
    while True:
        u, v = uniform(key, salt(counter, draw)), uniform(key, salt(counter, draw + 1))
        k = floor(fewer * share + 0.5 + width * (v - 0.5) / u)
        if k >= 0.0 and k <= fewer and _accepts(u, k, mode, fewer, more, population):
            return k
        draw += 2


@helper
def _draw_hypergeometric(draws: float, group: float, population: float, key: int, counter: int) -> float:
    """Draw how many of `draws` people, taken from `population` without replacement, are in a `group`.

    By symmetry, a majority is swapped for its complement.
    """
    lesser_draws, lesser_group = smaller(draws, population - draws), smaller(group, population - group)
    hits = _draw_overlap(
        smaller(lesser_draws, lesser_group), larger(lesser_draws, lesser_group), population, key, counter
    )
    if lesser_group < group:
        hits = lesser_draws - hits
    return group - hits if lesser_draws < draws else hits


@kernel(INTEGER, INTEGER, ADDRESS, ADDRESS, ADDRESS, ADDRESS, INTEGER)
def pick(items: int, groups: int, totals: int, populations: int, drawn: int, keys: int, counter: int) -> None:
    """Draw totals[g] people without replacement from populations[:, g], into drawn[:, g], for each group g.

    This is a multivariate hypergeometric draw. All are taken if they are fewer. `drawn` may be `populations`.
    """
    sizes, taken = doubles(populations), doubles(drawn)
    for group in range(groups):
        draws, population = whole_count(doubles(totals)[group]), 0.0
        if draws > 0.0:
            for item in range(items):
                population += whole_count(sizes[item * groups + group])
        for item in range(items):
            at = item * groups + group
            size = whole_count(sizes[at])
            if draws <= 0.0 or size == 0.0:
                hits = 0.0
            elif draws >= population:
                hits = size
            else:
                hits = _draw_hypergeometric(draws, size, population, integers(keys)[at], counter)
            taken[at] = hits
            draws -= hits
            population -= size
