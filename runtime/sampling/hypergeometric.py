"""Exact draws without replacement.

Large draws use the ratio of uniforms, from Stadlober (1990), "The ratio of uniforms approach for generating
discrete random variates". Small ones are made person by person.
"""

from __future__ import annotations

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

_ONE_BY_ONE = 16.0
# The hat's width is _SLOPE * sqrt(variance + 1/2) + _MARGIN.
_SLOPE = 2 * math.sqrt(2 / math.e)
_MARGIN = 3 - 2 * math.sqrt(3 / math.e)


@operation("real, real, real, real, real, real -> bool")
def _accepts(u: Value, k: Value, mode: Value, few: Value, many: Value, everyone: Value) -> Value:
    """Whether u * u is at most the chance of k over that of the mode."""

    def table(hits: Value) -> Value:
        """One more than each cell of the two-by-two table. The chance is inverse to their factorials."""
        return join([hits, few - hits, many - hits, (everyone - many) - (few - hits)]) + 1.0

    at_k, at_mode = table(k), table(mode)
    # By Stirling's formula, arranged so that no term is much larger than k - mode.
    terms = (at_mode - 0.5) * log_ratio(at_mode, at_k)
    terms += stirling.error(at_mode) - stirling.error(at_k)
    odds = log_ratio(at_k.lane(1) * at_k.lane(2), at_k.lane(0) * at_k.lane(3))
    target = (k - mode) * odds + ((terms.lane(0) + terms.lane(1)) + (terms.lane(2) + terms.lane(3)))
    return 2.0 * log_normal(u) <= target


@helper
def _overlap(few: float, many: float, everyone: float, key: int, counter: int) -> float:
    """How many people two random sets share, where few <= many <= everyone / 2."""
    draw = 0
    if few <= _ONE_BY_ONE:
        hits = 0.0
        while draw < few:
            hits += where(uniform(key, salt(counter, draw)) * (everyone - draw) < many - hits, 1.0, 0.0)
            draw += 1
        return hits
    share = many / everyone
    variance = few * share * (1.0 - share) * (everyone - few) / (everyone - 1.0)
    width = _SLOPE * sqrt(variance + 0.5) + _MARGIN
    mode = floor((few + 1.0) * (many + 1.0) / (everyone + 2.0))
    while True:
        u, v = uniform(key, salt(counter, draw)), uniform(key, salt(counter, draw + 1))
        k = floor(few * share + 0.5 + width * (v - 0.5) / u)
        if k >= 0.0 and k <= few and _accepts(u, k, mode, few, many, everyone):
            return k
        draw += 2


@helper
def _from_pool(picks: float, pool: float, everyone: float, key: int, counter: int) -> float:
    """How many of the picks fall in the pool. By symmetry, a majority is swapped for the rest."""
    picked, pooled = smaller(picks, everyone - picks), smaller(pool, everyone - pool)
    hits = _overlap(smaller(picked, pooled), larger(picked, pooled), everyone, key, counter)
    if pooled < pool:
        hits = picked - hits
    return pool - hits if picked < picks else hits


@kernel(INTEGER, INTEGER, ADDRESS, ADDRESS, ADDRESS, ADDRESS, INTEGER)
def pick(items: int, groups: int, totals: int, pools: int, drawn: int, keys: int, counter: int) -> None:
    """Pick totals[g] people from pools[:, g], or all of them if they are fewer. `drawn` may be `pools`."""
    sizes, taken = doubles(pools), doubles(drawn)
    for group in range(groups):
        picks, everyone = whole_count(doubles(totals)[group]), 0.0
        if picks > 0.0:
            for item in range(items):
                everyone += whole_count(sizes[item * groups + group])
        for item in range(items):
            at = item * groups + group
            pool = whole_count(sizes[at])
            if picks <= 0.0 or pool == 0.0:
                hits = 0.0
            elif picks >= everyone:
                hits = pool
            else:
                hits = _from_pool(picks, pool, everyone, integers(keys)[at], counter)
            taken[at] = hits
            picks -= hits
            everyone -= pool
