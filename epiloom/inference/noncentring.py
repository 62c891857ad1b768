"""A change of coordinates that takes the funnel out of a hierarchical posterior.

As the spread of a hierarchical prior shrinks, so does the posterior of the params that have that prior, and no one
step size suits all of it. The usual remedy is to divide those params by the spread, but that makes a new funnel
wherever the data hold them in place. Here each direction is scaled by as much as the prior's share of its curvature
calls for. That is exact if the prior and the likelihood are normal. Otherwise it is less helpful, but no less correct.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.ir.evaluate import Array
from epiloom.inference.curvature import STEP, Peak, differences
from epiloom.inference.hamiltonian import Density

#: The prior's share of the curvature below which a direction is left alone, and the most that is believed.
_LEAST_SHARE, _MOST_SHARE = 0.02, 0.999


class _Spread(NamedTuple):
    """How the other coordinates, whitened at the mode, follow one spread."""

    coordinate: int
    #: The prior's precision falls as exp(-rate * the spread's coordinate). It is 2 for the logarithm of an sd.
    rate: float
    #: Orthonormal columns, the prior's share of the curvature along each, and the mode's distance from the prior's.
    directions: Array
    shares: Array
    distances: Array


class Noncentring:
    """A map from a sampler's *positions* to the points of the posterior. Without spreads it is the identity."""

    def __init__(self, density: Density, peak: Peak, spreads: NDArray[np.bool_]) -> None:
        """Measure how the curvature changes with each spread, at a `peak` from `climb_marginal`."""
        self._density, self._centre, self._root = density, peak.point, peak.root[:, : (~spreads).sum()]
        found = (self._measure(int(coordinate)) for coordinate in np.flatnonzero(spreads))
        self._spreads = [spread for spread in found if spread is not None]
        self._whiten, root = np.zeros(self._root.shape), peak.root.copy()
        if self._spreads:
            self._whiten[~spreads] = np.linalg.inv(self._root[~spreads]).T
        for at, rate, directions, shares, distances in self._spreads:
            root -= np.outer(self._root @ directions @ (rate * shares * distances), peak.root[at])
        #: The peak in the space of positions. It is at the same place, since the map leaves it fixed.
        self.peak = peak._replace(root=root)

    def _measure(self, coordinate: int) -> _Spread | None:
        """Return how the others follow a spread, or None if their curvature does not rise or fall steadily with it."""
        slopes, precisions = [], []
        for shift in (-STEP, 0, STEP):
            point = self._centre + shift * (np.arange(len(self._centre)) == coordinate)
            gradient, changes, _ = differences(self._density, point, self._root, STEP)
            slopes.append(gradient @ self._root)
            precisions.append(-changes @ self._root)
        before, after = np.diff(np.trace(precisions, axis1=1, axis2=2))
        if before * after <= 0 or abs(rate := np.log(before / after) / STEP) < 0.1:
            return None
        change, length = precisions[0] - precisions[2], 2 * np.sinh(rate * STEP)
        shares, directions = np.linalg.eigh((change + change.T) / (2 * length))
        shares, directions = shares[shares > _LEAST_SHARE], directions[:, shares > _LEAST_SHARE]
        distances = (slopes[2] - slopes[0]) @ directions / (length * shares)
        return _Spread(coordinate, rate, directions, np.minimum(shares, _MOST_SHARE), distances)

    def _forward(self, positions: Array) -> tuple[Array, Array, list[tuple[Array, Array]]]:
        """Return the points and the log-Jacobians, and each spread's scales and the components that they multiply."""
        whitened = start = (positions - self._centre) @ self._whiten
        log_jacobian, steps = np.zeros(len(positions)), []
        for at, rate, directions, shares, distances in self._spreads:
            exponent = np.clip(rate * (self._centre[at] - positions[:, at, np.newaxis]), -500, 500)
            scales, components = (1 + shares * np.expm1(exponent)) ** -0.5, whitened @ directions
            whitened = whitened + (components * (scales - 1) + distances * (scales**2 - 1)) @ directions.T
            log_jacobian += np.log(scales).sum(axis=1)
            steps.append((scales, components))
        return positions + (whitened - start) @ self._root.T, log_jacobian, steps

    def points(self, positions: Array) -> tuple[Array, Array]:
        """Return the points at `positions` of shape (position, coordinate), and the log-Jacobian of each."""
        return self._forward(positions)[:2]

    def density(self, positions: Array) -> tuple[Array, Array]:
        """Return the log density of positions, and its gradient."""
        if not self._spreads:
            return self._density(positions)
        points, log_jacobian, steps = self._forward(positions)
        values, gradients = self._density(points)
        whitened = end = gradients @ self._root
        gradients = gradients.copy()
        for spread, (scales, components) in zip(self._spreads[::-1], steps[::-1], strict=True):
            along = whitened @ spread.directions
            # The derivative of the logarithm of each scale by the spread's coordinate.
            growth = spread.rate / 2 * (1 - (1 - spread.shares) * scales**2)
            effects = 1 + along * scales * (components + 2 * spread.distances * scales)
            gradients[:, spread.coordinate] += (growth * effects).sum(axis=1)
            whitened = whitened + (along * (scales - 1)) @ spread.directions.T
        return values + log_jacobian, gradients + (whitened - end) @ self._whiten.T
