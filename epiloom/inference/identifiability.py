"""How much the data have narrowed each fitted value, and which values they cannot tell apart.

Both are measured on normal scores, so they do not depend on a param's scale, and a curved ridge counts as a straight
one.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtri

from epiloom.compiler.ir.evaluate import Array

#: A value is confounded if its posterior has more than this share of its prior's spread, although the data would
#: leave it less than `_SHARE_GIVEN_OTHERS` of that spread if the other values were known.
_SHARE_OF_PRIOR, _SHARE_GIVEN_OTHERS = 0.5, 0.3
#: With fewer draws for each value, the inverse of their correlation matrix is mostly noise.
_DRAWS_PER_VALUE = 10


def _normal_scores(values: Array, reference: Array) -> Array:
    """Return the normal quantile of the rank that each value has in its column of `reference`."""
    ranks = [np.searchsorted(np.sort(column), x) for column, x in zip(reference.T, values.T, strict=True)]
    return ndtri((np.transpose(ranks) + 0.5) / (len(reference) + 1))


def rank_correlations(draws: Array) -> Array:
    """Return the correlation matrix of the normal scores of draws with shape (draw, value)."""
    return np.atleast_2d(np.corrcoef(_normal_scores(draws, draws).T))


def identifiability(posterior: Mapping[str, Array], prior: Mapping[str, Array]) -> pd.DataFrame:
    """Return the table that `Fit.identifiability` describes, from the draws of each value that varies."""
    names = list(posterior)
    after, before = (np.column_stack([draws[name] for name in names]) for draws in (posterior, prior))
    spread, correlations = _normal_scores(after, before).std(axis=0), rank_correlations(after)
    precision, prior_precision = np.linalg.pinv(correlations), np.linalg.pinv(rank_correlations(before))
    # Values that the prior ties together, as in a random walk, are not the data's doing.
    given_others = np.sqrt(prior_precision.diagonal() / precision.diagonal())
    is_confounded = (spread > _SHARE_OF_PRIOR) & (given_others < _SHARE_GIVEN_OTHERS)
    is_confounded &= len(after) >= _DRAWS_PER_VALUE * len(names)
    partial = np.abs(precision) / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    nearest = (partial - 2 * np.eye(len(names))).argmax(axis=1)
    columns = {
        "spread": spread,
        "nearest": [names[at] if len(names) > 1 else "" for at in nearest],
        "correlation": correlations[np.arange(len(names)), nearest] if len(names) > 1 else np.nan,
        "confounded": is_confounded,
    }
    return pd.DataFrame(columns, index=pd.Index(names, name="param"))
