"""Expected costs and effects given a few params, by regression on splines.

This is the regression approach to EVPPI of Strong, Oakley and Brennan (2014), with unpenalised splines
whose size is chosen by the Bayesian information criterion.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np

MOST_PARAMS = 4
LEAST_DRAWS = 50
_SIZES = (2, 3, 4, 5, 7, 10, 14)  # functions of each param: a line, a parabola, then cubic splines
_MOST_TERMS = 150
_DRAWS_PER_TERM = 10


class Regression:
    """Net benefit is linear in cost and effect, so one fit of each serves every threshold."""

    def __init__(self, params: np.ndarray, cost: np.ndarray, effect: np.ndarray) -> None:
        self._observed = np.hstack([cost, effect])
        self._fits = []
        for design in _designs(params):
            coefficients, _, rank, _ = np.linalg.lstsq(design, self._observed, rcond=1e-10)
            self._fits.append((design @ coefficients, int(rank)))

    def net_benefit(self, wtp: float) -> np.ndarray:
        """Fitted values, draw by scenario. Each scenario takes the fit that suits it best."""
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


def _benefit(outcomes: np.ndarray, wtp: float) -> np.ndarray:
    cost, effect = np.hsplit(outcomes, 2)
    return wtp * effect - cost


def _designs(params: np.ndarray) -> Iterator[np.ndarray]:
    """Sums of splines of each size; for a group, those with products of the params as well."""
    varying = [column for column in params.T if np.ptp(column) > 0]
    if not varying:
        yield np.ones((len(params), 1))
        return
    most = min(_MOST_TERMS, len(params) // _DRAWS_PER_TERM)
    products = reduce(_tensor, [_splines(column, 2) for column in varying])
    for size in _SIZES:
        bases = [_splines(column, size) for column in varying]
        if size == 2 or size * len(bases) <= most:
            yield np.hstack(bases)
        if len(bases) > 1 and size > 2 and size * len(bases) + products.shape[1] <= most:
            yield np.hstack([*bases, products])
        if len(bases) > 1 and size ** len(bases) <= most:
            yield reduce(_tensor, bases)


def _splines(values: np.ndarray, size: int) -> np.ndarray:
    """At most `size` B-splines, with knots at quantiles."""
    from scipy.interpolate import BSpline

    scaled = (values - values.min()) / np.ptp(values)
    degree = min(size - 1, 3)
    knots = np.unique(np.quantile(scaled, np.linspace(0, 1, size - degree + 1)))
    return BSpline.design_matrix(scaled, np.pad(knots, degree, mode="edge"), degree).toarray()


def _tensor(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
