"""Estimates expected costs and effects conditional on a few params, by regression on splines.

This is the regression approach to EVPPI of Strong, Oakley and Brennan (2014), with unpenalised splines whose size
is chosen by the Bayesian information criterion.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np

MAX_EVPPI_PARAMS = 4
MIN_EVPPI_DRAWS = 50
_SIZES = (2, 3, 4, 5, 7, 10, 14)  # functions of each param: a line, a parabola, then cubic splines
_MAX_TERMS = 150
_DRAWS_PER_TERM = 10
_NEGLIGIBLE = 1e-11  # of the largest eigenvalue; rounding alone gives about 1e-15


class SplineRegression:
    """Regressions of each scenario's cost and effect on some params, one for each candidate spline basis.

    `params` has shape (draw, param), and `cost` and `effect` (draw, scenario). Net benefit is linear in cost and
    effect, so the same fits serve every threshold.
    """

    def __init__(self, params: np.ndarray, cost: np.ndarray, effect: np.ndarray) -> None:
        self._observed = np.hstack([cost, effect])
        self._fits = [_least_squares(design, self._observed) for design in _designs(params)]

    def net_benefit(self, wtp: float) -> np.ndarray:
        """Return the fitted net benefit, with shape (draw, scenario).

        Each scenario uses the basis with the lowest BIC.
        """
        observed = _benefit(self._observed, wtp)
        draws = len(observed)
        best, best_score = np.empty_like(observed), np.full(observed.shape[1], np.inf)
        for fit, terms in self._fits:
            fitted = _benefit(fit, wtp)
            # The exponential of the criterion, so that an exact fit needs no logarithm of 0.
            score = ((observed - fitted) ** 2).sum(axis=0) * draws ** (terms / draws)
            better = score < best_score
            best[:, better], best_score[better] = fitted[:, better], score[better]
        return best


def _least_squares(design: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the least-squares fit to `observed` (draw, outcome), and the rank of `design` (term, draw).

    B-splines are well enough conditioned for the normal equations. The sums over draws avoid BLAS, whose threads
    cost far more than they save on so few terms.
    """
    gram = np.einsum("ti,ui->tu", design, design)
    scale = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    eigenvalues, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    kept = eigenvalues > _NEGLIGIBLE * eigenvalues[-1]
    basis = scale[:, None] * vectors[:, kept] / np.sqrt(eigenvalues[kept])
    coefficients = basis @ (basis.T @ np.einsum("ti,oi->to", design, np.ascontiguousarray(observed.T)))
    return np.einsum("to,ti->oi", coefficients, design).T, int(kept.sum())


def _benefit(outcomes: np.ndarray, wtp: float) -> np.ndarray:
    """Return the net benefit by draw and scenario, from an array whose columns are the costs and then the effects."""
    cost, effect = np.hsplit(outcomes, 2)
    return wtp * effect - cost


def _designs(params: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the candidate design matrices, each of shape (term, draw).

    They are additive splines of each size and, for a group of params, also those with linear interactions added,
    and full tensor products. A param that does not vary is left out.
    """
    varying = [column for column in params.T if np.ptp(column) > 0]
    if not varying:
        yield np.ones((1, len(params)))
        return
    max_terms = min(_MAX_TERMS, len(params) // _DRAWS_PER_TERM)
    products = reduce(_tensor, [_splines(column, 2) for column in varying])
    for size in _SIZES:
        bases = [_splines(column, size) for column in varying]
        if size == 2 or size * len(bases) <= max_terms:
            yield np.vstack(bases)
        if len(bases) > 1 and size > 2 and size * len(bases) + len(products) <= max_terms:
            yield np.vstack([*bases, products])
        if len(bases) > 1 and size ** len(bases) <= max_terms:
            yield reduce(_tensor, bases)


def _splines(values: np.ndarray, size: int) -> np.ndarray:
    """Return a basis of at most `size` B-splines at these values, with shape (term, draw) and knots at quantiles."""
    from scipy.interpolate import BSpline

    scaled = (values - values.min()) / np.ptp(values)
    degree = min(size - 1, 3)
    if size == degree + 1:
        # Without interior knots, they are the Bernstein polynomials.
        rising, falling = (np.cumprod([np.ones_like(x), *[x] * degree], axis=0) for x in (scaled, 1 - scaled))
        return rising * falling[::-1]
    knots = np.unique(np.quantile(np.sort(scaled), np.linspace(0, 1, size - degree + 1)))
    basis = BSpline(np.pad(knots, degree, mode="edge"), np.eye(len(knots) + degree - 1), degree)
    return np.ascontiguousarray(basis(scaled).T)


def _tensor(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the tensor product of two bases of shape (term, draw): each term of one times each of the other."""
    return (left[:, None] * right).reshape(-1, left.shape[1])
