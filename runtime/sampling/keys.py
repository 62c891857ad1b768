"""The keys of runs and of cells, from which `streams.fill_keys` makes the key of each draw."""

import hashlib

import numpy as np
from numpy.typing import ArrayLike, NDArray

# SplitMix64: Steele, Lea and Flood (2014), "Fast splittable pseudorandom number generators".
GAMMA = 0x9E3779B97F4A7C15
MULTIPLIERS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
SHIFTS = (30, 27, 31)


def _splitmix(label: bytes, positions: ArrayLike) -> NDArray[np.uint64]:
    """Return the numbers at these positions of the SplitMix64 sequence that a hash of the label starts."""
    start = np.uint64(int.from_bytes(hashlib.sha256(label).digest()[:8], "little"))
    with np.errstate(over="ignore"):
        word = np.asarray(positions).astype(np.uint64) * np.uint64(GAMMA) + start
        for shift, multiplier in zip(SHIFTS, (*MULTIPLIERS, 1), strict=True):
            word = (word ^ (word >> np.uint64(shift))) * np.uint64(multiplier)
    return word


def run_keys(seed: int, runs: ArrayLike) -> NDArray[np.uint64]:
    """Return a 64-bit key for each of these run numbers, under a seed of any size."""
    if seed < 0:
        raise ValueError(f"the seed must not be negative, but it is {seed}")
    return _splitmix(b"seed %x" % seed, runs)


def cell_keys(name: str, count: int) -> NDArray[np.uint64]:
    """Return a 64-bit key for each of the first `count` cells of the random stream called `name`."""
    return _splitmix(b"name " + name.encode(), np.arange(count))
