"""The streams of random numbers of a fit, each of which depends only on the seed and a unit of work."""

import numpy as np

SEARCH, START, WARM_UP, REGROUP, SAMPLE, PRIOR, PREDICTION = range(7)


def generator(seed: int, stream: int, number: int = 0) -> np.random.Generator:
    """Return the random generator for one unit of work (`number`) in one of the streams."""
    return np.random.default_rng([seed, stream, number])
