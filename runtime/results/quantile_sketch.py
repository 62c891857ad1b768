"""Means and quantiles of many cells, as runs stream by.

The quantiles come from Munro and Paterson's (1980) ladder of sorted buffers: two full buffers of one level merge
into one of the next, which keeps every other value at twice the weight. Buffers hold fixed ranges of runs, so the
result does not depend on how the runs were cut into chunks.
"""

import math
from collections.abc import Sequence

import numpy as np

from epiloom.compiler.ir.evaluate import Array

_MOST_BYTES = 300_000_000


def buffer_length(cells: int, runs: int) -> int:
    """Return the longest buffer with which the sketches of this many cells fit in memory.

    A quantile's rank is then out by at most levels / (2 * length) of the runs.
    """
    length = 4096
    while length > 64 and 8 * cells * length * (max(0, math.log2(runs / length)) + 4) > _MOST_BYTES:
        length //= 2
    return length


class QuantileSketch:
    """The exact mean and sd, and approximate quantiles, of each of `cells` cells, in buffers of `length` runs."""

    def __init__(self, cells: int, length: int) -> None:
        self._newest, self._filled = np.empty((cells, length)), 0
        self._levels: dict[int, Array] = {}
        self._merges: dict[int, int] = {}
        self._count, self._mean, self._squares = 0, np.zeros(cells), np.zeros(cells)

    def add(self, values: Array) -> None:
        """Add the values of some runs, with shape (run, cell)."""
        length = self._newest.shape[1]
        while len(values):
            if self._filled == length:
                self._merge_newest()
            taken, values = values[: length - self._filled], values[length - self._filled :]
            self._newest[:, self._filled : self._filled + len(taken)] = taken.T
            self._filled += len(taken)

    def _merge_newest(self) -> None:
        """Move the full buffer of the newest runs into the sketch's sorted levels, and empty it.

        Two buffers of one level are merged, and every second value goes up to the next level, as a carry does in
        binary addition. The count, the mean and the sum of squared deviations are updated too.
        """
        self._count, self._mean, self._squares = self._moments()
        values, level, self._filled = np.sort(self._newest), 0, 0
        while level in self._levels:
            # Odd and even places by turns, so that the errors cancel and do not add up.
            parity = self._merges[level] = 1 - self._merges.get(level, 0)
            values = np.sort(np.concatenate([self._levels.pop(level), values], axis=1))[:, parity::2].copy()
            level += 1
        self._levels[level] = values

    def _moments(self) -> tuple[int, Array, Array]:
        """Return the count, the mean and the sum of squared deviations, including the newest runs.

        It uses the pairwise update of Chan, Golub and LeVeque (1983).
        """
        newest, count = self._newest[:, : self._filled], self._count + self._filled
        mean = newest.mean(axis=1)
        gap, squares = mean - self._mean, np.square(newest - mean[:, np.newaxis]).sum(axis=1)
        squares += self._squares + gap**2 * self._count * self._filled / count
        return count, self._mean + gap * self._filled / count, squares

    def statistics(self, quantiles: Sequence[float]) -> Array:
        """Return the mean, the standard deviation and then each quantile, with shape (statistic, cell)."""
        count, mean, squares = self._moments()
        result = np.empty((2 + len(quantiles), len(mean)))
        result[:2] = mean, np.sqrt(squares / max(1, count - 1))
        parts = [(self._newest[:, : self._filled], 1), *((v, 2**level) for level, v in self._levels.items())]
        weights = np.concatenate([np.full(values.shape[1], weight) for values, weight in parts])
        for cell in range(len(mean)):
            values = np.concatenate([values[cell] for values, _ in parts])
            order = np.argsort(values)
            # Each value stands at the middle of the ranks that it covers, which is numpy's rule for weights of 1.
            ranks = np.cumsum(weights[order]) - (weights[order] + 1) / 2
            result[2:, cell] = np.interp(np.multiply(quantiles, count - 1), ranks, values[order])
        return result
