"""The weighted interval score, and the last-value baseline against which forecasts are scored."""

from collections.abc import Sequence

import numpy as np

from epiloom.compiler.ir.evaluate import Array
from epiloom.forecasting.cells import LEVELS, CellForecast

#: The baseline's paths. Each is also used with its sign changed, so its median is exactly the last value.
_PATHS = 10_000
#: A series with a larger fraction of negative values than this is not one of amounts with a few corrections.
_MOST_NEGATIVE = 0.1


def weighted_interval_score(quantiles: Array, observed: Array, levels: Sequence[float] = LEVELS) -> Array:
    """Return the weighted interval score of `quantiles` of shape (row, level), for `observed` of shape (row,).

    The levels must be the median and the ends of central intervals. The score is then twice the mean quantile loss,
    in the unit of the data.
    """
    error, level = observed[:, np.newaxis] - quantiles, np.asarray(levels)
    return 2 * np.maximum(level * error, (level - 1) * error).mean(axis=1)


def is_covered(quantiles: Array, observed: Array, percent: int) -> np.ndarray:
    """Return whether each observed value is in the central interval of this many percent, ends included."""
    low, high = (quantiles[:, LEVELS.index((100 + sign * percent) / 200)] for sign in (-1, 1))
    return (low <= observed) & (observed <= high)


def baseline_quantiles(last: float, changes: Array, steps: np.ndarray, least: float) -> Array:
    """Return the forecast hubs' baseline, with shape (row, level), for rows that are `steps` after the last value.

    It is a random walk from `last`. Its steps follow the interpolated quantiles of the past `changes` and their
    negatives, and its quantiles are raised to `least` at the end.
    """
    random = np.random.default_rng(0)
    step = np.quantile(np.append(changes, -changes), np.linspace(0, 1, _PATHS))
    paths, by_step = np.zeros(_PATHS), {}
    for count in range(1, steps.max() + 1):
        paths += random.permutation(step)
        if count in steps:
            by_step[count] = np.quantile(np.append(paths, -paths), LEVELS)
    return np.maximum(last + np.array([by_step[count] for count in steps]), least)


def baseline(cell: CellForecast) -> Array:
    """Return the baseline's quantiles for a cell's rows, from its known data alone. They are NaN without a change.

    Only neighbouring rows give a change, so one over a gap is not taken for a single step.
    """
    usable = cell.is_known & cell.is_comparable
    days, values = cell.data_days[usable], cell.data[usable]
    changes = np.diff(values)[np.round(np.diff(days) / cell.spacing) == 1]
    if not len(changes):
        return np.full((len(cell.horizons), len(LEVELS)), np.nan)
    steps = np.round((cell.last_days - days[-1]) / cell.spacing).astype(int).clip(1)
    least = -np.inf if (values < 0).mean() > _MOST_NEGATIVE else 0
    return baseline_quantiles(values[-1], changes, steps, least)


def later_values(cell: CellForecast) -> Array:
    """Return the value that was later observed for each of a cell's rows, or NaN where the file has none."""
    is_same = np.abs(cell.last_days[:, np.newaxis] - cell.data_days) < 1e-3 * cell.spacing
    is_same &= cell.is_comparable & ~cell.is_known
    return np.where(is_same.any(axis=1), is_same @ cell.data, np.nan)
