"""Warnings for an observation whose values seem to be of another kind than the likelihood assumes."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from epiloom.compiler.common.diagnostics import Diagnostic
from epiloom.compiler.common.headings import heading_words, says_cumulative
from epiloom.compiler.ir.evaluate import Array
from epiloom.inference.observations import Observed

#: Fewer values than this may rise throughout by chance.
_MIN_RISING = 8
#: Among counts this large, a 0 means that nothing was reported that day.
_LARGE_COUNT = 20
#: How many standard errors a pattern must reach. It is high, since counts are noisier than a Poisson's.
_SIGNIFICANT_Z = 6


def value_lints(observed: Observed, is_running_total: bool) -> Iterator[Diagnostic]:
    """Yield at most one warning of each kind about an observation's values.

    `is_running_total` says whether the likelihood reads the run only through `total`.
    """
    if observed.distribution.is_joint:
        yield from _percentages(observed)
    if observed.observation.is_cumulative:
        yield from _corrections(observed)
        return
    by_code: dict[str, Diagnostic] = {}
    for cell, rows in observed.cell_rows():
        if len(rows) < 3 or not np.diff(observed.ends[rows]).all():
            continue
        lints = []
        if observed.is_incidence:
            lints = [*_cumulative(observed, rows, cell)] or [*_after_gaps(observed, rows, cell)]
        elif is_running_total:
            lints = [*_not_cumulative(observed, rows, cell)]
        for warning in lints:
            by_code.setdefault(warning.code, warning)
    yield from by_code.values()


def _percentages(observed: Observed) -> Iterator[Diagnostic]:
    """Warn if every row of a multinomial sums to 100, to within the rounding of its categories."""
    along = 1 + observed.axes.index(observed.observation.axes[-1])
    totals = np.nansum(observed.values, along)
    totals = totals[totals > 0]
    if len(totals) > 1 and (np.abs(totals - 100) <= min(observed.values.shape[along] // 2, 3)).all():
        yield observed.warning("observed-percentages")


def _corrections(observed: Observed) -> Iterator[Diagnostic]:
    """Warn if a running total falls in the time of the run."""
    rows, observation = observed.in_file, observed.observation
    is_inside = (rows.times >= observed.times[0]) & (rows.times <= observed.times[-1])
    falls = [tuple(at) for at in np.argwhere(rows.values < 0) if is_inside[at[0]]]
    # A likelihood of any numbers keeps the falls, so only many of them are a sign of a mistake.
    if falls and (observed.distribution.is_count or len(falls) > observed.known.sum() / 4):
        at, row = falls[0], rows.file_rows[falls[0]]
        total = observation.data.values[(np.searchsorted(observed.file_times, rows.times[at[0]]), *at[1:])]
        cell = "".join(
            f" for {axis} = {axis.labels[i]}" for axis, i in zip(observation.axes, at[1:], strict=True)
        )
        key = "observed-corrected" if observed.distribution.is_count else "observed-falls"
        of = (~np.isnan(rows.values[is_inside])).sum()
        yield observed.warning(
            key, cell=cell, fall=-rows.values[at], row=row, count=len(falls), of=of, total=total
        )


def _not_cumulative(observed: Observed, rows: np.ndarray, cell: tuple[int, ...]) -> Iterator[Diagnostic]:
    """Warn if a cell's values fall far below their peak, although they are compared with a running total."""
    values = observed.values[(rows, *cell)]
    sums = np.convolve(values, np.ones(max(1, len(values) // 4)), "valid")
    highest, last = sums.max(), sums[-1]
    if 0 <= last < highest / 2 and highest - last > _SIGNIFICANT_Z * np.sqrt(highest + last):
        place = observed.describe((rows[-1], *cell))
        yield observed.warning("observed-not-cumulative", peak=values.max(), **place)


def _cumulative(observed: Observed, rows: np.ndarray, cell: tuple[int, ...]) -> Iterator[Diagnostic]:
    """Warn if a cell's values seem to be cumulative, although they are compared with new counts."""
    values, heading = observed.values[(rows, *cell)], observed.observation.data.value_heading
    rises = np.diff(values)
    # Published totals are now and then corrected downward.
    if values.min() < 0 or -rises[rises < 0].sum() >= (values[-1] - values[0]) / 4:
        return
    never_fall = not (rises < 0).any()
    is_total = never_fall and len(rises) > 3 and "total" in heading_words(heading).split()
    if says_cumulative(heading) or is_total:
        why = f"are headed `{heading}`"
    elif says_cumulative(observed.file):
        why = "are called cumulative in the file's name"
    elif _rise_too_steadily(np.trim_zeros(values, "f")):
        why = f"{'never' if never_fall else 'almost never'} fall in {len(values)} rows"
    else:
        return
    place = observed.describe((rows[-1], *cell))
    yield observed.warning("observed-cumulative", why=why, rise=rises[-1], **place)


def _rise_too_steadily(values: Array) -> bool:
    """Return whether rising values look cumulative. New counts are noisy, and rise for long only while accelerating."""
    if len(values) < _MIN_RISING or values[-1] < max(2 * values[0], _LARGE_COUNT):
        return False
    half, rises = len(values) // 2, np.diff(values)
    # A curve without noise that accelerates throughout, to within its rounding.
    if (rises >= np.maximum.accumulate(rises) - 1).all() and rises[-1] > rises[0] + 1:
        return False
    if (rises >= 0).all() and values[-1] - values[-1 - half] <= values[half] - values[0]:
        return True
    # The falls, in standard deviations, and those expected of Poisson counts with these means.
    z = rises / np.sqrt(values[1:] + values[:-1] + 1)
    falls, expected = -z[z < 0].sum(), (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z)).sum()
    return bool(expected > 2.5 + 4 * falls)


def _after_gaps(observed: Observed, rows: np.ndarray, cell: tuple[int, ...]) -> Iterator[Diagnostic]:
    """Warn if the values after gaps seem to count a longer or a shorter period than they are compared with.

    A value after a gap may be the total for the gap, or only for its own day. Its neighbours show which.
    """
    values = observed.values[(rows, *cell)]
    if (values < 0).any() or (values != np.round(values)).any() or not values.any():
        return
    if np.median(values[values > 0]) >= _LARGE_COUNT:
        rows, values = rows[values > 0], values[values > 0]
    if len(rows) < 3:
        return
    counted, since = (observed.ends - observed.begins)[rows], np.diff(observed.ends[rows], prepend=np.nan)
    usual = np.quantile(counted, 0.25, method="lower")
    log_rate = np.log((values + 0.5) / counted)
    weight = since[1:-1] / (since[1:-1] + since[2:])

    def excess(logs: Array) -> Array:
        """Return how far each value but the first and last is above the line between its neighbours."""
        return logs[1:-1] - (1 - weight) * logs[:-2] - weight * logs[2:]

    inverse = 1 / (values + 0.5)
    poisson = inverse[1:-1] + (1 - weight) ** 2 * inverse[:-2] + weight**2 * inverse[2:]
    alternatives = {
        "observed-batched": np.fmax(since, counted),
        "observed-row-absent": np.minimum(usual, counted),
    }
    for key, other in alternatives.items():
        # The error in the logarithm of each rate, if its value were the count of the other period.
        error = np.log(other / counted)
        if np.abs(error).max() < np.log(1.5) or not (predicted := excess(error)).any():
            continue
        # The weighted regression of the excess on its prediction is 0 if the rule suits the file, and 1 if not.
        information = (predicted**2 / poisson).sum()
        slope = (predicted * excess(log_rate) / poisson).sum() / information
        residuals = (excess(log_rate) - slope * predicted) ** 2 / poisson
        dispersion = max(1, residuals.sum() / max(1, len(residuals) - 1))
        if 0.7 < slope < 1.5 and slope * np.sqrt(information / dispersion) > _SIGNIFICANT_Z:
            at = 1 + int(np.argmax(error[1:-1] * excess(log_rate)))
            is_gap = key == "observed-row-absent" and observed.observation.covers == "gaps"
            yield observed.warning(
                "observed-gap-uncounted" if is_gap else key,
                before=values[at - 1],
                after=values[at + 1],
                counts=observed.duration(counted[at]),
                other=observed.duration(other[at]),
                **observed.describe((rows[at], *cell)),
            )
