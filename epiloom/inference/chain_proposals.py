"""The proposals of particle MCMC: random walks and independent draws, each on two scales.

Data often fix only a product, such as that of a reporting fraction and the share who are susceptible. Between two
bounds, the sampler's logit scale bends that ridge, and a logarithmic scale keeps it straight. Moves are made on both.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_expit

from epiloom.compiler.ir.evaluate import Array

#: A move's number is twice its scale (0 for the sampler's own), plus 1 if it is an independent draw.
MOVES = 4
_DEGREES = 6  # degrees of freedom of Student's t, whose tails should be heavier than the posterior's
#: The lengths of a step of the random walk, as multiples of the best for a normal posterior, and their probabilities.
_LENGTHS, _LENGTH_PROBABILITIES = (1.0, 0.3, 0.05), (0.8, 0.15, 0.05)


def covariance(points: Array) -> Array:
    """Return the covariance matrix of points with shape (point, coordinate), which is 0 for a single point."""
    return np.atleast_2d(np.cov(points, rowvar=False, ddof=0))


def root(matrix: Array) -> Array:
    """Return the Cholesky factor of a covariance matrix, which may be singular."""
    return np.asarray(np.linalg.cholesky(matrix + np.diag(1e-8 * np.diag(matrix) + 1e-24)))


@dataclass(frozen=True, eq=False)
class Scale:
    """The sampler's coordinates, with those that are `logged` changed from a logit to the logarithm of the share."""

    logged: NDArray[np.bool_]

    def forward(self, points: Array) -> Array:
        """Return points, with the coordinate last, on this scale."""
        return np.where(self.logged, log_expit(points), points)

    def inverse(self, values: Array) -> Array:
        """Return the points that have these values. A coordinate is not finite if it would pass its upper bound."""
        with np.errstate(all="ignore"):
            return np.where(self.logged, values - np.log(-np.expm1(values)), values)

    def log_jacobian(self, points: Array) -> Array:
        """Return the log-Jacobian of `forward` at each point."""
        return np.asarray(np.where(self.logged, log_expit(-points), 0).sum(axis=-1))


def shape_of(scale: Scale, chains: list[Array]) -> Array:
    """Return the *shape* of some chains' points on a scale, which has 2 * coordinates + 1 rows.

    They are the covariance within the chains, the covariance of all the points, and their mean.
    """
    values = [scale.forward(chain) for chain in chains]
    pooled = np.concatenate(values)
    return np.vstack(
        [np.mean([covariance(each) for each in values], axis=0), covariance(pooled), pooled.mean(axis=0)]
    )


def propose(
    scale: Scale, shape: Array, is_independent: bool, point: Array, random: np.random.Generator
) -> tuple[Array, float]:
    """Return a proposal from a point, and the logarithm of its Hastings factor. One that is out of bounds is NaN."""
    size, value, normal = len(point), scale.forward(point), random.normal(size=len(point))
    if is_independent:
        factor, centre = root(1.2 * shape[size:-1]), shape[-1]
        standard = normal * np.sqrt(_DEGREES / random.chisquare(_DEGREES))
        moved, before = centre + factor @ standard, np.linalg.solve(factor, value - centre)
        tails = np.log1p(standard @ standard / _DEGREES) - np.log1p(before @ before / _DEGREES)
        log_factor = (_DEGREES + size) / 2 * tails
    else:
        length = 2.4 / np.sqrt(size) * random.choice(_LENGTHS, p=_LENGTH_PROBABILITIES)
        moved, log_factor = value + length * root(shape[:size]) @ normal, 0.0
    proposal = scale.inverse(moved)
    if not np.isfinite(proposal).all():
        return np.full(size, np.nan), 0.0
    return proposal, float(log_factor + scale.log_jacobian(point) - scale.log_jacobian(proposal))


def move_probabilities(gains: Array) -> Array:
    """Return the probability of each move, given the rows of their total jump distances and their numbers of tries."""
    merit = ((gains[0] + 0.1) / (gains[1] + 5)) ** 2
    return np.asarray(0.3 / MOVES + 0.7 * merit / merit.sum())
