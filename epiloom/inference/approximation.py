"""A mixture that approximates the posterior, with one component at each of its modes."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from epiloom.compiler.ir.evaluate import Array
from epiloom.inference.curvature import Peak

#: A mode whose mass is this far below the greatest, on the log scale, is left out.
_NEGLIGIBLE = 10


class Approximation:
    """A mixture of Student's t distributions, each with the location and the curvature of one mode.

    Their tails are heavier than a normal's, as importance sampling needs. The degrees of freedom grow with the number
    of coordinates, so that about as many draws are useful in a large space as in a small one.
    """

    def __init__(self, peaks: Sequence[Peak]) -> None:
        peaks = sorted(peaks, key=lambda peak: -peak.log_mass)
        #: The modes that matter, the greatest first.
        self.peaks = [peak for peak in peaks if peak.log_mass > peaks[0].log_mass - _NEGLIGIBLE]
        self.centres = np.array([peak.point for peak in self.peaks])
        self.roots = np.array([peak.root for peak in self.peaks])
        self.log_masses = np.array([peak.log_mass for peak in self.peaks])
        self._inverses, self._log_volumes = np.linalg.inv(self.roots), np.linalg.slogdet(self.roots)[1]
        self._size = self.centres.shape[1]
        self._degrees = 4 + self._size

    @property
    def modes(self) -> Array:
        """Each mode's point, followed by the logarithm of its mass."""
        return np.column_stack([self.centres, self.log_masses])

    def draw(self, count: int, random: np.random.Generator) -> Array:
        """Draw points, with shape (point, coordinate)."""
        chosen = random.choice(len(self.peaks), count, p=softmax(self.log_masses))
        points = random.standard_normal((count, self._size))
        points *= np.sqrt(self._degrees / random.chisquare(self._degrees, (count, 1)))
        for at, peak in enumerate(self.peaks):
            points[chosen == at] = peak.point + points[chosen == at] @ peak.root.T
        return points

    def _whitened(self, points: Array) -> Array:
        """Return the points in the whitened space of each mode, with shape (mode, point, coordinate)."""
        return (points - self.centres[:, np.newaxis]) @ self._inverses.transpose(0, 2, 1)

    def _log_components(self, points: Array) -> Array:
        """Return each component's part of the log density, with shape (mode, point)."""
        distances = (self._whitened(points) ** 2).sum(axis=2)
        heights = (self.log_masses - self._log_volumes)[:, np.newaxis]
        return heights - (self._degrees + self._size) / 2 * np.log1p(distances / self._degrees)

    def log_density(self, points: Array) -> Array:
        """Return the log density of each point, up to a constant."""
        return np.asarray(logsumexp(self._log_components(points), axis=0))

    def nearest(self, points: Array) -> NDArray[np.intp]:
        """Return the number of the mode to which each point most probably belongs."""
        return np.asarray(self._log_components(points).argmax(axis=0))

    def jump(self, points: Array, random: np.random.Generator) -> tuple[Array, Array]:
        """Propose to move each point to the same place relative to another mode.

        It returns the new points and their log Hastings factors, which are minus infinity if the move has no way back.
        """
        source = self.nearest(points)
        destination = (source + random.integers(1, len(self.peaks), len(points))) % len(self.peaks)
        whitened = self._whitened(points)[source, np.arange(len(points))]
        moved = self.centres[destination] + np.einsum("pij,pj->pi", self.roots[destination], whitened)
        factors = self._log_volumes[destination] - self._log_volumes[source]
        return moved, np.where(self.nearest(moved) == destination, factors, -np.inf)
