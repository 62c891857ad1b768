"""A series from a file in a likelihood's arguments, such as the tests done, and the times at which it is read."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.ir.evaluate import Array, aligned
from epiloom.compiler.ir.expr import Expr, Op, Series
from epiloom.inference.observations import Observed


@dataclass(frozen=True, eq=False)
class RowSeries:
    """`read` is the `read(...)` of the series, and `observed` the rows whose likelihood uses it."""

    read: Expr
    observed: Observed

    @cached_property
    def series(self) -> Series:
        return next(node.series for node in self.read.walk() if node.op is Op.SERIES)

    @cached_property
    def _matches(self) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """For each row, the series' first point from that time on, and whether it is at that very time."""
        points, times, tolerance = self.series.points, self.observed.times, self.observed.grid.time_tolerance
        nearest = np.searchsorted(points, times - tolerance).clip(max=len(points) - 1)
        return nearest, np.abs(points[nearest] - times) <= tolerance

    @cached_property
    def is_by_row(self) -> bool:
        """Whether it is a value for each row: it has a point at most rows, and at few times between them."""
        points, times = self.series.points, self.observed.times
        matched = self._matches[1]
        spanned = np.count_nonzero((points >= times[0]) & (points <= times[-1]))
        return bool(2 * matched[self.observed.filled].sum() > self.observed.filled.sum()) and (
            2 * matched.sum() > spanned
        )

    @property
    def times(self) -> Array:
        """When it is read for each row. Only a curve drawn through other times is read when the model is."""
        return self.observed.ends if self.series.is_joined and not self.is_by_row else self.observed.times

    def lacking(self) -> NDArray[np.bool_]:
        """The observed values, by row and axes, for which the series has no value of its own."""
        (nearest, matched), observed, axes = self._matches, self.observed, self.read.axes
        given = self.series.is_given[nearest] & matched.reshape(-1, *[1] * len(axes))
        shared = tuple(axis for axis in axes if axis in observed.axes)
        count = given.sum(
            axis=tuple(1 + at for at, axis in enumerate(axes) if axis not in shared), dtype=float
        )
        return observed.known & (aligned(count[np.newaxis], shared, observed.axes)[0] == 0)
