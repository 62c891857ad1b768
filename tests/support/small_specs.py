"""Runs specs that tests write out in full."""

import functools
import textwrap

import numpy as np

import epiloom

DETERMINISTIC = ("ode", "discrete")
STEPPED = ("discrete", "stochastic")
ENGINES = ("ode", *STEPPED)
RANDOM = ("stochastic", "exact")
WITH_EXACT = (*ENGINES, "exact")


@functools.cache
def model(text):
    return epiloom.loads(textwrap.dedent(text))


def run(text, engine=None, **options):
    """The results, less the dimensions `scenario` and `run` where they have one entry."""
    options = {"threads": 1, "rtol": 1e-9, "atol": 1e-9, **options}
    results = model(text).run(engine=engine, **options)
    return results.squeeze([name for name in ("scenario", "run") if results.sizes[name] == 1], drop=True)


def many(text, engine, runs=2000, **options):
    """Results by run: many runs where they are random, and otherwise one."""
    results = run(text, engine, runs=runs if engine in RANDOM else 1, **options)
    return results if "run" in results.dims else results.expand_dims("run")


def assert_close(found, expected):
    """The solver is asked for 1e-9 a step, so 1e-6 leaves room for its error to add up."""
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


def assert_mean(found, expected):
    """The mean over runs, to 4.5 standard errors: a right answer fails once in 150,000 comparisons."""
    runs = found.sizes["run"]
    error = found.std("run", ddof=1).values / np.sqrt(runs) if runs > 1 else 0
    mean, expected = found.mean("run").values, np.asarray(expected, dtype=float)
    assert np.all(np.abs(mean - expected) <= 4.5 * error + 1e-6 * (1 + np.abs(expected))), (mean, expected)


def line_of(text, words):
    """The number of the first line that holds these words, as a diagnostic gives it."""
    return next(number for number, line in enumerate(text.split("\n"), 1) if words in line)
