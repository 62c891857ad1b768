"""A series in a likelihood's arguments, such as the number of tests done, and the times at which it is read."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.ir.evaluate import Array, aligned
from epiloom.compiler.ir.expr import Expr, Op, Series
from epiloom.inference.observations import Observed


@dataclass(frozen=True, eq=False)
class RowSeries:
    """A series as one observation uses it. `read` is its `read(...)` expression, and `observed` holds the rows."""

    read: Expr
    observed: Observed

    @cached_property
    def series(self) -> Series:
        """The data of the series."""
        return next(node.series for node in self.read.walk() if node.op is Op.SERIES)

    @cached_property
    def _matches(self) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """For each row, the index of the series' first point from its time on, and whether the times are equal."""
        points, times, tolerance = self.series.points, self.observed.times, self.observed.grid.time_tolerance
        nearest = np.searchsorted(points, times - tolerance).clip(max=len(points) - 1)
        return nearest, np.abs(points[nearest] - times) <= tolerance

    @cached_property
    def is_by_row(self) -> bool:
        """Whether the series gives one value for each row: it has a point at most rows, and few between them."""
        points, times = self.series.points, self.observed.times
        matched, filled = self._matches[1], self.observed.filled
        spanned = np.count_nonzero((points >= times[0]) & (points <= times[-1]))
        return bool(2 * matched[filled].sum() > filled.sum() and 2 * matched.sum() > spanned)

    @property
    def times(self) -> Array:
        """The time at which the series is read for each row.

        It is the row's own time, unless the series is interpolated between other times. Then it is the time at
        which the model is read.
        """
        return self.observed.ends if self.series.is_joined and not self.is_by_row else self.observed.times

    def missing(self) -> NDArray[np.bool_]:
        """Return whether each observed value, with shape (row, *axes), has no value of the series at its own time."""
        (nearest, matched), observed, axes = self._matches, self.observed, self.read.axes
        given = self.series.is_given[nearest] & matched.reshape(-1, *[1] * len(axes))
        shared = tuple(axis for axis in axes if axis in observed.axes)
        others = tuple(1 + at for at, axis in enumerate(axes) if axis not in shared)
        count = given.sum(axis=others, dtype=float)
        return observed.known & (aligned(count[np.newaxis], shared, observed.axes)[0] == 0)
