import ctypes
import itertools
import mmap
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats
from support import sampler_calls
from support.lane_kernels import evaluate
from support.sampler_calls import address, draw, mixture

from epiloom.runtime.native import cache as native
from epiloom.runtime.native import cpu
from epiloom.runtime.sampling.keys import cell_keys, run_keys

SAMPLERS = ["binomial", "multinomial", "poisson", "pick"]
DRAWS = 200_000
# The keys are fixed. With about 200 statistics, a sound sampler fails one for 1 choice of keys in 500.
LEVEL = 1e-5
BAD = [np.nan, -np.inf, -1, 0, 5e-324, 1e-15, 0.5, 1, 2.5, 1e6, 2.0**53, 1e300, np.inf]


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("EPILOOM_CACHE", str(tmp_path))


def fit(drawn, distribution):
    """The p-value of Pearson's chi-square, in bins that each expect at least 20 draws."""
    assert_array_equal(drawn, np.floor(drawn))
    low, high = distribution.support()
    assert low <= drawn.min() and drawn.max() <= high
    edges = np.unique(np.floor(distribution.mean() + distribution.std() * np.linspace(-8, 8, 129)))
    kept, below = [], [0.0]
    for edge, share in zip(edges, distribution.cdf(edges), strict=True):
        if min(share - below[-1], 1 - share) * drawn.size >= 20:
            kept.append(edge)
            below.append(share)
    observed = np.bincount(np.searchsorted(kept, drawn), minlength=len(below))
    return stats.chisquare(observed, np.diff([*below, 1.0]) * drawn.size).pvalue


def repeated(name, *parameters, **options):
    columns = (np.repeat(np.array(each, float)[..., None], DRAWS, axis=-1) for each in parameters)
    return draw(name, *columns, **{"keys": cell_keys(repr(parameters), 6 * DRAWS), **options})


BINOMIALS = [(n, p) for n in (1, 2, 7, 19, 20, 21, 60, 1000) for p in (0.01, 0.3, 0.5, 0.5001, 0.99)]
BINOMIALS += [(n, mean / n) for n in (40, 10**4, 10**10) for mean in (0.002, 1, 9.999, 10, 10.001, 17.3)]
BINOMIALS += [(n, 1 - mean / n) for n in (40, 10**10) for mean in (0.002, 9.999, 10.001)]
BINOMIALS += [(n, p) for n in (10**6, 10**10, 10**12) for p in (1e-4, 0.5, 0.9999)]


@pytest.mark.parametrize(("n", "p"), BINOMIALS)
def test_binomial_distribution(n, p):
    assert fit(repeated("binomial", n, p), stats.binom(n, p)) > LEVEL


@pytest.mark.parametrize("mean", [0.001, 0.5, 1, 4, 9.999, 10, 10.001, 14, 34, 1000, 1e6, 1e10, 1e12])
def test_poisson_distribution(mean):
    # scipy's Poisson tails lose digits at huge means, where the normal distribution is exact to 1e-6.
    reference = stats.poisson(mean) if mean <= 1e6 else stats.norm(mean - 0.5, mean**0.5)
    assert fit(repeated("poisson", mean), reference) > LEVEL


@pytest.mark.parametrize("total", [1, 12, 60, 10**4, 10**10])
def test_multinomial_distribution(total):
    weights = np.array([0, 3, 0.02, 0, 7, 1.5])
    drawn = repeated("multinomial", total, weights)
    assert_array_equal(drawn.sum(axis=0), total)
    assert not drawn[weights == 0].any()
    for items in ([1], [2], [4], [5], [1, 5]):
        assert fit(drawn[items].sum(axis=0), stats.binom(total, weights[items].sum() / weights.sum())) > LEVEL


PICKS = [(1, [1, 1, 1]), (4, [2, 3, 4]), (16, [40, 30, 50]), (17, [40, 30, 50]), (17, [17, 9, 8])]
PICKS += [(100, [16, 17, 400]), (110, [90, 20, 30]), (50, [20, 10**4, 300]), (2000, [3000, 900, 5000])]


@np.errstate(invalid="ignore")  # scipy also works out the kurtosis, which three people do not have.
@pytest.mark.parametrize(("total", "pools"), PICKS)
def test_pick_distribution(total, pools):
    drawn = repeated("pick", total, pools)
    assert_array_equal(drawn.sum(axis=0), total)
    for row, pool in zip(drawn, pools, strict=True):
        assert fit(row, stats.hypergeom(sum(pools), pool, total)) > LEVEL


@pytest.mark.parametrize("everyone", [10**10, 10**12])
def test_pick_from_huge_pools(everyone):
    # Limits of the hypergeometric distribution, each within 1e-5 of it at these sizes.
    for total in (5, 500):
        drawn = repeated("pick", total, [0.99 * everyone, 0.01 * everyone])
        assert fit(drawn[1], stats.binom(total, 0.01)) > LEVEL
    drawn = repeated("pick", everyone / 2, [everyone / 2, everyone / 2])
    assert fit(drawn[0], stats.norm(everyone / 4 - 0.5, everyone**0.5 / 4)) > LEVEL


def test_the_statistic_rejects_near_misses():
    assert fit(repeated("binomial", 1000, 0.05), stats.poisson(50)) < LEVEL
    assert fit(repeated("binomial", 40, 0.3), stats.binom(40, 0.302)) < LEVEL
    assert fit(repeated("pick", 100, [500, 500])[0], stats.binom(100, 0.5)) < LEVEL


def acceptance(name, first, second, u):
    """Each u's proposal, the highest v that the full test accepts, and whether the quick test goes on."""
    texts = ["tests(a, d, b, c)[0]", *(f"where(tests(a, d, b, c)[{at}], 1, 0)" for at in (1, 2))]
    imports = f"""
from epiloom.runtime.native.operations import operation
from epiloom.runtime.sampling import {name}
@operation("real, real, real, real -> real, mask, mask")
def tests(a, b, u, v):
    k, is_sure, *height = {name}._propose(a, b, u, v)
    return k, {name}._full_test(a, b, k, *height), is_sure"""

    def run(v):
        return evaluate(texts, first, u, v, second, imports=imports).values()

    v = np.zeros_like(u)
    for bit in range(1, 41):
        _, accepted, _ = run(v + 0.5**bit)
        v += accepted * 0.5**bit
    k, _, too_generous = run(v + 0.5**40)
    return k, v, too_generous


def binomial_shape(k, n, p):
    """In proportion to the chance of k, from the ratio of neighbours. Older scipy is out by 1e-3 at n = 1e12."""
    possible = (k >= 0) & (k <= n)
    counts = np.arange(k[possible].min(), k[possible].max())
    logs = np.append(0, np.cumsum(np.log1p((n * p - counts - (1 - p)) / ((counts + 1) * (1 - p)))))
    return possible * np.exp(logs[np.where(possible, k - counts[0], 0).astype(int)] - logs.max())


def test_rejection_is_exact_beyond_what_sampling_can_show():
    """A proposal's density times its chance of acceptance must be in proportion to the count's chance."""
    u = np.linspace(0.004, 0.996, 4001)
    us = 0.5 - abs(u - 0.5)
    cases = [("binomial", n, p) for n, p in [(20, 0.5), (23, 0.45), (300, 0.04), (1e6, 0.01), (1e12, 0.3)]]
    for name, n, p in cases + [("poisson", mean, 0.0) for mean in (10, 14.03, 34.44, 1e4)]:
        k, v, too_generous = acceptance(name, n, p, u)
        if name == "binomial":
            chance, b = binomial_shape(k, n, p), 1.15 + 2.53 * (n * p * (1 - p)) ** 0.5
            a = -0.0873 + 0.0248 * b + 0.01 * p
        else:
            chance, b = stats.poisson.pmf(k, n), 0.931 + 2.53 * n**0.5
            a = -0.059 + 0.02483 * b
        expected = chance * (a / us**2 + b)
        assert v.max() < 0.9999 and not too_generous.any()
        # Terms as large as the deviation, 5e5, are each rounded to 1e-16, on both sides.
        np.testing.assert_allclose(v, expected * v.max() / expected.max(), rtol=1e-8, atol=1e-11)


def test_the_rough_binomial_odds_keep_within_their_bound():
    imports = """
from epiloom.runtime.sampling.binomial import _rough_log_odds
from epiloom.runtime.native.operations import operation
rough = operation("real, real, real, real -> real, real, mask")(_rough_log_odds)"""
    means, chances = [*np.arange(10, 30, 0.37), 100, 1000], [0.5, 0.47, 0.3, 0.1, 0.001]
    mean, p, reach = np.array(list(itertools.product(means, chances, np.linspace(0, 6, 400)))).T
    n = np.ceil(mean / p)
    k, mode = np.minimum(np.floor(mean * reach), n), np.floor((n + 1) * p)
    texts = ["rough(a, b, c, d)[0]", "rough(a, b, c, d)[1]", "where(rough(a, b, c, d)[2], 1, 0)"]
    estimate, bound, holds = evaluate(texts, n, p, k, mode, imports=imports).values()
    error = abs(estimate - (stats.binom.logpmf(k, n, p) - stats.binom.logpmf(mode, n, p)))
    assert holds.mean() > 0.3
    # scipy subtracts log-gammas of up to 1e7.
    assert np.all((error <= bound + 1e-8)[holds == 1])


def unrelated(first, second):
    """The p-value of independence, with each sample cut at its octiles."""
    bins = [np.searchsorted(np.quantile(x, np.arange(1, 8) / 8), x) for x in (first, second)]
    return stats.chi2_contingency(stats.contingency.crosstab(*bins).count).pvalue


@pytest.mark.parametrize(("n", "p"), [(100, 0.05), (10**6, 0.3)])
def test_neighbouring_keys_and_counters_are_independent(n, p):
    keys = np.arange(DRAWS)
    counters = (0, 1, 2, 2**32, -(2**63))
    first, *others = (repeated("binomial", n, p, keys=keys, counter=counter) for counter in counters)
    assert fit(first, stats.binom(n, p)) > LEVEL
    assert unrelated(first, first) < LEVEL
    for other in others:
        assert unrelated(first, other) > LEVEL
        assert unrelated(first[1:], other[:-1]) > LEVEL
    for lag in (1, 2, 8, 1024):
        assert unrelated(first[lag:], first[:-lag]) > LEVEL
    one_key = np.concatenate([draw("binomial", [n], [p], keys=[0], counter=c) for c in range(10_000)])
    assert fit(one_key, stats.binom(n, p)) > LEVEL
    assert unrelated(one_key[1:], one_key[:-1]) > LEVEL


def filled(cells, runs):
    keys = np.zeros((len(cells), len(runs)), np.uint64)
    native.invoke(
        address("fill_keys"), len(cells), cells.ctypes.data, runs.ctypes.data, len(runs), keys.ctypes.data
    )
    return keys


def test_filled_keys_are_distinct_and_independent():
    cells, runs = np.arange(500, dtype=np.uint64), np.arange(400, dtype=np.uint64)
    keys = filled(cells, runs)
    assert np.unique(keys).size == keys.size
    assert_array_equal(filled(cells[7:20], runs[3:6]), keys[7:20, 3:6])
    drawn = repeated("poisson", 1000, keys=keys).reshape(keys.shape)
    assert unrelated(drawn[1:].ravel(), drawn[:-1].ravel()) > LEVEL
    assert unrelated(drawn[:, 1:].ravel(), drawn[:, :-1].ravel()) > LEVEL


def test_keys_of_runs_and_cells():
    keys = [run_keys(seed, np.arange(100)) for seed in (0, 1, 2**64, 10**5000)]
    keys += [cell_keys(name, 100) for name in ("", "0", "infection", "décès")]
    assert np.unique(keys).size == 800
    assert_array_equal(run_keys(1, np.array([70, 3])), keys[1][[70, 3]])
    assert_array_equal(cell_keys("infection", 5), keys[6][:5])
    with pytest.raises(ValueError, match="negative"):
        run_keys(-1, np.arange(3))


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_draw_does_not_depend_on_its_place(name):
    parameters = mixture(name)
    keys = cell_keys("place", parameters[-1].size).reshape(parameters[-1].shape)
    whole = draw(name, *parameters, keys=keys)
    order = np.random.default_rng(2).permutation(whole.shape[-1])
    for count in (*range(35), 511, 512, 513, 1023, 1024, 1025, len(order)):
        some = np.roll(order, 40 * count)[:count]
        assert_array_equal(
            draw(name, *(p[..., some] for p in parameters), keys=keys[..., some]), whole[..., some]
        )


@pytest.mark.parametrize("name", ["binomial", "poisson"])
def test_short_arrays_give_the_draws_of_a_long_one(name):
    """They take another path. Means near 10 are rejected most often, so they reach its later rounds."""
    trials, chance = np.full(4000, 40.0), np.linspace(0.2, 0.8, 4000)
    parameters, keys = [trials, chance] if name == "binomial" else [trials * chance], cell_keys("short", 4000)
    parts = (slice(at, at + 16) for at in range(0, 4000, 16))
    short = [draw(name, *(each[part] for each in parameters), keys=keys[part]) for part in parts]
    assert_array_equal(np.concatenate(short), draw(name, *parameters, keys=keys))


@pytest.mark.parametrize("groups", [1, cpu.WIDTH])
def test_one_person_goes_where_a_long_array_would_put_them(groups):
    """The exact engine's draws take another path, which must agree even where rounding decides."""
    random, size = np.random.default_rng(3), 1600
    weights, totals = (
        random.choice([*BAD, *random.random(30)], (3, size)),
        random.choice([0, 1, 1, 1.5], size),
    )
    keys = cell_keys("one", 3 * size).reshape(3, size)
    # Bisection finds the first item's share at which it just wins, in a quarter of the groups.
    edge, share = slice(0, size // 4), np.zeros(size // 4)
    for bit in range(1, 53):
        share += 0.5**bit * (1 - draw("binomial", share * 0 + 1, share + 0.5**bit, keys=keys[0, edge]))
    share += random.integers(-3, 4, share.size) * 0.5**52
    weights[:, edge], totals[edge] = [share, 1 - share, 0 * share], 1
    whole = draw("multinomial", totals, weights, keys=keys)
    assert 0.2 < whole[0, edge].mean() < 0.8
    for part in (slice(at, at + groups) for at in range(0, size, groups)):
        assert_array_equal(
            draw("multinomial", totals[part], weights[:, part], keys=keys[:, part]), whole[:, part]
        )


@pytest.mark.parametrize("name", SAMPLERS)
def test_draws_may_overwrite_the_last_parameter(name):
    parameters = mixture(name)
    expected, last = draw(name, *parameters), parameters[-1]
    keys = cell_keys(name, last.size)
    native.invoke(address(name), *last.shape, *(each.ctypes.data for each in (*parameters, last, keys)), 0)
    assert_array_equal(last, expected)


def test_the_other_width_gives_the_same_bits():
    environment = os.environ | {"EPILOOM_LANES": str(12 - cpu.WIDTH)}
    output = subprocess.check_output([sys.executable, sampler_calls.__file__], env=environment, text=True)
    assert output.strip() == sampler_calls.digest()


@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
@pytest.mark.parametrize("name", SAMPLERS)
def test_nothing_past_the_end_is_read(name):
    def before_a_locked_page(array):
        pages = np.frombuffer(mmap.mmap(-1, 2 * mmap.PAGESIZE), np.uint8)
        locked = ctypes.c_void_p(pages.ctypes.data + mmap.PAGESIZE)
        assert ctypes.CDLL(None).mprotect(locked, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
        copy = pages[mmap.PAGESIZE - array.nbytes : mmap.PAGESIZE].view(array.dtype).reshape(array.shape)
        copy[...] = array
        return copy

    for size in (1, 3, 13, 37):
        parameters = mixture(name, size)
        keys = before_a_locked_page(cell_keys(name, parameters[-1].size))
        assert_array_equal(
            draw(name, *map(before_a_locked_page, parameters), keys=keys), draw(name, *parameters)
        )


def test_certain_outcomes():
    assert_array_equal(
        draw("binomial", [0, 0, 9, 9, 1e12, 1e12], [0.3, 1, 0, 1, 0, 1]), [0, 0, 0, 9, 0, 1e12]
    )
    assert_array_equal(draw("multinomial", [5, 5, 0], [[0, 0, 1], [0, 1e-300, 1]]), [[0, 0, 0], [0, 5, 0]])
    assert_array_equal(
        draw("pick", [0, 7, 99, 2], [[3, 3, 3, 0], [4, 4, 4, 9]]), [[0, 3, 3, 0], [0, 4, 4, 2]]
    )


@pytest.mark.parametrize("name", ["multinomial", "pick"])
def test_trailing_empty_items_change_nothing(name):
    totals, rows = mixture(name)
    assert_array_equal(draw(name, totals, np.pad(rows, [(0, 2), (0, 0)]))[:3], draw(name, totals, rows))


def test_bad_parameters_give_counts_in_range():
    a, b, c = np.tile(np.array(list(itertools.product(BAD, repeat=3))).T, 5)
    most = np.floor(np.clip(np.nan_to_num(a), 0, 2.0**53))
    drawn = draw("binomial", a, b)
    assert np.all((drawn >= 0) & (drawn <= most))
    assert not drawn[~(b > 0)].any()
    drawn = draw("poisson", a)
    assert np.all((drawn >= 0) & (drawn <= 2.0**53))
    assert not drawn[~(a > 0)].any()
    assert_array_equal(draw("multinomial", a, [b, c]).sum(axis=0), np.where((b > 0) | (c > 0), most, 0))
    drawn = draw("pick", a, [b, c])
    assert np.all((drawn >= 0) & (drawn <= most))
